"""Checks on the events."""

from collections.abc import Iterator

import numpy as np

from jaxapc.base.notices import Notice
from jaxapc.engine.checks.evidence import CountedSource, Evidence
from jaxapc.language.conditions import IsNull
from jaxapc.language.events import EXPOSURE
from jaxapc.language.value_search import Note
from jaxapc.language.variables import Variable

_FEWEST_EVENTS = 10


def rows_left_out(evidence: Evidence) -> Iterator[Notice]:
    for reason, rows in evidence.tally.rows.left_out.items():
        if evidence.from_cells:  # a cell holds many births, and must not be reported as one
            yield Notice("rows-left-out", "{cells:# cell} left out: {reason}.", cells=rows, reason=reason)
        else:
            yield Notice("rows-left-out", "{rows:# row} left out: {reason}.", rows=rows, reason=reason)


def idle_events(evidence: Evidence) -> Iterator[Notice]:
    measures = evidence.tally.measures
    for event in evidence.events:
        if event.condition is None:
            continue
        if isinstance(event.condition.tree, IsNull) and not evidence.options.fits_rates:
            continue  # a count of unknown values, where none and all are answers
        if not measures[event.name].any():
            yield Notice("event-never-occurs", "The event {event!r} never occurs.", event=event.condition.text)
        elif not evidence.sides[0].query.request.clock and np.array_equal(measures[event.name], measures[EXPOSURE]):
            yield Notice(
                "every-row-an-event",
                "Every row is an event ({event}). A file of deaths alone gives no rates.",
                event=event.condition.text,
            )


def _unknown_and_all(evidence: Evidence, variable: Variable, measure: str, side: CountedSource) -> tuple[float, float]:
    """Return the amount of a measure whose value of the variable is unknown, and the whole amount."""
    codes, levels, _ = evidence.tally.factors[variable.name]
    amounts = evidence.tally.measures[measure]
    left_out = side.tally.notes.get(Note("left out", variable.column, measure), 0)
    counted = amounts[np.asarray(levels.is_null())[codes]].sum() if levels.null_count else 0
    return left_out + counted, left_out + amounts.sum()


def unknowns_among_events(evidence: Evidence) -> Iterator[Notice]:
    """A model sets the unknown apart or leaves it out. Either way the known levels then lack those events."""
    if not evidence.options.fits_rates:
        return
    for column, variable in {variable.column: variable for variable in evidence.variables}.items():
        exposure, all_exposure = _unknown_and_all(evidence, variable, EXPOSURE, evidence.sides[0])
        for event in evidence.events:
            events, all_events = _unknown_and_all(evidence, variable, event.name, evidence.sides[-1])
            if events < _FEWEST_EVENTS or not all_exposure:
                continue
            share, usual = events / all_events, exposure / all_exposure
            if share > 3 * usual and (share - usual > 0.05 or (2 * events > exposure and share > 0.01)):
                which = "events" if len(evidence.events) == 1 else f"events of {event.name}"
                yield Notice(
                    "unknown-among-events",
                    "Unknown values of {column} fall mostly among the events: it is unknown for "
                    "{share_of_events:.1%} of the {which} ({events:number}), but for {share_of_exposure:.1%} of "
                    "the exposure. The rates where it is known are too low, and a change in how often it is "
                    "reported will pass for a trend. Leave {column} out of the model, or keep to the areas and "
                    "years that report it.",
                    column=column,
                    share_of_events=share,
                    which=which,
                    events=round(events),
                    share_of_exposure=usual,
                    outcome=event.name,
                )
