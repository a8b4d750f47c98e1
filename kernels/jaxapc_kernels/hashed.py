"""Count into an open-addressing hash table, for keys too many to give each a slot.

All rows of a chunk probe in step, so a loop that ran until the last one was placed would make every row pay for the
unluckiest. Instead `count_known` probes twice and hands back what it did not find, and only those rows, gathered by
the caller, go through the loop in `count_new`.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapc_kernels.dense import Totals, add_rows
from jaxapc_kernels.keys import BLOCK_ROWS, CHUNK_ROWS, Block, chunk_count, chunk_keys, chunk_of

NO_KEY = -1
_INSERT_ROWS = 1 << 11


@partial(jax.jit, static_argnums=0)
def empty_keys(slots: int) -> Array:
    """The key held by each slot. `slots` is a power of two, and the totals have one more, for padding."""
    return jnp.full(slots, NO_KEY, jnp.int64)


def _home(keys: Array, slots: int) -> Array:
    """Multiplicative hashing in two rounds, since mixed-radix keys come in regular runs."""
    golden = jnp.uint64(0x9E3779B97F4A7C15)
    mixed = keys.astype(jnp.uint64) * golden
    mixed = (mixed ^ (mixed >> 32)) * golden
    return jnp.asarray(mixed >> (65 - slots.bit_length()), jnp.int32)


def _held(table: Array, slots: Array) -> Array:
    return table.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


@partial(jax.jit, donate_argnums=0)
def count_known(totals: Totals, table: Array, block: Block) -> tuple[Totals, Array]:
    """Count the rows whose key is found at once. Also return each row's key if it was not, else NO_KEY."""
    size = len(table)

    def count_chunk(chunk: Array, state: tuple[Totals, Array]) -> tuple[Totals, Array]:
        totals, missed = state
        keys = chunk_keys(block, chunk, NO_KEY, jnp.int64)
        first = _home(keys, size)
        second = (first + 1) & (size - 1)
        slots = jnp.where(_held(table, first) == keys, first, jnp.where(_held(table, second) == keys, second, size))
        slots = jnp.where(keys == NO_KEY, size, slots)
        missed = lax.dynamic_update_slice(missed, jnp.where(slots == size, keys, NO_KEY), (chunk * CHUNK_ROWS,))
        return add_rows(totals, slots, [chunk_of(amount, chunk) for amount in block.amounts]), missed

    start = totals, jnp.full(BLOCK_ROWS, NO_KEY, jnp.int64)
    state: tuple[Totals, Array] = lax.fori_loop(jnp.int32(0), chunk_count(block), count_chunk, start)
    return state


def _place(table: Array, keys: Array) -> tuple[Array, Array, Array]:
    """Find or claim a slot for each key, by triangular probing, which visits every slot."""
    size = len(table)

    def probe(state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, slots, pending, step, claimed = state
        free = pending & (_held(table, slots) == NO_KEY)
        # Of several rows that claim one slot, any may win; the others see that below and move on.
        table = table.at[jnp.where(free, slots, size)].set(keys, mode="drop")
        pending = pending & (_held(table, slots) != keys)
        return table, jnp.where(pending, (slots + step) & (size - 1), slots), pending, step + 1, claimed | free

    start: tuple[Array, ...] = table, _home(keys, size), keys != NO_KEY, jnp.int32(1), jnp.zeros(keys.shape, bool)
    table, slots, _, _, claimed = lax.while_loop(lambda state: state[2].any(), probe, start)
    return table, jnp.where(keys == NO_KEY, size, slots), claimed.sum(dtype=jnp.int32)


@partial(jax.jit, donate_argnums=(0, 1))
def count_new(
    totals: Totals, table: Array, keys: Array, amounts: tuple[Array, ...], rows: Array
) -> tuple[Totals, Array, Array]:
    """Count the first `rows` of (BLOCK_ROWS,) keys. The table needs that many free slots.

    The last value returned is an upper bound on the slots newly taken.
    """

    def count_chunk(chunk: Array, state: tuple[Totals, Array, Array]) -> tuple[Totals, Array, Array]:
        totals, table, taken = state
        start = chunk * _INSERT_ROWS
        some, *parts = (lax.dynamic_slice(column, (start,), (_INSERT_ROWS,)) for column in (keys, *amounts))
        real = start + jnp.arange(_INSERT_ROWS, dtype=jnp.int32) < rows
        table, slots, claimed = _place(table, jnp.where(real, some, NO_KEY))
        return add_rows(totals, slots, parts), table, taken + claimed

    chunks = (rows + (_INSERT_ROWS - 1)) // _INSERT_ROWS
    state: tuple[Totals, Array, Array] = lax.fori_loop(jnp.int32(0), chunks, count_chunk, (totals, table, jnp.int32(0)))
    return state
