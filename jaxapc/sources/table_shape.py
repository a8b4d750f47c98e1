"""Find the table among the rows of a text file or a sheet: below any titles, and above any footer."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from jaxapc.errors import DataError
from jaxapc.sources.reader import MOST_COLUMNS

Row = Sequence[str]

_NUMERIC = re.compile(r"[-+]?[\d.,]*\d")
_NOTE = re.compile(
    r"(?i)(sources?|notes?|footnotes?|generated|exported|printed|end of)\b|[#*†(©]|--|\d+ (rows|records)"
)
TOTAL = r"(?i)^\s*(grand |sub-?)?totals?:?\s*$"


class Header(NamedTuple):
    names: list[str]
    row: int


def filled(row: Row) -> int:
    return sum(bool(field.strip()) for field in row)


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """The commonest number of fields, and how many rows have it. One field counts only if no row has more."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.items(), key=lambda item: item[::-1]) if widths else (1, 0)


def _tidy(name: str) -> str:
    return " ".join(name.split()).strip("\ufeff'\"\u2018\u2019\u201c\u201d ")


def find_header(rows: Sequence[Row]) -> Header:
    width, _ = usual_width(rows)
    if width > MOST_COLUMNS:
        raise DataError(f"The table has {width:,} columns, and the limit is {MOST_COLUMNS:,}.")
    fullest = max((filled(row) for row in rows if len(row) == width), default=0)
    for i, row in enumerate(rows):
        names = [_tidy(name) for name in row]
        if not filled(names) or (names[0].startswith("#") and names[0] != "#"):
            continue
        if len(names) == width - 1 and width > 2 and filled(names) == len(names):
            # Either each data row ends in a delimiter, or R has put row names before them.
            trailing = not any(later[-1].strip() for later in rows[i + 1 :] if len(later) == width)
            names = [*names, ""] if trailing else ["", *names]
        is_title = width > 1 and not names[-1] and 2 * filled(names) <= fullest
        if len(names) < width or filled(names[width:]) or is_title:
            continue
        if all(_NUMERIC.fullmatch(name) for name in names if name):
            raise DataError(f"Row {i + 1} holds only numbers, and no row of column names comes before it.")
        return Header(names[:width], i)
    raise DataError("There is no row of column names.")


def footer_length(rows: Sequence[Row], width: int) -> int:
    """How many of the last rows are notes or a grand total. A record cut short is not taken for a note."""
    start = len(rows)
    for i in reversed(range(len(rows))):
        row = rows[i]
        first = next((field.strip() for field in row if field.strip()), "")
        lone = filled(row) == 1 and bool(row[0].strip()) and not _NUMERIC.fullmatch(first)
        set_apart = i > 0 and not filled(rows[i - 1]) and width > 1
        unlike_a_record = lone or len(row) != width
        if not first:
            start -= start == i + 1
        elif (re.match(TOTAL, first) and not any(re.match(TOTAL, field) for above in rows[:i] for field in above)) or (
            unlike_a_record and (_NOTE.match(first) or (lone and (set_apart or first.count(" ") > 3)))
        ):
            start = i
        elif not unlike_a_record:
            break
    return len(rows) - start
