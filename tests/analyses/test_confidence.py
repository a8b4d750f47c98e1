"""Every interval of every analysis follows `confidence`, and nothing else does."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import jaxapc
from tests.helpers import COUNTS, REFERENCE, close, one, powers, rows, simulated

LIMIT = re.compile(r"_(low|high)$")
BIRTHS, SURVEY = REFERENCE / "regress_births.csv", REFERENCE / "sampled.csv"
DIED = {"event": "died"}
DESIGN = {"survey_weight": "weight", "survey_strata": "stratum", "cluster": "psu", **DIED}
MODEL = {"adjust": ["race", "sex"], "spline": "weight", **DIED}
HAZARD = {"time": "age_at_death_hours", "each": "race", **DIED}
MIXTURE = {"covariate": "z", "weight": "births", **DIED}
GROUPS = {"between": "group=a,b", "event": "deaths", "exposure": "births", "adjust": "parity"}


def apc(**options):
    return lambda **level: jaxapc.fit_apc(
        powers(None if "compare" in options else "white"), **COUNTS, **options, **level
    )


RUNS = {
    "rates": lambda **level: jaxapc.rates(BIRTHS, by=["race", "sex"], standardise="age:30", **DIED, **level),
    "survey rates": lambda **level: jaxapc.rates(SURVEY, by="sex", standardise="period", **DESIGN, **level),
    "regress": lambda **level: jaxapc.fit_regression(BIRTHS, **MODEL, **level),
    "survey regress": lambda **level: jaxapc.fit_regression(SURVEY, adjust="sex", **DESIGN, **level),
    "apc": apc(compare="race", assume="period trend does not rise", surface=True),
    "overdispersed": apc(dispersion="pearson", equal="period=1985,1990", reference="age=25", attribute="age=35+"),
    "robust spline": apc(method="spline", errors="robust"),
    "polish": apc(method="median-polish"),
    "hierarchical": apc(method="hierarchical"),
    "cell effect": apc(method="hierarchical", cell_effect=True),
    "decompose": lambda **level: jaxapc.decompose(REFERENCE / "made_up_groups.csv", **GROUPS, **level),
    "hazard": lambda **level: jaxapc.fit_hazard(simulated(100_000), **HAZARD, **level),
    "hazard bootstrap": lambda **level: jaxapc.fit_hazard(simulated(100_000), bootstrap=25, **HAZARD, **level),
    "cdd": lambda **level: jaxapc.fit_cdd(REFERENCE / "made_up_weights.csv", **MIXTURE, **level),
    "cdd bootstrap": lambda **level: jaxapc.fit_cdd(
        REFERENCE / "made_up_weights.csv", bootstrap=50, **MIXTURE, **level
    ),
}


@pytest.mark.parametrize("run", RUNS)
def test_limits_move_in_and_all_else_stays(run):
    usual, narrow = RUNS[run](), RUNS[run](confidence=0.5)
    assert "50% CI" in str(narrow) and "95% CI" not in str(narrow)
    for name, table in usual.tables.items():
        wide, close_in = table.to_pandas(), narrow.tables[name].to_pandas()
        others = [column for column in wide if not LIMIT.search(column) and column != "significance"]
        pd.testing.assert_frame_equal(wide[others], close_in[others], obj=name)
        for low in (column for column in wide if column.endswith("_low")):
            high = low.removesuffix("low") + "high"
            # A reference level has no width, and a limit at the end of its range cannot move.
            varies = wide[high] - wide[low] > 1e-12
            for column, inward in ((low, 1), (high, -1)):
                free = varies & ~wide[column].isin([0, 1, 100, -np.inf, np.inf])
                moved = inward * (close_in[column] - wide[column])[free]
                assert (moved > 0).all(), (name, column, (moved > 0).mean())


def test_rates_against_statsmodels():
    found = rows(jaxapc.rates(BIRTHS, by="race", per=1, confidence=0.9, **DIED).rates)
    close([found.rate_low, found.rate_high], proportion_confint(found.events, found.exposure, 0.1, "beta"))


def test_a_loaded_regression_against_statsmodels(tmp_path):
    births = pd.read_csv(BIRTHS)
    wanted = smf.logit("died ~ sex + age", births).fit(disp=False)
    options = {"family": "logistic", "adjust": "sex", "linear": "age", "reference": "sex=female", **DIED}
    jaxapc.fit_regression(BIRTHS, confidence=0.99, out=tmp_path, figures=False, **options)
    result, limits = jaxapc.load(tmp_path), ["conf_low", "conf_high"]
    close(one(result.effects, level="male")[limits], wanted.conf_int(0.01).loc["sex[T.male]"])
    close(one(result.contrast({"age": 1}))[limits], wanted.conf_int(0.01).loc["age"])
    predicted = wanted.get_prediction(births[:3]).conf_int(alpha=0.01, method="endpoint")
    close(result.predict(births[:3]).to_pandas()[limits], predicted)


def test_an_estimated_dispersion_takes_t():
    result = RUNS["overdispersed"](confidence=0.9)
    drift, df = one(result.estimable, function="net_drift"), one(result.summary).df_residual
    close([drift.conf_low, drift.conf_high], stats.t.interval(0.9, df, drift.estimate, drift.std_error))


def test_survival_limits_against_scipy():
    hours = np.arange(1, 41) * 4.0 - 1
    died = np.arange(40) % 3 > 0
    result = jaxapc.fit_hazard({"t": hours, "died": died}, time="t", knots="0,24,72,120", confidence=0.8, **DIED)
    wanted = stats.ecdf(stats.CensoredData.right_censored(hours, ~died)).sf
    with pytest.warns(RuntimeWarning):  # of the limits before the first death
        limits = wanted.confidence_interval(0.8, method="log-log")
    found = rows(result.life_table)
    close(found.survival_end_low, limits.low.evaluate(found.end_hours))
    close(found.survival_end_high, limits.high.evaluate(found.end_hours))
