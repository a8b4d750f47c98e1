"""Check what the options say of the times against the counts. Each function returns its warnings, or refuses."""

import re
from collections.abc import Sequence

import numpy as np

from jaxapc.analyses.follow_up.times import HOURS, TimedOptions, time_option, time_text, written_units
from jaxapc.base.arrays import Flags, Floats, sums
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import DataError, listing, number
from jaxapc.language.events import EXPOSURE
from jaxapc.models.risk_sets import ANY_CAUSE, Exits


def all_deaths(crosstab: Crosstab) -> Floats:
    """Of every outcome, so that a check gives all outcomes the same answer."""
    measures = crosstab.tally.measures
    return np.asarray(sum((measures[name] for name in crosstab.outcomes), np.zeros(len(crosstab.tally))))


def other_causes(any_cause: Floats, deaths: Floats) -> Floats:
    if (deaths > any_cause * (1 + 1e-9)).any():
        raise DataError(
            "Some deaths of --event are not among those of --competing. Give --competing the deaths of every cause, "
            "including the one that --event picks."
        )
    return np.maximum(any_cause - deaths, 0)


def unit_advice(knots: Floats, options: TimedOptions) -> str:
    """For when the ages and the times do not fit together."""
    flag, given = options.edges
    unit = options.time_unit
    if unit == "hours":
        return f"Column {options.time!r} was read as hours. If it is not, give --time-unit; otherwise change {flag}."
    if given is None:
        example = {"days": "0,28d,365d", "weeks": "23w..43w", "months": "0,1m,6m,12m", "years": "0,1y,5y"}[unit]
        return f"The times are in {unit}, so give ages that suit them, as in {flag} {example}."
    if written_units(given):
        return f"Check that column {options.time!r} is in {unit}, or change {flag}."
    typed = [f"{knot:g}{unit[0]}" if knot else "0" for knot in knots]
    example = ",".join(typed) if len(typed) <= 8 else f"{typed[0]}..{typed[-1]}"
    return f"A number without a unit is hours, whatever --time-unit says. For {unit}, write {flag} {example}."


def check_window(crosstab: Crosstab, hours: Floats, knots: Floats, options: TimedOptions) -> None:
    deaths = np.maximum(all_deaths(crosstab), crosstab.tally.measures.get(ANY_CAUSE, 0)) * np.isfinite(hours)
    if deaths.any() and not deaths[(knots[0] <= hours) & (hours < knots[-1])].any():
        unit = options.time_unit if written_units(options.edges[1]) else "hours"
        start = time_text(knots[0], unit) if knots[0] else "birth"
        raise DataError(
            f"None of the {number(deaths.sum())} deaths falls between {start} and "
            f"{time_text(knots[-1], unit)}, the ages that are analysed. {unit_advice(knots, options)}"
        )


def bare_numbers(knots: Floats, options: TimedOptions) -> list[str]:
    """Someone who means hours ends on a whole day or month, and beyond the first of the file's own units."""
    flag, given = options.edges
    if options.time_unit == "hours" or given is None or written_units(given):
        return []
    last = knots[-1]
    is_round = last % HOURS["days"] == 0 or last % HOURS["months"] == 0
    if is_round and last >= min(HOURS[options.time_unit], HOURS["weeks"]):
        return []
    return [f"{flag} ends at {last:g} hours. {unit_advice(knots, options)}"]


def misnamed_unit(options: TimedOptions) -> list[str]:
    words = re.findall("[a-z]+", str(options.time).lower())
    named = [unit for unit in HOURS if unit in words or unit[:-1] in words]
    if len(named) != 1 or named[0] == options.time_unit:
        return []
    return [
        f"Column {options.time!r} was read as {options.time_unit}, but its name suggests {named[0]}. If so, give "
        f"--time-unit {named[0]}."
    ]


def counted_from_one(exits: Exits, unit: str, options: TimedOptions) -> list[str]:
    """The first day or month of life has the most deaths, so it is not empty by chance when the second has many."""
    first, second = (np.floor(exits.hours / HOURS[unit]) == count for count in (0, 1))
    if exits.knots[0] > 0 or exits.leaving[first].any() or (deaths := exits.deaths[second].sum()) < 10:
        return []
    one, step = unit[:-1], HOURS[unit] / HOURS[options.time_unit]
    return [
        f"No death falls in the first {one}, and {number(deaths)} fall in the second. Times are read as completed "
        f"{unit}, from 0. If they count the first {one} as 1, every death is placed a {one} late: give "
        f'--derive "{options.time} = {options.time} - {step:.10g}".'
    ]


