"""The figures of an age-period-cohort fit. They are drawn from the tables alone, so a loaded result has them too."""

from collections.abc import Callable
from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from jaxapc.analyses.apc import lexis_figures as lexis
from jaxapc.analyses.apc.figure_scales import DrawnScale, drawn_scale
from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.narrative import ApcNarrative
from jaxapc.base.arrays import Floats
from jaxapc.models.families import FAMILIES
from jaxapc.results.document import Chart
from jaxapc.results.figure_axes import ratio_axis, value_axis
from jaxapc.results.figure_layout import Panel
from jaxapc.results.figures import (
    MOST_SERIES,
    base_name,
    finish,
    first,
    line,
    name_of,
    names_of,
    panels,
    style,
    with_limits,
)
from jaxapc.results.result import Result
from jaxapc.results.tables import floats, select, split

_MOST_MARKED = 30
_MOST_ROWS = 8
_YELLOW = "#F9F4B4"
_WIDE_FOLD = 12  # rates further apart than this get a log axis


def _exp(values: Floats) -> Floats:
    return np.asarray(np.exp(np.clip(values, -60, 60)))


def _series(panel: Panel, scale: DrawnScale, rows: pa.Table, values: Floats, label: str, i: int) -> None:
    line(panel, scale.places(floats(rows, "value")), values, label, **style(i, len(rows) <= _MOST_MARKED))


def _dotted(panel: Panel, value: float, i: int) -> None:
    if np.isfinite(value):
        panel.axhline(value, color=style(i)["color"], linestyle=":", linewidth=1)
        panel.estimates.append(np.full((3, 1), value))


def _is_wide(rates: Floats) -> bool:
    rates = rates[np.isfinite(rates) & (rates > 0)]
    return bool(len(rates) and rates.max() > _WIDE_FOLD * rates.min())


def _by_scale(result: Result, table: pa.Table, name: str, label: str) -> Figure:
    """Draw a row of age, period and cohort panels for each outcome.

    The column `name` holds rates or ratios, or if it is `estimate` the logs of ratios.
    """
    outcomes, wording = split(table, ["outcome"]), result._wording
    scales = {scale: drawn_scale(result, scale) for scale in SCALES}
    figure, _ = panels(3 * min(len(outcomes), _MOST_ROWS), height=2.8 if len(outcomes) == 1 else 2.1)
    keys = [key for key in result._keys if key != "outcome"]
    order = [key for key, _ in first(split(table, keys), MOST_SERIES, figure)]
    bases = table["base"].unique() if "base" in table.column_names else []
    log = any(_is_wide(floats(own, name)) for _, own in outcomes)
    for row, (outcome, own) in zip(figure.rows, first(outcomes, _MOST_ROWS, figure, "outcomes"), strict=True):
        for i, key in enumerate(order):
            stratum = select(own, **key)
            named = name_of(key, wording)
            if len(bases) > 1 and len(stratum):
                named += f" against {base_name(stratum['base'][0].as_py(), result._keys, wording)}"
            central = floats(select(stratum, term="intercept"), name)
            for panel, (term, scale) in zip(row, scales.items(), strict=True):
                values = with_limits(rows := select(stratum, term=term), name)
                _series(panel, scale, rows, _exp(values) if name == "estimate" else values, named, i)
                if name != "estimate" and len(central):
                    _dotted(panel, central[0], i)
        for panel, scale in zip(row, scales.values(), strict=True):
            scale.mark(panel)
        row[1].set_title(name_of(outcome, wording))
        if name == "rate":
            value_axis(row, label, log=log)
        else:
            ratio_axis(row, label)
    return finish(figure, names_of(keys, wording))


def _estimable(result: Result, rate: str, ratio: str) -> Figure:
    settings, wording = result.settings, result._wording

    def as_rate(y: Floats) -> Floats:
        return np.asarray(settings["per"] * FAMILIES[settings["family"]].inverse_link(y))

    def as_percent(y: Floats) -> Floats:
        return 100 * (_exp(y) - 1)

    views: list[tuple[str, str, str, Callable[[Floats], Floats]]] = [
        ("longitudinal_age", "age", "Longitudinal age curve", as_rate),
        ("period_ratio", "period", "Period, with the drift", _exp),
        ("cohort_ratio", "cohort", "Cohort, with the drift", _exp),
        ("local_drift", "age", "Local and net (dotted) drift", as_percent),
        ("deviation", "period", "Period, without its trend", _exp),
        ("deviation", "cohort", "Cohort, without its trend", _exp),
    ]
    figure, axes = panels(len(views))
    scales = {scale: drawn_scale(result, scale) for scale in SCALES}
    series = first(split(result.estimable, result._keys), MOST_SERIES, figure)
    for panel, (function, term, title, shown) in zip(axes, views, strict=True):
        for i, (key, own) in enumerate(series):
            rows = select(own, function=function, term=term)
            _series(panel, scales[term], rows, shown(with_limits(rows, "estimate")), name_of(key, wording), i)
            if function == "local_drift":
                _dotted(panel, shown(floats(select(own, function="net_drift"), "estimate"))[0], i)
        scales[term].mark(panel)
        panel.set_title(title)
    value_axis(axes[:1], rate, log=True)
    ratio_axis(axes[1:3], ratio)
    value_axis(axes[3:4], f"Change {ApcNarrative(result._tables, result._record).per_step} (%)", null=0)
    ratio_axis(axes[4:], f"{ratio} to the trend")
    return finish(figure, names_of(result._keys, wording))


