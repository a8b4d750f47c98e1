"""Compare a column with a constant or with another column, by what its values mean rather than how they are stored."""

import math
import re
from collections.abc import Sequence
from datetime import date
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import Message, remedy
from jaxapc.errors import DataError, listing, suggestion
from jaxapc.language import calendar, values
from jaxapc.language.conditions import Constant
from jaxapc.language.labelled import as_labels, is_labelled, shown
from jaxapc.language.labels import Span, in_unit, plain, span_of, spans_of
from jaxapc.language.ranges import compare_ranges, per_range
from jaxapc.language.words import tidied

_CODE = r"^(0\d|[A-Za-z]\d)"  # 0381 and E800 are no quantities
_FLAGS = {"true": 1, "false": 0, "yes": 1, "no": 0}
_FEW_CHOICES = 4


class Operand(NamedTuple):
    array: pa.Array
    name: str  # for messages
    # What its text is: the only type that a text file has, declared by the file, or kept by --text.
    text: Literal["untyped", "declared", "written"] = "declared"

    @property
    def is_text(self) -> bool:
        return values.is_text(values.value_type(self.array))


def holds_codes(text: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, _CODE)).as_py())


def is_in(column: Operand, choices: Sequence[Constant]) -> pa.Array:
    array = column.array
    if array.null_count == len(array):
        return pa.nulls(len(array), pa.bool_())
    if not choices:
        return pc.if_else(array.is_valid(), False, None)
    if all(map(calendar.period_of, choices)) and _days(column) is not None:
        return reduce(pc.or_kleene, (compare("equal", column, choice) for choice in choices))
    texts = [choice for choice in choices if isinstance(choice, str)]
    numbers = [choice + 0 for choice in choices if not isinstance(choice, str)]
    if is_labelled(array):
        found = [_among_texts(as_labels(array), texts)]
        others = [choice for choice in choices if not (isinstance(choice, str) and array.type.codes_of(choice))]
        found += [_on_codes("equal", column, choice) for choice in others]
    elif column.is_text:
        found = [_among_texts(array, texts, column.text != "written")] if texts else []
        found += [_among_numbers(column, numbers)] if numbers else []
    elif values.is_date(values.value_type(array)):
        found = [
            compare("equal", column, choice) if isinstance(choice, str) else _no_date(column) for choice in choices
        ]
    else:
        found = [_among_numbers(column, [*numbers, *(_as_number(column, text) for text in texts)])]
    return reduce(pc.or_kleene, found)


def _among_texts(array: pa.Array, texts: Sequence[str], by_meaning: bool = False) -> pa.Array:
    """Say which rows hold one of some texts. `by_meaning` lets 1990/1/5 equal '1990-01-05', and TRUE equal 'true'."""
    array = values.encoded(array)
    entries = tidied(array.dictionary)
    found = pc.is_in(entries, pa.array(texts, entries.type))
    flags = [text.lower() for text in texts if text.lower() in ("true", "false")]
    if by_meaning and flags:
        found = pc.or_(found, pc.is_in(pc.utf8_lower(entries), pa.array(flags, entries.type)))
    days = [day for day in map(_as_date, texts) if day is not None]
    if by_meaning and days and (dates := values.dates_in(entries)) is not None:
        found = pc.or_(found, pc.is_in(dates, pa.array(days)))
    return pc.if_else(entries.is_valid(), found, None).take(array.indices)


def _among_numbers(column: Operand, choices: Sequence[float]) -> pa.Array:
    if len(choices) > _FEW_CHOICES and (numbers := _numbers(column)) is not None:
        kind = numbers.type if pa.types.is_floating(numbers.type) else pa.float64()
        if max(map(abs, choices)) < 2**53:
            wanted = pa.array(np.array(choices, float) + 0.0).cast(kind)
            found = pc.is_in(pc.add(numbers.cast(kind, safe=False), pa.scalar(0, kind)), wanted)  # -0.0 is 0.0
            return pc.if_else(numbers.is_valid(), found, None)
    return reduce(pc.or_kleene, (_with_number("equal", column, choice) for choice in choices))


