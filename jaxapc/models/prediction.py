"""The events that a fit expects in a population, with their gradient.

Standardised risks, counterfactual rates and attributable fractions are all made of these.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Floats
from jaxapc.models.data import Data
from jaxapc.models.design import Design

_NEAREST_LIMITS = 1e-80, 1 - 1e-16  # rates that are 0 and 1 to every digit, but have finite predictors


class Scenario(NamedTuple):
    """The terms on which a prediction is made."""

    coefficients: Floats
    limits: Floats  # for each pattern a fixed rate of 0 or 1, or NaN to follow the model. 0 leaves a pattern out.
    offset: Floats | float = 0.0  # added to the predictor of each pattern


class Total(NamedTuple):
    """The expected events, and their derivatives by the coefficients and by each pattern's offset."""

    events: float
    gradient: Floats
    by_offset: Floats


class Population(NamedTuple):
    """The births that predictions are added up over, which need not be those of the fit."""

    data: Data
    design: Design
    centre: Floats  # the covariates at which the scenarios' intercept holds

    def totals(self, scenarios: Iterable[Scenario]) -> Iterator[Total]:
        """Neighbouring scenarios with the same slopes share their passes over the data."""
        data, design = self.data, self.design
        for slopes, alike in groupby(scenarios, key=lambda each: tuple(each.coefficients[design.width :])):
            for expected in data.expected(map(self.pattern_predictors, alike), np.array(slopes) * data.scale):
                by_slope = expected.by_slope * data.scale + expected.by_pattern.sum() * (data.centre - self.centre)
                gradient = np.concatenate([design.matrix.T @ expected.by_pattern, by_slope])
                yield Total(expected.events, gradient, expected.by_pattern)

    def pattern_predictors(self, scenario: Scenario) -> Floats:
        by_pattern, slopes = self.design.predictor(scenario.coefficients)
        by_pattern = by_pattern + (self.data.centre - self.centre) @ slopes + scenario.offset
        fixed = ~np.isnan(scenario.limits)
        by_pattern[fixed] = self.data.family.link(scenario.limits[fixed].clip(*_NEAREST_LIMITS))
        return np.asarray(by_pattern)
