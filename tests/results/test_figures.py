"""What a reviewer would ask of the figures: honest limits and positions, and text that can be read."""

import functools
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxapc
from jaxapc.results.figure_axes import PlainNumbers, limits_of
from tests.helpers import COUNTS, close, one, powers, rows, simulated

LONG = "Mothers who lived in a county of fewer than 100,000 people, "


@functools.cache
def apc():
    frame = powers().replace({"race": {"black": f"{LONG}black", "white": f"{LONG}white"}})
    options = COUNTS | {"age": "age_group", "label": {"age_group": "Mother's age", "race": "Race"}, "confidence": 0.9}
    return jaxapc.fit_apc(frame, compare="race", **options)


@functools.cache
def hazard():
    return jaxapc.fit_hazard(simulated(300_000), event="died", time="age_at_death_hours", each=["race", "apgar5:5,9"])


@functools.cache
def decomposition():
    options = {"between": {"married": [True, False]}, "adjust": "race", "label": "married=Married"}
    return jaxapc.decompose(simulated(300_000), event="died", **options)


def with_columns(result, name, **columns):
    """The result, with some columns of one table replaced."""
    table = result.tables[name]
    changed = pa.table({column: table[column] for column in table.column_names} | columns)
    return type(result)({**result.tables, name: changed}, result._record)


def texts(labels):
    return [" ".join(label.get_text().split()) for label in labels]


def test_limits_follow_the_estimates():
    sound = [[1, 2, 4], [0.8, 1.6, 3.2], [1.25, 2.5, 5]]
    low, high = limits_of(np.hstack([sound, [[1e-21], [1e-40], [1e3]]]), log=True)
    assert 0.7 < low < 0.8 and 5 < high < 6
    low, high = limits_of(np.array([[0, 0, 0, 50], [-1e-3, -1e-3, -1e-3, 40], [1e-3, 1e-3, 1e-3, 60]]), log=False)
    assert low < 0 and 60 < high < 65, "a large estimate is not stray for having a larger interval"
    for nothing in (np.empty((3, 0)), np.full((3, 2), np.nan), np.zeros((3, 2)), np.ones((3, 2))):
        assert all(np.diff(limits_of(nothing, log)) > 0 for log in (False, True))


@pytest.mark.parametrize(
    ("ticks", "wanted"),
    [
        ([0, 0.25, 0.5], "0.00 0.25 0.50"),
        ([0.5, 1, 2], "0.5 1 2"),
        ([1990, 2000], "1990 2000"),
        ([0, 5000, 10_000], "0 5,000 10,000"),
        ([1e-6, 1e-5], "10⁻⁶ 10⁻⁵"),
    ],
)
def test_ticks_are_plain(ticks, wanted):
    assert PlainNumbers().format_ticks(ticks) == wanted.split()


def test_groups_stand_at_their_middles_under_their_names():
    ages = apc().plot("rates").axes[0]
    close(ages.lines[0].get_xdata(), np.arange(12.5, 45, 5))
    close(ages.get_xticks(), np.arange(12.5, 45, 5))
    assert texts(ages.get_xticklabels())[:3] == ["<15", "15-19", "20-24"] and ages.get_xlabel() == "Mother's age"


def test_long_labels_stay_whole_and_the_level_is_the_real_one():
    (legend,) = apc().plot("rates").legends
    assert texts([legend.get_title(), *legend.get_texts()]) == ["Race", f"{LONG}black", f"{LONG}white"]
    readings = " ".join(chart.reading for chart in apc()._charts())
    assert "90%" in readings and "95%" not in readings


@pytest.mark.parametrize("name", ["effects", "contrasts", "sensitivity"])
def test_ratio_axes_are_logarithmic_with_a_line_at_one(name):
    for panel in apc().plot(name).axes:
        low, high = panel.get_ylim()
        assert panel.get_yscale() == "log" and low < 1 < high
        assert any(list(line.get_ydata()) == [1, 1] for line in panel.lines)


