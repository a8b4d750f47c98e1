"""Limits, tests, marks and findings where events or clusters are few."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.rates import confint_poisson_2indep

import jaxapc
from benchmarks.calibration import rates as calibration
from tests.helpers import REFERENCE, close, codes, one, prose, rows, warned

PLACES = {"place": ["hospital", "home", "transit"], "deaths": [6000, 0, 1], "births": [1_000_000, 20, 1]}
ROUGHLY = {"rtol": 0.03}


def rates(table, **options):
    return jaxapc.rates(pd.DataFrame(table), event="deaths", exposure="births", **options)


def test_groups_at_none_and_all():
    """Beside a million births, the limits are nearly those of R's binom.test for the small group alone."""
    result = rates(PLACES, by="place")
    home, transit = (one(result.contrasts, place=place) for place in ("home", "transit"))
    close(transit[["ratio_low", "ratio_high"]], [4.17, 166.7], ROUGHLY)
    close(home[["ratio_low", "ratio_high", "difference_low", "difference_high"]], [0, 28.07, -6, 162.4], ROUGHLY)
    assert transit.difference_high <= 1000 and "166" not in prose(result).split("Counted")[0]


@pytest.mark.parametrize("compare, column", [("ratio", "ratio"), ("diff", "difference")])
def test_combined_limits_against_statsmodels(compare, column):
    table = {"g": ["a", "b"], "deaths": [7, 12], "births": [300, 900]}
    found = one(rates(table, by="g", exposure_is="time", per=1).contrasts)
    wanted = confint_poisson_2indep(7, 300, 12, 900, method="mover", compare=compare, method_mover="exact-c")
    close(found[[f"{column}_low", f"{column}_high"]], wanted)


def test_a_standardised_proportion_stays_below_one():
    table = {"g": list("aabb"), "age": [1, 2, 1, 2], "deaths": [3, 2, 50, 90], "births": [3, 2, 100, 100]}
    result = rates(table, by="g", standardise="age", per=1)
    assert one(result.standardised, g="a").rate_high == 1 and one(result.standardised_contrasts).ratio_low < 1


def test_standardising_by_the_cluster():
    """Both groups are spread alike over the counties, so standardising changes neither the ratio nor its error."""
    births = np.tile([2000, 500], 40)
    deaths = np.random.default_rng(1).poisson(births * 0.01)
    table = {"county": np.repeat(range(40), 2), "g": ["a", "b"] * 40, "births": births, "deaths": deaths}
    result = rates(table, by="g", standardise="county", cluster="county")
    columns = ["ratio", "ratio_low", "ratio_high", "log_ratio_std_error"]
    close(one(result.standardised_contrasts)[columns], one(result.contrasts)[columns])
    assert not result.warnings


def test_two_clusters_have_one_degree_of_freedom():
    deaths = [*np.random.default_rng(2).poisson(600, 38), 550, 680]
    table = {"g": ["a"] * 38 + ["b"] * 2, "c": range(40), "births": 100_000, "deaths": deaths}
    result = rates(table, by="g", cluster="c")
    found = one(result.contrasts)
    assert 8 < np.log(found.ratio_high / found.ratio) / found.log_ratio_std_error < 12.71 * np.sqrt(2)
    assert 1 < one(result.tests).df_denominator < 1.5 and not result.warnings


def test_a_group_nearly_in_one_cluster_has_no_limits_and_no_headline():
    table = {
        "g": ["a"] * 38 + ["b"] * 2,
        "c": range(40),
        "births": [9000] * 39 + [20],
        "deaths": [*range(40, 78), 900, 0],
    }
    result = rates(table, by="g", cluster="c")
    warned(result, "group-in-one-unit", groups=["g b"])
    assert np.isnan(one(result.contrasts).ratio_low) and "for g b" not in prose(result)


@pytest.mark.parametrize(
    "study",
    [
        lambda: [check for expected in (0.5, 5) for check in calibration.few_events(expected, 500, 400, 0)],
        lambda: list(calibration.few_clusters(2, 10_000, 50, 0)),
    ],
    ids=["few events", "few clusters"],
)
def test_limits_cover(study):
    assert all(check.wrong <= 0.08 and check.warned < 0.1 for check in study())


def test_equal_rates_against_scipy():
    large = {"g": list("abc"), "deaths": [30, 50, 41], "births": [1000, 1100, 900]}
    counts = [large["deaths"], np.subtract(large["births"], large["deaths"])]
    close(one(rates(large, by="g").tests)[["statistic", "p_value"]], stats.chi2_contingency(counts, lambda_=0)[:2])
    # By chance, the only birth of a group dies with the overall risk. Pearson's chi-square gives 1e-21.
    lone = rates({"g": ["a", "b"], "deaths": [100, 1], "births": [1000, 1]}, by="g")
    close(one(lone.tests).p_value, 101 / 1001, {"atol": 0.02})


def test_equal_rates_in_a_survey_against_r():
    """svychisq(~age + died, design) in R's survey, which linearises the cells' shares and not the rates."""
    design = {"survey_weight": "weight", "survey_strata": "stratum", "cluster": "psu"}
    found = one(jaxapc.rates(REFERENCE / "sampled.csv", event="died", by="age", **design).tests)
    close(found[["statistic", "df", "p_value"]], [1.36786, 1.88854, 0.260503], {"rtol": 0.02})


