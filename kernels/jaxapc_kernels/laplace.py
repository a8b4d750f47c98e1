"""The Laplace approximation to the likelihood of a model with two crossed random intercepts."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapc_kernels.glm import CellBlock, cell_derivatives, predictor

_MOST_STEPS = 60


class Crossed(NamedTuple):
    cells: CellBlock
    fixed: Array  # (patterns, coefficients)
    first: Array  # (patterns, levels) indicators of the first random factor
    second: Array


def log_marginal(family: str, parameters: Array, start: Array, model: Crossed) -> Array:
    """`parameters` are the fixed coefficients, the slopes, and two standard deviations, whose signs do not matter.

    `start` is a guess at the random effects on the scale of the predictor.
    """
    count = model.fixed.shape[1]
    offset, slopes = model.fixed @ parameters[:count], parameters[count:-2]
    spreads = jnp.concatenate(
        [jnp.full(model.first.shape[1], parameters[-2]), jnp.full(model.second.shape[1], parameters[-1])]
    )
    design = jnp.concatenate([model.first, model.second], axis=1) * spreads
    cells = model.cells

    def expand(modes: Array) -> tuple[Array, Array, Array]:
        eta = predictor(cells, offset + design @ modes, slopes)
        value, *rest = cell_derivatives(family, eta, cells.events, cells.exposure)
        score, curvature = (jax.ops.segment_sum(amounts, cells.pattern, len(offset)) for amounts in rest)
        root = jnp.linalg.cholesky(design.T @ (curvature[:, None] * design) + jnp.eye(len(modes)))
        step = jax.scipy.linalg.cho_solve((root, True), design.T @ score - modes)
        return value.sum() - modes @ modes / 2, jnp.log(jnp.diag(root)).sum(), step

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        modes, _, steps = state
        step = lax.stop_gradient(expand(modes)[2])
        size = lax.stop_gradient(jnp.abs(design @ step).max())
        return modes + step / jnp.maximum(size, 1), size, steps + 1

    guess = lax.stop_gradient(start * spreads / (spreads**2 + 1e-8))
    state = guess, jnp.float64(jnp.inf), jnp.int32(0)
    modes = lax.stop_gradient(lax.while_loop(lambda s: (s[1] > 1e-9) & (s[2] < _MOST_STEPS), improve, state)[0])
    # A Newton step from the mode goes nowhere, but has the mode's own derivative in the parameters.
    penalised, half_log_determinant, _ = expand(modes + expand(modes)[2])
    return penalised - half_log_determinant


@partial(jax.jit, static_argnums=0)
def log_marginal_and_gradient(family: str, parameters: Array, start: Array, model: Crossed) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(log_marginal, argnums=1)(family, parameters, start, model)
    return value, gradient
