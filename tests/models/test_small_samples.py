"""Limits and tests with few clusters or few events, against R's small-sample methods and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxapc
from benchmarks.calibration import regress as calibration
from jaxapc.models import small_sample
from tests.helpers import REFERENCE, close, codes, expected, one, prose, rows, warned

COUNTS = {"event": "deaths", "exposure": "births"}
HOSPITALS = pd.read_csv(REFERENCE / "few_clusters.csv")
CLUSTERED = {"adjust": ["ward", "parity"], "linear": "year", "reference": "parity=a", "cluster": "hospital"}


def fit(table, **options):
    return jaxapc.fit_regression(table, **COUNTS | options)


def test_errors_stay_those_of_r_and_limits_are_near_those_of_clubsandwich():
    """CR2 rescales each cluster's residuals where we rescale their sum, so the two agree only roughly."""
    result, wanted = fit(HOSPITALS, **CLUSTERED), expected("few_clusters")
    effects = rows(result.effects).query("std_error > 0").iloc[1:]
    close(effects.estimate, wanted["estimate"][1:])
    close(effects.std_error, wanted["std_error"][1:])
    half_widths = (effects.conf_high - effects.estimate).to_numpy()
    close(half_widths[0], wanted["half_width"][1], {"rtol": 0.1})  # in 3 clusters, where the normal is 49% short
    close(half_widths[1:], wanted["half_width"][2:], {"rtol": 0.01})
    for term, p_value in wanted["p_value"].items():
        close(one(result.tests, term=term).p_value, p_value, {"rtol": 0.1})
    assert not result.notices


def test_a_saved_fit_gives_the_same_limits_and_p_value(tmp_path):
    fit(HOSPITALS, **CLUSTERED, out=tmp_path, figures=False)
    result = jaxapc.load(tmp_path)
    contrast, effect = one(result.contrast({"ward=rare": 1})), one(result.effects, level="rare")
    close([contrast.conf_low, contrast.conf_high], [effect.conf_low, effect.conf_high])
    close(one(result.contrast({"year": 1})).p_value, one(result.tests, term="year").p_value)


def test_merging_very_many_clusters_keeps_the_limits_of_a_level_in_few(monkeypatch):
    rng, hospital = np.random.default_rng(0), np.arange(600)
    table = pd.DataFrame({"hospital": hospital, "new": hospital < 3, "births": 2000, "deaths": rng.poisson(20, 600)})
    apart = one(fit(table, adjust="new", cluster="hospital").effects, level="true")
    monkeypatch.setattr(small_sample, "_MOST_CLUSTERS", 200)
    merged = one(fit(table, adjust="new", cluster="hospital").effects, level="true")
    assert apart.conf_high - apart.estimate > 5 * apart.std_error  # t on 2 degrees of freedom, times the root of 3 / 2
    close(merged.conf_high - merged.estimate, apart.conf_high - apart.estimate, {"rtol": 0.02})


def test_many_like_clusters_keep_the_normal():
    rng, hospital = np.random.default_rng(0), np.arange(200)
    table = pd.DataFrame({"hospital": hospital, "odd": hospital % 2, "births": 2000, "deaths": rng.poisson(20, 200)})
    effect = one(fit(table, adjust="odd", cluster="hospital").effects, level="1")
    close(effect.conf_high - effect.estimate, stats.norm.ppf(0.975) * effect.std_error)


def test_fixed_effects_within_the_clusters_get_neither_limits_nor_a_warning():
    result = fit(HOSPITALS, adjust="hospital", linear="year", cluster="hospital")
    hospitals = rows(result.effects, term="hospital").query("std_error > 0")
    assert len(hospitals) == 23 and hospitals.conf_low.isna().all() and rows(result.margins).conf_low.isna().all()
    assert np.isnan(one(result.tests, term="hospital").p_value) and not result.notices
    assert one(result.effects, term="year").ratio_low > 1


def test_a_level_in_one_cluster_has_no_limits():
    result = fit(HOSPITALS, derive="new = hospital == 5", adjust="new", cluster="hospital")
    warned(result, "level-in-one-cluster", levels=["true"])
    assert np.isnan(one(result.effects, level="true").conf_low) and len(result.notices) == 1


