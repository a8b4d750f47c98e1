"""The data of a fit as cells, held on the device in blocks of a few fixed sizes."""

from collections.abc import Sequence
from functools import cached_property

import jax
import numpy as np

from jaxapc.base.arrays import Floats, Ints, bucket, padded, sums
from jaxapc.models.data import Data, LinearPredictor, Point, spread_or_one
from jaxapc.models.families import GAUSSIAN, Family
from jaxapc_kernels.glm import Amounts, CellBlock, newton_sums

_MOST_BLOCK_CELLS = 1 << 16
_BLOCKS_IN_FLIGHT = 8


class CellData(Data):
    """`pattern` numbers the cells' patterns from 0, without gaps, and the cells are kept in that order.

    The covariates in `linear` are centred and scaled by their own moments, or `like` those of other data.
    """

    unit = "cell"

    def __init__(
        self,
        family: Family,
        events: Floats,
        exposure: Floats,
        pattern: Ints | None = None,
        linear: Floats | None = None,
        like: Data | None = None,
    ) -> None:
        pattern = np.arange(len(events)) if pattern is None else pattern
        linear = np.empty((0, len(events))) if linear is None else linear
        if (pattern[1:] < pattern[:-1]).any():
            order = np.argsort(pattern, kind="stable")
            events, exposure, pattern, linear = events[order], exposure[order], pattern[order], linear[:, order]
        self.family, self.cell_events, self.cell_exposure, self.pattern = family, events, exposure, pattern
        self.events, self.exposure = sums(pattern, events), sums(pattern, exposure)
        self.centre = linear @ exposure / exposure.sum() if like is None else like.centre
        self.linear = linear - self.centre[:, None]
        scale, varies = spread_or_one(np.sqrt(self.linear**2 @ exposure / exposure.sum()), self.centre)
        self.scale = scale if like is None else like.scale
        self.linear *= (varies / self.scale)[:, None]
        self.reach = np.abs(self.linear).max(axis=1)

    def __len__(self) -> int:
        return len(self.cell_events)

    def cell_predictors(self, by_pattern: Floats, slopes: Floats) -> Floats:
        return np.asarray(by_pattern[self.pattern] + slopes @ self.linear)

    def block(self, start: int, size: int) -> CellBlock:
        """Some cells on the device, with their patterns numbered from that of the first."""
        rows = slice(start, start + size)
        pattern = (self.pattern[rows] - self.pattern[start]).astype(np.int32)
        arrays = (padded(a[..., rows], size) for a in (self.linear, self.cell_events, self.cell_exposure))
        block: CellBlock = jax.device_put(CellBlock(padded(pattern, size, pattern[-1]), *arrays))  # type: ignore[arg-type]
        return block

    @cached_property
    def _blocks(self) -> list[tuple[slice, CellBlock]]:
        size = min(bucket(len(self)), _MOST_BLOCK_CELLS)
        return [
            (slice(self.pattern[start], self.pattern[min(start + size, len(self)) - 1] + 1), self.block(start, size))
            for start in range(0, len(self), size)
        ]

    def sums(self, amounts: Amounts, predictors: Sequence[LinearPredictor]) -> list[Point]:
        return [self._sums(amounts, *predictor) for predictor in predictors]

    def _sums(self, amounts: Amounts, by_pattern: Floats, slopes: Floats) -> Point:
        count = len(slopes)
        width = bucket(max(rows.stop - rows.start for rows, _ in self._blocks))
        per_pattern, overall = np.zeros((2 + count, self.patterns)), np.zeros(2 + count + count**2)
        for first in range(0, len(self._blocks), _BLOCKS_IN_FLIGHT):
            blocks = self._blocks[first : first + _BLOCKS_IN_FLIGHT]
            started = [
                newton_sums(self.family, amounts, block, padded(by_pattern[rows], width), slopes)
                for rows, block in blocks
            ]
            with np.errstate(invalid="ignore", over="ignore"):
                for (rows, _), (local, totals) in zip(blocks, started, strict=True):
                    per_pattern[:, rows] += np.asarray(local)[:, : rows.stop - rows.start]
                    overall += np.asarray(totals)
        return Point(
            by_pattern,
            slopes,
            value=float(overall[0]),
            pearson=float(overall[1]),
            score=per_pattern[0],
            curvature=per_pattern[1],
            cross=per_pattern[2:],
            slope_score=overall[2 : 2 + count],
            slope_information=overall[2 + count :].reshape(count, count),
        )

    def moves(self, change: LinearPredictor, least: float) -> tuple[float, float, int]:
        return self.family.moves(self.cell_predictors(*change), self.cell_events, self.cell_exposure, least)

    def likelihood_constants(self) -> tuple[float, float]:
        return self.family.constants(self.cell_events, self.cell_exposure)

    def variances(self, point: Point) -> Floats:
        mean = self.family.inverse_link(self.cell_predictors(point.by_pattern, point.slopes))
        return np.asarray(self.cell_exposure * self.family.variance(mean))

    @cached_property
    def unweighted(self) -> Point:  # type: ignore[override]
        cross = np.array([sums(self.pattern, column) for column in self.linear]).reshape(-1, self.patterns)
        zeros, no_slopes = np.zeros(self.patterns), np.zeros(len(self.linear))
        cells = sums(self.pattern, None)
        return Point(zeros, no_slopes, 0.0, 0.0, zeros, cells, cross, no_slopes, self.linear @ self.linear.T)


class LogRates(CellData):
    """The cells' log rates, for least squares in which every cell weighs the same."""

    def __init__(self, events: Floats, exposure: Floats, pattern: Ints, linear: Floats) -> None:
        super().__init__(GAUSSIAN, np.log(events / exposure), np.ones(len(events)), pattern, linear)
        self._exposure = sums(pattern, exposure)

    def means(self, by_pattern: Floats, slopes: Floats) -> Point:
        """A pattern's rate is taken at the mean covariates of its cells."""
        covariates = self.unweighted.cross / self.unweighted.curvature
        expected = self._exposure * np.exp(by_pattern + slopes @ covariates)
        return self.unweighted._replace(score=expected, curvature=expected, cross=covariates * expected)

    def fitted(self, point: Point) -> Floats:
        return self.means(point.by_pattern, point.slopes).score