def compare(operator: str, column: Operand, constant: Constant) -> pa.Array:
    array = column.array
    if operator == "not_equal":
        return pc.invert(compare("equal", column, constant))
    if array.null_count == len(array):
        return pa.nulls(len(array), pa.bool_())
    if (period := calendar.period_of(constant)) and (days := _days(column)) is not None:
        return _with_period(operator, days, *period)
    if operator == "equal" and (column.is_text or is_labelled(array)):
        return is_in(column, [constant])
    if is_labelled(array):
        return _labelled_order(operator, column, constant)
    if not isinstance(constant, str):
        return _with_number(operator, column, constant + 0)
    if (day := _as_date(constant)) is not None:
        return pc.call_function(operator, [values.per_value(array, partial(values.as_dates, name=column.name)), day])
    if values.parse_years(pa.array([constant])) is not None and column.text != "written" and not _is_time(constant):
        values.per_value(array, partial(values.as_dates, name=column.name))  # if the column is at fault too, say that
        raise DataError(f"Write the date {constant!r} with its year first, as in '1990-01-31'.")
    if column.is_text:
        return _text_order(operator, column, constant)
    if values.is_date(values.value_type(array)):
        return _with_time(operator, column, constant)
    if operator != "equal" and (span := span_of(constant)) and span.high > span.low:
        upper = operator in ("greater", "less_equal")
        ends = {"greater": "greater_equal", "less_equal": "less"}
        return _with_number(ends.get(operator, operator), column, span.high if upper else span.low)
    return _with_number(operator, column, _as_number(column, constant))


def _days(column: Operand) -> pa.Array | None:
    """Return a column of dates as numbers such as 20100131, which keep their order. None if it holds something else."""
    array = column.array
    if column.text == "written" or is_labelled(array):
        return None
    if calendar.holds_dates(array):
        dates = values.per_value(array, partial(values.as_dates, name=column.name))
        return pc.add(pc.add(pc.multiply(pc.year(dates), 10_000), pc.multiply(pc.month(dates), 100)), pc.day(dates))
    head = array[:64] if array[:64].null_count == 0 else array.drop_null()[:64]
    first = _numbers(column._replace(array=values.per_value(head, lambda entries: entries)))
    if first is None or 0 < (pc.max(first).as_py() or 0) < 17_000_000:  # the usual case costs no pass over the rows
        return None
    numbers = _numbers(column)
    return numbers if numbers is not None and calendar.is_year_first(np.asarray(numbers, float)) else None


def _with_period(operator: str, days: pa.Array, first: date, after: date) -> pa.Array:
    start, end = (day.year * 10_000 + day.month * 100 + day.day for day in (first, after))
    if operator == "equal":
        return pc.and_(pc.greater_equal(days, start), pc.less(days, end))
    edge = end if operator in ("greater", "less_equal") else start
    return pc.less(days, edge) if operator in ("less", "less_equal") else pc.greater_equal(days, edge)


def _is_time(text: str) -> bool:
    return bool(re.match(r"\d{4}-\d\d-\d\d[ T]\d", text))


def _as_date(text: str) -> pa.Scalar | None:
    if not re.fullmatch(r"\d{4}[-/.]\d\d?[-/.]\d\d?", text):
        return None
    dates = values.parse_dates(pa.array([text]))
    return None if dates is None else dates[0]


def _no_date(column: Operand) -> pa.Array:
    raise DataError(f"Column {column.name!r} holds dates. Compare it with one in quotes, such as '1990-01-31'.")


