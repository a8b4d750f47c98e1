"""How few units each observed rate rests on, and so how far its limits must widen.

The working model gives a unit's events in a cell the variance of independent births, plus that of a shock which they
share. If the unit holds the share h of the cell, whose units' variances add up to T, its residual shows
t (1 - 2 h) + h^2 T of its own variance t.
"""

from typing import NamedTuple, Self

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, ratio, sums
from jaxapc.models.small_sample import Widening, hidden_variance
from jaxapc.models.units import Units


class RateLeverage(NamedTuple):
    """The true and the expected variance of each unit's share in each rate, for the pairs that occur."""

    rates: int
    keys: Ints  # unit * rates + rate, ascending
    true: Floats
    expected: Floats
    copies: Floats  # the identical units that each pair stands for
    scale: float
    df: float | None

    @classmethod
    def of(cls, units: Units, owner: Ints, per_event: Floats, pooled: Flags, binomial: bool, df: float | None) -> Self:
        """Each cell is part of the rate `owner`, and adds `per_event` to it.

        The residuals of `pooled` cells are measured from that rate, and not from their own.
        """
        held, cells, count = units.cell >= 0, len(owner), int(owner.max()) + 1
        pairs, place = np.unique(units.unit[held].astype(np.int64) * cells + units.cell[held], return_inverse=True)
        unit, cell = np.divmod(pairs, cells)
        events, exposure = sums(place, units.events[held]), sums(place, units.exposure[held])
        weighted, copies = sums(place, (units.exposure * units.weight)[held]), units.copies[unit]

        own, rate = _rate_in(cell, events, exposure), _rate_in(owner[cell], events, exposure)
        rate = np.where(rate > 0, rate, events.sum() / (exposure.sum() or 1) or 1)
        share = np.nan_to_num(ratio(exposure, sums(cell, exposure)[cell]))
        plain = weighted * own * (1 - binomial * own)
        used = (copies == 1) & (plain > 0)
        shock = _shock(events[used], (exposure * own)[used], plain[used], share[used])
        spared = np.maximum(1 - binomial * rate, 0.01)
        true = (weighted * rate * spared + shock * (exposure * rate) ** 2 / copies) * per_event[cell] ** 2

        fitted_in = np.where(pooled[cell], cells + owner[cell], cell)
        weight = exposure * per_event[cell]
        share = np.nan_to_num(ratio(weight, sums(fitted_in, weight)[fitted_in])) / copies
        expected = true * (1 - 2 * share) + copies * share**2 * sums(fitted_in, true)[fitted_in]

        keys, place = np.unique(unit * count + owner[cell], return_inverse=True)
        true, expected = sums(place, true), sums(place, expected)
        sampled = units.sampled[units.stratum]
        scale = np.average(1 + np.where(sampled > 1, 1 / np.maximum(sampled - 1, 1e-9), 0), weights=units.copies)
        return cls(count, keys, true, expected.clip(0, true), units.copies[keys // count], float(scale), df)

    def totals(self) -> Floats:
        """Return four rows: each rate's true and expected variance, the sum of their products, and what is hidden."""
        products, hidden = self.true * self.expected / self.copies, hidden_variance(self.true, self.expected)
        rate = self.keys % self.rates
        return np.array([sums(rate, each, self.rates) for each in (self.true, self.expected, products, hidden)])

    def of_rates(self) -> Widening:
        whole, shown, products, hidden = self.totals()
        return Widening.of_totals(whole, shown, products, hidden, self.scale, self.df)

    def of_contrasts(self, base: Ints, weight: Floats) -> Widening:
        """Return the widening of each rate less `weight` times its base."""
        unit, rate = np.divmod(self.keys, self.rates)
        wanted = unit * self.rates + base[rate]
        other = np.minimum(np.searchsorted(self.keys, wanted), len(self.keys) - 1)
        crossed = (self.true * self.expected[other] + self.expected * self.true[other]) / self.copies
        shared = sums(rate, crossed * (self.keys[other] == wanted), self.rates)
        totals, square = self.totals(), np.nan_to_num(weight) ** 2
        whole, shown, products, hidden = totals + totals[:, base] * [square, square, square**2, square]
        return Widening.of_totals(whole, shown, products + square * shared, hidden, self.scale, self.df)


def _rate_in(group: Ints, events: Floats, exposure: Floats) -> Floats:
    return np.asarray(np.nan_to_num(ratio(sums(group, events), sums(group, exposure)))[group])


def _shock(events: Floats, mean: Floats, variance: Floats, share: Floats) -> float:
    """Return the squared coefficient of variation of the units' true rates, by the method of moments."""
    excess = ((events - mean) ** 2 / variance - (1 - share)).sum()
    return float(np.nan_to_num(ratio(max(excess, 0), (mean**2 / variance * (1 - share)).sum())))
