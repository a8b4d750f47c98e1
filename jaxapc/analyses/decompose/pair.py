"""Two groups with their fits, and the limits of whatever is estimated from them.

A *quantity* is an array that holds its value, and then its gradient in the pair's parameters, so that sums of
quantities carry their errors along. Each group's parameters are its coefficients, its means (see make_up.py), and the
events of each level that its fit set aside. Those last have no variance, but may still widen the limits.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jaxapc.analyses.decompose import limits
from jaxapc.analyses.decompose.limits import ClusterVariances, Counts, Reach
from jaxapc.analyses.decompose.make_up import RISKS, MakeUp, joint_with_make_up
from jaxapc.analyses.decompose.sides import Side
from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.errors import ModelError
from jaxapc.models.algebra import dense
from jaxapc.models.sandwich import joint_covariance
from jaxapc.models.shares import fieller


class Places(NamedTuple):
    """Where a group's parameters lie in a quantity."""

    coefficients: slice
    means: slice
    set_aside: slice

    @property
    def covariates(self) -> slice:
        return slice(self.means.start + RISKS, self.means.stop)


class Pair:
    def __init__(self, sides: Sequence[Side]) -> None:
        self.sides, self.decomposition = sides, sides[0].decomposition
        a, b = sides
        self.quantile = a.uncertainty.inference.quantile
        # Infinite coefficients would take all the weight, so the terms share out only what the other cells give.
        self.finite = [a.finite(side.patterns) & b.finite(side.patterns) for side in sides]
        if not all(among.any() for among in self.finite):
            raise ModelError(f"No cell has events in both {a.group.label} and {b.group.label}.")
        self.has_set_aside = any(side.regression.boundaries.found for side in sides)
        self.levels = {
            name: np.intersect1d(own.fitted, b.model.factors[name].fitted) for name, own in a.model.factors.items()
        }
        self.covariate_means = [
            side.covariate_means(f, self.levels) for side, f in zip(sides, self.finite, strict=True)
        ]
        count = RISKS + len(self.covariate_means[0])
        sizes = [size for side in sides for size in (side.fit.design.size, count)]
        ends = np.cumsum([1, *sizes, *(len(side.set_aside) for side in sides)]).tolist()
        spans = list(map(slice, ends, ends[1:]))
        self.places = [Places(spans[2 * i], spans[2 * i + 1], spans[4 + i]) for i in range(2)]
        self.size, self._varying = ends[-1], slice(1, ends[4])
        self.risks = [self._mean_risks(population) for population in range(2)]

    def _mean_risks(self, population: int) -> Floats:
        """Return a group's `RISKS` mean risks, as quantities."""
        own, found = self.sides[population], np.zeros((RISKS, self.size))
        for row, fitted in enumerate([population, 1 - population] * 2):
            if row >= 2 and not self.has_set_aside:
                found[row] = found[row - 2]
                continue
            side, places = self.sides[fitted], self.places[fitted]
            among = np.ones(len(own.patterns), bool) if row < 2 else self.finite[population]
            found[row, 0], found[row, places.coefficients] = side.mean_rate(own, among)
            found[row, self.places[population].means.start + row] = 1
            weights = among * own.patterns.exposure / own.patterns.exposure[among].sum()
            found[row, places.set_aside] = [
                weights[own.patterns.codes[level.name] == level.code].sum() / level.exposure for level in side.set_aside
            ]
        return found

    @cached_property
    def _covariance(self) -> Floats:
        sides = self.sides
        if self.decomposition.with_make_up:
            groups = []
            for i, side in enumerate(sides):
                means = np.concatenate([self.risks[i][:, 0], self.covariate_means[i]])
                groups.append(MakeUp(side, sides[1 - i], self.finite[i], self.levels, means))
            return joint_with_make_up(groups)
        # The two fits are independent, unless a cluster or a survey's stratum has births in both.
        if units := [errors.units for side in sides if (errors := side.regression.errors) and errors.units]:
            joint = joint_covariance([side.fit for side in sides], units)
        else:
            joint = linalg.block_diag(*(side.uncertainty.fit.covariance for side in sides))
        places = np.r_[self.places[0].coefficients, self.places[1].coefficients] - 1
        covariance = np.zeros((self._varying.stop - 1,) * 2)
        covariance[np.ix_(places, places)] = joint
        return covariance

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """Return the covariance of two quantities, row by row."""
        return np.asarray(((first[..., self._varying] @ self._covariance) * second[..., self._varying]).sum(axis=-1))

    def _variance_through(self, quantities: Floats, spans: Sequence[slice]) -> Floats:
        some = np.zeros_like(quantities)
        for span in spans:
            some[:, span] = quantities[:, span]
        return np.maximum(self.covariance(some, some), 0)

    def quantiles(self, quantities: Floats) -> Floats:
        """Return how many standard errors each interval reaches, which is more where it rests on few clusters."""
        if not limits.has_clusters(self.sides):
            return np.full(len(quantities), self.quantile)
        apart = np.array([self._variance_through(quantities, [places.means]) for places in self.places])
        together = self._variance_through(quantities, [places.means for places in self.places])
        shocks = np.nan_to_num(ratio(apart, apart.sum(axis=0))) * together
        parts = []
        for side, places, shock in zip(self.sides, self.places, shocks, strict=True):
            assert side.uncertainty.fit.clusters
            parts.append(ClusterVariances(*side.uncertainty.fit.clusters.variances(quantities[:, places.coefficients])))
            parts.append(ClusterVariances.of_mean(limits.whole_shares(side), np.zeros(len(shock)), shock))
        found = limits.cluster_quantiles(parts, self.sides[0])
        if self.decomposition.with_make_up:  # the whole difference then owes nothing to the fits
            crude = self.risks[0][0] - self.risks[1][0]
            means = [(limits.whole_shares(side), np.array([side.crude_variance])) for side in self.sides]
            is_crude = np.isclose(np.abs(quantities), np.abs(crude), atol=1e-12 * np.abs(crude).max()).all(axis=1)
            found[is_crude] = limits.mean_quantiles(means, self.covariance(crude, crude), self.sides[0])[0]
        return found

    def _few_events(self, i: int, quantities: Floats) -> Iterator[tuple[Counts, Floats]]:
        """Yield a group's counts that may be few, with how far one more event in each moves the quantities."""
        side, places = self.sides[i], self.places[i]
        if side.set_aside:
            events, exposure = np.array([(level.events, level.exposure) for level in side.set_aside]).T
            yield Counts.of(events, exposure, limits.FEW_IN_LEVEL, side), quantities[:, places.set_aside]
        fit, patterns = side.fit, side.regression.patterns
        events, exposure = side.patterns.events.sum(keepdims=True), side.patterns.exposure.sum(keepdims=True)
        groupings: list[tuple[Ints, Counts]] = [
            (np.zeros(len(patterns), np.int64), Counts.of(events, exposure, limits.FEW_IN_GROUP, side))
        ]
        for codes in patterns.codes.values():
            events, exposure = sums(codes, patterns.events), sums(codes, patterns.exposure)
            groupings.append((codes, Counts.of(events, exposure, limits.FEW_IN_LEVEL, side)))
        for codes, counts in groupings:
            if len(rare := np.flatnonzero(counts.wald)):
                members = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))[rare]
                terms = dense((members * fit.point.curvature) @ fit.design.matrix)
                typical = np.hstack([terms, members @ fit.point.cross.T * fit.data.scale])
                moves = fit.covariance @ typical.T / (members @ fit.point.curvature)
                yield Counts(*(each[rare] for each in counts)), quantities[:, places.coefficients] @ moves

    def _reach(self, quantities: Floats, errors: Floats) -> Reach:
        """A group's counts overlap, so only the one that widens an interval most is allowed for."""
        half, squares = self.quantiles(quantities) * errors, np.zeros((2, 2, len(errors)))
        for i in range(2):
            for counts, per_event in self._few_events(i, quantities):
                squares[i] = np.maximum(squares[i], counts.squares(per_event, half[:, None]).max(axis=-1))
        return limits.widened(half, squares.sum(axis=0))

    def estimates(self, parts: Floats, whole: Floats) -> dict[str, Floats]:
        """Return the estimate and limits of each part, and of its share of the whole."""
        both = np.vstack([parts, whole])
        errors = np.sqrt(np.maximum(self.covariance(both, both), 0))
        below, above = self._reach(both, errors)
        covariance = self.covariance(parts, whole)
        plain = fieller(parts[:, 0], whole[0], errors[:-1] ** 2, covariance, errors[-1] ** 2, self.quantile)
        # Fieller's limits take the errors that the widened intervals imply: for the whole, on the side towards zero.
        of_whole = (below[-1] if whole[0] > 0 else above[-1]) / self.quantile
        is_fixed = plain["share_std_error"] < 1e-6
        of_parts = np.where(is_fixed, abs(plain["share"]) * of_whole, np.maximum(below, above)[:-1] / self.quantile)
        covariance = np.nan_to_num(ratio(covariance, errors[:-1] * errors[-1])) * of_parts * of_whole
        shares = fieller(parts[:, 0], whole[0], of_parts**2, covariance, of_whole**2, self.quantile)
        return shares | {
            "estimate": parts[:, 0],
            "std_error": errors[:-1],
            "conf_low": parts[:, 0] - below[:-1],
            "conf_high": parts[:, 0] + above[:-1],
            "share_std_error": plain["share_std_error"],
        }
