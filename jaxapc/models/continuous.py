"""The continuous covariates of some cells: a value for each cell, or, where cells would be too many, the records."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.base.threads import serial_blas
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.records.cell_finder import CellFinder
from jaxapc.engine.records.reading import Recipe
from jaxapc.engine.records.store import Records
from jaxapc.engine.running.runner import Runner
from jaxapc.language.variables import Variable
from jaxapc.models import passes
from jaxapc.models.columns import Column, Function, evaluate
from jaxapc.models.covariates import numbers_in
from jaxapc.models.data import Data
from jaxapc.models.records import RecordData


class Distribution(NamedTuple):
    """Of a covariate. Among very many values, some without events may be merged with a neighbour."""

    values: Floats  # distinct and ascending
    events: Floats
    exposure: Floats

    @classmethod
    def of(cls, values: Floats, events: Floats, exposure: Floats) -> "Distribution":
        values, places = np.unique(values, return_inverse=True)
        return cls(values, sums(places, events), sums(places, exposure))


@dataclass(frozen=True)
class OnCells:
    names: Sequence[str]
    values: Floats  # (covariates, cells)

    def take(self, cells: Ints | Flags) -> Self:
        return replace(self, values=self.values[:, cells])

    def of_outcomes(self, *outcomes: str) -> Self:
        return self

    def described(self, cell: int) -> list[str]:
        return [f"{name} {value:g}" for name, value in zip(self.names, self.values[:, cell], strict=True)]

    def data(
        self, family: str, events: Floats, exposure: Floats, pattern: Ints, columns: Sequence[Column] | None = None
    ) -> Data:
        """By default the columns are the covariates as they are."""
        named = dict(zip(self.names, self.values, strict=True))
        return Data(
            family, events, exposure, pattern, self.values if columns is None else evaluate(columns, named, pattern)
        )

    def distribution(self, name: str, events: Floats, exposure: Floats) -> Distribution:
        return Distribution.of(self.values[self.names.index(name)], events, exposure)


@dataclass(frozen=True)
class OnRecords:
    """The records know their own events and exposure, so `of_outcomes` must say which events are meant."""

    names: Sequence[str]
    records: Records
    cells: Ints  # their places among all
    all_cells: int
    outcomes: tuple[str, ...]

    def take(self, cells: Ints | Flags) -> Self:
        return replace(self, cells=self.cells[cells])

    def of_outcomes(self, *outcomes: str) -> Self:
        return replace(self, outcomes=outcomes)

    def described(self, cell: int) -> list[str]:
        return []

    def data(
        self, family: str, events: Floats, exposure: Floats, pattern: Ints, columns: Sequence[Column] | None = None
    ) -> Data:
        pattern_of = np.full(self.all_cells, -1)
        pattern_of[self.cells] = pattern
        columns = [Column((Function(name),)) for name in self.names] if columns is None else columns
        totals, (outcome,) = (sums(pattern, events), sums(pattern, exposure)), self.outcomes
        return RecordData(family, *totals, self.records, outcome, pattern_of, self.names, columns)

    def distribution(self, name: str, events: Floats, exposure: Floats) -> Distribution:
        taken = np.zeros(self.all_cells + 1, bool)
        taken[self.cells] = True
        parts = []
        for outcome in self.outcomes:
            found = self.records.each(
                partial(passes.distribution, passes.Selection(taken, outcome), self.names.index(name))
            )
            parts += [(values, events, exposure / len(self.outcomes)) for values, events, exposure in chain(*found)]
        return Distribution.of(*map(np.concatenate, zip(*parts, strict=True)))


Continuous = OnCells | OnRecords


@contextmanager
def continuous(
    crosstab: Crosstab, variables: Sequence[Variable], runner: Runner
) -> Iterator[tuple[Continuous, Runner | None]]:
    """Also the runner that strata are shared out on. A pass over records takes every core, so there they take turns."""
    names, cells = [variable.column for variable in variables], len(crosstab.tally)
    if crosstab.left_in is None:
        yield OnCells(names, np.array([numbers_in(crosstab, v) for v in variables]).reshape(-1, cells)), runner
        return
    (source, request), counted = crosstab.left_in
    recipe = Recipe(request, CellFinder(counted, crosstab.tally))
    # After each small product BLAS's threads would spin, on the cores that the next pass needs.
    with closing(runner.hold(source.inputs, recipe)) as records, serial_blas:
        kept = [variable.column for variable in request.measured]
        yield OnRecords(kept, records, np.arange(cells), cells, crosstab.outcomes), None
