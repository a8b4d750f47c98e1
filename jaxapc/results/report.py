"""A result as one page that needs no network, in a notebook, and as tables for a manuscript."""

from collections.abc import Sequence

from jaxapc.base.display.pages import render
from jaxapc.language.display import plain_grid
from jaxapc.results.document import Chart, Document, Section

_MOST_ROWS = 300

Drawn = Sequence[tuple[Chart, bytes]]  # each with its SVG


def placed(document: Document, drawn: Drawn) -> list[tuple[Section, Drawn]]:
    """Return the sections that have something to show, each with its figures. Those that none names come last."""
    left = {chart.name: (chart, svg) for chart, svg in drawn}
    found: list[tuple[Section, Drawn]] = [
        (section, [left.pop(name) for name in section.charts if name in left]) for section in document.sections
    ]
    found.append((Section("More figures", []), list(left.values())))
    return [(section, own) for section, own in found if own or any(grid.rows for grid in section.grids)]


def report_html(document: Document, drawn: Drawn) -> str:
    return render(
        "report.html",
        title=document.title,
        document=document,
        sections=placed(document, drawn),
        tables={name: plain_grid(table, _MOST_ROWS) for name, table in document.tables.items() if table.num_rows},
        most_rows=_MOST_ROWS,
    )


def summary_html(document: Document) -> str:
    return render("notebook.html", document=document, most_rows=_MOST_ROWS)


def manuscript_tables(document: Document) -> dict[str, str]:
    """Return the report's numbered tables, by the name of the file."""
    grids = [grid.without_repeats() for grid in document.grids]
    return {name: render(name, grids=grids) for name in ("tables.md", "tables.tex")}
