"""Turn columns, as they lie in Arrow's buffers, into one mixed-radix key per row.

Kernels take blocks of a fixed length, so one compiled kernel serves every batch size. On a CPU they loop over as many
chunks as hold real rows, so that a chunk's keys are still in cache when they are counted. A GPU takes a block whole.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

BLOCK_ROWS = 1 << 20
CHUNK_ROWS = 1 << 14
SPARE_ROWS = 64  # lets a column start anywhere within the first 64 bytes, and so be read where it lies
WORD_BITS = 32
_MOST_EDGES_COMPARED = 32  # past this, a binary search beats one vector comparison per edge
_Arrays = TypeVar("_Arrays")


class Digit(NamedTuple):
    """A digit is one column of a block. Which of its fields are present decides how it is read."""

    values: Array | None = None  # (BLOCK_ROWS + SPARE_ROWS,) integers, or any numbers when `edges` is given
    bits: Array | None = None  # (BLOCK_ROWS / 32,) uint32, a packed boolean column in place of `values`
    valid: Array | None = None  # packed like `bits`; a row that is not valid gets the last code
    lookup: Array | None = None  # (entries,) int32, the code of each dictionary entry
    edges: Array | None = None  # (edges,) ascending; the code is the number of edges at or below the value


class Block(NamedTuple):
    digits: tuple[Digit, ...]  # most significant first
    layout: Array  # (1 + 3 * digits,) int64: the number of real rows, then each digit's origin, radix and first row
    amounts: tuple[Array, ...]  # each (BLOCK_ROWS,), int64 or float64, to be summed per key


def gather(table: Array, places: Array) -> Array:
    """Return `table[places]`, without checks of the bounds or for negative places."""
    return table.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unfused(step: Callable[[], _Arrays], always: Array) -> _Arrays:
    """Run a step inside a branch, which XLA leaves whole.

    XLA would otherwise repeat the step in each of its users, and vectorise none of them unless it could vectorise all.
    """
    nothing = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(step))
    result: _Arrays = lax.cond(always, step, lambda: nothing)
    return result


def chunk_of(column: Array, chunk: Array) -> Array:
    return jnp.asarray(lax.dynamic_index_in_dim(column.reshape(BLOCK_ROWS // CHUNK_ROWS, -1), chunk, keepdims=False))


def chunk_count(block: Block) -> Array:
    return ((block.layout[0] + (CHUNK_ROWS - 1)) // CHUNK_ROWS).astype(jnp.int32)


def _unpack(bitmap: Array, chunk: Array | None) -> Array:
    words = bitmap if chunk is None else chunk_of(bitmap, chunk)
    return (words[:, None] >> jnp.arange(WORD_BITS, dtype=jnp.uint32)[None, :]) & 1


def _group(values: Array, edges: Array) -> Array:
    if len(edges) > _MOST_EDGES_COMPARED:
        return jnp.searchsorted(edges, values, side="right", method="scan_unrolled").astype(jnp.uint32)
    # Counting down takes two vector instructions for each edge, since x86 has "less than" but not "at least".
    return len(edges) - sum(((values < edge).astype(jnp.uint32) for edge in edges), jnp.zeros((), jnp.uint32))


def _codes(block: Block, i: int, chunk: Array | None) -> Array:
    """Return one digit's codes in [0, radix), shaped (words, 32) so that unpacking a bitmap vectorises."""
    digit, (origin, radix, first) = block.digits[i], (block.layout[3 * i + k] for k in (1, 2, 3))
    last = (radix - 1).astype(jnp.uint32)
    if digit.values is None:
        assert digit.bits is not None
        codes = _unpack(digit.bits, chunk)
    else:
        start, length = (first, BLOCK_ROWS) if chunk is None else (first + chunk * CHUNK_ROWS, CHUNK_ROWS)
        values = lax.dynamic_slice(digit.values, (start.astype(jnp.uint32),), (length,)).reshape(-1, WORD_BITS)
        if digit.edges is not None:
            codes = _group(values.astype(digit.edges.dtype), digit.edges)
            codes = jnp.where(jnp.isnan(values), last, codes)
        elif digit.lookup is not None:
            codes = digit.lookup.at[values.astype(jnp.uint32)].get(mode="clip").astype(jnp.uint32)
        else:
            # Wraps around, which is exact for any integer type while the range is under 2^32.
            codes = values.astype(jnp.uint32) - origin.astype(jnp.uint32)
        if digit.edges is None:  # bits and groups are in range whatever the input
            codes = jnp.minimum(codes, last)  # so that no key can point outside the table
    if digit.valid is not None:
        codes = jnp.where(_unpack(digit.valid, chunk) == 1, codes, last)
    return codes


def keys_of(block: Block, chunk: Array | None, padding: int, dtype: DTypeLike) -> Array:
    """Return the keys of one chunk, or of the whole block. Rows past the end of the data get the key `padding`."""
    row = jnp.arange(BLOCK_ROWS if chunk is None else CHUNK_ROWS, dtype=jnp.int32).reshape(-1, WORD_BITS)
    row = row if chunk is None else row + chunk * CHUNK_ROWS
    keys = jnp.zeros(row.shape, dtype)
    for i in range(len(block.digits)):
        keys = keys * block.layout[3 * i + 2].astype(dtype) + _codes(block, i, chunk).astype(dtype)
    return jnp.where(row < block.layout[0].astype(jnp.int32), keys, padding).reshape(-1)


@partial(jax.jit, donate_argnums=0)
def block_keys(keys: Array, block: Block) -> Array:
    """Overwrite as much of the (BLOCK_ROWS,) `keys` as the block has rows."""

    def write(chunk: Array, keys: Array) -> Array:
        return lax.dynamic_update_slice(keys, keys_of(block, chunk, 0, keys.dtype), (chunk * CHUNK_ROWS,))

    return jnp.asarray(lax.fori_loop(jnp.int32(0), chunk_count(block), write, keys))


@jax.jit
def block_codes(block: Block) -> list[Array]:
    """Return every digit's (BLOCK_ROWS,) codes, for layouts too wide for a 64-bit key."""
    return [_codes(block, i, None).reshape(-1) for i in range(len(block.digits))]


@partial(jax.jit, static_argnums=1)
def lengthened(column: Array, length: int) -> Array:
    """Pad on the device what crossed to it short. The counting kernels then need no shape but the whole block's."""
    return jnp.pad(column, (0, length - len(column)))
