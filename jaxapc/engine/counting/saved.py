"""Saved cells as a source: map what the user asks for onto what was already counted."""

from collections.abc import Sequence
from dataclasses import replace

from jaxapc.base.messages import Message, mention
from jaxapc.engine.cells.storage import Description, check_whole, describe
from jaxapc.engine.counting.request import Request
from jaxapc.errors import OptionError, listing
from jaxapc.language.conditions import Column, Condition
from jaxapc.language.events import EXPOSURE, Event
from jaxapc.sources.source import Source, naming


def descriptions(source: Source) -> list[Description]:
    """Return a description for each input if the source is saved cells, and none if it is records."""
    found = []
    for item in source.inputs:
        with naming(item.name):
            found.append(describe(item.reader.metadata, item.reader.columns))
            check_whole(found[-1].origins if found[-1] else ())
    saved = [description for description in found if description]
    if 0 < len(saved) < len(found):
        names = listing(item.name for item, description in zip(source.inputs, found, strict=True) if description)
        raise OptionError(f"{names} holds saved cells, and other inputs hold records. Give one kind at a time.")
    return saved


def _counts(name: str, column: str) -> Event:
    return Event(name, Condition(column, Column(column), (column,)))


def on_cells(request: Request, source: Source, saved: Sequence[Description]) -> Request:
    """Adapt a request to a source of saved cells.

    The options that made the cells may be given again, and are then not applied twice.
    """
    origins = [origin for description in saved for origin in description.origins]
    variables = {variable.name: variable for variable in saved[0].variables}
    outcomes = [name for name in source.inputs[0].reader.columns if name not in variables and name != EXPOSURE]
    replaced = {derived.name for derived in source.inputs[0].derived}
    cuts = {name: variable for name, variable in variables.items() if variable.edges and name not in replaced}
    for other in (variable for description in saved for variable in description.variables):
        if other.name in request.columns and other.edges != variables.get(other.name, other).edges:
            raise OptionError(f"These cells are grouped in two ways: {variables[other.name]} and {other}.")
    if request.clock and request.clock.column in cuts:
        raise OptionError(f"These cells hold {request.clock.column!r} in groups. Count by the exact times.")
    if request.exposure not in (None, EXPOSURE) and any(o["exposure"] != request.exposure for o in origins):
        raise OptionError(
            Message(
                "These cells hold their own exposure. Leave out {option}.", option=mention("exposure", request.exposure)
            )
        )

    def stored(event: Event) -> str | None:
        same = (
            n for n in outcomes if event.condition and all(o["events"].get(n) == event.condition.text for o in origins)
        )
        return event.column if event.column in outcomes else next(same, None)

    for name in outcomes:
        if len(texts := {str(o["events"].get(name)) for o in origins if not o["exposure"]}) > 1 and name == "events":
            raise OptionError(f"These cells count different events: {listing(sorted(texts))}.")
    request = replace(
        request,
        variables=tuple(
            replace(v, edges=cuts[v.column].edges) if v.column in cuts and not v.edges else v for v in request.variables
        ),
        where=tuple(c for c in request.where if not all(c.text in origin["where"] for origin in origins)),
        weight=None if all(origin["weight"] == request.weight for origin in origins) else request.weight,
        stored_cuts=cuts,
    )
    columns = [stored(event) for event in request.events]
    if all(columns):
        events = [
            replace(_counts(e.name, str(c)), internal=e.internal) for e, c in zip(request.events, columns, strict=True)
        ]
        events = events or [_counts(name, name) for name in outcomes]
        return replace(request, events=tuple(events), exposure=EXPOSURE, events_are_counts=True)
    # An event among the variables: each birth of a cell is one, which needs the exposure to be births.
    if any(columns) or request.weight or any(origin["exposure"] for origin in origins):
        raise OptionError(
            f"These cells count {listing(outcomes) or 'no event'}. Count the records again for other events."
        )
    return replace(request, exposure=None, weight=EXPOSURE, events_are_counts=False)
