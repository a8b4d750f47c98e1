"""The kernels, for use inside your own `jax.jit`, `jax.grad` and `jax.vmap`.

They run in your trace, so they cannot turn on 64-bit mode for you. Wrap the calls, outside any `jit`, in
`with jax.enable_x64():`.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, xlogy
from jax.typing import ArrayLike

from jaxapc.errors import OptionError
from jaxapc_kernels import glm, mixture, spline

__all__ = ["count", "logistic_log_likelihood", "mixture_log_likelihood", "monotone_spline", "poisson_log_likelihood"]


def _require_x64() -> None:
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise OptionError(
            "jaxapc.kernels needs JAX's 64-bit mode: float32 cannot count past 2^24, or hold these likelihoods. "
            "Call it inside `with jax.enable_x64():`, placed outside any jit."
        )


def _floats(*arrays: ArrayLike) -> list[Array]:
    _require_x64()
    return [jnp.asarray(array, jnp.float64) for array in arrays]


def count(codes: Sequence[ArrayLike], shape: Sequence[int], weights: ArrayLike | None = None) -> tuple[Array, Array]:
    """Count rows, or sum their weights, into a table with one axis for each array of integer codes.

    Returns the table, and the total of the rows with a code outside `range(shape[i])`, which are in no cell. `shape`
    must be static. The result is differentiable in `weights`.
    """
    _require_x64()
    columns = [jnp.asarray(column) for column in codes]
    if not columns or len(columns) != len(shape) or any(jnp.issubdtype(c.dtype, jnp.inexact) for c in columns):
        raise OptionError("count takes one array of integer codes for each entry of shape.")
    keys, inside, cells = jnp.zeros((), jnp.int64), jnp.ones((), bool), 1
    for column, size in zip(columns, shape, strict=True):
        column = column.astype(jnp.int64)
        keys, inside, cells = keys * size + column, inside & (column >= 0) & (column < size), cells * size
    amounts = jnp.ones(keys.shape, jnp.int64) if weights is None else jnp.asarray(weights, jnp.float64)
    totals = jnp.zeros(cells + 1, amounts.dtype).at[jnp.where(inside, keys, cells)].add(amounts)
    return totals[:-1].reshape(tuple(shape)), totals[-1]


def poisson_log_likelihood(log_rate: ArrayLike, events: ArrayLike, exposure: ArrayLike) -> Array:
    """Return the sum over cells of y log(m) - m - log(y!), where m = exposure * exp(log_rate)."""
    eta, y, n = _floats(log_rate, events, exposure)
    return (glm.poisson(eta, y, n) + xlogy(y, n) - gammaln(y + 1)).sum()


def logistic_log_likelihood(logit: ArrayLike, events: ArrayLike, births: ArrayLike) -> Array:
    """Return the binomial log-likelihood of `events` out of `births`, summed over cells, with its constant."""
    eta, y, n = _floats(logit, events, births)
    return (glm.logistic(eta, y, n) + gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)).sum()


def mixture_log_likelihood(
    parameters: ArrayLike,
    birth_weight: ArrayLike,
    z: ArrayLike = 0.0,
    died: ArrayLike | None = None,
    count: ArrayLike = 1.0,
    truncation: float = 0.0,
) -> Array:
    """Return Gage's joint log-likelihood of weight and death over all births, or of weight alone if `died` is None.

    `parameters` are all 27, in the order and units of the `parameters` table of a full fit. Give 0 for those unused.
    """
    theta, *columns = _floats(parameters, birth_weight, z, 0.5 if died is None else died, count)
    if theta.shape != (27,):
        raise OptionError(f"The mixture has 27 parameters, and these have the shape {theta.shape}.")
    grams, covariate, outcome, births = (column.ravel() for column in jnp.broadcast_arrays(*columns))
    local = jax.vmap(mixture.quadratics, (None, 0, None))(theta, covariate, truncation)
    odds, first, second, base = (local[:, i, 0] + grams * (local[:, i, 1] + grams * local[:, i, 2]) for i in range(4))
    sign = 2 * outcome - 1
    per_birth = base + mixture.mixed(odds, sign * first, sign * second)
    if died is None:  # a sign of 0 gave the outcome a chance of one half, which is taken out again
        per_birth += jnp.log(2.0)
    return (births * per_birth).sum()


def monotone_spline(x: ArrayLike, y: ArrayLike, at: ArrayLike) -> Array:
    """Return the Hyman-filtered cubic through (x, y), as R's `splinefun(method = "hyman")`, evaluated at `at`.

    `x` ascends. `y` is monotone along its last axis, and may have more axes before it. The spline is differentiable in
    `y` and `at`; a point on a knot takes the piece to its right.
    """
    knots, values, points = _floats(x, y, at)
    if knots.ndim != 1 or len(knots) < 2 or values.shape[-1:] != knots.shape:
        raise OptionError("monotone_spline takes two knots or more, and one value for each along the last axis of y.")
    piece = spline.piece_of(knots, points, "right")
    return spline.hermite(knots, values, spline.hyman_slopes(knots, values), piece, points)
