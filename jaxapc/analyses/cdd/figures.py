"""Gage's Figures 2 to 4, and views that show how well the mixture fits."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from jaxapc.base.arrays import Floats, ratio
from jaxapc.language.labels import plain
from jaxapc.results.document import Chart
from jaxapc.results.figure_axes import limits_of, value_axis
from jaxapc.results.figure_layout import Panel
from jaxapc.results.figures import (
    MOST_PANELS,
    MOST_SERIES,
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
from jaxapc.results.tables import floats, select, split

_DEATHS = "Deaths per 1,000 births"
_MOST_ROWS = 8
_FEWEST_BIRTHS = 10  # in a bin. The fitted rate of fewer is that of their own covariates, and jumps about.
_FEWEST_ALONG_A_LINE = 4  # a covariate with fewer values has nothing between them
_BLACK = 6


def _grams(result: Result) -> str:
    return result._wording.labels.get(result.settings["birth_weight"], "Birth weight (g)")


def _covariate(result: Result) -> tuple[str, Floats]:
    """Return the covariate's name and its values."""
    values = np.unique(floats(result.curves, "covariate"))
    return result._wording.words(result.settings["covariate"]), values[np.isfinite(values)]


def _along(panel: Panel, x: Floats, y: Floats, label: str, i: int, count: int, covariate: tuple[str, Floats]) -> None:
    """Draw the i-th of `count` series as a line, or as points side by side where the covariate has few values."""
    title, values = covariate
    panel.set_xlabel(title)
    if len(values) >= _FEWEST_ALONG_A_LINE:
        line(panel, x, y, label, **style(i, shade=0.16 if count <= 4 else 0.08))
        return
    points(panel, np.searchsorted(values, x) + dodge(i, count, 0.5), y, label, **style(i, markers=True))
    panel.set_xticks(range(len(values)), [plain(value) for value in values])
    panel.set_xlim(-0.5, len(values) - 0.5)


def _by_covariate(result: Result, views: list[tuple[str, str, str, float]]) -> Figure:
    figure, axes = panels(len(views))
    wording, covariate = result._wording, _covariate(result)
    strata = first(split(result.curves, result._keys), MOST_SERIES, figure)
    for panel, (quantity, component, label, factor) in zip(axes, views, strict=True):
        for i, (key, own) in enumerate(strata):
            rows = select(own, quantity=quantity, component=component)
            x, y = floats(rows, "covariate"), factor * with_limits(rows, "estimate")
            _along(panel, x, y, name_of(key, wording), i, len(strata), covariate)
            if component == "total" and len(covariate[1]) < _FEWEST_ALONG_A_LINE:
                counts = select(result.fit, axis="covariate", **key)
                place = np.abs(covariate[1] - floats(counts, "start")[:, None]).argmin(axis=1)
                observed = factor * ratio(floats(counts, "deaths"), floats(counts, "births"))
                beside = place + dodge(i, len(strata), 0.5) + 0.2 / len(strata)
                points(panel, beside, np.where(observed > 0, observed, np.nan), marker="x", color=style(i)["color"])
                figure.notes[:] = dict.fromkeys([*figure.notes, "Crosses are the observed rates."])
        panel.set_title("All births" if component == "total" else f"{component.capitalize()} component")
        if quantity == "mortality":
            value_axis([panel], label, log=True)
        else:
            low, high = limits_of(np.hstack(panel.estimates), log=False)
            value_axis([panel], label, limits=(max(low, 0), high))
    return finish(figure, names_of(result._keys, wording))


def _by_weight(result: Result) -> Figure:
    strata = split(select(result.curves, quantity="mortality_by_weight"), result._keys)
    figure, axes = panels(3 * min(len(strata), _MOST_ROWS), height=2.3)
    styles: dict[str, int] = {}
    for row, (key, own) in zip(figure.rows, first(strata, _MOST_ROWS, figure), strict=True):
        for panel, component in zip(row, ("primary", "secondary", "total"), strict=True):
            for at, rows in split(select(own, component=component), ["covariate"]):
                label = "" if at["covariate"] is None else f"{at['covariate']:g}"
                look = style(styles.setdefault(label, len(styles)))
                line(panel, floats(rows, "birth_weight"), 1000 * with_limits(rows, "estimate"), label, **look)
            title = ", ".join(filter(None, [name_of(key, result._wording), component]))
            panel.set(xlabel=_grams(result), title=title)
    low, high = limits_of(np.hstack([each for panel in axes for each in panel.estimates]), log=True)
    value_axis(axes, _DEATHS, log=True, limits=(max(low, min(0.05, high / 100)), min(high, 1300)))
    return finish(figure, result._wording.words(result.settings["covariate"] or ""))


