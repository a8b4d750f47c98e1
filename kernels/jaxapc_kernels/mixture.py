"""The likelihood of Gage's mixture of logistic regressions (his equations 1 to 10), with exact derivatives.

The 27 parameters are the logit of the primary share (1, z, z^2), and then for each component its mean and its standard
deviation (1, z, z^2) and the logit of death (1, x, x^2, z, z^2, x*z).

At one value of the covariate z, the log-density of each component and each logit of death are quadratics in weight.
So a cell's log-likelihood is a quadratic plus a function of three others. That function is differentiated per cell, in
three variables. The chain rule back to the 27 is applied once for each value of z, not once for each cell.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from jaxapc_kernels.glm import softplus
from jaxapc_kernels.resample import poisson_counts, replicate_key

BLOCK_CELLS = 1 << 12
_PAIRS = [(i, j) for i in range(3) for j in range(i + 1)]


def quadratics(parameters: Array, z: Array, truncation: Array | float) -> Array:
    """(4, 3) coefficients, in 1, w and w^2, at one z.

    The rows are the log of the primary share times density less that of the secondary, the two logits of death, and the
    log of the secondary share times density.
    """

    def at_z(terms: Array) -> Array:
        return terms[0] + z * (terms[1] + z * terms[2])

    densities, logits = [], []
    for own, side in ((parameters[3:15], 1), (parameters[15:], -1)):
        mean, precision = at_z(own[:3]), 1 / at_z(own[3:6])
        shift = -mean * precision  # x = shift + precision * w

        def in_weight(a: Array, b: Array | float, c: Array | float, s: Array = shift, p: Array = precision) -> Array:
            return jnp.stack([a + s * (b + c * s), p * (b + 2 * c * s), c * p * p])

        kept = erfc((shift + precision * truncation) / 2**0.5) / 2
        constant = jnp.log(precision / kept / (2 * jnp.pi) ** 0.5) - softplus(-side * at_z(parameters[:3]))
        densities.append(in_weight(constant, 0.0, -0.5))
        logits.append(in_weight(own[6] + z * (own[9] + z * own[10]), own[7] + own[11] * z, own[8]))
    return jnp.stack([densities[0] - densities[1], *logits, densities[1]])


def mixed(odds: Array, first: Array, second: Array) -> Array:
    """log(exp(odds) * sigmoid(first) + sigmoid(second)), with three exponentials and one logarithm.

    Each choice of side only rewrites the same smooth function so that nothing overflows, and so the derivatives are
    exact on the boundaries too.
    """
    first_low, second_low = jnp.where(first < 0, first, 0), jnp.where(second < 0, second, 0)
    first_rest, second_rest = 1 / (1 + jnp.exp(2 * first_low - first)), 1 / (1 + jnp.exp(2 * second_low - second))
    gap = odds + first_low - second_low
    ahead = gap > 0
    small = jnp.exp(jnp.where(ahead, -gap, gap))
    total = jnp.where(ahead, first_rest + small * second_rest, small * first_rest + second_rest)
    return second_low + jnp.where(ahead, gap, 0) + jnp.log(total)


class Tiles(NamedTuple):
    """Cells in rows that each hold one value of z, in blocks of BLOCK_CELLS. Padding has no births."""

    weight: Array  # (blocks, tiles, width)
    sign: Array  # like `weight`: 1 died, -1 survived, 0 no outcome
    births: Array
    level: Array  # (blocks, tiles) int32, into z
    blocks: Array  # () how many hold cells
    z: Array  # (levels,)
    truncation: Array  # ()


@jax.jit
def level_quadratics(parameters: Array, z: Array, truncation: Array) -> Array:
    return jax.vmap(quadratics, (None, 0, None))(parameters, z, truncation)


@jax.jit
def level_sums(local: Array, tiles: Tiles) -> Array:
    """(levels, 11, 5): sums of count times w^k times each of 1, `mixed`, its 3 first and its 6 second derivatives."""

    def add_block(block: Array, sums: Array) -> Array:
        w, sign, count, level = (column[block] for column in tiles[:4])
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
        powers = jnp.stack([count * w**k for k in range(5)], axis=1)
        # One product for each row: stacking the rows first would keep XLA from vectorising them.
        return sums.at[level].add(jnp.stack([jnp.einsum("tc,tkc->tk", row, powers) for row in rows], axis=1))

    total: Array = lax.fori_loop(jnp.int32(0), tiles.blocks, add_block, jnp.zeros((len(local), 11, 5)))
    return total


@jax.jit
def derivatives(parameters: Array, z: Array, truncation: Array, sums: Array) -> Array:
    """(28, 28): the log-likelihood in the corner, its gradient along the first row and column, and its Hessian."""

    def of_level(z: Array, sums: Array) -> Array:
        by_local = jnp.concatenate([sums[2:5, :3], sums[:1, :3]])
        pair = jnp.array([[5 + _PAIRS.index((max(i, j), min(i, j))) for j in range(3)] for i in range(3)])
        curvature = sums[pair[:, None, :, None], (jnp.arange(3)[:, None] + jnp.arange(3))[None, :, None, :]].reshape(
            9, 9
        )

        def first(p: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            local, pull = jax.vjp(lambda p: quadratics(p, z, truncation), p)
            return (local, pull(by_local)[0]), (local, pull(by_local)[0])

        (jacobian, second), (local, gradient) = jax.jacfwd(first, has_aux=True)(parameters)
        jacobian = jacobian[:3].reshape(9, -1)
        value = sums[1, 0] + local[3] @ sums[0, :3]
        return jnp.block([[value, gradient], [gradient[:, None], second + jacobian.T @ curvature @ jacobian]])

    def add_levels(total: Array, some: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jax.vmap(of_level)(*some).sum(axis=0), None

    return lax.scan(add_levels, jnp.zeros((28, 28)), (z.reshape(-1, 64), sums.reshape(-1, 64, 11, 5)))[0]


@jax.jit
def resampled(tiles: Tiles, numbers: Array) -> Array:
    """The counts of one bootstrap replicate. `numbers` are the seed, the stream and the replicate."""
    key = replicate_key(*numbers)

    def draw(block: Array, counts: Array) -> Array:
        return counts.at[block].set(poisson_counts(jax.random.fold_in(key, block), tiles.births[block]))

    counts: Array = lax.fori_loop(jnp.int32(0), tiles.blocks, draw, jnp.zeros_like(tiles.births))
    return counts
