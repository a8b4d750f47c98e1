"""What the reader of a hazard analysis should be told. Each function returns its notices."""

import re
from collections.abc import Sequence

import numpy as np

from jaxapc.analyses.follow_up.times import HOURS, hours_of, time_text, written_units
from jaxapc.analyses.hazard.life_tables import Columns
from jaxapc.analyses.hazard.options import HazardOptions
from jaxapc.base.notices import Notice
from jaxapc.engine.plan import Crosstab
from jaxapc.models.risk_sets import Exits

_NAMES_A_CAUSE = re.compile(r"cause|ucod|icd|\bcod\b", re.IGNORECASE)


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
    noise = np.abs(mixed["selection_noise"])
    matters = (noise > 0.2 * np.abs(mixed["selection"])) & (noise > 0.01 * np.abs(mixed["hazard_slope"]))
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


def nobody_left(strata: Sequence[str]) -> list[Notice]:
    if not strata:
        return []
    return [
        Notice(
            "follow-up-ends-early",
            "Follow-up of {levels:list} ends before the last knot, because all who had not died were censored. The "
            "hazards after that are left empty, and count as 0 in the selection shares. To avoid that, end the knots "
            "at an earlier age.",
            levels=strata,
        )
    ]
