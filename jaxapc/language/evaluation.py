"""Evaluate a parsed condition on columns: true, false, or null where a missing value leaves it open."""

from collections.abc import Collection, Mapping
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.errors import DataError, OptionError
from jaxapc.language import values
from jaxapc.language.conditions import Column, Comparison, Condition, Constant, IsIn, IsNull, Logic, Node


def evaluate(condition: Condition, columns: Mapping[str, pa.Array], untyped: Collection[str] = ()) -> pa.Array:
    """`untyped` names the columns that are text only because they come from a text file."""
    if isinstance(condition.tree, pc.Expression):
        return _expression(condition, columns, untyped)
    return _node(condition.tree, columns)


def _expression(condition: Condition, columns: Mapping[str, pa.Array], untyped: Collection[str]) -> pa.Array:
    import pyarrow.dataset

    table = pa.table({name: values.per_value(a, values.infer) if name in untyped else a for name, a in columns.items()})
    try:
        result = pyarrow.dataset.dataset(table).to_table(columns={"x": condition.tree}, use_threads=False)["x"]
    except pa.ArrowException as error:
        raise OptionError(f"Cannot apply {condition.text}: {str(error).splitlines()[0]}") from None
    return values.as_flags(values.simplify(result.combine_chunks(), condition.text), condition.text)


def _node(node: Node, columns: Mapping[str, pa.Array]) -> pa.Array:
    match node:
        case Logic("not", (operand,)):
            return pc.invert(_node(operand, columns))
        case Logic(operator, operands):
            return reduce(pc.and_kleene if operator == "and" else pc.or_kleene, (_node(o, columns) for o in operands))
        case Column(name):
            return values.as_flags(columns[name], name)
        case IsNull(Column(name)):
            return values.per_value(columns[name], _is_null).fill_null(True)
        case IsIn(Column(name), choices):
            return values.per_value(columns[name], partial(_is_in, name, choices))
        case Comparison(operator, Column(name), other):
            if isinstance(other, Column):
                return _compare_columns(operator, name, other.name, columns)
            return values.per_value(columns[name], partial(_compare, operator, name, other))


def _is_null(array: pa.Array) -> pa.Array:
    if values.is_text(array.type):  # as a text file spells a missing float
        return pc.or_kleene(array.is_null(), pc.is_in(array, pa.array(["NaN", "nan"])))
    return array.is_null(nan_is_null=True)


def _is_in(name: str, choices: tuple[Constant, ...], array: pa.Array) -> pa.Array:
    if values.is_text(array.type) and all(isinstance(choice, str) for choice in choices):
        return pc.if_else(array.is_valid(), pc.is_in(array, pa.array(choices, array.type)), None)
    nowhere = pc.if_else(array.is_valid(), False, None)
    return reduce(pc.or_kleene, (_compare("equal", name, choice, array) for choice in choices), nowhere)


def _compare(operator: str, name: str, constant: Constant, array: pa.Array) -> pa.Array:
    if array.null_count == len(array):
        return pa.nulls(len(array), pa.bool_())
    if isinstance(constant, str):
        text = pa.array([constant])
        date = values.parse_dates(text) if " " not in constant and "T" not in constant else None
        if date is not None and (values.is_date(array.type) or operator not in ("equal", "not_equal")):
            return pc.call_function(operator, [values.as_dates(array, name), date[0]])
        if values.is_text(array.type):
            return pc.call_function(operator, [array, pa.scalar(constant, array.type)])
        if (number := values.parse_numbers(text)) is None:
            raise DataError(f"Column {name!r} holds {array.type} values and cannot be compared with {constant!r}.")
        constant = number[0].as_py()
    numbers = values.without_nan(values.as_numbers(array, name))
    return pc.call_function(operator, _alike(numbers, constant + 0))  # type: ignore[operator]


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


def _compare_columns(operator: str, left: str, right: str, columns: Mapping[str, pa.Array]) -> pa.Array:
    names = left, right
    pair = [values.per_value(columns[name], lambda entries: entries) for name in names]
    if any(array.null_count == len(array) for array in pair):
        return pa.nulls(len(pair[0]), pa.bool_())
    if all(values.is_text(array.type) for array in pair):
        inferred = [values.infer(array) for array in pair]
        if not any(values.is_text(array.type) for array in inferred):
            pair = inferred
        elif operator not in ("equal", "not_equal"):
            raise DataError(f"Columns {left!r} and {right!r} hold text, which can be compared only with == or !=.")
    if any(values.is_date(array.type) for array in pair):
        pair = list(map(values.as_dates, pair, names))
    elif not values.is_text(pair[0].type) or not values.is_text(pair[1].type):
        pair = [values.without_nan(array) for array in map(values.as_numbers, pair, names)]
        if pair[0].type != pair[1].type:
            pair = [values.widen(array).cast(pa.float64(), safe=False) for array in pair]
    return pc.call_function(operator, pair)
