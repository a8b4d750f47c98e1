"""Robust, clustered and survey errors, against R's sandwich and survey."""

import numpy as np
import pytest
from scipy import stats

import jaxapc
from tests.helpers import REFERENCE, close, expected, one

SOURCE = REFERENCE / "sampled.csv"
SURVEY = {"survey_weight": "weight", "survey_strata": "stratum", "cluster": "psu"}
TIME = {"family": "poisson", "exposure": "years"}
FITS = {
    "robust_logistic": {"errors": "robust"},
    "robust_poisson": {"errors": "robust", "family": "poisson"},
    "robust_time": {"errors": "robust", **TIME},
    "clustered": {"cluster": "village"},
    "clustered_time": {"cluster": "village", **TIME},
    "survey": SURVEY,
    "weights_only": {"survey_weight": "weight"},
    "domain": {**SURVEY, "where": "urban == 1"},
    "domain_of_births": {**SURVEY, "cluster": None, "where": "urban == 1"},
    "lonely": {**SURVEY, "survey_strata": "lonely"},
    "survey_time": {**SURVEY, "cluster": None, **TIME},
}
TERMS = [("age", "25"), ("age", "30"), ("period", "2010"), ("sex", "m"), ("x", None)]


@pytest.mark.parametrize("name", FITS)
def test_apc(name):
    wanted = expected("sampled")["fits"][name]
    model = {"event": "died", "adjust": "sex", "linear": "x", "family": "logistic"} | FITS[name]
    result = jaxapc.fit_apc(SOURCE, age="age", period="period", equal="period=2000,2005", **model)
    found = [one(result.effects, term=term, level=level) for term, level in TERMS]
    for column in ("estimate", "std_error"):
        close([row[column] for row in found], wanted[column])
    df = wanted["df"]
    close((found[0].conf_high - found[0].estimate) / found[0].std_error, stats.t.ppf(0.975, df or 1e12))
    test = one(result.tests, term="cohort", hypothesis="no effect", depends_on_constraint=True)
    assert (test.kind, test.df) == ("wald", 4)
    close(test.statistic, wanted["cohort"])
    if name.startswith("clustered"):  # where R's chi-square rejects too often: see test_small_samples.py
        assert test.p_value > stats.chi2.sf(wanted["cohort"], 4)
    else:
        close(test.p_value, stats.f.sf(wanted["cohort"] / 4, 4, df) if df else stats.chi2.sf(wanted["cohort"], 4))
    assert len(result.warnings) == (name == "lonely")


@pytest.mark.parametrize("kind", ["robust", "clustered", "survey"])
@pytest.mark.parametrize("what", ["between", "intervals"])
def test_decompose(what, kind):
    wanted = expected("sampled")["decompositions"][what][kind]
    sides = {"between": "sex=m,f"} if what == "between" else {"time": "hours", "intervals": "0,10h,20h"}
    errors = SURVEY if kind == "survey" else {"errors": "robust", "cluster": "village" if kind == "clustered" else None}
    result = jaxapc.decompose(
        SOURCE, event="died", linear="x", adjust="urban", fixed_covariates=True, **sides, **errors
    )
    for column in ("estimate", "std_error"):
        close(result.summary[column][:2], wanted[column])
    close(result.summary["std_error"][2].as_py(), result.summary["std_error"][5].as_py())
    assert not result.warnings


def rates(**options):
    return jaxapc.rates(SOURCE, event="died", per=1, **options)


def test_survey_rates():
    wanted = expected("sampled")["rates"]
    result = rates(by="sex", reference="sex=f", standardise="age", **SURVEY)
    for table, name in ((result.rates, "by_sex"), (result.standardised, "standardised")):
        close([*table["rate"].to_pylist(), *table["std_error"].to_pylist()], wanted[name])
    contrast, adjusted = one(result.contrasts), one(result.standardised_contrasts)
    close([np.log(contrast.ratio), contrast.log_ratio_std_error], wanted["log_ratio"])
    close([contrast.difference, contrast.difference_std_error], wanted["difference"])
    close(contrast.difference_high - contrast.difference, stats.t.ppf(0.975, 40) * wanted["difference"][1])
    close([adjusted.difference, adjusted.difference_std_error], wanted["standardised_difference"])
    close(one(rates(exposure="years", **SURVEY).rates)[["rate", "std_error"]], wanted["per_year"])
    for domain in (one(rates(where="urban == 1", **SURVEY).rates), one(rates(by="urban", **SURVEY).rates, urban=1)):
        close(domain[["rate_low", "rate_high"]], wanted["urban_limits"])


def test_other_rates():
    wanted = expected("sampled")["rates"]
    close(one(rates().rates)[["rate_low", "rate_high"]], wanted["binomial_limits"])
    close(one(rates(exposure="years").rates)[["rate_low", "rate_high"]], wanted["poisson_limits"])
    for name, options in {
        "clustered": {"cluster": "village"},
        "robust": {"errors": "robust"},
        "time": {"errors": "robust", "exposure": "years"},
    }.items():
        close(one(rates(by="sex", **options).contrasts).log_ratio_std_error, wanted[f"{name}_log_ratio"])
