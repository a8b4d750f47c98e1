"""The numbers in labels such as `15-19 years`, `<15`, `Y_GE85` and `0-6 days`."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from jaxapc.language.words import tidy

_UNITS = {
    "year": "y yr yrs year years år año años ano anos an ans anni anno jahr jahre jahren jaar lat vuotta",
    "month": "mo mos month months mes meses mois monat monate månader",
    "week": "w wk wks week weeks semana semanas semaine semaines woche wochen veckor",
    "day": "d day days día días dia dias jour jours tag tage dagar dagen",
    "hour": "h hr hrs hour hours hora horas heure heures stunde stunden",
    "gram": "g gr gram grams gramos gramas gramm",
    "kilogram": "kg kilogram kilograms",
}
_UNIT_OF = {word: unit for unit, words in _UNITS.items() for word in words.split()}
_PER_YEAR = {"year": 1, "month": 12, "week": 365 / 7, "day": 365, "hour": 365 * 24}
_HAIR = 1e-9
SLACK = 0.005  # of a year: months and days do not divide evenly

_N = r"(-?\d+(?:\.\d+)?)"
_UNIT = r"\s*(?!(?:and|or|to|plus|a|y|e|et|och|und|bis)\s|plus$)([^\W\d_]*)\.?(?: old| of age| de edad)?"
_AND = r"(?:and|or|&|y|o|e|ou|et|und|och|eller|en)"
_DRESSING = re.compile(r"^(?:aged?|ages|edad|de|von|from) (?=.*\d)|\s*\((?:[^\d()]+)\)$|\s*\[(?:note \d+|\w)\]$|\*+$")
_EUROSTAT = re.compile(r"([ymwd])(?:_(lt|le|ge|gt))?(\d+)(?:[-t](\d+))?")
_SIGNS = {"lt": "<", "le": "<=", "ge": ">=", "gt": ">", None: ""}
_BELOW = re.compile(
    rf"(?:<|under|below|less than|younger than|menor(?:es)?(?: de| que)?|menos de|moins de|unter)\s*{_N}{_UNIT}"
)
_AT_MOST = re.compile(
    rf"(?:<=|≤|up to|hasta|até|bis)\s*{_N}{_UNIT}"
    rf"|{_N}{_UNIT}\s*{_AND} (?:under|less|fewer|younger|below|menos|moins|jünger|yngre)"
)
_AT_LEAST = re.compile(
    rf"(?:>=|≥)\s*{_N}{_UNIT}|{_N}\s*[+-]{_UNIT}|{_N}{_UNIT}\s*(?:\+|plus)"
    rf"|{_N}\s*{_AND} (?:más|mas|mais|more|mehr|over) {_UNIT}"
    rf"|{_N}{_UNIT}\s*{_AND} (?:over|older|more|above|up|más|mas|mais|plus|mehr|älter|äldre|över|ouder|oltre)"
)
_ABOVE = re.compile(rf"(?:>|over|more than|older than|más de|mais de|plus de|über)\s*{_N}{_UNIT}")
_DASH = r"(?:-|\u2013|\u2014|to|a|à|bis|till|tot|through)"
_RANGE = re.compile(rf"\[?{_N}{_UNIT}\s*{_DASH}\s*{_N}{_UNIT}\]?")
_UP_TO = re.compile(rf"{_N}\s*(?:-|to|bis)\s*(?:<|under|unter)\s*{_N}{_UNIT}")
_BRACKETS = re.compile(r"([\[(])(-inf|[-\d.e+]+),\s*(inf|[-\d.e+]+)([\])])")
_SINGLE = re.compile(rf"{_N}{_UNIT}")
_MONTH = re.compile(r"(\d{4})[-m](0[1-9]|1[0-2])")
_THOUSANDS = re.compile(r"(?<=\d)[, ](?=\d{3}(?!\d))")
_THOUSANDS_OF_GRAMS = re.compile(rf"(?<=\d)\.(?=\d{{3}}(?!\d).*(?<![a-z])(?:{'|'.join(_UNITS['gram'].split())})\b)")
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_MADE_A_DATE = re.compile(rf"(?i)\d\d?-{_MONTH_NAME}|{_MONTH_NAME}-\d\d")


class Span(NamedTuple):
    """A span is the values from `low` up to but excluding `high`. A single value has `high == low`."""

    low: float
    high: float
    unit: str = ""
    last: float = math.inf  # the greatest value, where the label states it: 19 in `15-19`

    @property
    def top(self) -> float:
        """Return a bound that no value in the span exceeds."""
        return min(self.last, self.high)

    def overlaps(self, other: "Span", slack: float = 0.0) -> bool:
        return self.low == other.low or max(self.low, other.low) < min(self.high, other.high) - slack


def _after(text: str) -> float:
    """Return where a group that includes `text` ends: 19 ends at 20, and 2.49 at 2.5."""
    decimals = len(text.partition(".")[2])
    return round(float(text) + 10.0**-decimals, decimals)


def _groups(pattern: re.Pattern[str], text: str) -> list[str]:
    match = pattern.fullmatch(text)
    return [group for group in match.groups() if group is not None] if match else []


def _in_brackets(opening: str, low: float, high: float, closing: str) -> Span:
    """Read an interval such as (15, 20], as pandas and R write them.

    `(15, 20]` is taken for 16 to 20; a narrower one cannot be of whole numbers.
    """
    whole = high - low > 1.01 and all(math.isinf(end) or abs(end - round(end)) < 0.002 for end in (low, high))

    def past(end: float) -> float:
        return math.floor(end) + 1.0 if whole and math.isfinite(end) else end + _HAIR

    low = past(low) if opening == "(" else low
    return Span(low, past(high), last=high) if closing == "]" else Span(low, high)


def _range(low: str, low_unit: str, high: str, unit: str) -> Span | None:
    if low.isdigit() and len(low) == 4 and len(high) == 2:  # 1995-99, 1998-02
        high = str(int(low) + (int(high) - int(low)) % 100)
    start = float(low)
    first, second = _UNIT_OF.get(low_unit), _UNIT_OF.get(unit)
    if first != second and first in _PER_YEAR and second in _PER_YEAR:  # 28 days to 11 months
        start *= _PER_YEAR[second] / _PER_YEAR[first]
    return Span(start, _after(high), unit, float(high)) if float(high) >= start else None


def _span(text: str) -> Span | None:
    if found := _groups(_BRACKETS, text):
        return _in_brackets(found[0], float(found[1]), float(found[2]), found[3])
    if found := _groups(_UP_TO, text):
        return Span(float(found[0]), float(found[1]), found[2])
    if found := _groups(_RANGE, text):
        return _range(*found)
    if found := _groups(_BELOW, text):
        return Span(-math.inf, float(found[0]), found[1])
    if found := _groups(_AT_MOST, text):
        return Span(-math.inf, _after(found[0]), found[1], float(found[0]))
    if found := _groups(_AT_LEAST, text):
        return Span(float(found[0]), math.inf, "".join(found[1:]))
    if found := _groups(_ABOVE, text):
        return Span(_after(found[0]), math.inf, found[1])
    if found := _groups(_SINGLE, text):
        if found[0].startswith("-") and _UNIT_OF.get(found[1]) == "year":  # the Nordic "-14 år" is 14 and under
            return Span(-math.inf, _after(found[0][1:]), found[1], -float(found[0]))
        return Span(float(found[0]), float(found[0]), found[1])
    return None


def was_made_a_date(label: str) -> bool:
    """Say whether a label is a range that a spreadsheet made a date, as 5-9 becomes `5-Sep` and 10-14 `Oct-14`."""
    return _MADE_A_DATE.fullmatch(label.strip()) is not None


@lru_cache(maxsize=1 << 16)
def span_of(label: str) -> Span | None:
    """Return the values that one label stands for, in its own unit. `spans_of` reads a column's labels together."""
    if len(label) > 100 or was_made_a_date(label):
        return None
    text = _DRESSING.sub("", " ".join(tidy(label).casefold().split()))
    if not text.startswith(("[", "(")):
        text = _THOUSANDS_OF_GRAMS.sub("", _THOUSANDS.sub("", text))
    if code := _EUROSTAT.fullmatch(text):
        unit = {"y": "years", "m": "months", "w": "weeks", "d": "days"}[code[1]]
        text = f"{_SIGNS[code[2]]}{'-'.join(filter(None, code.groups()[2:]))} {unit}"
    try:
        span = _span(text)
    except ValueError:  # brackets around something that is no number
        return None
    return span and span._replace(unit=_UNIT_OF.get(span.unit, ""))


