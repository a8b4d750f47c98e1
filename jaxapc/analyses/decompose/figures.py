"""The two groups' rates, beside the parts of their difference in both directions."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from jaxapc.analyses.follow_up.times import HOURS, users_unit
from jaxapc.base.arrays import Floats
from jaxapc.language.options import assignments
from jaxapc.language.variables import parse_variable
from jaxapc.language.wording import Wording
from jaxapc.models.families import FAMILIES
from jaxapc.results.document import Chart
from jaxapc.results.figure_axes import limits_of, mark_beyond, value_axis
from jaxapc.results.figure_layout import TICK_SIZE, Panel, inert
from jaxapc.results.figures import dodge, finish, first, name_of, own_legend, panels, points, style, with_limits
from jaxapc.results.result import Result
from jaxapc.results.tables import floats, free_name, select, split

_MOST_PAIRS, _MOST_TERMS = 8, 30
_PARTS = {"total": "Whole difference", "coefficients": "Coefficients", "composition": "Composition"}


def _pairs(summary: pa.Table, keys: list[str]) -> list[dict[str, Any]]:
    """Each comparison once, in the direction that comes first."""
    found: list[dict[str, Any]] = []
    for key, _ in split(summary, [*keys, "group_a", "group_b"]):
        if _swapped(key) not in found:
            found.append(key)
    return found


def _swapped(key: dict[str, Any]) -> dict[str, Any]:
    return key | {"group_a": key["group_b"], "group_b": key["group_a"]}


def _compared(result: Result, key: dict[str, Any]) -> tuple[str, list[str], list[str]]:
    """What tells the two groups apart, their levels of it, and their names where those must stand alone."""
    levels = [key["group_a"], key["group_b"]]
    if result.settings["intervals"] is not None:  # as in [0, 24) hours
        levels = [level.replace("[", "").replace(", ", " to ").replace(")", "") for level in levels]
        return "Age", levels, levels
    column = parse_variable(assignments(result.settings["between"], "between", "smoke=1,0")[0][0]).column
    return result._wording.words(column), levels, [name_of({column: level}, result._wording) for level in levels]


def _rates(panel: Panel, rates: Floats, names: list[str], unit: str) -> None:
    panel.inches = (1.9, panel.inches[1])
    bars = panel.bar([0, 1], rates, width=0.6, color=[style(i)["color"] for i in range(2)])
    texts = [f"{rate:,.0f}" if rate >= 100 else f"{rate:#.3g}" for rate in rates]
    panel.bar_label(bars, texts, padding=2, fontsize=TICK_SIZE)
    panel.set_xticks([0, 1], [inert(name, 12) for name in names])
    panel.grid(axis="x", visible=False)
    value_axis([panel], f"Rate per 1,000 {unit}", limits=(0, 1.15 * np.nan_to_num(rates).max() or 1))


def _by_row(summary: pa.Table, variables: pa.Table, terms: list[str]) -> Floats:
    """The parts and then the composition's terms, per 1,000."""
    rows = [select(summary, part=part) for part in _PARTS] + [select(variables, term=term) for term in terms]
    return 1000 * np.hstack([with_limits(row, "estimate") if len(row) else np.full((3, 1), np.nan) for row in rows])


def _term_name(term: str, variables: pa.Table, wording: Wording) -> str:
    is_set = select(variables, term=term)["is_set"][0].as_py()
    return f"from the set {wording.words(term)}" if is_set else f"from {wording.words(term)}"


def _limits(values: Floats) -> tuple[float, float]:
    """Where the variables' parts nearly cancel, they are far less certain than their sum, and do not set the axis."""
    widths = values[2] - values[1]
    is_vague = widths > 10 * np.nan_to_num(widths[:, : len(_PARTS)]).max()
    return limits_of(values[:, ~is_vague], log=False, including=[0])


