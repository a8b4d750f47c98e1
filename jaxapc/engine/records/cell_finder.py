"""Find where some combinations of levels, as a batch holds them, lie among the cells of a finished count."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.arrays import Ints
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.levels import Factor, typed, unify, used_levels
from jaxapc.engine.cells.tally import Tally


def _places(levels: pa.Array, among: pa.Array) -> Ints:
    """Return each level's place in `among`, or -1. Two levels are equal if a merge would make them one."""
    both = [Factor(np.zeros(0, np.int32), each) for each in (levels, among)]
    united = unify(both, [np.ones(len(each.levels), bool) for each in both])
    places = np.full(len(united.levels), -1)
    places[united.ranks[1]] = np.arange(len(among))
    return places[united.ranks[0]]


class CellFinder:
    """This finds the counted cell to which each combination of levels belongs.

    `counted` is the tally as it was merged, and `settled` the same once its text had a type and an order.
    """

    def __init__(self, counted: Tally, settled: Tally) -> None:
        self.cells = len(settled)
        self.counted = {name: factor.levels for name, factor in counted.factors.items()}
        self.settled = settled.factors
        self.codes = {}
        for name, factor in counted.factors.items():
            final = settled.factors[name].levels
            self.codes[name] = _places(
                factor.levels if factor.levels.type == final.type else typed(factor).levels, final
            )

    def __call__(self, some: Tally) -> Ints:
        """Return each combination's cell, or -1 if the count never met it."""
        columns, used = [], used_levels(some.factors)
        for name, (codes, levels, _) in some.factors.items():
            places = np.full(len(levels), -1)
            places[used[name]] = _places(pc.filter(levels, used[name]), self.counted[name])
            own = np.append(self.codes[name], -1)[places] + 1
            columns.append(np.concatenate([self.settled[name].codes + 1, own[codes]]))
        sizes = [len(self.settled[name].levels) + 1 for name in some.factors]
        ranks, examples = group(columns, sizes, self.cells + len(some))
        cells = np.full(len(examples), -1)
        cells[ranks[: self.cells]] = np.arange(self.cells)
        return cells[ranks[self.cells :]]
