"""Hazards by stratum, as in Figures 1 and 2 of Schöley et al. (2017), survival, and the share of selection."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from jaxapc.analyses.follow_up.times import HOURS, users_unit
from jaxapc.analyses.hazard.names import ALL, is_gestation
from jaxapc.base.arrays import Floats
from jaxapc.language.labels import label_text, span_of
from jaxapc.results.document import Chart
from jaxapc.results.figure_axes import limits_of, value_axis
from jaxapc.results.figure_layout import Page, Panel
from jaxapc.results.figures import (
    MOST_PANELS,
    MOST_SERIES,
    finish,
    first,
    line,
    name_of,
    note_blanks,
    own_legend,
    panels,
    shades,
    style,
    with_limits,
)
from jaxapc.results.result import Result
from jaxapc.results.tables import floats, select, split

_TICKS: dict[float, str] = {
    0: "birth",
    1: "1 h",
    6: "6 h",
    24: "1 d",
    168: "1 wk",
    672: "4 wk",
    8760: "1 yr",
    43830: "5 yr",
}
_MISSING = label_text(None)
_MOST_COLOURED = 6  # more levels than this, if they have an order, are shaded by it
_SPLINE_ROOM = 5  # how many times beyond the observed rates a spline may stretch the axis
_SHARES = (-100, 150)  # a share outside these comes from a hazard that is nearly flat

Key = dict[str, Any]


def _clock(result: Result) -> str:
    return "gestation" if is_gestation(result.settings) else "age"


def _age_axis(panel: Panel, start: float, end: float, result: Result) -> None:
    """Set up an axis of ages from `start` to `end`, which are in hours.

    From birth the scale is logarithmic, since most happens in the first of them.
    """
    unit, before_birth = users_unit(result.settings), is_gestation(result.settings)
    size = HOURS[unit]
    panel.set(xlim=(start / size, end / size), xlabel=f"{_clock(result).capitalize()} in {unit}")
    if before_birth or end <= 10 * start:
        return
    panel.set_xscale(
        "function", functions=(lambda t: np.log1p(np.maximum(t * size, -0.5)), lambda u: np.expm1(u) / size)
    )
    if unit == "hours":
        ticks = {hours: label for hours, label in _TICKS.items() if hours != 1 or end < 2000}
        panel.set_xlabel("Age, log scale")
    else:
        # From the end downwards, leaving out those that would crowd a neighbour.
        gap, chosen = np.log1p(end) / 9, [end]
        for hours in size * 10.0 ** np.arange(2, -4, -1):
            if gap < np.log1p(hours) < np.log1p(chosen[-1]) - gap:
                chosen.append(hours)
        ticks = {hours: f"{hours / size:.3g}" for hours in (0, *reversed(chosen))}
        panel.set_xlabel(f"Age in {unit}, log scale")
    inside = [hours for hours in ticks if start <= hours <= end]
    panel.set_xticks([hours / size for hours in inside], [ticks[hours] for hours in inside], fontsize=8)
    panel.xaxis.set_minor_locator(NullLocator())


def _title(key: Key, result: Result) -> str:
    stratum = name_of({name: value for name, value in key.items() if name != "variable"}, result._wording)
    variable = "" if key["variable"] == ALL else " x ".join(map(result._wording.words, key["variable"].split(" x ")))
    return ", ".join(filter(None, [stratum, variable]))


def _looks(levels: list[str]) -> Iterator[dict[str, Any]]:
    known = [level for level in levels if level != _MISSING]
    colours = shades(len(known)) if len(known) > _MOST_COLOURED and all(map(span_of, known)) else None
    for level in levels:
        if level == _MISSING:
            yield {"color": "#777777", "linestyle": ":", "shade": 0}
        else:
            i = known.index(level)
            yield ({"color": colours[i]} if colours else style(i)) | {"shade": 0.16 if len(known) <= 4 else 0.08}


def _by_stratum(
    result: Result, draw: Callable[[Panel, Key, str, dict[str, Any]], None]
) -> tuple[Page, list[list[Panel]]]:
    """Return a panel for each variable, with its levels and the population. Returns those of each variable together."""
    views = split(result.curves, [*result._keys, "variable"])
    views = [view for view in views if view[0]["variable"] != ALL] or views
    figure, axes = panels(min(len(views), MOST_PANELS), columns=3 if len(views) > 4 else 2, height=2.8)
    note_blanks(figure, result.settings)
    alike: dict[tuple[Any, str], list[Panel]] = {}
    for panel, (key, own) in zip(axes, first(views, MOST_PANELS, figure, "panels"), strict=True):
        levels = own["level"].unique().to_pylist() if key["variable"] != ALL else []
        levels = list(first(levels, MOST_SERIES, figure, "levels"))
        for level, look in zip(levels, _looks(levels), strict=True):
            draw(panel, key | {"level": level}, level, look | {"linewidth": 1.2})
        thick = {"color": "#a0a0a0", "linewidth": 3.5, "zorder": 1.8} if levels else style(0)
        draw(panel, key | {"variable": ALL}, "population" if levels else "", thick)
        _age_axis(panel, floats(own, "hours").min(), floats(own, "hours").max(), result)
        panel.set_title(_title(key, result))
        own_legend(panel)
        alike.setdefault((key.get("outcome"), key["variable"]), []).append(panel)
    return figure, list(alike.values())


def _hazard_limits(observed: Floats, splined: Floats) -> tuple[float, float]:
    """Choose the axis by the observed rates, since a spline dives towards zero beside an interval without deaths."""
    if len(observed):
        is_near = (splined >= observed.min() / _SPLINE_ROOM) & (splined <= observed.max() * _SPLINE_ROOM)
        splined = np.append(observed, splined[is_near])
    return limits_of(np.array([splined, splined / 1.2, splined * 1.2]), log=True)


def _hazards(result: Result) -> Figure:
    unit = users_unit(result.settings)
    size, observed = HOURS[unit], dict[Panel, list[float]]()

    def draw(panel: Panel, key: Key, label: str, look: dict[str, Any]) -> None:
        """Draw the spline, over a step for each interval's observed rate."""
        rows, steps = select(result.curves, **key), select(result.life_table, **key)
        steps = steps.filter(floats(steps, "rate") > 0)
        starts, ends, rates = (floats(steps, name) for name in ("start_hours", "end_hours", "rate"))
        panel.hlines(rates * size, starts / size, ends / size, [look["color"]], linewidth=0.8, alpha=0.7)
        observed.setdefault(panel, []).extend(rates * size)
        hazard = np.where(floats(rows, "hazard") > 0, with_limits(rows, "hazard") * size, np.nan)
        ages = floats(rows, "hours") / size
        if "from_shape" in rows.column_names and (shaped := floats(rows, "from_shape") > 0).any():
            joined = np.convolve(shaped, [1, 1, 1], "same") > 0  # with the points where the solid line takes over
            panel.plot(ages, np.where(joined, hazard[0], np.nan), color=look["color"], linestyle=":", linewidth=0.8)
            hazard = np.where(shaped, np.nan, hazard)
        line(panel, ages, hazard, label, **look)

    figure, groups = _by_stratum(result, draw)
    for group in groups:
        rates = np.concatenate([observed[panel] for panel in group])
        splined = np.concatenate([each[0] for panel in group for each in panel.estimates])
        for panel in group:
            label = f"Deaths per {'fetus' if is_gestation(result.settings) else 'person'}-{unit[:-1]}"
            value_axis([panel], label, log=True, limits=_hazard_limits(rates, splined))
    figure.notes.append("Curves are the hazard splines, dotted where the counts do not fix their shape.")
    figure.notes.append("Thin level lines are the observed rates between the knots.")
    return finish(figure)