def in_unit(span: Span, unit: str) -> Span:
    """Convert a span to another unit of time.

    A span without a unit is in `unit` already. One that cannot be converted keeps its own.
    """
    if not span.unit or not unit or span.unit == unit:
        return span._replace(unit=unit or span.unit)
    if span.unit not in _PER_YEAR or unit not in _PER_YEAR:
        return span

    def converted(end: float) -> float:
        end = end * _PER_YEAR[unit] / _PER_YEAR[span.unit]
        near_whole = math.isfinite(end) and round(end) > 0 and abs(end - round(end)) < SLACK
        return float(round(end)) if near_whole else end

    return Span(converted(span.low), converted(span.high), unit)


def _as_months(spans: Mapping[str, Span], labels: Sequence[str]) -> dict[str, Span]:
    """Return labels such as `2001-05` as months if the column shows them to be so. Otherwise that is five years."""
    months = [_MONTH.fullmatch(label.casefold()) for label in labels]
    if not all(months):
        return {}
    years = [label[:4] for label in labels]
    if len(set(years)) == len(years) and all(n in spans and spans[n].high - spans[n].low < 30 for n in labels):
        return {}
    starts = [int(month[1]) + (int(month[2]) - 1) / 12 for month in months if month]
    return {label: Span(start, start) for label, start in zip(labels, starts, strict=True)}


