"""Count into an open-addressing hash table on a GPU, for keys too many to give each a slot."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapc_kernels.dense import Totals, add_rows
from jaxapc_kernels.keys import Block, keys_of

NO_KEY = -1
_PROBES_PER_CHECK = 4


@partial(jax.jit, static_argnums=0)
def empty_keys(slots: int) -> Array:
    """Return the keys of an empty hash table. `slots` is a power of two."""
    return jnp.full(slots, NO_KEY, jnp.int64)


def _home(keys: Array, slots: int) -> Array:
    """Return each key's first slot, by two rounds of multiplicative hashing, since keys come in regular runs."""
    golden = jnp.uint64(0x9E3779B97F4A7C15)
    mixed = keys.astype(jnp.uint64) * golden
    mixed = (mixed ^ (mixed >> 32)) * golden
    return jnp.asarray(mixed >> (65 - slots.bit_length()), jnp.int32)


@partial(jax.jit, donate_argnums=(0, 1))
def count_hashed(totals: Totals, table: Array, block: Block) -> tuple[Totals, Array, Array]:
    """Add a block, and also return how many slots are taken. The table needs a free slot for each row.

    All rows probe in step, in triangular strides, which visit every slot. Only the host can end a loop of unknown
    length, so it is asked after several probes and not after each.
    """
    size, keys = len(table), keys_of(block, None, NO_KEY, jnp.int64)

    def probe(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        table, slots, pending, step = state
        free = pending & (table[slots] == NO_KEY)
        # Of several rows that claim one slot, any may win; the others see that below and move on.
        table = table.at[jnp.where(free, slots, size)].set(keys, mode="drop")
        pending = pending & (table[slots] != keys)
        return table, jnp.where(pending, (slots + step) & (size - 1), slots), pending, step + 1

    def probes(state: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(lax.fori_loop(0, _PROBES_PER_CHECK, probe, state))

    start: tuple[Array, ...] = table, _home(keys, size), keys != NO_KEY, jnp.int32(1)
    table, slots, _, _ = lax.while_loop(lambda state: state[2].any(), probes, start)
    totals = add_rows(totals, jnp.where(keys == NO_KEY, size, slots), block.amounts, "drop")
    return totals, table, (table != NO_KEY).sum()
