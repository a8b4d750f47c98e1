"""The share of events that would not occur if some levels of a term had the rate of its reference level."""

import numpy as np

from jaxapc.analyses.apc.model import ApcModel
from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.models.inference import Inference, interval
from jaxapc.models.prediction import Population, Scenario
from jaxapc.models.solver import Fit


class Fractions:
    """`own` marks one group's patterns, and `places` gives each of them its row in `rows`, the term's effects."""

    def __init__(self, model: ApcModel, fit: Fit, inference: Inference, own: Flags, places: Ints, rows: Floats) -> None:
        self.model, self.fit, self.inference = model, fit, inference
        self.own, self.places, self.rows = own, places, rows
        self.events = model.patterns.events[own].sum()

    def _error(self, gradient: Floats) -> tuple[float, float]:
        """The standard error, and how many of them the limits reach."""
        errors, quantiles = (
            each(self.fit, gradient[None]) for each in (self.inference.std_errors, self.inference.quantiles)
        )
        return float(np.squeeze(errors)), float(np.squeeze(quantiles))

    def levin(self, among: Flags) -> dict[str, Floats]:
        """Ananth et al. (2005), equation 1. Chosen levels keep the whole denominator, so that their parts add up."""
        exposure = self.model.patterns.exposure[self.own]
        shares = sums(self.places, exposure, len(among)) / exposure.sum()
        relative = shares * np.exp(self.rows @ self.fit.coefficients)
        fraction = among @ (relative - shares) / relative.sum()
        error, quantile = self._error((among - fraction) * relative / relative.sum() @ self.rows)
        return interval(fraction, error, quantile) | {"preventable": fraction * self.events}

    def counterfactual(self, among: Flags) -> dict[str, float]:
        """Greenland and Drescher (1993): everyone keeps their other risks. Limits are set on log(1 - fraction)."""
        fit, removed = self.fit, np.where(among[:, None], self.rows, 0)
        offset = np.zeros(len(self.own))
        offset[self.own] = -(removed @ fit.coefficients)[self.places]
        as_fitted = Scenario(fit.coefficients, np.where(self.own, np.nan, 0.0))
        population = Population(fit.data, fit.design, fit.data.centre)
        fitted, left = population.totals([as_fitted, as_fitted._replace(offset=offset)])
        left_gradient = left.gradient - sums(self.places, left.by_offset[self.own], len(among)) @ removed
        remaining = left.events / fitted.events
        error, quantile = self._error(left_gradient / left.events - fitted.gradient / fitted.events)
        with np.errstate(over="ignore"):
            fractions = 1 - remaining * np.exp([0, quantile * error, -quantile * error])
        found = {"counterfactual_std_error": remaining * error}
        for end, fraction in zip(("", "_low", "_high"), fractions, strict=True):
            found |= {f"counterfactual{end}": fraction, f"counterfactual_preventable{end}": fraction * self.events}
        return found
