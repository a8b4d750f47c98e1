"""The likelihood of Gage's mixture of logistic regressions (his equations 1 to 10), with exact derivatives.

The 27 parameters are the logit of the primary share (1, z, z^2), and then for each component its mean and its standard
deviation (1, z, z^2) and the logit of death (1, x, x^2, z, z^2, x*z).

`plain_log_likelihood` is the model as written. The rest of this file is the same function in a form that is fast to
differentiate, and a test holds the two equal.

At one value of the covariate z, the log-density of each component and each logit of death are quadratics in weight.
So a cell's log-likelihood is a quadratic plus a function of three others. That function is differentiated per cell, in
three variables. The chain rule back to the 27 is applied once for each value of z, not once for each cell.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import erfc
from jax.scipy.stats import norm

from jaxapc_kernels.glm import log1p_near_zero, softplus
from jaxapc_kernels.resample import poisson_counts, replicate_key
from jaxapc_kernels.tuning import ONE_WIDE_THREAD, Tuned

BLOCK_CELLS = 1 << 12  # stays in a CPU's cache
_BLOCKS_AT_ONCE = 256  # a million cells, for a card's 200,000 to 300,000 threads
_PAIRS = [(i, j) for i in range(3) for j in range(i + 1)]
# For each parameter: which of the 11 numbers of `_at_z` it enters, and with which power of z.
_OWN = [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (2, 0), (3, 0), (4, 0), (2, 1), (2, 2), (3, 1)]
_TERMS = [(0, power) for power in range(3)] + [(first + i, power) for first in (1, 6) for i, power in _OWN]
_SELECTED = np.array([[[term == (i, power) for term in _TERMS] for i in range(11)] for power in range(3)], float)


def plain_log_likelihood(parameters: Array, grams: Array, z: Array, died: Array, truncation: float = 0.0) -> Array:
    """Return each birth's log of the sum over components of share * density of its weight * chance of its outcome."""

    def polynomial(terms: Array) -> Array:
        return terms[0] + terms[1] * z + terms[2] * z**2

    def component(own: Array) -> Array:
        mean, deviation, b = polynomial(own[0:3]), polynomial(own[3:6]), own[6:]
        x = (grams - mean) / deviation
        density = norm.pdf(x) / deviation / norm.sf((truncation - mean) / deviation)
        logit = b[0] + b[1] * x + b[2] * x**2 + b[3] * z + b[4] * z**2 + b[5] * x * z
        return jnp.asarray(density * jax.nn.sigmoid(jnp.where(died, logit, -logit)))

    share = jax.nn.sigmoid(polynomial(parameters[:3]))
    return jnp.log(share * component(parameters[3:15]) + (1 - share) * component(parameters[15:]))


def _at_z(parameters: Array, z: Array) -> Array:
    """Return the model's 11 numbers at one z.

    They are the logit of the share, then each component's mean, deviation and logit of death in 1, x and x^2.
    """
    constant, linear, square = jnp.matmul(_SELECTED, parameters)
    return jnp.asarray(constant + z * (linear + z * square))


def _in_weight(local: Array, truncation: Array | float) -> list[Array]:
    """Return the 12 numbers of `quadratics`, from the 11 of `_at_z`."""
    densities, logits = [], []
    for (mean, deviation, *logit), side in ((local[1:6], 1), (local[6:], -1)):
        precision = 1 / deviation
        shift = -mean * precision  # x = shift + precision * w

        def in_w(a: Array, b: Array | float, c: Array | float, s: Array = shift, p: Array = precision) -> list[Array]:
            return [a + s * (b + c * s), p * (b + 2 * c * s), c * p * p]

        kept = erfc((shift + precision * truncation) / 2**0.5) / 2
        constant = jnp.log(precision / kept / (2 * jnp.pi) ** 0.5) - softplus(-side * local[0])
        densities.append(in_w(constant, 0.0, -0.5))
        logits += in_w(logit[0], logit[1], logit[2])
    return [*(primary - secondary for primary, secondary in zip(*densities, strict=True)), *logits, *densities[1]]


