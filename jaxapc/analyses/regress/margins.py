"""Marginal standardisation: the mean risk if every birth had one level of a factor, and all else stayed as it is."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any

import numpy as np

from jaxapc.analyses.regress.formula import Names
from jaxapc.analyses.regress.model import Model
from jaxapc.analyses.regress.patterns import Patterns
from jaxapc.base.arrays import Floats, Ints, ratio
from jaxapc.models.boundaries import Boundary
from jaxapc.models.data import Data, Expected, inverse_link
from jaxapc.models.design import Design
from jaxapc.models.inference import Inference
from jaxapc.models.solver import Fit

_FAR = 200.0  # a predictor that gives a risk of 1, or with a minus sign of 0, to every digit


class Margins:
    """`patterns`, `data` and `design` are the whole stratum's. Births that the fit set aside belong to the standard."""

    def __init__(
        self,
        model: Model,
        fit: Fit,
        patterns: Patterns,
        data: Data,
        design: Design,
        boundaries: Sequence[tuple[Names, Boundary]],
    ) -> None:
        self.model, self.fit, self.boundaries = model, fit, boundaries
        self.patterns, self.data, self.design = patterns, data, design
        self.coefficients = fit.coefficients.copy()  # of covariates that are not centred
        self.coefficients[0] -= fit.data.centre @ fit.coefficients[design.width :]

    def _limits(self, factor: str, level: int) -> Floats:
        """The risk of 0 or 1 that a pattern has at `level`, if it then falls among those set aside, and else NaN."""
        limits = np.full(len(self.patterns), np.nan)
        if not self.boundaries:
            return limits
        moved = replace(self.patterns, codes={**self.patterns.codes, factor: np.full(len(limits), level)})
        for name, coding in self.model.factors.items():  # levels that occur only in patterns set aside
            lost = (coding.places[moved.codes[name]] < 0) & (moved.codes[name] != coding.reference)
            limits[lost] = (moved.events / moved.exposure)[lost]
        for term, boundary in reversed(self.boundaries):
            limits[np.isin(moved.combined(term), boundary.levels)] = boundary.rate
        return limits

    def _merges(self, factor: str) -> list[tuple[Ints, Ints]]:
        """At a fixed level, each term with the factor merges into the same term without it. These are their places."""
        rests = ([name for name in term if name != factor] for term in self.model.containing((factor,)))
        return [(self.model.places([factor, *rest]), self.model.places(rest)) for rest in rests]

    def _coefficients(self, factor: str, level: int) -> Floats:
        place, coefficients = self.model.factors[factor].places[level], self.coefficients.copy()
        for own, into in self._merges(factor):
            coefficients[own] = 0
            if place >= 0:
                coefficients[into] += self.coefficients[own[place]]
        return coefficients

    def _by_pattern(self, factor: str, level: int) -> Floats:
        effects, slopes = np.split(self._coefficients(factor, level), [self.design.width])
        by_pattern, limits = self.design.matrix @ effects + self.data.centre @ slopes, self._limits(factor, level)
        return np.where(np.isnan(limits), by_pattern, _FAR * (2 * limits - 1))

    def _risk(self, factor: str, level: int, expected: Expected) -> tuple[float, Floats]:
        """With its gradient."""
        place, total = self.model.factors[factor].places[level], expected.by_pattern.sum()
        by_slope = expected.by_slope * self.data.scale + total * self.data.centre
        gradient = np.concatenate([self.design.matrix.T @ expected.by_pattern, by_slope])
        for own, into in self._merges(factor):
            gradient[own] = 0
            if place >= 0:
                gradient[own[place]] = gradient[into]
        gradient[self.design.width :] -= total * self.fit.data.centre
        exposure = self.patterns.exposure.sum()
        return expected.events / exposure, gradient / exposure

    def of(self, factors: Sequence[str], inference: Inference) -> list[dict[str, Any]]:
        """Levels that leave the same slopes share their passes over the data."""
        alike: dict[tuple[float, ...], list[tuple[str, int]]] = defaultdict(list)
        for factor in factors:
            coding = self.model.factors[factor]
            for level in np.unique(self.patterns.codes[factor]).tolist():
                if level == coding.reference or coding.places[level] >= 0:
                    alike[tuple(self._coefficients(factor, level)[self.design.width :])].append((factor, level))
        risks: dict[tuple[str, int], tuple[float, Floats]] = {}
        for slopes, levels in alike.items():
            found = self.data.expected(starmap(self._by_pattern, levels), np.array(slopes) * self.data.scale)
            risks |= {key: self._risk(*key, expected) for key, expected in zip(levels, found, strict=True)}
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
        base = int(np.searchsorted(levels, coding.reference))

        errors = inference.std_errors(self.fit, gradients) + 0 * risks
        logistic, sides = self.data.family == "logistic", inference.quantile * np.array([[-1], [1]])
        on_link = self.data.link(risks) + sides * ratio(errors, risks * (1 - risks if logistic else 1))
        low, high = inverse_link(self.data.family, on_link)
        relative = gradients / risks[:, None]
        ratios, log_errors = risks / risks[base], inference.std_errors(self.fit, relative - relative[base])
        differences = risks - risks[base]
        difference_errors = inference.std_errors(self.fit, gradients - gradients[base]) + 0 * differences
        return {
            "term": factor,
            "level": [coding.levels.labels[level] for level in levels],
            "value": coding.levels.values[levels],
            "estimate": risks,
            "std_error": errors,
            "conf_low": low,
            "conf_high": high,
            "ratio": ratios,
            **dict(zip(("ratio_low", "ratio_high"), ratios * inverse_link("poisson", sides * log_errors), strict=True)),
            "difference": differences,
            "difference_std_error": difference_errors,
            **dict(zip(("difference_low", "difference_high"), differences + sides * difference_errors, strict=True)),
        }
