"""Against R, and the programs of the methods' authors."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from jaxapc.models import continuous
from jaxapc.models.cell_data import LogRates
from tests.helpers import COUNTS, ESTIMATE, close, expected, one, powers, rows, shared, warned

SCALES = ("age", "period", "cohort")
RACES = ("white", "black")
T_10 = 2.22813885198627  # R's qt(0.975, 10)
KRAMER = {"equal": "period=1985,1990", "reference": ["age=30", "cohort=1960"]}


def table(name):
    if name in RACES:
        return powers(name)
    files = {"author_white": "powers_2013_author_white", "yang_2004": "yang_2004_us_female"}
    return pd.read_csv(shared(f"reference/{files.get(name, name)}.csv")).rename(
        columns={"deaths": "events", "births": "exposure"}
    )


def check_effects(result, wanted, error="se", tolerance=ESTIMATE, **key):
    for term in ("intercept", *SCALES):
        found = rows(result.effects, term=term, **key)
        close(found.estimate, wanted[term]["estimate"], tolerance)
        if error in wanted[term]:
            close(found.std_error, wanted[term][error])
        if "level" in wanted[term]:
            assert list(found.value) == wanted[term]["level"]


def check_fit(found, wanted):
    close(
        found[["deviance", "df_residual", "log_likelihood", "aic", "bic"]],
        [wanted[k] for k in ("deviance", "df_resid", "loglik", "aic", "bic")],
    )


def check_nested(result, wanted):
    for name, fit in wanted.items():
        check_fit(one(result.models, model={"Ad": "age-drift"}.get(name, name)), fit)


VARIANTS = {
    "ie_poisson": {},
    "ie_poisson_first_omitted": {"omit": "first"},
    "ie_ols": {"family": "gaussian"},
    "ie_binomial": {"family": "logistic"},
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", [*RACES, "author_white"])
def test_intrinsic_estimator(name, variant):
    wanted, result = expected("powers_ie")[name][variant], jaxapc.fit_apc(table(name), **COUNTS, **VARIANTS[variant])
    check_effects(result, wanted)
    authors = expected("external_powers_ie")[name][variant]
    close(result.effects["estimate"], authors["estimate"], ESTIMATE)
    close(result.effects["std_error"], authors["se"])
    if variant == "ie_ols":
        close(one(result.summary)[["deviance", "dispersion"]], [wanted["fit"]["rss"], wanted["fit"]["sigma2"]])
    else:
        check_fit(one(result.summary), wanted["fit"])
    if variant == "ie_poisson":
        check_nested(result, expected("powers_ie")[name]["nested"])
        close(
            result.fitted["fitted"], np.array(wanted["fitted_events"])[table(name).sort_values(["age", "period"]).index]
        )


@pytest.mark.parametrize("race", RACES)
@pytest.mark.parametrize(("family", "key"), [("poisson", "poisson"), ("gaussian", "least_squares")])
def test_ridge(race, family, key):
    for size, tolerance in (("ridge_small", {"rtol": 0, "atol": 1e-6}), ("ridge_one", ESTIMATE)):
        wanted = expected("powers_ie")[race][size]
        result = jaxapc.fit_apc(powers(race), **COUNTS, method="ridge", penalty=wanted["lambda"], family=family)
        check_effects(result, wanted[key], tolerance=tolerance)


def test_constrained_model_with_interactions():
    wanted, result = expected("powers_constrained"), jaxapc.fit_apc(powers(), **COUNTS, compare="race", **KRAMER)
    check_fit(one(result.summary), wanted["fit"])
    for race in RACES:
        check_effects(result, wanted[race], race=race)
    for term in SCALES:
        found, ratio = (
            rows(result.contrasts, kind="between", term=term, base="race white"),
            wanted["black_white_rate_ratio"][term],
        )
        close(found.estimate, ratio["log_rr"], ESTIMATE)
        close(
            found[["std_error", "ratio", "ratio_low", "ratio_high"]].T,
            [ratio[k] for k in ("se", "rr", "lower", "upper")],
        )
        close(
            rows(result.contrasts, kind="interaction", term=term).estimate,
            wanted["interaction"][term]["estimate"],
            ESTIMATE,
        )
        for key, depends in (("lr_tests", True), ("lr_tests_constraint_free", False)):
            test = one(result.tests, term=term, hypothesis="the same in all groups", depends_on_constraint=depends)
            close(test[["statistic", "df", "p_value"]], list(wanted[key][term].values()))


@pytest.mark.parametrize("race", RACES)
@pytest.mark.parametrize("rule", ["r_default", "fixed_point", "fixed_point_periods_first"])
def test_median_polish(race, rule):
    wanted, exact = expected("powers_median_polish")[race][rule], {"rtol": 0, "atol": 1e-10}
    options = {
        "polish_tolerance": wanted["eps"],
        "polish_sweeps": wanted["maxiter"],
        "polish_first": "period" if "periods" in rule else "age",
    }
    result = jaxapc.fit_apc(powers(race), **COUNTS, method="median-polish", reference="cohort=1960", **options)
    for term, key in (("intercept", "overall"), ("age", "age"), ("period", "period")):
        close(rows(result.effects, term=term).estimate, wanted[key], exact)
    close(
        result.fitted["residual"],
        np.array(wanted["residuals"])[powers(race).sort_values(["age", "period"]).index],
        exact,
    )
    found, regression = rows(result.contrasts).query("value != 1960"), wanted["cohort_regression"]
    close(found.estimate, regression["estimate"], exact)
    close(found[["std_error", "ratio_low", "ratio_high"]].T, [regression[k] for k in ("se", "rr_lower", "rr_upper")])
    assert one(result.summary).sweeps == wanted["sweeps"]


@pytest.mark.parametrize("race", RACES)
@pytest.mark.parametrize(("key", "cohort"), [("last_cohort_zero", 1985), ("first_cohort_zero", 1940)])
def test_logistic_model(race, key, cohort):
    wanted = expected("powers_logit")[race][key]
    options = {"equal": {"cohort": [1960, cohort]}, "reference": {"age": 30, "period": 2000}}
    result = jaxapc.fit_apc(powers(race), **COUNTS, family="logistic", dispersion="pearson", **options)
    check_effects(result, wanted, "se_scaled")
    close(one(result.summary).dispersion, wanted["scale"])
    for term in SCALES:
        found = rows(result.contrasts, term=term)
        ratio, half = np.array(wanted[term]["odds_ratio"]), T_10 * np.array(wanted[term]["se_scaled"])
        close(found[["ratio", "ratio_low", "ratio_high"]].T, [ratio, ratio / np.exp(half), ratio * np.exp(half)])
        close(one(result.attributable, term=term).estimate, wanted[term]["attributable_fraction"])


def check_estimable(source, wanted, **options):
    def check(found, values):
        close(found.estimate, values["estimate"], ESTIMATE)
        close(found.std_error, values["se"])

    for weights, key in (("equal", "equal_level_weights"), ("cells", "cell_count_weights")):
        result = jaxapc.fit_apc(source, **COUNTS, drift_weights=weights, **options)
        for function in ("net_drift", "longitudinal_age_slope", "cross_sectional_age_slope"):
            check(rows(result.estimable, function=function), wanted[key][function])
        for term in SCALES:
            check(rows(result.estimable, function="deviation", term=term), wanted[key]["deviations"][term])
            check(rows(result.estimable, function="second_difference", term=term), wanted["second_differences"][term])
        check(rows(result.estimable, function="local_drift"), wanted["local_drifts"])
    return result


@pytest.mark.parametrize("race", RACES)
@pytest.mark.parametrize(
    "options", [{}, KRAMER, {"method": "ridge", "penalty": 100}], ids=["intrinsic", "constrained", "ridge"]
)
def test_estimable_functions(race, options):
    check_estimable(powers(race), expected("powers_estimable")[race], **options)


@pytest.mark.parametrize("name", ["holford_1983_prostate", "clayton_1987_belgium_lung"])
def test_classic_tables(name):
    wanted = expected("classic_tables_estimable")[name]
    check_nested(check_estimable(table(name), wanted["poisson"]), wanted["nested"])


def test_our_functions_are_those_of_the_nci_tool(monkeypatch):
    """The tool fits log rates by least squares weighted by events. Given that fit, our formulas give its output."""
    wanted, source = expected("external_nci_web_tool")["holford_1983_prostate"], table("holford_1983_prostate")
    weights = source.sort_values(["age", "period"]).events.to_numpy(float)

    class WeightedLogRates(LogRates):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.cell_exposure = weights

    monkeypatch.setattr(continuous, "LogRates", WeightedLogRates)
    result = jaxapc.fit_apc(source, **COUNTS, family="gaussian", drift_weights="cells")
    curves = {
        "longitudinal_age": "LongAge",
        "cross_sectional_age": "CrossAge",
        "temporal_trend": "FittedTemporalTrends",
    }
    for function, key in (curves | {"period_ratio": "PeriodRR", "cohort_ratio": "CohortRR"}).items():
        found, per = rows(result.estimable, function=function), 1e5 if function in curves else 1
        _, estimate, low, _ = wanted[key].values()
        close(per * np.exp([found.estimate, found.estimate - 1.96 * found.std_error]), [estimate, low])
    tests = rows(result.tests, kind="wald").iloc[[0, 2, 3, 4, 5, 6, 1]]
    close(tests[["statistic", "df"]].T, [wanted["Waldtests"]["X2"], wanted["Waldtests"]["df"]])


@pytest.mark.parametrize("race", RACES)
def test_hierarchical_model(race):
    wanted, result = (
        expected("powers_hierarchical")[race],
        jaxapc.fit_apc(powers(race), **COUNTS, method="hierarchical"),
    )
    near = {"rtol": 0, "atol": 5e-4}
    assert result.converged
    close(one(result.summary).log_likelihood, wanted["loglik"], {"rtol": 0, "atol": 1e-5})
    close(rows(result.effects, term="age").estimate, wanted["age"]["estimate"], near)
    close(rows(result.effects, term="age").std_error, wanted["age"]["se"], {"rtol": 0.01})
    for term in ("period", "cohort"):
        close(rows(result.effects, term=term).estimate, wanted[term]["mode"], near)
        close(one(result.variances, term=term).std_deviation, wanted[term]["sd"], {"rtol": 0.01})


EPI = [
    "ns_ACP",
    "ns_APC",
    "ns_ACP_event_weights",
    "ns_ACP_unit_weights",
    "ns_default_knots",
    "factor_ACP",
    "factor_ACP_unit_weights",
]


@pytest.mark.parametrize("case", EPI)
def test_epi_splines(case):
    wanted = expected("lung_dk_epi")[case]
    arguments, names = wanted["arguments"], dict(zip(SCALES, ("Age", "Per", "Coh"), strict=True))
    carrier = "cohort" if arguments["parm"] == "ACP" else "period"
    knots = {term: wanted["knots"][key] if wanted["knots"] else "all" for term, key in names.items()}
    result = jaxapc.fit_apc(
        shared(f"reference/{wanted['input']}"),
        **COUNTS,
        method="spline",
        knots=None if case == "ns_default_knots" else knots,
        drift_with=carrier,
        drift_weights={"Y": "exposure", "D": "events", "1": "cells"}[arguments["dr.extr"]],
        reference={carrier: arguments[f"ref.{carrier[0]}"]},
    )
    for term, key in names.items():
        found, per = rows(result.effects, term=term), 1e5 if term == "age" else 1
        # Epi lists a cohort twice where rounding makes two of one.
        place = np.abs(np.subtract.outer(wanted[key]["at"], found.value.to_numpy())).argmin(axis=1)
        close(found.value[place], wanted[key]["at"], ESTIMATE)
        close(per * np.exp(found.estimate[place]), wanted[key]["estimate"], {"rtol": 1e-7})
        close(
            per * np.exp(found.iloc[place][["conf_low", "conf_high"]].T),
            [wanted[key]["lower"], wanted[key]["upper"]],
            {"rtol": 1e-5},
        )
    drift = one(result.estimable, function="net_drift")
    close(np.exp(drift.estimate), wanted["Drift"]["estimate"][0], {"rtol": 1e-7})
    close(
        np.exp([drift.conf_low, drift.conf_high]), [wanted["Drift"][k][0] for k in ("lower", "upper")], {"rtol": 1e-5}
    )
    models = rows(result.models).set_index("model").loc[["A", "age-drift", "AC", "APC", "AP", "age-drift"]]
    close(models[["deviance", "df_residual", "aic"]].T, [wanted["Anova"][k] for k in ("Mod. dev.", "Mod. df.", "AIC")])


def test_counts_that_are_not_integers():
    wanted, result = expected("yang_2004"), jaxapc.fit_apc(table("yang_2004"), **COUNTS)
    check_effects(result, wanted["ie_poisson"])
    check_nested(result, wanted["nested"])
    warned(result, "overdispersed")
    check_effects(
        jaxapc.fit_apc(table("yang_2004"), **COUNTS, equal="period=1960,1965"), wanted["first_two_periods_equal"]
    )


def test_swedish_records(command, tmp_path):
    source = shared("data/sweden_1850_1884/child.csv")
    flags = "--age", "m.age:15..50/5", "--period", "birthdate:1850..1885/5", "--event", "event == 1 and exit < 1"
    status, out, errors = command("apc", source, *flags, "--out", tmp_path, "--no-figures")
    assert status == 0
    assert "2,161 events (event == 1 and exit < 1) in 26,574 births" in " ".join(out.split())
    assert "Age 50+ has no events in 2 births" in errors
    assert np.isnan(one(jaxapc.load(tmp_path).effects, term="age", level="50+").estimate)
