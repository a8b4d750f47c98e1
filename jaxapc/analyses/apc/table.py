"""One stratum's cells, and the setting aside of those that no finite estimate could fit."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.analyses.apc.scales import Scale
from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.engine.cells.keys import group
from jaxapc.engine.labels import key_text
from jaxapc.errors import ModelError, listing, plural, shell_word
from jaxapc.language.conditions import column_text
from jaxapc.language.labels import label_text, spans_of
from jaxapc.models.boundaries import find_boundaries, size_text
from jaxapc.models.continuous import Continuous, OnCells
from jaxapc.models.covariates import Levels
from jaxapc.models.sampling import Errors

GROUP = " group"


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What all strata share. Levels are numbered over the whole source."""

    options: ApcOptions
    scales: Mapping[str, Scale]
    factors: Mapping[str, Levels]
    linear: tuple[str, ...]
    groups: list[dict[str, Any]]  # one empty group if nothing is compared
    bases: list[int | None]  # each group's base group; None for a base itself
    references: Mapping[str, int]
    spline_references: Mapping[str, float]  # a spline's reference need not be a level
    equal: list[tuple[str, list[int]]]
    attribute: list[tuple[str, list[int]]]
    standard: Floats  # the weight of each age

    def levels(self, name: str) -> Scale | Levels:
        return self.scales[name] if name in self.scales else self.factors[name]

    def described(self, name: str, levels: Ints) -> dict[str, Any]:
        """The columns that say which levels of a term are meant."""
        labels, values = self.levels(name).labels, self.levels(name).values
        return {"term": name, "level": [labels[i] for i in levels], "value": values[levels]}

    def cell_labels(self, codes: Mapping[str, Ints]) -> dict[str, Any]:
        labels = {name: np.array(scale.labels, object)[codes[name]] for name, scale in self.scales.items()}
        return labels | {f"{name}_value": scale.values[codes[name]] for name, scale in self.scales.items()}

    def within(self, g: int) -> str:
        return f" in {key_text(self.groups[g])}" if self.groups[g] else ""


@dataclass(frozen=True)
class Table:
    codes: Mapping[str, Ints]  # GROUP, the scales, then the factors
    linear: Continuous
    events: Floats
    exposure: Floats
    errors: Errors | None = None  # unless they are the model's own

    def take(self, rows: Ints | Flags) -> "Table":
        if rows.dtype == bool and rows.all():
            return self
        codes = {name: codes[rows] for name, codes in self.codes.items()}
        errors = self.errors and self.errors.within(rows)
        return Table(codes, self.linear.take(rows), self.events[rows], self.exposure[rows], errors)

    def summed(self, names: Collection[str]) -> tuple["Table", Ints]:
        """Added up over everything but `names`, and each cell's row in that."""
        columns = [self.codes[name] for name in names]
        ranks, examples = group(columns, [int(codes.max()) + 1 for codes in columns], len(self.events))
        codes = {name: self.codes[name][examples] for name in names}
        amounts = sums(ranks, self.events), sums(ranks, self.exposure)
        return Table(
            codes, OnCells((), np.empty((0, len(examples)))), *amounts, self.errors and self.errors.merged(ranks)
        ), ranks

    @cached_property
    def lexis(self) -> "Table":
        """One cell for each group, age, period and cohort."""
        return self.summed((GROUP, *SCALES))[0]

    @cached_property
    def groups(self) -> list[int]:
        return [int(g) for g in np.unique(self.codes[GROUP])]

    def of_group(self, g: int) -> "Table":
        return self.take(self.codes[GROUP] == g)