def _cumulative(result: Result, column: str, at_start: float, label: str) -> Figure:
    """Return the life table's estimates at the knots, in percent."""
    size = HOURS[users_unit(result.settings)]

    def draw(panel: Panel, key: Key, name: str, look: dict[str, Any]) -> None:
        rows = select(result.life_table, **key)
        ages = np.append(floats(rows, "start_hours")[:1], floats(rows, "end_hours"))
        values = np.hstack([np.full((3, min(len(rows), 1)), at_start), with_limits(rows, column)])
        line(panel, ages / size, 100 * values, name, **look)

    figure, groups = _by_stratum(result, draw)
    for group in groups:
        low, high = limits_of(np.hstack([each for panel in group for each in panel.estimates]), log=False)
        for panel in group:
            value_axis([panel], label, limits=(max(low, 0), high))
    return finish(figure)


def _selection(result: Result) -> Figure:
    unit = users_unit(result.settings)
    figure, (panel,) = panels(1, width=5.4, height=3.4)
    series = first(split(result.selection, [*result._keys, "variable"]), MOST_SERIES, figure)
    for i, (key, rows) in enumerate(series):
        shares = 100 * with_limits(rows, "selection_share")
        look = style(i, markers=True, shade=0.16 if len(series) <= 4 else 0.08)
        line(panel, floats(rows, "hours") / HOURS[unit], shares, _title(key, result), **look)
    shares = np.hstack(panel.estimates)
    sound = shares[:, (shares[0] >= _SHARES[0]) & (shares[0] <= _SHARES[1])]
    reach = 1.5 * np.abs(sound[0]).max(initial=0)  # the bands of a share can be wider than any share
    low, high = limits_of(np.clip(sound, -reach, reach), log=False, including=[0])
    value_axis([panel], "Share of the hazard's slope due to selection (%)", null=0, limits=(low, high))
    if beyond := int(((shares[0] < low) | (shares[0] > high)).sum()):
        figure.notes.append(f"Shares beyond the axis, where the hazard is nearly flat: {beyond}.")
    start = floats(result.life_table, "start_hours").min()
    _age_axis(panel, start, max(floats(result.selection, "hours").max(), start + 1), result)
    return finish(figure)


def charts(result: Result) -> list[Chart]:
    bands = f"Bands are {result._wording.level} intervals."
    own_axes, by = "Each variable has its own vertical axis.", f"by {_clock(result)} and stratum"
    hazards = (
        f"{bands} Level lines are the observed rates between the knots; within one, the curve's course is the spline's "
        f"shape and not data. {own_axes}"
    )
    if len(result.selection):
        hazards += " Where the thick population curve falls faster than the strata, the frail are being selected out."
    found = [Chart("hazards", f"Hazard of death {by}", hazards, partial(_hazards, result))]
    if "survival_end" in result.life_table.column_names:
        causes = " from all causes" if result.settings.get("competing") else ""
        reading = f"Kaplan-Meier survival{causes} at the knots, joined by straight lines. {bands} {own_axes}"
        draw = partial(_cumulative, result, "survival_end", 1, "Surviving (%)")
        found.append(Chart("survival", f"Survival {by}", reading, draw))
    if result.settings.get("competing"):
        reading = f"The share who have had the event by each knot, allowing for the competing causes. {bands}"
        draw = partial(_cumulative, result, "incidence", 0, "Cumulative incidence (%)")
        found.append(Chart("incidence", f"Cumulative incidence {by}", reading, draw))
    if np.isfinite(floats(result.selection, "selection_share")).any():
        reading = (
            "The part of the fall in the hazard that comes from high-risk strata dying out. It is erratic where the "
            f"hazard is nearly flat. {bands}"
        )
        found.append(Chart("selection", "Mortality selection", reading, partial(_selection, result)))
    return found
