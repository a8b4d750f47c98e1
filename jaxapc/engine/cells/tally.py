"""Counts in coded form, and their merge: the one way that threads, files, machines and saved cells add up."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxapc.base.notices import Notice, distinct
from jaxapc.base.threads import Spread
from jaxapc.engine.cells.keys import group, sum_by, sum_by_key, unpack
from jaxapc.engine.cells.levels import Codes, Factor, unify, used_levels
from jaxapc.engine.cells.rows import Rows
from jaxapc.errors import DataError
from jaxapc.language.value_search import Note

MOST_CELLS = 200_000_000
_CHUNK = 1 << 16


@dataclass(frozen=True)
class Tally:
    factors: dict[str, Factor] = field(default_factory=dict)
    measures: dict[str, NDArray[Any]] = field(default_factory=dict)  # int64 or float64, one value per cell
    rows: Rows = field(default_factory=Rows)
    notices: tuple[Notice, ...] = ()
    notes: Mapping[Note, float] = field(default_factory=dict)  # what the scan saw besides, for the checks

    def __len__(self) -> int:
        return len(next(iter(self.measures.values()), ()))

    def noted(self, kind: str) -> list[tuple[Note, float]]:
        """Return the notes of one kind with their amounts, in an order that does not depend on the threads."""
        return sorted(((note, amount) for note, amount in self.notes.items() if note.kind == kind), key=repr)


def check_total(total: float, whole: bool) -> None:
    if not math.isfinite(total) or (whole and total >= 2.0**62):
        raise DataError(f"The counts add up to {total:.3g}, which is too large to hold exactly. Scale them down.")


def _keys(tally: Tally, weights: Sequence[NDArray[Any]], keys: NDArray[Any]) -> None:
    """Fill `keys` with the sum over the factors of each one's weight for its code."""
    shared: dict[int, tuple[Codes, NDArray[Any]]] = {}
    for factor, weight in zip(tally.factors.values(), weights, strict=True):
        shared[id(factor.codes)] = factor.codes, weight + shared.get(id(factor.codes), (0, 0))[1]
    for start in range(0, len(keys), _CHUNK):
        keys[start : start + _CHUNK] = sum(
            weight.take(codes[start : start + _CHUNK]) for codes, weight in shared.values()
        )


def _amounts(tallies: Sequence[Tally], name: str) -> NDArray[Any]:
    amounts = np.concatenate([t.measures[name] for t in tallies]) if len(tallies) > 1 else tallies[0].measures[name]
    with np.errstate(over="ignore"):
        check_total(float(amounts.sum(dtype=np.float64)), amounts.dtype.kind == "i")
    return amounts


def merge(tallies: Sequence[Tally], spread: Spread = map) -> Tally:
    """Return the sum, with one row per combination, in the order of the levels.

    `spread` may share the work among threads.
    """
    rows = sum((tally.rows for tally in tallies), Rows())
    notices = distinct(notice for tally in tallies for notice in tally.notices)
    notes: dict[Note, float] = {}
    for tally in tallies:
        for note, amount in tally.notes.items():
            notes[note] = notes.get(note, 0) + amount
    if not (full := [tally for tally in tallies if len(tally)]):
        return Tally(rows=rows, notices=notices, notes=notes)
    names, ends = list(full[0].factors), np.cumsum(list(map(len, full)))
    spread = spread if ends[-1] > _CHUNK else map
    full = [replace(tally, factors={name: tally.factors[name] for name in names}) for tally in full]
    used = list(spread(lambda tally: used_levels(tally.factors), full))
    unified = [unify([t.factors[name] for t in full], [own[name] for own in used]) for name in names]
    sizes = [len(each.levels) for each in unified]
    amounts = list(spread(partial(_amounts, full), full[0].measures))
    if (space := math.prod(sizes)) < 2**63:
        keys = np.empty(ends[-1], np.int64)

        def fill(i: int) -> None:
            weights = [each.ranks[i] * np.int64(math.prod(sizes[k + 1 :])) for k, each in enumerate(unified)]
            _keys(full[i], weights, keys[ends[i] - len(full[i]) : ends[i]])

        list(spread(fill, range(len(full))))
        cells, sums = sum_by_key(keys, space, amounts, spread)
        codes = unpack(cells, sizes, spread)
    else:
        codes = [
            np.concatenate([ranks[tally.factors[name].codes] for ranks, tally in zip(each.ranks, full, strict=True)])
            for name, each in zip(names, unified, strict=True)
        ]
        numbers, examples = group(codes, sizes, ends[-1])
        codes, sums = [each[examples] for each in codes], [sum_by(numbers, each, len(examples)) for each in amounts]
    if len(sums[0]) > MOST_CELLS:
        raise DataError(f"There are more than {MOST_CELLS:,} cells. Cut the continuous variables into groups.")
    factors = {name: Factor(c, each.levels, each.untyped) for name, c, each in zip(names, codes, unified, strict=True)}
    return Tally(factors, dict(zip(full[0].measures, sums, strict=True)), rows, notices, notes)


class RunningSum:
    """This sum merges whenever its parts have doubled, so memory follows the cells and the work stays n log n."""

    def __init__(self) -> None:
        self.parts: list[Tally] = []
        self._limit = 1 << 23

    def add(self, tally: Tally) -> None:
        self.parts.append(tally)
        if sum(map(len, self.parts)) > self._limit or len(self.parts) > 256:
            self.parts = [merge(self.parts)]
            self._limit = max(self._limit, 3 * len(self.parts[0]))
