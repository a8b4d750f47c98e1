"""The tables of a mixture fit, and its methods."""

from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from jaxapc.analyses.cdd.narrative import CddNarrative
from jaxapc.results.document import Chart
from jaxapc.results.result import DeclaredResult
from jaxapc.results.tables import Layout

_ESTIMATE = "estimate std_error conf_low conf_high"


class CddResult(DeclaredResult):
    __module__ = "jaxapc"

    parameters: pa.Table
    summary: pa.Table
    curves: pa.Table
    tests: pa.Table
    decomposition: pa.Table
    channels: pa.Table
    optima: pa.Table
    fit: pa.Table
    descriptive: pa.Table

    _command = "cdd"
    _title = "Birth-weight mixture with logistic mortality"
    _narrative = CddNarrative
    _layouts: ClassVar = {
        "parameters": Layout(
            f"component:text part:text term:text {_ESTIMATE} bootstrap_std_error significance:int",
            "the estimates, with Gage's significance codes",
            True,
        ),
        "summary": Layout(
            "births deaths cells:int parameters:int log_likelihood aic bic converged:flag replicates:int "
            "failed_replicates:int",
            "the fit",
            True,
        ),
        "curves": Layout(
            f"quantity:text component:text covariate birth_weight {_ESTIMATE}",
            "shares, means, deviations and mortality, with bands",
            True,
        ),
        "tests": Layout(
            "hypothesis:text component:text kind:text statistic df p_value",
            "tests of indirect and direct effects",
            True,
        ),
        "decomposition": Layout(
            "covariate reference channel:text estimate births std_error conf_low conf_high",
            "the change in mortality from the reference, by channel",
            True,
        ),
        "channels": Layout(
            "reference channel:text percent percent_std_error percent_low percent_high",
            "each channel's share of the birth-weighted absolute parts",
        ),
        "optima": Layout(
            "optimum:int log_likelihood difference component:text part:text term:text estimate shift",
            "the estimates at each maximum that is nearly as good as the best, if there are any",
        ),
        "fit": Layout(
            "axis:text start end births expected_births expected_primary expected_secondary deaths expected_deaths",
            "observed and expected counts",
        ),
        "descriptive": Layout(
            "births deaths deaths_per_1000 mean_weight sd_weight low_weight_share mean_covariate sd_covariate "
            "min_covariate max_covariate",
            "the births that were fitted",
        ),
    }

    def _methods(self) -> str:
        settings, z = self.settings, CddNarrative(self._tables, self._record).z()
        text = f"Birth weight was modelled as a mixture of two Gaussians truncated at {settings['truncation']:g} g"
        if self.summary["deaths"].drop_null():
            text += ", each with its own logistic mortality"
        if z:
            text += f", with polynomials in {z}"
        text += (
            " (Gage's covariate density defined mixture), by maximum likelihood from several starts. Standard errors "
            f"come from the observed information. Intervals are {self._wording.level} "
        )
        if settings["bootstrap"]:
            text += f"bias-corrected percentile intervals from {settings['bootstrap']:,} bootstrap replicates."
        else:
            text += "Wald and delta-method intervals."
        if len(self.channels):
            text += " Changes in mortality were split among channels by Shapley values."
        return text

    def _charts(self) -> Sequence[Chart]:
        from jaxapc.analyses.cdd.figures import charts

        return charts(self)