def past_follow_up(exits: Exits, options: TimedOptions) -> list[str]:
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
    flag, unit = options.edges[0], options.time_unit
    return [
        f"The deaths stop abruptly at {last / HOURS[unit]:,.4g} {unit}, but survivors without a time were taken to be "
        f"at risk until {time_text(end, unit)}. If later deaths were not recorded, the later rates are too low: end "
        f"{flag} where the follow-up ends."
    ]


def not_in_hours(exits: Exits, options: TimedOptions) -> list[str]:
    """Whole numbers that stop far short of the last knot, and could be the days or months of a year."""
    times = exits.hours[exits.leaving > 0]
    if options.time_unit != "hours" or not len(times) or (times % 1).any() or not 0 < times.max() <= 366:
        return []
    if times.max() > exits.knots[-1] * (0.6 if exits.deaths.sum() >= 30 else 0.02):
        return []
    return [
        f"Column {options.time!r} was read as hours, but it holds whole numbers up to {times.max():g}, while the "
        f"analysis runs to {exits.knots[-1]:,g} hours. If they are days, weeks or months, say so with --time-unit."
    ]


def heaped_at_zero(hours: Floats, deaths: Floats, knots: Floats, options: TimedOptions) -> list[str]:
    """Where only some of the times are in completed days, those of the first day all fall in its first interval."""
    at_zero, first_day = deaths[hours == 0].sum(), deaths[hours < 23].sum()
    if options.time_unit == "hours" or knots[0] > 0 or knots[1] >= 24 or at_zero < 5 or at_zero <= first_day / 2:
        return []
    return [
        f"Of the {number(first_day)} deaths of the first day, {number(at_zero)} have a time of exactly 0, and were "
        f"counted in the first {time_text(knots[1], 'hours')}. If 0 stands for a whole day or more, that overstates "
        f"the first hazard: leave the ages within the first day out of {options.edges[0]}."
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
    """Deliveries by week of gestation do, which fetuses at risk and their person-time cannot."""
    weeks = starts / HOURS["weeks"]
    return bool(weeks[0] >= 12 and 36 <= weeks[exposure.argmax()] <= 42 and exposure.max() > 10 * exposure[0])


def exposure_is_births(crosstab: Crosstab, hours: Floats, end: float, options: TimedOptions) -> list[str]:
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
    column = f"Column {listing(map(repr, named))}"
    advice = (
        "For a life table, name the column of those alive at the start of each row with --at-risk; --exposure is then "
        "its person-time. Those alive are about the person-time over the row's width, plus half its deaths."
    )
    if _is_life_table(starts, deaths, exposure, options.time_unit):
        raise DataError(
            f"{column} looks like a life table's person-time or numbers at risk, but --exposure alone is read as the "
            f"births that leave at each time. {advice}"
        )
    return [
        f"{column} was read as the births that leave at each time, most of them alive. If it is person-time or a "
        f"number at risk, the hazards are far too low. {advice}"
    ]


def impossible_person_time(given: float, least: float, most: float, options: TimedOptions) -> list[str]:
    """`least` is lived by those who stay through their rows, and `most` if all did. All three are in hours."""
    if least / 1.2 <= given <= most * 1.2:
        return []
    unit = options.time_unit
    total, low, high = (number(round(hours / HOURS[unit])) for hours in (given, least, most))
    return [
        f"Column {options.exposure!r} was read as person-{unit} and adds up to {total}, but those at risk lived "
        f"between {low} and {high}. The life table's rates rest on it. Convert it to person-{unit} with --derive, "
        "or leave out --exposure."
    ]


def resolved_knots(
    knots: Floats, resolved: Flags, reason: str, options: TimedOptions, warnings: list[str], instead: Sequence[float]
) -> Floats:
    """Those at which the times can tell before from after, and those that come `instead` of the others."""
    unit, flag = options.time_unit, options.edges[0]
    kept = np.union1d(knots[resolved], instead)
    if len(kept) < 2:
        raise DataError(f"{reason}, so no interval of {flag} can be counted. {unit_advice(knots, options)}")
    if not resolved.all():
        lost = listing(time_text(knot, unit) for knot in knots[~resolved])
        used = listing((time_option(knot, unit) for knot in kept), 12).replace(", ", ",")
        warnings.append(
            f"{reason}, so the deaths cannot be divided at {lost}. The intervals are instead those of {flag} {used}."
        )
    return kept
