"""Check what the options say of the times against the counts. Each function returns its notices, or refuses."""

import re
from collections.abc import Sequence

import numpy as np

from jaxapc.analyses.follow_up.times import HOURS, TimedOptions, time_option, time_text, written_units
from jaxapc.base.arrays import Flags, Floats, sums
from jaxapc.base.messages import Message, mention, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import DataError
from jaxapc.language.conditions import column_text
from jaxapc.language.events import EXPOSURE
from jaxapc.models.risk_sets import ANY_CAUSE, Exits

_MOST_LISTED = 12


def all_deaths(crosstab: Crosstab) -> Floats:
    """Add up the deaths of every outcome, so that a check gives all outcomes the same answer."""
    measures = crosstab.tally.measures
    return np.asarray(sum((measures[name] for name in crosstab.outcomes), np.zeros(len(crosstab.tally))))


def other_causes(any_cause: Floats, deaths: Floats) -> Floats:
    if (deaths > any_cause * (1 + 1e-9)).any():
        raise DataError(
            Message(
                "Some deaths of {--event} are not among those of {--competing}. Give {--competing} the deaths of every "
                "cause, including the one that {--event} picks."
            )
        )
    return np.maximum(any_cause - deaths, 0)


def unit_advice(knots: Floats, options: TimedOptions) -> Message:
    """Say what to change where the ages and the times do not fit together."""
    option, given = options.edges
    unit = options.time_unit
    if unit == "hours":
        return Message(
            "Column {column!r} was read as hours. If it is not, give {--time-unit}; otherwise change {option}.",
            column=options.time,
            option=mention(option),
        )
    if given is None:
        example = {"days": "0,28d,365d", "weeks": "23w..43w", "months": "0,1m,6m,12m", "years": "0,1y,5y"}[unit]
        return Message(
            "The times are in {unit}, so give ages that suit them, as in {example}.",
            unit=unit,
            example=mention(option, example),
        )
    if written_units(given):
        return Message(
            "Check that column {column!r} is in {unit}, or change {option}.",
            column=options.time,
            unit=unit,
            option=mention(option),
        )
    typed = [f"{knot:g}{unit[0]}" if knot else "0" for knot in knots]
    example = ",".join(typed) if len(typed) <= 8 else f"{typed[0]}..{typed[-1]}"
    return Message(
        "A number without a unit is hours, whatever {--time-unit} says. For {unit}, write {advice}.",
        unit=unit,
        advice=remedy(**{option: example}),
    )


def check_window(crosstab: Crosstab, hours: Floats, knots: Floats, options: TimedOptions) -> None:
    deaths = np.maximum(all_deaths(crosstab), crosstab.tally.measures.get(ANY_CAUSE, 0)) * np.isfinite(hours)
    if deaths.any() and not deaths[(knots[0] <= hours) & (hours < knots[-1])].any():
        unit = options.time_unit if written_units(options.edges[1]) else "hours"
        start = time_text(knots[0], unit) if knots[0] else "birth"
        raise DataError(
            Message(
                "None of the {deaths:number} deaths falls between {start} and {end}, the ages that are analysed. "
                "{advice}",
                deaths=deaths.sum(),
                start=start,
                end=time_text(knots[-1], unit),
                advice=unit_advice(knots, options),
            )
        )


def bare_numbers(knots: Floats, options: TimedOptions) -> list[Notice]:
    """Warn of ages without a unit.

    Someone who means hours ends on a whole day or month, and beyond the first of the file's own units.
    """
    option, given = options.edges
    if options.time_unit == "hours" or given is None or written_units(given):
        return []
    last = knots[-1]
    is_round = last % HOURS["days"] == 0 or last % HOURS["months"] == 0
    if is_round and last >= min(HOURS[options.time_unit], HOURS["weeks"]):
        return []
    return [
        Notice(
            "ages-without-unit",
            "{option} ends at {hours:g} hours. {advice}",
            option=mention(option),
            hours=last,
            advice=unit_advice(knots, options),
        )
    ]


def misnamed_unit(options: TimedOptions) -> list[Notice]:
    words = re.findall("[a-z]+", str(options.time).lower())
    named = [unit for unit in HOURS if unit in words or unit[:-1] in words]
    if len(named) != 1 or named[0] == options.time_unit:
        return []
    return [
        Notice(
            "time-unit-misnamed",
            "Column {column!r} was read as {unit}, but its name suggests {suggested}. If so, give {advice}.",
            column=options.time,
            unit=options.time_unit,
            suggested=named[0],
            advice=remedy(time_unit=named[0]),
        )
    ]


