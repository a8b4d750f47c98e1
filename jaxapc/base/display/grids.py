"""A table whose cells are already text, and its forms for a terminal, Markdown and LaTeX."""

import math
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from jaxapc.errors import plural

WIDTH = 80
_GAP = "  "
_TIE = "\N{NO-BREAK SPACE}"
_NARROWEST_LABEL = 12
_LATEX = str.maketrans(
    {
        **{mark: f"\\{mark}" for mark in "&%$#_{}"},
        **{mark: f"{{{mark}}}" for mark in "[]*"},  # which would be read as arguments of the row before
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class Grid(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]  # of each column
    note: str = ""
    more: int = 0  # rows that were cut off
    printed: bool = True  # it belongs in the printed summary, if there is room
    urgent: bool = False  # and it has the first claim on the room

    def first(self, most: int) -> "Grid":
        return self._replace(rows=self.rows[:most], more=self.more + max(len(self.rows) - most, 0))

    @property
    def labels(self) -> int:
        """Say how many columns come before the first of numbers."""
        return next((i for i, numeric in enumerate(self.numeric) if numeric), len(self.numeric))

    @property
    def rest(self) -> str:
        return f"... and {plural(self.more, 'more row')}" if self.more else ""

    def without_repeats(self) -> "Grid":
        """Return the grid with a label that heads several rows shown only in the first."""
        rows, before = [], list[str]()
        for row in self.rows:
            same = 0
            while same < min(self.labels - 1, len(before)) and row[same] == before[same]:
                same += 1
            rows.append([""] * same + list(row[same:]))
            before = list(row)
        return self._replace(rows=rows)


def wrapped(text: str, indent: str = "") -> list[str]:
    return _wrap(text, WIDTH, indent)


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    lines = textwrap.wrap(_tied(text), width, subsequent_indent=indent, break_on_hyphens=False)
    return [line.replace(_TIE, " ") for line in lines]


def _tied(text: str) -> str:
    """Put no-break spaces in `95% CI` and `p < 0.001`, so that no line ends within them."""
    return re.sub(r"% CI|\bp [<=>] ", lambda found: found[0].replace(" ", _TIE), text)


def _widths(grid: Grid, line: float) -> list[int]:
    """Make each column as wide as its cells, and then as much wider as its heading needs and the line allows."""
    widths = [
        max(len(text) for text in (*_tied(heading).split(" "), "-", *(row[i] for row in grid.rows)))
        for i, heading in enumerate(grid.headings)
    ]
    for i in sorted(range(len(widths)), key=lambda i: len(grid.headings[i]) - widths[i]):
        if 0 < len(grid.headings[i]) - widths[i] <= -_excess(widths, line):
            widths[i] = len(grid.headings[i])
    return widths


def _excess(widths: Sequence[int], line: float) -> float:
    return sum(widths) + len(_GAP) * (len(widths) - 1) - line


def _columns(grid: Grid, kept: slice) -> Grid:
    return grid._replace(
        headings=grid.headings[kept], numeric=grid.numeric[kept], rows=[row[kept] for row in grid.rows]
    )


def _lines(row: Sequence[str], widths: Sequence[int], numeric: Sequence[bool], heading: bool = False) -> list[str]:
    cells = [_wrap(text, width) for text, width in zip(row, widths, strict=True)]
    if heading:
        cells = [[""] * (max(map(len, cells)) - len(cell)) + cell for cell in cells]
    return [
        _GAP.join(
            text.rjust(width) if right else text.ljust(width)
            for text, width, right in zip(line, widths, numeric, strict=True)
        ).rstrip()
        for line in zip_longest(*cells, fillvalue="")
    ]


def as_text(grid: Grid, whole: bool = False) -> list[str]:
    """Lay a table out for a terminal. A `whole` one keeps every cell as it is, however wide that makes it.

    To fit any other, outer labels become lines of their own, then labels wrap, and then the last columns go.
    """
    line = math.inf if whole else WIDTH
    body, outer, cut = grid, 0, 0
    while _excess(_widths(body, line), line) > 0 and body.labels > 1:
        body, outer = _columns(body, slice(1, None)), outer + 1
    while _excess(widths := _widths(body, line), line) > max(widths[0] - _NARROWEST_LABEL, 0) and len(widths) > 2:
        body, cut = _columns(body, slice(-1)), cut + 1
    while _excess(widths, line) > 0:
        widths[0 if widths[0] > _NARROWEST_LABEL else widths.index(max(widths))] -= 1

    lines, before = [*wrapped(grid.title), *_lines(body.headings, widths, body.numeric, heading=True)], None
    shown = body if whole else body.without_repeats()
    for full, row in zip(grid.rows, shown.rows, strict=True):
        if outer and full[:outer] != before:
            before, row = full[:outer], full[outer : outer + len(row)]
            named = (f"{heading}: {text}" for heading, text in zip(grid.headings, before, strict=False) if text)
            lines += wrapped("; ".join(named))
        lines += _lines(row, widths, body.numeric)
    ends = [grid.rest, f"... and {plural(cut, 'more column')}" if cut else ""]
    return lines + [end for end in ends if end]


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*\[\]<>|$&~^@]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)


def latex_text(text: str, numeric: bool = False) -> str:
    text = text.translate(_LATEX)
    if numeric:
        text = re.sub(r"(?<=\d)-(?=\w)|^-$", "--", text)
        text = re.sub(r"(?<![\w-])-(?=\w)", "$-$", text)
    return text


def latex_heading(text: str, numeric: bool) -> str:
    """Return a column's heading in LaTeX. A long one takes several lines, so as not to widen its column."""
    lines = [latex_text(line) for line in _wrap(text, max(18, *map(len, _tied(text).split(" "))))]
    stacked = r"\\".join(lines)
    return rf"\shortstack[{'r' if numeric else 'l'}]{{{stacked}}}" if len(lines) > 1 else stacked
