"""The groups that some variables make of the cells, and which group each is compared with."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.levels import Factor
from jaxapc.engine.labels import key_text
from jaxapc.language import values
from jaxapc.language.words import means_unknown


class RateGroups:
    """The groups are the combinations of some variables, in the order of the levels. Without variables there is one."""

    def __init__(self, factors: Mapping[str, Factor], cells: int) -> None:
        sizes = [len(factor.levels) for factor in factors.values()]
        self.of_cell, examples = group([factor.codes for factor in factors.values()], sizes, cells)
        self.factors = {name: factor.take(examples) for name, factor in factors.items()}
        self.count = len(examples)

    def keys(self, among: Ints | slice = slice(None)) -> dict[str, list[Any]]:
        return {name: factor.levels.take(factor.codes[among]).to_pylist() for name, factor in self.factors.items()}

    def names(self, among: Ints) -> list[str]:
        distinct, places = np.unique(among, return_inverse=True)
        keys = self.keys(distinct)
        texts = [key_text({name: column[i] for name, column in keys.items()}) for i in range(len(distinct))]
        return [texts[place] or "all" for place in places]

    def known(self, apart: Collection[str] = ()) -> Flags:
        """Say of each group whether none of its levels means unknown. The variables set `apart` do not count."""
        known = np.ones(self.count, bool)
        for codes, levels, _ in (factor for name, factor in self.factors.items() if name not in apart):
            unknown = np.asarray(levels.is_null())
            if values.is_text(levels.type):
                unknown = unknown | [means_unknown(label or "") for label in levels.to_pylist()]
            known &= ~unknown[codes]
        return known

    def bases(self, references: Mapping[str, int], exposure: Floats, causes: Collection[str] = ()) -> Ints:
        """Variables with a reference take it, and the others stay. It is -1 where no such group occurs.

        With no reference, the base is the largest group whose levels are known, for the same `causes`. `exposure` is
        by cell.
        """
        if not references:
            sizes = sums(self.of_cell, exposure)
            eligible = sizes * self.known(causes)
            largest = (eligible if eligible.any() else sizes).argmax()
            references = {name: f.codes[largest] for name, f in self.factors.items() if name not in causes}
        is_base = np.ones(self.count, bool)
        for name, level in references.items():
            is_base &= self.factors[name].codes == level
        rest = RateGroups({name: f for name, f in self.factors.items() if name not in references}, self.count)
        base_of_rest = np.full(rest.count, -1)
        base_of_rest[rest.of_cell[is_base]] = np.flatnonzero(is_base)
        return base_of_rest[rest.of_cell]
