"""What all figures share. They are made without pyplot, so a host program's back end and style stay as they were.

A figure is begun by `panels`, drawn with `line` and `points`, scaled by `value_axis`, and ended by `finish`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal, TypeVar

import matplotlib
import numpy as np
import pyarrow as pa
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend

from jaxapc.base.arrays import Floats
from jaxapc.base.notices import Notice, issue
from jaxapc.language.labels import label_text
from jaxapc.language.wording import Wording
from jaxapc.results.figure_axes import round_ticks
from jaxapc.results.figure_layout import (
    TICK_SIZE,
    Page,
    Panel,
    inert,
    lay_out,
    undrawable_labels,
    without_glyph_warnings,
)
from jaxapc.results.tables import floats

MOST_SERIES = 21
MOST_PANELS = 16
# Okabe and Ito's colours, less the yellow, which is too faint for a line.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.")
_MARKERS = "os^Dv<>"
_DPI = 150
_VAGUE_WORDS = {"yes", "no", "true", "false", "other", "unknown", "none"}
_undrawable: ContextVar[list[str] | None] = ContextVar("jaxapc_undrawable", default=None)

T = TypeVar("T")


def name_of(key: Mapping[str, Any], wording: Wording) -> str:
    """Return a stratum's name. A number, a letter or a "yes" says little, so it follows its variable's name."""
    parts = []
    for name, value in key.items():
        text = label_text(value)
        if name == "outcome":
            parts.append(wording.words(text))
        elif text[:1].isalpha() and len(text) > 1 and text.casefold() not in _VAGUE_WORDS:
            parts.append(text)
        else:
            separator = ": " if text[:1].isalpha() else " "
            parts.append(f"{wording.words(name)}{separator}{text}")
    return ", ".join(parts)


def names_of(columns: Iterable[str], wording: Wording) -> str:
    """Return the title of a legend of strata."""
    return ", ".join(map(wording.words, columns))


def base_name(base: str, columns: Sequence[str], wording: Wording) -> str:
    """The tables name a base group as in `race white, parity 2`. This names it as `name_of` does."""
    parts = []
    for part in base.split(", "):
        column = max((name for name in columns if part.startswith(f"{name} ")), key=len, default=None)
        parts.append(part if column is None else name_of({column: part[len(column) + 1 :]}, wording))
    return ", ".join(parts)


def with_limits(rows: pa.Table, name: str) -> Floats:
    """Return a column and its lower and upper limits, as three rows. Limits that the table lacks are NaN."""
    ends = ("conf_low", "conf_high") if name == "estimate" else (f"{name}_low", f"{name}_high")
    return np.array([floats(rows, n) if n in rows.column_names else np.full(len(rows), np.nan) for n in (name, *ends)])


def style(i: int, markers: bool = False, **changes: Any) -> dict[str, Any]:
    marker = {"marker": _MARKERS[i % len(_MARKERS)], "markersize": 3.5} if markers else {}
    dashes = _DASHES[i // len(_COLOURS) % len(_DASHES)]
    return {"color": _COLOURS[i % len(_COLOURS)], "linestyle": dashes, **marker, **changes}


def shades(count: int) -> list[Any]:
    """Return colours for series that have an order."""
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.88, count)))


def panels(count: int, columns: int = 3, width: float = 3.2, height: float = 2.6) -> tuple[Page, list[Panel]]:
    """`width` and `height` are each panel's, in inches. One that stands alone is larger."""
    count = max(count, 1)
    columns = min(count, columns)
    figure = Page(dpi=_DPI, layout="none")
    FigureCanvasAgg(figure)  # keeps one renderer for measuring text
    grid = figure.add_gridspec(math.ceil(count / columns), columns)
    every = []
    for i in range(count):
        figure.add_subplot(panel := Panel(figure, grid[i]))
        panel.inches = (max(width, 4.8), height) if count == 1 else (width, height)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=TICK_SIZE, gridOn=True, grid_color="#e8e8e8", grid_linewidth=0.6)
        panel.set_axisbelow(True)
        round_ticks(panel.xaxis)
        round_ticks(panel.yaxis)
        every.append(panel)
    figure.rows = [every[start : start + columns] for start in range(0, count, columns)]
    return figure, every


def _keep(panel: Panel, values: Any, label: str, drawn: Artist) -> Floats:
    three = np.full((3, np.shape(values)[-1]), np.nan)
    three[: len(np.atleast_2d(values))] = values
    panel.estimates.append(three)
    if label:
        panel.entries.setdefault(label, drawn)
    return three


def line(panel: Panel, x: Any, values: Any, label: str = "", *, shade: float = 0.16, **look: Any) -> None:
    """`values` are estimates, or the three rows of `with_limits`, which draw a band as dark as `shade`."""
    (drawn,) = panel.plot(x, np.atleast_2d(values)[0], **{"linewidth": 1.5, **look})
    _, low, high = np.clip(_keep(panel, values, label, drawn), -1e30, 1e30)
    if shade and (high > low).any():
        panel.fill_between(x, low, high, color=drawn.get_color(), alpha=shade, linewidth=0)


