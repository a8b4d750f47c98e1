"""What the solver needs of the data, whether those are cells or individual records."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats
from jaxapc.models.families import Family
from jaxapc_kernels import glm as kernel


class LinearPredictor(NamedTuple):
    """A cell's predictor is that of its pattern of factors, plus the slopes times its standardised covariates."""

    by_pattern: Floats
    slopes: Floats


class Point(NamedTuple):
    """The log-likelihood and its derivatives at one linear predictor."""

    by_pattern: Floats
    slopes: Floats
    value: float
    pearson: float
    score: Floats  # (patterns,)
    curvature: Floats  # (patterns,)
    cross: Floats  # (covariates, patterns): the curvature times each covariate
    slope_score: Floats
    slope_information: Floats


class Expected(NamedTuple):
    """The events that a linear predictor expects in all, and their derivatives by its two parts."""

    events: float
    by_pattern: Floats
    by_slope: Floats


class Data(ABC):
    """The observations of one fit. Those that agree in all their factors share a *pattern*, numbered from 0.

    A subclass sets the attributes and gives the abstract methods. Only sums by pattern ever leave it.
    """

    family: Family
    unit: str  # what an observation is called
    events: Floats  # of each pattern
    exposure: Floats
    centre: Floats  # of each continuous covariate, which the kernels see centred and scaled
    scale: Floats
    reach: Floats  # about the largest size of each standardised covariate
    unweighted: Point  # with curvatures that do not depend on the rates, which would blur the rank of a model
    sample: "Data | None" = None  # a much smaller problem with nearly the same solution

    @abstractmethod
    def __len__(self) -> int:
        """The number of observations."""

    @abstractmethod
    def sums(self, amounts: kernel.Amounts, predictors: Sequence[LinearPredictor]) -> list[Point]:
        """The observations' `amounts` added up at each predictor, in one pass."""

    @abstractmethod
    def moves(self, change: LinearPredictor, least: float) -> tuple[float, float, int]:
        """What `Family.moves` gives for all the observations."""

    @abstractmethod
    def likelihood_constants(self) -> tuple[float, float]:
        """What `Family.constants` gives for all the observations."""

    @abstractmethod
    def variances(self, point: Point) -> Floats:
        """The variance of each observation's events, or just their mean if the observations are too many."""

    @property
    def patterns(self) -> int:
        return len(self.events)

    def at(self, by_pattern: Floats, slopes: Floats) -> Point:
        return self.sums(kernel.derivatives, [LinearPredictor(by_pattern, slopes)])[0]

    def without_slopes(self, by_pattern: Floats) -> Point:
        return self.at(by_pattern, np.zeros(len(self.scale)))

    @cached_property
    def at_own_rates(self) -> Point:
        return self.without_slopes(self.family.starting_predictor(self.events, self.exposure))

    @cached_property
    def at_overall_rate(self) -> Point:
        return self.without_slopes(np.full(self.patterns, self.family.link(self.events.sum() / self.exposure.sum())))

    @cached_property
    def null_value(self) -> float:
        """The value of `at_overall_rate`, found without a pass."""
        return self.family.constants(self.events.sum(keepdims=True), self.exposure.sum(keepdims=True))[0]

    def squared_scores(self, point: Point) -> Point:
        """A point with each birth's squared score in place of its curvature, so that its information is HC0's meat."""
        return self.sums(kernel.squared_scores, [LinearPredictor(point.by_pattern, point.slopes)])[0]

    def means(self, by_pattern: Floats, slopes: Floats) -> Point:
        """A point with the expected events in place of the score, and their derivative in place of the curvature."""
        if not self.family.is_canonical:
            return self.sums(kernel.means, [LinearPredictor(by_pattern, slopes)])[0]
        point = self.at(by_pattern, slopes)  # which spares compiling another kernel
        return point._replace(score=self.fitted(point))

    def fitted(self, point: Point) -> Floats:
        """The events that each pattern expects."""
        if self.family.is_canonical:
            return self.events - point.score
        return self.means(point.by_pattern, point.slopes).score

    def expected(self, by_patterns: Iterable[Floats], slopes: Floats) -> Iterator[Expected]:
        """The events expected at predictors that share their slopes. Under a log link one pass serves them all."""
        if self.family.has_log_link:
            base = self.means(np.zeros(self.patterns), slopes)
            for times in map(np.exp, by_patterns):
                yield Expected(float(base.curvature @ times), base.curvature * times, base.cross @ times)
            return
        for by_pattern in by_patterns:
            point = self.means(by_pattern, slopes)
            yield Expected(point.score.sum(), point.curvature, point.cross.sum(axis=1))

    @cached_property
    def _constants(self) -> tuple[float, float]:
        return self.likelihood_constants()

    def deviance(self, value: float) -> float:
        return max(2 * (self._constants[0] - value), 0.0)

    def log_likelihood(self, value: float) -> float:
        """A point's value with every constant, as R gives it."""
        if self.family.is_least_squares:
            return float(-len(self) / 2 * (np.log(2 * np.pi * max(-2 * value, 1e-300) / len(self)) + 1))
        return value + self._constants[1]


def spread_or_one(spread: Floats, centre: Floats) -> tuple[Floats, Flags]:
    """The scale of each covariate, and whether it varies at all."""
    varies = spread > 1e-12 * np.abs(centre)
    return np.where(varies, spread, 1.0), varies
