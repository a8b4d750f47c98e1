"""The cells that a model is fitted to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.keys import group
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import ModelError
from jaxapc.language.events import EXPOSURE
from jaxapc.language.variables import Variable
from jaxapc.models.columns import ContinuousColumn
from jaxapc.models.continuous import Continuous, OnCells
from jaxapc.models.data import Data
from jaxapc.models.design import MOST_COEFFICIENTS, check_size
from jaxapc.models.families import Family
from jaxapc.models.formula import Names
from jaxapc.models.levels import Levels, levels_of
from jaxapc.models.sampling import Errors, sample_of
from jaxapc.models.terms import Distribution


@dataclass(frozen=True)
class Observations:
    """Cells, each with its level of every factor, its continuous covariates, its events and its exposure.

    Cells may belong to *groups* that are fitted in one model, with some effects of their own.
    """

    factors: Mapping[str, Levels]
    codes: Mapping[str, Ints]
    continuous: Continuous
    events: Floats
    exposure: Floats
    group: Ints
    group_labels: Sequence[str] = ()  # empty unless groups are compared
    rows: Floats | None = None  # how many rows of the source each cell holds, where that was counted
    errors: Errors | None = None  # unless they are the model's own

    @classmethod
    def of(cls, crosstab: Crosstab, factors: Sequence[Variable], continuous: Continuous) -> "Observations":
        """Every stratum's cells, with the events of all outcomes together."""
        levels, codes = {}, {}
        for variable in factors:
            check_size(len(crosstab.tally.factors[variable.name].levels), MOST_COEFFICIENTS)
            levels[variable.column], codes[variable.column] = levels_of(crosstab, variable)
        measures = crosstab.tally.measures
        events = np.array([measures[outcome] for outcome in crosstab.outcomes], float).sum(axis=0)
        return cls(levels, codes, continuous, events, measures[EXPOSURE].astype(float), np.zeros(len(events), np.int8))

    def __len__(self) -> int:
        return len(self.events)

    def of_stratum(self, crosstab: Crosstab, cells: Ints, outcome: str) -> "Observations":
        """Some of the crosstab's cells, in order, with one outcome's events and the errors that were asked for."""
        own, sample = self if len(cells) == len(self) else self.take(cells), sample_of(crosstab)
        return replace(
            own,
            events=crosstab.tally.measures[outcome][cells].astype(float),
            continuous=own.continuous.of_outcomes(outcome),
            errors=sample.errors(cells, outcome) if sample else None,
        )

    def take(self, cells: Ints | Flags) -> "Observations":
        if cells.dtype == bool and cells.all():
            return self
        return replace(
            self,
            codes={name: codes[cells] for name, codes in self.codes.items()},
            continuous=self.continuous.take(cells),
            events=self.events[cells],
            exposure=self.exposure[cells],
            group=self.group[cells],
            rows=None if self.rows is None else self.rows[cells],
            errors=self.errors and self.errors.within(cells),
        )

    def summed(self, names: Collection[str]) -> tuple["Observations", Ints]:
        """The cells added up over everything but their group and the factors `names`, and each cell's place there."""
        columns, sizes = [self.codes[name] for name in names], self._shape(names)
        if self.group_labels:
            columns, sizes = [self.group, *columns], [len(self.group_labels), *sizes]
        places, examples = group(columns, sizes, len(self))
        summed = replace(
            self,
            codes={name: self.codes[name][examples] for name in names},
            continuous=OnCells((), np.empty((0, len(examples)))),
            events=sums(places, self.events),
            exposure=sums(places, self.exposure),
            group=self.group[examples],
            rows=None,
            errors=self.errors and self.errors.merged(places),
        )
        return summed, places

    @cached_property
    def _by_pattern(self) -> tuple["Observations", Ints]:
        return replace(self, errors=None).summed(self.codes)

    @property
    def patterns(self) -> "Observations":
        """One cell for each combination of the factors' levels."""
        return self._by_pattern[0]

    @property
    def pattern(self) -> Ints:
        """Each cell's place among the `patterns`."""
        return self._by_pattern[1]

    def of_patterns(self, keep: Flags) -> "Observations":
        return self if keep.all() else self.take(keep[self.pattern])

    @cached_property
    def groups(self) -> list[int]:
        return [int(g) for g in np.unique(self.group)]

    def of_group(self, g: int) -> "Observations":
        return self.take(self.group == g)

    def within(self, g: int) -> str:
        """The words that place something in a group, such as " in race black"."""
        return f" in {self.group_labels[g]}" if self.group_labels else ""

    def _shape(self, names: Collection[str]) -> list[int]:
        return [len(self.factors[name].labels) for name in names]

    def combined(self, term: Names, by_group: bool = False) -> Ints:
        """Each cell's combination of the levels of some factors, and perhaps of its group, as one number."""
        columns = [self.group if by_group else 0, *(self.codes[name] for name in term)]
        return np.asarray(np.ravel_multi_index(columns, [len(self.group_labels) or 1, *self._shape(term)]))

    def labels(self, term: Names, combined: Ints) -> list[str]:
        """The levels that `combined` numbered, as in "black:married"."""
        _, *levels = np.unravel_index(combined, [len(self.group_labels) or 1, *self._shape(term)])
        labels = [[self.factors[name].labels[i] for i in own] for name, own in zip(term, levels, strict=True)]
        return [":".join(parts) for parts in zip(*labels, strict=True)]

    def first_cell(self, among: Flags) -> str:
        """A name for the first of some cells, for a message."""
        cell = int(among.argmax())
        parts = [f"{name} {self.factors[name].labels[codes[cell]]}" for name, codes in self.codes.items()]
        parts += self.continuous.described(cell)
        return f"the cell of {', '.join(parts)}{self.within(self.group[cell])}" if parts else "the table"

    def usable(self, family: Family, two_sources: bool, notices: list[Notice]) -> "Observations":
        """The cells that have exposure, checked against the family."""
        empty = self.exposure == 0
        if lost := self.events[empty].sum():
            example = self.first_cell(empty & (self.events > 0))
            if not two_sources:
                raise ModelError(f"There are events but no exposure in {example}.")
            notices.append(
                Notice(
                    "events-without-exposure",
                    "{events:# event} fell in cells without exposure, such as {example}, and {events:was|were} left "
                    "out.",
                    events=lost,
                    example=example,
                )
            )
        elif empty.any() and (cells := (self.patterns.exposure == 0).sum()):
            notices.append(
                Notice(
                    "cells-without-exposure",
                    "The fit leaves out {cells:# cell} without exposure (no births or person-time).",
                    cells=cells,
                )
            )
        kept = self.take(~empty)
        if not kept.events.any():
            raise ModelError("There are no events.")
        if not family.is_binomial:
            return kept
        if (over := kept.events > kept.exposure * (1 + 1e-12)).any():
            raise ModelError(
                Message(
                    "There are more events than births in {cell}. Use {--family poisson}.", cell=kept.first_cell(over)
                )
            )
        events = np.minimum(kept.events, kept.exposure)  # weights add up only to rounding
        if (events == kept.exposure).all():
            raise ModelError("Every birth is an event.")
        return replace(kept, events=events)

    def distribution(self, covariate: str) -> Distribution:
        return self.continuous.distribution(covariate, self.events, self.exposure)

    def data(self, family: Family, columns: Sequence[ContinuousColumn]) -> Data:
        """The cells, or the records behind them, as the solver takes them."""
        if family.is_least_squares and not self.events.all():
            raise ModelError(
                Message(
                    "There are no events in {cell}, so it has no log rate for least squares. Use {--family poisson}, "
                    "or wider groups.",
                    cell=self.first_cell(self.events == 0),
                )
            )
        return self.continuous.data(family, self.events, self.exposure, self.pattern, columns)