def counted_from_one(exits: Exits, unit: str, options: TimedOptions) -> list[Notice]:
    """The first day or month of life has the most deaths, so it is not empty by chance when the second has many."""
    first, second = (np.floor(exits.hours / HOURS[unit]) == count for count in (0, 1))
    if exits.knots[0] > 0 or exits.leaving[first].any() or (deaths := exits.deaths[second].sum()) < 10:
        return []
    column = column_text(str(options.time))
    one, step = unit[:-1], HOURS[unit] / HOURS[options.time_unit]
    return [
        Notice(
            "times-start-at-one",
            "No death falls in the first {one}, and {deaths:number} fall in the second. Times are read as completed "
            "{unit}, from 0. If they count the first {one} as 1, every death is placed a {one} late: give {advice}.",
            one=one,
            deaths=deaths,
            unit=unit,
            column=options.time,
            advice=remedy(derive=f"{column} = {column} - {step:.10g}"),
        )
    ]


def past_follow_up(exits: Exits, options: TimedOptions) -> list[Notice]:
    """Survivors without a time stay at risk to the last knot, even where the file records no more deaths."""
    timed, end = exits.leaving > 0, exits.knots[-1]
    if not timed.any() or not exits.births[np.isinf(exits.hours)].any():
        return []
    last = exits.hours[timed].max()
    stop = last + (HOURS[exits.completed] if exits.completed else 0)
    late = timed & (exits.hours >= stop / 2)
    if len(np.unique(exits.hours[late])) < 5:  # the times may be the starts of wide groups
        return []
    # At the rate of the second half of the follow-up, the next tenth would hold a fifth as many: 20 or more.
    if end < 1.1 * stop or exits.deaths[late].sum() < 100:
        return []
    option, unit = options.edges[0], options.time_unit
    return [
        Notice(
            "deaths-stop-early",
            "The deaths stop abruptly at {last:,.4g} {unit}, but survivors without a time were taken to be at risk "
            "until {end}. If later deaths were not recorded, the later rates are too low: end {option} where the "
            "follow-up ends.",
            last=last / HOURS[unit],
            unit=unit,
            end=time_text(end, unit),
            option=mention(option),
        )
    ]


def not_in_hours(exits: Exits, options: TimedOptions) -> list[Notice]:
    """Warn of whole numbers that stop far short of the last knot, and could be the days or months of a year."""
    times = exits.hours[exits.leaving > 0]
    if options.time_unit != "hours" or not len(times) or (times % 1).any() or not 0 < times.max() <= 366:
        return []
    if times.max() > exits.knots[-1] * (0.6 if exits.deaths.sum() >= 30 else 0.02):
        return []
    return [
        Notice(
            "times-not-hours",
            "Column {column!r} was read as hours, but it holds whole numbers up to {largest:g}, while the analysis "
            "runs to {end:,g} hours. If they are days, weeks or months, say so with {--time-unit}.",
            column=options.time,
            largest=times.max(),
            end=exits.knots[-1],
        )
    ]


def heaped_at_zero(hours: Floats, deaths: Floats, knots: Floats, options: TimedOptions) -> list[Notice]:
    """Where only some of the times are in completed days, those of the first day all fall in its first interval."""
    at_zero, first_day = deaths[hours == 0].sum(), deaths[hours < 23].sum()
    if options.time_unit == "hours" or knots[0] > 0 or knots[1] >= 24 or at_zero < 5 or at_zero <= first_day / 2:
        return []
    return [
        Notice(
            "deaths-heaped-at-zero",
            "Of the {first_day:number} deaths of the first day, {at_zero:number} have a time of exactly 0, and were "
            "counted in the first {interval}. If 0 stands for a whole day or more, that overstates the first hazard: "
            "leave the ages within the first day out of {option}.",
            first_day=first_day,
            at_zero=at_zero,
            interval=time_text(knots[1], "hours"),
            option=mention(options.edges[0]),
        )
    ]


def _only_exposure_has_fractions(deaths: Floats, exposure: Floats) -> bool:
    """Births are whole numbers where deaths are. Person-years are not, and can be fewer than the deaths."""
    return bool((exposure % 1).any() and not (deaths % 1).any())


def _is_life_table(starts: Floats, deaths: Floats, exposure: Floats, unit: str) -> bool:
    """Numbers at risk fall from row to row by about the deaths, and so does person-time over the row's width."""
    if len(starts) < 3:
        return False
    alive = exposure[:-1] / np.diff(starts / HOURS[unit])
    if _only_exposure_has_fractions(deaths, exposure) and (np.diff(alive) <= 0.02 * alive[1:]).all():
        return True
    for at_risk, lost in ((exposure, deaths[:-1].sum()), (alive, (deaths[:-2] + deaths[1:-1]).sum() / 2)):
        if (np.diff(at_risk) <= 0.02 * at_risk[1:]).all() and lost / 2 < at_risk[0] - at_risk[-1] < 2 * lost:
            return True
    return False


