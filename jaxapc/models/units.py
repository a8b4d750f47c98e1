"""The units that vary independently: rows, clusters, or a survey's sampling units within its strata.

With u the total of a unit's scores, and n units sampled in a stratum, the variance of a sum over all units is

    sum over strata of  n / (n - 1) * (sum of u u' - (sum of u) (sum of u)' / n)

Units that were sampled but hold none of the analysed births have u = 0, and still count in n.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from jaxapc.base.arrays import Floats, Ints, sums

_MOST_PAIRS = 8  # of pieces in one unit, for each piece
_DENSE_UNITS, _MOST_DENSE_COLUMNS = 8192, 512


@dataclass(frozen=True)
class Units:
    """A *piece* is the part of a cell that lies in one unit. Pieces are in the order of their units."""

    cell: Ints  # of each piece; -1 if its cell is not analysed
    events: Floats
    exposure: Floats
    weight: Floats  # the survey weight, which is in the events and the exposure already
    unit: Ints  # of each piece, from 0 and without gaps
    copies: Floats  # of each unit: how many identical ones it stands for. Its pieces hold their total.
    stratum: Ints  # of each unit
    sampled: Floats  # n of each stratum; infinite where no correction is made

    def within(self, rows: Ints) -> "Units":
        """The same units, with the cells numbered by their place in `rows`."""
        place = np.full(max(self.cell.max(initial=0), rows.max(initial=0)) + 2, -1)
        place[rows] = np.arange(len(rows))
        return replace(self, cell=place[self.cell])

    def in_use(self) -> "Units":
        held = self.cell >= 0
        used, unit = np.unique(self.unit[held], return_inverse=True)
        events, exposure, weight = self.events[held], self.exposure[held], self.weight[held]
        return Units(
            self.cell[held], events, exposure, weight, unit, self.copies[used], self.stratum[used], self.sampled
        )

    def merged(self, groups: Ints) -> "Units":
        """The same units, with each cell replaced by its group."""
        return replace(self, cell=np.append(groups, -1)[self.cell])

    @cached_property
    def _corrections(self) -> tuple[Floats, Floats]:
        """The weights of each unit's square and of each stratum's. A lone unit is measured from zero."""
        centring = np.where(self.sampled > 1, 1 / np.maximum(self.sampled - 1, 1e-9), 0)
        return (1 + centring)[self.stratum] / self.copies, centring

    def totals(self, scores: Floats, cells: int, most: int) -> Iterator[tuple[slice, Any]]:
        """Yield up to `most` units at a time, with the sparse matrix of their scores by cell."""
        from scipy import sparse

        firsts = [*range(0, len(self.copies), most), len(self.copies)]
        for first, last in pairwise(firsts):
            start, stop = np.searchsorted(self.unit, (first, last))
            pieces = start + np.flatnonzero(self.cell[start:stop] >= 0)
            where = self.unit[pieces] - first, self.cell[pieces]
            yield slice(first, last), sparse.csr_array((scores[pieces], where), shape=(last - first, cells))

    @cached_property
    def are_large(self) -> bool:
        """Whether a unit typically spans many cells. A hospital does, and a pair of twins does not."""
        return bool((np.bincount(self.unit) ** 2).sum() > _MOST_PAIRS * len(self.unit))

    def covariance(self, totals: Iterator[tuple[slice, Any]], lift: Any) -> Floats:
        """The covariance of the sum of `totals @ lift` over the units. Both are sparse, and `totals` come in blocks."""
        from scipy import sparse

        of_unit, of_stratum = self._corrections
        squares = np.zeros((lift.shape[1], lift.shape[1]))
        by_stratum = sparse.csr_array((len(self.sampled), lift.shape[0]))
        for units, block in totals:
            count = block.shape[0]
            members = np.ones(count), (self.stratum[units], np.arange(count))
            by_stratum += sparse.csr_array(members, shape=(len(self.sampled), count)) @ block
            if self.are_large or (count < lift.shape[0] and len(squares) <= _MOST_DENSE_COLUMNS):
                for start in range(0, count, _DENSE_UNITS):
                    some = slice(start, start + _DENSE_UNITS)
                    lifted = (block[some] @ lift).toarray()
                    squares += lifted.T @ (lifted * of_unit[units][some, None])
            else:  # many small units fall on the same few pairs of patterns
                squares += (lift.T @ (block.T @ (sparse.diags_array(of_unit[units]) @ block) @ lift)).toarray()
        whole = (by_stratum @ lift).toarray()
        return np.asarray(squares - whole.T @ (whole * of_stratum[:, None]))

    def weighed(self, totals: Floats) -> Floats:
        """Given each unit's total, return what any other totals are multiplied by and summed for their covariance."""
        of_unit, of_stratum = self._corrections
        return np.asarray(totals * of_unit - (sums(self.stratum, totals, len(of_stratum)) * of_stratum)[self.stratum])

    def variances(self, totals: Any) -> Floats:
        """The variance of the sum of each column of sparse `totals`, which have a row for each unit."""
        from scipy import sparse

        of_unit, of_stratum = self._corrections
        count = len(of_unit)
        members = sparse.csr_array((np.ones(count), (self.stratum, np.arange(count))), shape=(len(of_stratum), count))
        return np.asarray(of_unit @ totals.power(2) - of_stratum @ (members @ totals).power(2))

    def covariances(self, scores: Floats, partner: Ints) -> Floats:
        """The covariance of each cell's total score with that of its partner (-1 for none). Cells may be millions."""
        held = self.cell >= 0
        cell, scores, unit = self.cell[held], scores[held], self.unit[held]
        of_unit, of_stratum = self._corrections
        squares = _products(unit, of_unit, cell, scores, partner)
        return squares - _products(self.stratum[unit], of_stratum, cell, scores, partner)

    def confined(self, pattern: Ints, terms: Iterable[Ints]) -> Iterator[Ints]:
        """For each term, the levels that lie in a single unit. Cells have a `pattern`, and a term a level for each."""
        held = self.cell >= 0
        unit, own = self.unit[held], pattern[self.cell[held]]
        first, last = _ranges(own, unit, unit + (self.copies[unit] > 1), int(pattern.max()) + 1)
        for codes in terms:
            levels, places = np.unique(codes, return_inverse=True)
            yield levels[np.equal(*_ranges(places, first, last, len(levels)))]

    def spread(self, cells: int) -> tuple[Floats, Floats]:
        """How many units, and how many strata, each cell lies in."""
        held = self.cell >= 0
        unit, cell = np.divmod(_distinct(self.unit[held] * cells + self.cell[held]), cells)
        in_strata = _distinct(self.stratum[unit].astype(np.int64) * cells + cell) % cells
        return sums(cell, self.copies[unit], cells), sums(in_strata, None, cells)


def _ranges(groups: Ints, lows: Ints, highs: Ints, count: int) -> tuple[Ints, Ints]:
    """The least of `lows` and the greatest of `highs` in each group."""
    least, greatest = np.full(count, np.iinfo(np.int64).max), np.full(count, -1)
    np.minimum.at(least, groups, lows)
    np.maximum.at(greatest, groups, highs)
    return least, greatest


def _distinct(keys: Ints) -> Ints:
    """np.unique hashes integers, which for millions is many times slower than sorting them."""
    keys = np.sort(keys)
    return np.asarray(keys[np.diff(keys, prepend=-1) != 0])


def _products(owner: Ints, weights: Floats, cell: Ints, scores: Floats, partner: Ints) -> Floats:
    """For each cell, the weighted sum over owners of their total there times their total in its partner."""
    cells = len(partner)
    keys, places = np.unique(owner.astype(np.int64) * cells + cell, return_inverse=True)
    totals = sums(places, scores)
    owner, cell = np.divmod(keys, cells)
    wanted = owner * cells + partner[cell]
    found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    both = (keys[found] == wanted) & (partner[cell] >= 0)
    return sums(cell, both * weights[owner] * totals * totals[found], cells)
