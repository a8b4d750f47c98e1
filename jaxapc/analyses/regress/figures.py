"""Forest plots of the ratios and of the standardised risks, and the splines' curves."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from jaxapc.base.arrays import Floats
from jaxapc.language.wording import Wording
from jaxapc.results.document import Chart
from jaxapc.results.figure_axes import mark_beyond, ratio_axis, value_axis
from jaxapc.results.figure_layout import TICK_SIZE, Panel, inert, text_width
from jaxapc.results.figures import (
    MOST_PANELS,
    MOST_SERIES,
    base_name,
    dodge,
    finish,
    first,
    line,
    name_of,
    names_of,
    panels,
    points,
    style,
    with_limits,
)
from jaxapc.results.result import Result
from jaxapc.results.tables import floats, split

_MOST_ROWS, _MOST_STRATA = 80, 6


class _Measure(NamedTuple):
    column: str
    label: str
    times: float = 1


def _lines(table: pa.Table) -> list[tuple[str, str | None, bool]]:
    """The plot's lines from the top: a term, a level, and whether the line is only a heading."""
    found: list[tuple[str, str | None, bool]] = []
    for key, own in split(table, ["term"]):
        levels = list(dict.fromkeys(own["level"].to_pylist()))
        if levels != [None]:
            found.append((key["term"], None, True))
        found += [(key["term"], level, False) for level in levels]
    return found


def _term_name(term: str, wording: Wording) -> str:
    return " \N{MULTIPLICATION SIGN} ".join(map(wording.words, term.split(":")))


def _line_label(term: str, level: str | None, is_heading: bool, wording: Wording) -> str:
    if level is not None:
        return "    " + inert(level, 200)
    return inert(_term_name(term, wording) + ("" if is_heading else ", per unit"), 200)


def _numbers(estimate: float, low: float, high: float) -> str:
    """With enough decimals for the interval to show, as that of a ratio per gram needs."""
    if not np.isfinite([estimate, low, high]).all():
        return "no estimate"
    if low == high:
        return "reference"
    if high >= 1e5:
        return f"{estimate:.3g} ({low:.3g} to {high:.3g})"
    decimals = int(np.clip(np.ceil(-np.log10(high - low)) + 1, 1 if estimate >= 10 else 2, 7))
    return f"{estimate:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})"


def _add_numbers(panel: Panel, rows: Floats, values: Floats, heading: str) -> None:
    """A column to the right of the plot."""
    texts = [heading, *map(_numbers, *values)]
    for row, text in zip([-1, *rows], texts, strict=True):
        weight = "bold" if row < 0 else "normal"
        panel.text(1.03, row, text, transform=panel.get_yaxis_transform(), va="center", size=TICK_SIZE, weight=weight)
    panel.right_room = 0.2 + max(text_width(heading, bold=True), *map(text_width, texts))
    panel.top_room = 0.15


def _name_rows(panel: Panel, lines: list[tuple[str, str | None, bool]], wording: Wording) -> None:
    labels = [_line_label(*each, wording) for each in lines]
    panel.left_room = max(text_width(label, bold=each[1] is None) for label, each in zip(labels, lines, strict=True))
    panel.tick_params(axis="y", length=0, pad=6 + 72 * panel.left_room, gridOn=False)
    panel.set_yticks(range(len(lines)), labels, horizontalalignment="left")
    for label, (_, level, _) in zip(panel.get_yticklabels(), lines, strict=True):
        label.set_fontweight("bold" if level is None else "normal")
    panel.spines["left"].set_visible(False)
    panel.set_ylim(len(lines) - 0.4, -0.6)


