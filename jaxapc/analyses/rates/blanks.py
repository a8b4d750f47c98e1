"""Which counts of the rates' tables are blank under --suppress."""

from collections.abc import Sequence

import numpy as np

from jaxapc.analyses.blank_counts import Crossing, blank_counts
from jaxapc.analyses.rates.breakdowns import Breakdown, groups_of
from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.engine.plan import Crosstab
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import label_text
from jaxapc.language.variables import Variable
from jaxapc.models.sampling import sample_of


def _counted(crosstab: Crosstab, measure: str) -> Floats:
    """Return each cell's count. In a survey it is the number sampled, and not the weighted one."""
    sample = sample_of(crosstab)
    if not (sample and sample.pieces):
        return np.asarray(crosstab.tally.measures[measure], float)
    amounts = sample.pieces.exposure if measure == EXPOSURE else sample.pieces.amounts[measure]
    return sums(sample.pieces.cell, amounts * (sample.pieces.weight > 0))


def _counts(breakdown: Breakdown) -> dict[str, Floats]:
    crosstab, size = breakdown.crosstab, breakdown.groups.count + 1
    names = (*crosstab.outcomes, EXPOSURE)
    return {name: sums(breakdown.of_cell + 1, _counted(crosstab, name), size)[1:] for name in names}


def _rows_in(breakdown: Breakdown, crosstab: Crosstab) -> Ints | None:
    """Return the group of each cell of a crosstab, or None if that lacks some of the variables or of the groups."""
    if crosstab is breakdown.crosstab:
        return breakdown.groups.of_cell
    if not {v.name for v in breakdown.variables} <= {v.name for v in crosstab.variables}:
        return None
    other = groups_of(crosstab, breakdown.variables)
    own_keys, other_keys = (
        list(zip(*(map(label_text, levels) for levels in groups.keys().values()), strict=True)) or [()]
        for groups in (breakdown.groups, other)
    )
    place = {key: i for i, key in enumerate(own_keys)}
    return np.array([place[key] for key in other_keys])[other.of_cell] if set(other_keys) <= set(place) else None


class RateBlanks:
    """The blanks of some breakdowns. The last is the whole of what was counted, which the record gives."""

    def __init__(
        self, breakdowns: Sequence[Breakdown], crossed: Sequence[Breakdown], least: int, are_births: bool
    ) -> None:
        """`crossed` has one breakdown of each crosstab, and those show how the groups of different variables nest."""
        self.least, crossings = least, []
        for each in crossed:
            found = {i: _rows_in(breakdown, each.crosstab) for i, breakdown in enumerate(breakdowns)}
            rows = {i: own for i, own in found.items() if own is not None}
            crossings.append(Crossing(rows, bool(each.crosstab.dividing)))
            if each.orphans.any():  # which the totals leave out
                crossings.append(Crossing({i: own[~each.orphans] for i, own in rows.items()}))
        blanks = blank_counts(list(map(_counts, breakdowns)), crossings, least, are_births)
        self._of = {tuple(each.variables): own for each, own in zip(breakdowns[:-1], blanks, strict=False)}
        self._has_orphans = any(each.orphans.any() for each in crossed)
        self.totals = [name for name, blank in blanks[-1].items() if blank.any()]

    def of(self, breakdown: Breakdown, measure: str) -> Flags:
        return self._of[tuple(breakdown.variables)][measure]

    def any(self, measure: str) -> bool:
        return any(own[measure].any() for own in self._of.values())

    def are_small(self, counts: Floats) -> Flags:
        return (counts > 1e-9) & (counts < self.least)

    def has_small(self, crosstab: Crosstab, of_cell: Ints, measure: str) -> Flags:
        """Say of some groups of cells whether their count is small."""
        return self.are_small(sums(of_cell, _counted(crosstab, measure)))

    def could_solve(self, variable: Variable, outcome: str) -> bool:
        """Say whether rates standardised for a variable rest on blanks other than their groups' own."""
        is_shown = any(own.column == variable.column for variables in self._of for own in variables)
        return (is_shown or self._has_orphans) and (self.any(outcome) or self.any(EXPOSURE))
