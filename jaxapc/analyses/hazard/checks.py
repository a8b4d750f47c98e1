"""What the reader of a hazard analysis should be told. Each function returns its notices."""

import re
from collections.abc import Sequence

import numpy as np

from jaxapc.analyses.follow_up.times import (
    HOURS,
    hours_of,
    rounded_time_text,
    time_option,
    time_text,
    users_unit,
    written_units,
)
from jaxapc.analyses.hazard.life_tables import Columns
from jaxapc.analyses.hazard.names import is_noisy
from jaxapc.analyses.hazard.options import HazardOptions
from jaxapc.base.arrays import Floats
from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.plan import Crosstab
from jaxapc.models.risk_sets import Exits

_NAMES_A_CAUSE = re.compile(r"cause|ucod|icd|\bcod\b", re.IGNORECASE)
_JUST_PAST = 1.0009  # times the last knot. The count keeps times apart up to 1.001 times it.


def censored_are_deaths(exits: Exits, crosstab: Crosstab, outcome: str) -> list[Notice]:
    """Where survivors have no time, those who have one and no event probably died of something else."""
    if exits.competing is not None:
        return []
    inside = exits.hours < exits.knots[-1]
    censored = exits.censored[inside].sum()
    event = crosstab.origins[0]["events"].get(outcome) or ""
    untimed = exits.births[np.isinf(exits.hours)].sum()
    if censored <= 0.1 * exits.deaths[inside].sum() or not (untimed > censored or _NAMES_A_CAUSE.search(event)):
        return []
    return [
        Notice(
            "censored-may-be-deaths",
            "{censored:number} births leave before the last knot without the event, and were taken as censored alive. "
            "If they died of other causes, the probability of death is too high and the selection share is wrong: give "
            "the deaths of every cause with {--competing}. If none did, repeat the event there.",
            censored=censored,
        )
    ]


def bare_ages(options: HazardOptions) -> list[Notice]:
    """Warn of --at without a unit.

    Someone who wrote the knots in bare hours, or ends on a whole day, knows that these are hours too.
    """
    unit, hours = options.time_unit, hours_of(options.at, "at")
    in_hours = options.knots is not None and not written_units(options.knots)
    if unit == "hours" or in_hours or written_units(options.at) or max(hours, default=0) % HOURS["days"] == 0:
        return []
    return [
        Notice(
            "ages-without-unit",
            "{--at} ends at {end}. A number without a unit is hours, whatever {--time-unit} says. For {unit}, write "
            "each age as in {example}.",
            end=time_text(max(hours), "hours"),
            unit=unit,
            example=f"{max(hours):g}{unit[0]}",
        )
    ]


def noisy_strata(names: Sequence[str], mixed: Columns) -> list[Notice]:
    matters = is_noisy(mixed["selection_noise"], mixed["selection"], mixed["hazard_slope"])
    noisy = [name for name, some in zip(names, matters, strict=True) if some.any()]
    if not noisy:
        return []
    return [
        Notice(
            "selection-noisy",
            "Some levels of {variables:list} have so few deaths that their hazards differ partly by chance, which "
            "inflates the selection share. At some ages chance makes up over a fifth of it (the column "
            "selection_noise). Merge the small levels.",
            variables=noisy,
        )
    ]


def nobody_left(strata: Sequence[str], population_end: float, unit: str) -> list[Notice]:
    """Warn of the `strata` whose follow-up is cut short. If the population's is, so is every stratum's."""
    if np.isfinite(population_end):
        notice = Notice(
            "follow-up-ends-early",
            "Follow-up ends at {end}, before the last knot, so nothing is estimated past that age. Hazards near "
            "it come from the spline's shape. To avoid that, end {--knots} within the follow-up.",
            end=rounded_time_text(population_end, unit),
            levels=strata[:1],
        )
        return [notice]
    if not strata:
        return []
    return [
        Notice(
            "follow-up-ends-early",
            "Follow-up of {levels:list} ends before the last knot, because all who had not died were censored. Later "
            "risks and hazards are left empty. So are later selection shares, unless such strata hold under 1% of the "
            "births, and then their hazards count as 0. To avoid that, end {--knots} at an earlier age.",
            levels=strata,
        )
    ]


def deaths_at_last_knot(exits: Exits, deaths: float, ages: Floats, options: HazardOptions) -> list[Notice]:
    """Warn if the file's last deaths, at these `ages`, only just miss the last knot, which was meant to hold them."""
    if options.at_risk or not len(ages) or ages.max() > _JUST_PAST * options.chosen_knots[-1]:
        return []
    unit, step = users_unit(options.settings()), HOURS[exits.completed or "days"]
    if exits.completed and exits.knots[-1] - exits.knots[-2] <= step:  # each unit has an interval of its own
        return []
    knots = [*exits.knots[:-1], (ages.max() // step + 1) * step]
    return [
        Notice(
            "deaths-at-last-knot",
            "{deaths:# death} fell on or just after the last knot, {end}, and {deaths:was|were} not counted, since an "
            "interval leaves out its end. The file has no later ones. To count {deaths:it|them}, give {longer}.",
            deaths=deaths,
            end=time_text(exits.knots[-1], unit),
            longer=remedy(knots=",".join(time_option(knot, unit) for knot in knots)),
        )
    ]
