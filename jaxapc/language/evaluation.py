"""Evaluate a parsed condition or formula on columns. A condition is null where a missing value leaves it open."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.errors import DataError, OptionError
from jaxapc.language import values
from jaxapc.language.arithmetic import calculate, choose
from jaxapc.language.comparing import Operand, compare, compare_columns, is_in
from jaxapc.language.conditions import (
    Among,
    Arithmetic,
    Choice,
    Column,
    Compare,
    Condition,
    IsIn,
    IsNull,
    Literal,
    Logic,
    Node,
)
from jaxapc.language.labelled import is_labelled, shown
from jaxapc.language.matching import among


def evaluate(
    condition: Condition, columns: Mapping[str, pa.Array], untyped: Collection[str] = (), rows: int = 0
) -> pa.Array:
    """Say for each row whether it meets a condition.

    `untyped` names the columns that are text only because they come from a text file. `rows` is needed only if the
    condition names no column.
    """
    if isinstance(condition.tree, pc.Expression):
        return _expression(condition, columns or {"row": pa.nulls(rows)}, untyped)
    return _Evaluator(condition, columns, untyped, rows).test(condition.tree)


def derive(formula: Condition, columns: Mapping[str, pa.Array], untyped: Collection[str], rows: int = 0) -> pa.Array:
    """Work out a formula for each row. The arguments are those of `evaluate`."""
    return _Evaluator(formula, columns, untyped, rows).value(formula.tree).array


def operand(condition: Condition, name: str, array: pa.Array, untyped: Collection[str]) -> Operand:
    if name in condition.written:
        return Operand(array, name, "written")
    return Operand(array, name, "untyped" if name in untyped else "declared")


def _expression(condition: Condition, columns: Mapping[str, pa.Array], untyped: Collection[str]) -> pa.Array:
    import pyarrow.dataset

    table = pa.table({n: values.per_value(a, values.infer) if n in untyped else shown(a) for n, a in columns.items()})
    try:
        result = pyarrow.dataset.dataset(table).to_table(columns={"x": condition.tree}, use_threads=False)["x"]
    except pa.ArrowException as error:
        raise OptionError(f"Cannot apply {condition.text}: {str(error).splitlines()[0]}") from None
    return values.as_flags(values.simplify(result.combine_chunks(), condition.text), condition.text)


@dataclass(frozen=True)
class _Evaluator:
    condition: Condition
    columns: Mapping[str, pa.Array]
    untyped: Collection[str]
    rows: int  # where there is no column to tell it

    def test(self, node: Node) -> pa.Array:
        found = self.value(node)
        return values.as_flags(found.array, found.name)

    def value(self, node: Node) -> Operand:
        if isinstance(node, Column):
            return operand(self.condition, node.name, self.columns[node.name], self.untyped)
        return Operand(self._array(node), self.condition.text)

    def _array(self, node: Node) -> pa.Array:
        match node:
            case Literal(value):
                rows = max(map(len, self.columns.values()), default=self.rows)
                if value is None:
                    return pa.nulls(rows, pa.bool_())
                huge = isinstance(value, int) and abs(value) >= 2**63
                return pa.repeat(float(max(min(value, 1e308), -1e308)) if huge else value, rows)
            case Logic("not", (inner,)):
                return pc.invert(self.test(inner))
            case Logic(operator, (first, *rest)):
                found = self.test(first)
                for inner in rest:
                    found = self._joined(operator, found, inner)
                return found
            case IsNull(inner):
                array = self.value(inner).array
                return values.per_value(array.storage if is_labelled(array) else array, _is_null).fill_null(True)
            case IsIn(inner, choices):
                return is_in(self.value(inner), choices)
            case Compare(operator, left, Literal(value)) if value is not None:
                return compare(operator, self.value(left), value)
            case Compare(operator, left, right):
                return compare_columns(operator, self.value(left), self.value(right))
            case Arithmetic(operator, left, right):
                return calculate(operator, self.value(left), self.value(right))
            case Choice(inner, then, otherwise):
                test = self.test(inner)
                return choose(test, self._only(test).value(then), self._only(pc.invert(test)).value(otherwise))
            case Among(names, combinations):
                return among([self.columns[name] for name in names], combinations)
        raise AssertionError(node)

    def _joined(self, operator: str, so_far: pa.Array, node: Node) -> pa.Array:
        """Join one more test with `and` or `or`.

        In `age != 'x' and age > 20`, a row that the first part settles cannot raise an error in the second.
        """
        join = pc.and_kleene if operator == "and" else pc.or_kleene
        try:
            return join(so_far, self.test(node))
        except DataError:
            undecided = so_far if operator == "and" else pc.invert(so_far)
            if not undecided.false_count:
                raise
            return join(so_far, self._only(undecided.fill_null(True)).test(node))

    def _only(self, wanted: pa.Array) -> "_Evaluator":
        """Return the same rows, with text missing in those not wanted.

        Only text can hold a value that has no meaning.
        """

        def masked(array: pa.Array) -> pa.Array:
            if not values.is_text(values.value_type(array)):
                return array
            array = values.encoded(array)
            indices = pc.if_else(wanted, array.indices, pa.scalar(None, array.indices.type))
            return pa.DictionaryArray.from_arrays(indices, array.dictionary, ordered=array.type.ordered, safe=False)

        return replace(self, columns={name: masked(array) for name, array in self.columns.items()})


def _is_null(array: pa.Array) -> pa.Array:
    if values.is_text(array.type):  # as a text file spells a missing float
        return pc.or_kleene(array.is_null(), pc.is_in(array, pa.array(["NaN", "nan"])))
    return array.is_null(nan_is_null=True)