def _forest(result: Result, table: pa.Table, measure: _Measure) -> Figure:
    strata, lines, wording = split(table, result._keys), _lines(table), result._wording
    count = min(len(strata), _MOST_STRATA)
    figure, (panel,) = panels(1, height=0.1 + min(len(lines), _MOST_ROWS) * max(0.23, 0.1 * count + 0.06))
    lines = list(first(lines, _MOST_ROWS, figure, "rows"))
    places, drawn = {each: i for i, each in enumerate(lines)}, []
    for i, (key, own) in enumerate(first(strata, _MOST_STRATA, figure)):
        named = zip(own["term"].to_pylist(), own["level"].to_pylist(), strict=True)
        y = np.array([places.get((term, level, False), np.nan) for term, level in named])
        values = measure.times * with_limits(own, measure.column)[:, np.isfinite(y)]
        y, is_reference = y[np.isfinite(y)] + dodge(i, count, 0.75), values[1] == values[2]
        look = style(i, markers=True)
        points(panel, y[~is_reference], values[:, ~is_reference], name_of(key, wording), "x", **look)
        points(panel, y[is_reference], values[:, is_reference], "", "x", markerfacecolor="white", **look)
        drawn.append((values, y, look["color"]))
        if count == 1:
            _add_numbers(panel, y, values, f"Estimate ({wording.level} CI)")
    if measure.column == "ratio":
        ratio_axis([panel], measure.label, "x")
    else:
        value_axis([panel], measure.label, from_zero=True, along="x")
    for each in drawn:
        mark_beyond(panel, *each)
    _name_rows(panel, lines, wording)
    return finish(figure, names_of(result._keys, wording))


def _curves(result: Result, effects: pa.Table, ratio: str) -> Figure:
    terms, wording = split(result.curves, ["term"]), result._wording
    references = dict(zip(effects["term"].to_pylist(), effects["reference"].to_pylist(), strict=True))
    figure, every = panels(min(len(terms), MOST_PANELS), height=3)
    styles: dict[str, int] = {}
    for panel, (term, table) in zip(every, first(terms, MOST_PANELS, figure, "splines"), strict=True):
        for key, own in first(split(table, [*result._keys, "within"]), MOST_SERIES, figure):
            within = key.pop("within")
            label = ", ".join(
                filter(None, [name_of(key, wording), within and base_name(within, list(references), wording)])
            )
            look = style(styles.setdefault(label, len(styles))) if label else style(0, color="#444444")
            line(panel, floats(own, "value"), with_limits(own, "ratio"), label, **look)
        panel.set_xlabel(wording.words(term["term"]))
        ratio_axis([panel], f"{ratio} against {references[term['term']]}")
    return finish(figure, names_of(result._keys, wording))


def charts(result: Result, effects: pa.Table, margins: pa.Table, ratio: str, unit: str) -> list[Chart]:
    """`effects` and `margins` are the rows to draw. `ratio` names the ratios, and `unit` is what risks are per."""
    found, splines, intervals = [], set(result.curves["term"].to_pylist()), f"{result._wording.level} intervals"
    # A spline's ratios can run to thousands, which would squeeze the others.
    straight = [splines.isdisjoint([term, *term.split(":")]) for term in effects["term"].to_pylist()]
    if any(straight):
        reading = (
            f"Each level against its reference, adjusted for the other terms, with {intervals}. Where terms interact, "
            "a main effect holds at the references of the others, and an interaction is a ratio of ratios."
        )
        draw = partial(_forest, result, effects.filter(straight), _Measure("ratio", ratio))
        found.append(Chart("forest", f"{ratio}s", reading, draw))
    if splines:
        reading = f"Each spline against its reference value, adjusted for the other terms. Bands are {intervals}."
        found.append(Chart("curves", "Splines", reading, partial(_curves, result, effects, ratio)))
    if len(margins):
        reading = (
            f"What the model expects if every birth had that level and all else stayed as it is, with {intervals}."
        )
        measure = _Measure("estimate", f"Events per 1,000 {unit}", 1000)
        found.append(Chart("margins", "Standardised risks", reading, partial(_forest, result, margins, measure)))
    return found