def without_empty_cells(table: Table, setup: Setup, two_sources: bool, warnings: list[str]) -> Table:
    empty = table.exposure == 0
    if lost := table.events[empty].sum():
        if not two_sources:
            raise ModelError(f"{_cell_name(table, setup, empty & (table.events > 0))} has events but no exposure.")
        warnings.append(
            f"{plural(lost, 'event')} fell in cells without exposure, such as "
            f"{_cell_name(table, setup, empty & (table.events > 0)).lower()}, and were left out."
        )
    elif empty.any():
        warnings.append(
            f"The fit leaves out {plural(empty.sum(), 'cell')} without exposure (no births or person-time)."
        )
    table = table.take(~empty)
    if not table.events.any():
        raise ModelError("There are no events.")
    if setup.options.family == "logistic":
        if (over := table.events > table.exposure * (1 + 1e-12)).any():
            raise ModelError(f"{_cell_name(table, setup, over)} has more events than births. Use --family poisson.")
        table = replace(table, events=np.minimum(table.events, table.exposure))  # weights add up only to rounding
    return table


def _cell_name(table: Table, setup: Setup, among: Flags) -> str:
    row = int(among.argmax())
    age, period = (setup.scales[name].labels[table.codes[name][row]] for name in ("age", "period"))
    return f"The cell of age {age} and period {period}{setup.within(table.codes[GROUP][row])}"


def check_log_rates(table: Table, setup: Setup) -> None:
    if not table.events.all():
        raise ModelError(
            f"{_cell_name(table, setup, table.events == 0)} has no events, so it has no log rate for least squares. "
            "Use --family poisson, or wider groups."
        )


def set_aside(table: Table, setup: Setup, scales: Collection[str], warnings: list[str]) -> Flags:
    """Which cells to keep. A level with no events, or only events, has an infinite effect and says nothing of the rest.

    `scales` are those that have an effect for each level. Each group has its own.
    """
    sizes = {name: len(setup.levels(name).labels) for name in (*scales, *setup.factors)}
    codes = {name: table.codes[name] for name in sizes}
    for name in scales:
        codes[name] = table.codes[GROUP].astype(np.int64) * sizes[name] + codes[name]
    boundaries, keep = find_boundaries(codes, table.events, table.exposure, setup.options.family)
    for boundary in boundaries:
        name = boundary.term
        groups, levels = np.divmod(boundary.levels, sizes[name])
        for g in np.unique(groups):
            cells = boundary.cells & (codes[name] // sizes[name] == g)
            where = setup.within(g) if name in scales else ""
            exposure = table.exposure[cells].sum()
            warnings.append(_aside(setup, name, levels[groups == g], where, boundary.problem, exposure, cells.sum()))
    if not keep.any():
        raise ModelError(
            "Nothing is left to fit once the levels with no events, or only events, are left out. Use wider groups."
        )
    return keep


def _aside(setup: Setup, name: str, found: Ints, where: str, problem: str, exposure: float, cells: int) -> str:
    labels = listing(setup.levels(name).labels[i] for i in found)
    has, its = ("has", "its effect has") if len(found) == 1 else ("have", "their effects have")
    size = size_text(exposure, births=not setup.options.exposure, survey=setup.options.error_kind == "survey")
    return (
        f"{name.capitalize() if name in SCALES else name} {labels}{where} {has} {problem} in {size}, so "
        f"{its} no finite estimate. The fit leaves out {plural(cells, 'cell')}; "
        f"{_way_to_keep(setup, name, found, 'it' if cells == 1 else 'them')}."
    )


def _way_to_keep(setup: Setup, name: str, found: Ints, them: str) -> str:
    """Time scales and ranges can be cut more widely. Other levels have to be merged by name."""
    labels = setup.levels(name).labels
    if name in setup.scales or any(span.high > span.low for span in spans_of(labels).values()):
        return f"wider groups would keep {them}"
    lost, unknown, column = [labels[i] for i in found], label_text(None), column_text(name)
    others = [label for label in labels if label not in lost]
    if len(others) < 2:
        return f"leaving {name} out of --adjust would keep {them}"
    tests = [f"{column} is null" if label == unknown else f"{column} == {label!r}" for label in lost]
    formula = f"{column} = {others[0]!r} if {' or '.join(tests)} else {column}"
    return f"merging with another level would keep {them}, as in --derive {shell_word(formula)}"
