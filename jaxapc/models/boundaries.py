"""Find the levels whose effects are infinite: those with no events, and in a logistic model those with only events."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.errors import number, plural


class Boundary(NamedTuple):
    term: str
    levels: Ints
    rate: float  # 0 or 1, which a fit would reach only in the limit
    cells: Flags  # those that it takes out, and no earlier boundary had

    @property
    def problem(self) -> str:
        return "only events" if self.rate else "no events"


def find_boundaries(
    codes: Mapping[str, Ints], events: Floats, exposure: Floats, family: str
) -> tuple[list[Boundary], Flags]:
    """Also the cells that are left. Taking out one level can leave another at a boundary, so the search repeats."""
    away_from = {0.0: events}  # for each limit, what keeps a level off it
    if family == "logistic":
        away_from[1.0] = np.abs(exposure - events)
    found: list[Boundary] = []
    keep = np.ones(len(events), bool)
    while True:
        known = len(found)
        for term, own in codes.items():
            for rate, amounts in away_from.items():
                infinite = (sums(own, exposure * keep) > 0) & (sums(own, amounts * keep) == 0)
                if infinite.any():
                    found.append(Boundary(term, np.flatnonzero(infinite), rate, keep & infinite[own]))
                    keep = keep & ~infinite[own]
        if len(found) == known:
            return found, keep


def size_text(exposure: float, births: bool, survey: bool) -> str:
    """Of what is set aside. A survey's exposure is in rescaled weights, which the user would not recognise."""
    if survey:
        return "the sample"
    return plural(exposure, "birth") if births else f"an exposure of {number(exposure)}"
