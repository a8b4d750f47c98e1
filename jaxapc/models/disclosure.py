"""Which counts to blank, so that no small one is shown or follows from those that are.

Published counts obey linear relations C x = 0: cells add up to margins, and those at risk fall by the deaths. A reader
also knows that a blank is at least 1, since zeros are shown. A blank is safe if it can *move*: if some change d with
C d = 0 alters it, alters nothing that is shown, and takes no count below its least value. For blanks that cannot, a
linear program finds the cheapest further counts to blank (Cox 1995).
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsmr

from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.errors import ModelError

_NOTHING = 1e-7
_MOST_WORK = 100_000  # stuck counts times all counts, up to which each is freed on its own, with fewer blanks
_MOST_TIED = 12  # columns, among which every possible sum is tried


class Disclosure:
    """Gather the counts that a result gives and the relations among them, then ask for the `blanks`.

    Counts are known by the numbers that `add` returns.
    """

    def __init__(self, least: int) -> None:
        """Counts above 0 and below `least` are small."""
        self.least = least
        self.values, self.is_shown = np.zeros(0), np.zeros(0, bool)
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._relations = 0

    def add(self, values: Any, shown: bool = True) -> Ints:
        """A count that is not `shown` is in no table, but must not follow from them if small, as survivors would."""
        values = np.asarray(values, float)
        numbers = len(self.values) + np.arange(values.size).reshape(values.shape)
        self.values = np.append(self.values, np.where(values > _NOTHING, values, 0))
        self.is_shown = np.append(self.is_shown, np.full(values.size, shown))
        return np.asarray(numbers)

    def _relate(self, relation: Ints, counts: Ints, signs: Floats) -> None:
        """Keep those relations that do hold."""
        terms = signs * self.values[counts]
        holds = (np.abs(sums(relation, terms)) <= 1e-9 * sums(relation, np.abs(terms)) + 1e-5)[relation]
        self._entries.append((self._relations + relation[holds], counts[holds], signs[holds]))
        self._relations += int(relation.max(initial=-1)) + 1

    def add_up(self, parts: Sequence[Ints], total: Ints) -> None:
        """Say that some arrays of counts add up to another, place by place."""
        counts = np.concatenate([np.ravel(each) for each in (*parts, total)])
        signs = np.repeat([1.0] * len(parts) + [-1.0], total.size)
        self._relate(np.tile(np.arange(total.size), len(parts) + 1), counts, signs)

    def link(self, first: Ints, second: Ints) -> None:
        """Relate two ways to add up the same cells, given for each cell the count that it goes into under each.

        Margins and their cells, or states and their counties, give many relations. Crossed variables give one.
        """
        (own, left), (other, right) = (np.unique(each, return_inverse=True) for each in (first, second))
        size = len(own) + len(other)
        graph = sparse.coo_array((np.ones(len(left)), (left, len(own) + right)), shape=(size, size))
        signs = np.repeat([1.0, -1.0], [len(own), len(other)])
        self._relate(connected_components(graph, directed=False)[1], np.append(own, other), signs)

    def tie(self, columns: Sequence[Ints]) -> None:
        """Relate columns of which one is the sum of others throughout, as infant deaths are of early and late ones."""
        columns = [np.ravel(column) for column in columns if self.values[column].any()]
        totals = [self.values[column].sum() for column in columns]
        sizes = range(1, len(columns)) if len(columns) <= _MOST_TIED else (1, 2, len(columns) - 2, len(columns) - 1)
        for whole, total in enumerate(totals):
            others = [i for i in range(len(columns)) if i != whole]
            for parts in (some for size in sizes for some in combinations(others, size)):
                if abs(sum(totals[i] for i in parts) - total) > 1e-9 * total:
                    continue
                if np.allclose(sum(self.values[columns[i]] for i in parts), self.values[columns[whole]], 1e-9):
                    self.add_up([columns[i] for i in parts], columns[whole])

    def add_survivors(self, events: Ints, births: Ints) -> None:
        """Only where they are few do survivors need hiding, or limit how far a blank can move."""
        spared = self.values[births] - self.values[events]
        few = (spared > -_NOTHING) & (spared < self.least) & (self.values[births] > 0)
        self.add_up([events[few], self.add(spared[few], shown=False)], births[few])

    def blanks(self) -> Flags:
        """Say of every count whether it must be blank."""
        entries = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)), *self._entries]
        relation, count, sign = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_array((sign, (relation, count)), shape=(self._relations + 1, len(self.values)))
        unsafe = (self.values > 0) & (self.values < self.least)
        # A reader may know a zero that is not shown, as that none survive birth at 20 weeks.
        blank, is_least = unsafe | (~self.is_shown & (self.values > 0)), self.is_shown & (self.values < 2)
        while unsafe.any():
            unsafe &= ~_can_move(matrix, blank, is_least)
            if len(stuck := np.flatnonzero(unsafe)):
                some = stuck[:1] if len(stuck) * len(blank) <= _MOST_WORK else stuck
                moved = np.abs(self._cheapest_change(matrix, blank, is_least, some)) > _NOTHING
                blank, unsafe = blank | moved, unsafe & ~moved
        return blank

    def _cheapest_change(self, matrix: Any, blank: Flags, is_least: Flags, rising: Ints) -> Floats:
        """Return a change that adds to the `rising` counts. There is one, since all the counts could be doubled."""
        size = len(blank)
        cost = np.where(blank, 0, self.values)
        bounds = np.zeros((2, size, 2))  # of each count's rise and its fall
        bounds[:, self.values > 0, 1] = np.inf
        bounds[1, is_least, 1] = bounds[1, rising, 1] = 0
        bounds[0, rising, 0] = 1
        rise, fall = _solved(np.tile(cost, 2), sparse.hstack([matrix, -matrix]), bounds.reshape(-1, 2)).reshape(2, -1)
        return np.asarray(rise - fall)


def _solved(cost: Floats, matrix: Any, bounds: Floats) -> Floats:
    found = linprog(cost, A_eq=matrix, b_eq=np.zeros(matrix.shape[0]), bounds=bounds)
    if not found.success:
        raise ModelError(f"No safe choice of blanks was found, so nothing is given. Use wider groups. {found.message}")
    return np.asarray(found.x)


def _can_move(matrix: Any, blank: Flags, is_least: Flags) -> Flags:
    free = np.flatnonzero(blank)
    if (low := is_least[free]).any():  # These can only rise. One program finds all that can, by giving each up to 1.
        bounds = np.column_stack([np.where(low, 0, -np.inf), np.full(len(free), np.inf)])
        bounds = np.vstack([bounds, np.tile([0, 1], (low.sum(), 1))])
        cost = np.repeat([0.0, -1.0], [len(free), low.sum()])
        rises = _solved(cost, sparse.hstack([matrix[:, free], matrix[:, free[low]]]), bounds)[len(free) :]
        free = np.setdiff1d(free, free[low][rises < 0.5])
    moves = np.zeros(len(blank), bool)
    if len(free):  # The rest can move unless a random change that keeps the relations leaves them alone.
        own, change = matrix[:, free], np.random.default_rng(0).normal(size=len(free))
        change -= own.T @ lsmr(own.T, change, atol=1e-14, btol=1e-14, conlim=0, maxiter=10_000)[0]
        moves[free] = (np.abs(change) > 1e-5) & (np.abs(own @ change).max() < 1e-9)
    return moves
