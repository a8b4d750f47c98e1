"""The continuous covariates of some cells: a value for each cell, or, where cells would be too many, the records."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Self

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.base.threads import serial_blas
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.records import passes
from jaxapc.engine.records.cell_finder import CellFinder
from jaxapc.engine.records.reading import RecordRequest
from jaxapc.engine.records.store import Records
from jaxapc.engine.running.runner import Runner
from jaxapc.language.variables import Variable
from jaxapc.models.cell_data import CellData, LogRates
from jaxapc.models.columns import ContinuousColumn, evaluate
from jaxapc.models.data import Data
from jaxapc.models.families import Family
from jaxapc.models.levels import numbers_in
from jaxapc.models.record_data import RecordData
from jaxapc.models.terms import Distribution


@dataclass(frozen=True)
class OnCells:
    """Each cell has one value of each covariate."""

    names: Sequence[str]
    values: Floats  # (covariates, cells)

    def take(self, cells: Ints | Flags) -> Self:
        return replace(self, values=self.values[:, cells])

    def of_outcomes(self, *outcomes: str) -> Self:
        return self

    def described(self, cell: int) -> list[str]:
        return [f"{name} {value:g}" for name, value in zip(self.names, self.values[:, cell], strict=True)]

    def data(
        self, family: Family, events: Floats, exposure: Floats, pattern: Ints, columns: Sequence[ContinuousColumn]
    ) -> Data:
        linear = evaluate(columns, dict(zip(self.names, self.values, strict=True)), pattern)
        if family.is_least_squares:
            return LogRates(events, exposure, pattern, linear)
        return CellData(family, events, exposure, pattern, linear)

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
        self, family: Family, events: Floats, exposure: Floats, pattern: Ints, columns: Sequence[ContinuousColumn]
    ) -> Data:
        pattern_of = np.full(self.all_cells, -1)
        pattern_of[self.cells] = pattern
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
    """Yield the covariates of all the cells, and the runner that strata are shared out on.

    A pass over records takes every core, so there the strata take turns, and there is no such runner.
    """
    names, cells = [variable.column for variable in variables], len(crosstab.tally)
    if crosstab.left_in is None:
        yield OnCells(names, np.array([numbers_in(crosstab, v) for v in variables]).reshape(-1, cells)), runner
        return
    (source, request), counted = crosstab.left_in
    wanted = RecordRequest(request, CellFinder(counted, crosstab.tally))
    # After each small product BLAS's threads would spin, on the cores that the next pass needs.
    with closing(runner.hold(source.inputs, wanted)) as records, serial_blas:
        kept = [variable.column for variable in request.measured]
        yield OnRecords(kept, records, np.arange(cells), cells, crosstab.outcomes), None
