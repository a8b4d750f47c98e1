"""Look at where a workbook's cells lie before it is loaded, since loading fills the whole rectangle that holds them."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

from jaxapc.errors import DataError, plural

Merge = tuple[tuple[int, int], tuple[int, int]]  # the first and last cell, as row and column from 0

MOST_SPARSE_CELLS = 2_000_000
_SPARSE = 50  # cells of the rectangle for each one that is filled
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?!/)')
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def cell_name(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        column, letter = divmod(column, 26)
        column, letters = column - 1, chr(65 + letter) + letters
    return f"{letters}{row + 1}"


def _check(sheet: str, filled: int, last_row: int, last_column: int) -> None:
    area = (last_row + 1) * (last_column + 1)
    if area > max(MOST_SPARSE_CELLS, _SPARSE * filled):
        raise DataError(
            f"Sheet {sheet!r} has {plural(filled, 'filled cell')}, but reaches to {cell_name(last_row, last_column)}. "
            f"The limit for a nearly empty sheet is {MOST_SPARSE_CELLS:,} cells. Delete the stray cells far from the "
            "table, or copy the table to a new workbook."
        )


def _xlsx_sheets(archive: zipfile.ZipFile) -> Iterator[tuple[str, str]]:
    """Yield each sheet's name, and its member of the archive."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        target = next((targets.get(value, "") for key, value in sheet.items() if key.endswith("}id")), "")
        if (member := target[1:] if target.startswith("/") else f"xl/{target}") in archive.namelist():
            yield sheet.get("name", ""), member


def _survey_xlsx(sheet: str, stream: IO[bytes]) -> None:
    filled, last_row, letters = 0, 0, {b"A"}
    overlap = b""
    while chunk := stream.read(1 << 22):
        cells = _FILLED_CELL.findall(overlap + chunk)
        filled, overlap = filled + len(cells), chunk[-200:]
        letters.update(column for column, _ in cells)
        last_row = max(last_row, max((int(row) - 1 for _, row in cells), default=0))
    last = max(letters, key=lambda column: (len(column), column))
    _check(sheet, filled, last_row, sum((letter - 64) * 26**i for i, letter in enumerate(reversed(last))) - 1)


def _survey_ods(table: ElementTree.Element) -> list[Merge]:
    merges = []
    row = filled = last_row = last_column = 0
    for line in table.iter(f"{_TABLE}table-row"):
        column, height = 0, int(line.get(f"{_TABLE}number-rows-repeated", 1))
        for cell in line:
            width = int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            if len(cell) or any(key.endswith("}value-type") for key in cell.attrib):
                filled, last_row, last_column = filled + 1, row + height - 1, max(last_column, column + width - 1)
            if (spanned := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                merges.append(((row, column), (row + spanned - 1, column)))
            column += width
        row += height
    _check(table.get(f"{_TABLE}name", ""), filled, last_row, last_column)
    return merges


def survey(path: Path, wanted: str | None) -> dict[str, list[Merge]]:
    """Refuse a sheet with a far-off cell. Returns the merged cells of an .ods file, which the library does not give."""
    if not zipfile.is_zipfile(path):
        return {}
    with zipfile.ZipFile(path) as archive:
        if "content.xml" in archive.namelist():  # whose sheets are all loaded, whichever is wanted
            tables = ElementTree.fromstring(archive.read("content.xml")).iter(f"{_TABLE}table")
            return {table.get(f"{_TABLE}name", ""): _survey_ods(table) for table in tables}
        for name, member in _xlsx_sheets(archive) if "xl/workbook.xml" in archive.namelist() else ():
            if wanted in (None, name):
                with archive.open(member) as stream:
                    _survey_xlsx(name, stream)
    return {}
