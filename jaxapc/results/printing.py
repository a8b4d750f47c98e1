"""The printed summary: the finding, and then as many of the main tables as fit."""

from collections.abc import Iterable

from jaxapc.base.display.grids import Grid, as_text, wrapped
from jaxapc.language.display import printable
from jaxapc.results.document import Document

MOST_LINES = 50  # for one model or two groups, and for more groups than a table could list
_MOST_ROWS = 120  # of each table, otherwise
_FEWEST_ROWS = 3

Block = list[str]


def _joined(blocks: Iterable[Block]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _height(blocks: Iterable[Block]) -> int:
    return sum(len(block) + 1 for block in blocks if block)


def _paragraph(text: str) -> Block:
    return wrapped(printable(text))


def _opening(document: Document) -> list[Block]:
    finding = document.finding
    account = [line for text in printable(document.account).splitlines() for line in wrapped(text, indent="    ")]
    return [
        [document.title, *_paragraph(finding.question)],
        *map(_paragraph, finding.answers),
        _paragraph(finding.caveat),
        [*_paragraph(finding.counted), *account],
    ]


def finding_text(document: Document) -> str:
    return _joined(_opening(document))


def _cut_to(grid: Grid, room: int) -> Block:
    for rows in range(min(len(grid.rows), room), _FEWEST_ROWS - 1, -1):
        if len(lines := as_text(grid.first(rows))) <= room:
            return lines
    return []


def _fitted(grids: list[Grid], room: int) -> list[Block]:
    """Return whole tables, in their order. Only the first and the urgent are cut short rather than left out."""
    blocks: dict[int, Block] = {}
    for i in sorted(range(len(grids)), key=lambda i: not grids[i].urgent):
        lines, left = as_text(grids[i].first(MOST_LINES)), room - _height(blocks.values())
        if len(lines) <= left:
            blocks[i] = lines
        elif not blocks or grids[i].urgent:
            blocks[i] = _cut_to(grids[i], left)
    return [blocks[i] for i in sorted(blocks)]


def summary_text(document: Document) -> str:
    opening, grids = _opening(document), [grid for grid in document.grids if grid.printed]
    names = ", ".join(name for name, table in document.tables.items() if table.num_rows)
    closing = [*map(_paragraph, document.notes), wrapped(f"Tables: {names}. A saved result has a report of them all.")]
    if document.groups <= 2 or document.groups > _MOST_ROWS:
        tables = _fitted(grids, MOST_LINES - _height([*opening, *closing]))
    else:
        tables = [as_text(grid.first(_MOST_ROWS)) for grid in grids]
    return _joined([*opening, *tables, *closing])
