"""Rates and ratios with their intervals: as lines along an ordered variable, as dots, or as a funnel."""

from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from jaxapc.analyses.rates.narrative import RatesNarrative
from jaxapc.analyses.rates.options import FEWEST_RELIABLE, UNRELIABLE
from jaxapc.base.arrays import Floats
from jaxapc.language import values
from jaxapc.language.labels import in_label_order, label_text, span_of
from jaxapc.results.document import Chart
from jaxapc.results.figure_axes import mark_beyond, named_ticks, ratio_axis, round_ticks, value_axis
from jaxapc.results.figure_layout import Page, Panel, inert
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
    note_blanks,
    panels,
    points,
    style,
    with_limits,
)
from jaxapc.results.narrative import MOST_RANGED, OUTCOME, with_value, years_of
from jaxapc.results.tables import floats, select, split
from jaxapc.results.tabulation import Row, capital, value

_MOST_DOTS, _FEWEST_ALONG_A_LINE, _MOST_OUTCOMES_IN_A_ROW = 60, 4, 7
_MOST_VECTORS = 2000  # points. More are drawn as an image, which keeps the report small.
_FAR_TAIL = 0.001  # beyond each of a funnel's outer lines
_OLDEST = 120
_GREY = "#555555"


def _ordered(table: pa.Table, by: list[str]) -> str | None:
    """Return the variable with the most levels among those that are numbers or ranges throughout."""
    sizes = {}
    for name in by:
        levels = table[name].unique()
        if len(levels) < _FEWEST_ALONG_A_LINE or levels.null_count:
            continue
        found = levels.to_pylist()
        if values.is_number(levels.type):  # very many are codes, as of counties, unless they could be ages or years
            is_scale = len(found) <= _MOST_DOTS or max(found) <= _OLDEST or bool(years_of(found))
        else:
            is_scale = all(span_of(label_text(level)) for level in found)
        if is_scale:
            sizes[name] = len(levels)
    return max(sizes, key=lambda name: sizes[name], default=None)


