"""The share of events that would not occur if some levels of a term had the rate of its reference level."""

import numpy as np

from jaxapc.analyses.apc.model import Model
from jaxapc.base.arrays import Flags, Floats, Ints, ratio, sums
from jaxapc.models.data import Point
from jaxapc.models.inference import Inference, interval
from jaxapc.models.solver import Fit


def expected_events(model: Model, point: Point) -> Floats:
    """For each pattern."""
    data = model.data
    if data.family != "gaussian":
        return model.patterns.events - point.score
    # Every pattern has exposure, and the cells of one differ only in covariates.
    mean = data.by_pattern(data.predictor(point.by_pattern, point.slopes)) / data.unweighted.curvature
    return np.asarray(np.exp(mean) * model.patterns.exposure)


class Fractions:
    """`own` marks one group's patterns, and `places` gives each of them its row in `rows`, the term's effects."""

    def __init__(self, model: Model, fit: Fit, inference: Inference, own: Flags, places: Ints, rows: Floats) -> None:
        self.model, self.fit, self.inference = model, fit, inference
        self.own, self.places, self.rows = own, places, rows
        self.events = model.patterns.events[own].sum()
        removed = fit.point.by_pattern.copy()
        removed[own] -= (rows @ fit.coefficients)[places]
        self.without = model.data.at(removed, fit.point.slopes)

    def _error(self, gradient: Floats) -> float:
        return float(self.inference.std_errors(self.fit, gradient[None])[0])

    def levin(self, among: Flags) -> dict[str, Floats]:
        """Ananth et al. (2005), equation 1. Chosen levels keep the whole denominator, so that their parts add up."""
        exposure = self.model.patterns.exposure[self.own]
        shares = sums(self.places, exposure, len(among)) / exposure.sum()
        relative = shares * np.exp(self.rows @ self.fit.coefficients)
        fraction = among @ (relative - shares) / relative.sum()
        error = self._error((among - fraction) * relative / relative.sum() @ self.rows)
        return interval(fraction, error, self.inference.quantile) | {"preventable": fraction * self.events}

    def _total(self, point: Point, patterns: Flags) -> tuple[float, Floats, Floats]:
        """The events expected in some patterns, the gradient of that, and its derivative by each predictor."""
        data, expected = self.model.data, expected_events(self.model, point) * patterns
        slope = expected if data.family == "gaussian" else point.curvature * patterns
        covariates = np.nan_to_num(ratio(point.cross, point.curvature)) @ slope * data.scale
        return expected.sum(), np.concatenate([self.fit.design.matrix.T @ slope, covariates]), slope

    def counterfactual(self, among: Flags) -> dict[str, float]:
        """Greenland and Drescher (1993): everyone keeps their other risks. Limits are set on log(1 - fraction)."""
        moved = self.own.copy()
        moved[self.own] = among[self.places]
        fitted, fitted_gradient, _ = self._total(self.fit.point, self.own)
        kept, kept_gradient, _ = self._total(self.fit.point, self.own & ~moved)
        left, left_gradient, slope = self._total(self.without, moved)
        left_gradient -= sums(self.places, slope[self.own], len(among)) @ self.rows
        remaining = (kept + left) / fitted
        error = self._error((kept_gradient + left_gradient) / (kept + left) - fitted_gradient / fitted)
        with np.errstate(over="ignore"):
            fractions = 1 - remaining * np.exp(self.inference.quantile * error * np.array([0, 1, -1]))
        found = {"counterfactual_std_error": remaining * error}
        for end, fraction in zip(("", "_low", "_high"), fractions, strict=True):
            found |= {f"counterfactual{end}": fraction, f"counterfactual_preventable{end}": fraction * self.events}
        return found