def _parts(result: Result, summary: pa.Table, variables: pa.Table, unit: str) -> Figure:
    wording, pairs = result._wording, _pairs(summary, result._keys)
    variables = select(variables, part="composition")
    terms = [term for term in variables["term"].unique().to_pylist() if term != "intercept"]
    height = max(0.3 * (len(_PARTS) + min(len(terms), _MOST_TERMS)), 2)
    figure, _ = panels(2 * min(len(pairs), _MOST_PAIRS), columns=2, width=4.2, height=height)
    terms = list(first(terms, _MOST_TERMS, figure, "variables"))
    labels = [*_PARTS.values(), *(_term_name(term, variables, wording) for term in terms)]
    rows = np.arange(len(labels), dtype=np.float64)
    for (left, right), key in zip(figure.rows, first(pairs, _MOST_PAIRS, figure, "comparisons"), strict=True):
        variable, levels, names = _compared(result, key)
        own = select(summary, **key)
        _rates(left, 1000 * np.array([floats(own, name)[0] for name in ("rate_a", "rate_b")]), levels, unit)
        left.set_xlabel(variable)
        left.set_title(name_of({name: key[name] for name in result._keys if name in key}, wording))
        forward = _by_row(own, select(variables, **key), terms)
        backward = -_by_row(select(summary, **_swapped(key)), select(variables, **_swapped(key)), terms)[[0, 2, 1]]
        for i, values in enumerate((forward, backward)):
            points(right, rows + dodge(i, 2), values, names[i], "x", **style(i, markers=True))
        own_legend(right, "Composition valued at the coefficients of")
        limits = _limits(np.stack([forward, backward], axis=1))
        value_axis([right], f"Difference per 1,000 {unit}", null=0, limits=limits, along="x")
        for i, values in enumerate((forward, backward)):
            mark_beyond(right, values, rows + dodge(i, 2), style(i)["color"])
        right.set_yticks(rows, [inert(label) for label in labels])
        right.axhline(len(_PARTS) - 0.5, color="#bbbbbb", linewidth=0.8)
        right.grid(axis="y", visible=False)
        right.set(
            ylim=(len(labels) - 0.5, -0.5), title=f"Rate of \u201c{names[0]}\u201d minus that of \u201c{names[1]}\u201d"
        )
    return finish(figure)


def _kitagawa(result: Result, table: pa.Table, unit: str, scale: float) -> Figure:
    pairs = split(table, [*result._keys, "group_a", "group_b"])
    height = max(0.3 * min(max(len(rows) for _, rows in pairs), _MOST_TERMS), 2)
    figure, axes = panels(min(len(pairs), _MOST_PAIRS), columns=2, width=4.8, height=height)
    for panel, (key, own) in zip(axes, first(pairs, _MOST_PAIRS, figure, "comparisons"), strict=True):
        levels = first(own["level"].to_pylist(), _MOST_TERMS, figure, "levels")
        rows, drawn = np.arange(len(levels), dtype=np.float64), []
        for i, (part, label) in enumerate((("composition", "Composition"), ("coefficients", "Rates"))):
            columns = [free_name(part + end, result._keys) for end in ("", "_low", "_high")]
            drawn.append(scale * np.array([floats(own, name)[: len(levels)] for name in columns]))
            points(panel, rows + dodge(i, 2), drawn[-1], label, "x", **style(i, markers=True))
        own_legend(panel)
        limits = limits_of(np.hstack(drawn), log=False, including=[0])
        value_axis([panel], f"Difference per 1,000 {unit}", null=0, limits=limits, along="x")
        panel.set_yticks(rows, [inert(level) for level in levels])
        panel.grid(axis="y", visible=False)
        stratum = name_of({name: key[name] for name in result._keys if name in key}, result._wording)
        title = " minus ".join(_compared(result, key)[2])
        panel.set(ylim=(len(levels) - 0.5, -0.5), title=", ".join(filter(None, [stratum, title])))
    return finish(figure)


def charts(result: Result, summary: pa.Table, variables: pa.Table, kitagawa: pa.Table, unit: str) -> list[Chart]:
    """`summary` and `variables` have their estimates in the user's unit, and `unit` is what the rates are per."""
    reading = (
        "On the left are the two rates, and on the right the parts of their difference. Composition is the part that "
        "the groups' different make-up explains, and below the rule it is split by variable. Its size depends on "
        "which group's risks are used, so both are drawn; the second is the tables' reverse comparison, with its "
        f"sign changed. Whiskers are {result._wording.level} intervals."
    )
    is_timed = result.settings["intervals"] is not None and not FAMILIES[result.settings["family"]].is_binomial
    hours = HOURS[users_unit(result.settings)] if is_timed else 1
    rates = {name: pa.array(hours * floats(result.summary, name)) for name in ("rate_a", "rate_b")}
    summary = pa.table({name: summary[name] for name in summary.column_names} | rates)
    draw = partial(_parts, result, summary, variables, unit)
    found = [Chart("parts", "The two rates, and the parts of their difference", reading, draw)]
    if len(kitagawa):
        reading = (
            "What each level adds to the difference, because it holds different shares of the two groups (composition) "
            f"or has different rates in them. Whiskers are {result._wording.level} intervals."
        )
        draw = partial(_kitagawa, result, kitagawa, unit, 1000 * hours)
        found.append(Chart("kitagawa", "Kitagawa's parts by level", reading, draw))
    return found
