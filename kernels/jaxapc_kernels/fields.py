"""Cut fields out of delimited text, given a bitmap of its *marks*: the delimiters and line feeds outside quotes.

In regular text, field k of line i ends at mark number i * width + k. So only the marks that are wanted are looked for,
by the rank and select of succinct data structures (Jacobson 1989), and the other fields cost nothing.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxapc_kernels.keys import gather, unfused
from jaxapc_kernels.tuning import ONE_THREAD, Tuned

WORD_BYTES = 8
SLOT_BITS = 12
TOO_LONG = np.uint64(1 << 63)  # for a word. No field is spelt so, since none holds a zero byte.
_RETURN, _QUOTE = b'\r"'


class Form(NamedTuple):
    """A form holds the properties of a text that the kernels are compiled for."""

    steps: int  # no line spans 2^steps words of the bitmap
    quoted: bool
    returns: bool


class Text(NamedTuple):
    letters: Array  # uint8
    words: Array  # the same memory as uint64
    marks: Array  # uint32
    before: Array  # the number of marks before each word of `marks`, and for 2^steps words past the last


def _select(bits: Array, rank: Array) -> Array:
    """Return the place of the set bit that has `rank` others below it."""
    in_2 = bits - (bits >> 1 & 0x55555555)
    in_4 = (in_2 & 0x33333333) + (in_2 >> 2 & 0x33333333)
    in_8 = in_4 + (in_4 >> 4) & 0x0F0F0F0F
    in_16 = in_8 + (in_8 >> 8) & 0x00FF00FF
    place = jnp.zeros_like(bits)
    for half, counts in ((16, in_16), (8, in_8), (4, in_4), (2, in_2), (1, bits)):
        below = counts >> place & (1 << half) - 1
        place, rank = jnp.where(rank >= below, place + half, place), jnp.where(rank >= below, rank - below, rank)
    return place


def _starts(form: Form, text: Text, lines: Array, places: Array) -> tuple[Array, Array]:
    """Return where the fields at `places` start (places, lines), and how many marks lie before each line."""
    always, line_word = text.before[0] == 0, lines >> 5

    def marks_before() -> Array:
        earlier = gather(text.marks, line_word) & (jnp.uint32(1) << (lines & 31)) - 1
        return gather(text.before, line_word) + lax.population_count(earlier)

    first = unfused(marks_before, always)
    number = first + jnp.maximum(places, 1)[:, None] - 1

    def search() -> Array:
        word = jnp.broadcast_to(line_word, number.shape)
        for step in reversed(range(form.steps)):  # by the sign of a difference: a comparison would become a branch
            word += (gather(text.before, word + (1 << step)) - number - 1) >> 31 << step
        return word

    word = unfused(search, always)
    bits, rank = gather(text.marks, word), number - gather(text.before, word)
    return unfused(lambda: jnp.where(places[:, None] == 0, lines, 32 * word + _select(bits, rank) + 1), always), first


def _bare(form: Form, text: Text, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the start and size of each field, without its quotes or a carriage return."""
    if form.returns:
        ends -= (gather(text.letters, jnp.maximum(ends, 1) - 1) == _RETURN).astype(ends.dtype)
    if form.quoted:
        opened = (gather(text.letters, starts) == _QUOTE).astype(starts.dtype)
        starts, ends = starts + opened, ends - opened
    return starts, ends - starts


@partial(Tuned, static_argnums=0, compiler_options=ONE_THREAD)
def field_words(form: Form, text: Text, lines: Array, places: Array) -> tuple[Array, Array]:
    """Return each field as one integer (places, lines), and how many marks lie before each line."""
    starts, first = _starts(form, text, lines, places)
    low, high = (gather(text.marks, (starts >> 5) + i).astype(jnp.uint64) for i in range(2))
    ahead = ((low | high << 32) >> (starts & 31).astype(jnp.uint64)).astype(jnp.uint32) | np.uint32(1 << 31)
    starts, sizes = _bare(form, text, starts, starts + lax.population_count(~ahead & (ahead - 1)))
    low, high = (gather(text.words, (starts >> 3) + i) for i in range(2))
    shift, unused = ((8 * count & 63).astype(jnp.uint64) for count in (starts, WORD_BYTES - sizes))
    own = (low >> shift | high << 1 << (shift ^ 63)) << unused >> unused
    # An empty field is 0. This runs for every field of a file, and the product clears it without a branch.
    return jnp.where(sizes > WORD_BYTES, TOO_LONG, own * (sizes > 0)), first


@partial(Tuned, static_argnums=0, compiler_options=ONE_THREAD)
def field_extents(form: Form, text: Text, lines: Array, place: Array) -> tuple[Array, Array]:
    """Return the start and size of one field of each line, however long."""
    starts, following = _starts(form, text, lines, place + jnp.arange(2, dtype=jnp.uint32))[0]
    return _bare(form, text, starts, following - 1)


def slot_of(words: Any) -> Any:
    """Return each word's slot in the table, by Fibonacci hashing."""
    return (words * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - SLOT_BITS)


@partial(Tuned, compiler_options=ONE_THREAD)
def word_codes(words: Array, known: Array) -> Array:
    """Return the code of each word, or -1. `known` holds a word and its code in each slot of each column."""
    columns = jnp.arange(len(words), dtype=jnp.uint32)[:, None]
    slots = 2 * (slot_of(words).astype(jnp.uint32) + (columns << SLOT_BITS))
    return jnp.where(gather(known, slots) == words, gather(known, slots + 1).astype(jnp.int16), -1)
