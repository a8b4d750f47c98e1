"""Times and their units, and the options of the analyses that follow births through time. Inside, all are hours."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Any, Literal

from jaxapc.analyses.options import AnalysisOptions
from jaxapc.base.messages import Message, mention
from jaxapc.errors import OptionError
from jaxapc.language.options import ColumnName, Numbers, as_list, numbers_of

HOURS = {"hours": 1.0, "days": 24.0, "weeks": 168.0, "months": 730.5, "years": 8766.0}  # a year has 365.25 days
MOST_KNOTS = 2000

_SPELLINGS = {spelling: unit for unit in HOURS for spelling in (unit[0], unit[:-1], unit)}
_WITH_UNIT = re.compile(rf"(\d+(?:\.\d+)?|(?<![.\d])\.\d+)\s*({'|'.join(_SPELLINGS)})\b", re.IGNORECASE)


def written_units(value: Numbers) -> list[str]:
    """Return the unit of each time that was given with one."""
    texts = [item for item in as_list(value) if isinstance(item, str)]
    return [_SPELLINGS[unit.lower()] for text in texts for _, unit in _WITH_UNIT.findall(text)]


def _in_hours(part: str) -> str:
    """Rewrite one time, or one range, in hours. A range without a step rises by the smaller unit of its ends."""
    if ".." in part and "/" not in part and (units := written_units(part)):
        part += f"/1{min(units, key=HOURS.__getitem__)}"
    return _WITH_UNIT.sub(lambda time: str(Decimal(time[1]) * Decimal(HOURS[_SPELLINGS[time[2].lower()]])), part)


def hours_of(value: Numbers, option: str) -> list[float]:
    """Read `0,1h,28d`, `23w..43w/2w` or a list of such. A bare number is hours."""
    hours: list[float] = []
    for item in as_list(value):
        try:
            hours += numbers_of(",".join(map(_in_hours, item.split(","))) if isinstance(item, str) else item, option)
        except OptionError:
            raise OptionError(
                Message(
                    "Cannot read {option} {given!r}. Write times like 0,1h,7d,4w,6m,1y, or a range whose steps reach "
                    "its end, like 23w..43w/2w. A bare number is hours.",
                    option=mention(option),
                    given=item,
                )
            ) from None
    return hours


def rising_hours(value: Numbers, option: str) -> list[float]:
    hours = hours_of(value, option)
    if not 2 <= len(hours) <= MOST_KNOTS:
        raise OptionError(
            Message(
                "{option} needs from 2 to {most:,} ages, and has {count:,}.",
                option=mention(option),
                most=MOST_KNOTS,
                count=len(hours),
            )
        )
    for before, after in pairwise(hours):
        if after <= before:
            raise OptionError(
                Message(
                    "{option} is out of order: {after:g} follows {before:g} hours. The ages must rise, and a number "
                    "without a unit is hours.",
                    option=mention(option),
                    after=after,
                    before=before,
                )
            )
    if hours[0] < 0:
        raise OptionError(Message("{option} cannot be negative.", option=mention(option)))
    return hours


def users_unit(settings: Mapping[str, Any]) -> str:
    """Return the unit of summaries and figures: that in which the ages were written, or else that of --time."""
    written = written_units(settings.get("knots") or settings.get("intervals")) or written_units(settings.get("at"))
    own: str = settings["time_unit"]
    if not written or (own != "hours" and len(set(written)) > 1):
        return own
    return Counter(written).most_common(1)[0][0]


def _counted(hours: float, unit: str) -> tuple[float, str]:
    """Express hours in `unit` if that gives a round number, and otherwise in the largest unit that does."""
    for each in (unit, *reversed(HOURS)):
        count = hours / HOURS[each]
        if abs(count - round(count)) < 1e-9:
            return round(count), each
    return (hours / HOURS[unit], unit) if hours > HOURS[unit] else (hours, "hours")


def time_text(hours: float, unit: str) -> str:
    """Write a time for a message, as in `1 hour` or `23 weeks`."""
    count, unit = _counted(hours, unit)
    return f"{count:,g} {unit[:-1] if count == 1 else unit}"


def rounded_time_text(hours: float, unit: str) -> str:
    """Write a time that comes from the data, such as 5.4987 years, to three digits."""
    count = hours / HOURS[unit]
    text = f"{count:,.0f}" if count >= 100 else f"{count:.3g}"
    return f"{text} {unit[:-1] if text == '1' else unit}"


def time_option(hours: float, unit: str) -> str:
    """Write a time as it would be typed: `0`, `1h`, `23w`."""
    count, unit = _counted(hours, unit)
    return f"{count:.10g}{unit[0]}" if count else "0"


@dataclass(frozen=True, kw_only=True)
class TimedOptions(AnalysisOptions):
    heading = "times"

    time: Annotated[ColumnName, "Age at death or censoring. A survivor without one is censored at the end."] = None
    time_unit: Annotated[Literal["hours", "days", "weeks", "months", "years"], "The unit of --time."] = "hours"
    at_risk: Annotated[
        ColumnName, "For a ready-made life table: the number alive at the start of each row, which --time gives."
    ] = None

    @property
    def edges(self) -> tuple[str, Numbers]:
        """Return the option that divides time into intervals, and what it was given."""
        raise NotImplementedError
