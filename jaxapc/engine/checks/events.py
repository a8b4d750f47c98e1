"""Checks on the events."""

import re
from collections.abc import Iterator

import numpy as np

from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.rows import IN_EVENT
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.checks.evidence import CountedSource, Evidence
from jaxapc.language.conditions import IsNull, column_text
from jaxapc.language.events import EXPOSURE, Event
from jaxapc.language.value_search import Note
from jaxapc.language.variables import Variable

_FEWEST_EVENTS = 10
# The names of columns that every birth should have, and of those that only deaths have.
_STATUS = re.compile(r"(?i)(.*status|((infant|child|birth)[ _]?)?(outcome|died|dead|death|alive|survived))")
_OF_DEATHS = re.compile(r"(?i).*(caus|icd|death|died|dth|ucod|manner|autops).*|cod|dod|aged")


def rows_left_out(evidence: Evidence) -> Iterator[Notice]:
    for reason, rows in evidence.tally.rows.left_out.items():
        if evidence.from_cells:  # a cell holds many births, and must not be reported as one
            yield Notice("rows-left-out", "{cells:# cell} left out: {reason}.", cells=rows, reason=reason)
        else:
            yield Notice("rows-left-out", "{rows:# row} left out: {reason}.", rows=rows, reason=reason)
    request = evidence.sides[0].query.request
    for column in filter(None, map(request.count_column, request.events)):
        if f"{column} is missing" in evidence.tally.rows.left_out and request.exposure and not evidence.from_cells:
            yield Notice(
                "exposure-left-out",
                "The rows that lack {column} were left out with their exposure. If those counts were suppressed for "
                "being small, the rates of the rest are too high. Wider groups have fewer suppressed counts.",
                column=column,
            )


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


def _undecided_and_decided(tally: Tally, event: Event, text: str) -> tuple[float, float]:
    """Return the births in which a missing value left the event's condition undecided, and the others."""
    if Note("decided", event.name) in tally.notes:  # as it is where rows have weights
        return tally.notes[Note("undecided", event.name)], tally.notes[Note("decided", event.name)]
    rows = tally.rows.undecided.get(f"{IN_EVENT} {text}", 0)
    return rows, tally.rows.counted - rows


def unknown_outcomes(evidence: Evidence) -> Iterator[Notice]:
    """Warn where a missing value counts as no event, unless it is how the file says "survived".

    Survivors have no cause of death and no age at death, and are most of the births.
    """
    if len(evidence.sides) > 1:  # every row of the second source is a death of some kind
        return
    for event in evidence.events:
        if event.condition is None or not event.condition.columns:
            continue
        text, columns = event.condition.text, event.condition.columns
        unknown, known = _undecided_and_decided(evidence.tally, event, text)
        marks_events_alone = known <= evidence.tally.measures[event.name].sum() * (1 + 1e-9)
        if not unknown or marks_events_alone:
            continue
        is_status = all(map(_STATUS.fullmatch, columns))
        share = unknown / (unknown + known)
        if share > (0.9 if is_status else 0.5) or (not is_status and all(map(_OF_DEATHS.fullmatch, columns))):
            continue
        decided = f"{column_text(columns[0])} is not null" if len(columns) == 1 else f"({text}) or not ({text})"
        yield Notice(
            "outcome-unknown",
            "For {births:# birth} ({share:.1%}), a missing value leaves it unknown whether {event}. They were counted "
            "as having no event, which lowers the rates. To leave them out, add {advice}.",
            births=round(unknown),
            share=share,
            event=text,
            advice=remedy(where=decided),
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
                    "reported will pass for a trend. Leave {column} out of the analysis, or keep to the areas and "
                    "years that report it.",
                    column=column,
                    share_of_events=share,
                    which=which,
                    events=round(events),
                    share_of_exposure=usual,
                    outcome=event.name,
                )
