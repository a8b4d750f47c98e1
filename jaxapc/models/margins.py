"""Marginal standardisation: the mean risk if every birth had one level of a factor, and all else stayed as it is."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from jaxapc.base.arrays import Floats, Ints, ratio
from jaxapc.models.algebra import dense
from jaxapc.models.inference import Inference
from jaxapc.models.prediction import Population, Scenario, Total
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

    def _scenario(self, factor: str, level: int) -> Scenario:
        moved = replace(self.patterns, codes={**self.patterns.codes, factor: np.full(len(self.patterns), level)})
        return Scenario(self._coefficients(factor, level), self.regression.boundaries.limits(moved))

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

    def _table(
        self, factor: str, found: Mapping[tuple[str, int], tuple[float, Floats]], inference: Inference
    ) -> dict[str, Any]:
        """Errors are by the delta method, with the other covariates taken as fixed."""
        coding, levels = self.model.factors[factor], np.unique(self.patterns.codes[factor])
        risks, gradients = np.full(len(levels), np.nan), np.zeros((len(levels), self.model.size))
        for i, level in enumerate(levels.tolist()):
            if (factor, level) in found:
                risks[i], gradients[i] = found[factor, level]
        risks[~self.fit.is_estimable(gradients)] = np.nan
        base, family = int(np.searchsorted(levels, coding.reference)), self.regression.family
        ratios, differences = risks / risks[base], risks - risks[base]
        relative = gradients / risks[:, None]

        errors = np.where(np.isnan(risks), np.nan, inference.std_errors(self.fit, gradients))
        log_errors = inference.std_errors(self.fit, relative - relative[base])
        difference_errors = inference.std_errors(self.fit, gradients - gradients[base])
        difference_errors[np.isnan(differences)] = np.nan
        sides, on_link = inference.quantile * np.array([[-1], [1]]), family.link(risks)
        low, high = family.inverse_link(on_link + sides * ratio(errors, family.slope(on_link)))
        with np.errstate(over="ignore"):
            ratio_low, ratio_high = ratios * np.exp(sides * log_errors)
        difference_low, difference_high = differences + sides * difference_errors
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
