"""Sums and choices on columns. Whatever has no finite result, such as a division by zero, is missing."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.arrays import Flags, Floats
from jaxapc.errors import DataError
from jaxapc.language import calendar, values
from jaxapc.language.comparing import Operand
from jaxapc.language.labelled import is_labelled, shown

_LARGEST_EXACT = 2**53
_SURE_DIGITS = 15
_MOST_DECIMALS = 10
_POWERS_OF_TEN = 10.0 ** np.arange(_SURE_DIGITS)


def _has_fraction(numbers: Floats) -> Flags:
    return np.asarray(numbers > np.floor(numbers))


def _as_meant(result: Floats) -> Floats:
    """Undo the rounding of binary fractions, so that 1.005 * 1000 is 1005 and falls on that edge."""
    if not _has_fraction(result).any():
        return result
    size = np.maximum(np.abs(result), 1)
    digits = np.searchsorted(_POWERS_OF_TEN, size, "right")  # before the point
    scale = _POWERS_OF_TEN.take(np.minimum(_SURE_DIGITS - digits, _MOST_DECIMALS))
    rounded = np.rint(result * scale) / scale
    is_noise = (np.abs(rounded - result) <= 1e-13 * size) & (rounded != 0) & (scale > 1)
    return np.where(is_noise, rounded, result)


def _divided(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """Return the quotient and the remainder. Both are exact for whole numbers, and 0.3 holds 0.1 three times."""
    quotient, remainder = np.divmod(left, right)
    if not (inexact := _has_fraction(left) | _has_fraction(right)).any():
        return quotient, remainder
    meant = _as_meant(left / right)
    goes_evenly = inexact & (meant == np.floor(meant))
    return np.where(goes_evenly, meant, quotient), np.where(goes_evenly, 0, remainder)


_FUNCTIONS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": lambda left, right: _divided(left, right)[0],
    "%": lambda left, right: _divided(left, right)[1],
    "**": np.power,
}


def _floats(array: pa.Array, name: str) -> Floats:
    numbers = values.as_numbers(array, name)
    if pa.types.is_float32(numbers.type):
        numbers = values.per_value(numbers.dictionary_encode(), values.widen)
    elif pa.types.is_integer(numbers.type) and numbers.type.bit_width == 64:
        longest = max((end or 0 for end in pc.min_max(numbers).as_py().values()), key=abs)
        if abs(longest) > _LARGEST_EXACT:
            raise DataError(f"Column {name!r} holds {longest}, which has too many digits for exact arithmetic.")
    return np.asarray(numbers.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _days(column: Operand) -> Floats | None:
    """Return a column of dates as days, or None for any other column."""
    if not calendar.holds_dates(column.array):
        return None
    dates = values.per_value(column.array, lambda entries: values.as_dates(entries, column.name))
    return _floats(dates.cast(pa.int32()), column.name)


def _as_days_if_dates(first: Floats, second: Floats, name: str, other: str) -> tuple[Floats, Floats]:
    """Turn dates written in digits into days, so that 20100102 less 20091231 is 2 and not 8871."""
    if calendar.is_year_first(first) and calendar.is_year_first(second):
        return calendar.days_in_digits(first, name), calendar.days_in_digits(second, other)
    if calendar.is_year_last(first) and calendar.is_year_last(second):
        raise DataError(
            f"Columns {name!r} and {other!r} hold dates such as 01021990, where either number could be the day. To "
            "take one from the other, save them with the year first, as in 1990-01-31."
        )
    return first, second


def calculate(operator: str, left: Operand, right: Operand) -> pa.Array:
    """Apply an arithmetic operator to two columns.

    A date less a date is in days, and a date plus or less a number of days is a date.
    """
    days = _days(left), _days(right)
    dated = tuple(some is not None for some in days)
    if any(side.array.null_count == len(side.array) for side in (left, right)):
        return pa.nulls(len(left.array), pa.float64())
    subtracts_from_date = operator == "-" and dated[0]
    adds_number = operator == "+" and not all(dated)
    if any(dated) and not (subtracts_from_date or adds_number):
        name = left.name if dated[0] else right.name
        raise DataError(f"Column {name!r} holds dates. A date can be taken from another, or moved by a number of days.")
    first, second = (_floats(c.array, c.name) if d is None else d for c, d in zip((left, right), days, strict=True))
    if operator == "-" and not any(dated):
        first, second = _as_days_if_dates(first, second, left.name, right.name)
    with np.errstate(all="ignore"):
        result = _as_meant(_FUNCTIONS[operator](first, second))
    absent = ~np.isfinite(result) | np.isnan(first) | np.isnan(second)
    found = pa.array(np.where(absent, 0.0, result), mask=absent)
    if sum(dated) == 1:
        return pc.floor(found).cast(pa.int32(), safe=False).cast(pa.date32())
    return found


def choose(test: pa.Array, then: Operand, otherwise: Operand) -> pa.Array:
    """Pick one of two values in each row by a test.

    The result is missing where the test is. If one side is words the result is text, as in `'40+' if age >= 40 else
    age`.
    """
    sides = [then, otherwise]
    known = [side for side in sides if side.array.null_count < len(side.array)]
    if len(known) < 2:
        kept = _plain(known[0].array) if known else pa.nulls(len(test), pa.bool_())
        return pc.if_else(
            test, *(kept if known and side is known[0] else pa.nulls(len(test), kept.type) for side in sides)
        )
    kinds = [values.value_type(side.array) for side in sides]
    if any(map(values.is_date, kinds)):
        return pc.if_else(test, *(values.as_dates(_plain(side.array), side.name) for side in sides))
    if all(map(pa.types.is_boolean, kinds)):
        return pc.if_else(test, *(_plain(side.array) for side in sides))
    numeric = [not side.is_text and not is_labelled(side.array) for side in sides]
    if any(numeric) and all(
        n or side.text == "untyped" or is_labelled(side.array) for n, side in zip(numeric, sides, strict=True)
    ):
        try:
            return pc.if_else(test, *(pa.array(_floats(s.array, s.name), from_pandas=True) for s in sides))
        except DataError:  # words after all
            pass
    return pc.if_else(test, *(values.without_nan(_plain(side.array)).cast(pa.string()) for side in sides))


def _plain(array: pa.Array) -> pa.Array:
    return values.per_value(shown(array), lambda entries: entries)
