"""The counts divided by some variables: the groups of `rates`, the levels of one variable, or the whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxapc.analyses.rates.groups import RateGroups
from jaxapc.analyses.rates.options import FEWEST_RELIABLE
from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.engine.labels import labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.language.events import EXPOSURE
from jaxapc.language.variables import Variable


def groups_of(crosstab: Crosstab, variables: Sequence[Variable]) -> RateGroups:
    return RateGroups({variable.column: labelled(crosstab, variable) for variable in variables}, len(crosstab.tally))


def without_births(crosstab: Crosstab, variables: Sequence[Variable]) -> Flags:
    """Find the cells whose events belong to no counted births, as those of a year that the births lack.

    Events whose level is unknown do belong to some. So may a few in a group without births, if its levels have births
    in other groups: a death in January can follow a birth in December.
    """
    measures = crosstab.tally.measures
    found = np.zeros(len(crosstab.tally), bool)
    if measures[EXPOSURE].all() or not measures[EXPOSURE].any():
        return found
    shared = [variable for variable in variables if variable.name not in crosstab.dividing]
    for variable in shared:
        levels = groups_of(crosstab, [variable])
        found |= (levels.known() & (sums(levels.of_cell, measures[EXPOSURE]) == 0))[levels.of_cell]
    groups = groups_of(crosstab, shared)
    events = np.max([sums(groups.of_cell, measures[outcome]) for outcome in crosstab.outcomes], axis=0)
    is_empty = sums(groups.of_cell, measures[EXPOSURE]) == 0
    return np.asarray(found | (groups.known() & is_empty & (events >= FEWEST_RELIABLE))[groups.of_cell])


@dataclass(frozen=True, eq=False)
class Breakdown:
    """A crosstab's cells, added up by some of its variables."""

    crosstab: Crosstab
    variables: Sequence[Variable]
    orphans: Flags  # the cells of `without_births`

    @cached_property
    def groups(self) -> RateGroups:
        return groups_of(self.crosstab, self.variables)

    @cached_property
    def causes(self) -> list[str]:
        """The columns that only the events have."""
        return [variable.column for variable in self.variables if variable.name in self.crosstab.dividing]

    @cached_property
    def of_cell(self) -> Ints:
        """Each cell's group, or -1 for an orphan. A group that has no exposure keeps its events, as it has no rate."""
        has_exposure = sums(self.groups.of_cell, self.crosstab.tally.measures[EXPOSURE]) > 0
        return np.where(self.orphans & has_exposure[self.groups.of_cell], -1, self.groups.of_cell)

    def amounts(self, measure: str) -> Floats:
        return sums(self.of_cell + 1, self.crosstab.tally.measures[measure], self.groups.count + 1)[1:]
