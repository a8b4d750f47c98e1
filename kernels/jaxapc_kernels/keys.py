"""Turn columns, as they lie in Arrow's buffers, into one mixed-radix key per row.

Kernels take blocks of a fixed length and loop over as many chunks as hold real rows. So one compiled kernel serves
every batch size, and a chunk's keys are still in cache when they are counted.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

BLOCK_ROWS = 1 << 20
CHUNK_ROWS = 1 << 15
WORD_BITS = 32
_MOST_EDGES_COMPARED = 32  # past this, a binary search beats one vector comparison per edge


class Digit(NamedTuple):
    """One column of a block. Which fields are present decides how it is read."""

    values: Array | None = None  # (BLOCK_ROWS,) integers, or any numbers when `edges` is given
    bits: Array | None = None  # (BLOCK_ROWS / 32,) uint32, a packed boolean column in place of `values`
    valid: Array | None = None  # packed like `bits`; a row that is not valid gets the last code
    lookup: Array | None = None  # (entries,) int32, the code of each dictionary entry
    edges: Array | None = None  # (edges,) ascending; the code is the number of edges at or below the value


class Block(NamedTuple):
    digits: tuple[Digit, ...]  # most significant first
    layout: Array  # (1 + 2 * digits,) int64: the number of real rows, then each digit's origin and radix
    amounts: tuple[Array, ...]  # each (BLOCK_ROWS,), int64 or float64, to be summed per key


def chunk_of(column: Array, chunk: Array) -> Array:
    return jnp.asarray(lax.dynamic_index_in_dim(column.reshape(BLOCK_ROWS // CHUNK_ROWS, -1), chunk, keepdims=False))


def chunk_count(block: Block) -> Array:
    return ((block.layout[0] + (CHUNK_ROWS - 1)) // CHUNK_ROWS).astype(jnp.int32)


def _unpack(words: Array) -> Array:
    return (words[:, None] >> jnp.arange(WORD_BITS, dtype=jnp.uint32)[None, :]) & 1


def _group(values: Array, edges: Array) -> Array:
    if len(edges) > _MOST_EDGES_COMPARED:
        return jnp.searchsorted(edges, values, side="right", method="scan_unrolled").astype(jnp.uint32)
    return sum(((values >= edge).astype(jnp.uint32) for edge in edges), jnp.zeros(values.shape, jnp.uint32))


def _codes(digit: Digit, origin: Array, radix: Array, chunk: Array) -> Array:
    """Codes in [0, radix), shaped (words, 32) so that unpacking a bitmap vectorises."""
    last = (radix - 1).astype(jnp.uint32)
    if digit.values is None:
        assert digit.bits is not None
        codes = _unpack(chunk_of(digit.bits, chunk))
    else:
        values = chunk_of(digit.values, chunk).reshape(-1, WORD_BITS)
        if digit.edges is not None:
            codes = _group(values.astype(digit.edges.dtype), digit.edges)
            codes = jnp.where(jnp.isnan(values), last, codes)
        elif digit.lookup is not None:
            codes = digit.lookup.at[values.astype(jnp.uint32)].get(mode="clip").astype(jnp.uint32)
        else:
            # Wraps around, which is exact for any integer type while the range is under 2^32.
            codes = values.astype(jnp.uint32) - origin.astype(jnp.uint32)
    if digit.valid is not None:
        codes = jnp.where(_unpack(chunk_of(digit.valid, chunk)) == 1, codes, last)
    return jnp.minimum(codes, last)  # no input can make a key point outside the table


def _all_codes(block: Block, chunk: Array) -> list[Array]:
    return [_codes(d, block.layout[2 * i + 1], block.layout[2 * i + 2], chunk) for i, d in enumerate(block.digits)]


def chunk_keys(block: Block, chunk: Array, padding: int, dtype: DTypeLike) -> Array:
    """The (CHUNK_ROWS,) keys of one chunk. Rows past the end of the data get the key `padding`."""
    row = chunk * CHUNK_ROWS + jnp.arange(CHUNK_ROWS, dtype=jnp.int32).reshape(-1, WORD_BITS)
    keys = jnp.zeros(row.shape, dtype)
    for i, codes in enumerate(_all_codes(block, chunk)):
        keys = keys * block.layout[2 * i + 2].astype(dtype) + codes.astype(dtype)
    return jnp.where(row < block.layout[0].astype(jnp.int32), keys, padding).reshape(-1)


@jax.jit
def block_codes(block: Block) -> list[Array]:
    """Every digit's (BLOCK_ROWS,) codes, for layouts too wide for a 64-bit key."""
    chunks = jnp.arange(BLOCK_ROWS // CHUNK_ROWS, dtype=jnp.int32)
    return [codes.reshape(-1) for codes in lax.map(lambda chunk: _all_codes(block, chunk), chunks)]