class _Drawing(NamedTuple):
    """One column of one table, to be drawn."""

    told: RatesNarrative
    table: pa.Table
    column: str
    label: str
    flag: str  # the column that marks rows as unreliable
    has_overall: bool = False  # the overall rate is comparable, and is drawn as a line

    @property
    def by(self) -> list[str]:
        return [name for name in self.told.strata if name in self.table.column_names]

    @property
    def along(self) -> str | None:
        along = _ordered(self.table, self.by)
        if along and self.column == "ratio" and len(self.table["base"].unique()) < len(self.table[along].unique()):
            return None  # a line would pass over the reference level as if it were not there
        return along

    @property
    def is_crowded(self) -> bool:
        return not self.along and len(self.table) > _MOST_DOTS * len(self.told.outcomes)

    @property
    def is_funnel(self) -> bool:
        """A funnel's lines are those of independent events."""
        return self.is_crowded and self.has_overall and "errors" not in self.told.details

    def draw(self) -> Figure:
        if along := self.along:
            return self._lines(along)
        return self._crowd() if self.is_crowded else self.dots(self.by)

    def _overall(self, key: Row) -> float:
        if not self.has_overall or len(self.table) <= len(self.told.outcomes):
            return np.nan
        return value(select(self.told.tables["totals"], variable=None, **key).to_pylist()[0], "rate")

    def _hollow(
        self, figure: Page, panel: Panel, rows: pa.Table, x: Any, y: Any, colour: Any, size: float = 4.5
    ) -> None:
        """Draw the unreliable estimates again, as open circles."""
        if self.flag not in rows.column_names:
            return
        marked = rows[self.flag].fill_null(False).to_numpy() & np.isfinite(floats(rows, self.column))
        if marked.any():
            look = {"color": colour, "markerfacecolor": "white", "markersize": size, "markeredgewidth": 0.8}
            look["clip_on"] = not self.is_funnel  # whose axes hold every point, and many at zero
            panel.plot(x[marked], y[marked], "o", zorder=3, rasterized=len(rows) > _MOST_VECTORS, **look)
            note = f"Open circles are unreliable: they rest on fewer than {FEWEST_RELIABLE} events."
            figure.notes[:] = dict.fromkeys([*figure.notes, note])

    def _value_axis(self, panel: Panel, along: Any = "y") -> None:
        if self.column == "ratio":
            ratio_axis([panel], self.label, along)
        else:
            value_axis([panel], self.label, from_zero=True, along=along)

    def _panels(self, shared: bool, height: float) -> tuple[Page, list[tuple[Panel, dict[str, Any], pa.Table]]]:
        """Return one panel for all the outcomes, or one for each."""
        parts = [({}, self.table)] if shared else split(self.table, [OUTCOME])
        figure, every = panels(min(len(parts), MOST_PANELS), columns=2, width=4.2, height=height)
        note_blanks(figure, self.told.settings)
        found = [
            (p, key, own) for p, (key, own) in zip(every, first(parts, MOST_PANELS, figure, "outcomes"), strict=True)
        ]
        for panel, key, _ in found:
            panel.set_title(name_of(key, self.told.wording))
        return figure, found

    def _lines(self, along: str) -> Figure:
        wording, others = self.told.wording, [name for name in self.by if name != along]
        shared = len(self.told.outcomes) > 1 and len(split(self.table, [OUTCOME, *others])) <= MOST_SERIES
        others = [OUTCOME, *others] if shared else others
        levels = self.table[along].unique()
        labels = [] if values.is_number(levels.type) else in_label_order(list(map(label_text, levels.to_pylist())))
        places = {label: i for i, label in enumerate(labels)}
        figure, parts = self._panels(shared, 3)
        for panel, _, rows in parts:
            for i, (key, own) in enumerate(first(split(rows, others), MOST_SERIES, figure)):
                x = np.array([places[label_text(v)] for v in own[along].to_pylist()]) if labels else floats(own, along)
                order, three, look = np.argsort(x), with_limits(own, self.column), style(i, markers=len(own) <= 40)
                line(panel, x[order], three[:, order], name_of(key, wording), **look)
                self._hollow(figure, panel, own, x, three[0], look["color"])
            if labels:
                named_ticks(panel, range(len(labels)), labels)
            else:
                round_ticks(panel.xaxis, whole=pa.types.is_integer(levels.type))
            panel.set_xlabel(wording.words(along))
            self._value_axis(panel)
        return finish(figure, names_of(others, wording))

    def _name(self, row: Row, keys: list[str]) -> str:
        wording = self.told.wording
        if "variable" in keys:
            return f"{capital(wording.words(row['variable']))}: {row['level']}"
        name = name_of({name: row[name] for name in keys}, wording) or "all"
        if self.column == "ratio" and len(self.table["base"].unique()) > 1:
            return f"{name} against {base_name(row['base'], keys, wording)}"
        return name

    def dots(self, keys: list[str]) -> Figure:
        """Give each group a row, which its outcomes share. Many levels without an order are sorted."""
        groups = split(self.table, keys)
        if len(keys) == 1 and len(groups) > MOST_RANGED and not _ordered(self.table, keys):
            groups.sort(key=lambda group: -np.nan_to_num(floats(group[1], self.column)[0], nan=-1))
        shared = 1 < len(self.told.outcomes) <= _MOST_OUTCOMES_IN_A_ROW
        row_height = 0.24 + 0.07 * shared * (len(self.told.outcomes) - 1)
        figure, parts = self._panels(shared, 0.3 + row_height * min(len(groups), _MOST_DOTS))
        groups = list(first(groups, _MOST_DOTS, figure))
        place_of = {tuple(key.values()): i for i, (key, _) in enumerate(groups)}
        for panel, _, rows in parts:
            series, drawn = split(rows, [OUTCOME]), []
            for i, (key, own) in enumerate(series):
                places = [place_of.get(tuple(row[name] for name in keys), np.nan) for row in own.to_pylist()]
                own, y = own.filter(np.isfinite(places)), np.array(places)[np.isfinite(places)] + dodge(i, len(series))
                three, look = with_limits(own, self.column), style(i)
                points(panel, y, three, name_of(key, self.told.wording) if shared else "", along="x", **look)
                self._hollow(figure, panel, own, three[0], y, look["color"])
                if np.isfinite(overall := self._overall(key)):
                    panel.axvline(overall, color=look["color"] if shared else _GREY, linewidth=0.8, linestyle="--")
                drawn.append((three, y, look["color"]))
            names = [self._name(own[:1].to_pylist()[0], keys) for _, own in groups]
            panel.set_yticks(range(len(groups)), [inert(name, 200) for name in names])
            panel.set_ylim(len(groups) - 0.5, -0.5)
            self._value_axis(panel, "x")
            for three, y, colour in drawn:
                mark_beyond(panel, three, y, colour)
        return finish(figure)

    def _crowd(self) -> Figure:
        """Draw every group without its name: by its exposure in a funnel, or else by its rank."""
        figure, parts = self._panels(False, 3.4)
        for panel, key, rows in parts:
            rows, overall, colour = with_value(rows, self.column), self._overall(key), style(0)["color"]
            three = with_limits(rows, self.column)
            x = floats(rows, "exposure") if self.is_funnel else 1.0 + np.argsort(np.argsort(three[0], kind="stable"))
            image = len(rows) > _MOST_VECTORS
            if self.is_funnel and len(rows):
                self._funnel(panel, np.geomspace(x.min() / 1.1, x.max() * 1.1, 200), overall)
            else:
                panel.vlines(x, three[1], three[2], color=colour, alpha=0.25, linewidth=0.6, rasterized=image)
                panel.set_xlabel(f"The {len(rows):,} groups, from lowest to highest")
            panel.plot(x, three[0], "o", color=colour, markersize=2.5, rasterized=image, clip_on=not self.is_funnel)
            panel.estimates.append(np.array([three[0]] * 3))
            self._hollow(figure, panel, rows, x, three[0], colour, 2.5)
            if np.isfinite(overall):
                panel.entries["Overall rate"] = panel.axhline(overall, color="black", linewidth=1, zorder=4)
            self._value_axis(panel)
        return finish(figure)

    def _funnel(self, panel: Panel, exposure: Floats, overall: float) -> None:
        """Draw where chance alone would keep the rates (Spiegelhalter 2005), by Cornish and Fisher's quantiles."""
        per, confidence = self.told.settings["per"], self.told.wording.confidence
        expected, risk = exposure * overall / per, overall / per * self.told.details["binomial"]
        for tail, dashes in (((1 - confidence) / 2, "--"), (_FAR_TAIL, ":")):
            z = NormalDist().inv_cdf(1 - tail)
            middle, reach = expected + (z**2 - 1) * (1 - 2 * risk) / 6, z * np.sqrt(expected * (1 - risk))
            low = np.where(
                expected > -np.log(tail), np.maximum(middle - reach, 0), 0
            )  # below that, none is no surprise
            lines = panel.plot(
                exposure,
                per * np.array([low, middle + reach]).T / exposure[:, None],
                dashes,
                color=_GREY,
                linewidth=0.9,
            )
            panel.entries[f"{100 * (1 - 2 * tail):.10g}% by chance"] = lines[0]
        panel.set_xscale("log")
        round_ticks(panel.xaxis, log=True)
        panel.set_xlabel(f"{capital(self.told.unit)} in the group, log scale")


