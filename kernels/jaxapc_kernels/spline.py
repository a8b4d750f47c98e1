"""The monotone cubic spline of R's `splinefun(method = "hyman")`, batched over leading axes."""

import jax.numpy as jnp
from jax import Array


def fmm_slopes(x: Array, y: Array) -> Array:
    """Return the slopes at the knots of the cubic spline with Forsythe, Malcolm and Moler's ends.

    At each end the third derivative equals that of the cubic through the four outermost points.
    """
    gaps = jnp.diff(x)
    secants = jnp.diff(y) / gaps
    if len(x) == 2:
        return jnp.concatenate([secants, secants], axis=-1)
    bends = jnp.diff(secants)
    thirds = jnp.diff(bends / (x[2:] - x[:-2])) / (x[3:] - x[:-3]) if len(x) > 3 else jnp.zeros_like(bends)
    # The unknowns are a sixth of the second derivatives.
    diagonal = jnp.concatenate([-gaps[:1], 2 * (gaps[:-1] + gaps[1:]), -gaps[-1:]])
    matrix = jnp.diag(diagonal) + jnp.diag(gaps, 1) + jnp.diag(gaps, -1)
    right = jnp.concatenate([thirds[..., :1] * gaps[0] ** 2, bends, -thirds[..., -1:] * gaps[-1] ** 2], axis=-1)
    sixths = right @ jnp.linalg.inv(matrix)
    inner = secants - gaps * (sixths[..., 1:] + 2 * sixths[..., :-1])
    return jnp.concatenate([inner, secants[..., -1:] + gaps[-1] * (sixths[..., -2:-1] + 2 * sixths[..., -1:])], axis=-1)


def hyman_slopes(x: Array, y: Array) -> Array:
    """Return the slopes at the knots after Hyman's (1983) filter.

    Each has the data's sign, and is at most three times the smaller secant beside it.
    """
    slopes, secants = fmm_slopes(x, y), jnp.diff(y) / jnp.diff(x)
    before, after = jnp.concatenate([secants[..., :1], secants], -1), jnp.concatenate([secants, secants[..., -1:]], -1)
    limit = 3 * jnp.minimum(jnp.abs(before), jnp.abs(after))
    rising = jnp.where(before * after > 0, after, slopes) >= 0
    return jnp.where(rising, jnp.clip(slopes, 0, limit), jnp.clip(slopes, -limit, 0))


def piece_of(x: Array, at: Array, side: str) -> Array:
    """Return the piece of the spline that each point lies in. `side` decides for a point on a knot."""
    return jnp.clip(jnp.searchsorted(x, at, side=side, method="compare_all") - 1, 0, len(x) - 2)


def hermite(x: Array, y: Array, slopes: Array, piece: Array, at: Array) -> Array:
    gap, t = x[piece + 1] - x[piece], at - x[piece]
    start, end, secant = slopes[..., piece], slopes[..., piece + 1], (y[..., piece + 1] - y[..., piece]) / gap
    return y[..., piece] + t * (start + t / gap * (3 * secant - 2 * start - end + t / gap * (start + end - 2 * secant)))
