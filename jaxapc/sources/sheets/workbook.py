"""Spreadsheets. A sheet is written out as text, so that titles, notes and typed-in values are read as in a CSV file."""

import datetime
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError, JaxapcError, OptionError, suggestion
from jaxapc.sources.reader import Piece, Reading
from jaxapc.sources.sheets.extent import Merge, cell_name, survey
from jaxapc.sources.text.delimited import RewrittenText, TextFile
from jaxapc.sources.text.nci import is_nci, nci_table

_MOST_BLANK_ROWS = 20  # in a run. The rest are dropped, so that notes far below the table are still its footer.


def _text(value: Any, as_written: bool) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 2**63:
            return str(int(value))
        # Never three decimals, so that no number can be taken for one with a separator of thousands.
        has_three_decimals = repr(value)[-4:-3] == "."
        return f"{value!r}0" if has_three_decimals and not as_written else repr(value)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _texts(rows: Sequence[list[Any]], as_written: Collection[int] = ()) -> Iterator[list[str]]:
    blanks = 0
    for row in rows:
        blanks = blanks + 1 if row.count("") == len(row) else 0
        if blanks <= _MOST_BLANK_ROWS:
            yield [] if blanks else [_text(value, i in as_written) for i, value in enumerate(row)]


def _fill_merged(rows: list[list[Any]], merges: Sequence[Merge], corner: tuple[int, int]) -> list[str]:
    """Give a merged label to each row that it spans. Returns the cells of merged numbers, which may be counts."""
    unfilled = []
    spanned: set[tuple[int, int]] = set()
    for first, last in sorted(merges, key=lambda merge: merge[0][1]):
        top, column, bottom = first[0] - corner[0], first[1] - corner[1], min(last[0] - corner[0], len(rows) - 1)
        if not (0 <= top < bottom and 0 <= column < len(rows[top])):
            continue
        value = rows[top][column]
        # A number is a label if it is the table's outermost column, or nested in merged labels.
        leads = all(rows[top][left] == "" or (bottom, left) in spanned for left in range(column))
        if not leads and (isinstance(value, int | float) or str(value).replace(",", "").isdigit()):
            unfilled.append(cell_name(*first))
            continue
        for i in range(top, bottom + 1):
            if i == top or rows[i].count("") < len(rows[i]):
                rows[i][column] = value
            spanned.add((i, column))
    return unfilled


def _load(path: Path, wanted: str | None) -> tuple[list[list[Any]], list[str]]:
    """Return the sheet's rows, and the merged cells that were not filled down."""
    from python_calamine import CalamineWorkbook, PasswordError

    try:
        merges = survey(path, wanted)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if wanted is not None and wanted not in book.sheet_names:
            raise OptionError(f"{path.name} has no sheet {wanted!r}. {suggestion(wanted, book.sheet_names)}")
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names if wanted in (None, name)}
        if len(sheets := {name: sheet for name, sheet in sheets.items() if sheet.height}) > 1:
            raise OptionError(
                Message(
                    "{file} has the sheets {sheets:list}. Choose one with {--sheet}.", file=path.name, sheets=sheets
                )
            )
        for name, sheet in sheets.items():
            rows = sheet.to_python()
            return rows, _fill_merged(rows, sheet.merged_cell_ranges or merges.get(name, []), sheet.start or (0, 0))
        return [], []
    except PasswordError:
        raise DataError("This workbook is protected by a password. Save a copy without one.") from None
    except (JaxapcError, OSError, KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in the library is no Exception
        raise DataError(f"This workbook cannot be read, and may be corrupt: {error}.") from None


class Sheet(RewrittenText):
    def __init__(self, path: Path, reading: Reading, rows: list[list[Any]], unfilled: list[str]) -> None:
        super().__init__(path, reading, _texts(rows), "spreadsheet")
        self.unfilled = unfilled
        if as_written := {i for i, name in enumerate(self.columns) if self.is_kept_as_written(name)}:
            self.write(_texts(rows, as_written))

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        if self.unfilled:
            self.warn(
                Notice(
                    "numbers-merged",
                    "The numbers in {cells:list} are merged over several rows. Each was read in its first row alone, "
                    "and is missing in the others. If it belongs in all of them, unmerge it and fill it down.",
                    cells=self.unfilled,
                )
            )
        return super().pieces(columns, rows)


def open_sheet(path: Path, reading: Reading) -> TextFile:
    rows, unfilled = _load(path, reading.sheet)
    if is_nci("\n".join(str(row[0]) for row in rows[:20] if row).encode()):
        return nci_table(path, reading, list(_texts(rows)))
    return Sheet(path, reading, rows, unfilled)
