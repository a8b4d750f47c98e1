"""Limits and tests for clustered errors that rest on few clusters (Bell and McCaffrey 2002; Young 2016).

A sandwich variance adds up the clusters' squared shares in an estimate. Where a few clusters carry that estimate, the
fit follows them, so the sum is too small on average, and it varies as a chi-square on few degrees of freedom does. Both
follow from two numbers for each cluster: the true variance of its share, and the square that its residuals are expected
to show. The standard errors stay as they are, and only limits and p-values are corrected.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.models.algebra import Matrix, dense
from jaxapc.models.cell_data import CellData
from jaxapc.models.data import Point
from jaxapc.models.design import Design
from jaxapc.models.units import Units

_MOST_CLUSTERS = 4096  # More are merged, which leaves any estimate that rests on a few of them as it was.
_MOST_ENTRIES = 1 << 24
_BLOCK_ENTRIES = 1 << 21
_HIDDEN, _MOST_HIDDEN = 0.02, 0.1  # A cluster hides its variance if it shows less; so much of the whole may be hidden.


def hidden_variance(true: Floats, expected: Floats) -> Floats:
    """Each cluster's true variance where its residuals show next to none of it, and 0 elsewhere."""
    return np.where(expected < _HIDDEN * true, true, 0)


def _matters(rejected: Floats | float, df: float | None) -> Any:
    """Whether a 5% test rejects so many true nulls that its limits cannot be left as R gives them.

    A survey has the convention of its design's `df`, and the correction knows nothing of its weights, so it gets
    more room.
    """
    return rejected > (0.06 if df is None else 0.1)


class Widening(NamedTuple):
    """For each estimate, what its sandwich variance is multiplied by, and the degrees of freedom of its t.

    The inflation is NaN where the residuals say nothing of the variance, as for a level that lies in one cluster.
    """

    inflation: Floats
    df: Floats

    @classmethod
    def none(cls, count: int, df: float | None = None) -> Self:
        return cls(np.ones(count), np.full(count, df or np.inf))

    @classmethod
    def of(
        cls, true: Floats, expected: Floats, scale: float = 1.0, df: float | None = None, steady: Floats | float = 0.0
    ) -> Self:
        """From the clusters' `true` and `expected` variances, as (clusters, estimates).

        `scale` is the factor, such as G / (G - 1), that the sandwich has already, and `df` are a survey's degrees of
        freedom. `steady` is the variance that comes from single births, which is estimated well.
        """
        expected = expected.clip(0, true)
        whole, shown = true.sum(axis=0) + steady, expected.sum(axis=0) + steady
        hidden = hidden_variance(true, expected).sum(axis=0)
        return cls.of_totals(whole, shown, (true * expected).sum(axis=0), hidden, scale, df)

    @classmethod
    def of_totals(
        cls, whole: Floats, shown: Floats, products: Floats, hidden: Floats, scale: float = 1.0, df: float | None = None
    ) -> Self:
        """From the sums over clusters of the true variance, the expected one, their product, and what is hidden."""
        plain = cls.none(len(whole), df)
        inflation = np.fmax(ratio(whole, scale * shown), 1)
        own_df = np.fmin(ratio(shown**2, products), plain.df).clip(min=1)
        rejected = 2 * special.stdtr(own_df, -plain.quantiles(0.95) / np.sqrt(inflation))
        matters = _matters(rejected, df)
        inflation = np.where(hidden > _MOST_HIDDEN * whole, np.nan, np.where(matters, inflation, 1))
        return cls(inflation, np.where(matters, own_df, plain.df))

    def quantiles(self, confidence: float) -> Floats:
        """How many sandwich errors each interval reaches to either side."""
        below = (1 + confidence) / 2
        quantiles = np.where(np.isinf(self.df), special.ndtri(below), special.stdtrit(self.df, below))
        return np.asarray(np.sqrt(self.inflation) * quantiles)