def counties(count, spread=0.0):
    rng = np.random.default_rng(4)
    births = rng.integers(50, 5000, count)
    return {
        "county": 1000 + np.arange(count) * 7,
        "births": births,
        "deaths": rng.poisson(births * 0.006 * rng.lognormal(0, spread, count)),
    }


@pytest.mark.parametrize("count", [300, 3000])
def test_many_groups_are_tested_and_not_ranked(count):
    alike, unlike = rates(counties(count), by="county"), rates(counties(count, 0.5), by="county")
    assert "no clear evidence of a difference by county" in prose(alike) and "for county" not in prose(alike)
    assert one(unlike.tests).p_value < 0.001 and "for county" not in prose(unlike)
    assert alike.plot().axes[0].get_xlabel() == "Births in the group, log scale"


def test_some_tens_of_groups_are_drawn_sorted():
    table = counties(30) | {"county": [f"place {chr(65 + i)}" for i in range(30)]}
    drawn, row = rates(table, by="county").plot().axes[0].lines[0].get_data()
    assert len(drawn) == 30 and (np.diff(drawn[np.argsort(row)]) <= 0).all()


def test_years_are_told_by_the_first_and_the_last():
    table = pd.DataFrame({"year": range(2000, 2005), "deaths": [700, 900, 300, 600, 500], "births": 100_000})
    for source, by in ((table, "year"), (table.merge(pd.DataFrame({"sex": ["f", "m"]}), "cross"), ["year", "sex"])):
        told = prose(rates(source, by=by)).split("Counted")[0]
        assert "went from 7.0" in told and "for year 2000 to 5.0" in told and "2001" not in told


def test_rates_on_fewer_than_20_events_are_marked():
    result = rates({"unreliable": list("abc"), "deaths": [19, 20, 400], "births": [900, 900, 9000]}, by="unreliable")
    assert result.rates["unreliable"].to_pylist() == ["a", "b", "c"]
    assert result.rates["unreliable_"].to_pylist() == [True, False, False]
    assert rows(result.contrasts).unreliable_.tolist() == [True, False]
    assert "*21" in repr(result) and "*22" not in repr(result) and "* Unreliable" in repr(result)
    assert "Open circles are unreliable" in result.plot().notes[0] and not codes(result)


@pytest.mark.parametrize("name", ["share", "kind", "df", "weight", "groups", "statistic"])
def test_added_columns_take_no_name_away(name):
    table = {name: list("aabb"), "age": [1, 2, 1, 2], "deaths": [30, 20, 50, 90], "births": 1000}
    result = rates(table, by=name, standardise="age")
    assert result.rates[name].to_pylist() == ["a", "b"] and one(result.tests, variable=name).df == 1


def test_a_standardised_rate_that_leans_on_two_deaths_is_unreliable():
    table = {"g": [*"AAABBB"], "age": [1, 2, 3] * 2, "deaths": [50, 200, 60, 9, 10, 2]}
    result = rates(table | {"births": [5000, 50_000, 8000, 6000, 12_000, 3]}, by="g", standardise="age")
    assert result.rates["unreliable"].to_pylist() == [False, False]
    assert result.standardised["unreliable"].to_pylist() == [False, True]
    assert one(result.standardised_contrasts).unreliable and "12.9" not in prose(result).split("Counted")[0]


def test_one_wide_interval_leaves_the_other_its_digits():
    table = {"g": [*"ab"], "deaths": [513, 2], "births": [100_000, 150]}
    assert "5.13 (4.70-5.59)" in repr(rates(table, by="g"))


@pytest.mark.parametrize("fit, options", [(jaxapc.rates, {"by": "g"}), (jaxapc.fit_regression, {"adjust": "g"})])
def test_more_events_than_births(fit, options):
    table = pd.DataFrame({"g": [*"ab"], "deaths": [30, 1200], "births": [1000, 1000]})
    assert "g b" in warned(fit(table, event="deaths", exposure="births", **options), "more-events-than-births").message
    result = fit(table.rename(columns={"births": "years"}), event="deaths", exposure="years", **options)
    assert "more-events-than-births" not in codes(result)


def test_counts_that_the_publisher_suppressed():
    result = rates({"county": [*"abc"], "deaths": [None, 13, 25], "births": [1400, 2000, 3000]})
    assert "too high" in warned(result, "exposure-left-out", column="deaths").message


def test_the_finding_doubts_rates_whose_sources_cover_other_years():
    births = pd.DataFrame({"year": [2000, 2000, 2001, 2001], "race": [*"bwbw"], "births": 50_000})
    deaths = pd.DataFrame({"year": [2000, 2000, 2001, 2001, 2002, 2002], "race": [*"bw"] * 3, "deaths": 100})
    assert "may be too high" in prose(rates(births, events_from=deaths, by="race", each="year"))
    assert "may be too high" in prose(rates(births, events_from=deaths, each=["race", "year"]))
    assert "The overall rate was 2.0" in prose(rates(births, events_from=deaths, by="year", each="race"))
    short = rates(births, events_from=deaths[:2], by="race")
    assert "may be too low" in prose(short)
    assert warned(short, "events-not-covered").message.startswith("the source of events has no rows")


def test_ratios_of_many_years_are_drawn_in_their_order():
    table = {"year": range(2000, 2012), "deaths": [50, 90, 70] * 4, "births": [10_001] + [10_000] * 11}
    labels = [label.get_text() for label in rates(table, by="year").plot("contrasts").axes[0].get_yticklabels()]
    assert len(labels) == 11 and labels == sorted(labels)
