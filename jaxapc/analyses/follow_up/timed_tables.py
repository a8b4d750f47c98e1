"""Exits from a ready-made life table, in which each combination of the variables is one table."""

import numpy as np

from jaxapc.analyses.follow_up.time_checks import impossible_person_time, other_causes, resolved_knots
from jaxapc.analyses.follow_up.times import HOURS, TimedOptions, time_option, time_text
from jaxapc.base.arrays import Floats
from jaxapc.base.messages import Message, mention
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.keys import group
from jaxapc.engine.labels import combinations, key_text, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import DataError, number
from jaxapc.language.events import EXPOSURE
from jaxapc.models.risk_sets import ANY_CAUSE, PERSON_TIME, Exits

_SAME = 1e-4  # hours
_SEVERAL_TABLES = "If the file holds several tables, name every column that tells them apart."


def _last_row_end(starts: Floats, knots: Floats, options: TimedOptions, notices: list[Notice]) -> float:
    """Return where a life table's last row ends, which no row says.

    Rows of equal width suggest it, and so do the knots.
    """
    (option, given), unit, widths = options.edges, options.time_unit, np.diff(starts)
    beyond = knots[knots > starts[-1] + _SAME]
    if not len(beyond):
        return float(starts[-1] + 1)  # the row lies outside the analysis
    is_regular = len(widths) > 1 and np.isclose(widths[-1], widths[-2], rtol=0.01)
    is_stated = given is not None and np.abs(knots - starts[-1]).min() < _SAME
    if is_regular and abs(starts[-1] + widths[-1] - beyond[0]) < 0.01 * widths[-1]:
        end, is_certain = beyond[0], True
    elif is_regular and not is_stated:
        end, is_certain = starts[-1] + widths[-1], False
    else:
        end, is_certain = beyond[-1 if given is None else 0], given is not None and not is_regular
    if not is_certain or len(beyond) > 1:
        notices.append(
            Notice(
                "last-row-end-assumed",
                "The life table does not say where its last row, which starts at {start}, ends. It was taken to end at "
                "{end}. If that is wrong, so is the last rate: end {option} with {typed_start} and then the row's true "
                "end.",
                start=time_text(starts[-1], unit),
                end=time_text(end, unit),
                option=mention(option),
                typed_start=time_option(starts[-1], unit),
            )
        )
    return float(end)


def _whose(each: Crosstab, cell: int) -> str:
    variables = each.variables[:-1]
    ranks, keys = combinations({v.name: labelled(each, v) for v in variables}, len(each.tally))
    key = dict(zip((v.column for v in variables), keys[ranks[cell]].values(), strict=True))
    return f"The life table of {key_text(key)}" if key else "The life table"


def table_exits(
    each: Crosstab, times: Floats, outcome: str, options: TimedOptions, knots: Floats, notices: list[Notice]
) -> Exits:
    """Those who leave a row without dying are censored, on average at its middle."""
    measures, unit = each.tally.measures, options.time_unit
    starts = np.unique(times)
    # Without a column of deaths the last row only closes the table.
    end = _last_row_end(starts, knots, options, notices) if outcome in measures else starts[-1]
    edges = np.append(starts, end)
    resolved = (np.abs(knots[:, None] - edges).min(axis=1) < _SAME) & (knots < end + _SAME)
    if knots[0] < starts[0] - _SAME:
        raise DataError(
            Message(
                "The life table starts after {first}, at {start}. Start {option} there, as in {example}.",
                first=time_text(knots[0], unit) if knots[0] else "birth",
                start=time_text(starts[0], unit),
                option=mention(options.edges[0]),
                example=mention(options.edges[0], f"{time_option(starts[0], unit)},{time_option(starts[-1], unit)}"),
            )
        )
    closing = [end] if knots[0] < end < knots[-1] else []
    knots = resolved_knots(knots, resolved, "The life table's rows start at other ages", options, notices, closing)

    factors = [each.tally.factors[variable.name] for variable in each.variables[:-1]]
    table = group([f.codes for f in factors], [len(f.levels) for f in factors], len(times))[0]
    order = np.lexsort((times, table))
    order = order[times[order] > knots[0] - _SAME]
    table, hours, at_risk = table[order], np.maximum(times[order], knots[0]), 1.0 * measures[EXPOSURE][order]
    first, last = np.diff(table, prepend=-1) > 0, np.diff(table, append=table[-1] + 1) > 0
    following, inside = np.roll(at_risk, -1), hours < knots[-1]
    fall = np.where(last, 0, at_risk - following)
    deaths = 1.0 * measures[outcome][order] if outcome in measures else np.maximum(fall, 0)
    competing = None
    if ANY_CAUSE in measures:
        competing = 1.0 * measures[ANY_CAUSE][order]
        # A column that makes up the rest of each fall, such as live births beside stillbirths, holds only the others.
        if not (~last).any() or not np.allclose((competing + deaths)[~last], fall[~last], rtol=1e-9):
            competing = other_causes(competing, deaths * inside)
    died = deaths if competing is None else deaths + competing
    leaving = np.where(last, died, fall)

    for wrong, problem in (
        (first & (hours > knots[0] + _SAME), "starts after the others, with {at_risk} at risk at {age}"),
        (inside & (died > at_risk), "has {deaths} deaths among {at_risk} at risk at {age}"),
        (
            inside & (leaving < died - 1e-9 * at_risk),
            "has numbers at risk that rise: {at_risk} less {deaths} deaths at {age}, and then {following}",
        ),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            numbers = {"at_risk": at_risk, "deaths": died, "following": following}
            texts = {name: number(amounts[row]) for name, amounts in numbers.items()}
            age = f"{hours[row] / HOURS[unit]:g} {unit}"
            raise DataError(f"{_whose(each, order[row])} {problem.format(age=age, **texts)}. {_SEVERAL_TABLES}")

    def by_cell(amounts: Floats) -> Floats:
        """Rows before the first knot count for nothing."""
        cells = np.zeros(len(times))
        cells[order] = amounts
        return cells

    ends = edges[np.minimum(np.searchsorted(edges, hours, side="right"), len(edges) - 1)]
    leaving = np.where(last & (ends < knots[-1]), at_risk, np.maximum(leaving, died))  # a table that stops early
    person_time = measures[PERSON_TIME][order] * HOURS[unit] if PERSON_TIME in measures else None
    if person_time is not None:
        known = inside & ~last  # where the next row says how many stayed
        least, most = (float((alive * (ends - hours))[known].sum()) for alive in (following, at_risk))
        notices += impossible_person_time(person_time[known].sum(), least, most, options)
    return Exits(
        knots,
        births=by_cell(at_risk * first),
        hours=np.maximum(times, knots[0]),
        deaths=by_cell(deaths),
        leaving=by_cell(leaving),
        lived=by_cell(leaving * (hours + ends) / 2),
        competing=None if competing is None else by_cell(competing),
        person_time=None if person_time is None else by_cell(person_time),
        spread=True,
    )
