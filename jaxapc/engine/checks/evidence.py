"""What the checks look at, and how they word a remedy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxapc.base.messages import Mention, remedy
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting.options import CountingOptions
from jaxapc.engine.counting.request import TIME, Query
from jaxapc.language.conditions import column_text
from jaxapc.language.events import Event
from jaxapc.language.variables import Variable


class CountedSource(NamedTuple):
    """This is the query of one source, with the counts that it gave."""

    query: Query
    tally: Tally

    @property
    def name(self) -> str:
        return source_name(self.query)


class Evidence(NamedTuple):
    tally: Tally  # of both sources together
    sides: Sequence[CountedSource]  # the source, then any source of events
    options: CountingOptions
    from_cells: bool

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable in self.sides[0].query.request.variables if variable.name != TIME]

    @property
    def events(self) -> list[Event]:
        return [event for event in self.sides[-1].query.request.events if not event.internal]


def only_in_last(sides: Sequence[CountedSource]) -> list[Variable]:
    """Return the variables that divide the events of a second source, and not the exposure."""
    shared = {TIME, *(variable.name for variable in sides[0].query.request.variables)}
    return [variable for variable in sides[-1].query.request.variables if variable.name not in shared]


def source_name(query: Query) -> str:
    inputs = query.source.inputs
    return inputs[0].name if len(inputs) == 1 else f"{inputs[0].name} and the files beside it"


def where_option(side: int, sides: int) -> str:
    """Name the option that chooses among the rows of one source."""
    return "where" if sides == 1 else ("where_exposure", "where_events")[side]


def excluding(column: str, levels: Sequence[Any]) -> str:
    """Return the condition that leaves out some levels."""
    test = f"!= {levels[0]!r}" if len(levels) == 1 else f"not in ({', '.join(map(repr, levels))})"
    return f"{column_text(column)} {test}"


def keeping(option: str, condition: str) -> Mention:
    """Advise a condition, under the option that `where_option` names."""
    return remedy(**{option: condition})
