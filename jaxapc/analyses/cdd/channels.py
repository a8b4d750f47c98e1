"""The change in mortality by channel, and each channel's percentage, with their intervals."""

import numpy as np

from jaxapc.analyses.cdd.bootstrap import bias_corrected
from jaxapc.analyses.cdd.cells import CovariateValues
from jaxapc.analyses.cdd.curves import CHANNELS, shapley
from jaxapc.analyses.cdd.terms import Standardisation
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, ratio
from jaxapc.models.inference import critical_value, interval

_STEP = 1e-6
_DRAWS_AT_ONCE = 50


class Channels:
    def __init__(
        self, estimate: Floats, units: Standardisation, truncation: float, levels: CovariateValues, reference: float
    ) -> None:
        self.estimate, self.levels, self.reference = estimate, levels, reference
        self.places = float(units.weight(truncation)), units.z(levels.covariates), float(units.z(reference))
        # A part keeps the sign of its estimate, so that the limits of a channel which may be idle reach down to 0.
        self.signed_births = np.sign(shapley(estimate, *self.places)) * levels.births

    def __call__(self, parameters: Floats) -> Floats:
        """Return for each set of parameters each channel's part at each level, their total, the sizes
        and percentages.
        """
        with np.errstate(all="ignore"):  # a replicate's deviation can pass zero outside its own range of z
            parts = shapley(parameters, *self.places)
        sizes = (parts * self.signed_births).sum(axis=2)
        percent = ratio(100 * sizes, sizes.sum(axis=1, keepdims=True))
        return np.hstack([parts.reshape(len(parts), -1), parts.sum(axis=1), sizes, percent])

    def add_to(self, findings: Findings, covariance: Floats, draws: Floats | None, confidence: float) -> None:
        """Add the tables, with limits by the delta method unless there are bootstrap `draws` of the parameters."""
        free = np.diag(covariance) > 0
        (values,) = self(self.estimate[None])
        jacobian = (self(self.estimate + _STEP * np.eye(len(free))[free]) - values).T / _STEP
        variance = ((jacobian @ covariance[np.ix_(free, free)]) * jacobian).sum(axis=1)
        found = interval(values, np.sqrt(np.maximum(variance, 0)), critical_value(confidence))
        if draws is not None:
            drawn = np.vstack([self(draws[i : i + _DRAWS_AT_ONCE]) for i in range(0, len(draws), _DRAWS_AT_ONCE)])
            found["conf_low"], found["conf_high"] = bias_corrected(drawn, values, confidence)

        covariates, births, count = self.levels.covariates, self.levels.births, len(self.levels.births)
        for i, channel in enumerate((*CHANNELS, "total")):
            own = {name: column[i * count : (i + 1) * count] for name, column in found.items()}
            findings.add(
                "decomposition", own, channel=channel, reference=self.reference, covariate=covariates, births=births
            )
        percent = {name: column[-len(CHANNELS) :] for name, column in found.items()}
        # A ratio's own limits can exclude 0 where its numerator's do not, when the whole is uncertain too.
        is_active = found["conf_low"][-2 * len(CHANNELS) : -len(CHANNELS)] > 0
        others_are_idle = (is_active.sum() == is_active) & (percent["estimate"] > 0)
        findings.add(
            "channels",
            reference=self.reference,
            channel=CHANNELS,
            percent=percent["estimate"],
            percent_std_error=percent["std_error"],
            percent_low=np.where(is_active, percent["conf_low"].clip(0, 100), 0),
            percent_high=np.where(others_are_idle, 100, percent["conf_high"].clip(0, 100)),
        )
