"""Find the table among the rows of a text file or a sheet: below any titles, and above any footer."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxapc.errors import DataError
from jaxapc.sources.reader import MOST_COLUMNS

Row = Sequence[str]

_NUMERIC = re.compile(r"[-+]?[\d.,]*\d")
_NOTE = re.compile(
    r"(?i)(sources?|notes?|footnotes?|generated|exported|printed|end of)\b|[#*†(©]|--|\d+ (rows|records)"
)
_PLAIN_NOTE = re.compile(r"(?i)(sources?|notes?|footnotes?) ?:|©")
TOTAL = r"(?i)^\s*(grand |sub-?)?totals?:?\s*$"


class Header(NamedTuple):
    names: list[str]
    row: int  # the last, where the names take two rows
    row_names: bool = False  # each record begins with a field that has no name, as R writes them


def filled(row: Row) -> int:
    return sum(map(bool, map(str.strip, row)))


def is_numeric(field: str) -> bool:
    return bool(_NUMERIC.fullmatch(field.strip()))


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """Return the commonest number of fields, and how many rows have it. One field counts only if no row has more."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.items(), key=lambda item: item[::-1]) if widths else (1, 0)


def holds_numbers(rows: Sequence[Row], place: int) -> bool:
    values = [row[place] for row in rows if place < len(row) and row[place].strip(" .")]
    return 2 * sum(map(is_numeric, values)) > len(values)


def heads_columns(row: Row) -> bool:
    """Say whether the row's numbers are years or ages that head columns: they run one way, in regular steps."""
    fields = [field.strip() for field in row if is_numeric(field)]
    if len(fields) < 2 or not all(re.fullmatch(r"\d{1,4}", field) for field in fields):
        return False
    numbers = [int(field) for field in fields]
    steps = [after - before for before, after in pairwise(numbers)]
    if not (min(steps) > 0 or max(steps) < 0):
        return False
    return all(1700 <= number <= 2150 for number in numbers) or any(a == b for a, b in pairwise(steps))


def _tidy(row: Row) -> list[str]:
    return [" ".join(name.split()).strip("\ufeff'\"\u2018\u2019\u201c\u201d ") for name in row]


def _is_record(row: Row, below: Sequence[Row]) -> bool:
    """Say whether a row is a record and not a header: it has numbers, or values that come again further down."""
    if any(map(is_numeric, row)):
        return not heads_columns(row)
    others = [other for other in below if len(other) == len(row) and other != row]
    return any(field.strip() and field == other[i] for other in others for i, field in enumerate(row))


def _is_comment(rows: Sequence[Row], i: int, width: int) -> bool:
    """Say whether a row is a comment.

    A row that begins with `#` is the header if it fits the table and no other header follows, as in `# births`.
    """
    first = rows[i][0].strip()
    if not first.startswith("#") or first == "#":
        return False
    below = [row for row in rows[i + 1 :] if filled(row)]
    if len(rows[i]) != width or 2 * filled(rows[i]) <= width or not below or below[0][0].startswith("#"):
        return True
    if _is_record(below[0], below[1:]):
        return False
    return width == 1 or any(" " in name for name in _tidy(rows[i])) or any(map(is_numeric, below[-1]))


def _merged(upper: Row, lower: Row) -> list[str]:
    """Return one name from two rows: the lower, with the heading that spans it put before it only if
    it is not unique.
    """
    spanning = list(upper)
    for i in range(1, len(spanning)):
        spanning[i] = spanning[i] or spanning[i - 1]
    repeats = Counter(lower)
    return [
        f"{heading} {name}".strip() if name and repeats[name] > 1 else name or own
        for own, heading, name in zip(upper, spanning, lower, strict=True)
    ]


def _with_second_row(names: list[str], rows: Sequence[Row], i: int) -> Header:
    """Return the header, joined with a second row of names if it has one.

    Spreadsheets often have a row of headings, each over several columns, and the columns' own names under it.
    """
    unclear = [k for k, name in enumerate(names) if not name or name in names[:k]] if len(names) < 1000 else []
    if unclear and i + 2 < len(rows) and len(lower := _tidy(rows[i + 1])) == len(names):
        below = rows[i + 2 : i + 50]
        # Small numbers such as 1, 2, 3 head columns only if the row's first field is no value of its own.
        has_value = names[0] and lower[0] not in ("", names[0]) and any(re.fullmatch(r"\d{1,3}", f) for f in lower)
        is_record = has_value or _is_record(lower, below)
        if any(lower[k] and k and holds_numbers(below, k) for k in unclear) and not is_record:
            return Header(_merged(names, lower), i + 1)
    if unclear and i and len(upper := _tidy(rows[i - 1])) == len(names) and filled(upper) > 1:
        return Header(_merged(upper, names), i)
    return Header(names, i)


def _with_one_name_short(names: list[str], rows: Sequence[Row], i: int) -> Header:
    """Return the header of a table whose records have one field more than it has names.

    Each record ends in a delimiter, or begins with R's row name. Else it has a field too many, and is refused.
    """
    records = [row for row in rows[i + 1 :] if len(row) == len(names) + 1]
    if not any(row[-1].strip() for row in records):
        return Header([*names, ""], i)
    if len({row[0] for row in records}) == len(records):
        return Header(["", *names], i, row_names=True)
    return Header(names, i)


