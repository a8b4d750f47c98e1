"""Limits for the parts of a difference, which must hold with few events and with few clusters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxapc.analyses.decompose.sides import Side
from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.models.few_events import where_it_matters
from jaxapc.models.rate_limits import exact_limits
from jaxapc.models.small_sample import Widening

FEW_IN_LEVEL, FEW_IN_GROUP = 10, 20  # events, or births without one


class Reach(NamedTuple):
    """How far intervals reach below and above their estimates."""

    below: Floats
    above: Floats


class Counts(NamedTuple):
    """For some counts of events, the squared distances to their exact limits, and to Wald's."""

    below: Floats
    above: Floats
    wald: Floats

    @classmethod
    def of(cls, events: Floats, exposure: Floats, few: float, side: Side) -> "Counts":
        """A count that is not under `few` has distances of 0, and so leaves limits as they are."""
        specification = side.decomposition.specification
        births = specification.births and not side.decomposition.in_hours
        spared = np.maximum(exposure - events, 0) if births else np.full(len(events), np.inf)
        is_few = (np.minimum(events, spared) < few) & (exposure > 0)
        y, n = events[is_few], exposure[is_few]
        low, high = exact_limits(y, n, births, (1 - specification.confidence) / 2)
        squares = np.zeros((3, len(events)))
        variance = y * spared[is_few] / n if births else y
        squares[:, is_few] = (y - n * low) ** 2, (n * high - y) ** 2, variance * side.uncertainty.inference.quantile**2
        return cls(*squares)

    def squares(self, per_event: Floats, half: Floats) -> Floats:
        """Return what each count adds to the squared reach below and above, of estimates that move by `per_event`.

        Its part of Wald's half-width `half` gives way to the distance to its exact limit (Zou and Donner 2008).
        """
        exact = np.where(per_event > 0, [[self.below], [self.above]], [[self.above], [self.below]]) * per_event**2
        return np.asarray(np.maximum(exact - np.minimum(self.wald * per_event**2, half**2), 0))


def widened(half: Floats, squares: Floats) -> Reach:
    """Add the `squares` (2, estimates) that few events call for to Wald's half-widths."""
    return Reach(*where_it_matters(half, *np.sqrt(half**2 + squares)))


def cluster_shares(side: Side, level: Ints) -> sparse.csc_array:
    """Return each cluster's share of the exposure in each `level` of the cells. Births on their own have no row."""
    units, leverage = side.units, side.uncertainty.fit.clusters
    assert units and leverage
    held = (units.cell >= 0) & (units.copies[units.unit] <= 1)
    clusters, own = len(leverage.columns), level[units.cell[held]]
    totals = sums(level, side.group.cells.exposure)
    entries = units.exposure[held] / totals[own], (units.unit[held] % clusters, own)
    return sparse.csc_array(entries, (clusters, len(totals)))


def whole_shares(side: Side) -> Floats:
    return np.asarray(cluster_shares(side, np.zeros(len(side.group.cells), np.int64)).toarray())


class ClusterVariances(NamedTuple):
    """What `Widening.of` takes: the true and expected variances by cluster and estimate, and that of single births."""

    true: Floats
    expected: Floats
    steady: Floats

    @classmethod
    def of_mean(cls, shares: Floats, by_birth: Floats, shock: Floats) -> "ClusterVariances":
        """Divide the variance of a mean among clusters that have these `shares` of its births.

        The part that independent births would give goes with the shares, and the part from a `shock` to each cluster
        with their squares. A cluster's residual is its own total less its share of everyone's.
        """
        clustered = shares.sum(axis=0)
        true = by_birth * shares + shock * clustered * np.nan_to_num(ratio(shares**2, (shares**2).sum(axis=0)))
        expected = true * (1 - 2 * shares) + shares**2 * (by_birth + shock)
        return cls(true, expected, (by_birth + shock) * np.maximum(1 - clustered, 0))


def cluster_quantiles(parts: Sequence[ClusterVariances], side: Side) -> Floats:
    """Return how many standard errors each interval reaches, for estimates that are sums of these parts."""
    leverage = side.uncertainty.fit.clusters
    assert leverage
    true, expected, steady = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
    widening = Widening.of(true, expected, leverage.scale, leverage.df, steady)
    return widening.quantiles(side.decomposition.specification.confidence)


def mean_quantiles(means: Sequence[tuple[Floats, Floats]], variance: Floats, side: Side) -> Floats:
    """Return the quantiles for sums of means, each with its clusters' shares and its variance by independent births.

    What the clustered `variance` has beyond those is put down to shocks.
    """
    by_births = np.sum([by_birth for _, by_birth in means], axis=0)
    excess = np.nan_to_num(ratio(np.maximum(variance - by_births, 0), by_births))
    parts = [ClusterVariances.of_mean(shares, by_birth, excess * by_birth) for shares, by_birth in means]
    return cluster_quantiles(parts, side)


def has_clusters(sides: Sequence[Side]) -> bool:
    return all(side.uncertainty.fit.clusters for side in sides)
