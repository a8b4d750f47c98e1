"""Turn one batch into the digits of a key and the amounts to sum.

Nothing is filtered here. Each condition, event and missing value becomes a digit of its own, so every row lands in
some cell and `resolve` can say afterwards what became of it. A condition on columns that are cheap digits anyway is
not even evaluated per row: `resolve` evaluates it on the cells.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.base.messages import Message, remedy
from jaxapc.engine.cells.rows import IN_WHERE, Rows
from jaxapc.engine.cells.tally import check_total
from jaxapc.engine.counting.request import WEIGHT, Request
from jaxapc.errors import DataError, JaxapcError, number
from jaxapc.language import values
from jaxapc.language.conditions import Condition, column_text
from jaxapc.language.evaluation import evaluate
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labelled import is_labelled, shown
from jaxapc.language.words import looks_like_code
from jaxapc.sources.reader import Batch

_SMALL_DICTIONARY = 64


class Key(NamedTuple):
    role: Literal["column", "cut", "where", "event", "absent"]
    name: str | int


class DigitColumn(NamedTuple):
    array: pa.Array
    edges: tuple[float, ...] = ()
    untyped: bool = False


class Prepared(NamedTuple):
    rows: int
    digits: dict[Key, DigitColumn]
    amounts: dict[str, NDArray[Any]]
    filtered: Rows | None = None  # set if the conditions have been applied already
    measured: tuple[NDArray[Any], ...] = ()  # at their stored width; what lies under a null is arbitrary


def prepare(request: Request, batch: Batch, untyped: Collection[str]) -> Prepared:
    try:
        return _prepare(request, batch, untyped)
    except DataError:
        if not request.where:
            raise
    # The bad value may be in a row that a condition removes, and then it is no error.
    filtered = Rows()
    # A dictionary keeps all its labels when rows go, and with them their unit.
    batch = Batch(batch.rows, {n: values.encoded(a) if values.is_text(a.type) else a for n, a in batch.columns.items()})
    for condition in request.where:
        mask = evaluated(condition, batch, untyped)
        kept, unknown = mask.true_count, mask.null_count
        undecided = {f"{IN_WHERE} {condition.text}": unknown} if unknown else {}
        filtered += Rows(filtered={condition.text: batch.rows - kept}, undecided=undecided)
        batch = Batch(kept, {name: array.filter(mask) for name, array in batch.columns.items()})
        if not kept:
            return Prepared(0, {}, {}, filtered)
    return _prepare(replace(request, where=()), batch, untyped)._replace(filtered=filtered)


def ruled_out(request: Request, constants: Batch | None, untyped: Collection[str]) -> Rows | None:
    """Return the account of a piece that need not be read, since the conditions fail on columns that are constant in
    it.
    """
    for condition in request.where if constants and constants.columns else ():
        assert constants
        if not set(condition.columns) <= set(constants.columns):
            break  # this one might remove some of the rows, and each row is listed under the first that does
        try:
            kept = evaluated(condition, Batch(1, constants.columns), untyped)[0].as_py()
        except JaxapcError:
            break
        if not kept:
            undecided = {f"{IN_WHERE} {condition.text}": constants.rows} if kept is None else {}
            return Rows(constants.rows, filtered={condition.text: constants.rows}, undecided=undecided)
    return None


def evaluated(condition: Condition, batch: Batch, untyped: Collection[str]) -> pa.Array:
    columns = {name: batch.columns[name] for name in condition.columns}
    return evaluate(condition, columns, untyped, batch.rows)


def _prepare(request: Request, batch: Batch, untyped: Collection[str]) -> Prepared:
    levelled = {variable.column for variable in request.variables if not variable.edges}
    digits: dict[Key, DigitColumn] = {}

    def add_column(name: str) -> None:
        digits[Key("column", name)] = DigitColumn(shown(batch.columns[name]), untyped=name in untyped)

    def is_cheap(name: str) -> bool:
        array = batch.columns[name]
        small = pa.types.is_dictionary(array.type) and len(array.dictionary) <= _SMALL_DICTIONARY
        if name in untyped or is_labelled(array) or (pa.types.is_dictionary(array.type) and array.type.ordered):
            return False  # its digit would not say all that a condition needs
        return name in levelled or small or pa.types.is_boolean(array.type)

    def add_condition(key: Key, condition: Condition, per_row: bool = False) -> None:
        opaque = isinstance(condition.tree, pc.Expression) or not condition.columns
        if per_row or opaque or not all(map(is_cheap, condition.columns)):
            digits[key] = DigitColumn(evaluated(condition, batch, untyped))
        else:
            for name in condition.columns:
                add_column(name)

    # Events come first, as the most significant digits: they are rare, so the busy slots stay together in cache.
    for event in request.events:
        if event.condition and not request.count_column(event):
            add_condition(Key("event", event.name), event.condition, per_row=event.column is not None)
    for i, condition in enumerate(request.where):
        add_condition(Key("where", i), condition)
    numbers = {}
    for name in request.amount_columns:
        numbers[name], absent = _amount(request, batch.columns[name], name)
        if absent is not None:
            digits[Key("absent", name)] = DigitColumn(absent)
    for variable in request.variables:
        if variable.edges:
            to_cut = variable.numbers_to_cut(batch.columns[variable.column], request.stored_cuts.get(variable.column))
            digits[Key("cut", variable.name)] = DigitColumn(to_cut, variable.edges)
        else:
            add_column(variable.column)
    measured = []
    for variable in request.measured:
        found = _measurements(batch.columns[variable.column], variable.column)
        measured.append(raw_values(found))
        if found.null_count:
            digits[Key("absent", variable.column)] = DigitColumn(found.is_null())
    if request.bounded and request.exposure:
        _check_bounded(request, numbers, digits)
    return Prepared(batch.rows, digits, _amounts(request, numbers), measured=tuple(measured))


def raw_values(array: pa.Array) -> NDArray[Any]:
    """Return a numeric array's buffer without a copy. What lies under a null is arbitrary."""
    if pa.types.is_floating(array.type):
        letter = "f"
    elif pa.types.is_signed_integer(array.type):
        letter = "i"
    else:
        letter = "u"
    width = array.type.byte_width
    return np.frombuffer(array.buffers()[1], f"{letter}{width}", len(array), array.offset * width)


