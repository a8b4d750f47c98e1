"""The tables of an age-period-cohort fit, and its methods."""

from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.narrative import ApcNarrative, constraints_text
from jaxapc.models.families import FAMILIES
from jaxapc.results.document import Chart
from jaxapc.results.model_result import COVARIANCE, ModelResult
from jaxapc.results.tables import Layout

_LEVEL = "term:text level:text value"
_ESTIMATE = "estimate std_error conf_low conf_high"
_CELL = "age:text period:text cohort:text age_value period_value cohort_value"
_RATE = "rate rate_low rate_high"
_RATIO = "ratio ratio_low ratio_high"
_FIT = "deviance df_residual log_likelihood aic bic"
_TRENDS = " ".join(f"{name}_trend {name}_trend_std_error" for name in SCALES)

_IDENTIFIED = {
    "intrinsic": "The intrinsic estimator (Yang, Fu and Land 2004; Powers 2013) identified the effects, with the "
    "{omit} level of each scale omitted from the effect coding.",
    "ridge": "A ridge penalty (Fu 2000; Powers 2013) identified the effects.",
    "constrained": "An equality constraint ({equal}) identified the effects, as in Kramer et al. (2015).",
    "spline": "The effects are natural cubic splines, with the drift given to {drift_with} (Carstensen 2007).",
    "hierarchical": "Age effects are fixed, and period and cohort are crossed random intercepts, fitted by Laplace's "
    "approximation to maximum likelihood.",
}


class ApcResult(ModelResult):
    __module__ = "jaxapc"

    effects: pa.Table
    summary: pa.Table
    fitted: pa.Table
    models: pa.Table
    estimable: pa.Table
    contrasts: pa.Table
    tests: pa.Table
    rates: pa.Table
    adjusted_rates: pa.Table
    attributable: pa.Table
    sensitivity: pa.Table
    solutions: pa.Table
    bounds: pa.Table
    observed: pa.Table
    standardised: pa.Table
    surface: pa.Table
    variances: pa.Table
    knots: pa.Table
    covariance: pa.Table

    _command = "apc"
    _title = "Age-period-cohort model"
    _narrative = ApcNarrative
    _layouts: ClassVar = {
        "effects": Layout(f"{_LEVEL} {_ESTIMATE}", "each level's effect, on the link scale", True),
        "summary": Layout(
            f"cells:int events exposure {_FIT} dispersion pearson_dispersion converged:flag penalty "
            "reference:text sweeps:int dispersion_df units design_df unit:text",
            "how well the model fits",
            True,
        ),
        "fitted": Layout(f"{_CELL} events exposure fitted rate residual", "observed and fitted events", True),
        "models": Layout(
            f"model:text rank:int {_FIT} statistic df p_value",
            "the nested models, each tested against the full one",
            True,
        ),
        "estimable": Layout(
            f"function:text {_LEVEL} {_ESTIMATE} reference:text", "what no identifying choice changes", True
        ),
        "contrasts": Layout(
            f"kind:text base:text {_LEVEL} {_ESTIMATE} {_RATIO}", "rate or odds ratios within and between groups", True
        ),
        "tests": Layout(
            "term:text hypothesis:text kind:text statistic df p_value depends_on_constraint:flag",
            "likelihood-ratio and Wald tests",
        ),
        "rates": Layout(f"{_LEVEL} {_RATE}", "rates by age, by period and by cohort"),
        "adjusted_rates": Layout(
            f"held:text {_CELL} {_RATE}", "fitted rates at the mean covariates, with one scale or none held fixed"
        ),
        "attributable": Layout(
            f"term:text level:text {_ESTIMATE} preventable counterfactual counterfactual_std_error counterfactual_low "
            "counterfactual_high counterfactual_preventable counterfactual_preventable_low "
            "counterfactual_preventable_high",
            "attributable fractions, by Levin's formula and by the counterfactual that holds under confounding",
        ),
        "sensitivity": Layout(f"choice:text {_TRENDS}", "the linear trends under each identifying choice"),
        "solutions": Layout(f"choice:text {_LEVEL} estimate", "the centred effects under each identifying choice"),
        "bounds": Layout(
            f"{_LEVEL} low high conf_low conf_high",
            "the range of trends and centred effects that the assumptions allow",
        ),
        "observed": Layout(
            f"{_CELL} events exposure {_RATE} base:text {_RATIO}", "observed rates, and their ratios to a base group"
        ),
        "standardised": Layout(
            f"period:text period_value crude_rate {_RATE} coverage", "directly age-standardised rates"
        ),
        "surface": Layout(
            f"age_value period_value exposure {_RATE} base:text {_RATIO}", "smoothed rates by single years"
        ),
        "variances": Layout("term:text std_deviation std_error", "the spread of the random effects"),
        "knots": Layout("term:text value", "the knots of the splines"),
        "covariance": COVARIANCE,
    }

    @property
    def _method(self) -> str:
        return str(self._record["details"]["method"])

    def _uncertainty(self) -> str:
        settings = self._record["settings"]
        kind = settings["dispersion"]
        scaled = "" if kind == "none" else f"Variances were scaled by the {kind} dispersion. "
        if "errors" in self._record["details"]:
            return f"Intervals are {self._wording.level} Wald intervals, and all tests are Wald tests."
        if settings.get("cell_effect"):
            return (
                f"Each cell of age and period had a random effect too. Intervals are {self._wording.level} t intervals."
            )
        if "dispersion_df" in self.summary.column_names and self.summary["dispersion_df"].drop_null():
            if kind != "none":
                scaled = (
                    "Variances were scaled by a dispersion estimated from the residuals of the age-period cells, and "
                    "taken as 1 where it fell below 1 by chance. "
                )
            return f"{scaled}Intervals are {self._wording.level} t intervals, and tests are F tests."
        return f"{scaled}Intervals are {self._wording.level} Wald intervals."

    def _methods(self) -> str:
        settings = self._record["settings"]
        if self._method == "median-polish":
            return (
                "Log rates by age and period were reduced by median polish, and the residuals were regressed on cohort "
                f"by least squares (Kramer et al. 2015). Intervals are {self._wording.level} t intervals."
            )
        sentences = [
            f"Events and exposure were counted exactly in cells and modelled by {FAMILIES[settings['family']].method}.",
            _IDENTIFIED[self._method].format(**settings | {"equal": constraints_text(settings["equal"])}),
            "Estimable functions follow Holford (1983) and Rosenberg, Check and Anderson (2014)."
            if len(self.estimable)
            else "",
            self._uncertainty(),
        ]
        return " ".join(filter(None, sentences))

    def _charts(self) -> Sequence[Chart]:
        from jaxapc.analyses.apc.figures import charts

        return charts(self, self._method)
