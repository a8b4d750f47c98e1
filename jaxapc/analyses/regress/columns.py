"""One stratum's cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxapc.analyses.regress.formula import Formula
from jaxapc.analyses.regress.patterns import Patterns
from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.engine.cells.keys import group
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import ModelError, plural
from jaxapc.language.events import EXPOSURE
from jaxapc.models.columns import Column
from jaxapc.models.continuous import Continuous, Distribution
from jaxapc.models.covariates import Levels, factor_levels
from jaxapc.models.data import Data
from jaxapc.models.sampling import Errors


@dataclass(frozen=True)
class Table:
    factors: Mapping[str, Levels]
    codes: Mapping[str, Ints]
    covariates: Continuous
    events: Floats
    exposure: Floats
    rows: Floats | None = None  # for the negative binomial: how many equal rows of the table each cell stands for
    errors: Errors | None = None  # unless they are the model's own

    @classmethod
    def of(cls, crosstab: Crosstab, formula: Formula, covariates: Continuous) -> "Table":
        """Every stratum's cells, with the events of all outcomes."""
        factors = {variable.column: factor_levels(crosstab, variable) for variable in formula.factors}
        measures = crosstab.tally.measures
        return cls(
            factors={name: levels for name, (levels, _) in factors.items()},
            codes={name: codes for name, (_, codes) in factors.items()},
            covariates=covariates,
            events=np.sum([measures[outcome] for outcome in crosstab.outcomes], axis=0, dtype=np.float64),
            exposure=measures[EXPOSURE].astype(np.float64),
        )

    def take(self, cells: Ints | Flags) -> "Table":
        if cells.dtype == bool and cells.all():
            return self
        return Table(
            self.factors,
            {name: codes[cells] for name, codes in self.codes.items()},
            self.covariates.take(cells),
            self.events[cells],
            self.exposure[cells],
            None if self.rows is None else self.rows[cells],
            self.errors and self.errors.within(cells),
        )

    def checked(self, family: str, two_sources: bool, warnings: list[str]) -> "Table":
        """Without the cells that have no exposure."""
        empty = self.exposure == 0
        if lost := self.events[empty].sum():
            example = self._cell_name(empty & (self.events > 0))
            if not two_sources:
                raise ModelError(f"There are events but no exposure in {example}.")
            warnings.append(
                f"{plural(lost, 'event')} fell in cells without exposure, such as {example}, and were left out."
            )
        table = self.take(~empty)
        if not table.events.any():
            raise ModelError("There are no events.")
        if family != "logistic":
            return table
        if (over := table.events > table.exposure * (1 + 1e-12)).any():
            raise ModelError(f"There are more events than births in {table._cell_name(over)}. Use --family poisson.")
        events = np.minimum(table.events, table.exposure)  # weights add up only to rounding
        if (events == table.exposure).all():
            raise ModelError("Every birth is an event.")
        return replace(table, events=events)

    def _cell_name(self, among: Flags) -> str:
        cell = int(among.argmax())
        parts = [f"{name} {self.factors[name].labels[codes[cell]]}" for name, codes in self.codes.items()]
        parts += self.covariates.described(cell)
        return f"the cell of {', '.join(parts)}" if parts else "the table"

    @cached_property
    def _grouped(self) -> tuple[Ints, Ints]:
        sizes = [len(self.factors[name].labels) for name in self.codes]
        return group(list(self.codes.values()), sizes, len(self.events))

    @property
    def pattern(self) -> Ints:
        """Each cell's row in `patterns`."""
        return self._grouped[0]

    @cached_property
    def patterns(self) -> Patterns:
        codes = {name: codes[self._grouped[1]] for name, codes in self.codes.items()}
        return Patterns(self.factors, codes, sums(self.pattern, self.events), sums(self.pattern, self.exposure))

    def of_patterns(self, keep: Flags) -> "Table":
        return self if keep.all() else self.take(keep[self.pattern])

    def distribution(self, covariate: str) -> Distribution:
        return self.covariates.distribution(covariate, self.events, self.exposure)

    def data(self, family: str, columns: Sequence[Column]) -> Data:
        return self.covariates.data(family, self.events, self.exposure, self.pattern, columns)