def _allowed(panel: Panel, x: Floats, low: Floats, high: Floats) -> Artist:
    """Draw the range that the assumptions allow.

    Bounds that are open on one side are bars, since a band between them would cover what they rule out.
    """
    if np.isfinite([low, high]).all():
        return panel.fill_between(x, _exp(low), _exp(high), color=_YELLOW, linewidth=0, zorder=1)
    return panel.vlines(x, _exp(low), _exp(high), color=_YELLOW, linewidth=min(110 / len(x), 9), zorder=1)


def _sensitivity(result: Result, ratio: str) -> Figure:
    strata = split(result.solutions, result._keys)
    scales = {scale: drawn_scale(result, scale) for scale in SCALES}
    choices = result.solutions["choice"].unique().to_pylist()
    figure, _ = panels(3 * min(len(strata), 4), height=2.2)
    for row, (key, own) in zip(figure.rows, first(strata, 4, figure), strict=True):
        for panel, (term, scale) in zip(row, scales.items(), strict=True):
            for choice, rows in split(select(own, term=term), ["choice"]):
                i = choices.index(choice["choice"])
                look = {"color": "#bbbbbb", "linewidth": 5} if i == 0 else style(i - 1)
                x = scale.places(floats(rows, "value"))
                line(panel, x, _exp(floats(rows, "estimate")), choice["choice"], **look)
            if len(bounds := select(result.bounds, term=term, **key)[1:]):
                x, low, high = scale.places(floats(bounds, "value")), floats(bounds, "low"), floats(bounds, "high")
                panel.entries["allowed by the assumptions"] = _allowed(panel, x, low, high)
            scale.mark(panel)
        row[1].set_title(name_of(key, result._wording))
        ratio_axis(row, f"{ratio} to the mean")
    return finish(figure, "Identifying choice")


def loess(x: Floats, y: Floats, at: Floats, span: float = 0.75) -> tuple[Floats, Floats]:
    """Return a smooth curve of local quadratics with tricube weights, and its standard errors."""

    def weights(point: float) -> Floats:
        distance = np.abs(x - point)
        reach = max(np.sort(distance)[max(int(span * len(x)) - 1, 0)], *np.unique(distance)[:4]) * 1.0001
        root = np.maximum(1 - (distance / reach) ** 3, 0) ** 1.5
        return np.asarray(np.linalg.pinv(np.vander((x - point) / reach, 3, increasing=True) * root[:, None])[0] * root)

    distinct, place = np.unique(x, return_inverse=True)
    own = np.array([weights(point) for point in distinct])
    freedom = len(x) - 2 * own[place, np.arange(len(x))].sum() + (own**2).sum(axis=1)[place].sum()
    spread = np.sqrt(((y - (own @ y)[place]) ** 2).sum() / max(freedom, 1))
    rows = np.array([weights(point) for point in at])
    return rows @ y, spread * np.sqrt((rows**2).sum(axis=1))


def _residuals(result: Result) -> Figure:
    figure, (panel,) = panels(1, height=3.3)
    wording, cohort = result._wording, drawn_scale(result, "cohort")
    z = NormalDist().inv_cdf(0.5 + wording.confidence / 2)
    for i, (key, rows) in enumerate(first(split(result.fitted, result._keys), MOST_SERIES, figure)):
        x, y = cohort.places(floats(rows, "cohort_value")), floats(rows, "residual")
        smooth, error = loess(x, y, at := np.linspace(x.min(), x.max(), 80))
        line(panel, x, np.exp(y), **style(i, True, linestyle="", alpha=0.55))
        line(panel, at, np.exp([smooth, smooth - z * error, smooth + z * error]), name_of(key, wording), **style(i))
    cohort.mark(panel)
    ratio_axis([panel], "Observed rate over that from age and period")
    return finish(figure, names_of(result._keys, wording))


