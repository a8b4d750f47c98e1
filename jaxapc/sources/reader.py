"""What every format provides: column names, and pieces that threads can read side by side."""

import copy
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.base.notices import Notice, recounted
from jaxapc.language.derived import Derived
from jaxapc.language.values import is_text, text_offsets
from jaxapc.sources.pandas_types import from_pandas

MOST_COLUMNS = 20_000
_SMALL_BATCH_ROWS = 1 << 17
_LEAST_SKIMMED_ROWS = 1 << 12
_LEAST_COMPACTED_ROWS = 1 << 15


class Batch(NamedTuple):
    rows: int
    columns: dict[str, pa.Array]


class Piece(NamedTuple):
    read: Callable[[], Iterable[Batch]]
    share: float  # of its file, for the progress bar
    constants: Batch | None = None  # known without reading: its rows, and one value for each column that has only one
    read_compact: Callable[[], Iterable[Batch]] | None = None  # the same values, in types that are quicker to count


@dataclass(frozen=True)
class Reading:
    """This holds what the user has said about how to read files."""

    missing: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    text: tuple[str, ...] = ()  # columns whose values are kept as written
    wide: str | None = None  # what the numbers or ranges that head columns are levels of
    derive: tuple[Derived, ...] = ()


class Reader(ABC):
    format: str
    columns: list[str]
    untyped = False  # every column arrives as text, to be typed by how it is used
    loose_names = False  # headers that people typed match without regard to case
    metadata: Mapping[bytes, bytes] = {}
    held_rows: int | None = None  # of a table in memory, unless it is a stream that can be read only once
    reads_once = False

    def __init__(self) -> None:
        self._notices: list[tuple[Notice, str | None]] = []  # appended to from several threads

    def warn(self, notice: Notice, adding: str | None = None) -> None:
        """Tell the user something about this input, once however many pieces find it.

        `adding` names a fact that is a count. It is added up over the pieces, and a count of 0 is not worth telling.
        """
        if adding is None or notice.facts[adding]:
            self._notices.append((notice, adding))

    def take_notices(self) -> list[Notice]:
        found, totals = set(), Counter[tuple[Notice, str]]()
        while self._notices:
            notice, adding = self._notices.pop()
            if adding is None:
                found.add(notice)
            else:
                totals[recounted(notice, adding, 0), adding] += notice.facts[adding]
        found |= {recounted(notice, adding, total) for (notice, adding), total in totals.items()}
        return sorted(found, key=str)

    def split(self, parts: int) -> list["Reader"]:
        """Return up to `parts` readers that hold each row once between them, for other machines to read."""
        return [self]

    @abstractmethod
    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        """Yield pieces whose batches hold `columns`, and about `rows` rows where the format allows a choice."""


class Divisible(Reader):
    """This is a reader whose row groups or batches can be read in any order."""

    part = (0, 1)  # which of how many

    @abstractmethod
    def unit_count(self) -> int: ...

    def units(self, count: int) -> range:
        return range(count * self.part[0] // self.part[1], count * (self.part[0] + 1) // self.part[1])

    def split(self, parts: int) -> list[Reader]:
        copies = [copy.copy(self) for _ in range(max(min(parts, self.unit_count()), 1))]
        for i, reader in enumerate(copies):
            reader.part = i, len(copies)
        return list(copies)


def batch_of(records: pa.RecordBatch | pa.Table, columns: Sequence[str]) -> Batch:
    arrays = {name: records.column(name) for name in columns}
    if isinstance(records, pa.Table):
        arrays = {name: a.chunk(0) if a.num_chunks == 1 else a.combine_chunks() for name, a in arrays.items()}
    return Batch(records.num_rows, {name: from_pandas(a, records.schema.field(name)) for name, a in arrays.items()})


def _is_sound_ascii(array: pa.Array) -> bool:
    """Say whether a long column of text is well-formed ASCII, by a quick check of its buffers.

    Arrow's own check of text goes string by string, and costs a third as much as counting it.
    """
    if not is_text(array.type) or len(array) < _LEAST_SKIMMED_ROWS:
        return False
    array.validate()
    offsets, data = text_offsets(array), array.buffers()[2]
    rising = bool(np.greater_equal(offsets[1:], offsets[:-1]).all())
    if not rising or data is None:
        return False
    return bool(np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]].max(initial=0) < 128)


def _validated(array: pa.Array) -> pa.Array:
    """Check an array's buffers, and return it.

    The kernels read raw buffers, so a buffer shorter than its column claims must be caught first.
    """
    if pa.types.is_dictionary(array.type) and len(array) >= _SMALL_BATCH_ROWS:
        array.validate()  # the indices are checked where their range is taken
        array.dictionary.validate(full=True)
    elif not _is_sound_ascii(array):
        array.validate(full=not pa.types.is_primitive(array.type))
    return array


def _whole(parts: list[pa.Array]) -> pa.Array | None:
    """Join some arrays, or return None for dictionaries that cannot be unified or more text than one array holds."""
    parts = list(map(_validated, parts))
    try:
        return pa.concat_arrays(parts) if len(parts) > 1 else parts[0]
    except pa.ArrowException:
        return None


def _compact(parts: list[pa.Array]) -> pa.Array | None:
    """Join arrays as `_whole` does, in a narrower type where the column is long enough for that to pay."""
    from jaxapc.sources.compact import compacted

    if (rows := sum(map(len, parts))) < _SMALL_BATCH_ROWS:
        return _whole(parts)
    if rows < _LEAST_COMPACTED_ROWS * len(parts):
        return None if (whole := _whole(parts)) is None else _compact([whole])
    return compacted(parts) or _whole(parts)


def _joined(
    group: list[pa.RecordBatch], columns: Sequence[str], join: Callable[[list[pa.Array]], pa.Array | None]
) -> list[Batch]:
    batches = [batch_of(records, columns) for records in group]
    arrays = {}
    for name in columns:
        try:
            arrays[name] = join([batch.columns[name] for batch in batches])
        except pa.ArrowInvalid as error:
            raise pa.ArrowInvalid(f"In column {name!r}: {error}") from None
    if any(array is None for array in arrays.values()):
        return [Batch(rows, {name: _validated(array) for name, array in own.items()}) for rows, own in batches]
    return [Batch(sum(batch.rows for batch in batches), arrays)]


def _piece(group: list[pa.RecordBatch], columns: Sequence[str], share: float) -> Piece:
    read = partial(_joined, group, columns)
    return Piece(partial(read, _whole), share, read_compact=partial(read, _compact))


def even_pieces(stream: Iterable[tuple[pa.RecordBatch, float]], columns: Sequence[str], rows: int) -> Iterator[Piece]:
    """Slice long batches so that threads can share them, and join short ones so that each kernel call pays."""
    group: list[pa.RecordBatch] = []
    held, held_share = 0, 0.0
    for records, share in stream:
        short = records.num_rows < min(rows, _SMALL_BATCH_ROWS)
        if group and (not short or held + records.num_rows > rows or len(group) >= 4096):
            yield _piece(group, columns, held_share)
            group, held, held_share = [], 0, 0.0
        if short:
            group.append(records)
            held, held_share = held + records.num_rows, held_share + share
            continue
        if records.num_rows > rows:  # a slice of a damaged batch would hide the damage
            records.select(list(columns)).validate()
        for start in range(0, records.num_rows, rows):
            some = records.slice(start, rows) if records.num_rows > rows else records
            yield _piece([some], columns, share * some.num_rows / records.num_rows)
    if group:
        yield _piece(group, columns, held_share)
