"""What one count asks of a source. A scan serves any number of requests in one pass."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from jaxapc.engine.cells.tally import Tally
from jaxapc.errors import JaxapcError
from jaxapc.language.conditions import Condition
from jaxapc.language.events import Event, internal_name
from jaxapc.language.variables import Variable
from jaxapc.sources.source import Source

MOST_FITTED_CELLS = 3_000_000  # past this, continuous covariates stay with the records
TIME = internal_name("time")  # the variable that a clock adds
WEIGHT = internal_name("weight")  # the sum of the weights, from which events that are conditions are counted


class TooManyCellsError(JaxapcError):
    """A count with continuous variables gave up. It is made again without them, so users never see this."""


@dataclass(frozen=True)
class Clock:
    """A clock names a column of exit times. An event needs a time, and all times from `end` on count as `end`."""

    column: str
    end: float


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
    clock: Clock | None = None
    covered: tuple[str, ...] = ()  # with two sources: the columns whose values are noted, to compare what each covers
    located: tuple[Variable, ...] = ()  # the cut variables whose spread within the groups is noted
    continuous: frozenset[str] = frozenset()  # variables that a fit can take from the records, if the cells are many
    measured: tuple[Variable, ...] = ()  # those, once they are left to the records: they make no cells

    def on_records(self) -> "Request":
        """Return the same rows, counted by the factors alone."""
        factors = tuple(v for v in self.variables if v.name not in self.continuous)
        measured = tuple(v for v in self.variables if v.name in self.continuous)
        required = self.required - self.continuous
        return replace(self, variables=factors, required=required, continuous=frozenset(), measured=measured)

    def count_column(self, event: Event) -> str | None:
        return event.column if self.events_are_counts else None

    @property
    def apart(self) -> set[str]:
        """Return the columns whose levels are counted apart, as they stand."""
        return {variable.column for variable in self.variables if not variable.edges}

    @property
    def amount_columns(self) -> list[str]:
        columns = [self.weight, self.exposure, *map(self.count_column, self.events)]
        return list(dict.fromkeys(column for column in columns if column is not None))

    @property
    def columns(self) -> list[str]:
        conditions = [*self.where, *(event.condition for event in self.events if event.condition)]
        timed = [self.clock.column] if self.clock else []
        named = [variable.column for variable in (*self.variables, *self.measured)]
        named += [column for condition in conditions for column in condition.columns]
        return list(dict.fromkeys([*named, *self.amount_columns, *timed, *self.covered]))

    def _neutral_names(self) -> dict[str, str]:
        """Return a name for each variable that says what is counted, and not in which role."""
        plain = [repr((variable.column, variable.edges)) for variable in self.variables]
        return {v.name: f"{plain[i]} {plain[:i].count(plain[i])}" for i, v in enumerate(self.variables)}

    def neutral(self, tally: Tally) -> Tally:
        names = self._neutral_names()
        return replace(tally, factors={names.get(name, name): factor for name, factor in tally.factors.items()})

    def named(self, neutral: Tally) -> Tally:
        rest = dict(neutral.factors)
        own = {name: rest.pop(stored) for name, stored in self._neutral_names().items() if stored in rest}
        return replace(neutral, factors=own | rest)

    def identity(self) -> str:
        """Return a text that is equal for requests whose counts differ at most in the names and order of variables."""
        neutral = self._neutral_names()
        variables = sorted(neutral.values()), [neutral[name] for name in neutral if name in self.required]
        rest = replace(self, variables=(), required=frozenset(), bounded=self.bounded and bool(self.exposure))
        return repr((variables, bool(self.continuous), replace(rest, continuous=frozenset())))

    def describe(self) -> dict[str, Any]:
        return {
            "variables": {variable.name: str(variable) for variable in self.variables},
            "events": {event.name: event.condition and event.condition.text for event in self.events},
            "exposure": self.exposure,
            "weight": self.weight,
            "where": [condition.text for condition in self.where],
            "required": sorted(self.required),
        }


class Query(NamedTuple):
    """A query is a request together with the source to count it in."""

    source: Source
    request: Request
