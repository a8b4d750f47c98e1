"""Tables as people read them: in a terminal, a notebook or a page."""

import re

import pyarrow as pa

from jaxapc.base.display.grids import Grid, as_text
from jaxapc.base.display.numbers import p_text
from jaxapc.base.display.pages import render
from jaxapc.language.labels import label_text
from jaxapc.language.values import is_number

_UNGROUPED = re.compile(r"(?i)year|value|period|cohort|yy$")  # 1985, not 1,985
_CONTROL = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Return text with its control characters as escapes, so that a file's text cannot steer the terminal."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def one_line(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _cell(value: object, column: str) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return one_line(label_text(value))
    if column == "p_value":
        return p_text(value)
    comma = "" if _UNGROUPED.search(column) else ","
    if isinstance(value, int) or (value.is_integer() and abs(value) < 1e15):
        return f"{int(value):{comma}}"
    if 1000 <= abs(value) < 1e15:
        return f"{value:{comma}.1f}"
    return f"{value:.4f}" if 0.001 <= abs(value) < 1000 else f"{value:.2e}"


def plain_grid(table: pa.Table, most: int) -> Grid:
    """Return a table as it is, under the names of its columns."""
    names = table.column_names
    columns = [[_cell(value, name) for value in table[i][:most].to_pylist()] for i, name in enumerate(names)]
    numeric = [is_number(kind) for kind in table.schema.types]
    rows = list(zip(*columns, strict=True))
    return Grid("", list(map(printable, names)), rows, numeric, more=table.num_rows - len(rows))


def text_table(table: pa.Table, most: int = 200) -> str:
    return "\n".join(as_text(plain_grid(table, most), whole=True))


def html_table(table: pa.Table, most: int = 200) -> str:
    return render("table.html", grid=plain_grid(table, most))
