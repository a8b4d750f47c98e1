"""The one form of records and ready-made life tables: who left when, and how many of them died."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.errors import DataError, plural
from jaxapc.language.events import internal_name

# What an analysis counts beside its outcomes.
PERSON_TIME = internal_name("person time")
ANY_CAUSE = internal_name("any cause")

AMOUNTS = ("births", "deaths", "leaving", "lived", "competing", "person_time")


@dataclass(frozen=True)
class Exits:
    """Exits have one entry for each cell. A cell with no time stays to the end, and its time is infinite."""

    knots: Floats
    births: Floats
    hours: Floats
    deaths: Floats
    leaving: Floats  # the deaths of any cause, and the censored
    lived: Floats  # hours lived by all who leave
    competing: Floats | None = None  # deaths of other causes, with --competing
    person_time: Floats | None = None  # a life table's own, for the interval that starts at `hours`
    completed: str | None = None  # the unit, if times are in completed units
    spread: bool = False  # the censored leave all through the row or unit that starts at `hours`

    @property
    def interval(self) -> Ints:
        """Return the interval in which each cell leaves. The number of intervals stands for staying to the end."""
        return np.searchsorted(self.knots, self.hours, side="right") - 1

    @property
    def censored(self) -> Floats:
        rest = self.leaving - self.deaths - (0 if self.competing is None else self.competing)
        return np.where(rest > 1e-12 * self.leaving, rest, 0)

    def from_first_knot(self) -> "Exits":
        """Leave out those who exit before the first knot, since they were never at risk."""
        early = self.hours < self.knots[0]
        if not early.any():
            return self
        amounts = {name: own * ~early for name in AMOUNTS if (own := getattr(self, name)) is not None}
        amounts["births"] = self.births - self.leaving * early
        return replace(self, hours=np.maximum(self.hours, self.knots[0]), **amounts)


def by_interval(
    exits: Exits, interval: Ints, stratum: Ints, strata: int, named: Callable[[int], str]
) -> dict[str, Floats]:
    """Return at_risk, deaths, competing_deaths, censored and person_hours, each (strata, intervals).

    `named` is for errors.
    """
    count = len(exits.knots) - 1
    place = stratum.astype(np.int64) * (count + 1) + interval

    def grid(amounts: Floats) -> Floats:
        return sums(place, amounts, strata * (count + 1)).reshape(strata, -1)[:, :-1]

    births, leaving = sums(stratum, exits.births, strata)[:, None], grid(exits.leaving)
    remaining = np.hstack([births, births - leaving.cumsum(axis=1)])
    size = sums(stratum, np.abs(exits.births), strata)[:, None]
    if len(overdrawn := np.flatnonzero((remaining < -1e-9 * size).any(axis=1))):
        first = int(overdrawn[0])
        raise DataError(
            f"There are more deaths than births in {named(first)}: {plural(leaving[first].sum(), 'death')} and "
            f"{plural(births[first, 0], 'birth')}. If the deaths come from a second source, check that both sources "
            "code the groups alike and cover the same years."
        )
    remaining[remaining < 1e-12 * size] = 0  # the rounding of fractional weights
    if exits.person_time is None:
        person_hours = remaining[:, 1:] * np.diff(exits.knots) + grid(exits.lived) - leaving * exits.knots[:-1]
    else:
        person_hours = grid(exits.person_time)
    return {
        "at_risk": remaining[:, :-1],
        "deaths": grid(exits.deaths),
        "competing_deaths": np.zeros_like(leaving) if exits.competing is None else grid(exits.competing),
        "censored": grid(exits.censored),
        "person_hours": np.maximum(person_hours, 0),
    }
