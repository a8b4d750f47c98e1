"""Against statsmodels, the papers' printed figures, and simulations with known effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import jaxapc
from jaxapc.models import cell_data, design
from tests.helpers import (
    COUNTS,
    ESTIMATE,
    close,
    one,
    powers,
    prose,
    rows,
    same_tables,
    simulated,
    warned,
)

RECORDS = {"age": "mother_age:20..35/5", "period": "year:1985..2000/5", "event": "died"}


@pytest.fixture(scope="module")
def births():
    frame = simulated(150_000).to_pandas().dropna(subset=["birth_weight"])
    return frame.assign(a=frame.mother_age.clip(15, 35) // 5 * 5, p=frame.year // 5 * 5, y=frame.died * 1).eval(
        "c = p - a"
    )


def test_powers_headline_figures():
    result = jaxapc.fit_apc(powers(), **COUNTS, compare="race")
    spans = [np.ptp(rows(result.rates, race=race, term="period").rate) for race in ("black", "white")]
    close(
        [*spans, one(result.contrasts, kind="between", term="intercept").ratio],
        [5.3658, 4.7842, 1.9377],
        {"atol": 5e-5},
    )
    separate = jaxapc.fit_apc(powers(), **COUNTS, by="race")
    pd.testing.assert_frame_equal(rows(result.effects), rows(separate.effects), atol=1e-10)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_intrinsic_estimator_is_the_pseudo_inverse_fit():
    table = powers("black").iloc[2:].drop(index=9)  # with cells missing, the null direction moves the intercept too
    parts = [pd.get_dummies(table[name]).to_numpy(float) for name in ("age", "period", "cohort")]
    coded = np.column_stack([np.ones(len(table)), *(part[:, :-1] - part[:, -1:] for part in parts)])
    wanted = sm.GLM(table.events, coded, sm.families.Poisson(), exposure=table.exposure).fit(
        tol=1e-12, wls_method="pinv"
    )
    result = jaxapc.fit_apc(table, **COUNTS)
    effects = rows(result.effects)
    kept = effects[(effects.term == "intercept") | effects.duplicated("term", keep="last")]
    close(kept.estimate, wanted.params, ESTIMATE)
    close(kept.std_error, wanted.bse)
    for term in ("age", "period", "cohort"):
        close(
            rows(result.solutions, choice="intrinsic, last levels omitted", term=term).estimate,
            rows(result.effects, term=term).estimate,
            ESTIMATE,
        )
    first = jaxapc.fit_apc(table, **COUNTS, omit="first")
    close(
        rows(result.solutions, choice="intrinsic, first levels omitted", term="age").estimate,
        rows(first.effects, term="age").estimate,
        ESTIMATE,
    )


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_adjusted_fit_on_records(births, family, monkeypatch):
    monkeypatch.setattr(cell_data, "_MOST_BLOCK_CELLS", 1 << 12)
    monkeypatch.setattr(design, "_MOST_DENSE_ENTRIES", 100 if family == "poisson" else 1 << 20)
    result = jaxapc.fit_apc(
        births,
        **RECORDS,
        family=family,
        equal="period=1980,1985",
        adjust=["education", "married"],
        linear="birth_weight",
    )
    formula = "y ~ C(a) + C(p.clip(1985)) + C(c) + C(education.fillna(9)) + married + birth_weight"
    wanted = smf.glm(
        formula, births, family=sm.families.Binomial() if family == "logistic" else sm.families.Poisson()
    ).fit(tol=1e-13)
    found = rows(result.effects).query("std_error > 1e-10")
    close(found.estimate, wanted.params, ESTIMATE)
    close(found.std_error, wanted.bse)
    smaller = smf.glm(formula.replace("C(p.clip(1985)) + C(c)", "C(p)"), births, family=wanted.family).fit(tol=1e-13)
    test = one(result.tests, term="cohort", hypothesis="no effect", depends_on_constraint=False)
    close([test.statistic, test.df], [smaller.deviance - wanted.deviance, wanted.df_model - smaller.df_model])


def test_change_in_a_groups_odds_ratio(births):
    result = jaxapc.fit_apc(
        births, **RECORDS, family="logistic", compare="married", reference="married=true", adjust="sex"
    )
    for kind, terms in (("without_apc", ""), ("with_apc", "+ C(a) + C(p.clip(1985)) + C(c)")):
        wanted = smf.logit(f"y ~ I(1 - married) + sex {terms}", births).fit(disp=0, tol=1e-12)
        close(
            one(result.contrasts, kind=kind)[["estimate", "std_error"]],
            [wanted.params["I(1 - married)"], wanted.bse["I(1 - married)"]],
        )


def test_groups_by_two_variables_against_any_base():
    table = pd.concat([powers().assign(sex="f"), powers().assign(sex="m", events=lambda t: 2 * t.events)])
    within_sex = jaxapc.fit_apc(table, **COUNTS, compare=["race", "sex"], reference="race=white")
    found = rows(within_sex.contrasts, kind="between", term="intercept")
    assert list(found.base) == ["race white, sex f", "race white, sex m"]
    close(found.ratio, [1.9377] * 2, {"atol": 5e-5})
    one_base = jaxapc.fit_apc(table, **COUNTS, compare=["race", "sex"], reference=["race=black", "sex=f"])
    close(rows(one_base.contrasts, kind="between", race="black").ratio, 2)


def test_several_causes_from_one_pass(births):
    both = jaxapc.fit_apc(births, **RECORDS | {"event": {"sids": "cause == 'sids'", "any": "died"}})
    alone = jaxapc.fit_apc(births, **RECORDS | {"event": "cause == 'sids'"})
    pd.testing.assert_frame_equal(rows(both.effects, outcome="sids").drop(columns="outcome"), rows(alone.effects))


def test_deaths_against_a_population_table(births):
    population = births.groupby(["mother_age", "year"], as_index=False).size()
    joined = jaxapc.fit_apc(population, **RECORDS | {"event": None}, exposure="size", events_from=births[births.died])
    same_tables(joined, jaxapc.fit_apc(births, **RECORDS))


def test_tests_respect_the_dispersion():
    plain, scaled = (jaxapc.fit_apc(powers("white"), **COUNTS, dispersion=kind) for kind in ("none", "deviance"))
    close(one(scaled.summary).dispersion, one(plain.summary).deviance / 10)
    close(rows(scaled.tests).statistic * one(scaled.summary).dispersion, rows(plain.tests).statistic)


def test_observed_and_standardised_rates():
    table = powers()
    result = jaxapc.fit_apc(table, **COUNTS, compare="race", standard=[1, 0, 0, 0, 0, 0, 0])
    cell = one(result.observed, race="black", age="15", period="1985")
    black, white = (
        table.query("race == @race and age == 15 and period == 1985").iloc[0] for race in ("black", "white")
    )
    wanted = sm.stats.confint_poisson_2indep(
        black.events, black.exposure, white.events, white.exposure, method="wald-log"
    )
    close([cell.ratio_low, cell.ratio_high], wanted)
    limits = 1000 * np.array(sm.stats.confint_poisson(black.events, black.exposure, "exact-c"))
    close([cell.rate_low, cell.rate_high], limits)
    close(one(result.standardised, race="black", period="1985")[["rate_low", "rate_high"]], limits)
    pooled, own = (
        table.groupby("age").exposure.sum(),
        table.query("race == 'black' and period == 1990").set_index("age"),
    )
    found = one(jaxapc.fit_apc(table, **COUNTS, by="race").standardised, race="black", period="1990")
    close(found.rate, 1000 * np.average(own.events / own.exposure, weights=pooled))


def test_attributable_fractions_of_chosen_levels_add_up():
    options = {"equal": "period=1985,1990", "reference": "age=30", "attribute": ["age=35+", "age=15,20,25"]}
    found = rows(jaxapc.fit_apc(powers("white"), **COUNTS, **options).attributable, term="age")
    assert list(found.level) == ["all", "35, 40, 45", "15, 20, 25"]
    close(found.estimate[1] + found.estimate[2], found.estimate[0])
    close(found.preventable, found.estimate * powers("white").events.sum())


def test_cross_validation_finds_the_best_penalty():
    table = powers("black")
    parts = [pd.get_dummies(table[name]).to_numpy(float) for name in ("age", "period", "cohort")]
    x, y = (
        np.column_stack([np.ones(28), *(p[:, :-1] - p[:, -1:] for p in parts)]),
        np.log(table.events / table.exposure),
    )

    def score(log_penalty):
        hat = x @ np.linalg.solve(x.T @ x + 10**log_penalty * np.eye(19), x.T)
        return ((y - hat @ y) ** 2).sum() / (28 - np.trace(hat)) ** 2

    found = one(jaxapc.fit_apc(table, **COUNTS, method="ridge", family="gaussian").summary).penalty
    assert abs(np.log10(found) - optimize.minimize_scalar(score, bounds=(-6, 2)).x) <= 0.25


def test_the_identifying_choice_cannot_be_missed():
    result = jaxapc.fit_apc(powers("white"), **COUNTS)
    trend = rows(result.sensitivity).set_index("choice").cohort_trend
    assert trend["reported"] > 5 * trend["intrinsic, first levels omitted"] > 0 > trend["period 1985 = 1990"]
    assert "effects depend on the identifying choice, here the intrinsic estimator" in prose(result)
    assert "period 1985 = 1990" in str(result)
    constrained = jaxapc.fit_apc(powers("white"), **COUNTS, equal="period=1985,1990")
    close(one(constrained.sensitivity, choice="reported").cohort_trend, trend["period 1985 = 1990"])


def test_bounds_from_assumptions():
    result = jaxapc.fit_apc(
        powers("white"), **COUNTS, assume=["the period trend does not rise", "cohort trend <= 0.01"]
    )
    drift = one(result.estimable, function="net_drift")
    period, cohort = (one(result.bounds, term=term, level="trend") for term in ("period", "cohort"))
    close(
        [period.low, period.high, cohort.low, cohort.high], [drift.estimate - 0.01, 0, drift.estimate, 0.01], ESTIMATE
    )
    close(cohort.conf_low, drift.conf_low)
    monotone = jaxapc.fit_apc(powers("white"), **COUNTS, assume="period never rises")
    assert one(monotone.bounds, term="period", level="trend").low == -np.inf
    period = rows(monotone.bounds, term="period")[1:]
    close(np.diff(np.where(period.value > 1992, period.high, period.low)).max(), 0, ESTIMATE)
    warned(
        jaxapc.fit_apc(powers("white"), **COUNTS, assume=["period trend >= 0", "cohort trend >= 0"]),
        "assumptions-conflict",
    )


def test_intervals_of_estimable_functions_cover():
    rng, table, replicates = np.random.default_rng(3), powers("black"), 200
    table["exposure"] //= 10
    bends = 0.0008 * (table.age - 28) ** 2 + 0.05 * np.sin(table.period) + 0.04 * np.cos(table.cohort / 7)
    table["events"] = table.exposure * np.exp(-4 + bends - 0.02 * (table.period - 1990))
    truth = rows(jaxapc.fit_apc(table, **COUNTS).estimable)
    drawn = pd.concat(table.assign(events=rng.poisson(table.events), replicate=i) for i in range(replicates))
    found = rows(jaxapc.fit_apc(drawn, **COUNTS, by="replicate").estimable).merge(
        truth, on=["function", "term", "level"], suffixes=("", "_true")
    )
    found = found[found.std_error > 1e-10]
    covered = found.estimate_true.between(found.conf_low, found.conf_high)
    assert 0.935 < covered.mean() < 0.965
    assert covered.groupby(found.function).mean().min() > stats.binom.ppf(0.001, replicates, 0.95) / replicates


def test_hierarchical_model_with_covariates(births):
    options = {"adjust": "sex", "linear": "birth_weight", "family": "logistic"}
    random, fixed = (
        jaxapc.fit_apc(births, **RECORDS, **options, method=method) for method in ("hierarchical", "intrinsic")
    )
    assert random.converged
    for term, level in (("birth_weight", None), ("sex", "male")):
        found, wanted = (one(result.effects, term=term, level=level) for result in (random, fixed))
        assert abs(found.estimate - wanted.estimate) < 0.1 * wanted.std_error
        close(found.std_error, wanted.std_error, {"rtol": 0.02})


def test_a_variance_of_zero_is_reported():
    table = powers("white").eval("events = exposure * exp(-5 + age / 50 + (period == 1990) * 0.2)")
    result = jaxapc.fit_apc(table, **COUNTS, method="hierarchical")
    assert result.converged
    assert one(result.variances, term="cohort").std_deviation == 0
    warned(result, "zero-variance", term="cohort")


def test_splines_take_mixed_widths_and_find_the_drift():
    years, groups = np.arange(2000, 2016), {"15-19": 17.5, "20-24": 22.5, "25-29": 27.5, "30-34": 32.5, "35-44": 40}
    table = pd.DataFrame(
        [(g, y, 1e6 * np.exp(-6 + 0.04 * mid - 0.02 * (y - 2000)), 1e6) for g, mid in groups.items() for y in years],
        columns=list(COUNTS.values()),
    )
    result = jaxapc.fit_apc(table, **COUNTS, method="spline", knots="age=3", reference={"age": 22, "cohort": 1980})
    close(
        [one(result.estimable, function=f).estimate for f in ("net_drift", "cross_sectional_age_slope")],
        [-0.02, 0.04],
        ESTIMATE,
    )
    close(
        one(result.effects, term="intercept").estimate, -6 + 0.04 * 24.5 - 0.02 * 4, ESTIMATE
    )  # 1980 + 24.5 is mid-2004


def test_smoothed_surface_recovers_a_smooth_truth():
    rng = np.random.default_rng(4)
    table = pd.DataFrame(
        [(g, a, y) for g in "ab" for a in range(15, 45) for y in range(1985, 2000)], columns=["g", "age", "period"]
    )
    table["truth"] = (
        8 * np.exp(0.002 * (table.age - 29) ** 2 - 0.03 * (table.period - 1990)) * np.where(table.g == "b", 2, 1)
    )
    table = table.assign(exposure=20_000, events=rng.poisson(20 * table.truth))
    result = jaxapc.fit_apc(
        table,
        **COUNTS | {"age": "age:15..40/5", "period": "period:1985..1995/5"},
        compare="g",
        reference="g=a",
        surface=True,
    )
    assert np.abs(rows(result.surface).rate / table.truth - 1).mean() < 0.012  # the raw rates are off by 0.05
    assert np.abs(rows(result.surface, g="b").ratio / 2 - 1).mean() < 0.02
