"""The quick way through a run of regular lines: a kernel cuts out just the fields that are wanted.

A field of up to eight bytes is one integer, so equal spellings are found without comparing text. Whatever is irregular
is left to the careful reader, which can mend it or say what is wrong.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.base import runtime
from jaxapc.base.arrays import Ints, aligned, padded
from jaxapc.sources.text.bitmaps import MOST_BYTES, TextLines, check_records, find_lines
from jaxapc.sources.text.quotes import IrregularError
from jaxapc_kernels import fields as kernel
from jaxapc_kernels.fields import SLOT_BITS, TOO_LONG, WORD_BYTES

Words: TypeAlias = NDArray[np.uint64]
_SAMPLED_LINES = 1 << 10
_CHUNK_FIELDS = 1 << 17


def _cut(data: bytes, starts: Ints, sizes: Ints) -> pa.Array:
    """Return the fields as an array, in which an empty one is null.

    Between them lie the gaps, which are then left out.
    """
    offsets = np.stack([starts, starts + sizes], axis=1).astype(np.int32).ravel()
    both = pa.Array.from_buffers(pa.binary(), len(offsets) - 1, [None, pa.py_buffer(offsets), pa.py_buffer(data)])
    return both.take(pa.array(np.arange(0, len(offsets), 2), mask=sizes == 0))


def _in_chunks(lines: TextLines, columns: int) -> list[tuple[slice, Ints]]:
    """Say which lines each chunk holds, and where they start."""
    count, length = len(lines.starts) - 1, _CHUNK_FIELDS // max(columns, 4)
    spans = (slice(first, min(first + length, count)) for first in range(0, count, length))
    return [(span, padded(lines.starts[span], length)) for span in spans]


def _long_fields(run: bytes, lines: TextLines, place: int) -> pa.Array:
    found = [kernel.field_extents(lines.form, lines.text, own, np.uint32(place)) for _, own in _in_chunks(lines, 2)]
    starts, sizes = (np.concatenate(parts)[: len(lines.starts) - 1] for parts in zip(*found, strict=True))
    return _cut(run, starts, sizes)


class _Spellings:
    """This is a table of a sample's spellings, in which the kernel looks up the rest. The few it misses are kept."""

    def __init__(self, sample: Words, table: Words) -> None:
        self.known = pa.array(sample).unique().to_numpy()
        self.is_long = TOO_LONG in self.known
        self.missed: list[Words] = []
        slots, first = np.unique(kernel.slot_of(self.known), return_index=True)
        table[:, 1] = 2**16 - 1  # -1 as a code
        table[slots, 0], table[slots, 1] = self.known[first], first

    def keep_missed(self, words: Words, codes: Ints) -> None:
        if not self.is_long and codes.min() < 0:
            self.missed.append(words[codes < 0])
            self.is_long = TOO_LONG in self.missed[-1]

    def array(self, codes: NDArray[Any]) -> pa.Array:
        spellings = self.known
        if self.missed:
            encoded = pa.array(np.concatenate([spellings, *self.missed])).dictionary_encode()
            codes = codes if len(encoded.dictionary) < 2**15 else codes.astype(np.int32)
            codes[codes < 0], spellings = encoded.indices.to_numpy()[len(spellings) :], encoded.dictionary.to_numpy()
        entries = [word or None for word in spellings.astype("<u8").view(f"S{WORD_BYTES}").tolist()]
        return pa.DictionaryArray.from_arrays(codes, pa.array(entries, pa.binary()), safe=False)


def _columns(run: bytes, lines: TextLines, width: int, places: Sequence[int]) -> list[pa.Array]:
    wanted, codes = np.array(places, np.uint32), np.empty((len(places), len(lines.starts) - 1), np.int16)
    tables = aligned(len(places) * 2 << SLOT_BITS, np.dtype("u8"))
    columns: list[_Spellings] = []
    for span, starts in _in_chunks(lines, len(places)):
        count = span.stop - span.start
        padded_words, earlier = kernel.field_words(lines.form, lines.text, starts, wanted)
        if not columns:
            sample = np.asarray(padded_words)[:, : count : count // _SAMPLED_LINES | 1]
            columns = list(map(_Spellings, sample, tables.reshape(len(places), -1, 2)))
        codes[:, span] = np.asarray(kernel.word_codes(padded_words, tables))[:, :count]
        if (np.asarray(earlier)[:count] != np.arange(span.start * width, span.stop * width, width, dtype="u4")).any():
            raise IrregularError
        for column, words, own in zip(columns, np.asarray(padded_words), codes, strict=True):
            column.keep_missed(words[:count], own[span])
    return [
        _long_fields(run, lines, place) if column.is_long else column.array(own)
        for column, own, place in zip(columns, codes, places, strict=True)
    ]


def _unescaped(column: pa.Array) -> pa.Array:
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    entries = pc.replace_substring(encoded.dictionary, '""', '"')
    return pa.DictionaryArray.from_arrays(encoded.indices, entries, safe=False)


def cut_fields(run: bytes, delimiter: bytes, width: int, header: bytes, places: Sequence[int]) -> list[list[pa.Array]]:
    """Cut the columns at `places` from each part of the run, as bytes or a dictionary of them."""
    if len(run) > MOST_BYTES and (middle := run.rfind(b"\n", 0, len(run) // 2) + 1):
        cut = partial(cut_fields, delimiter=delimiter, width=width, header=header, places=places)
        return cut(run[:middle]) + cut(run[middle:])
    hosts = runtime.devices_of("cpu")
    is_plain_table = header and width > 1 and len(delimiter) == 1
    is_plain_run = len(run) <= MOST_BYTES and run.endswith(b"\n") and b"\0" not in run
    if not (hosts and is_plain_table and is_plain_run):
        raise IrregularError
    with runtime.running_on(hosts[0]):
        lines = find_lines(run, delimiter, width)
        check_records(run, lines, delimiter, header)
        arrays = _columns(run, lines, width, places)
    return [list(map(_unescaped, arrays)) if lines.form.quoted else arrays]
