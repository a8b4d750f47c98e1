"""The tables of a regression, and its methods."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.analyses.regress.narrative import RegressNarrative, long_terms, without_terms
from jaxapc.models.families import FAMILIES, Family
from jaxapc.results.document import Chart
from jaxapc.results.model_result import COVARIANCE, ModelResult
from jaxapc.results.tables import Layout, floats

_LEVEL = "term:text level:text value"
_ESTIMATE = "estimate std_error conf_low conf_high"
_RATIO = "ratio ratio_low ratio_high"
_DIFFERENCE = "difference difference_low difference_high"


class RegressResult(ModelResult):
    __module__ = "jaxapc"

    effects: pa.Table
    summary: pa.Table
    tests: pa.Table
    margins: pa.Table
    curves: pa.Table
    covariance: pa.Table

    _command = "regress"
    _title = "Regression"
    _narrative = RegressNarrative
    _layouts: ClassVar = {
        "effects": Layout(
            f"{_LEVEL} {_ESTIMATE} {_RATIO} reference:text",
            "each level or knot against the reference, on the link scale and as a rate or odds ratio",
            True,
        ),
        "summary": Layout(
            "cells:int events exposure rank:int deviance df_residual log_likelihood aic bic pearson_dispersion theta "
            "theta_std_error units design_df converged:flag unit:text",
            "how well the model fits",
            True,
            added="dispersion dispersion_df",
        ),
        "tests": Layout("term:text hypothesis:text kind:text statistic df p_value", "a test of each term", True),
        "margins": Layout(
            f"{_LEVEL} {_ESTIMATE} {_RATIO} {_DIFFERENCE} difference_std_error",
            "the risk or rate per unit of exposure if every birth had one level, and against the reference level",
            True,
        ),
        "curves": Layout(
            f"term:text within:text value {_ESTIMATE} {_RATIO}", "each spline against its reference, across its range"
        ),
        "covariance": COVARIANCE,
    }

    @property
    def _family(self) -> Family:
        return FAMILIES[self._record["settings"]["family"]]

    @property
    def _ratio_name(self) -> str:
        return self._family.ratio_name.capitalize()

    @property
    def _unit(self) -> str:
        return "births" if self._record["details"]["births"] else "units of exposure"

    def _brief(self, table: pa.Table) -> pa.Table:
        return without_terms(table, long_terms(self.effects))

    def _methods(self) -> str:
        sentences = [f"Events were modelled by {self._family.method}."]
        if self._record["settings"]["spline"]:
            sentences.append("Curves are natural cubic splines.")
        if len(self.margins):
            sentences.append(
                "Standardised risks are the mean prediction with every birth set to one level and its other covariates "
                "as observed, with errors by the delta method."
            )
        if self._record["settings"].get("dispersion", "none") != "none":
            sentences.append("Standard errors were scaled by an estimated dispersion, with t intervals and F tests.")
        sentences.append(f"Intervals are {self._wording.level} Wald intervals, and terms were tested by Wald tests.")
        if "likelihood ratio" in self.tests["kind"].to_pylist():
            sentences.append("A term in which a level had no events was tested by the likelihood ratio.")
        low, estimate, high = (floats(self.effects, name) for name in ("conf_low", "estimate", "conf_high"))
        if (np.abs(low + high - 2 * estimate) > 1e-3 * (high - low) + 1e-9).any():
            sentences.append("For levels with under five events they rest on exact limits (Zou and Donner 2008).")
        return " ".join(sentences)

    def _charts(self) -> Sequence[Chart]:
        from jaxapc.analyses.regress.figures import charts

        effects = self._brief(self.effects.filter(pc.not_equal(self.effects["term"], "intercept")))
        return charts(self, effects, self._brief(self.margins), self._ratio_name, self._unit)
