"""Places panels of a fixed size, and makes the figure as large as they and their text need.

Matplotlib's layout engines measure every artist several times for each file written, which costs more than drawing.
Here the margins come once from the text, and a long legend widens the figure rather than squeezing the panels.
"""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from jaxapc.base.arrays import Floats

TITLE_SIZE, LABEL_SIZE, TICK_SIZE = 11, 10, 9  # points; other lengths are in inches
_TICK_ROOM, _GAP, _EDGE = 0.11, 0.2, 0.1
_LONGEST = 150


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    """Matplotlib warns of each letter that the font lacks, each time that it measures or draws it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        yield


class Panel(Axes):
    """Axes that keep what their limits, legend and margins are made from."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.estimates: list[Floats] = []  # each has three rows: the estimates, and their lower and upper limits
        self.entries: dict[str, Artist] = {}
        self.inches = (1.0, 1.0)
        self.left_room: float | None = None  # for the tick labels, where their width does not give it
        self.right_room = self.top_room = 0.0


class Page(Figure):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.rows: list[list[Panel]] = []
        self.notes: list[str] = []

    def draw(self, renderer: Any) -> None:
        with without_glyph_warnings():
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with without_glyph_warnings():
            return super().get_tightbbox(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def inert(text: str, width: int = 40) -> str:
    """Wrap a text to `width` letters, and keep Matplotlib from interpreting it.

    Users' labels are neither mathematics nor, by a leading underscore, hidden.
    """
    text = "".join(c if c.isprintable() else " " for c in text)
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}...{text[-_LONGEST // 2 :]}"
    text = "\n".join(textwrap.wrap(text, width, break_on_hyphens=False))
    if text.startswith("_"):  # or a legend would leave it out
        text = f" {text}"
    return text.replace("$", r"\$")


@lru_cache(maxsize=4096)
def text_width(text: str, size: float = TICK_SIZE, bold: bool = False) -> float:
    font = FontProperties(size=size, weight="bold" if bold else "normal")
    with without_glyph_warnings():
        return max(text_to_path.get_text_width_height_descent(line, font, False)[0] for line in text.split("\n")) / 72


def _text_height(text: str, size: float) -> float:
    return (text.count("\n") + 1) * 1.25 * size / 72 if text else 0.0


def _fitted(text: str, size: float, room: float) -> str:
    whole = inert(text, 2 * _LONGEST)
    width = text_width(whole, size)
    return whole if width <= room else inert(text, max(int(0.95 * len(whole) * room / width), 8))


def _tick_labels(axis: Any) -> list[str]:
    if not axis.get_tick_params().get("labelleft", True):
        return [""]
    return list(axis.get_major_formatter().format_ticks(axis.get_majorticklocs())) or [""]


def undrawable_labels(figure: Page) -> list[str]:
    """Return those with a letter that none of the chosen fonts has."""
    texts = [text.get_text() for legend in figure.legends for text in legend.findobj(Text)]
    for panel in (panel for row in figure.rows for panel in row):
        texts += [panel.get_title(), panel.get_xlabel(), panel.get_ylabel()]
        texts += [*_tick_labels(panel.xaxis), *_tick_labels(panel.yaxis), *(text.get_text() for text in panel.texts)]
        if legend := panel.get_legend():
            texts += [text.get_text() for text in legend.findobj(Text)]
    fonts = [get_font(findfont(FontProperties(family=[family]))) for family in FontProperties().get_family()]

    def is_drawable(letter: str) -> bool:
        return letter.isascii() or any(font.get_char_index(ord(letter)) for font in fonts)

    return [text for text in texts if not all(map(is_drawable, text))]


def _margins(panel: Panel) -> tuple[float, float, float, float]:
    """Return the left, right, bottom and top margins.

    Also wraps and pins the title and labels, so that no drawing has to place them.
    """
    width, height = panel.inches
    title = _fitted(panel.get_title(), TITLE_SIZE, width + _GAP)
    across = _fitted(panel.get_xlabel(), LABEL_SIZE, width + _GAP)
    up = _fitted(panel.get_ylabel(), LABEL_SIZE, height + _GAP)
    x_ticks = _tick_labels(panel.xaxis)
    left = _TICK_ROOM + (panel.left_room or max(map(text_width, _tick_labels(panel.yaxis))))
    bottom = _TICK_ROOM + max(_text_height(text, TICK_SIZE) for text in x_ticks)
    panel.set_title(title, fontsize=TITLE_SIZE, y=1 + panel.top_room / height)
    panel.set_xlabel(across, fontsize=LABEL_SIZE)
    panel.set_ylabel(up, fontsize=LABEL_SIZE)
    panel.xaxis.set_label_coords(0.5, -(bottom + 0.02) / height)
    panel.yaxis.set_label_coords(-(left + 0.05) / width, 0.5)
    return (
        max(left + 0.05 + _text_height(up, LABEL_SIZE), text_width(x_ticks[0]) / 2 - _EDGE),
        max(panel.right_room, text_width(x_ticks[-1]) / 2 - _EDGE),
        bottom + _text_height(across, LABEL_SIZE),
        0.06 + panel.top_room + _text_height(title, TITLE_SIZE),
    )


def lay_out(figure: Page) -> None:
    """The figure's legend goes to the right of the top row, and its notes at the foot."""
    shape = len(figure.rows), len(figure.rows[0])
    sizes = np.zeros((6, *shape))
    for i, row in enumerate(figure.rows):
        for j, panel in enumerate(row):
            sizes[:, i, j] = *_margins(panel), *panel.inches
    left, right, width = sizes[[0, 1, 4]].max(axis=1)
    bottom, top, height = sizes[[2, 3, 5]].max(axis=2)
    x_ends = _EDGE - _GAP + np.cumsum(_GAP + left + width + right)
    y_ends = _EDGE - _GAP + np.cumsum(_GAP + top + height + bottom)  # from the top
    across, down = x_ends[-1] + _EDGE, y_ends[-1] + _EDGE
    for legend in figure.legends:
        box = legend.get_window_extent()
        legend_width, legend_height = box.width / figure.dpi, box.height / figure.dpi
        across, down = across + legend_width + _EDGE, max(down, _EDGE + top[0] + legend_height + _EDGE)
    if note := _fitted(" ".join(figure.notes), TICK_SIZE, across - 2 * _EDGE):
        down += _text_height(note, TICK_SIZE) + _EDGE
        figure.text(_EDGE / across, _EDGE / down, note, fontsize=TICK_SIZE, color="#555555", va="bottom")
    figure.set_size_inches(across, down)
    for legend in figure.legends:
        legend.set_bbox_to_anchor(((x_ends[-1] + _EDGE) / across, 1 - (_EDGE + top[0]) / down))
    for i, row in enumerate(figure.rows):
        for j, panel in enumerate(row):
            x, y = x_ends[j] - right[j] - width[j], down - y_ends[i] + bottom[i]
            panel.set_position((x / across, y / down, width[j] / across, height[i] / down))