def _header_of_another_width(rows: Sequence[Row], i: int) -> Header | None:
    """Find a header above the first row of the usual width, if that row is a record.

    The header then has another number of fields than the records.
    """
    if not _is_record(rows[i], rows[i + 1 : i + 200]):
        return None
    for above in reversed(range(i)):
        names = _tidy(rows[above])
        if not filled(names) or _is_record(names, rows[above + 1 : above + 200]):
            continue
        is_full_header = len(names) > 1 and filled(names) == len(names) and not names[0].startswith("#")
        if len(names) == len(rows[i]) or not is_full_header:
            return None
        # A real header with a number among its names, under a title with a comma, has a word over numbers.
        words = (k for k, field in enumerate(rows[i]) if re.fullmatch(r"\D{3,}", field))
        return None if any(holds_numbers(rows[i + 1 : i + 50], k) for k in words) else Header(names, above)
    return None


def find_header(rows: Sequence[Row]) -> Header:
    width, _ = usual_width(rows)
    if width > MOST_COLUMNS:
        raise DataError(f"The table has {width:,} columns, and the limit is {MOST_COLUMNS:,}.")
    fullest = max((filled(row) for row in rows if len(row) == width), default=0)
    for i, row in enumerate(rows):
        names = _tidy(row)
        if not filled(names) or _is_comment(rows, i, width):
            continue
        if len(names) == width - 1 and width > 2 and filled(names) == len(names):
            below = [later for later in rows[i + 1 : i + 200] if filled(later)]
            has_header_below = below and not _is_record(below[0], below[1:]) and _is_record(below[-1], below[:-1])
            if not has_header_below:
                return _with_one_name_short(names, rows, i)
        is_title = width > 1 and not names[-1] and 2 * filled(names) <= fullest
        if len(names) < width or filled(names[width:]) or is_title:
            continue
        if header := _header_of_another_width(rows, i):
            return header
        if all(is_numeric(name) for name in names if name) and (names[0] or not heads_columns(names)):
            raise DataError(f"Row {i + 1} holds only numbers, and no row of column names comes before it.")
        return _with_second_row(names[:width], rows, i)
    raise DataError("There is no row of column names.")


def labels_written_once(records: Sequence[Row], place: int) -> bool:
    """Say whether a column has each label on the first row of its group alone, as merged cells leave
    it in a CSV file.
    """
    starts = [i for i, row in enumerate(records) if row[place].strip()]
    if len(starts) < 2 or starts[0] or any(end - start < 2 for start, end in pairwise(starts)):
        return False
    following = [row[place + 1] for row in records]
    restarts = [i for i, value in enumerate(following) if value == following[0]]
    return restarts == starts and filled(following) == len(following)


def overflowing(records: Sequence[Row], names: Sequence[str]) -> int:
    """Say how many records have, past the last named column, a value of the kind that belongs in that column."""
    last = max((i for i, name in enumerate(names) if name), default=len(names))
    if last + 1 >= len(names):
        return 0
    usual = {row[last] for row in records if not row[last + 1].strip()} - {""}
    numbers = bool(usual) and all(map(is_numeric, usual))
    return sum(row[last + 1] in usual or (numbers and is_numeric(row[last + 1])) for row in records)


def _is_note(rows: Sequence[Row], i: int, names: Sequence[str]) -> bool:
    row, width = rows[i], len(names)
    place, first = next((k, field.strip()) for k, field in enumerate(row) if field.strip())
    if width == 1:  # nothing in its shape tells a note from a label
        above = [earlier[0] for earlier in rows[:i] if filled(earlier) and not _NOTE.match(earlier[0])]
        among_numbers = bool(above) and all(map(is_numeric, above)) and bool(_NOTE.match(first))
        return among_numbers or bool(_PLAIN_NOTE.match(first))
    if len(row) == width and not any(name and field.strip() for name, field in zip(names, row, strict=True)):
        return not any(map(is_numeric, row)) or bool(names[0] and filled(row) == 1)  # beside the table
    records = (earlier for earlier in rows[:i] if len(earlier) == len(row) == width and filled(earlier) > 1)
    if any(record[place].strip() == first for record in records):
        return False
    set_apart = i > 0 and not filled(rows[i - 1])
    return bool(_NOTE.match(first)) or (_is_lone(row, names) and (set_apart or first.count(" ") > 3))


def _is_lone(row: Row, names: Sequence[str]) -> bool:
    """Say whether a row is one piece of text, in the table's first column or to the left of it."""
    start = next((i for i, name in enumerate(names) if name), 0)
    return filled(row) == filled(row[: start + 1]) == 1 and not any(map(is_numeric, row))


def footer_length(rows: Sequence[Row], names: Sequence[str]) -> int:
    """Say how many of the last rows are notes or a grand total. A record cut short is not taken for a note."""
    start = len(rows)
    for i in reversed(range(len(rows))):
        row = rows[i]
        first = next((field.strip() for field in row if field.strip()), "")
        beside = not any(name and field.strip() for name, field in zip(names, row, strict=False))
        unlike_a_record = beside or len(row) != len(names) or _is_lone(row, names)
        if not first:
            if start == i + 1:
                start = i
        elif re.match(TOTAL, first) and not any(re.match(TOTAL, field) for above in rows[:i] for field in above):
            start = i
        elif not unlike_a_record:
            break
        elif _is_note(rows, i, names):
            start = i
    return len(rows) - start
