"""How the births were sampled, and from that the units of robust, clustered or survey errors.

`with_errors` adds the design to a count, and `sample_of(crosstab).errors(cells, outcome)` then gives one stratum's
`Errors`. `sample_of` gives None where the errors are the model's own.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.keys import group
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import ModelError, plural
from jaxapc.models.units import Units

ErrorKind = Literal["robust", "clustered", "survey"]
_NOUNS = {"robust": "row", "clustered": "cluster", "survey": "sampling unit"}
FEW_DEGREES = 8  # with fewer, limits are wide, and whether they hold depends on how the clusters vary


@dataclass(frozen=True)
class Errors:
    """The kind of errors of one stratum and outcome, and the units that they rest on."""

    kind: ErrorKind
    units: Units | None = None  # None if each birth is a unit, for which the cells are enough

    @property
    def count(self) -> float | None:
        """The number of units that hold some of the analysed births."""
        return None if self.units is None else float(self.units.copies.sum())

    @property
    def df(self) -> float | None:
        """A survey's degrees of freedom, which are its units less its strata."""
        if self.kind != "survey" or self.units is None:
            return None
        return max(round(float(self.units.copies.sum()) - int(np.count_nonzero(np.bincount(self.units.stratum))), 6), 1)

    @property
    def unit_name(self) -> str:
        return _NOUNS[self.kind]

    def check_several(self) -> None:
        if self.count is not None and self.count < 2:
            raise ModelError(f"All the births lie in one {self.unit_name}, and {self.kind} errors need many.")

    def check(self, notices: list[Notice], parameters: int = 1) -> None:
        """Say if the units are too few."""
        if self.count is None:
            return
        self.check_several()
        units = plural(self.count, self.unit_name)
        if (self.df or self.count - 1) < parameters:
            notices.append(
                Notice(
                    "fewer-clusters-than-parameters",
                    "There are only {units} for {parameters:# parameter}. The {kind} errors may be far too small, and "
                    "tests of many parameters at once are left empty.",
                    units=units,
                    parameters=parameters,
                    kind=self.kind,
                )
            )
        elif (self.df or self.count - 1) < FEW_DEGREES:
            notices.append(
                Notice(
                    "few-clusters",
                    "There are only {units}, and with so few, {kind} errors are too small. The limits and tests allow "
                    "for that, but only roughly.",
                    units=units,
                    kind=self.kind,
                )
            )

    def within(self, kept: Ints | Flags) -> "Errors":
        """The errors for some of the cells, in that order. The units of the others still count."""
        places = np.flatnonzero(kept) if kept.dtype == bool else np.asarray(kept, np.int64)
        return replace(self, units=self.units and self.units.within(places))

    def in_use(self) -> "Errors":
        """The errors without the units whose cells have all gone."""
        return replace(self, units=self.units and self.units.in_use())

    def merged(self, groups: Ints) -> "Errors":
        """The errors for the cells added up in groups."""
        return replace(self, units=self.units and self.units.merged(groups))

    def for_fit(self, pattern: Ints) -> "Errors":
        """The errors for the data of a fit, which has put the cells in the order of their `pattern`."""
        return self if self.units is None else self.within(np.argsort(pattern, kind="stable"))


class Pieces(NamedTuple):
    """The cells as they were counted: split by cluster, survey stratum, weight, and the size of a row."""

    cell: Ints
    amounts: dict[str, Floats]  # the events of each outcome, unweighted
    exposure: Floats
    weight: Floats
    cluster: Ints  # -1 where each birth or row is a unit of its own
    stratum: Ints
    row_exposure: Floats  # of one birth or row
    row_events: dict[str, Floats]  # of one birth or row that has some


@dataclass(frozen=True)
class Sample:
    kind: ErrorKind
    description: str  # a sentence for the summary and the methods
    births: bool  # the exposure is births, and not person-time
    pieces: Pieces | None = None
    sampled: Floats = field(default_factory=lambda: np.array([np.inf]))  # the units of each survey stratum

    @cached_property
    def _by_cell(self) -> tuple[Ints, Ints]:
        assert self.pieces
        return np.argsort(self.pieces.cell, kind="stable"), np.cumsum([0, *np.bincount(self.pieces.cell)])

    def _pieces_of(self, rows: Ints) -> tuple[Ints, Ints]:
        """The pieces of some cells, and for each the place of its cell in `rows`."""
        order, starts = self._by_cell
        lengths = starts[rows + 1] - starts[rows]
        place = np.repeat(np.arange(len(rows)), lengths)
        return order[np.arange(len(place)) + (starts[rows] - np.cumsum(lengths) + lengths)[place]], place

    def errors(self, rows: Ints, outcome: str) -> Errors:
        """The errors for some of the crosstab's cells, which are then known by their place in `rows`."""
        if (pieces := self.pieces) is None:
            return Errors(self.kind)
        own, cell = self._pieces_of(rows)
        events, exposure = pieces.amounts[outcome][own], pieces.exposure[own]
        used: Flags = (pieces.weight[own] > 0) & (events + exposure > 0)
        together, alone = (np.flatnonzero(used & side) for side in (pieces.cluster[own] >= 0, pieces.cluster[own] < 0))

        ids = pieces.cluster[own[together]]
        numbers, examples = group([ids], [int(ids.max(initial=0)) + 1], len(ids))
        order = np.argsort(numbers, kind="stable")

        # Births on their own are of two sorts in each piece: those with the event, and those without.
        size = pieces.row_exposure[own[alone]]
        having = events[alone] / pieces.row_events[outcome][own[alone]]
        lacking = (exposure[alone] - having * size) / np.where(size > 0, size, np.inf)
        first, second = having > 0, lacking > 1e-9 * having
        copies = np.concatenate([np.ones(len(examples)), having[first], lacking[second]])

        taken = np.concatenate([together[order], alone[first], alone[second]])
        weight = pieces.weight[own[taken]]
        units = Units(
            cell=cell[taken],
            events=weight * np.concatenate([events[together[order]], events[alone[first]], np.zeros(second.sum())]),
            exposure=weight
            * np.concatenate([exposure[together[order]], (having * size)[first], (lacking * size)[second]]),
            weight=weight,
            unit=np.concatenate([numbers[order], np.arange(len(examples), len(copies))]),
            copies=copies,
            stratum=pieces.stratum[own[np.concatenate([together[examples], alone[first], alone[second]])]],
            sampled=np.array([copies.sum()]) if self.kind == "clustered" else self.sampled,
        )
        return Errors(self.kind, units)


@dataclass(frozen=True)
class SampledCrosstab(Crosstab):
    sample: Sample


def sample_of(crosstab: Crosstab) -> Sample | None:
    return crosstab.sample if isinstance(crosstab, SampledCrosstab) else None