def points(panel: Panel, at: Any, values: Any, label: str = "", along: Literal["x", "y"] = "y", **look: Any) -> None:
    """Draw estimates with whiskers, for levels that have nothing between them. `along` is the axis of the values."""
    middle = np.atleast_2d(values)[0]
    look = {"marker": "o", **look, "markersize": 4.5, "linestyle": "none"}
    (drawn,) = panel.plot(*((at, middle) if along == "y" else (middle, at)), **look)
    _, low, high = np.clip(_keep(panel, values, label, drawn), -1e30, 1e30)
    if (known := high > low).any():
        whiskers = panel.vlines if along == "y" else panel.hlines
        whiskers(np.asarray(at)[known], low[known], high[known], color=drawn.get_color(), linewidth=1.3)


def dodge(i: int, count: int, room: float = 0.7) -> float:
    """Say how far to move the i-th of `count` series, so that their points stand side by side."""
    return room * (i - (count - 1) / 2) / count


def first(items: Sequence[T], most: int, figure: Page, what: str = "groups") -> Sequence[T]:
    """Return as many of the items as one figure can hold. It says so if there are more."""
    note = f"The first {most} of {len(items):,} {what} are drawn; the tables hold them all."
    if len(items) > most and note not in figure.notes:
        figure.notes.append(note)
    return items[:most]


def note_blanks(figure: Page, settings: Mapping[str, Any]) -> None:
    """Say why some estimates may be absent, if counts were suppressed."""
    if least := settings.get("suppress"):
        figure.notes.append(f"Whatever would give away a count below {least:,} is not drawn.")


def _legend(owner: Page | Panel, entries: Mapping[str, Artist], title: str, height: float, **place: Any) -> Legend:
    """Make a legend whose labels are wrapped rather than cut. Any that still read alike are numbered."""
    labels = list(entries)
    for prefix in (f"{title}: ", f"{title} "):  # the title says it once
        if all(label.startswith(prefix) for label in labels):
            labels = [label.removeprefix(prefix) for label in labels]
    labels = [inert(label, 34) for label in labels]
    counts = Counter(labels)
    labels = [f"{label} ({i + 1})" if counts[label] > 1 else label for i, label in enumerate(labels)]
    lines = sum(label.count("\n") + 1 for label in labels)
    return owner.legend(
        list(entries.values()),
        labels,
        title=inert(title, 30) or None,
        ncols=min(math.ceil(lines / (6 * max(height, 2))), 3),
        loc="upper left",
        alignment="left",
        frameon=False,
        fontsize=TICK_SIZE,
        title_fontsize=TICK_SIZE,
        labelspacing=0.3,
        borderpad=0,
        borderaxespad=0,
        **place,
    )


def own_legend(panel: Panel, title: str = "") -> None:
    """Put a legend to the right of a panel whose series are not those of the others."""
    if panel.entries:
        width, height = panel.inches
        legend = _legend(panel, panel.entries, title, height, bbox_to_anchor=(1 + 0.12 / width, 1), handlelength=1.5)
        with without_glyph_warnings():
            panel.right_room = 0.12 + legend.get_window_extent().width / _DPI
        panel.entries = {}


def finish(figure: Page, legend_title: str = "") -> Figure:
    """Adds the legend and places everything. Titles and axis labels are made safe to draw here."""
    if entries := {label: drawn for row in figure.rows for panel in row for label, drawn in panel.entries.items()}:
        _legend(figure, entries, legend_title, sum(row[0].inches[1] for row in figure.rows))
    with without_glyph_warnings():
        lay_out(figure)
    if (gathered := _undrawable.get()) is None:
        _warn_of(undrawable_labels(figure))
    else:
        gathered += undrawable_labels(figure)
    return figure


def _warn_of(labels: Sequence[str]) -> None:
    if labels:
        notice = Notice(
            "font-lacks-letters",
            "The figures' font lacks letters of the label {label!r}, so they are drawn as boxes. The tables are not "
            "affected. To draw them, set font.family in Matplotlib's matplotlibrc to a font that has them.",
            label=labels[0],
        )
        issue([notice])


@contextmanager
def one_font_warning() -> Iterator[None]:
    """Warn once for all the figures that are made within the block."""
    labels: list[str] = []
    token = _undrawable.set(labels)
    try:
        yield
    finally:
        _undrawable.reset(token)
    _warn_of(labels)


def write_figure(figure: Figure, *paths: Path) -> None:
    with matplotlib.rc_context({"svg.hashsalt": "jaxapc", "savefig.bbox": "standard"}):
        for path in paths:
            if path.suffix == ".svg":
                figure.savefig(path, dpi=_DPI, metadata={"Date": None})
            else:
                figure.savefig(path, dpi=_DPI, pil_kwargs={"compress_level": 3})