def _common_unit(spans: Sequence[Span]) -> str:
    units = {span.unit for span in spans} - {""}
    if len(units) == 1 and units < set(_PER_YEAR):
        # In `0-27 days`, `1-4`, `5-9` the bare numbers cannot be days too.
        bare, own = [s for s in spans if not s.unit], [s for s in spans if s.unit]
        return "year" if any(a.overlaps(b) for a in bare[:200] for b in own[:200]) else units.pop()
    if len(units) > 1 and units <= set(_PER_YEAR):
        return "year" if "year" in units or any(not span.unit for span in spans) else ""
    return units.pop() if len(units) == 1 else ""


def spans_of(labels: Iterable[str]) -> dict[str, Span]:
    """Return those of a column's labels that hold numbers.

    Ages in several units are brought to years, if some are in years.

    Units that cannot be reconciled stay as they are, for `mixed_units` to find.
    """
    labels = [label for label in labels if any(map(str.isdigit, label))]
    spans = {label: span for label in labels if (span := span_of(label))}
    if months := _as_months(spans, labels):
        return months
    starts = {(span.low, span.unit) for span in spans.values() if span.high > span.low}
    for label, span in spans.items():
        is_negative_number = span.low == span.high and span.low < -9
        if span.low < span.last and (span.last, span.unit) in starts:  # `15-20` before `20-25` ends at 20
            spans[label] = Span(span.low, span.last, span.unit)
        elif is_negative_number and (1 - span.low, span.unit) == min(starts, default=None):  # `-14`, `15-19`
            spans[label] = Span(-math.inf, 1 - span.low, span.unit, -span.low)
    unit = _common_unit(list(spans.values()))
    return {label: in_unit(span, unit) for label, span in spans.items()}


def mixed_units(spans: Mapping[str, Span]) -> str | None:
    """Return two labels that `spans_of` could not bring to one unit, for a message."""
    examples = {span.unit: label for label, span in spans.items() if span.unit}
    return " and ".join(map(repr, list(examples.values())[:2])) if len(examples) > 1 else None


def in_label_order(labels: Sequence[str]) -> list[str]:
    """Return labels with numbers by those numbers, then the others by their text."""
    spans = spans_of(labels)
    if mixed_units(spans):
        spans = {label: in_unit(span, "year") for label, span in spans.items()}
    return sorted(labels, key=lambda label: (*spans.get(label, (math.inf, math.inf))[:2], label))


def span_values(spans: Sequence[Span]) -> list[float]:
    """Return the lower edge of each label.

    An open bottom group gets the first edge less the width of the next group.
    """
    closed = sorted(span for span in spans if math.isfinite(span.low))
    width = 1.0
    if closed and math.isfinite(closed[0].high):
        # The next label settles whether `15-20` ends at 20 or at 21.
        end = min([closed[0].high, *(span.low for span in closed[1:2])])
        width = (end - closed[0].low) or 1.0
    return [span.low if math.isfinite(span.low) else span.high - width for span in spans]


def plain(value: float) -> str:
    """Return a number as a label: 15 rather than 15.0, and never in exponent form."""
    return f"{value + 0.0:.10f}".rstrip("0").rstrip(".")


def label_text(value: object) -> str:
    """Return a level as a label."""
    if value is None:
        return "(missing)"
    if isinstance(value, bool):
        return str(value).lower()
    return plain(value) if isinstance(value, float) and 1e-6 < abs(value) < 1e15 else str(value)
