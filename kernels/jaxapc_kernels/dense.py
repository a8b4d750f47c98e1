"""Count into a table with one slot for every possible key."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapc_kernels.keys import Block, chunk_count, chunk_keys, chunk_of

_ONE_SLOT_EACH = lax.ScatterDimensionNumbers((), (0,), (0,))


class Totals(NamedTuple):
    """The last slot takes padding, so that no row is ever dropped or wrapped into a real cell."""

    rows: Array  # (slots,) int32: empty it before 2^31 rows have gone in
    sums: tuple[Array, ...]  # each (slots,)


@partial(jax.jit, static_argnums=(0, 1))
def empty_totals(slots: int, dtypes: tuple[str, ...]) -> Totals:
    return Totals(jnp.zeros(slots, jnp.int32), tuple(jnp.zeros(slots, dtype) for dtype in dtypes))


def add_rows(totals: Totals, slots: Array, amounts: list[Array]) -> Totals:
    """Add one row, and its amounts, to each of `slots`, which must lie within the table."""

    def add(total: Array, amount: Array) -> Array:
        return lax.scatter_add(total, slots[:, None], amount, _ONE_SLOT_EACH, mode="promise_in_bounds")

    return Totals(add(totals.rows, jnp.ones_like(slots)), tuple(map(add, totals.sums, amounts)))


@partial(jax.jit, donate_argnums=0)
def count_dense(totals: Totals, block: Block) -> Totals:
    """Add a block to `totals`, which needs more slots than the product of the radices."""

    def count_chunk(chunk: Array, totals: Totals) -> Totals:
        keys = chunk_keys(block, chunk, len(totals.rows) - 1, jnp.int32)
        return add_rows(totals, keys, [chunk_of(amount, chunk) for amount in block.amounts])

    counted: Totals = lax.fori_loop(jnp.int32(0), chunk_count(block), count_chunk, totals)
    return counted