def quadratics(parameters: Array, z: Array, truncation: Array | float) -> Array:
    """Return (4, 3) coefficients of quadratics in birth weight w, in 1, w and w^2, at one z.

    The rows are the log of the primary share times density less that of the secondary, the two logits of death, and the
    log of the secondary share times density.
    """
    return jnp.stack(_in_weight(_at_z(parameters, z), truncation)).reshape(4, 3)


@jax.custom_jvp
def _posterior(odds: Array, first: Array, second: Array) -> tuple[Array, ...]:
    """Return `mixed`, the part of its sum that each term makes up, and sigmoid(-first) and sigmoid(-second).

    They take three exponentials and one logarithm, none of which can overflow.
    """
    first_small, second_small = jnp.exp(-jnp.abs(first)), jnp.exp(-jnp.abs(second))
    gap = odds + jnp.minimum(first, 0) - jnp.minimum(second, 0)
    small = jnp.exp(-jnp.abs(gap))
    one, other = jnp.where(gap > 0, 1, small) * (1 + second_small), jnp.where(gap > 0, small, 1) * (1 + first_small)
    rest = 2 * log1p_near_zero(jnp.sqrt((one + other) / ((1 + first_small) * (1 + second_small))) - 1)  # of 1/4 to 4
    return (
        jnp.minimum(second, 0) + jnp.maximum(gap, 0) + rest,
        one / (one + other),
        other / (one + other),
        jnp.where(first < 0, 1, first_small) / (1 + first_small),
        jnp.where(second < 0, 1, second_small) / (1 + second_small),
    )


