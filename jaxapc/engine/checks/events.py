"""Checks on the events."""

from collections.abc import Iterator

import numpy as np

from jaxapc.engine.checks.evidence import Evidence
from jaxapc.errors import number, plural
from jaxapc.language.conditions import IsNull
from jaxapc.language.events import EXPOSURE
from jaxapc.language.lookout import Note

_FEWEST_EVENTS = 10


def rows_left_out(evidence: Evidence) -> Iterator[str]:
    unit = "cell" if evidence.from_cells else "row"  # a cell holds many births, and must not be reported as one
    for reason, rows in evidence.tally.rows.left_out.items():
        yield f"{plural(rows, unit)} left out: {reason}."


def idle_events(evidence: Evidence) -> Iterator[str]:
    measures = evidence.tally.measures
    for event in evidence.events:
        if event.condition is None:
            continue
        if isinstance(event.condition.tree, IsNull) and not evidence.options.fits_rates:
            continue  # a count of unknown values, where none and all are answers
        if not measures[event.name].any():
            yield f"The event {event.condition.text!r} never occurs."
        elif not evidence.sides[0].query.request.clock and np.array_equal(measures[event.name], measures[EXPOSURE]):
            yield f"Every row is an event ({event.condition.text}). A file of deaths alone gives no rates."


def unknowns_among_events(evidence: Evidence) -> Iterator[str]:
    """A model sets the unknown apart or leaves it out. Either way the known levels then lack those events."""
    if not evidence.options.fits_rates:
        return
    for column, variable in {variable.column: variable for variable in evidence.variables}.items():
        codes, levels, _ = evidence.tally.factors[variable.name]
        unknown = np.asarray(levels.is_null())[codes] if levels.null_count else None

        def split(
            name: str, side: int, column: str = column, unknown: np.ndarray | None = unknown
        ) -> tuple[float, float]:
            """The amount whose value is unknown, and the whole."""
            left_out = evidence.sides[side].tally.notes.get(Note("left out", column, name), 0)
            amounts = evidence.tally.measures[name]
            return left_out + (0 if unknown is None else amounts[unknown].sum()), left_out + amounts.sum()

        exposure, all_exposure = split(EXPOSURE, 0)
        for event in evidence.events:
            events, all_events = split(event.name, -1)
            if events < _FEWEST_EVENTS or not all_exposure:
                continue
            share, usual = events / all_events, exposure / all_exposure
            if share > 3 * usual and (share - usual > 0.05 or (2 * events > exposure and share > 0.01)):
                which = "events" if len(evidence.events) == 1 else f"events of {event.name}"
                yield (
                    f"Unknown values of {column} fall mostly among the events: it is unknown for {share:.1%} of the "
                    f"{which} ({number(round(events))}), but for {usual:.1%} of the exposure. The rates where it is "
                    "known are too low, and a change in how often it is reported will pass for a trend. Leave "
                    f"{column} out of the model, or keep to the areas and years that report it."
                )
