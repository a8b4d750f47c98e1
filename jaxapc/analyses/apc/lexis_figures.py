"""The descriptive views of a table of rates: lines by age, and heat maps."""

import math
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxapc.analyses.apc.figure_scales import DrawnScale, drawn_scale, extents
from jaxapc.base.arrays import Floats
from jaxapc.results.figure_axes import round_ticks, value_axis
from jaxapc.results.figure_layout import LABEL_SIZE, TICK_SIZE, Page, Panel, inert
from jaxapc.results.figures import (
    MOST_PANELS,
    base_name,
    finish,
    first,
    line,
    name_of,
    own_legend,
    panels,
    shades,
    with_limits,
)
from jaxapc.results.result import Result
from jaxapc.results.tables import floats, split

_MOST_LEVELS = 400
_MOST_BANDED, _MOST_IN_LEGEND, _MOST_STRATA = 8, 11, 6
_MOST_VECTOR_CELLS = 400
_SHADES = 49  # with 50 or more, Matplotlib draws the colour bar as an image, which is slow in SVG


def is_drawable(table: pa.Table) -> bool:
    """Say whether the ages and periods are few enough to draw. Ungrouped fractional ages or dates are not."""
    return all(0 < len(table[f"{name}_value"].unique()) <= _MOST_LEVELS for name in ("age", "period"))


def _within(panel: Panel, table: pa.Table, age: DrawnScale, name: str, scale: DrawnScale) -> None:
    """Draw a line for each period or cohort. The legend names evenly spaced ones, and the shades run between them."""
    count = len(scale.values)
    colours, step = shades(count), math.ceil(count / _MOST_IN_LEGEND)
    look: dict[str, Any] = {"marker": "o", "markersize": 2.5} if count < 30 else {"linewidth": 1}
    series = {key[f"{name}_value"]: rows for key, rows in split(table, [f"{name}_value"])}
    for i, value in enumerate(scale.values.tolist()):
        if value in series:
            rows = series[value].sort_by("age_value")
            rates = np.where(floats(rows, "rate") > 0, with_limits(rows, "rate"), np.nan)
            label, shade = scale.labels[i] if i % step == 0 else "", 0.16 if count <= _MOST_BANDED else 0
            line(panel, age.places(floats(rows, "age_value")), rates, label, shade=shade, color=colours[i], **look)


def by_age(result: Result, table: pa.Table, label: str) -> Figure:
    strata, age = split(table, result._keys), drawn_scale(result, "age")
    scales = {name: drawn_scale(result, name) for name in ("period", "cohort")}
    figure, _ = panels(2 * min(len(strata), _MOST_STRATA), columns=2, width=3.6)
    for row, (key, own) in zip(figure.rows, first(strata, _MOST_STRATA, figure), strict=True):
        for panel, (name, scale) in zip(row, scales.items(), strict=True):
            _within(panel, own, age, name, scale)
            age.mark(panel)
            stratum = name_of(key, result._wording)
            panel.set_title(f"{stratum}, within {name}" if stratum else f"Within {name}")
        value_axis(row, label, log=True)
    for column, scale in enumerate(scales.values()):  # the rows have the same shades, so one legend serves them all
        entries = {label: drawn for row in figure.rows for label, drawn in row[column].entries.items()}
        for row in figure.rows:
            row[column].entries = {}
        figure.rows[0][column].entries = {label: entries[label] for label in scale.labels if label in entries}
        own_legend(figure.rows[0][column], scale.title)
    return finish(figure)


def _single_years(scale: DrawnScale, values: Floats) -> DrawnScale:
    values = np.unique(values)
    return DrawnScale(scale.title, values, [], *extents(values, np.ones(len(values))), is_grouped=False)


def _grid(rows: pa.Table, kind: str, age: DrawnScale, period: DrawnScale) -> tuple[Floats, Floats, Floats]:
    """Return the edges of the years and ages, and the cells' values. Years without data keep a blank place."""
    edges, places = [], []
    for name, scale in (("age", age), ("period", period)):
        edges.append(np.unique(np.round([*scale.starts, *scale.ends], 6)))
        starts = scale.starts[np.searchsorted(scale.values, floats(rows, f"{name}_value"))]
        places.append(np.searchsorted(edges[-1], starts.round(6)))
    weighted, exposure = np.zeros((2, len(edges[0]) - 1, len(edges[1]) - 1))
    np.add.at(weighted, tuple(places), floats(rows, kind) * floats(rows, "exposure"))
    np.add.at(exposure, tuple(places), floats(rows, "exposure"))
    is_shown = np.isfinite(weighted) & (weighted > 0)
    return edges[1], edges[0], np.where(is_shown, weighted / np.where(is_shown, exposure, 1), np.nan)