def _with_time(operator: str, column: Operand, constant: str) -> pa.Array:
    try:
        moment = pa.scalar(constant).cast(pa.timestamp("us"))
    except pa.ArrowInvalid:
        return _no_date(column)
    times = values.per_value(column.array, lambda entries: entries)
    times = pc.local_timestamp(times) if pa.types.is_timestamp(times.type) else times
    return pc.call_function(operator, [times.cast(moment.type), moment])


def _as_number(column: Operand, text: str) -> float:
    if pa.types.is_boolean(values.value_type(column.array)) and text.casefold() in _FLAGS:
        return _FLAGS[text.casefold()]
    if (number := values.parse_numbers(pa.array([text]))) is None:
        raise DataError(f"Column {column.name!r} holds numbers, and cannot be compared with {text!r}.")
    found: float = number[0].as_py()
    return found


def _numbers(column: Operand) -> pa.Array | None:
    """Return a column as numbers, or None for text that is not numbers throughout."""
    try:
        return values.without_nan(values.as_numbers(column.array, column.name))
    except DataError:
        if not column.is_text:
            raise
        return None


def _with_number(operator: str, column: Operand, constant: float) -> pa.Array:
    if (numbers := _numbers(column)) is None:
        point = float(max(min(constant, 1e308), -1e308))
        return _with_range(operator, column, Span(point, point), plain(point))
    return pc.call_function(operator, _alike(numbers, constant))


def _alike(numbers: pa.Array, constant: float) -> list[pa.Array | pa.Scalar]:
    """Compare in the column's own type where the constant fits it: that is faster, and float32 0.1 equals 0.1."""
    try:
        if pa.types.is_floating(numbers.type):
            return [numbers, pa.scalar(float(constant), numbers.type)]
        if constant == int(constant):
            return [numbers, pa.scalar(int(constant), numbers.type)]
    except (pa.ArrowException, OverflowError):
        pass
    return [numbers.cast(pa.float64(), safe=False), pa.scalar(float(max(min(constant, 1e308), -1e308)))]


def _with_range(operator: str, column: Operand, other: Span, text: str) -> pa.Array:
    def judge(label: str, span: Span) -> bool:
        limit = in_unit(other, span.unit)
        if span.unit and limit.unit != span.unit:
            raise DataError(f"Column {column.name!r} holds {label!r}, which is not in the unit of {text}.")
        if (verdict := compare_ranges(operator, span, limit)) is None:
            raise DataError(
                f"Column {column.name!r} is already grouped, and its group {label!r} cannot be split at {text}. "
                "Compare it with a value that falls between its groups, or with a group's label in quotes."
            )
        return verdict

    return per_range(column.array, column.name, judge, pa.bool_(), totals_are_null=True, unit=other.unit)


def _text_order(operator: str, column: Operand, constant: str) -> pa.Array:
    """Compare text by its ranges' numbers, else by a declared order, else as numbers, and only then alphabetically."""
    array = values.encoded(column.array)
    entries = tidied(array.dictionary)
    labels = entries.drop_null().to_pylist()
    alphabetical = pc.call_function(operator, [entries, pa.scalar(constant, entries.type)]).take(array.indices)
    if column.text == "written":
        return alphabetical
    if (number := values.parse_numbers(pa.array([constant]))) is None:
        spans = spans_of(labels)
        if spans and (span := spans.get(constant) or span_of(constant)):
            return _with_range(operator, column, span, repr(constant))
    if array.type.ordered and (number is None or constant in labels):
        if constant not in labels:
            raise DataError(f"Column {column.name!r} has no level {constant!r}. {suggestion(constant, labels)}")
        return pc.call_function(operator, _alike(array.indices, entries.to_pylist().index(constant)))
    if number is None and not re.search(r"\d", constant) and len(spans_of(labels)) > len(labels) / 2:
        raise DataError(f"Column {column.name!r} holds numbers or ranges, and cannot be compared with {constant!r}.")
    if number is None or holds_codes(entries) or re.match(_CODE, constant):
        return alphabetical
    numeric = _with_number(operator, column, number[0].as_py())
    if column.text == "declared" and _numbers(column) is not None and pc.any(pc.xor(numeric, alphabetical)).as_py():
        raise DataError(
            Message(
                "Column {column!r} holds digits as text, so {constant!r} could be compared as a number or as a code. "
                "For a number, leave out the quotes. For alphabetical order, add {advice}.",
                column=column.name,
                constant=constant,
                advice=remedy(text=column.name),
            )
        )
    return numeric