@_posterior.defjvp
def _posterior_jvp(point: tuple[Array, ...], change: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Differentiate `_posterior`.

    Its five values are closed under differentiation, as a sigmoid is, so autodiff of any order only multiplies them.
    """
    found = _, one, other, first_against, second_against = _posterior(*point)
    of_one, of_other = change[0] + first_against * change[1], second_against * change[2]
    moved = one * other * (of_one - of_other)
    return found, (
        one * of_one + other * of_other,
        moved,
        -moved,
        first_against * (first_against - 1) * change[1],
        second_against * (second_against - 1) * change[2],
    )


def mixed(odds: Array, first: Array, second: Array) -> Array:
    """Return log(exp(odds) * sigmoid(first) + sigmoid(second))."""
    return _posterior(odds, first, second)[0]


class Tiles(NamedTuple):
    """Tiles hold cells in rows that each have one value of z, in blocks of BLOCK_CELLS. Padding has no births."""

    weight: Array  # (blocks, tiles, width)
    sign: Array  # like `weight`: 1 died, -1 survived, 0 no outcome
    births: Array
    level: Array  # (blocks, tiles) int32, into z
    blocks: Array | None  # () how many hold cells. None on a GPU, where a loop of unknown length waits for the host.
    z: Array  # (levels,)
    truncation: Array  # ()


@partial(Tuned, compiler_options=ONE_WIDE_THREAD)
def level_quadratics(parameters: Array, z: Array, truncation: Array) -> Array:
    return jax.vmap(quadratics, (None, 0, None))(parameters, z, truncation)


@partial(Tuned, compiler_options=ONE_WIDE_THREAD)
def level_sums(local: Array, tiles: Tiles) -> Array:
    """Return (levels, 11, 5) sums of count times w^k times 1, `mixed`, and its 3 first and 6 second derivatives."""

    columns = [tiles.weight, tiles.sign, tiles.births, tiles.level]
    if tiles.blocks is None:
        steps = len(tiles.level) // math.gcd(len(tiles.level), _BLOCKS_AT_ONCE)
        columns = [column.reshape(steps, -1, *column.shape[2:]) for column in columns]

    def add_block(block: Array, sums: Array) -> Array:
        w, sign, count, level = (column[block] for column in columns)
        own = local[level][..., None]
        point = tuple(own[:, i, 0] + w * (own[:, i, 1] + w * own[:, i, 2]) for i in range(3))

        def along(i: int) -> tuple[Array, ...]:
            return tuple(jnp.full_like(w, k == i) for k in range(3))

        def cell(odds: Array, first: Array, second: Array) -> Array:
            return mixed(odds, sign * first, sign * second)

        def with_gradient(*point: Array) -> tuple[Array, tuple[Array, ...]]:
            value, pull = jax.vjp(cell, *point)
            return value, pull(jnp.ones_like(w))

        (value, gradient), push = jax.linearize(with_gradient, *point)
        second = [push(*along(i))[1] for i in range(3)]
        rows = [jnp.ones_like(w), value, *gradient, *(second[i][j] for i, j in _PAIRS)]
        powers, exponent = count[:, None], jnp.arange(5)[:, None]
        for k in range(4):  # XLA would not vectorise a stack
            powers *= jnp.where(exponent > k, w[:, None], 1)
        # One product for each row: stacking the rows first would keep XLA from vectorising them.
        return sums.at[level].add(jnp.stack([jnp.einsum("tc,tkc->tk", row, powers) for row in rows], axis=1))

    first, stop = (0, len(columns[0])) if tiles.blocks is None else (jnp.int32(0), tiles.blocks)
    total: Array = lax.fori_loop(first, stop, add_block, jnp.zeros((len(local), 11, 5)))
    return total


@partial(Tuned, compiler_options=ONE_WIDE_THREAD)
def derivatives(parameters: Array, z: Array, truncation: Array, sums: Array) -> Array:
    """Return a (28, 28) array of the log-likelihood and its derivatives.

    The log-likelihood is in the corner, its gradient along the first row and column, and its Hessian in the rest.
    """

    def of_level(z: Array, sums: Array) -> Array:
        by_local = jnp.concatenate([sums[2:5, :3], sums[:1, :3]])
        pair = jnp.array([[5 + _PAIRS.index((max(i, j), min(i, j))) for j in range(3)] for i in range(3)])
        curvature = sums[pair[:, None, :, None], (jnp.arange(3)[:, None] + jnp.arange(3))[None, :, None, :]].reshape(
            9, 9
        )

        def first(local: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            terms, pull = jax.vjp(lambda local: jnp.stack(_in_weight(local, truncation)), local)
            return (both := (terms, pull(by_local.ravel())[0])), both

        (jacobian, second), (terms, gradient) = jax.jacfwd(first, has_aux=True)(_at_z(parameters, z))
        value = sums[1, 0] + terms[9:] @ sums[0, :3]
        return jnp.block([[value, gradient], [gradient[:, None], second + jacobian[:9].T @ curvature @ jacobian[:9]]])

    def add_levels(total: Array, some: tuple[Array, Array]) -> tuple[Array, None]:
        powers = jnp.stack([some[0] ** k for k in range(5)])
        return total + jnp.tensordot(powers, jax.vmap(of_level)(*some), 1), None

    moments = lax.scan(add_levels, jnp.zeros((5, 12, 12)), (z.reshape(-1, 64), sums.reshape(-1, 64, 11, 5)))[0]
    # A derivative in a parameter is that in its number of `_at_z`, times its power of z.
    place, power = np.array([(0, 0), *((1 + i, power) for i, power in _TERMS)]).T
    return moments[power[:, None] + power, place[:, None], place]


@partial(Tuned, compiler_options=ONE_WIDE_THREAD)
def resampled(tiles: Tiles, numbers: Array) -> Array:
    """Return the counts of one bootstrap replicate. `numbers` are the seed, the stream and the replicate."""
    key = replicate_key(*numbers)

    def drawn(block: Array, births: Array) -> Array:
        return poisson_counts(jax.random.fold_in(key, block), births)

    if tiles.blocks is None:
        return jax.vmap(drawn)(jnp.arange(len(tiles.births), dtype=jnp.int32), tiles.births)

    def draw(block: Array, counts: Array) -> Array:
        return counts.at[block].set(drawn(block, tiles.births[block]))

    counts: Array = lax.fori_loop(jnp.int32(0), tiles.blocks, draw, jnp.zeros_like(tiles.births))
    return counts
