"""Marginal standardisation: the mean risk if every birth had one level of a factor, and all else stayed as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.models.algebra import dense
from jaxapc.models.few_events import where_it_matters
from jaxapc.models.inference import Inference
from jaxapc.models.observations import Observations
from jaxapc.models.prediction import Population, Scenario, Total
from jaxapc.models.rate_limits import exact_limits
from jaxapc.models.regression import Regression
from jaxapc.models.solver import Fit


class Margins:
    """The standard is the whole stratum, with the births that the fit set aside."""

    def __init__(self, regression: Regression, fit: Fit) -> None:
        self.regression, self.model, self.fit = regression, regression.model, fit
        self.patterns, self.width = regression.present.patterns, fit.design.width
        design = fit.design if regression.cells is regression.present else self.model.design(self.patterns)
        self.population = Population(regression.present_data, design, np.zeros(len(fit.data.centre)))
        self.coefficients = fit.coefficients.copy()  # of covariates that are not centred
        self.coefficients[0] -= fit.data.centre @ fit.coefficients[self.width :]

    def _merges(self, factor: str) -> list[tuple[Ints, Ints]]:
        """At a fixed level, each term with the factor merges into the same term without it. These are their places."""
        rests = ([name for name in term if name != factor] for term in self.model.containing((factor,)))
        return [(self.model.places([factor, *rest]), self.model.places(rest)) for rest in rests]

    def _weights(self, factor: str, level: int) -> Floats:
        """What each of the factor's coefficients is multiplied by at a level."""
        coding = self.model.factors[factor]
        return np.asarray(dense(coding.basis[[coding.places[level]]])[0])

    def _coefficients(self, factor: str, level: int) -> Floats:
        coefficients, weights = self.coefficients.copy(), self._weights(factor, level)
        for own, into in self._merges(factor):
            coefficients[own] = 0
            coefficients[into] += np.tensordot(weights, self.coefficients[own], 1)
        return coefficients

    def _moved(self, factor: str, level: int) -> Observations:
        """The stratum's patterns, with every birth at one level."""
        return replace(self.patterns, codes={**self.patterns.codes, factor: np.full(len(self.patterns), level)})

    def _scenario(self, factor: str, level: int) -> Scenario:
        return Scenario(
            self._coefficients(factor, level), self.regression.boundaries.limits(self._moved(factor, level))
        )

    def _risk(self, factor: str, level: int, total: Total) -> tuple[float, Floats]:
        """The mean risk, and its gradient in the fit's own coefficients."""
        gradient, weights = total.gradient.copy(), self._weights(factor, level)
        for own, into in self._merges(factor):
            gradient[own] = np.multiply.outer(weights, gradient[into])
        gradient[self.width :] -= gradient[0] * self.fit.data.centre
        exposure = self.patterns.exposure.sum()
        return total.events / exposure, gradient / exposure

    def of(self, factors: Sequence[str], inference: Inference) -> list[dict[str, Any]]:
        """The rows of the table of margins, for each factor."""
        levels = [(factor, level) for factor in factors for level in self.model.factors[factor].fitted.tolist()]
        if self.model.curves:  # so that levels which leave the same slopes share their passes
            levels.sort(key=lambda key: tuple(self._coefficients(*key)[self.width :]))
        totals = self.population.totals(starmap(self._scenario, levels))
        risks = {key: self._risk(*key, total) for key, total in zip(levels, totals, strict=True)}
        return [self._table(factor, risks, inference) for factor in factors]

    def _unseen(self, factor: str, level: int, tail: float) -> Floats:
        """How far a risk could lie below and above its estimate, for the rates that the fit takes to be 0 or 1."""
        moved, family, squares = self._moved(factor, level), self.regression.family, np.zeros(2)
        left = np.ones(len(moved), bool)
        for boundary in self.regression.boundaries.found:
            own, codes = self.patterns.combined(boundary.term), moved.combined(boundary.term)
            taken, size = left & np.isin(codes, boundary.levels), boundary.levels.max() + 1
            left &= ~taken
            shares = sums(codes[taken], moved.exposure[taken], size)[boundary.levels] / moved.exposure.sum()
            exposure = sums(own, self.patterns.exposure)[boundary.levels]
            reach = exact_limits(np.zeros(len(exposure)), exposure, family.is_binomial, tail)[1]
            squares[0 if boundary.rate else 1] += ((shares * reach) ** 2).sum()
        return np.sqrt(squares)

    def _reach(
        self, factor: str, levels: Ints, gradients: Floats, half: Floats, inference: Inference
    ) -> tuple[Floats, Floats]:
        """How far the risks' limits reach below and above them, allowing for levels with few events or none."""
        below, above, family = half, half, self.regression.family
        if rare := self.fit.rare:
            # A risk follows such a level's own rate, and not its predictor.
            low, rate, high = map(family.inverse_link, (rare.rates - rare.below, rare.rates, rare.rates + rare.above))
            slope = family.slope(rare.rates)
            rare = rare._replace(below=(rate - low) / slope, above=(high - rate) / slope)
            below, above = rare.reach(gradients @ rare.directions, half, inference.quantile)
        if self.regression.boundaries.found:
            tail = (1 - self.regression.specification.confidence) / 2
            unseen = np.array([self._unseen(factor, level, tail) for level in levels]).T
            below, above = np.hypot([below, above], unseen)
        return where_it_matters(half, below, above)

    def _table(
        self, factor: str, found: Mapping[tuple[str, int], tuple[float, Floats]], inference: Inference
    ) -> dict[str, Any]:
        """Errors are by the delta method, with the other covariates taken as fixed."""
        coding, levels, fit = self.model.factors[factor], np.unique(self.patterns.codes[factor]), self.fit
        risks, gradients = np.full(len(levels), np.nan), np.zeros((len(levels), self.model.size))
        for i, level in enumerate(levels.tolist()):
            if (factor, level) in found:
                risks[i], gradients[i] = found[factor, level]
        risks[~fit.is_estimable(gradients)] = np.nan
        base, family = int(np.searchsorted(levels, coding.reference)), self.regression.family
        ratios, differences = risks / risks[base], risks - risks[base]

        def error_and_half_width(rows: Floats, estimates: Floats) -> tuple[Floats, Floats]:
            rows = np.nan_to_num(rows)
            errors = np.where(np.isnan(estimates), np.nan, inference.std_errors(fit, rows))
            return errors, errors * inference.quantiles(fit, rows)

        relative, sides, on_link = gradients / risks[:, None], np.array([[-1], [1]]), family.link(risks)
        errors, half = error_and_half_width(gradients, risks)
        log_limits = sides * error_and_half_width(relative - relative[base], ratios)[1]
        difference_errors, difference_half = error_and_half_width(gradients - gradients[base], differences)
        limits = family.inverse_link(on_link + sides * ratio(half, family.slope(on_link)))
        difference_limits = differences + sides * difference_half

        reach = np.array(self._reach(factor, levels, gradients, half, inference))
        if (small := (reach != half).any(axis=0) & ~np.isnan(half)).any():
            limits[:, small] = np.maximum(risks + sides * reach, 0)[:, small]
            # A contrast's limits are put together from those of its two risks (Zou and Donner 2008).
            shared = inference.quantile**2 * inference.dispersion * (gradients @ fit.covariance @ gradients[base])
            with np.errstate(divide="ignore"):
                log_reach = np.abs(np.log(limits / risks))
            small = (small | small[base]) & (np.arange(len(levels)) != base)
            log_limits[:, small] = (sides * _joined(log_reach, base, shared / (risks * risks[base])))[:, small]
            difference_limits[:, small] = (differences + sides * _joined(np.abs(limits - risks), base, shared))[
                :, small
            ]
        if self.regression.specification.births and not (risks > 1).any():
            limits, difference_limits = limits.clip(max=1), difference_limits.clip(-1, 1)
        with np.errstate(over="ignore"):
            ratio_low, ratio_high = ratios * np.exp(log_limits)
        (low, high), (difference_low, difference_high) = limits, difference_limits
        return {
            "term": factor,
            "level": [coding.levels.labels[level] for level in levels],
            "value": coding.levels.values[levels],
            "estimate": risks,
            "std_error": errors,
            "conf_low": low,
            "conf_high": high,
            "ratio": ratios,
            "ratio_low": ratio_low,
            "ratio_high": ratio_high,
            "difference": differences,
            "difference_std_error": difference_errors,
            "difference_low": difference_low,
            "difference_high": difference_high,
        }


def _joined(reach: Floats, base: int, shared: Floats) -> Floats:
    """The reach below and above of each estimate less that at `base`. `shared` is their covariance, on that scale."""
    opposite = reach[::-1, [base]]
    return np.asarray(np.sqrt(np.maximum(reach**2 + opposite**2 - 2 * np.minimum(shared, reach * opposite), 0)))
