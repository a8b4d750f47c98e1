"""Spreadsheets. A sheet is written out as text, so that titles, notes and typed-in values are read as in a CSV file."""

import csv
import datetime
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from jaxapc.errors import DataError, OptionError, listing, suggestion
from jaxapc.sources.reader import Reading
from jaxapc.sources.text import TextFile


def _text(value: Any) -> str:
    if isinstance(value, float):
        # Four decimals or more, so that no number can be taken for one with a separator of thousands.
        return (
            str(int(value))
            if value.is_integer() and abs(value) < 2**63
            else repr(value) + "0" * (repr(value)[-4:-3] == ".")
        )
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _rows(path: Path, wanted: str | None) -> list[list[Any]]:
    from python_calamine import CalamineWorkbook

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if wanted is not None and wanted not in book.sheet_names:
            raise OptionError(f"{path.name} has no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names if wanted in (None, name)}
        if len(sheets := {name: sheet for name, sheet in sheets.items() if sheet.height}) > 1:
            raise OptionError(f"{path.name} has the sheets {listing(sheets)}. Choose one with --sheet.")
        return [row for sheet in sheets.values() for row in sheet.to_python()]
    except (OptionError, OSError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in the library is no Exception
        raise DataError(f"This workbook cannot be read, and may be corrupt: {error}.") from None


class Sheet(TextFile):
    def __init__(self, path: Path, reading: Reading) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_text, row) for row in _rows(path, reading.sheet))
        self.content = text.getvalue().encode()
        self.content = b"sep=,\n" + self.content if self.content else b""
        super().__init__(path, Reading(encoding="utf-8", decimal=reading.decimal))
        self.format = "spreadsheet"

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes], int]]:
        yield (stream := io.BytesIO(self.content)), stream, len(self.content)
