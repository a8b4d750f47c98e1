"""The Laplace approximation to the likelihood of a model with two crossed random intercepts, and perhaps a third.

The third has a level for each cell of the Lexis table. Its block of the information is diagonal, and is eliminated
first, so thousands of levels cost little.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapc_kernels.glm import CellBlock, Likelihood, cell_derivatives, predictor

_MOST_STEPS = 60


class Crossed(NamedTuple):
    cells: CellBlock
    fixed: Array  # (patterns, coefficients)
    first: Array  # (patterns, levels) indicators of the first random factor
    second: Array
    unit: Array | None = None  # (patterns,) int32, the level of the third random factor, if there is one


def log_marginal(family: Likelihood, parameters: Array, start: Array, model: Crossed) -> Array:
    """Return Laplace's approximation to the marginal log-likelihood.

    `parameters` are the fixed coefficients, the slopes, and the standard deviations, whose signs do not matter.

    `start` is a guess at the random effects on the scale of the predictor.
    """
    cells, count, patterns = model.cells, model.fixed.shape[1], len(model.fixed)
    offset = model.fixed @ parameters[:count]
    slopes, deviations = jnp.split(parameters[count:], [len(cells.linear)])
    sizes = [model.first.shape[1], model.second.shape[1]]
    crossed, units = sum(sizes), len(start) - sum(sizes)
    spreads = jnp.concatenate([jnp.full(size, s) for size, s in zip([*sizes, units], deviations, strict=False)])
    design = jnp.concatenate([model.first, model.second], axis=1) * spreads[:crossed]

    def shift(modes: Array) -> Array:
        own = 0.0 if model.unit is None else deviations[2] * modes[crossed:][model.unit]
        return design @ modes[:crossed] + own

    def per_unit(amounts: Array) -> Array:
        return amounts[:0] if model.unit is None else deviations[2] * jax.ops.segment_sum(amounts, model.unit, units)

    def expand(modes: Array) -> tuple[Array, Array, Array]:
        eta = predictor(cells, offset + shift(modes), slopes)
        value, *rest = cell_derivatives(family, eta, cells.events, cells.exposure)
        score, curvature = (jax.ops.segment_sum(amounts, cells.pattern, patterns) for amounts in rest)
        weighted = curvature[:, None] * design
        diagonal, border = 1 + deviations[-1] * per_unit(curvature), per_unit(weighted)
        schur = design.T @ weighted + jnp.eye(crossed) - border.T @ (border / diagonal[:, None])
        root = jnp.linalg.cholesky(schur)
        alone = (per_unit(score) - modes[crossed:]) / diagonal
        step = jax.scipy.linalg.cho_solve((root, True), design.T @ score - modes[:crossed] - border.T @ alone)
        step = jnp.concatenate([step, alone - border @ step / diagonal])
        return value.sum() - modes @ modes / 2, jnp.log(jnp.diag(root)).sum() + jnp.log(diagonal).sum() / 2, step

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        modes, _, steps = state
        step = lax.stop_gradient(expand(modes)[2])
        size = lax.stop_gradient(jnp.abs(shift(step)).max())
        return modes + step / jnp.maximum(size, 1), size, steps + 1

    guess = lax.stop_gradient(start * spreads / (spreads**2 + 1e-8))
    state = guess, jnp.float64(jnp.inf), jnp.int32(0)
    modes = lax.stop_gradient(lax.while_loop(lambda s: (s[1] > 1e-9) & (s[2] < _MOST_STEPS), improve, state)[0])
    # A Newton step from the mode goes nowhere, but has the mode's own derivative in the parameters.
    penalised, half_log_determinant, _ = expand(modes + expand(modes)[2])
    return penalised - half_log_determinant


@partial(jax.jit, static_argnums=0)
def log_marginal_and_gradient(
    family: Likelihood, parameters: Array, start: Array, model: Crossed
) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(log_marginal, argnums=1)(family, parameters, start, model)
    return value, gradient
