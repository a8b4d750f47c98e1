"""Read a column as numbers, flags, years or dates, whatever type it was stored in."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.base.arrays import Floats, Ints
from jaxapc.base.messages import Mention, Message, remedy
from jaxapc.errors import DataError
from jaxapc.language.conditions import column_text
from jaxapc.language.labelled import as_labels, is_labelled
from jaxapc.language.words import UNKNOWN

_TRUE = ["true", "t", "yes", "y"]
_FALSE = ["false", "f", "no", "n"]
_DASHES = ("-", "\u2013", "\u2014")
_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)$"
_YEAR_FIRST = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})([ T].*)?$"
_YEAR_LAST = r"^(?:\d{1,2}[-/.]\d{1,2}[-/.]|\d{1,2}[- ]?\pL{3,9}\.?[- ]?|\pL{3,9}\.? \d{1,2},? )(\d{4})([ T:].*)?$"
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
# Spellings that leave no doubt which is the day, each with the order of its year, month and day.
_YEAR_LAST_PLAIN = {
    r"^(\d{1,2})\.(\d{1,2})\.(\d{4})( .*)?$": r"\3-\2-\1",
    r"^(\d{1,2})[- ]?([a-z]{3})[a-z]*\.?[- ]?(\d{4})([ :].*)?$": r"\3-\2-\1",
    r"^([a-z]{3})[a-z]*\.? (\d{1,2}),? (\d{4})( .*)?$": r"\3-\1-\2",
}
LARGEST_MEASUREMENT = 1e100
_LARGEST_EXACT_FLOAT = 2.0**53


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def is_date(kind: pa.DataType) -> bool:
    return bool(pa.types.is_date(kind) or pa.types.is_timestamp(kind))


def value_type(array: pa.Array) -> pa.DataType:
    return array.type.value_type if pa.types.is_dictionary(array.type) else array.type


def text_offsets(text: pa.Array) -> Ints:
    """Return where each string starts in the data buffer, and where the last ends, without a copy."""
    width = "i4" if pa.types.is_string(text.type) else "i8"
    return np.frombuffer(text.buffers()[1], width, text.offset + len(text) + 1)[text.offset :]


def first_where(array: pa.Array, mask: pa.Array) -> object:
    """Return the first value at which `mask` is true, for a message; None if there is none."""
    return array[pc.index(mask, True).as_py()].as_py() if mask.true_count else None


def simplify(array: pa.Array, name: str) -> pa.Array:
    """Bring Arrow's rarer types down to booleans, numbers, text, dates, or a dictionary of those."""
    kind = array.type
    if is_number(kind):
        return array.cast(pa.float32()) if pa.types.is_float16(kind) else array
    if pa.types.is_dictionary(kind):
        entries = simplify(array.dictionary, name)
        if len(entries) == 0:
            return pa.nulls(len(array), pa.bool_())
        if entries.type == kind.value_type:
            return array
        return pa.DictionaryArray.from_arrays(array.indices, entries, ordered=kind.ordered)
    if pa.types.is_timestamp(kind) and kind.unit == "ns":  # finer than Python's own times
        return array.cast(pa.timestamp("us", kind.tz), safe=False)
    if pa.types.is_boolean(kind) or is_text(kind) or is_date(kind) or is_labelled(array):
        return array
    if isinstance(kind, pa.BaseExtensionType):
        return simplify(array.storage, name)
    if pa.types.is_null(kind):
        return pa.nulls(len(array), pa.bool_())
    if pa.types.is_run_end_encoded(kind):
        return simplify(pc.run_end_decode(array), name)
    if pa.types.is_decimal(kind):
        return as_numbers(array.cast(pa.string()), name)
    if not pa.types.is_nested(kind) and not pa.types.is_duration(kind):
        try:
            return array.cast(pa.large_string())
        except pa.ArrowException:
            pass
    raise DataError(f"Column {name!r} has the type {kind}. Only numbers, text, booleans and dates can be counted.")


def per_value(array: pa.Array, function: Callable[[pa.Array], pa.Array]) -> pa.Array:
    """Apply `function` to a column, once per entry if it is a dictionary. Nulls stay null."""
    if not pa.types.is_dictionary(array.type):
        return function(array)
    try:
        return function(array.dictionary).take(array.indices)
    except DataError:  # the offending entry may be one that no row uses
        return function(array.dictionary_decode())


def encoded(array: pa.Array) -> pa.DictionaryArray:
    return array if pa.types.is_dictionary(array.type) else array.dictionary_encode()


def without_nan(array: pa.Array) -> pa.Array:
    if pa.types.is_floating(array.type) and pc.any(nan := pc.is_nan(array)).as_py():
        return pc.if_else(nan, pa.scalar(None, array.type), array)
    return array


def widen(array: pa.Array) -> pa.Array:
    """Convert float32 to float64 by way of its shortest decimal, so that 0.1 stays 0.1."""
    return array.cast(pa.string()).cast(pa.float64()) if pa.types.is_float32(array.type) else array