def _measurements(array: pa.Array, name: str) -> pa.Array:
    numbers = values.as_numbers(array, name)
    if not pa.types.is_floating(numbers.type):
        return numbers
    raw = raw_values(numbers)
    if max(-float(raw.min()), float(raw.max())) < values.LARGEST_MEASUREMENT:  # false for NaN
        return numbers
    if not (is_nan := pc.is_nan(numbers)).true_count:
        values.check_measurements(np.asarray(numbers.drop_null()), name)
        return numbers
    if values.is_text(values.value_type(array)):
        raise values.not_a_measurement(name, array.filter(is_nan)[0].as_py())
    return _measurements(values.without_nan(numbers), name)


def _amount(request: Request, array: pa.Array, name: str) -> tuple[NDArray[Any], pa.Array | None]:
    """Return the column as int64 or float64 with 0 for null, and where the nulls were."""
    numbers = values.as_numbers(array, name)
    absent = numbers.is_null() if numbers.null_count else None
    whole = pa.types.is_integer(numbers.type) and not pa.types.is_uint64(numbers.type)
    amounts = (
        (numbers.fill_null(0) if absent else numbers).to_numpy().astype(np.int64 if whole else np.float64, copy=False)
    )
    if not (amounts.min() >= 0 and amounts.max() < np.inf):  # NaN fails both
        odd = amounts[~((amounts >= 0) & (amounts < np.inf))][0]
        role = {request.exposure: "An exposure", request.weight: "A weight"}.get(name, "A count of events")
        cure = Message("To leave such rows out, add {advice}", advice=remedy(where=f"{column_text(name)} >= 0"))
        if looks_like_code(odd):  # a condition would leave the exposure of a withheld count in the other source
            cure = Message(
                "If that means unknown or withheld, add {advice}", advice=values.declaring_unknown(name, int(odd))
            )
        value = "NaN" if np.isnan(odd) else number(odd)
        raise DataError(
            Message(
                "Column {column!r} holds {value}. {role} must be finite and not negative. {cure}.",
                column=name,
                value=value,
                role=role,
                cure=cure,
            )
        )
    return amounts, absent


def _check_bounded(request: Request, numbers: dict[str, NDArray[Any]], digits: dict[Key, DigitColumn]) -> None:
    """Refuse more events than births in any one row, since adding rows up could hide it."""
    assert request.exposure
    births = numbers[request.exposure]
    absent = digits.get(Key("absent", request.exposure))
    known = np.True_ if absent is None else ~absent.array.to_numpy(zero_copy_only=False)
    for column in filter(None, map(request.count_column, request.events)):
        if len(over := np.flatnonzero((numbers[column] > births) & known)):
            raise DataError(
                Message(
                    "A row has more events than births: {column!r} is {events:number} and {exposure!r} is "
                    "{births:number}. A logistic model needs events out of births; for person-time use "
                    "{--family poisson}.",
                    column=column,
                    events=numbers[column][over[0]],
                    exposure=request.exposure,
                    births=births[over[0]],
                )
            )


def _amounts(request: Request, numbers: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """Return each row's share of the sums that the measures need."""
    weight = numbers[request.weight] if request.weight else None

    def weighted(name: str) -> NDArray[Any]:
        if weight is None:
            return numbers[name]
        whole = weight.dtype.kind == numbers[name].dtype.kind == "i"
        check_total(float(weight.max()) * float(numbers[name].max()), whole)
        return np.asarray(numbers[name] * weight)

    amounts = {event.name: weighted(column) for event in request.events if (column := request.count_column(event))}
    if weight is not None and (not request.exposure or len(amounts) < len(request.events)):
        amounts[WEIGHT] = weight
    if request.exposure:
        amounts[EXPOSURE] = weighted(request.exposure)
    return amounts
