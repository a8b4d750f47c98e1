"""Where each stratum's follow-up ends. Nothing is estimated past its last birth at risk."""

import numpy as np

from jaxapc.analyses.hazard.life_tables import Columns
from jaxapc.base.arrays import Flags, Floats, Ints, sums

_SLACK = 0.005  # of the time since the first knot, so that a follow-up of 365 days reaches a knot at 1 year
_MOST_LOST = 0.01  # of the births, in strata that are no longer followed, for a variable to keep its selection share
_AT_START = ("survival", "survival_std_error", "survival_low", "survival_high")
_AT_END = ("survival_end", "incidence", "probability")  # and their errors and limits


def follow_up_ends(knots: Floats, columns: Columns, last: Floats) -> Floats:
    """Return the age at which the last birth of each stratum was censored, given its `last` exit before the last knot.

    It is infinite if some reach the last knot, or if all have died, since survival is then known at every age.
    """
    staying = columns["at_risk"] - columns["deaths"] - columns["competing_deaths"] - columns["censored"]
    is_cut = (staying[:, -1] <= 1e-9 * columns["at_risk"][:, 0]) & (columns["survival_end"][:, -1] > 0)
    last = np.maximum(last, knots[0])
    following = knots[np.minimum(np.searchsorted(knots, last), len(knots) - 1)]
    last = np.where(following - last <= _SLACK * (following - knots[0]), following, last)
    return np.where(is_cut & (last < knots[-1]), last, np.inf)


def within_follow_up(knots: Floats, columns: Columns, ends: Floats) -> Columns:
    """Add the ages to life tables. The interval in which follow-up ends stops there, and later ones are empty."""
    starts, ends = np.broadcast_to(knots[:-1], columns["deaths"].shape), ends[:, None]
    is_followed = (starts < ends) | (columns["deaths"] + columns["competing_deaths"] > 0)
    kept = {"start_hours": starts, "end_hours": np.where(is_followed, np.minimum(knots[1:], ends), knots[1:])}
    for name, amounts in columns.items():
        if name in _AT_START:
            kept[name] = np.where(starts <= ends, amounts, np.nan)
        elif name.startswith(_AT_END):
            kept[name] = np.where(is_followed, amounts, np.nan)
        else:
            kept[name] = amounts
    return kept


def mostly_followed(variable: Ints, births: Floats, ends: Floats, hours: Floats) -> Flags:
    """Say, by variable and age, whether the strata that hold nearly all the births are still followed."""
    lost = np.array([sums(variable, births * (ends < age)) for age in hours]).T
    return np.asarray(lost <= _MOST_LOST * sums(variable, births)[:, None])
