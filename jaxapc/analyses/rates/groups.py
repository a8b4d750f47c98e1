"""The groups that some variables make of the cells, and which group each is compared with."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.levels import Factor
from jaxapc.engine.labels import key_text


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

    def bases(self, references: Mapping[str, int], exposure: Floats) -> Ints:
        """Variables with a reference take it, and the others stay. With none, the base is the largest group.

        It is -1 where no such group occurs. `exposure` is by cell.
        """
        if not references:
            return np.full(self.count, sums(self.of_cell, exposure).argmax())
        is_base = np.all([self.factors[name].codes == level for name, level in references.items()], axis=0)
        rest = RateGroups({name: f for name, f in self.factors.items() if name not in references}, self.count)
        base_of_rest = np.full(rest.count, -1)
        base_of_rest[rest.of_cell[is_base]] = np.flatnonzero(is_base)
        return base_of_rest[rest.of_cell]
