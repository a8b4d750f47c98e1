"""Where the lines and fields of delimited text end, as a bit for each byte (Langdale and Lemire 2019)."""

import operator
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxapc_kernels.keys import WORD_BITS, unfused
from jaxapc_kernels.tuning import ONE_THREAD, Tuned

_LOW_BITS = np.uint32(0x7F7F7F7F)


def _among(text: Array, letters: bytes) -> Array:
    """Set the top bit of each of a word's four bytes, where that byte is one of the letters."""
    differences = (text ^ np.uint32(letter * 0x01010101) for letter in letters)
    return ~reduce(operator.and_, (((each & _LOW_BITS) + _LOW_BITS) | each for each in differences)) & ~_LOW_BITS


@partial(Tuned, static_argnums=0, compiler_options=ONE_THREAD)
def bitmaps_of(sets: tuple[bytes, ...], text: Array) -> list[Array]:
    """Return a uint8 bitmap for each set of letters. `text` is uint32, and one product gathers eight bytes' bits."""
    first, second = text.reshape(-1, 2)[:, 0], text.reshape(-1, 2)[:, 1]
    both = (_among(first, letters) >> 4 | _among(second, letters) for letters in sets)
    return [(bits * 0x00204081 >> 24).astype(jnp.uint8) for bits in both]


def _running_parity(bits: Array) -> Array:
    """Return the parity of the bits up to each bit.

    Shifts give it within each word, and the words' own parities then make a bitmap 32 times shorter.
    """
    for shift in (1, 2, 4, 8, 16):
        bits ^= bits << shift
    if len(bits) == 1:
        return bits
    place = jnp.arange(WORD_BITS, dtype=jnp.uint32)
    own = (jnp.pad(bits >> 31, (0, -len(bits) % WORD_BITS)).reshape(-1, WORD_BITS) << place).sum(1, dtype=jnp.uint32)
    earlier = (_running_parity(own) ^ own)[:, None] >> place & 1
    return bits ^ -earlier.ravel()[: len(bits)]


@partial(Tuned, compiler_options=ONE_THREAD)
def outside_quotes(breaks: Array, marks: Array, quotes: Array, returns: Array | None) -> tuple[Array, Array, Array]:
    """Return the marks outside quotes, and the bytes that are irregular in the first word and in the rest.

    All are uint32.

    A quote must open a field, close one on the same line, or be doubled within one.
    """
    inside = unfused(partial(_running_parity, quotes), always=breaks[0] & ~marks[0] == 0)
    bounds = marks | quotes if returns is None else marks | quotes | returns
    opening, closing = quotes & inside, quotes & ~inside

    def irregular(words: slice, bound_before: Array | int, closed_before: Array | int) -> Array:
        opens_late = opening[words] & ~(bounds[words] << 1 | bound_before)
        closes_early = (closing[words] << 1 | closed_before) & ~bounds[words]
        return inside[words] & breaks[words] | opens_late | closes_early

    # Padding the words before would keep XLA from vectorising.
    return marks & ~inside, irregular(slice(1), 1, 0), irregular(slice(1, None), bounds[:-1] >> 31, closing[:-1] >> 31)
