"""The cells of a regression, held on the device in blocks of a few fixed sizes."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from scipy import special

from jaxapc.base.arrays import Flags, Floats, Ints, bucket, padded
from jaxapc_kernels.glm import CellBlock, newton_sums

_MOST_BLOCK_CELLS = 1 << 16
_BLOCKS_IN_FLIGHT = 8


Predictor: TypeAlias = tuple[Floats, Floats]  # by pattern, and the slopes


class Point(NamedTuple):
    """The likelihood and its derivatives at one value of the predictor."""

    by_pattern: Floats
    slopes: Floats  # of the standardised covariates
    value: float
    pearson: float
    score: Floats  # (patterns,)
    curvature: Floats  # (patterns,)
    cross: Floats  # (covariates, patterns)
    slope_score: Floats
    slope_information: Floats


class Expected(NamedTuple):
    """The events that a predictor gives in all, and their derivatives."""

    events: float
    by_pattern: Floats
    by_slope: Floats


class Data:
    """For the gaussian family, `events` are the observations and `exposure` their weights.

    `pattern` numbers the cells' patterns from 0, without gaps. Covariates are centred and scaled in here, by their own
    moments or `like` those of other data.
    """

    unit = "cell"
    sample: "Data | None" = None  # a much smaller problem with nearly the same solution

    def __init__(
        self,
        family: str,
        events: Floats,
        exposure: Floats,
        pattern: Ints | None = None,
        linear: Floats | None = None,
        like: "Data | None" = None,
    ) -> None:
        pattern = np.arange(len(events)) if pattern is None else pattern
        linear = np.empty((0, len(events))) if linear is None else linear
        if (pattern[1:] < pattern[:-1]).any():
            order = np.argsort(pattern, kind="stable")
            events, exposure, pattern, linear = events[order], exposure[order], pattern[order], linear[:, order]
        self.family, self.events, self.exposure, self.pattern = family, events, exposure, pattern
        self.patterns = int(pattern[-1]) + 1
        self.centre: Floats = linear @ exposure / exposure.sum() if like is None else like.centre
        self.linear = linear - self.centre[:, None]
        scale, varies = spread_or_one(np.sqrt(self.linear**2 @ exposure / exposure.sum()), self.centre)
        self.scale: Floats = scale if like is None else like.scale
        self.linear *= (varies / self.scale)[:, None]
        self.reach: Floats = np.abs(self.linear).max(axis=1)

    def __len__(self) -> int:
        return len(self.events)

    def by_pattern(self, amounts: Floats) -> Floats:
        return np.asarray(np.bincount(self.pattern, amounts, self.patterns), np.float64)

    def predictor(self, by_pattern: Floats, slopes: Floats) -> Floats:
        return np.asarray(by_pattern[self.pattern] + slopes @ self.linear)

    def block(self, start: int, size: int) -> CellBlock:
        """Its patterns are numbered from that of its first cell."""
        rows = slice(start, start + size)
        pattern = (self.pattern[rows] - self.pattern[start]).astype(np.int32)
        arrays = (padded(a[..., rows], size) for a in (self.linear, self.events, self.exposure))
        block: CellBlock = jax.device_put(CellBlock(padded(pattern, size, pattern[-1]), *arrays))  # type: ignore[arg-type]
        return block

    @cached_property
    def _blocks(self) -> list[tuple[slice, CellBlock]]:
        size = min(bucket(len(self)), _MOST_BLOCK_CELLS)
        return [
            (slice(self.pattern[start], self.pattern[min(start + size, len(self)) - 1] + 1), self.block(start, size))
            for start in range(0, len(self), size)
        ]

    def at(self, by_pattern: Floats, slopes: Floats) -> Point:
        count = len(slopes)
        width = bucket(max(rows.stop - rows.start for rows, _ in self._blocks))
        per_pattern, overall = np.zeros((2 + count, self.patterns)), np.zeros(2 + count + count**2)
        for first in range(0, len(self._blocks), _BLOCKS_IN_FLIGHT):
            blocks = self._blocks[first : first + _BLOCKS_IN_FLIGHT]
            started = [newton_sums(self.family, b, padded(by_pattern[rows], width), slopes) for rows, b in blocks]
            with np.errstate(invalid="ignore", over="ignore"):
                for (rows, _), (local, totals) in zip(blocks, started, strict=True):
                    per_pattern[:, rows] += np.asarray(local)[:, : rows.stop - rows.start]
                    overall += np.asarray(totals)
        information = overall[2 + count :].reshape(count, count)
        sums = per_pattern[0], per_pattern[1], per_pattern[2:], overall[2 : 2 + count], information
        return Point(by_pattern, slopes, float(overall[0]), float(overall[1]), *sums)

    def at_each(self, predictors: Sequence[Predictor]) -> list[Point]:
        return [self.at(*predictor) for predictor in predictors]

    def expected(self, by_patterns: Iterable[Floats], slopes: Floats) -> Iterator[Expected]:
        """At predictors that share their slopes. Poisson's events are in proportion to the rate, so one pass serves."""
        base = None
        for by_pattern in by_patterns:
            if self.family == "poisson":
                base = base or self.at(np.zeros(self.patterns), slopes)
                times = np.exp(by_pattern)
                yield Expected(float(base.curvature @ times), base.curvature * times, base.cross @ times)
            else:
                point = self.at(by_pattern, slopes)
                yield Expected(self.events.sum() - point.score.sum(), point.curvature, point.cross.sum(axis=1))

    def variances(self, point: Point) -> Floats:
        """Of the cells' events."""
        rate = inverse_link(self.family, self.predictor(point.by_pattern, point.slopes))
        return np.asarray(self.exposure * rate * (1 - rate if self.family == "logistic" else 1))

    def moves(self, by_pattern: Floats, slopes: Floats, least: float) -> tuple[float, float, int]:
        return moved_cells(self.family, self.predictor(by_pattern, slopes), self.events, self.exposure, least)

    @cached_property
    def unweighted(self) -> Point:
        """Every cell with a curvature of 1, so that the rank of a model is not blurred by the sizes of the cells."""
        cross = np.array([self.by_pattern(column) for column in self.linear]).reshape(-1, self.patterns)
        cells, none, no_slopes = (
            self.by_pattern(np.ones(len(self))),
            np.zeros(self.patterns),
            np.zeros(len(self.linear)),
        )
        return Point(none, no_slopes, 0.0, 0.0, none, cells, cross, no_slopes, self.linear @ self.linear.T)

    def squared_scores(self, point: Point) -> Point:
        """With each birth's squared score in the place of its curvature, so that the information is HC0's meat."""
        risk = inverse_link(self.family, self.predictor(point.by_pattern, point.slopes))
        squares = self.events * (1 - risk) ** 2 + (self.exposure - self.events) * risk**2
        weighted = self.linear * squares
        cross = np.array([self.by_pattern(column) for column in weighted]).reshape(-1, self.patterns)
        return point._replace(
            curvature=self.by_pattern(squares), cross=cross, slope_information=weighted @ self.linear.T
        )

    def link(self, rate: Floats | float) -> Floats:
        return np.asarray(special.logit(rate) if self.family == "logistic" else np.log(rate))

    @cached_property
    def flat(self) -> Point:
        """At the overall rate."""
        level = 0.0 if self.family == "gaussian" else self.link(self.events.sum() / self.exposure.sum())
        return self.at(np.full(self.patterns, level), np.zeros(len(self.scale)))

    @cached_property
    def flat_value(self) -> float:
        """The value of `flat`, which takes no pass over the cells."""
        events, exposure = (np.array([amounts.sum()]) for amounts in (self.events, self.exposure))
        return constants(self.family, events, exposure)[0]

    @cached_property
    def empirical(self) -> Point:
        """At each pattern's own rate, shrunk a little towards the overall one so that it is finite."""
        if self.family == "gaussian":
            return self.flat
        overall = self.events.sum() / self.exposure.sum()
        rates = (self.by_pattern(self.events) + 0.5) / (self.by_pattern(self.exposure) + 0.5 / overall)
        return self.at(self.link(rates), np.zeros(len(self.scale)))

    @cached_property
    def _constants(self) -> tuple[float, float]:
        return constants(self.family, self.events, self.exposure)

    def deviance(self, value: float) -> float:
        return max(2 * (self._constants[0] - value), 0.0)

    def log_likelihood(self, value: float) -> float:
        """With every constant, as R gives it."""
        if self.family == "gaussian":
            return float(-len(self) / 2 * (np.log(2 * np.pi * max(-2 * value, 1e-300) / len(self)) + 1))
        return value + self._constants[1]