def test_diagonals_follow_the_cohorts_that_they_name():
    panel = apc().plot("lexis").axes[0]
    ends = np.array(panel.collections[-1].get_segments())
    born = [float(text) for text in texts(panel.texts)]
    assert len(born) > 3
    close(ends[..., 0] - ends[..., 1], np.transpose([born, born]))


def test_years_without_data_stay_blank_on_the_lexis_plane():
    years = apc().observed["period_value"].to_numpy()
    single = np.array([1989, 1990, 1991, 1995.0])[np.unique(years, return_inverse=True)[1]]
    result = with_columns(apc(), "observed", period_value=single, period=[f"{year:g}" for year in single])
    mesh = result.plot("lexis").axes[0].collections[0]
    close(mesh.get_coordinates()[0, :, 0], [1989, 1990, 1991, 1992, 1995, 1996])
    assert mesh.get_array().mask.all(axis=0).tolist() == [False, False, False, True, False]


def test_a_spline_that_dives_does_not_flatten_the_hazards():
    values = hazard().curves["hazard"].to_numpy().copy()
    values[::50] = 1e-21
    rates = rows(hazard().life_table).query("rate > 0").rate
    for panel in with_columns(hazard(), "curves", hazard=values).plot("hazards").axes:
        assert rates.min() / 20 < panel.get_ylim()[0] < panel.get_ylim()[1] < rates.max() * 20


def test_a_wide_band_does_not_hide_the_selection_share():
    shares = np.full(len(hazard().selection), 0.16)
    shares[-1] = 40
    limits = {"selection_share_low": shares - 1.2, "selection_share_high": shares + 1.4}
    figure = with_columns(hazard(), "selection", selection_share=shares, **limits).plot("selection")
    low, high = figure.axes[0].get_ylim()
    assert -30 < low < 0 and 16 < high < 30
    assert texts(figure.texts) == ["Shares beyond the axis, where the hazard is nearly flat: 1."]


def test_survival_curves_are_the_life_tables():
    panel = hazard().plot("survival").axes[1]
    for line, level in zip(panel.lines, texts(panel.get_legend().get_texts()), strict=True):
        wanted = {"variable": "all"} if level == "population" else {"variable": "apgar5", "level": level}
        close(line.get_ydata(), [100, *100 * rows(hazard().life_table, **wanted).survival_end])
        assert line.get_ydata().min() > panel.get_ylim()[0]


def test_a_decomposition_shows_both_rates_and_names_its_groups():
    rates, parts = decomposition().plot().axes
    births = simulated(300_000).to_pandas()
    wanted = [1000 * births.died[births.married == level].mean() for level in (True, False)]
    close([bar.get_height() for bar in rates.patches], wanted)
    assert (
        " ".join(parts.get_title().split())
        == "Rate of \u201cMarried: true\u201d minus that of \u201cMarried: false\u201d"
    )
    reverse = one(decomposition().summary, group_a="false", part="composition").estimate
    close(parts.lines[1].get_xdata()[[0, 2]], [wanted[0] - wanted[1], -1000 * reverse])


def test_a_binary_covariate_is_drawn_as_points():
    rng = np.random.default_rng(0)
    boy, is_secondary = rng.integers(0, 2, 20_000), rng.random(20_000) < 0.1
    grams = np.where(is_secondary, rng.normal(2600, 800, 20_000), rng.normal(3300, 450, 20_000)) + 100 * boy
    births = pd.DataFrame({"birth_weight": grams.clip(300).round(-1), "boy": boy})
    for panel in jaxapc.fit_cdd(births, covariate="boy").plot("components").axes:
        assert [line.get_linestyle() for line in panel.lines] == ["None"]
        assert texts(panel.get_xticklabels()) == ["0", "1"]


@pytest.mark.parametrize("fit", [apc, hazard, decomposition])
def test_nothing_is_cut_off_or_overlaps(fit):
    for name in fit().figures:
        with warnings.catch_warnings(action="error"):
            figure = fit().plot(name)
        boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends, *figure.texts)]
        for i, box in enumerate(boxes):
            assert all(figure.bbox.contains(*corner) for corner in box.corners()), name
            assert not box.count_overlaps(boxes[:i]), name
