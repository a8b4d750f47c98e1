"""What one count asks of a source. A scan serves any number of requests in one pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxapc.language.conditions import Condition
from jaxapc.language.events import EXPOSURE, Event
from jaxapc.language.variables import Variable


@dataclass(frozen=True)
class Request:
    variables: tuple[Variable, ...]
    events: tuple[Event, ...] = ()
    exposure: str | None = None
    weight: str | None = None
    where: tuple[Condition, ...] = ()
    required: frozenset[str] = frozenset()  # variables whose missing value leaves a row out
    events_are_counts: bool = False  # an event that is just a column holds counts, not 0/1
    bounded: bool = False  # no row may have more events than exposure
    stored_cuts: Mapping[str, Variable] = field(default_factory=dict)  # how saved cells came by their labels

    def count_column(self, event: Event) -> str | None:
        return event.column if self.events_are_counts else None

    @property
    def amount_columns(self) -> list[str]:
        columns = [self.weight, self.exposure, *map(self.count_column, self.events)]
        return list(dict.fromkeys(column for column in columns if column is not None))

    @property
    def measures(self) -> list[str]:
        return [*(event.name for event in self.events), EXPOSURE]

    @property
    def columns(self) -> list[str]:
        conditions = [*self.where, *(event.condition for event in self.events if event.condition)]
        named = [*(v.column for v in self.variables), *(c for condition in conditions for c in condition.columns)]
        return list(dict.fromkeys([*named, *self.amount_columns]))

    def describe(self) -> dict[str, Any]:
        return {
            "variables": {variable.name: str(variable) for variable in self.variables},
            "events": {event.name: event.condition and event.condition.text for event in self.events},
            "exposure": self.exposure,
            "weight": self.weight,
            "where": [condition.text for condition in self.where],
            "required": sorted(self.required),
        }