def _standardised(result: Result, rate: str) -> Figure:
    figure, (panel,) = panels(1, height=3.2)
    wording, period = result._wording, drawn_scale(result, "period")
    for i, (key, rows) in enumerate(first(split(result.standardised, result._keys), MOST_SERIES, figure)):
        x = period.places(floats(rows, "period_value"))
        line(panel, x, with_limits(rows, "rate"), name_of(key, wording), **style(i, len(rows) <= _MOST_MARKED))
    period.mark(panel)
    log = _is_wide(floats(result.standardised, "rate"))
    value_axis([panel], f"Age-standardised {rate.lower()}", log=log, from_zero=not log)
    return finish(figure, names_of(result._keys, wording))


def charts(result: Result, method: str) -> list[Chart]:
    settings, level = result.settings, result._wording.level
    rate, ratio = f"Rate per {settings['per']:,g}", FAMILIES[settings["family"]].ratio_name.capitalize()
    between, adjusted = select(result.contrasts, kind="between"), select(result.adjusted_rates, held="none")
    ratios = select(result.contrasts, kind="within")
    choice = "The tilt depends on the identifying choice; the bends do not."
    bases = between["base"].unique().to_pylist()
    base = base_name(bases[0], result._keys, result._wording) if len(bases) == 1 else "the base group"
    found: list[tuple[Any, Chart]] = [
        (
            method == "median-polish",
            Chart(
                "residuals",
                "Median-polish residuals by cohort",
                "Points above 1 are cells whose rate is higher than age and period alone predict. The curve is a "
                f"loess with its {level} band.",
                partial(_residuals, result),
            ),
        ),
        (
            len(result.rates),
            Chart(
                "rates",
                "Rates by age, period and cohort",
                f"Each panel varies one scale and holds the other two at their reference or mean. Bands are {level} "
                f"intervals, and dotted lines the central rates. {choice}",
                partial(_by_scale, result, result.rates, "rate", rate),
            ),
        ),
        (
            len(ratios) and method != "median-polish" and len(select(ratios, term="age")),
            Chart(
                "effects",
                "Effects as ratios",
                f"Each level against its scale's reference or mean, with {level} bands. {choice}",
                partial(_by_scale, result, ratios, "ratio", ratio),
            ),
        ),
        (
            method == "median-polish",
            Chart(
                "effects",
                "Median-polish effects",
                "Age and period effects come from the polish, and cohort effects from its residuals.",
                partial(_by_scale, result, result.effects, "estimate", ratio),
            ),
        ),
        (
            len(between),
            Chart(
                "contrasts",
                "Groups against their base",
                f"Above 1, a group's rate is higher than its base group's. {choice}",
                partial(_by_scale, result, between, "ratio", f"{ratio} to {base}"),
            ),
        ),
        (
            len(result.solutions),
            Chart(
                "sensitivity",
                "The same fit under other identifying choices",
                "Every line fits the data equally well. A pattern that holds on only some of them is an "
                "assumption, not a finding.",
                partial(_sensitivity, result, ratio),
            ),
        ),
        (
            len(result.estimable),
            Chart(
                "estimable",
                "What the data identify",
                "These curves are the same under every identifying choice. The period and the cohort ratios each "
                f"show the whole drift, so they must not be multiplied. Bands are {level} intervals.",
                partial(_estimable, result, rate, ratio),
            ),
        ),
        (
            lexis.is_drawable(result.observed),
            Chart(
                "observed",
                "Observed rates by age, within period and within cohort",
                "Parallel lines on the left suggest period effects; parallel lines on the right, cohort effects. "
                f"Where the lines are few, they have {level} bands.",
                partial(lexis.by_age, result, result.observed, rate),
            ),
        ),
        (
            (settings["adjust"] or settings["linear"]) and lexis.is_drawable(adjusted),
            Chart(
                "adjusted_rates",
                "Adjusted rates by age, within period and within cohort",
                "Fitted rates at the mean of the covariates. They do not depend on the identifying choice.",
                partial(lexis.by_age, result, adjusted, rate),
            ),
        ),
        (
            lexis.is_drawable(result.observed),
            Chart(
                "lexis",
                "Observed rates on the Lexis plane",
                "A period effect shows as a column, an age effect as a row, and a cohort effect as a stripe along the "
                "diagonals. Blank cells have no events.",
                partial(lexis.heat_map, result, result.observed, rate),
            ),
        ),
        (
            len(result.surface),
            Chart(
                "surface",
                "Smoothed rates by single years",
                "Cohorts run along the rising diagonals. Blank cells have no exposure.",
                partial(lexis.heat_map, result, result.surface, rate, smoothed=True),
            ),
        ),
        (
            result.standardised["rate"].null_count < len(result.standardised),
            Chart(
                "standardised",
                "Age-standardised rates",
                f"Observed rates weighted to one age distribution, with {level} bands.",
                partial(_standardised, result, rate),
            ),
        ),
    ]
    return [chart for wanted, chart in found if wanted]