def whole_if_possible(array: pa.Array) -> pa.Array:
    if pa.types.is_floating(array.type) and (pc.max(pc.abs(array)).as_py() or 0) <= _LARGEST_EXACT_FLOAT:
        try:
            return array.cast(pa.int64())
        except pa.ArrowInvalid:
            pass
    return array


def _has_letters(text: pa.Array) -> bool:
    if not is_text(text.type) or (data := text.buffers()[2]) is None:
        return False
    offsets = text_offsets(text)
    may_have = np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]].max(initial=0) > ord("9")
    return bool(may_have and pc.match_substring(text, "x", ignore_case=True).true_count)  # or it lay under a null


def parse_numbers(text: pa.Array) -> pa.Array | None:
    """Read text that is numbers throughout, or return None."""
    for kind in (pa.int64(), pa.float64()):
        try:
            text[:64].cast(kind)  # a cast that fails is slow, so try a little first
            numbers = text.cast(kind)
            if kind == pa.float64() or not _has_letters(text):  # Arrow takes 0x10 for the integer 16
                return numbers
        except pa.ArrowInvalid:
            continue
    return None


def without_unknowns(text: pa.Array) -> pa.Array:
    """Return text with blanks and words such as "Not Stated" made missing, for use as numbers or dates."""
    text = pc.utf8_trim_whitespace(text)
    absent = pc.or_(pc.equal(text, ""), pc.match_substring_regex(text, UNKNOWN))
    return pc.if_else(absent, pa.scalar(None, text.type), text)


def declaring_unknown(name: str, value: object) -> Mention:
    """Advise that a value of a column be declared unknown."""
    text = str(value)
    return remedy(missing=f"{name}='{text}'" if "," in text else f"{name}={text}")


def _text_as_numbers(text: pa.Array, name: str, wanted: str) -> pa.Array:
    if (numbers := parse_numbers(text)) is not None:
        return numbers
    text = without_unknowns(text)
    words = pc.utf8_lower(text)
    plain = text
    for spellings, digit in ((_TRUE, "1"), (_FALSE, "0")):
        plain = pc.if_else(pc.is_in(words, pa.array(spellings)), digit, plain)
    if (numbers := parse_numbers(plain)) is not None:
        # Beside other numbers, a word like "N" or "T" is a code of some kind, not a 0 or a 1.
        worded = pc.not_equal(plain, text)
        if not pc.any(worded).as_py() or pc.all(pc.or_(pc.equal(numbers, 0), pc.equal(numbers, 1))).as_py():
            return numbers
        plain = text
    odd = first_where(text, pc.invert(pc.match_substring_regex(plain, _NUMBER)))
    message = Message(
        "Column {column!r} holds {value!r}, where {wanted} is needed. If that means unknown or withheld, add {advice}.",
        column=name,
        value=odd,
        wanted=wanted,
        advice=declaring_unknown(name, odd),
    )
    if odd in _DASHES:
        own = column_text(name)
        as_zero = remedy(derive=f"{own} = 0 if {own} == {odd!r} else {own}")
        message = Message("{message} If it means zero, add {as_zero}.", message=message, as_zero=as_zero)
    raise DataError(message)


def as_numbers(array: pa.Array, name: str, wanted: str = "a number") -> pa.Array:
    if is_labelled(array):  # its codes, unless the labels are themselves numbers, as after Stata's encode
        labels = array.type.categories.values()
        numeric = labels and all(re.match(_NUMBER, label) for label in labels)
        return as_numbers(as_labels(array) if numeric else array.storage, name, wanted)
    if pa.types.is_dictionary(array.type):
        return per_value(array, lambda entries: as_numbers(entries, name, wanted))
    if pa.types.is_boolean(array.type):
        return array.cast(pa.int8())
    if is_text(array.type):
        return _text_as_numbers(array, name, wanted)
    if not is_number(array.type):
        raise DataError(f"Column {name!r} holds dates, where {wanted} is needed. Write a date as '1990-01-01'.")
    return array


def not_a_measurement(name: str, word: str) -> DataError:
    return DataError(
        Message(
            "Column {column!r} holds {value!r}, where a number is needed. Add {advice}.",
            column=name,
            value=word,
            advice=declaring_unknown(name, word),
        )
    )


def check_measurements(numbers: NDArray[Any], name: str) -> None:
    if len(odd := numbers[~(np.abs(numbers, dtype=np.float64) < LARGEST_MEASUREMENT)]):
        raise DataError(
            Message(
                "Column {column!r} holds {value}. Declare it unknown: {advice}.",
                column=name,
                value=odd[0],
                advice=declaring_unknown(name, odd[0]),
            )
        )


