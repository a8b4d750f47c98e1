"""One stratum's births by weight and covariate, and their layout for the kernel."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.cdd.terms import Standardisation
from jaxapc.base.arrays import Floats, Ints, bucket, padded, sums
from jaxapc.engine.cells.keys import group
from jaxapc_kernels.mixture import BLOCK_CELLS, Tiles

_MOST_COARSE_LEVELS = 24
_COARSE_BINS_PER_SD = 8


def quantiles(values: Floats, weights: Floats, probabilities: Floats | list[float]) -> Floats:
    order = np.argsort(values, kind="stable")
    return np.asarray(
        values[order][
            np.searchsorted(np.cumsum(weights[order]), np.multiply(probabilities, weights.sum() * (1 - 1e-12)))
        ]
    )


def moments(values: Floats, weights: Floats) -> tuple[float, float]:
    mean = float(np.average(values, weights=weights))
    return mean, float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


class Shape(NamedTuple):
    """This is the size of the kernel's arrays. All strata take the largest, so that they share compiled kernels."""

    width: int
    blocks: int
    levels: int


class CovariateValues(NamedTuple):
    of_value: Ints  # for each value of the covariate, the level that it went into
    covariates: Floats  # the mean of each level
    births: Floats


@dataclass(frozen=True)
class Births:
    grams: Floats
    level: Ints  # ascending, into `covariates`
    covariates: Floats  # ascending, and each has births
    births: Floats
    deaths: Floats | None

    @cached_property
    def by_level(self) -> Floats:
        return sums(self.level, self.births)

    def units(self) -> Standardisation:
        (grams_centre, grams_scale), (centre, scale) = (
            moments(self.grams, self.births),
            moments(self.covariates, self.by_level),
        )
        return Standardisation(grams_centre, grams_scale or 1, centre, scale if len(self.covariates) > 1 else 1)

    def levels(self, most: int | None = None) -> CovariateValues:
        """Return the covariate's values, with neighbours merged if there are more than `most`."""
        totals = self.by_level
        if not most or len(totals) <= most:
            return CovariateValues(np.arange(len(totals)), self.covariates, totals)
        # Equal steps keep the tails apart, where the curvature in z is decided. Equal counts keep the bulk apart.
        place = (self.covariates - self.covariates[0]) / np.ptp(self.covariates) + np.cumsum(totals) / totals.sum()
        merged = np.unique(np.floor(place * (most - 1) / 2), return_inverse=True)[1]
        births = sums(merged, totals)
        return CovariateValues(merged, sums(merged, totals * self.covariates) / births, births)

    def binned(self, grams: float, most_levels: int | None = None) -> "Births":
        """Each bin stands at the mean weight, and the mean covariate, of its births."""
        merged, covariates, _ = self.levels(most_levels)
        bins = (self.grams / grams).astype(np.int64)
        bins -= bins.min()
        ranks, examples = group([merged[self.level], bins], [len(covariates), int(bins.max()) + 1], len(bins))
        births = sums(ranks, self.births)
        deaths = None if self.deaths is None else sums(ranks, self.deaths)
        return Births(
            sums(ranks, self.births * self.grams) / births, merged[self.level[examples]], covariates, births, deaths
        )

    def coarse(self, units: Standardisation) -> "Births":
        """Return a few thousand cells, on which starts are tried."""
        return self.binned(units.grams_scale / _COARSE_BINS_PER_SD, _MOST_COARSE_LEVELS)

    def _outcomes(self) -> tuple[Ints, Floats, Floats]:
        """Return the cell, sign and count of each outcome that occurs."""
        signs, counts = (
            ([0.0], [self.births]) if self.deaths is None else ([-1.0, 1.0], [self.births - self.deaths, self.deaths])
        )
        every = np.stack(counts, axis=1).ravel()
        kept = np.flatnonzero(every > 0)
        cell = kept // len(signs)
        return cell, np.take(signs, kept - cell * len(signs)), every[kept]

    def level_sizes(self) -> Ints:
        return np.bincount(self.level[self._outcomes()[0]])

    def tiles(self, units: Standardisation, truncation: float, shape: Shape) -> Tiles:
        cell, sign, count = self._outcomes()
        level = self.level[cell]
        sizes = np.bincount(level)
        rows = -(-sizes // shape.width)
        slot = np.arange(len(cell)) + ((np.cumsum(rows) - rows) * shape.width - (np.cumsum(sizes) - sizes))[level]
        columns = np.zeros((3, shape.blocks * BLOCK_CELLS))
        for column, values in zip(columns, (units.weight(self.grams)[cell], sign, count), strict=True):
            column[slot] = values
        per_block = BLOCK_CELLS // shape.width
        levels = padded(np.repeat(np.arange(len(rows), dtype=np.int32), rows), shape.blocks * per_block)
        z = units.z(self.covariates)
        rest = np.int32(-(-rows.sum() // per_block)), padded(z, shape.levels, z[0]), units.weight(truncation)
        return Tiles(*columns.reshape(3, shape.blocks, per_block, -1), levels.reshape(-1, per_block), *rest)  # type: ignore[call-arg]


def common_shape(strata: list[Births]) -> Shape:
    """Wide tiles are fastest, unless most values of the covariate have only a few cells to put in them."""
    sizes = [births.level_sizes() for births in strata]
    every = np.concatenate(sizes)
    width = 64 if every.mean() > 12 or len(every) <= 64 * len(strata) else 4
    cells = max(int((-(-some // width)).sum()) * width for some in sizes)
    return Shape(width, bucket(-(-cells // BLOCK_CELLS), 32), bucket(max(map(len, sizes)), 64))


COARSE_SHAPE = Shape(64, 32, 64)
