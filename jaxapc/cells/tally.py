"""Counts in coded form, and their merge: the one way that threads, files, machines and saved cells add up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxapc.cells.levels import Codes, Factor, unify
from jaxapc.cells.rows import Rows
from jaxapc.errors import DataError

MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class Tally:
    factors: dict[str, Factor] = field(default_factory=dict)
    measures: dict[str, NDArray[Any]] = field(default_factory=dict)  # int64 or float64, one value per cell
    rows: Rows = field(default_factory=Rows)
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(next(iter(self.measures.values()), ()))


def _ranks(keys: NDArray[np.int64], space: int) -> tuple[NDArray[np.int64], int]:
    if space > 16 * len(keys) + 1024:
        distinct, ranks = np.unique(keys, return_inverse=True)
        return ranks, len(distinct)
    present = np.zeros(space, bool)
    present[keys] = True
    occupied = np.flatnonzero(present)
    rank_of = np.empty(space, np.int32)
    rank_of[occupied] = np.arange(len(occupied))
    return rank_of[keys].astype(np.int64), len(occupied)


def group(columns: Sequence[Codes], sizes: Sequence[int], length: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Number the distinct combinations of codes in order. Returns each row's number, and one row for each number."""
    keys, space = np.zeros(length, np.int64), 1
    for codes, size in zip(columns, sizes, strict=True):
        if space * size >= 2**63:
            keys, space = _ranks(keys, space)
        keys *= size
        keys += codes
        space *= size
    ranks, count = _ranks(keys, space)
    examples = np.empty(count, np.int64)
    examples[ranks] = np.arange(length)
    return ranks, examples


def sum_by(ranks: Codes, amounts: NDArray[Any], count: int) -> NDArray[Any]:
    totals = np.zeros(count, amounts.dtype)
    np.add.at(totals, ranks, amounts)
    return totals


def check_total(total: float, whole: bool) -> None:
    if not math.isfinite(total) or (whole and total >= 2.0**62):
        raise DataError(f"The counts add up to {total:.3g}, which is too large to hold exactly. Scale them down.")


def merge(tallies: Sequence[Tally]) -> Tally:
    """The sum, with one row per combination, in the order of the levels."""
    rows = sum((tally.rows for tally in tallies), Rows())
    warnings = tuple(dict.fromkeys(warning for tally in tallies for warning in tally.warnings))
    full = [tally for tally in tallies if len(tally)]
    if not full:
        return Tally(rows=rows, warnings=warnings)
    factors = {name: unify([tally.factors[name] for tally in full]) for name in full[0].factors}
    codes, sizes = [f.codes for f in factors.values()], [len(f.levels) for f in factors.values()]
    ranks, examples = group(codes, sizes, sum(map(len, full)))
    if len(examples) > MOST_CELLS:
        raise DataError(f"There are more than {MOST_CELLS:,} cells. Cut the continuous variables into groups.")
    measures = {}
    for name in full[0].measures:
        amounts = np.concatenate([tally.measures[name] for tally in full])
        with np.errstate(over="ignore"):
            check_total(float(amounts.sum(dtype=np.float64)), amounts.dtype.kind == "i")
        measures[name] = sum_by(ranks, amounts, len(examples))
    return Tally({name: factor.take(examples) for name, factor in factors.items()}, measures, rows, warnings)


class RunningSum:
    """Merges whenever the parts have doubled, so memory follows the number of cells and the work stays n log n."""

    def __init__(self) -> None:
        self.parts: list[Tally] = []
        self._limit = 1 << 21

    def add(self, tally: Tally) -> None:
        self.parts.append(tally)
        if sum(map(len, self.parts)) > self._limit or len(self.parts) > 256:
            self.parts = [merge(self.parts)]
            self._limit = max(self._limit, 3 * len(self.parts[0]))