def _peaks_at_term(starts: Floats, exposure: Floats) -> bool:
    """Say whether the exposure peaks at term, as deliveries do and fetuses at risk or their person-time cannot."""
    weeks = starts / HOURS["weeks"]
    return bool(weeks[0] >= 12 and 36 <= weeks[exposure.argmax()] <= 42 and exposure.max() > 10 * exposure[0])


def exposure_is_births(crosstab: Crosstab, hours: Floats, end: float, options: TimedOptions) -> list[Notice]:
    """Without --at-risk, a row's exposure is the births that leave at its time. Few do so alive, bar the survivors."""
    exposure = 1.0 * crosstab.tally.measures[EXPOSURE]
    named = {origin.get("made_from", origin)["exposure"] for origin in crosstab.origins} - {None}
    if not named or exposure[~np.isfinite(hours)].any() or not (early := hours < end).any():
        return []
    starts, row = np.unique(hours[early], return_inverse=True)
    deaths = np.maximum(all_deaths(crosstab), crosstab.tally.measures.get(ANY_CAUSE, 0))
    deaths, exposure = sums(row, deaths[early]), sums(row, exposure[early])
    if (exposure > 2 * deaths).mean() < 0.8 and not _only_exposure_has_fractions(deaths, exposure):
        return []
    if _peaks_at_term(starts, exposure):
        return []
    advice = Message(
        "For a life table, name the column of those alive at the start of each row with {--at-risk}; {--exposure} is "
        "then its person-time. Those alive are about the person-time over the row's width, plus half its deaths."
    )
    if _is_life_table(starts, deaths, exposure, options.time_unit):
        raise DataError(
            Message(
                "Column {columns:quoted list} looks like a life table's person-time or numbers at risk, but "
                "{--exposure} alone is read as the births that leave at each time. {advice}",
                advice=advice,
                columns=sorted(named),
            )
        )
    return [
        Notice(
            "exposure-as-exits",
            "Column {columns:quoted list} was read as the births that leave at each time, most of them alive. If it is "
            "person-time or a number at risk, the hazards are far too low. {advice}",
            advice=advice,
            columns=sorted(named),
        )
    ]


def impossible_person_time(given: float, least: float, most: float, options: TimedOptions) -> list[Notice]:
    """Warn of person-time that those at risk cannot have lived.

    `least` is lived by those who stay through their rows, and `most` if all did. All three are in hours.
    """
    if least / 1.2 <= given <= most * 1.2:
        return []
    unit = options.time_unit
    total, low, high = (round(hours / HOURS[unit]) for hours in (given, least, most))
    return [
        Notice(
            "person-time-impossible",
            "Column {column!r} was read as person-{unit} and adds up to {total:,}, but those at risk lived between "
            "{least:,} and {most:,}. The life table's rates rest on it. Convert it to person-{unit} with {--derive}, "
            "or leave out {--exposure}.",
            column=options.exposure,
            unit=unit,
            total=total,
            least=low,
            most=high,
        )
    ]


def resolved_knots(
    knots: Floats, resolved: Flags, reason: str, options: TimedOptions, notices: list[Notice], instead: Sequence[float]
) -> Floats:
    """Keep the knots at which the times can tell before from after, and add those that come `instead` of the others."""
    unit, option = options.time_unit, options.edges[0]
    kept = np.union1d(knots[resolved], instead)
    if len(kept) < 2:
        raise DataError(
            Message(
                "{reason}, so no interval of {option} can be counted. {advice}",
                reason=reason,
                option=mention(option),
                advice=unit_advice(knots, options),
            )
        )
    if not resolved.all():
        used = [time_option(knot, unit) for knot in kept]
        if len(used) <= _MOST_LISTED:
            intervals = Message("{advice}", advice=remedy(**{option: ",".join(used)}))
        else:
            intervals = Message(
                "{option} {start} and {more:,} more",
                option=mention(option),
                start=",".join(used[:_MOST_LISTED]),
                more=len(used) - _MOST_LISTED,
            )
        notices.append(
            Notice(
                "ages-not-resolved",
                "{reason}, so the deaths cannot be divided at {lost:list}. The intervals are instead those of "
                "{intervals}.",
                reason=reason,
                lost=[time_text(knot, unit) for knot in knots[~resolved]],
                intervals=intervals,
                used=used,
            )
        )
    return kept