def _fit(result: Result) -> Figure:
    strata, has_deaths = split(result.fit, result._keys), result.fit["deaths"].null_count < len(result.fit)
    columns = 3 if has_deaths else 2
    figure, _ = panels(columns * min(len(strata), _MOST_ROWS), columns, height=2.3)
    curves = (
        ("primary", "primary component", 0),
        ("secondary", "secondary component", 1),
        ("births", "fitted", _BLACK),
    )
    for row, (key, own) in zip(figure.rows, first(strata, _MOST_ROWS, figure), strict=True):
        rows = select(own, axis="birth_weight")
        starts, ends, births = (floats(rows, name) for name in ("start", "end", "births"))
        middle = (starts + ends) / 2
        for panel in row[:2]:
            steps = np.column_stack([starts, ends]).ravel(), np.repeat(births, 2)
            panel.entries["observed"] = panel.fill_between(*steps, color="#d5d5d5", linewidth=0)
            for name, label, i in curves:
                line(panel, middle, floats(rows, f"expected_{name}"), label, **style(i, linewidth=1.2))
        value_axis(row[:1], "Births per 100 g", limits=(0, 1.1 * births.max()))
        value_axis(row[1:2], "Births per 100 g", log=True, limits=(0.5, 2 * births.max()))
        if has_deaths:
            observed, expected = (1000 * ratio(floats(rows, name), births) for name in ("deaths", "expected_deaths"))
            seen = style(0, markers=True, linestyle="", color="#999999")
            line(row[2], middle, np.where(observed > 0, observed, np.nan), **seen)
            line(row[2], middle, np.where(births >= _FEWEST_BIRTHS, expected, np.nan), **style(_BLACK, linewidth=1.2))
            value_axis(row[2:], _DEATHS, log=True)
        stratum = name_of(key, result._wording)
        for panel, view in zip(row, ("births", "the tails", "mortality"), strict=False):
            panel.set(xlabel=_grams(result), title=f"{stratum}: {view}" if stratum else view.capitalize())
    return finish(figure)


def _channels(result: Result) -> Figure:
    strata, covariate = split(result.decomposition, result._keys), _covariate(result)
    figure, axes = panels(min(len(strata), MOST_PANELS), columns=4 if len(strata) > 6 else 3, width=2.9)
    for panel, (key, own) in zip(axes, first(strata, MOST_PANELS, figure), strict=True):
        channels = split(own, ["channel"])
        for i, (channel, rows) in enumerate(channels):
            label, change = channel["channel"].replace("_", " "), 1000 * with_limits(rows, "estimate")
            x = floats(rows, "covariate")
            _along(panel, x, change if label == "total" else change[0], label, i, len(channels), covariate)
        panel.set_title(name_of(key, result._wording))
        value_axis([panel], "Change in deaths per 1,000", null=0)
    return finish(figure, "Channel")


def charts(result: Result) -> list[Chart]:
    components, level = ("primary", "secondary"), result._wording.level
    density = [("mean", c, "Mean (g)", 1.0) for c in components] + [
        ("share", "secondary", "Share of births (%)", 100.0)
    ]
    density += [("sd", c, "Standard deviation (g)", 1.0) for c in components]
    rates = [("mortality", component, _DEATHS, 1000.0) for component in ("total", *components)]
    varies, dies = bool(result.settings["covariate"]), len(select(result.curves, quantity="mortality")) > 0
    found = [
        (
            True,
            Chart(
                "fit",
                "The fitted mixture against the data",
                "The black curves should follow the grey bars and points. The log scale shows the tails, where "
                "most deaths are.",
                partial(_fit, result),
            ),
        ),
        (
            varies,
            Chart(
                "components",
                "The two components by the covariate",
                f"How the covariate moves the weights of each component, and its share, with {level} intervals.",
                partial(_by_covariate, result, density),
            ),
        ),
        (
            varies and dies,
            Chart(
                "mortality",
                "Mortality by the covariate",
                f"Mortality over all weights, in total and within each component, with {level} intervals.",
                partial(_by_covariate, result, rates),
            ),
        ),
        (
            dies,
            Chart(
                "mortality_by_weight",
                "Mortality by birth weight",
                "A shift up or down is a direct effect. A shift sideways that only follows the mean weight is no "
                f"effect at all. Bands are {level} intervals.",
                partial(_by_weight, result),
            ),
        ),
        (
            len(result.decomposition) > 0,
            Chart(
                "channels",
                "How the covariate changes mortality",
                "The coloured parts add up to the black total, which is the change from the reference value and has "
                f"a {level} interval.",
                partial(_channels, result),
            ),
        ),
    ]
    return [chart for wanted, chart in found if wanted and len(result.fit)]
