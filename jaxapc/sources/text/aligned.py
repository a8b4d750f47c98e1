"""Tables whose columns are divided by spaces, such as those of the Human Mortality and Fertility Databases."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxapc.sources.text.table_shape import Row, heads_columns, holds_numbers, is_numeric, usual_width

_RULE = re.compile(rb"[-=_+ \t]{3,}")
_NOTE = re.compile(rb"(?i)(sources?|notes?) ?:|[*#]")


class Alignment(NamedTuple):
    gap: int  # the fewest spaces between columns: 2 where labels have spaces of their own
    title_lines: int = 0

    def fields(self, line: bytes) -> list[bytes]:
        line = line.strip().removeprefix(b"# ")  # as NumPy writes a header
        if _RULE.fullmatch(line):
            return []
        if _NOTE.match(line):
            return [line]
        if self.gap == 2:
            return re.split(rb"\s{2,}|\t", line) if line else []
        return re.findall(rb'"[^"]*"|\S+', line) if b'"' in line else line.split()

    def tabbed(self, run: bytes) -> bytes:
        return b"\n".join(b"\t".join(self.fields(line)) for line in run.split(b"\n"))


def _may_be_labels(records: Sequence[Row]) -> bool:
    """Return one column of labels such as `15 to 19` or `Region 4` must not be taken apart."""
    columns = list(zip(*records, strict=True))
    constant_word = any(len(set(column)) == 1 and not is_numeric(column[0]) for column in columns)
    return len(columns) <= 3 and (constant_word or (len(columns) == 2 and not holds_numbers(records, 1)))


def _header_line(rows: Sequence[Row], single_spaced: bool) -> int | None:
    """Return the line just above the first record, if the rows are a table with some column of numbers."""
    width, count = usual_width(rows)
    records = [row for row in rows if len(row) == width][1:]
    numeric = [place for place in range(width) if holds_numbers(records[len(records) // 2 :][:50], place)]
    if count < 2 or not numeric:
        return None

    def is_record(row: Row) -> bool:
        return len(row) == width and 2 * sum(is_numeric(row[k]) or row[k] in (".", "NA") for k in numeric) > len(
            numeric
        )

    first = next((i for i, row in enumerate(rows) if is_record(row)), None)
    if first is None:
        return None
    header = next((i for i in reversed(range(first)) if rows[i]), None)
    if heads_columns(rows[first]) and not is_numeric(rows[first][0]) and (header is None or len(rows[header]) != width):
        header, first = first, first + 1
    body = [row for row in rows[first:] if row]
    records = [row for row in body if len(row) == width]
    if header is None or 2 * len(records) <= len(body) or (single_spaced and _may_be_labels(records)):
        return None
    with_row_names = len(rows[header]) == width - 1 and (not single_spaced or width > 3)
    return header if len(rows[header]) == width or with_row_names else None


def find_alignment(lines: Sequence[str]) -> Alignment | None:
    single_spaced = not any("  " in line.strip() or '" ' in line for line in lines)
    found = []
    for gap in (1,) if single_spaced else (1, 2):
        rows = [[field.decode() for field in Alignment(gap).fields(line.encode())] for line in lines]
        if (header := _header_line(rows, single_spaced)) is not None:
            width = usual_width(rows)[0]
            found.append((sum(len(row) == width for row in rows[header:]), -gap, Alignment(gap, header)))
    return max(found)[2] if found else None
