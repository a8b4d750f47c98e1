"""What to count for an analysis in time, and how the counts become exits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.analyses.follow_up.time_checks import bare_numbers, check_window, misnamed_unit
from jaxapc.analyses.follow_up.timed_records import horizon, record_exits
from jaxapc.analyses.follow_up.timed_tables import table_exits
from jaxapc.analyses.follow_up.times import HOURS, TimedOptions
from jaxapc.base.arrays import Floats
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.engine.counting.request import TIME, Clock, Request
from jaxapc.engine.counting.saved import descriptions
from jaxapc.engine.plan import Crosstab, Plan
from jaxapc.engine.planner import Planner
from jaxapc.errors import DataError, OptionError
from jaxapc.language import values
from jaxapc.language.conditions import Condition, parse_condition
from jaxapc.language.events import Event
from jaxapc.language.options import Test
from jaxapc.language.variables import Variable, unquote
from jaxapc.models.risk_sets import ANY_CAUSE, PERSON_TIME, Exits


def _any_cause(competing: Test, request: Request, planner: Planner) -> Condition:
    """The events are deaths whether or not --competing includes them. Counts, and saved cells, are taken as given."""
    given = parse_condition(competing, planner.columns)
    are_records = not (request.events_are_counts or planner.second or descriptions(planner.source))
    conditions = [given, *(event.condition for event in request.events if event.condition)]
    if not are_records or any(isinstance(condition.tree, pc.Expression) for condition in conditions):
        return given
    texts = [f"`{c.text}`" if c.columns == (c.text,) else f"({c.text})" for c in conditions]
    return replace(parse_condition(" or ".join(texts), planner.columns), text=given.text)


def timed_plan(
    options: TimedOptions,
    planner: Planner,
    variables: Sequence[Variable],
    required: Sequence[Variable],
    end: float,
    competing: Test | None = None,
) -> Plan:
    def column(name: str | None) -> str:
        return name if name and name in planner.columns else unquote(name or "")

    def with_any_cause(request: Request) -> Request:
        if competing is None:
            return request
        if not request.events:
            raise OptionError(
                Message("{--competing} needs {--event}, which picks the cause to study from among its deaths.")
            )
        any_cause = Event(ANY_CAUSE, _any_cause(competing, request, planner), internal=True)
        return replace(request, events=(*request.events, any_cause))

    if options.at_risk is None:
        clock = Clock(column(options.time), 1.001 * horizon(end, options.time_unit) / HOURS[options.time_unit])
        return planner.plan(variables, required, bounded=True, clock=clock, amend=with_any_cause)
    if planner.second:
        raise OptionError(
            Message("{--at-risk} reads a life table, which has its own deaths. Leave out {--events-from}.")
        )

    def as_table(request: Request) -> Request:
        request = with_any_cause(replace(request, events_are_counts=True))
        events = request.events
        if request.exposure:
            events += (Event(PERSON_TIME, parse_condition(request.exposure, planner.columns), internal=True),)
        return replace(request, events=events, exposure=column(options.at_risk))

    time = Variable(TIME, column(options.time))
    return planner.plan([*variables, time], [*required, time], needs_event=False, amend=as_table)


def cell_hours(crosstab: Crosstab, options: TimedOptions, knots: Floats) -> Floats:
    """Return the time of each cell in hours.

    A twenty-fourth of a day has no exact decimal, so a time near a knot is on it.
    """
    codes, levels, _ = crosstab.tally.factors[TIME]
    times = values.as_numbers(levels, str(options.time), "a time").cast(pa.float64()).fill_null(np.inf).to_numpy()
    if times.min() < 0:
        raise DataError(
            Message(
                "Column {column!r} holds the negative time {time:g}. If that is a code for unknown, add {advice}.",
                column=options.time,
                time=times.min(),
                advice=values.declaring_unknown(str(options.time), f"{times.min():g}"),
            )
        )
    unit = HOURS[options.time_unit]
    hours = times * unit
    if options.time_unit != "hours":
        nearest = knots[np.searchsorted((knots[1:] + knots[:-1]) / 2, hours)]
        tolerance = 1e-3 * np.minimum(nearest, unit) if options.at_risk else 1e-6 * nearest
        hours = np.where(np.abs(hours - nearest) <= tolerance, nearest, hours)
    return np.asarray(hours[codes])


def exits_of(
    crosstabs: Sequence[Crosstab], outcome: str, options: TimedOptions, knots: Sequence[float], notices: list[Notice]
) -> list[Exits]:
    """Return the exits for each count of the same rows.

    They share their knots: those of `knots` that the times can resolve.
    """
    asked = np.array(knots)
    counts = [(each, cell_hours(each, options, asked)) for each in crosstabs]
    check_window(*counts[0], asked, options)
    notices += bare_numbers(asked, options)
    if options.at_risk:
        notices += misnamed_unit(options)
        found = [table_exits(each, hours, outcome, options, asked, notices) for each, hours in counts]
    else:
        found = record_exits(counts, outcome, options, asked, notices)
    return [exits.from_first_knot() for exits in found]