def test_a_test_that_the_clusters_cannot_bear_is_empty_and_explained():
    result = fit(HOSPITALS, derive="pair = (hospital + 1) // 2", adjust="pair", cluster="hospital")
    assert np.isnan(one(result.tests).p_value) and rows(result.effects).conf_low.notna().all()
    warned(result, "too-few-clusters-for-term", terms=["pair"])


@pytest.mark.parametrize(
    ("births", "options", "limits"),
    [
        (100, {}, np.array([0.02531781, 5.571643]) / 100),  # poisson.test(1, 100)
        (100, {"family": "logistic"}, [0.000253146, 0.05445939]),  # binom.test(1, 100)
        (1, {"errors": "robust"}, [0.025, 1]),  # binom.test(1, 1)
    ],
)
def test_one_death_gets_exact_limits(births, options, limits):
    table = {"place": ["large", "small"], "births": [10**9, births], "deaths": [6 * 10**6, 1]}
    result = fit(table, adjust="place", **options)
    margin, near = one(result.margins, level="small"), {"rtol": 1e-3}
    close([margin.conf_low, margin.conf_high], limits, near)
    close([margin.ratio_low, margin.ratio_high], np.array(limits) / 0.006, near)
    close([margin.difference_low, margin.difference_high], np.array(limits) - 0.006, near)
    predicted = one(result.predict({"place": "small"}))
    close([predicted.conf_low, predicted.conf_high], limits, near)
    assert (one(result.tests).p_value < 0.05) == (one(result.effects, level="small").ratio_low > 1)


def test_a_test_on_one_death_agrees_with_its_limits():
    """Wald's test gives p = 0.02, and poisson.test 0.095."""
    result = fit({"place": ["large", "small"], "births": [10**6, 10], "deaths": [10**4, 1]}, adjust="place")
    assert one(result.effects, level="small").ratio_low < 1 and one(result.tests).p_value > 0.095
    close(one(result.contrast({"place=small": 1})).p_value, one(result.tests).p_value)


def test_margins_do_not_take_an_empty_cell_as_known():
    table = pd.DataFrame({"race": [*"wwbb"], "college": [0, 1, 0, 1]})
    table = table.assign(births=[30_000, 70_000, 3000, 15], deaths=[300, 420, 60, 0])
    result = fit(table, adjust=["race", "college"], interact="race,college", family="logistic")
    share, margin = 70_015 / 103_015, one(result.margins, level="b")
    close(margin.estimate, (1 - share) * 0.02)
    close(margin.conf_high, (1 - share) * 0.02 + share * 0.2180194, {"rtol": 1e-3})  # binom.test(0, 15)
    assert margin.ratio_low < 1 < 20 < margin.ratio_high


def test_the_limits_of_a_proportion_stay_within_one():
    result = fit({"sex": [*"fm"], "births": [30, 20], "deaths": [15, 19]}, adjust="sex")
    assert one(result.margins, level="m").conf_high == 1


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_an_ordinary_line_is_not_taken_for_separation(family):
    rng = np.random.default_rng(1)
    x = rng.lognormal(size=60)
    births = {"x": x, "y": rng.random(60) < 1 / (1 + np.exp(1 - x / 2))}
    assert not jaxapc.fit_regression(births, event="y", linear="x", family=family).notices


def test_near_separation_is_named_and_kept_out_of_the_finding():
    x = np.linspace(-2, 2, 100)
    y = x > 0
    y[[49, 50]] = True, False
    result = jaxapc.fit_regression({"x": x, "y": y}, event="y", linear="x", family="logistic")
    warned(result, "near-separation", terms=["x"])
    assert codes(result) == ["near-separation"] and "odds ratio was" not in prose(result)


def test_calibration():
    names = ("0.1 expected", "3 expected, at a risk of 0.5", "3 of 40 clusters", "10 levels within 35 clusters")
    scenarios = [each for each in calibration.SCENARIOS if each.data in names and "family" not in each.options]
    checks = list(calibration.checks(100, 0, scenarios))
    assert len(checks) == 15 and all(check.passed for check in checks), checks
