"""Events: what is counted beside the exposure, and under which name."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from jaxapc.errors import OptionError
from jaxapc.language.conditions import Column, Condition, parse_condition
from jaxapc.language.options import Events, as_list

UNNAMED = "events"
EXPOSURE = "exposure"
_NAMED = re.compile(r"\s*([^:'\"`=<>()]+?)\s*:(.+)", re.DOTALL)


def internal_name(name: str) -> str:
    """Return the name of a column or a sum that jaxapc adds for its own use, in a namespace apart from the user's."""
    return f"jaxapc:{name}"


@dataclass(frozen=True)
class Event:
    name: str
    condition: Condition | None  # None: every row is an event
    internal: bool = False  # an analysis counts it for its own use, and it is no outcome

    @property
    def column(self) -> str | None:
        """Return the column, if the event is nothing but a column."""
        tree = self.condition and self.condition.tree
        return tree.name if isinstance(tree, Column) else None


def parse_events(events: Events, columns: Collection[str], written: Collection[str] = ()) -> tuple[Event, ...]:
    if isinstance(events, Mapping):
        parsed = [Event(str(name), parse_condition(condition, columns, written)) for name, condition in events.items()]
    else:
        parsed, items = [], as_list(events)
        for item in items:
            if isinstance(item, str) and item not in columns and (match := _NAMED.fullmatch(item)):
                parsed.append(Event(match[1], parse_condition(match[2], columns, written)))
                continue
            event = Event(UNNAMED, parse_condition(item, columns, written))
            if len(items) > 1:
                if event.column is None:
                    raise OptionError(f'With several events, each condition needs a name, as in "name: {item}".')
                event = Event(event.column, event.condition)
            parsed.append(event)
    return tuple(parsed)
