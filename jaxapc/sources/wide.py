"""`--wide`: a table with years or ages across its columns, read as one row for each of its cells."""

import copy
import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from jaxapc.base.messages import Message, mention, remedy
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError
from jaxapc.language.labels import span_of
from jaxapc.language.values import parse_numbers
from jaxapc.sources.reader import Batch, Piece, Reader, Reading

VALUE = "value"
_ROW = "row"  # the name of a first column that has none, as when a matrix is saved
_DRESSED = re.compile(r"(?:X|[Yy][Rr]?|_)(\d{4})|X(\d+)|(\d{4}) \[YR\d{4}\]")  # by R, Stata and the World Bank
_UNKNOWN = re.compile(r"(?i)(age |year )?(unknown|unk|not stated|not known|unspecified|missing)( age| year)?")
_NO_LEVEL = re.compile(r"(?i)|unnamed: \d+|.*\b(total|all|sum|notes?)\b.*")


def _level(column: str) -> str | None:
    if dressed := _DRESSED.fullmatch(column):
        return next(filter(None, dressed.groups()))
    return column.strip() if span_of(column) else None


def headings(columns: Sequence[str]) -> dict[str, str]:
    """Return the columns that are headed by a number or a range, or by `Unknown` after those, each with its level."""
    found: dict[str, str] = {}
    for column in columns:
        if level := _level(column) or (found and _UNKNOWN.fullmatch(column) and column):
            found[column] = level
    return found


def wide_hint(name: str, columns: Sequence[str]) -> Message | None:
    """Return advice for one who asked for a column that the table lacks."""
    if len(found := headings(columns)) < 2:
        return None
    name = "NAME" if name == VALUE else name
    return Message(
        "If the columns {columns:list 3} are values of {name}, give {advice}. Their cells then become the column "
        "{value!r}, for {--event} or {--exposure}.",
        columns=found,
        name=name,
        advice=mention("wide", name),
        value=VALUE,
    )


class WideTable(Reader):
    def __init__(self, table: Reader, name: str, reading: Reading) -> None:
        super().__init__()
        self.table, self.name = table, name
        self.format, self.untyped, self.loose_names = table.format, table.untyped, table.loose_names
        found = headings(table.columns)
        if repeated := [column for column in found if table.columns.count(column) > 1]:
            raise DataError(
                Message(
                    "Several columns are headed {heading!r}, so {--wide} cannot tell them apart.", heading=repeated[0]
                )
            )
        others = [column for column in table.columns if column not in found]
        if VALUE in (name, *others):
            raise DataError(
                Message(
                    "{--wide} puts the cells in a new column {value!r}, and that name is taken. Rename the other.",
                    value=VALUE,
                )
            )
        self.corner = {_ROW: ""} if table.columns[0] == "" and _ROW not in others else {}
        self.columns = [*self.corner, *filter(None, others), name, VALUE]
        self.headings = list(found)
        self.levels = pa.array(found.values(), pa.string())
        if not self.untyped and name not in reading.text and (numbers := parse_numbers(self.levels)) is not None:
            self.levels = numbers
        after = table.columns[table.columns.index(self.headings[0]) :]
        self.strays = [column for column in after if column not in found and not _NO_LEVEL.fullmatch(column)]

    def _long(self, piece: Piece, columns: Sequence[str]) -> Iterator[Batch]:
        for batch in piece.read():
            for i, heading in enumerate(self.headings):
                made = {self.name: self.levels.take(np.full(batch.rows, i)), VALUE: batch.columns.get(heading)}
                arrays = {n: made[n] if n in made else batch.columns[self.corner.get(n, n)] for n in columns}
                yield Batch(batch.rows, arrays)

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        if VALUE not in columns:
            self.warn(
                Notice(
                    "wide-values-unused",
                    "With {--wide}, the table's numbers are in the column {column!r}, which was not used: each cell "
                    "counted as one record. To add the numbers up, give {as_event} or {as_exposure}.",
                    column=VALUE,
                    as_event=mention("event", VALUE),
                    as_exposure=remedy(exposure=VALUE),
                )
            )
        elif strays := [column for column in self.strays if column not in columns]:
            self.warn(
                Notice(
                    "wide-columns-left-out",
                    "{--wide} left {columns:# column} out of {value!r}, as not headed by a number or a range: "
                    "{columns:quoted list}.",
                    columns=strays,
                    value=VALUE,
                )
            )
        stored = [self.corner.get(name, name) for name in columns if name not in (self.name, VALUE)]
        for piece in self.table.pieces(stored + self.headings if VALUE in columns else stored, rows):
            yield Piece(partial(self._long, piece, columns), piece.share)

    def take_notices(self) -> list[Notice]:
        return [*self.table.take_notices(), *super().take_notices()]

    def split(self, parts: int) -> list[Reader]:
        found: list[Reader] = []
        for table in self.table.split(parts):
            found.append(part := copy.copy(self))
            part.table = table
        return found