def as_flags(array: pa.Array, name: str) -> pa.Array:
    """Read booleans, 0/1 or yes/no as booleans. Any other value is refused: 1/2 codes must not pass for 0/1."""
    if pa.types.is_boolean(array.type):
        return array
    if is_labelled(array):
        worded = {label.casefold() for label in array.type.categories.values()}
        return as_flags(as_labels(array) if worded and worded <= {*_TRUE, *_FALSE} else array.storage, name)
    if pa.types.is_dictionary(array.type):
        return per_value(array, lambda entries: as_flags(entries, name))
    numbers = without_nan(as_numbers(array, name, f"0/1, true/false, yes/no or a condition like \"{name} == 'a'\""))
    if pa.types.is_integer(numbers.type) and not numbers.null_count:
        raw = numbers.to_numpy()
        if np.bitwise_or.reduce(raw) in (0, 1):
            bits = pa.py_buffer(np.packbits(raw != 0, bitorder="little"))
            return pa.Array.from_buffers(pa.bool_(), len(raw), [None, bits])
    zero, one = pa.scalar(0, numbers.type), pa.scalar(1, numbers.type)
    flags = pc.equal(numbers, one)
    if (odd := first_where(numbers, pc.and_not(pc.not_equal(numbers, zero), flags))) is not None:
        raise DataError(
            Message(
                "Column {column!r} holds {value}, where only 0 and 1 can stand. If it holds codes, write a condition "
                'such as "{column} == 1". If it holds counts of events, give the births or person-time with '
                "{--exposure}.",
                column=name,
                value=odd,
            )
        )
    return flags


def parse_dates(text: pa.Array) -> pa.Array | None:
    """Read text that is year-first dates throughout, or return None. A time of day is dropped."""
    if any(pc.all(pc.match_substring_regex(some, _YEAR_FIRST)).as_py() is False for some in (text[:64], text)):
        return None
    dashed = pc.replace_substring_regex(text, _YEAR_FIRST, r"\1-0\2-0\3")
    try:
        return pc.replace_substring_regex(dashed, r"-0(\d\d)", r"-\1").cast(pa.date32())
    except pa.ArrowInvalid:
        return None


def dates_in(text: pa.Array) -> pa.Array | None:
    """Read dates as `parse_dates` does, but also 31.01.1990, 31jan1990 and January 31, 1990. Unknowns are missing."""
    text = without_unknowns(text)
    if (dates := parse_dates(text)) is not None:
        return dates
    text = pc.utf8_lower(text)
    for pattern, year_first in _YEAR_LAST_PLAIN.items():
        text = pc.replace_substring_regex(text, pattern, year_first)
    for number, month in enumerate(_MONTHS, 1):
        text = pc.replace_substring(text, f"-{month}-", f"-{number}-")
    return parse_dates(text)


def as_dates(array: pa.Array, name: str) -> pa.Array:
    if is_date(array.type):
        return array if pa.types.is_date32(array.type) else array.cast(pa.date32(), safe=False)
    if is_text(array.type) and (dates := dates_in(array)) is not None:
        return dates
    if array.null_count == len(array):
        return pa.nulls(len(array), pa.date32())
    raise DataError(
        f"Column {name!r} is used as dates, but not all of it is dates that can be read in only one way, with the "
        "year first (1990-01-31), with points (31.01.1990) or with the month in English (31 Jan 1990). Save it so. "
        f"Dates such as 01/02/1990 can still be cut into years, as in {name}:1990..2000/1."
    )


def parse_years(text: pa.Array) -> pa.Array | None:
    """Return the years of text that is dates throughout. The order of day and month does not matter for that."""
    text = without_unknowns(text)
    for pattern in (_YEAR_FIRST, _YEAR_LAST):
        if pc.all(pc.match_substring_regex(text, pattern)).as_py():
            return pc.replace_substring_regex(text, pattern, r"\1").cast(pa.int16())
    return None


def years_in_digits(numbers: pa.Array) -> pa.Array | None:
    """Return the years of numbers that are dates throughout: 20150103, 03012015, 01032015 or 201501."""
    first = next((value for value in numbers[:4096].drop_null()[:1].to_pylist()), None)
    if first is not None and not first > 150_000:
        return None
    digits = np.asarray(without_nan(numbers).drop_null().cast(pa.float64(), safe=False))
    high, middle, low = digits // 10_000, digits // 100 % 100, digits % 100

    def within(part: Floats, least: int, most: int) -> bool:
        return bool(len(part) and least <= part.min() and part.max() <= most)

    whole = without_nan(numbers).cast(pa.int64(), safe=False)
    if within(high, 1700, 2200) and within(middle, 1, 12) and within(low, 1, 31):
        return pc.divide(whole, 10_000)
    if within(digits % 10_000, 1700, 2200) and within(high // 100, 1, 31) and within(high % 100, 1, 31):
        return pc.subtract(whole, pc.multiply(pc.divide(whole, 10_000), 10_000))
    return pc.divide(whole, 100) if within(digits // 100, 1700, 2200) and within(low, 1, 12) else None


def infer(text: pa.Array) -> pa.Array:
    """Give text from a delimited file the type that fits all of it."""
    if (numbers := parse_numbers(text)) is not None:
        return numbers
    words = pc.utf8_lower(text)
    if pc.all(pc.is_in(words.drop_null(), pa.array(["true", "false"]))).as_py():
        return pc.equal(words, "true")
    if pc.all(pc.is_in(words.drop_null(), pa.array(["true", "false", "0", "1"]))).as_py():
        return as_numbers(text, "")
    timed = pc.any(pc.match_substring_regex(text, r"[ T].*[1-9]")).as_py()
    return text if timed or (dates := parse_dates(text)) is None else dates
