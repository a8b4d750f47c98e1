"""Observed rates with their errors and limits: crude, directly standardised, and against a reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from jaxapc.base.arrays import Flags, Floats, Ints, ratio, sums
from jaxapc.models.rate_leverage import RateLeverage
from jaxapc.models.rate_limits import Limited, difference_limits, exact_limits, fay_feuer, ratio_limits
from jaxapc.models.sampling import Errors
from jaxapc.models.small_sample import Widening
from jaxapc.models.units import Units

_NEGLIGIBLE = 0.01  # a share of the pooled standard, and of the events, that a standardised rate may lack
_FEWEST_FOR_WALD = 20  # events, and among births also survivors, in each rate of a contrast
_ROUNDING = 1e-12  # a variance that is really zero, as a share of that of independent births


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

    @cached_property
    def _pooled(self) -> Flags:
        """The groups whose residuals are measured from their standardised rate.

        A group that lies in one unit has no residual from its own rate. Where such groups make up most of a rate, as in
        standardising by the cluster, their levels are the sample, and it is they that vary.
        """
        assert self._units
        if self.part_of is None:
            return np.zeros(len(self.events), bool)
        alone = self._units.spread(len(self.events))[0] == 1
        return np.asarray(alone & (sums(self._owner, alone * self.shares) > 0.5)[self._owner])

    def influence(self) -> tuple[Units, Floats]:
        """Return the units with the rates for cells, and what each piece adds to its rate's error."""
        units = self._units
        assert units
        centre = np.where(self._pooled, self.rate[self._owner], ratio(self.events, self.exposure))[units.cell]
        influence = np.nan_to_num((units.events - units.exposure * centre) * self._per_event[units.cell])
        return units.merged(self._owner), influence

    def _by_design(self, partner: Ints) -> Floats:
        """Each rate's covariance with its partner, by linearisation."""
        units, influence = self.influence()
        return units.covariances(influence, partner)

    @cached_property
    def leverage(self) -> RateLeverage:
        assert self.errors and self._units
        per_event = np.nan_to_num(self._per_event)
        return RateLeverage.of(self._units, self._owner, per_event, self._pooled, self.binomial, self.errors.df)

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
        variance = np.maximum(self._by_design(np.arange(len(self.rate))), 0)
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

    @cached_property
    def counted_events(self) -> Floats:
        """The events that each rate rests on."""
        return sums(self._owner, self.counted[0] * (self._per_event > 0))

    @cached_property
    def effective_events(self) -> Floats:
        """The events of a crude rate that is as precise. They are fewer where a standard leans on a small level."""
        parts = np.nan_to_num(self._per_event * self.events)
        variance = sums(self._owner, np.nan_to_num(ratio(parts**2, self.counted[0])))
        return np.nan_to_num(ratio(self.rate**2, variance)).round(6)

    @cached_property
    def _largest(self) -> Floats:
        """The most that one more event could add to each rate."""
        largest = np.zeros(len(self.rate))
        np.fmax.at(largest, self._owner, ratio(self.shares, self.counted[1]))
        return largest

    @cached_property
    def _is_sparse(self) -> Flags:
        """Whether each rate is so few events from 0%, or from 100%, that its own variance is no guide."""
        room = np.minimum(self.rate, 1 - self.rate) if self.binomial else self.rate
        return np.asarray(np.fmin(ratio(room, self._largest).round(6), self.counted_events) < _FEWEST_FOR_WALD)

    @cached_property
    def _poisson_variance(self) -> Floats:
        return sums(self._owner, self._per_event**2 * self.events)

    def _widened_variance(self, tail: float) -> Floats:
        """Return the design's variance, enlarged so that limits on it allow for its degrees of freedom."""
        units, strata = self._spread
        by_count = -special.stdtrit(np.maximum(units - strata, 1), tail)
        quantile = np.maximum(by_count, self.leverage.of_rates().quantiles(self.confidence))
        births = np.maximum(sums(self._owner, self.counted[1]) - 1, 1) if self.binomial else np.inf
        variance = self.variance * (quantile / special.stdtrit(births, tail)) ** 2
        assert self.errors
        if self.errors.kind == "survey":  # whose strata can truly do better than independent births
            return np.asarray(variance)
        independent = self._poisson_variance * (1 - self.binomial * self.rate)
        return np.asarray(np.maximum(variance, self._is_sparse * independent))

    @cached_property
    def limits(self) -> Limited:
        """Under a design, those of the simple sample that would be as precise (Korn and Graubard 1998)."""
        tail, exposure = (1 - self.confidence) / 2, self.counted[1]
        variance = self._poisson_variance if self._units is None else self._widened_variance(tail)
        if self.part_of is not None:
            usable = np.where(variance > _ROUNDING * self._poisson_variance, variance, self._poisson_variance)
            low, high = fay_feuer(self.rate, usable, self._largest, tail)
            high = np.minimum(high, 1) if self.binomial else high
        elif self._units is None:
            low, high = exact_limits(self.events, self.exposure, self.binomial, tail)
        else:
            simple = self.rate * (1 - self.rate) if self.binomial else self.rate
            varies = variance > _ROUNDING * ratio(simple, exposure)
            effective = np.where(varies & (simple > _ROUNDING), ratio(simple, variance), exposure)
            low, high = exact_limits(self.rate * effective, effective, self.binomial, tail)
        known = np.where(np.isnan(variance), np.nan, 1)
        return Limited(self.rate, low * known, high * known)

    def columns(self, per: float) -> dict[str, Floats]:
        rate, low, high = self.limits
        return {"rate": per * rate, "rate_low": per * low, "rate_high": per * high}

    def _quantiles(self, reference: Ints, weight: Floats) -> Floats:
        """Return how many standard errors the limits of each rate less `weight` times its reference reach."""
        widening = Widening.none(len(weight)) if self._units is None else self.leverage.of_contrasts(reference, weight)
        return widening.quantiles(self.confidence)

    def against(self, reference: Ints, per: float) -> dict[str, Floats]:
        """Return ratios and differences to each rate's reference, or -1 for none.

        They have Wald limits, or where either rate has few events, limits that are combined from the rates' own.
        """

        def of_base(values: Floats) -> Floats:
            return np.asarray(np.append(values, np.nan)[reference])

        base, base_variance = of_base(self.rate), of_base(self.variance)
        shared = 0.0 if self._units is None else self._by_design(reference)
        relative = (
            ratio(self.variance, self.rate**2) + ratio(base_variance, base**2) - 2 * ratio(shared, self.rate * base)
        )
        log_error = np.sqrt(np.maximum(relative, 0))
        error = np.sqrt(np.maximum(self.variance + base_variance - 2 * shared, 0))
        estimate, difference = ratio(self.rate, base), self.rate - base
        with np.errstate(over="ignore"):
            factor = np.exp(self._quantiles(reference, estimate) * log_error)
        reach = self._quantiles(reference, np.ones(len(base))) * error

        # Units that happen to agree exactly show no variance at all.
        is_flat = np.fmin(self.variance, (log_error * self.rate) ** 2) < _ROUNDING * self._poisson_variance
        combined = (is_flat | self._is_sparse | self._is_sparse[reference]) & (reference != np.arange(len(base)))
        limits = self.limits, Limited(*map(of_base, self.limits))
        known = np.where(np.isnan(limits[0].high + limits[1].high), np.nan, 1)
        ratio_low, ratio_high = known * np.where(
            combined, ratio_limits(*limits), (estimate / factor, estimate * factor)
        )
        ends = known * np.where(combined, difference_limits(*limits), (difference - reach, difference + reach))
        low, high = ends.clip(-1, 1) if self.binomial else ends
        return {
            "ratio": estimate,
            "ratio_low": ratio_low,
            "ratio_high": ratio_high,
            "log_ratio_std_error": log_error,
            "difference": per * difference,
            "difference_low": per * low,
            "difference_high": per * high,
            "difference_std_error": per * error,
        }
