"""Parse conditions. Python's parser gives the syntax tree; nothing in it is ever executed."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import TypeAlias

import pyarrow.compute as pc

from jaxapc.errors import OptionError

MOST_CHARACTERS = 100_000
MOST_DEPTH = 50

Constant: TypeAlias = bool | int | float | str

_OPERATORS = {
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_MIRRORED = {"less": "greater", "greater": "less", "less_equal": "greater_equal", "greater_equal": "less_equal"}
_WORDS = {"true": True, "false": False, "TRUE": True, "FALSE": False, "null": None, "NULL": None}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`([^`]+)`""")


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Comparison:
    operator: str  # the name of a pyarrow.compute function
    column: Column
    other: Column | Constant


@dataclass(frozen=True)
class IsIn:
    column: Column
    choices: tuple[Constant, ...]


@dataclass(frozen=True)
class IsNull:
    column: Column


@dataclass(frozen=True)
class Logic:
    operator: str  # and, or, not
    operands: tuple["Node", ...]


Node: TypeAlias = Column | Comparison | IsIn | IsNull | Logic


@dataclass(frozen=True, eq=False)
class Condition:
    text: str
    tree: Node | pc.Expression
    columns: tuple[str, ...]


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.quoted: dict[str, str] = {}
        self.columns: dict[str, None] = {}
        self.source = _QUOTED.sub(self._stand_in, text).replace("\n", " ").strip()

    def _stand_in(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        self.quoted[name := f"__quoted_{len(self.quoted)}__"] = match[1]
        return f" {name} "

    def refuse(self, reason: str) -> OptionError:
        shown = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        return OptionError(f"Cannot read the condition {shown!r}: {reason}.")

    def parse(self) -> Node:
        if len(self.text) > MOST_CHARACTERS:
            raise self.refuse(f"it is longer than {MOST_CHARACTERS:,} characters")
        bare = _QUOTED.sub("", self.source)
        try:
            if "#" in bare:  # Python would drop the rest of the line
                raise SyntaxError
            tree = ast.parse(self.source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            if re.search(r"(?<![=!<>])=(?!=)", bare):
                raise self.refuse("write == to compare") from None
            raise self.refuse(
                "write it like \"age >= 20 and race in ('white', 'black')\", with backticks around odd column names"
            ) from None
        if any(isinstance(node, ast.Call) for node in ast.walk(tree)):
            raise self.refuse("conditions cannot call functions")
        return self.node(tree, 0)

    def node(self, node: ast.expr, depth: int) -> Node:
        if depth > MOST_DEPTH:
            raise self.refuse(f"it is nested more than {MOST_DEPTH} deep")
        if isinstance(node, ast.BoolOp):
            operator = "and" if isinstance(node.op, ast.And) else "or"
            return Logic(operator, tuple(self.node(value, depth + 1) for value in node.values))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return Logic("not", (self.node(node.operand, depth + 1),))
        if isinstance(node, ast.Compare):
            tests = tuple(map(self.comparison, [node.left, *node.comparators], node.ops, node.comparators))
            return tests[0] if len(tests) == 1 else Logic("and", tests)
        return self.column(node)

    def comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Node:
        test: Node
        if isinstance(operator, ast.Is | ast.IsNot):
            if self.operand(right) is not None:
                raise self.refuse("'is' goes with null; write == to compare values")
            test = IsNull(self.column(left))
        elif isinstance(operator, ast.In | ast.NotIn):
            items = right.elts if isinstance(right, ast.Tuple | ast.List | ast.Set) else [right]
            test = IsIn(self.column(left), tuple(map(self.constant, items)))
        else:
            name, first, second = _OPERATORS[type(operator)], self.operand(left), self.operand(right)
            if first is None or second is None:
                raise self.refuse("write 'is null' or 'is not null' to test for missing values")
            if isinstance(first, Column):
                return Comparison(name, first, second)
            return Comparison(_MIRRORED.get(name, name), self.column(right), first)
        return Logic("not", (test,)) if isinstance(operator, ast.IsNot | ast.NotIn) else test

    def column(self, node: ast.expr) -> Column:
        if not isinstance(operand := self.operand(node), Column):
            raise self.refuse(f"{ast.unparse(node)} stands where a column is needed")
        return operand

    def constant(self, node: ast.expr) -> Constant:
        if (operand := self.operand(node)) is None or isinstance(operand, Column):
            raise self.refuse("'in' takes numbers or quoted text; test for missing values with 'is null'")
        return operand

    def operand(self, node: ast.expr) -> Column | Constant | None:
        match node:
            case ast.Constant(value=bool() | int() | float() | str() | None as value):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as size)):
                return -size
            case ast.Name(id=word) if word in _WORDS:
                return _WORDS[word]
            case ast.Name() | ast.Attribute():
                name = ast.get_source_segment(self.source, node) or ""
                if re.fullmatch(r"[\w.]+", name):  # dots are common in names from R
                    self.columns[name := self.quoted.get(name, name)] = None
                    return Column(name)
        raise self.refuse("only columns, numbers, quoted text, comparisons, in, is null, and, or and not are allowed")


def parse_condition(condition: str | pc.Expression, columns: Collection[str] = ()) -> Condition:
    """Text that names one of `columns` outright is that column, and needs no backticks."""
    if isinstance(condition, pc.Expression):
        # An Expression does not list its fields. Its text shows them, and a column too many does no harm.
        text = str(condition)
        named = [name for name in columns if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text)]
        return Condition(text, condition, tuple(named))
    if not isinstance(condition, str):
        raise OptionError(f"A condition is text or a pyarrow.compute.Expression, not {condition!r}.")
    if condition.strip().casefold() in {name.strip().casefold() for name in columns}:
        name = condition if condition in columns else condition.strip()
        return Condition(name, Column(name), (name,))
    parser = _Parser(condition)
    return Condition(condition.strip(), parser.parse(), tuple(parser.columns))