def _reading(drawing: _Drawing) -> str:
    if drawing.is_funnel:
        return "Each point is a group. If all had the overall rate, chance alone would keep most within the curves."
    has_line = drawing.has_overall and not drawing.along and len(drawing.table) > len(drawing.told.outcomes)
    line_text = " The straight line is the overall rate." if has_line else ""
    return f"Bands and whiskers are {drawing.told.wording.level} intervals.{line_text}"


def charts(told: RatesNarrative) -> list[Chart]:
    wanted = (
        ("rates", "Rates", "rate", f"Rate {told.per}"),
        ("contrasts", "Rate ratios", "ratio", "Ratio to the reference"),
        ("standardised", "Standardised rates", "rate", f"Standardised rate {told.per}"),
    )
    found, has_overall = [], not told.details.get("causes")
    for name, title, column, label in wanted:
        if len(table := told.tables[name]) and (name != "rates" or told.strata or not told.settings.get("each")):
            if column == "ratio" and len(bases := table["base"].unique()) == 1:
                label = f"Ratio to {base_name(bases[0].as_py(), told.strata, told.wording)}"
            drawing = _Drawing(told, table, column, label, told.flag, has_overall and name == "rates")
            found.append(Chart(name, title, _reading(drawing), drawing.draw))
    if told.settings.get("each"):
        levels = told.tables["totals"].filter(told.tables["totals"]["variable"].is_valid())
        drawing = _Drawing(told, levels, "rate", f"Rate {told.per}", UNRELIABLE, has_overall)
        reading = f"Whiskers are {told.wording.level} intervals."
        if has_overall:
            reading += " The dashed line is the overall rate."
        chart = Chart("each", "Rates by one variable at a time", reading, partial(drawing.dots, ["variable", "level"]))
        found.insert(len(found) if told.strata else 0, chart)
    return found
