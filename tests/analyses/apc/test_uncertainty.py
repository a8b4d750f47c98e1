"""Dispersion, the random effect per cell, and attributable fractions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxapc
from benchmarks.calibration import apc as calibration
from jaxapc.models import design
from tests.helpers import COUNTS, REFERENCE, close, expected, one, rows, warned

R, TABLE = expected("overdispersed"), pd.read_csv(REFERENCE / "overdispersed.csv")


def fit(table, **options):
    return jaxapc.fit_apc(table, **COUNTS | options)


def split(table, parts):
    """Each cell's events dealt out at random over the levels of z."""
    events = np.random.default_rng(0).multinomial(table.events, np.full(parts, 1 / parts))
    return pd.concat(table.assign(z=z, events=events[:, z], exposure=table.exposure / parts) for z in range(parts))


def test_an_estimated_dispersion_gives_f_tests_and_t_limits():
    result = fit(TABLE, dispersion="pearson", equal="period=1990,1995", reference="age=25")
    close(one(result.summary)[["dispersion", "dispersion_df"]], [*R["dispersion"], 10])
    close(one(result.models, model="AP").p_value, R["p_cohort"])
    close(one(result.effects, term="age", level="30")[["conf_low", "conf_high"]], R["age30_limits"])
    assert "t intervals" in result._methods() and not result.warnings


@pytest.mark.parametrize(("role", "dense"), [("adjust", 0), ("adjust", 1 << 18), ("linear", 1 << 18)])
def test_an_idle_covariate_does_not_dilute_the_dispersion(role, dense, monkeypatch):
    monkeypatch.setattr(design, "_MOST_DENSE_ENTRIES", dense)
    result = fit(split(TABLE, 8), dispersion="pearson", **{role: "z"})
    close(one(result.summary)[["dispersion", "dispersion_df"]], [*R["dispersion"], 10])
    warned(fit(split(TABLE, 8), **{role: "z"}), "overdispersed")


def test_least_squares_is_not_diluted_either():
    table = split(TABLE, 8)
    assert warned(fit(table, adjust="z", family="gaussian"), "overdispersed").remedies == [{"dispersion": "pearson"}]
    mended, alone = fit(table, adjust="z", family="gaussian", dispersion="pearson"), fit(TABLE, family="gaussian")
    close(*(one(r.estimable, function="net_drift").std_error for r in (mended, alone)), {"rtol": 0.05})


def test_a_dispersion_never_shrinks_the_errors_unremarked():
    thin = TABLE.assign(exposure=2000, events=np.random.default_rng(1).poisson(20, 28))
    sparse = fit(split(thin, 100), adjust="z", family="logistic", dispersion="deviance")
    warned(sparse, "deviance-on-sparse-cells")
    assert one(sparse.summary).dispersion >= 1
    lucky = fit(TABLE.assign(events=np.random.default_rng(0).normal(2000, 35, 28)), dispersion="pearson")
    assert one(lucky.summary).pearson_dispersion < 1 == one(lucky.summary).dispersion and not lucky.warnings
    thousands = fit(TABLE.eval("events = events / 1000"), dispersion="pearson")
    close(one(thousands.summary).dispersion * 1000, R["dispersion"])
    warned(thousands, "underdispersed")


def test_cell_effect_against_glmer():
    assert warned(fit(TABLE, method="hierarchical"), "overdispersed").remedies == [{"cell_effect": True}]
    for table, options in ((TABLE, {}), (split(TABLE, 2), {"linear": "z"})):
        result = fit(table, method="hierarchical", cell_effect=True, reference="age=25", **options)
        assert result.converged and not result.warnings
        close(one(result.effects, term="age", level="30")[["estimate", "std_error"]], R["mixed_age30"], {"rtol": 0.02})
        close(rows(result.variances).std_deviation, R["mixed_deviations"], {"rtol": 1e-3})
        if not options:
            close(one(result.summary).log_likelihood, R["mixed_log_likelihood"])
    with pytest.raises(jaxapc.OptionError, match='`cell_effect` goes with method="hierarchical"'):
        fit(TABLE, cell_effect=True)


@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_counterfactual_fraction_against_predictions_from_statsmodels(family):
    table = pd.concat(TABLE.assign(x=x, exposure=100 * TABLE.age ** (1 + x / 2) // 1) for x in range(3))
    rate = 0.05 * 1.5**table.x * np.where(table.age >= 35, 2, 1)
    table["events"] = np.random.default_rng(2).binomial(table.exposure.astype(int), rate)
    options = {"equal": "period=1990,1995", "reference": "age=25", "attribute": "age=35+"}
    result = fit(table, linear="x", family=family, **options)
    kind = sm.families.Binomial() if family == "logistic" else sm.families.Poisson()
    formula = "I(events / exposure) ~ C(age, Treatment(25)) + C(period.clip(1995)) + C(cohort) + x"
    model = smf.glm(formula, table.reset_index(), family=kind, var_weights=table.exposure.to_numpy()).fit(tol=1e-13)
    x = model.model.exog
    younger = x * [not any(f"T.{age}]" in name for age in (35, 40, 45)) for name in model.params.index]

    def fraction(b):
        return 1 - (table.exposure @ kind.fitted(younger @ b)) / (table.exposure @ kind.fitted(x @ b))

    b = model.params.to_numpy()
    gradient = np.array([fraction(b + h) - fraction(b - h) for h in 1e-5 * np.eye(len(b))]) / 2e-5
    found = one(result.attributable, level="35, 40, 45")
    error = np.sqrt(gradient @ model.cov_params() @ gradient)
    close(found[["counterfactual", "counterfactual_std_error"]], [fraction(b), error])
    close(found.counterfactual_preventable, fraction(b) * table.events.sum())
    assert found.counterfactual_low < found.counterfactual < found.counterfactual_high
    assert "counterfactual" in str(result)


def test_calibration():
    """The two scenarios that take most from the dispersion. Of 60 replicates, 9 misses would be beyond chance."""
    scenarios = [s for s in calibration.SCENARIOS if s.data.startswith(("overdispersed, idle", "confounded, over"))]
    checks = list(calibration.checks(60, 0, scenarios))
    assert len(checks) == 11
    assert np.mean([check.misled for check in checks]) <= 0.08
    assert max(check.misled for check in checks) < 0.15


def test_a_dispersion_too_small_to_prove_is_still_warned_of():
    """Without the doubtful warning, a quarter of the cohort tests reject in silence."""
    plain, hidden = calibration.Scenario("plain", {}), calibration.Scenario("overdispersed", {}, shock=0.03)
    checks = list(calibration.checks(60, 0, [plain, hidden]))
    assert checks[0].warned <= 0.1 and checks[-1].wrong > 0.6
    assert max(check.misled for check in checks) < 0.15


def test_person_time_has_no_odds():
    table = TABLE.assign(person_years=TABLE.exposure / 20)
    options = {"exposure": "person_years", "family": "logistic", "dispersion": "pearson"}
    warned(fit(table, **options), "odds-of-person-time")
    assert not fit(table, **options, exposure_is="births").warnings