def _diagonals(panel: Panel, years: Floats, ages: Floats) -> None:
    """Draw the life lines of those born at the start of some round years, each named where it leaves the map."""
    earliest, latest = years[0] - ages[-1], years[-1] - ages[0]
    cohorts = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10], integer=True).tick_values(earliest, latest))
    segments = []
    for born in cohorts[(cohorts > earliest) & (cohorts < latest)]:
        start, end = max(years[0], born + ages[0]), min(years[-1], born + ages[-1])
        segments.append([(start, start - born), (end, end - born)])
        at_top = end == born + ages[-1]
        offset, across, up = ((0, 2), "center", "bottom") if at_top else ((3, 0), "left", "center")
        look: dict[str, Any] = {"fontsize": 7.5, "color": "#555555", "ha": across, "va": up, "annotation_clip": False}
        panel.annotate(f"{born:g}", (end, end - born), offset, textcoords="offset points", **look)
    for colour, width in (("#00000055", 1.6), ("white", 0.7)):  # seen on dark cells and on light ones
        panel.add_collection(LineCollection(segments, colors=colour, linewidths=width), autolim=False)
    panel.right_room = 0.3
    panel.top_room = 0.12


def _colour_bar(figure: Page, panel: Panel, mesh: Any, label: str) -> None:
    width = panel.inches[0]
    bar = figure.colorbar(mesh, cax=panel.inset_axes((1 + 0.5 / width, 0, 0.14 / width, 1)))
    round_ticks(bar.ax.yaxis, log=True)
    bar.ax.tick_params(labelsize=TICK_SIZE)
    bar.set_label(f"{label}, log scale", fontsize=LABEL_SIZE)
    bar.solids.set_edgecolor("face")  # type: ignore[union-attr]
    panel.right_room = 1.45


def _colours(cells: list[Floats], kind: str) -> dict[str, Any]:
    """Return the colour scale of a heat map. That of ratios diverges from white at 1."""
    shown = np.concatenate([grid[np.isfinite(grid)] for grid in cells])
    low, high = (shown.min(), shown.max() * 1.0001) if len(shown) else (1, 2)
    if kind == "rate":
        return {"norm": LogNorm(low, high), "cmap": colormaps["viridis"].resampled(_SHADES)}
    low, high = min(low, 1), max(high, 1)
    steps = np.linspace(np.log(low), np.log(high), _SHADES)
    colours = colormaps["RdBu_r"](0.5 + steps / np.abs(steps).max() / 2)
    return {"norm": LogNorm(low, high), "cmap": ListedColormap(colours)}


def heat_map(result: Result, table: pa.Table, label: str, smoothed: bool = False) -> Figure:
    """Draw rates by age and period. Smoothed ones are by single years, and come with their ratios to the base group."""
    wording, age, period = result._wording, drawn_scale(result, "age"), drawn_scale(result, "period")
    maps = [(name_of(key, wording), rows, "rate") for key, rows in split(table, result._keys)]
    if smoothed:
        age, period = (
            _single_years(age, floats(table, "age_value")),
            _single_years(period, floats(table, "period_value")),
        )
        maps += [
            (f"{title} against {base_name(rows['base'][0].as_py(), result._keys, wording)}", rows, "ratio")
            for title, rows, _ in maps
            if rows["base"][0].is_valid
        ]
    groups = len(split(table, [key for key in result._keys if key != "outcome"]))
    columns = 2 if groups in (2, 4) and len(maps) != 3 else 3
    figure, axes = panels(min(len(maps), MOST_PANELS), columns, width=3.2, height=3)
    maps = list(first(maps, MOST_PANELS, figure))
    for kind in dict.fromkeys(name for _, _, name in maps):
        own = [(panel, title, rows) for panel, (title, rows, name) in zip(axes, maps, strict=True) if name == kind]
        grids = [_grid(rows, kind, age, period) for _, _, rows in own]
        colours = _colours([cells for _, _, cells in grids], kind)
        for (panel, title, _), (years, ages, cells) in zip(own, grids, strict=True):
            panel.grid(False)
            look: dict[str, Any] = {"edgecolors": "face", "linewidth": 0.3}
            if cells.size > _MOST_VECTOR_CELLS:
                look = {"rasterized": True}
            mesh = panel.pcolormesh(years, ages, cells, **colours, **look)
            _diagonals(panel, years, ages)
            period.mark(panel)
            panel.set(ylabel=age.title, title=title)
            if age.is_grouped and len(age.values) <= 16:
                panel.set_yticks(age.places(age.values), [inert(text) for text in age.labels])
        _colour_bar(figure, own[-1][0], mesh, label if kind == "rate" else "Rate ratio")
    figure.notes.append("Diagonals follow the cohort born in the year at their end.")
    return finish(figure)
