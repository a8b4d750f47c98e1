"""Observed rates with their errors and limits: crude, directly standardised, and against a reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.models.inference import critical_value
from jaxapc.models.sampling import Errors
from jaxapc.models.units import Units

_NEGLIGIBLE = 0.01  # a share of the pooled standard, and of the events, that a standardised rate may lack


def exact_limits(events: Floats, exposure: Floats, binomial: bool, tail: float) -> tuple[Floats, Floats]:
    """Clopper and Pearson's for births, and Garwood's for person-time. `tail` lies beyond each limit."""
    some = np.where(events > 0, events, 1)
    if binomial:
        spared = np.maximum(exposure - events, 0)
        high = np.where(spared > 0, special.betaincinv(events + 1, np.where(spared > 0, spared, 1), 1 - tail), 1)
        return np.where(events > 0, special.betaincinv(some, spared + 1, tail), 0), high
    low = np.where(events > 0, special.gammaincinv(some, tail), 0)
    return ratio(low, exposure), ratio(special.gammaincinv(events + 1, 1 - tail), exposure)


def fay_feuer(rate: Floats, variance: Floats, largest: Floats, tail: float) -> tuple[Floats, Floats]:
    """Gamma limits for a weighted sum of counts. `largest` is the most that one more event could add."""
    low = special.gammaincinv(ratio(rate**2, variance), tail) * ratio(variance, rate)
    top, spread = rate + largest, variance + largest**2
    return np.where(rate == 0, 0, low), special.gammaincinv(ratio(top**2, spread), 1 - tail) * ratio(spread, top)


def standard_shares(
    standard: Floats, level: Ints, part_of: Ints, events: Floats, exposure: Floats, lenient: bool
) -> Floats:
    """Each group's share in its standardised rate. It is NaN if that lacks more of the standard than may be ignored."""
    wanted = standard[level] * (exposure > 0)
    held = sums(part_of, wanted)
    complete = np.isclose(held, 1)
    if lenient:
        counted = events * (standard[level] > 0)
        events_held = ratio(sums(part_of, sums(level, counted)[level] * (exposure > 0)), counted.sum())
        complete |= np.minimum(held, events_held) >= 1 - _NEGLIGIBLE
    return np.asarray(wanted / np.where(complete, held, np.nan)[part_of])


@dataclass(frozen=True)
class Rates:
    """Each rate is the sum of some groups' own rates, times their shares. A crude rate has one group."""

    events: Floats  # of each group
    exposure: Floats
    binomial: bool
    confidence: float
    errors: Errors | None = None  # with the groups for cells
    part_of: Ints | None = None  # each group's rate, if they are standardised
    shares: Floats | float = 1.0

    @property
    def _units(self) -> Units | None:
        return self.errors.units if self.errors else None

    @cached_property
    def _owner(self) -> Ints:
        return np.arange(len(self.events)) if self.part_of is None else self.part_of

    @cached_property
    def _per_event(self) -> Floats:
        """What one event in each group adds to its rate."""
        return np.where(np.equal(self.shares, 0), 0, ratio(self.shares, self.exposure))

    @cached_property
    def rate(self) -> Floats:
        return sums(self._owner, self._per_event * self.events)

    def _by_design(self, units: Units, partner: Ints) -> Floats:
        """Each rate's covariance with its partner, by linearisation."""
        own = ratio(self.events, self.exposure)[units.cell]
        influence = np.nan_to_num((units.events - units.exposure * own) * self._per_event[units.cell])
        return units.merged(self._owner).covariances(influence, partner)

    @cached_property
    def _spread(self) -> tuple[Floats, Floats]:
        """For each rate, the units and the strata that its births lie in."""
        assert self._units
        return self._units.merged(self._owner).spread(len(self.rate))

    @cached_property
    def variance(self) -> Floats:
        """NaN for a rate whose births all lie in one unit, which says nothing of how units vary."""
        if self._units is None:
            spared = np.fmax(1 - ratio(self.events, self.exposure), 0) if self.binomial else 1
            return sums(self._owner, self._per_event**2 * self.events * spared)
        variance = np.maximum(self._by_design(self._units, np.arange(len(self.rate))), 0)
        return np.where((self._spread[0] > 1) & np.isfinite(self.rate), variance, np.nan)

    @cached_property
    def counted(self) -> tuple[Floats, Floats]:
        """Each group's events and exposure without survey weights."""
        if (units := self._units) is None:
            return self.events, self.exposure
        held, size = units.cell >= 0, len(self.events)
        events, exposure = (
            sums(units.cell[held], (a / units.weight)[held], size) for a in (units.events, units.exposure)
        )
        return events.round(6), exposure.round(6)

    def limits(self) -> tuple[Floats, Floats]:
        """Under a design, those of the simple sample that would be as precise (Korn and Graubard 1998)."""
        tail = (1 - self.confidence) / 2
        variance, exposure = sums(self._owner, self._per_event**2 * self.events), self.counted[1]
        if self._units is not None:
            units, strata = self._spread
            births = np.maximum(sums(self._owner, exposure) - 1, 1) if self.binomial else np.inf
            widening = special.stdtrit(np.maximum(units - strata, 1), tail) / special.stdtrit(births, tail)
            variance = self.variance * widening**2
        if self.part_of is not None:
            largest = np.zeros(len(self.rate))
            np.fmax.at(largest, self._owner, ratio(self.shares, exposure))
            low, high = fay_feuer(self.rate, variance, largest, tail)
        elif self._units is None:
            low, high = exact_limits(self.events, self.exposure, self.binomial, tail)
        else:
            simple = self.rate * (1 - self.rate) if self.binomial else self.rate
            varies = variance > 1e-12 * ratio(simple, exposure)
            effective = np.where(varies & (simple > 1e-12), ratio(simple, variance), exposure)
            low, high = exact_limits(self.rate * effective, effective, self.binomial, tail)
        known = np.where(np.isnan(self.variance), np.nan, 1)
        return low * known, high * known

    def columns(self, per: float) -> dict[str, Floats]:
        low, high = self.limits()
        return {"rate": per * self.rate, "rate_low": per * low, "rate_high": per * high}

    def against(self, reference: Ints, per: float) -> dict[str, Floats]:
        """Ratios and differences to each rate's reference, or -1 for none, with Wald limits."""
        base, of_base = (np.append(a, np.nan)[reference] for a in (self.rate, self.variance))
        shared = 0.0 if self._units is None else self._by_design(self._units, reference)
        relative = ratio(self.variance, self.rate**2) + ratio(of_base, base**2) - 2 * ratio(shared, self.rate * base)
        log_error = np.sqrt(np.maximum(relative, 0))
        error = per * np.sqrt(np.maximum(self.variance + of_base - 2 * shared, 0))
        quantile = critical_value(self.confidence, self.errors.df if self.errors else None)
        estimate, difference = ratio(self.rate, base), per * (self.rate - base)
        with np.errstate(over="ignore"):
            factor = np.exp(quantile * log_error)
        return {
            "ratio": estimate,
            "ratio_low": estimate / factor,
            "ratio_high": estimate * factor,
            "log_ratio_std_error": log_error,
            "difference": difference,
            "difference_low": difference - quantile * error,
            "difference_high": difference + quantile * error,
            "difference_std_error": error,
        }
