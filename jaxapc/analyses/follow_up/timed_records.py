"""Exits from records, whose times may be exact or in completed days, weeks, months or years."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxapc.analyses.follow_up import time_checks
from jaxapc.analyses.follow_up.times import HOURS, TimedOptions
from jaxapc.base.arrays import Flags, Floats
from jaxapc.base.notices import Notice
from jaxapc.engine.plan import EXITS, Crosstab
from jaxapc.language.events import EXPOSURE
from jaxapc.models.risk_sets import ANY_CAUSE, Exits

_FEWEST_VALUES = 5  # distinct ones, before times are taken for whole numbers of a unit other than their own
_NEARLY_ALL = 0.8
_SLIGHT_MOVE = 0.1  # of a knot's age, as from 6 months to 183 days, or from 28 days to a month


def horizon(end: float, unit: str) -> float:
    """Return the hours up to which times are kept apart. It takes several months to see that times are whole months."""
    return end if unit == "hours" else max(end, HOURS["years"], 6 * HOURS[unit])


def _are_whole(hours: Floats, unit: str, written_in: str) -> Flags:
    count = hours / HOURS[unit]
    tolerance = 0.045 if (unit, written_in) == ("months", "years") else 1e-3  # one month may be written 0.08
    return np.asarray((hours == 0) | ((count > 0.5) & (np.abs(count - count.round()) <= tolerance)))


def _completed_unit(hours: Floats, deaths: Floats, written_in: str) -> str | None:
    """Return the largest unit of which nearly all times of death are whole numbers.

    A few exact ones resolve nothing.
    """
    for unit in ("years", "months", "weeks", "days"):
        whole, first = _are_whole(hours, unit, written_in), hours < HOURS[unit] * 0.95
        if not whole.any() or deaths[whole].sum() < _NEARLY_ALL * deaths.sum():
            continue
        # Certificates give the deaths of the first day in hours, and later ones in days.
        exact, zeros = deaths[first & ~whole].sum(), deaths[first & whole].sum()
        if exact > min(zeros, max(1, zeros / 4)):
            continue
        later_are_whole = deaths[whole & ~first].sum() >= _NEARLY_ALL * deaths[~first].sum()
        values = len(np.unique((hours[whole] / HOURS[unit]).round()))
        if unit == written_in or (values >= _FEWEST_VALUES and later_are_whole):
            return unit
    return None


def _in_completed_units(exits: Exits, unit: str, written_in: str, knots: Floats) -> Exits:
    """Deaths count at the middle of their unit. So do the censored, unless by the day, where it is a follow-up date."""
    width, timed = HOURS[unit], np.isfinite(exits.hours)
    hours = np.where(timed, exits.hours, 0)
    whole = _are_whole(hours, unit, written_in)
    starts = width * np.where(whole, (hours / width).round(), hours // width)
    inside = np.where(hours < knots[-1], exits.censored, 0)
    spread = bool(unit != "days" and inside[whole].sum() >= _NEARLY_ALL * inside.sum())
    exact = 0 if spread else exits.censored
    lived = (exits.leaving - exact) * (starts + width / 2) + exact * hours
    # Exact times of censoring stay as they are, but a death must lie in the unit in which it is counted.
    placed = np.where(whole | spread | (exits.censored == 0), starts, hours)
    return replace(
        exits, knots=knots, hours=np.where(timed, placed, np.inf), lived=lived, completed=unit, spread=spread
    )


def _whole_knots(knots: Floats, unit: str, options: TimedOptions, notices: list[Notice]) -> Floats:
    width = HOURS[unit]
    whole, end = knots % width == 0, max(knots[-1] // width, 1) * width
    nearest = (knots / width).round() * width
    moved = nearest[(np.abs(nearest - knots) <= _SLIGHT_MOVE * knots) & (knots < end) & (nearest < end)]
    reason = f"Times of death are in whole {unit}"
    return time_checks.resolved_knots(knots, whole, reason, options, notices, [*moved, end])


def _as_recorded(crosstab: Crosstab, hours: Floats, outcome: str, knots: Floats, notices: list[Notice]) -> Exits:
    measures, timed = crosstab.tally.measures, np.isfinite(hours)
    deaths, births = 1.0 * measures[outcome], 1.0 * measures[EXPOSURE]
    competing = time_checks.other_causes(1.0 * measures[ANY_CAUSE], deaths) if ANY_CAUSE in measures else None
    lost = (deaths if competing is None else deaths + competing) * ~timed
    if lost.any():
        notices.append(
            Notice(
                "deaths-without-time", "{deaths:# death} without a time left out, with their births.", deaths=lost.sum()
            )
        )
        births = np.maximum(births - lost, 0)
    leaving = measures.get(EXITS, births) * timed
    lived = leaving * np.minimum(hours, knots[-1])
    return Exits(knots, births, hours, deaths * timed, leaving, lived, None if competing is None else competing * timed)


def record_exits(
    counts: Sequence[tuple[Crosstab, Floats]], outcome: str, options: TimedOptions, knots: Floats, notices: list[Notice]
) -> list[Exits]:
    """Turn counts of records into exits. `counts` are counts of the same rows, each with the hours of its cells."""
    (first, hours), end = counts[0], horizon(knots[-1], options.time_unit)
    notices += time_checks.exposure_is_births(first, hours, end, options)
    found = [_as_recorded(each, own, outcome, knots, notices) for each, own in counts]
    wrong_unit = time_checks.misnamed_unit(options) or time_checks.not_in_hours(found[0], options)
    deaths = time_checks.all_deaths(first)
    seen = (deaths > 0) & (hours < end)
    if unit := _completed_unit(hours[seen], deaths[seen], options.time_unit):
        knots = _whole_knots(knots, unit, options, notices)
        found = [_in_completed_units(exits, unit, options.time_unit, knots) for exits in found]
        notices += time_checks.counted_from_one(found[0], unit, options)
    else:
        notices += time_checks.heaped_at_zero(hours, deaths, knots, options)
    notices += wrong_unit or time_checks.past_follow_up(found[0], options)
    return found
