"""How far the counts bear out the spline's hazards, and limits for where they are too few for the spline's own."""

from typing import NamedTuple

import numpy as np

from jaxapc.analyses.hazard.life_tables import Columns
from jaxapc.base.arrays import Flags, Floats, ratio, sums
from jaxapc.models.rate_limits import exact_limits
from jaxapc.models.risk_sets import Exits

_WIDE = 15  # an interval's end over its start, each plus an hour. The default knots reach 12.5.
_FAR = 3  # times the observed rate
_FAR_IF_BOUNDED = 1.5  # where a hazard that only falls or only rises could not pass the rates at all
_FEW_DEATHS = 10
_JUDGED_AT = 0.95  # whatever the user's confidence, which must change nothing but the limits
_NEARBY = 1.25  # deaths are near an age if theirs is within this factor of it, each plus an hour
_ALIKE = 0.05  # a hazard within this share of the rate nearby agrees with it
_FINE_TIMES = 10  # distinct times of death nearby, without which they may be rounded too much to judge by
_MANY_DEATHS = 400  # which fix a rate to within _ALIKE


class ExitsByAge:
    """The population's exact times, which show what happens between the knots, where the spline does not look."""

    def __init__(self, exits: Exits) -> None:
        inside = (exits.leaving > 0) & (exits.hours < exits.knots[-1])
        self.hours, place = np.unique(exits.hours[inside], return_inverse=True)
        deaths, leaving = (sums(place, each[inside], len(self.hours)) for each in (exits.deaths, exits.leaving))
        amounts = np.array([deaths, deaths**2, leaving, leaving * self.hours])
        self._before = np.hstack([np.zeros((4, 1)), amounts.cumsum(axis=1)])
        self._births, self._knots = exits.births.sum(), exits.knots

    def _up_to(self, ages: Floats) -> Floats:
        """Return the deaths, the sum of each time's deaths squared, and the hours lived before each age."""
        deaths, squares, left, lived = self._before[:, np.searchsorted(self.hours, ages)]
        return np.array([deaths, squares, lived + (self._births - left) * ages])

    def verdicts(self, hours: Floats, hazard: Floats, slope: Floats) -> tuple[Flags, Flags]:
        """Say where the deaths near each age bear the population's hazard out, and where they contradict it."""
        start, end = np.clip([(hours + 1) / _NEARBY - 1, (hours + 1) * _NEARBY - 1], self._knots[0], self._knots[-1])
        deaths, squares, lived = self._up_to(end) - self._up_to(start)
        times = np.nan_to_num(ratio(deaths**2, squares))  # fewer than the distinct ones, if the deaths are heaped
        with np.errstate(invalid="ignore"):
            expected = lived * np.maximum(hazard + slope * ((start + end) / 2 - hours), 0)
            gap = np.abs(deaths - expected)
            by_chance = np.abs(np.sqrt(np.maximum(deaths, 0)) - np.sqrt(expected)) < 1.5  # three standard errors
        is_fine = times >= _FINE_TIMES
        agrees = is_fine & (deaths >= _MANY_DEATHS) & (gap <= _ALIKE * deaths)
        return agrees, is_fine & ~by_chance & (gap > _ALIKE * deaths + ratio(deaths, times))


class Support(NamedTuple):
    """Each array is (strata, ages), and comes from the interval that an age lies in, or the two that meet at it."""

    from_shape: Flags
    is_sparse: Flags
    is_zero: Flags
    low: Floats  # the exact Poisson limits of the observed rates
    high: Floats


def support_of(
    knots: Floats, columns: Columns, hours: Floats, own: Columns, exits: ExitsByAge, confidence: float
) -> Support:
    """Judge the hazards in `own`. The first stratum is the population, whose verdicts on the shape serve for all."""
    hazard = own["hazard"]
    sides = [np.clip(np.searchsorted(knots, hours, side) - 1, 0, len(knots) - 2) for side in ("left", "right")]
    deaths, time = columns["deaths"], columns["person_hours"]

    def least(amounts: Floats) -> Floats:
        return np.asarray(np.fmin(amounts[:, sides[0]], amounts[:, sides[1]]))

    def most(amounts: Floats) -> Floats:
        return np.asarray(np.fmax(amounts[:, sides[0]], amounts[:, sides[1]]))

    counts, place = np.unique(deaths, return_inverse=True)  # the quantiles are slow, and most counts repeat

    def rate_limits(level: float) -> list[Floats]:
        limits = exact_limits(counts, np.ones(len(counts)), False, (1 - level) / 2)
        return [ratio(limit[place].reshape(deaths.shape), time) for limit in limits]

    lows, highs = rate_limits(_JUDGED_AT)
    low, high = least(lows), most(highs)
    is_zero = hazard <= 1e-9 * high
    is_wide = ((knots[1:] + 1) / (knots[:-1] + 1) > _WIDE) | (len(knots) == 2)  # one rate shows no course at all
    agrees, contradicts = exits.verdicts(hours, hazard[0], own["hazard_slope"][0])
    in_wide = np.where(sides[0] == sides[1], is_wide[sides[0]], (is_wide[sides[0]] | is_wide[sides[1]]) & ~agrees)
    starts_level = lows[:, :2].max(axis=1, keepdims=True) <= highs[:, :2].min(axis=1, keepdims=True)
    is_bounded = (sides[0] != sides[1]) | ((sides[1] == 0) & starts_level & (len(knots) > 2))
    far = np.where(is_bounded, _FAR_IF_BOUNDED, _FAR)
    is_far = (hazard > far * high) | (hazard < low / far)
    from_shape = in_wide | contradicts | is_far | (is_zero & (most(deaths) > 0))
    below, above = (lows, highs) if confidence == _JUDGED_AT else rate_limits(confidence)
    return Support(from_shape, least(deaths) < _FEW_DEATHS, is_zero, least(below), most(above))


def with_support(own: Columns, support: Support) -> Columns:
    """A hazard of 0 has no standard error, and one from few deaths has at least the limits of the observed rates."""
    low = np.where(support.is_sparse, np.fmin(own["hazard_low"], support.low), own["hazard_low"])
    high = np.where(support.is_sparse, np.fmax(own["hazard_high"], support.high), own["hazard_high"])
    return own | {
        "hazard": np.where(support.is_zero, 0, own["hazard"]),
        "hazard_std_error": np.where(support.is_zero | (own["hazard_std_error"] == 0), np.nan, own["hazard_std_error"]),
        "hazard_low": np.where(support.is_zero, 0, low),
        "hazard_high": np.where(support.is_zero, np.fmax(high, support.high), high),
    }
