"""Dates that do not look it: digits such as 20100131, and a year or a month that stands for all its days."""

import re
from datetime import date

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxapc.base.arrays import Floats
from jaxapc.base.messages import Message
from jaxapc.errors import DataError
from jaxapc.language import values
from jaxapc.language.conditions import Constant

_PERIOD = re.compile(r"(1[7-9]\d\d|2[01]\d\d)(?:-(0[1-9]|1[0-2]))?")
_SAMPLE = 64


def period_of(constant: Constant) -> tuple[date, date] | None:
    """Return the first day of 2010 or '2010-03', and the day after its last."""
    if not (match := _PERIOD.fullmatch(str(constant))):
        return None
    year, month = int(match[1]), int(match[2] or 12)
    return date(year, int(match[2] or 1), 1), date(year + month // 12, month % 12 + 1, 1)


def holds_dates(array: pa.Array) -> bool:
    """Say whether a column is dates, or text that begins with dates."""
    if not values.is_text(values.value_type(array)):
        return values.is_date(values.value_type(array))
    entries = array.dictionary if pa.types.is_dictionary(array.type) else array
    return values.parse_years(entries.drop_null()[:_SAMPLE]) is not None


def _within(part: Floats, least: int, most: int) -> NDArray[np.bool_]:
    return (part >= least) & (part <= most)


def _year_first(digits: Floats) -> NDArray[np.bool_]:
    month, day = digits // 100 % 100, digits % 100
    possible = _within(digits // 10_000, 1700, 2200) & _within(month, 1, 12) & _within(day, 1, 31) & (day % 1 == 0)
    return np.asarray(possible)


def _year_last(digits: Floats) -> NDArray[np.bool_]:
    first, second = digits // 1_000_000, digits // 10_000 % 100
    possible = _within(digits % 10_000, 1900, 2100) & _within(first, 1, 31) & _within(second, 1, 31) & (digits % 1 == 0)
    return np.asarray(possible)


def _sample(digits: Floats) -> Floats:
    """Return distinct values from throughout, without blanks, nor the 0 and 99999999 that stand for no date."""
    known = digits[(digits > 0) & (digits < 88_888_888)]
    return np.unique(known[:: len(known) // 1000 + 1])


def is_year_first(digits: Floats) -> bool:
    """Say whether most of the values are dates such as 20100131. About one large number in 27 looks so by chance."""
    some = _sample(digits)
    return bool(2 * _year_first(some).sum() > len(some))


def is_year_last(digits: Floats) -> bool:
    some = _sample(digits)
    return bool(2 * _year_last(some).sum() > len(some))


def days_in_digits(digits: Floats, name: str) -> Floats:
    """Return days since 1970, from dates such as 20100131."""
    known = ~np.isnan(digits)
    whole = np.where(_year_first(digits), digits, 19700101).astype(np.int64)
    months = ((whole // 10_000 - 1970) * 12 + whole // 100 % 100 - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (whole % 100 - 1)
    if len(odd := digits[known & ((whole != digits) | (days.astype("datetime64[M]") != months))]):
        code = f"{odd[0]:.10g}"
        raise DataError(
            Message(
                "Column {column!r} holds dates such as 19900131, and also {value}, which is none. If that means "
                "unknown, add {advice}.",
                column=name,
                value=code,
                advice=values.declaring_unknown(name, code),
            )
        )
    return np.where(known, days.astype(np.float64), np.nan)