def inverse_link(family: str, eta: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(special.expit(eta) if family == "logistic" else np.exp(eta))


def spread_or_one(spread: Floats, centre: Floats) -> tuple[Floats, Flags]:
    """The scale of each covariate, and whether it varies at all."""
    varies = spread > 1e-12 * np.abs(centre)
    return np.where(varies, spread, 1.0), varies


def constants(family: str, events: Floats, exposure: Floats) -> tuple[float, float]:
    """The kernel's value for a perfect fit, and the terms that it leaves out. Only cells with events have any."""
    if family == "gaussian":
        return 0.0, 0.0
    some = np.flatnonzero(events)
    y, n = events[some], exposure[some]
    if family == "poisson":
        return (y * np.log(y / n) - y).sum(), (y * np.log(n) - special.gammaln(y + 1)).sum()
    saturated = y * np.log(y / n) + special.xlog1py(n - y, -y / n)
    return saturated.sum(), (-np.log1p(n) - special.betaln(y + 1, n - y + 1)).sum()


def moved_cells(family: str, move: Floats, events: Any, exposure: Any, least: float) -> tuple[float, float, int]:
    """Of a change in the predictors: its largest size, its largest size in a cell whose likelihood would fall in the
    end, and how many other cells it moves by more than `least`."""
    free = (move < 0) & (events == 0)
    if family == "logistic":
        free |= (move > 0) & (events == exposure)
    size = np.abs(move)
    return float(size.max()), float(size[~free].max(initial=0)), int((free & (size > least)).sum())
