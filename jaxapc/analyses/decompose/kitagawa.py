"""Kitagawa's (1955) split of a difference in rates by level, which needs no model.

With s a level's share of a group's exposure and r its rate,

    composition = (sA - sB) (rA + rB) / 2        coefficients = (rA - rB) (sA + sB) / 2

The levels are the combinations of the factors. One that a group lacks is given the other group's rate, so all of it is
composition.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jaxapc.analyses.decompose import limits
from jaxapc.analyses.decompose.limits import Counts
from jaxapc.analyses.decompose.sides import Side
from jaxapc.base.arrays import Floats, ratio, sums
from jaxapc.engine.cells.keys import group

_LEVELS_AT_ONCE = 256


class Kitagawa:
    """Arrays are (groups, levels). A part's derivatives by the shares and by the rates have that shape too."""

    def __init__(self, sides: Sequence[Side]) -> None:
        self.sides, factors = sides, sides[0].patterns.factors
        codes = [np.concatenate([side.patterns.codes[name] for side in sides]) for name in factors]
        ranks, examples = group(codes, [len(factor.labels) for factor in factors.values()], len(codes[0]))
        labels = [[f.labels[i] for i in own[examples]] for f, own in zip(factors.values(), codes, strict=True)]
        self.labels = [" x ".join(each) for each in zip(*labels, strict=True)]
        of_patterns = np.split(ranks, [len(sides[0].patterns)])
        self.level = [own[side.group.cells.pattern] for own, side in zip(of_patterns, sides, strict=True)]
        pairs = [(level, side.group.cells) for level, side in zip(self.level, sides, strict=True)]
        self.events = np.array([sums(level, cells.events, len(examples)) for level, cells in pairs])
        self.exposure = np.array([sums(level, cells.exposure, len(examples)) for level, cells in pairs])
        self.totals = self.exposure.sum(axis=1, keepdims=True)
        self.shares, self.observed = self.exposure / self.totals, ratio(self.events, self.exposure)
        self.rates = np.where(self.exposure > 0, self.observed, self.observed[::-1])

    def _parts(self) -> Iterator[tuple[str, Floats, Floats, Floats]]:
        """Yield each part's name and values, and how far it moves with a level's share and with one more event."""
        share_gap, rate_gap = -np.diff(self.shares, axis=0)[0], -np.diff(self.rates, axis=0)[0]
        signs, ones = np.array([[1.0], [-1.0]]), np.ones((2, 1))
        mean_share, mean_rate = self.shares.mean(axis=0), self.rates.mean(axis=0)
        in_both = (self.exposure > 0).all(axis=0)
        for name, values, by_share, by_rate in (
            ("composition", share_gap * mean_rate, signs * mean_rate, ones * share_gap / np.where(in_both, 2, 1)),
            ("coefficients", rate_gap * mean_share, ones * rate_gap / 2, signs * mean_share * in_both),
        ):
            by_share = by_share * self.sides[0].decomposition.with_make_up
            yield name, values, by_share, np.nan_to_num(ratio(by_rate, self.exposure))

    def _by_births(self, by_share: Floats, per_event: Floats) -> tuple[Floats, Floats]:
        """Return the variances that come from the shares and from the rates, of each level and then of their sum."""
        decomposition = self.sides[0].decomposition
        births = decomposition.specification.births and not decomposition.in_hours
        of_rates = per_event**2 * self.events * (np.maximum(1 - self.rates, 0) if births else 1)
        of_shares = by_share**2 * self.shares * (1 - self.shares)
        spread = by_share - (by_share * self.shares).sum(axis=1, keepdims=True)
        of_shares = np.column_stack([of_shares, (spread**2 * self.shares).sum(axis=1)]) / self.totals
        if decomposition.in_hours:  # an hour is no birth, and the units give the variance
            of_shares = np.zeros_like(of_shares)
        return of_shares, np.column_stack([of_rates, of_rates.sum(axis=1)])

    def _unit_totals(self, i: int, by_share: Floats, per_event: Floats) -> tuple[Any, Floats]:
        """Return how far one group's units move each level's part, leaving the group's size aside, and that size."""
        units = self.sides[i].units
        assert units
        units = units.merged(self.level[i])
        moves = per_event[i, units.cell] * (units.events - units.exposure * self.rates[i, units.cell])
        moves += by_share[i, units.cell] * units.exposure / self.totals[i]
        ((_, totals),) = units.totals(moves, len(self.labels), len(units.copies))
        return totals, sums(units.unit, units.exposure * (units.cell >= 0), len(units.copies))

    def _by_units(self, by_share: Floats, per_event: Floats) -> Floats:
        """A level's part moves with its own units, and with every unit through the groups' sizes."""
        units = self.sides[0].units
        assert units
        (first, size_a), (second, size_b) = (self._unit_totals(i, by_share, per_event) for i in range(2))
        own, sizes, by_size = first + second, np.array([size_a, size_b]), -by_share * self.shares / self.totals
        weighed = np.array(list(map(units.weighed, sizes)))
        through_sizes = (by_size * (2 * (weighed @ own) + weighed @ sizes.T @ by_size)).sum(axis=0)
        whole = own.sum(axis=1) + by_size.sum(axis=1) @ sizes
        variances = np.append(units.variances(own) + through_sizes, whole @ units.weighed(whole))
        return np.asarray(np.maximum(variances, 0))

    def _quantiles(self, of_shares: Floats, of_rates: Floats, variance: Floats) -> Floats:
        if not limits.has_clusters(self.sides):
            return np.full(len(variance), self.sides[0].uncertainty.inference.quantile)
        wholes, by_level = list(map(limits.whole_shares, self.sides)), []
        for side, level, whole in zip(self.sides, self.level, wholes, strict=True):
            shares = limits.cluster_shares(side, level)
            shares.resize(len(whole), len(self.labels))
            by_level.append(sparse.hstack([shares, sparse.csc_array(whole)], format="csc"))
        found = []
        for some in _chunks(len(variance)):
            means = [(whole, own[some]) for whole, own in zip(wholes, of_shares, strict=True)]
            means += [(shares[:, some].toarray(), own[some]) for shares, own in zip(by_level, of_rates, strict=True)]
            found.append(limits.mean_quantiles(means, variance[some], self.sides[0]))
        return np.concatenate(found)

    def _few_events(self, per_event: Floats, half: Floats) -> Floats:
        """Return what few events add to the squared reach of each level's part, and then of their sum."""
        squares = np.zeros((2, len(half)))
        for side, events, exposure, moves in zip(self.sides, self.events, self.exposure, per_event, strict=True):
            counts = Counts.of(events, exposure, limits.FEW_IN_LEVEL, side)
            squares[:, :-1] += counts.squares(moves[None], half[:-1])[:, 0]
            pooled = Counts.of(events.sum(keepdims=True), exposure.sum(keepdims=True), limits.FEW_IN_GROUP, side)
            typical = np.array([[moves @ events / events.sum()]])
            candidates = [counts.squares(moves[None], half[-1:]), pooled.squares(typical, half[-1:])]
            squares[:, -1] += np.concatenate(candidates, axis=-1).max(axis=(1, 2))
        return squares

    def columns(self, least_quantiles: Floats) -> dict[str, Floats]:
        """Return both parts with their errors and limits, for each level and then for their sum.

        The sums' intervals reach at least `least_quantiles` errors, which know of levels that lie in few clusters.
        """
        columns: dict[str, Floats] = {}
        for (name, values, by_share, per_event), least in zip(self._parts(), least_quantiles, strict=True):
            of_shares, of_rates = self._by_births(by_share, per_event)
            has_units = self.sides[0].units is not None
            variance = self._by_units(by_share, per_event) if has_units else (of_shares + of_rates).sum(axis=0)
            quantiles = self._quantiles(of_shares, of_rates, variance)
            quantiles[-1] = np.maximum(quantiles[-1], least)
            half = quantiles * np.sqrt(variance)
            below, above = limits.widened(half, self._few_events(per_event, half))
            estimates = np.append(values, values.sum())
            columns |= {name: estimates, f"{name}_std_error": np.sqrt(variance)}
            columns |= {f"{name}_low": estimates - below, f"{name}_high": estimates + above}
        return columns


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _LEVELS_AT_ONCE) for start in range(0, count, _LEVELS_AT_ONCE)]
