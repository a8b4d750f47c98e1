"""Defaults and warnings that once misled, and --dispersion against R's quasi-likelihood."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import jaxapc
from jaxapc.engine.counting import request
from tests.helpers import REFERENCE, close, codes, one, prose, rows, warned

COUNTS = {"event": "deaths", "exposure": "births"}
COUNTIES = pd.read_csv(REFERENCE / "regress_counts.csv")


def fit(table, **options):
    return jaxapc.fit_regression(table, **COUNTS | options)


@pytest.mark.parametrize("kind", ["pearson", "deviance"])
@pytest.mark.parametrize("terms", [["race"], ["race", "year", "county"]])
def test_dispersion_is_that_of_the_rows_even_where_the_model_merges_them(kind, terms):
    table = pd.concat([COUNTIES, COUNTIES[:7]]).eval("births = births * 10").eval("deaths = deaths * 10")
    formula = "deaths ~ " + " + ".join(f"C({term})" for term in terms)
    model = smf.glm(formula, table, family=sm.families.Poisson(), exposure=table.births)
    wanted = model.fit(scale={"pearson": "X2", "deviance": "dev"}[kind], tol=1e-13)
    result = fit(table, adjust=terms, reference="race=black", dispersion=kind)
    effect, summary = one(result.effects, level="white"), one(result.summary)
    close([summary.dispersion, summary.dispersion_df, summary.cells], [wanted.scale, wanted.df_resid, len(table)])
    close(effect.std_error, wanted.bse["C(race)[T.white]"])
    close(effect.conf_high - effect.estimate, stats.t.ppf(0.975, wanted.df_resid) * effect.std_error)
    assert not result.notices


def test_the_remedy_for_overdispersion_runs_with_events_from():
    years = pd.DataFrame(
        {"year": range(8), "births": 800_000, "deaths": [5600, 4700, 5400, 4300, 5000, 4100, 4800, 3900]}
    )
    options = {"events_from": years.drop(columns="births"), "linear": "year"}
    (remedy,) = warned(fit(years.drop(columns="deaths"), **options), "overdispersed").remedies
    mended = fit(years.drop(columns="deaths"), **options | remedy)
    close(rows(mended.effects).std_error, rows(fit(years, linear="year", dispersion="pearson").effects).std_error)
    assert not mended.notices


@pytest.mark.parametrize("options", [{"cluster": "county"}, {"family": "negative-binomial"}])
def test_dispersion_goes_with_no_other_correction(options):
    with pytest.raises(jaxapc.OptionError, match="two ways to correct"):
        fit(COUNTIES, adjust="race", dispersion="pearson", **options)


def test_a_small_table_warns_where_a_test_rests_on_the_dispersion():
    rng = np.random.default_rng(5)
    table = pd.DataFrame(
        [(i, a, r) for i in range(40) for a in range(4) for r in "abcde"], columns=["i", "age", "region"]
    )
    table = table.assign(births=50_000, deaths=rng.poisson(500 * rng.lognormal(0, 0.04, len(table))))
    result = fit(table, adjust=["age", "region"], by="i", margins="none")
    stratum = warned(result, "maybe-overdispersed").facts["stratum"].split()[1]
    term = warned(result, "maybe-overdispersed").facts["terms"][0]
    scaled = fit(table, adjust=["age", "region"], where=f"i == {stratum}", dispersion="pearson")
    assert one(result.tests, i=int(stratum), term=term).p_value < 0.05 < one(scaled.tests, term=term).p_value


@pytest.mark.parametrize("most_cells", [10**6, 100])
@pytest.mark.parametrize("terms", [{"adjust": "g", "linear": "x"}, {"adjust": ["g", "ward"]}])
def test_survival_records_are_not_overdispersed(terms, most_cells, monkeypatch):
    monkeypatch.setattr(request, "MOST_FITTED_CELLS", most_cells)
    rng = np.random.default_rng(0)
    g, x = rng.integers(0, 2, 3000), rng.normal(size=3000).round(1 if most_cells > 100 else 6)
    time = rng.exponential(0.5 / np.exp(0.3 * g + 0.2 * x * ("linear" in terms)))
    births = {"g": g, "x": x, "ward": rng.integers(0, 150, 3000), "died": time < 2, "years": np.minimum(time, 2)}
    assert codes(jaxapc.fit_regression(births, event="died", exposure="years", **terms)) == []


@pytest.mark.parametrize("unknown", [None, "Not stated"])
def test_the_default_reference_is_the_largest_known_level(unknown):
    table = {"smoked": ["no", "yes", unknown], "births": [30_000, 8000, 50_000], "deaths": [150, 80, 400]}
    effect = one(fit(table, adjust="smoked").effects, level="yes")
    assert effect.reference == "no" and effect.ratio == pytest.approx(2)


def test_tied_percentiles_leave_the_knots_where_the_events_are():
    cigarettes = np.arange(61)
    births = np.where(cigarettes == 0, 200_000, np.ceil(2000 * np.exp(-cigarettes / 8)))
    table = {"cigarettes": cigarettes, "births": births, "deaths": np.ceil(births * (0.12 - 0.06 * 0.8**cigarettes))}
    knots = rows(fit(table, spline="cigarettes").effects, term="cigarettes").value.to_numpy()
    among_smokers = np.repeat(cigarettes, table["deaths"].astype(int))[int(table["deaths"][0]) :]
    assert len(knots) == 5 and knots[0] == 0 and knots[-1] <= np.quantile(among_smokers, 0.95)


def test_cells_without_exposure_draw_the_same_notice_in_every_model():
    table = pd.DataFrame([(a, p, g) for a in (20, 25, 30) for p in (1990, 1995, 2000) for g in "ab"], columns=[*"apg"])
    table = table.assign(births=[0, *[1000] * 17], deaths=[0, *[10] * 17])
    for result in (
        fit(table, adjust=[*"apg"]),
        jaxapc.fit_apc(table, **COUNTS, age="a", period="p", adjust="g"),
        jaxapc.decompose(table, **COUNTS, between="g=a,b", adjust=[*"ap"]),
    ):
        warned(result, "cells-without-exposure", cells=1)


def test_the_finding_passes_over_fixed_effects_within_the_clusters():
    finding = prose(fit(COUNTIES, adjust="county", linear="year", cluster="county")).split("Counted")[0]
    assert "By year" in finding and "By county" not in finding and "county have no limits" in finding


def test_many_levels_are_tested_before_any_is_named():
    table = {"county": range(40), "births": [3000] * 40, "deaths": np.random.default_rng(0).poisson(18, 40)}
    finding = prose(fit(table, adjust="county")).split("Counted")[0]
    assert "no clear evidence of a difference by county" in finding and "against" not in finding


def test_years_are_told_by_the_last_against_the_first():
    table = {"year": range(2000, 2006), "births": [10**6] * 6, "deaths": [7000, 5000, 6800, 8000, 6400, 6300]}
    assert "was 0.90 (95% CI 0.87 to 0.93) for 2005 against 2000." in prose(fit(table, adjust="year"))


def test_a_stratum_may_be_called_as_a_later_column_is():
    result = fit(COUNTIES.rename(columns={"race": "dispersion"}), by="dispersion", adjust="year")
    assert set(rows(result.summary).dispersion) == set(COUNTIES.race) and set(rows(result.summary).dispersion_) == {1}


@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_a_level_without_events_is_evidence(family):
    table = pd.DataFrame({"g": [*"aabbcc"], "s": [*"fm"] * 3, "births": [5000, 4000, 900, 1000, 3000, 3000]})
    table["deaths"] = [50, 40, 0, 20, 30, 30]
    own = (
        {"family": sm.families.Poisson(), "exposure": table.births}
        if family == "poisson"
        else {"family": sm.families.Binomial()}
    )
    outcome = "deaths" if family == "poisson" else "deaths + I(births - deaths)"
    test = one(fit(table, adjust=["g", "s"], interact="g,s", family=family).tests, term="g:s")
    assert (test.kind, test.df) == ("likelihood ratio", 2)
    close(test.statistic, smf.glm(f"{outcome} ~ g + s", table, **own).fit(tol=1e-13).deviance)
    small = table.assign(births=[5000, 4000, 50, 1000, 3000, 3000])  # where no deaths are nothing odd
    assert one(fit(small, adjust=["g", "s"], interact="g,s", family=family).tests, term="g:s").kind == "wald"


def test_no_median_is_given_of_the_strata_that_happen_to_have_events():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"county": np.arange(80) // 2, "smoker": [0, 1] * 40, "births": [300, 30] * 40})
    sparse = fit(table.assign(deaths=rng.poisson([9, 0.45] * 40)), adjust="smoker", by="county", margins="none")
    assert "median" not in prose(sparse) and "too few to stand for them all" in prose(sparse)
    full = fit(table.assign(deaths=[180, 9] * 40), adjust="smoker", by="county", margins="none")
    assert "for 1 against 0 had a median of 0.50 over 40" in prose(full)


@pytest.mark.parametrize("decimals", [0, 5])
def test_dispersion_does_not_inflate_the_errors_of_survival_records(decimals):
    rng = np.random.default_rng(0)
    died, age = rng.random(20_000) < 0.05, rng.uniform(20, 40, 20_000).round(decimals)
    births = {"age": age, "died": died, "days": np.where(died, rng.exponential(10, 20_000), 365)}
    plain, scaled = (
        jaxapc.fit_regression(births, event="died", exposure="days", linear="age", dispersion=kind)
        for kind in ("none", "pearson")
    )
    close(rows(scaled.effects).std_error, rows(plain.effects).std_error, {"rtol": 0.3})
    assert codes(scaled) == (["dispersion-not-estimable"] if decimals else [])
