"""Rates and ratios with their intervals: as lines along an ordered variable, and otherwise as dots."""

from functools import partial

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from jaxapc.language import values
from jaxapc.language.labels import in_label_order, label_text, span_of
from jaxapc.language.wording import Wording
from jaxapc.results.document import Chart
from jaxapc.results.figure_axes import mark_beyond, named_ticks, ratio_axis, round_ticks, value_axis
from jaxapc.results.figure_layout import Panel, inert
from jaxapc.results.figures import (
    MOST_PANELS,
    MOST_SERIES,
    base_name,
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

_OUTCOME = "outcome"
_MOST_DOTS, _FEWEST_ALONG_A_LINE = 60, 4


def _ordered(table: pa.Table, by: list[str]) -> str | None:
    """Return the variable with the most levels among those that are numbers or ranges throughout."""
    sizes = {}
    for name in by:
        levels = table[name].unique()
        if len(levels) < _FEWEST_ALONG_A_LINE or levels.null_count:
            continue
        if values.is_number(levels.type) or all(span_of(label_text(level)) for level in levels.to_pylist()):
            sizes[name] = len(levels)
    return max(sizes, key=lambda name: sizes[name], default=None)


def _lines(panel: Panel, series: list[tuple[str, pa.Table]], along: str, column: str) -> None:
    levels = pa.concat_tables([own for _, own in series])[along].unique()
    is_number = values.is_number(levels.type)
    labels = [] if is_number else in_label_order(list(map(label_text, levels.to_pylist())))
    places = {label: i for i, label in enumerate(labels)}
    for i, (name, own) in enumerate(series):
        x = floats(own, along) if is_number else np.array([places[label_text(v)] for v in own[along].to_pylist()])
        order = np.argsort(x)
        line(panel, x[order], with_limits(own, column)[:, order], name, **style(i, markers=len(own) <= 40))
    if labels:
        named_ticks(panel, range(len(labels)), labels)
    else:
        round_ticks(panel.xaxis, whole=pa.types.is_integer(levels.type))


def _dots(panel: Panel, table: pa.Table, by: list[str], column: str, wording: Wording) -> None:
    rows = np.arange(len(table))
    points(panel, rows, with_limits(table, column), along="x", **style(0))
    names = [name_of({name: row[name] for name in by}, wording) or "all" for row in table.to_pylist()]
    if column == "ratio" and len(table["base"].unique()) > 1:
        bases = [base_name(base, by, wording) for base in table["base"].to_pylist()]
        names = [f"{name} against {base}" for name, base in zip(names, bases, strict=True)]
    panel.set_yticks(rows, [inert(name, 200) for name in names])
    panel.set_ylim(len(table) - 0.5, -0.5)


def _draw(result: Result, table: pa.Table, column: str, label: str) -> Figure:
    wording, outcomes = result._wording, split(table, [_OUTCOME])
    by = [name for name in result._keys if name != _OUTCOME and name in table.column_names]
    along = _ordered(table, by)
    if along and column == "ratio" and len(table["base"].unique()) < len(table[along].unique()):
        along = None  # a line would pass over the reference level as if it were not there
    others = [name for name in by if name != along]
    height = 3 if along else 0.3 + 0.24 * min(len(outcomes[0][1]), _MOST_DOTS)
    figure, every = panels(min(len(outcomes), MOST_PANELS), columns=2, width=4.2, height=height)
    for panel, (key, own) in zip(every, first(outcomes, MOST_PANELS, figure, "outcomes"), strict=True):
        if along:
            series = first(split(own, others), MOST_SERIES, figure)
            _lines(panel, [(name_of(stratum, wording), rows) for stratum, rows in series], along, column)
            panel.set_xlabel(wording.words(along))
        else:
            own = own.slice(0, len(first(range(len(own)), _MOST_DOTS, figure)))
            _dots(panel, own, by, column, wording)
        if column == "ratio":
            ratio_axis([panel], label, "y" if along else "x")
        else:
            value_axis([panel], label, from_zero=True, along="y" if along else "x")
        if not along:
            mark_beyond(panel, with_limits(own, column), np.arange(len(own), dtype=float), style(0)["color"])
        panel.set_title(name_of(key, wording))
    return finish(figure, names_of(others, wording))


def charts(result: Result, unit: str) -> list[Chart]:
    """`unit` is what the rates are per."""
    wanted = (
        ("rates", "Rates", "rate", f"Rate {unit}"),
        ("contrasts", "Rate ratios", "ratio", "Ratio to the reference"),
        ("standardised", "Standardised rates", "rate", f"Standardised rate {unit}"),
    )
    found, reading = [], f"Bands and whiskers are {result._wording.level} intervals."
    for name, title, column, label in wanted:
        if len(table := result.tables[name]):
            if column == "ratio" and len(bases := table["base"].unique()) == 1:
                label = f"Ratio to {base_name(bases[0].as_py(), result._keys, result._wording)}"
            found.append(Chart(name, title, reading, partial(_draw, result, table, column, label)))
    return found
