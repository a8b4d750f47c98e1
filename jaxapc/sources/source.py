"""A source: one or more inputs, read under the column names that the user wrote."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from zlib_ng import zlib_ng

from jaxapc.base.messages import Message, joined, mention, message_of
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError, OptionError, suggestion
from jaxapc.language import values
from jaxapc.language.derived import Derived
from jaxapc.language.evaluation import derive, operand
from jaxapc.language.labelled import with_codes
from jaxapc.language.missing import has_code, without_codes
from jaxapc.language.value_search import ValueSearch, named_values
from jaxapc.sources.converted import untyped_columns
from jaxapc.sources.reader import Batch, Piece, Reader, Reading
from jaxapc.sources.wide import wide_hint

IN_MEMORY = "the table"  # what messages call an input that is no file
_DAMAGE: tuple[Any, ...] = (
    pa.ArrowException,
    NotImplementedError,
    OSError,
    EOFError,
    UnicodeError,
    zipfile.BadZipFile,
    zlib.error,
    zlib_ng.error,
    lzma.LZMAError,
)


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the input's name on whatever goes wrong in reading it."""
    try:
        yield
    except DataError as error:
        raise type(error)(Message("{file}: {reason}", file=name, reason=message_of(error))) from None
    except (FileNotFoundError, PermissionError) as error:
        raise DataError(f"Cannot read {name}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        reason = next(iter(str(error).splitlines()), type(error).__name__).rstrip(". ")
        doubt = "" if name == IN_MEMORY else ", which may be truncated or corrupt"
        raise DataError(f"Cannot read {name}{doubt}: {reason}.") from None


class Stamp(NamedTuple):
    """A stamp shows whether a file has changed. Tools can put back its time of modification, but not that of change."""

    size: int
    modified_ns: int
    changed_ns: int

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        status = path.stat()
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class ColumnOrigin(NamedTuple):
    """This names a stored column, or a derived one with the origins of the columns that it is made from."""

    name: str
    derived: Derived | None = None
    parts: Mapping[str, "ColumnOrigin"] = {}

    def stored(self) -> list[str]:
        if self.derived is None:
            return [self.name]
        return list(dict.fromkeys(column for part in self.parts.values() for column in part.stored()))


@dataclass(frozen=True, eq=False)
class Input:
    name: str
    reader: Reader
    reading: Reading
    path: Path | None = None
    partitions: dict[str, str | None] = field(default_factory=dict)
    stamp: Stamp | None = None  # taken before the file was opened
    already: frozenset[str] = frozenset()  # the formulas that were applied before these cells were saved
    codes: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # of the labels in saved cells
    search: ValueSearch = field(default_factory=ValueSearch)  # for the values that --missing and --derive name

    @property
    def stored_columns(self) -> list[str]:
        return [*self.reader.columns, *self.partitions]

    @cached_property
    def derived(self) -> list[Derived]:
        """Return the formulas whose columns this input has. Saved cells may hold a formula's result already."""
        found: list[Derived] = []
        for derived in self.reading.derive:
            known = [*self.stored_columns, *(earlier.name for earlier in found)]
            if str(derived) not in self.already and all(self._matches(name, known) for name in derived.formula.columns):
                found.append(derived)
        return found

    @cached_property
    def columns(self) -> list[str]:
        names = [derived.name for derived in self.derived]
        return [*(column for column in self.stored_columns if not self._matches(column, names)), *names]

    @property
    def size(self) -> int:
        return self.stamp.size if self.stamp else 1

    def check_unchanged(self) -> None:
        with naming(self.name):
            if self.path and self.stamp and Stamp.of(self.path)[:2] != self.stamp[:2]:
                raise DataError("The file changed while it was being read. Run again when it is whole.")

    def matches(self, name: str) -> list[str]:
        return self._matches(name, self.columns)

    def _matches(self, name: str, columns: Sequence[str]) -> list[str]:
        exact = [column for column in columns if column == name]
        if exact or not self.reader.loose_names:
            return exact
        return [column for column in columns if column.casefold() == name.strip().casefold()]

    def find(self, name: str) -> str:
        matches = self.matches(name)
        if not matches:
            sentences = (
                f"{self.name} has no column {name!r}.",
                suggestion(name, self.columns),
                wide_hint(name, self.columns),
            )
            raise OptionError(joined(filter(None, sentences)))
        if len(matches) > 1:
            raise DataError(f"{self.name} has {len(matches)} columns named {name!r}.")
        return matches[0]

    @cached_property
    def _left_untyped(self) -> frozenset[str]:
        with naming(self.name):
            return untyped_columns(self.reader.metadata)

    def is_untyped(self, name: str) -> bool:
        return self._is_untyped(self.origin_of(name))

    def untyped_among(self, names: Iterable[str]) -> set[str]:
        return set(filter(self.is_untyped, names))

    def _is_untyped(self, origin: ColumnOrigin) -> bool:
        if any(origin.name.casefold() == name.casefold() for name in self.reading.text):
            return False
        if origin.derived:
            return any(self._is_untyped(origin.parts[name]) for name in origin.derived.passes_on())
        return self.reader.untyped or origin.name in self.partitions or origin.name in self._left_untyped

    def origin_of(self, name: str, before: int | None = None) -> ColumnOrigin:
        """Say how to get a column. A formula sees the stored columns, and those derived `before` it."""
        for i, derived in reversed(list(enumerate(self.derived[:before]))):
            if derived.name == name or derived.name in self._matches(name, [derived.name]):
                return ColumnOrigin(
                    derived.name, derived, {part: self.origin_of(part, i) for part in derived.formula.columns}
                )
        if not (stored := self._matches(name, self.stored_columns)):
            for derived in self.reading.derive:
                if derived.name == name:  # this input lacks something that it is made from
                    for part in derived.formula.columns:
                        self.find(part)
            if re.search(r"[+*/(]| - ", name) and any(column in name for column in self.columns if column):
                formula = mention("derive", f"x = {name}")
                raise OptionError(
                    Message(
                        "{file} has no column {column!r}. To compute it, add {formula} and use x.",
                        file=self.name,
                        column=name,
                        formula=formula,
                    )
                )
        return ColumnOrigin(stored[0] if len(stored) == 1 else self.find(name))

    def pieces(self, names: Sequence[str], rows: int, compact: bool = False) -> Iterator[Piece]:
        """Yield the pieces in which some columns can be read.

        With `compact`, a column may come in any type that holds its values, and in another in the next batch.
        """
        origins = {name: self.origin_of(name) for name in names}
        needed = (column for origin in origins.values() for column in origin.stored())
        stored = list(dict.fromkeys(column for column in needed if column not in self.partitions))
        with naming(self.name):
            for piece in self.reader.pieces(stored, rows):
                read = piece.read_compact if compact and piece.read_compact else piece.read
                yield Piece(partial(self._read, read, origins, rows), piece.share, self._constants(piece, origins))

    def glance(self, names: Sequence[str], needed: Collection[str], rows: int) -> Iterator[Batch]:
        """Yield every batch, without those columns that cannot be read and are not `needed`."""
        batches = (batch for piece in self.pieces(names, rows) for batch in piece.read())
        try:
            first = list(islice(batches, 1))
        except DataError:
            usable = [name for name in names if name in needed or not self.why_unreadable(name, rows)]
            if len(usable) in (0, len(names)):
                raise
            self.reader.take_notices()
            return self.glance(usable, usable, rows)
        return chain(first, batches)

    def why_unreadable(self, name: str, rows: int) -> Message | None:
        try:
            next((batch for piece in self.pieces([name], rows) for batch in piece.read()), None)
        except DataError as error:
            return message_of(error)
        return None

    def _constants(self, piece: Piece, origins: dict[str, ColumnOrigin]) -> Batch | None:
        if piece.constants is None:
            return None
        one = Batch(1, piece.constants.columns)
        constant = {*one.columns, *self.partitions}
        known = {name: self._column(one, r, {}) for name, r in origins.items() if constant.issuperset(r.stored())}
        return Batch(piece.constants.rows, known)

    def _read(
        self, read: Callable[[], Iterable[Batch]], origins: dict[str, ColumnOrigin], rows: int
    ) -> Iterator[Batch]:
        with naming(self.name):
            for batch in filter(lambda batch: batch.rows, read()):
                made: dict[tuple[str, bool], pa.Array] = {}
                columns = {name: self._column(batch, origin, made) for name, origin in origins.items()}
                if batch.rows <= rows:
                    yield Batch(batch.rows, columns)
                    continue
                for start in range(0, batch.rows, rows):
                    yield Batch(min(rows, batch.rows - start), {n: a.slice(start, rows) for n, a in columns.items()})

    def _column(self, batch: Batch, origin: ColumnOrigin, made: dict[tuple[str, bool], pa.Array]) -> pa.Array:
        """Return a stored or derived column of a batch. `made` keeps the columns, which several formulas may need."""
        name, key = origin.name, (origin.name, origin.derived is None)
        if key in made:
            return made[key]
        if origin.derived:
            array = self._derived(batch, origin, made)
        elif name in self.partitions:
            entry = pa.array([self.partitions[name]], pa.string())
            array = pa.DictionaryArray.from_arrays(np.zeros(batch.rows, np.int8), entry, safe=False)
        else:
            array = values.simplify(batch.columns[name], name)
            if name in self.codes and values.is_text(values.value_type(array)):
                array = with_codes(array, self.codes[name])
        as_written = any(name.casefold() == other.casefold() for other in self.reading.text)
        for given, codes in self.reading.missing.items():
            # The codes of a column that a formula replaces are those of the stored one.
            if self._matches(given, [name]) and not (origin.derived and name in self.stored_columns):
                for code in codes:
                    self.search.look(given, array, code, partial(has_code, codes=[code], as_written=as_written))
                array = without_codes(array, codes, as_written)
        made[key] = array
        return array

    def _derived(self, batch: Batch, origin: ColumnOrigin, made: dict[tuple[str, bool], pa.Array]) -> pa.Array:
        assert origin.derived
        formula = origin.derived.formula
        columns = {name: self._column(batch, part, made) for name, part in origin.parts.items()}
        untyped = {name for name, part in origin.parts.items() if self._is_untyped(part)}
        for _, name, value in named_values([formula]):
            self.search.for_constant(operand(formula, name, columns[name], untyped), value)
        self.search.for_longer_codes(formula, columns)
        self.search.for_outer_values(formula, columns)
        return derive(formula, columns, untyped, batch.rows)

    def split(self, parts: int) -> list["Input"]:
        return [replace(self, reader=reader) for reader in self.reader.split(parts)]

    def describe(self) -> dict[str, Any]:
        return {"name": self.name, "format": self.reader.format, **({"bytes": self.size} if self.path else {})}


@dataclass(frozen=True, eq=False)
class Source:
    inputs: tuple[Input, ...]
    notices: tuple[Notice, ...] = ()

    @property
    def columns(self) -> list[str]:
        """Return the columns that every input has."""
        return [name for name in self.inputs[0].columns if self.has(name)]

    def has(self, name: str) -> bool:
        return all(item.matches(name) for item in self.inputs)

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            for item in self.inputs:
                item.origin_of(name)
