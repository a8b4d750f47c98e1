"""How far the counts bear out the spline's hazards, and limits for where they are too few for the spline's own."""

from typing import NamedTuple

import numpy as np

from jaxapc.analyses.hazard.life_tables import Columns
from jaxapc.base.arrays import Flags, Floats, ratio
from jaxapc.models.rates import exact_limits

_WIDE = 15  # an interval's end over its start, each plus an hour. The default knots reach 12.5.
_FAR = 3  # times the observed rate
_FAR_IF_BOUNDED = 1.5  # where a hazard that only falls or only rises could not pass the rates at all
_FEW_DEATHS = 10
_JUDGED_AT = 0.95  # whatever the user's confidence, which must change nothing but the limits


class Support(NamedTuple):
    """Each array is (strata, ages), and comes from the interval that an age lies in, or the two that meet at it."""

    from_shape: Flags
    is_sparse: Flags
    is_zero: Flags
    low: Floats  # the exact Poisson limits of the observed rates
    high: Floats


def support_of(knots: Floats, columns: Columns, hours: Floats, hazard: Floats, confidence: float) -> Support:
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
    in_wide = (sides[0] == sides[1]) & ((knots[1:] + 1) / (knots[:-1] + 1) > _WIDE)[sides[0]]
    starts_level = lows[:, :2].max(axis=1, keepdims=True) <= highs[:, :2].min(axis=1, keepdims=True)
    is_bounded = (sides[0] != sides[1]) | ((sides[1] == 0) & starts_level & (len(knots) > 2))
    far = np.where(is_bounded, _FAR_IF_BOUNDED, _FAR)
    is_far = (hazard > far * high) | (hazard < low / far)
    from_shape = in_wide | is_far | (is_zero & (most(deaths) > 0))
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
