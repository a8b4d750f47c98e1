"""Count into a table with one slot for every possible key."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapc_kernels.keys import Block, chunk_count, chunk_of, keys_of
from jaxapc_kernels.tuning import ONE_THREAD, Tuned

_ONE_SLOT_EACH = lax.ScatterDimensionNumbers((), (0,), (0,))


class Totals(NamedTuple):
    rows: Array  # (slots,) int32 or uint16: empty it before a counter wraps
    sums: tuple[Array, ...]  # each (slots,)


@partial(jax.jit, static_argnums=(0, 1))
def empty_totals(slots: int, dtypes: tuple[str, ...]) -> Totals:
    return Totals(jnp.zeros(slots, jnp.int32), tuple(jnp.zeros(slots, dtype) for dtype in dtypes))


def add_rows(totals: Totals, slots: Array, amounts: Sequence[Array], mode: str = "promise_in_bounds") -> Totals:
    """Add one row, and its amounts, to each of `slots`."""

    def add(total: Array, amount: Array) -> Array:
        return lax.scatter_add(total, slots[:, None], amount, _ONE_SLOT_EACH, mode=mode)

    return Totals(add(totals.rows, jnp.ones(len(slots), totals.rows.dtype)), tuple(map(add, totals.sums, amounts)))


@partial(Tuned, donate_argnums=0, compiler_options=ONE_THREAD)
def count_dense(totals: Totals, block: Block) -> Totals:
    """Add a block to `totals`, which needs more slots than the product of the radices: the last takes padding."""

    def count_chunk(chunk: Array, totals: Totals) -> Totals:
        keys = keys_of(block, chunk, len(totals.rows) - 1, jnp.int32)
        return add_rows(totals, keys, [chunk_of(amount, chunk) for amount in block.amounts])

    counted: Totals = lax.fori_loop(jnp.int32(0), chunk_count(block), count_chunk, totals)
    return counted


@partial(jax.jit, donate_argnums=0)
def count_replicated(totals: Totals, block: Block, shape: Array) -> Totals:
    """Add a block to the start of `totals`, seen as (copies, keys). Neighbouring rows go to different copies.

    Padding is dropped, since in a slot of its own it would be the most contended of all.
    """
    past_the_end = len(totals.rows)
    keys = keys_of(block, None, past_the_end, jnp.int32)
    copy = jnp.arange(len(keys), dtype=jnp.int32) % shape[0]
    return add_rows(totals, keys + copy * shape[1], block.amounts, "drop")
