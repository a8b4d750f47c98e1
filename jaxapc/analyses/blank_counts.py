"""The blanks among events and exposure that a result adds up in several ways, as in cells, margins and a total."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.language.events import EXPOSURE
from jaxapc.models.disclosure import Disclosure


class Crossing(NamedTuple):
    """Some cells, and under each table that they add up to, the row that each goes into."""

    rows: Mapping[int, Ints]  # by the table's place
    repeats_exposure: bool = False  # as cells by cause of death do


def blank_counts(
    tables: Sequence[Mapping[str, Floats]], crossings: Sequence[Crossing], least: int, are_births: bool
) -> list[dict[str, Flags]]:
    """Return where each column of each table must be blank. The columns are the outcomes and the exposure."""
    disclosure = Disclosure(least)
    numbers = [{name: disclosure.add(column) for name, column in table.items()} for table in tables]
    disclosure.tie([np.concatenate([own[name] for own in numbers]) for name in tables[0]])
    for own in numbers if are_births else ():
        for name in (name for name in own if name != EXPOSURE):
            disclosure.add_survivors(own[name], own[EXPOSURE])
    for crossing in crossings:
        for pair in combinations(crossing.rows, 2):
            for name in tables[0]:
                first, second = (numbers[table][name][crossing.rows[table]] for table in pair)
                disclosure.link(first, second)
                if name == EXPOSURE and crossing.repeats_exposure:
                    _same_births(disclosure, first, second)
    blank = disclosure.blanks()
    return [{name: blank[column] for name, column in own.items()} for own in numbers]


def _same_births(disclosure: Disclosure, first: Ints, second: Ints) -> None:
    """Rows that share a cell and have equal exposure hold the same births. Other pairs are passed over."""
    own, other = np.unique([first, second], axis=1)
    disclosure.add_up([own], other)