class ClusterLeverage(NamedTuple):
    """The true and the expected covariance of each cluster's score, in the few coefficients that it touches.

    They hold under the model, with a random shock to each cluster whose variance is estimated from the residuals.
    """

    bread: Floats  # the model's own covariance
    columns: Ints  # (clusters, touched). Padding has zeros in the next two.
    true: Floats  # (clusters, touched, touched)
    expected: Floats
    steady: Floats | None  # the information of the births that are units on their own
    scale: float
    df: float | None

    @classmethod
    def of(
        cls, data: CellData, design: Design, point: Point, bread: Floats, units: Units, df: float | None
    ) -> Self | None:
        """The leverage in a fit, or None if its clusters touch too many coefficients to work it out."""
        from scipy import sparse

        held, eta = units.cell >= 0, data.cell_predictors(point.by_pattern, point.slopes)
        cell, unit, exposure = units.cell[held], units.unit[held], units.exposure[held]
        per_exposure = np.nan_to_num(ratio(data.family.slope(eta) ** 2, data.family.variance(data.family.mean(eta))))
        count = min(len(units.copies), _MOST_CLUSTERS)
        cluster = np.where(units.copies[unit] > 1, count, unit % count)
        weights = sparse.csr_array((exposure * per_exposure[cell], (cluster, cell)), (count + 1, len(data)))
        found: list[tuple[Ints, Floats, Floats]] = []
        for own in map(slice, weights.indptr[:-1], weights.indptr[1:]):
            found.append(_information(data, design, weights.indices[own], weights.data[own]))
            if len(found) <= count and count * len(found[-1][0]) ** 2 > _MOST_ENTRIES:
                return None
        alone, steady = found.pop(), None
        if len(alone[0]):
            steady = np.zeros((design.size, design.size))
            steady[np.ix_(alone[0], alone[0])] = alone[1]
        residuals = sums(cluster, data.family.scores(eta[cell], units.events[held], exposure), count + 1)
        columns, true, expected = _covariances(found, bread, _shock(residuals[:count], weights.sum(axis=1)[:count]))
        sampled = units.sampled[units.stratum]
        scale = np.mean(1 + np.where(sampled > 1, 1 / np.maximum(sampled - 1, 1e-9), 0))
        return cls(bread, columns, true, expected, steady, float(scale), df)

    def variances(self, rows: Matrix) -> tuple[Floats, Floats, Floats]:
        """The `true`, `expected` and `steady` variances of `rows @ coefficients`, as `Widening.of` takes them."""
        influence = np.asarray(rows @ self.bread).T
        own = influence[self.columns]
        steady = np.zeros(rows.shape[0]) if self.steady is None else (influence * (self.steady @ influence)).sum(axis=0)
        return (own * (self.true @ own)).sum(axis=1), (own * (self.expected @ own)).sum(axis=1), steady

    def widening(self, rows: Matrix) -> Widening:
        parts, step = [Widening.none(0)], max(_BLOCK_ENTRIES // max(self.columns.size, 1), 1)
        for start in range(0, rows.shape[0], step):
            true, expected, steady = self.variances(rows[start : start + step])
            parts.append(Widening.of(true, expected, self.scale, self.df, steady))
        return Widening(*map(np.concatenate, zip(*parts, strict=True)))

    def p_value(self, rows: Matrix, statistic: float) -> float | None:
        """The p-value of a Wald statistic as Hotelling's T-squared (Tipton and Pustejovsky 2015).

        It is None where chi-square will do, and NaN if the clusters are too few to test so many estimates at once.
        """
        count, (clusters, touched) = rows.shape[0], self.columns.shape
        if clusters * count * max(count, touched) > 4 * _MOST_ENTRIES:
            return np.nan if np.isnan(self.widening(rows).inflation).any() else None
        influence = np.asarray(rows @ self.bread).T
        own = influence[self.columns]
        true, expected = (own.mT @ each @ own for each in (self.true, self.expected))
        steady = 0.0 if self.steady is None else influence.T @ self.steady @ influence
        # In these coordinates the true covariance is the identity, and the expected one is diagonal.
        white = np.linalg.inv(np.linalg.cholesky(true.sum(axis=0) + steady))
        shares, directions = np.linalg.eigh(white @ (expected.sum(axis=0) + steady) @ white.T)
        if shares.min() < _HIDDEN or np.isnan(self.widening(rows).inflation).any():
            return np.nan
        white = (directions / np.sqrt(shares)).T @ white
        true, expected = (white @ each @ white.T for each in (true, expected))
        spread = (true * expected).sum() + np.trace(true, axis1=1, axis2=2) @ np.trace(expected, axis1=1, axis2=2)
        df = min(count * (count + 1) / max(spread, 1e-12), (self.df or np.inf) + count - 1)
        inflation, left = max(np.mean(1 / shares) / self.scale, 1), max(df, 1) - count + 1
        if left < 0.5:
            return np.nan

        def tail(value: float) -> float:
            return float(special.fdtrc(count, left, value / inflation * left / ((left + count - 1) * count)))

        critical = special.chdtri(count, 0.05) if self.df is None else count * special.fdtri(count, self.df, 0.95)
        return tail(statistic) if _matters(tail(critical), self.df) else None


def _information(data: CellData, design: Design, cells: Ints, weights: Floats) -> tuple[Ints, Floats, Floats]:
    """The coefficients that some cells touch, with X'WX and X'W1 in those."""
    patterns, place = np.unique(data.pattern[cells], return_inverse=True)
    terms, slopes = design.matrix[patterns], data.linear[:, cells].T * data.scale
    touched = np.flatnonzero(abs(terms).sum(axis=0))
    terms, weighted = dense(terms[:, touched]), slopes * weights[:, None]
    by_pattern = sums(place, weights, len(patterns))
    cross = np.zeros((len(touched), slopes.shape[1]))
    for j, column in enumerate(weighted.T):
        cross[:, j] = sums(place, column, len(patterns)) @ terms
    information = np.block([[terms.T @ (terms * by_pattern[:, None]), cross], [cross.T, slopes.T @ weighted]])
    columns = np.concatenate([touched, np.arange(design.width, design.size)])
    totals = np.concatenate([by_pattern @ terms, weighted.sum(axis=0)])
    return (columns, information, totals) if len(cells) else (columns[:0], information[:0, :0], totals[:0])


def _shock(residuals: Floats, variances: Floats) -> float:
    """The variance on the link scale of what a cluster's births share, by the method of moments."""
    some = variances > 0
    excess = (residuals[some] ** 2 / variances[some]).sum() - some.sum()
    return float(max(excess, 0) / variances.sum()) if some.any() else 0.0


def _covariances(found: list[tuple[Ints, Floats, Floats]], bread: Floats, shock: float) -> tuple[Ints, Floats, Floats]:
    """With J a cluster's information and m its X'W1, its score has the covariance J + shock m m'.

    The fit takes J bread (the sum of all the scores) out of it, which gives the covariance that is expected.
    """
    count, touched = len(found), max(len(columns) for columns, _, _ in found)
    columns = np.zeros((count, touched), np.int64)
    information, totals = np.zeros((count, touched, touched)), np.zeros((count, touched))
    moves = np.zeros((count, len(bread)))  # of the coefficients, by each cluster's shock
    for g, (own, matrix, vector) in enumerate(found):
        size = len(own)
        columns[g, :size], information[g, :size, :size], totals[g, :size] = own, matrix, vector
        moves[g] = vector @ bread[own] if shock else 0
    spent = bread - shock * (moves.T @ moves) if shock else bread
    true = information + shock * totals[:, :, None] * totals[:, None, :]
    followed = shock * (information @ np.take_along_axis(moves, columns, axis=1)[:, :, None]) * totals[:, None, :]
    own_spent = spent[columns[:, :, None], columns[:, None, :]]
    return columns, true, true - information @ own_spent @ information - followed - followed.mT