def _on_codes(operator: str, column: Operand, constant: Constant) -> pa.Array:
    """Compare a labelled variable with a number.

    A number is a code, as in Stata. Where the labels are ranges, a number that is no code is set against those.
    """
    kind, codes = column.array.type, column._replace(array=column.array.storage)
    if isinstance(constant, str) and not codes.is_text:
        if (number := values.parse_numbers(pa.array([constant]))) is None:
            return pc.if_else(codes.array.is_valid(), False, None)
        constant = number[0].as_py()
    if isinstance(constant, str) or codes.is_text or not kind.ranges:
        return compare(operator, codes, constant)
    labels = column._replace(array=as_labels(column.array))
    plain_numbers = values.parse_numbers(pa.array(list(kind.ranges))) is not None
    if plain_numbers or not min(kind.labels) <= constant <= max(kind.categories):
        is_code = constant in kind.labels and not plain_numbers and operator == "equal"
        return compare(operator, codes if is_code else labels, constant)
    own = kind.ranges.get(kind.labels.get(constant))
    rival = next((label for label, span in kind.ranges.items() if span.low == constant and span != own), None)
    if rival and own and math.isfinite(own.low) and own.high > own.low:
        raise DataError(
            f"In {column.name!r}, {constant} is the code of {kind.labels[constant]!r} and the start of {rival!r}. "
            "Write the label that you mean, in quotes."
        )
    return compare(operator, codes, constant)


def _labelled_order(operator: str, column: Operand, constant: Constant) -> pa.Array:
    kind = column.array.type
    if not isinstance(constant, str) or values.parse_numbers(pa.array([constant])) is not None:
        return _on_codes(operator, column, constant)
    if kind.ranges and span_of(constant):
        return _text_order(operator, column._replace(array=as_labels(column.array)), constant)
    if not (codes := kind.codes_of(constant)):
        known = listing((f"{label!r} ({code})" for code, label in kind.labels.items()), 20)
        raise DataError(f"Column {column.name!r} has no label {constant!r}. Its labels and codes are {known}.")
    return compare(operator, column._replace(array=column.array.storage), codes[0])


def compare_columns(operator: str, left: Operand, right: Operand) -> pa.Array:
    names, equality = (left.name, right.name), operator in ("equal", "not_equal")
    by_label = equality and all(side.is_text or is_labelled(side.array) for side in (left, right))
    pair = [values.per_value(shown(s.array) if by_label else s.array, lambda entries: entries) for s in (left, right)]
    if any(array.null_count == len(array) for array in pair):
        return pa.nulls(len(pair[0]), pa.bool_())
    if all(values.is_text(array.type) for array in pair):
        inferred = [values.infer(array) for array in pair]
        if "written" not in (left.text, right.text) and not any(values.is_text(array.type) for array in inferred):
            pair = inferred
        elif equality:
            pair = [tidied(array).cast(pa.large_string()) for array in pair]
        else:
            raise DataError(
                f"Columns {names[0]!r} and {names[1]!r} hold text, which can be compared only with == or !=."
            )
    if any(values.is_date(array.type) for array in pair):
        pair = list(map(values.as_dates, pair, names))
    elif not all(values.is_text(array.type) for array in pair):
        pair = [values.without_nan(array) for array in map(values.as_numbers, pair, names)]
        if pair[0].type != pair[1].type:
            pair = [values.widen(array).cast(pa.float64(), safe=False) for array in pair]
    return pc.call_function(operator, pair)
