"""Parse conditions and formulas. Python's parser gives the syntax tree; nothing in it is ever executed."""

import ast
import keyword
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import pyarrow.compute as pc

from jaxapc.errors import OptionError
from jaxapc.language.words import tidy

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
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**"}
_EXAMPLES = {
    "condition": "\"age >= 20 and race in ('white', 'black')\"",
    "formula": "\"(b3 - v011) / 12\" or \"'low' if grams < 2500 else 'normal'\"",
}
_MIRRORED = {"less": "greater", "greater": "less", "less_equal": "greater_equal", "greater_equal": "less_equal"}
_WORDS = {"true": True, "false": False, "TRUE": True, "FALSE": False, "null": None, "NULL": None}
_QUOTED = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`([^`]+)`""")


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Literal:
    value: Constant | None


@dataclass(frozen=True)
class Arithmetic:
    operator: str  # one of + - * / // % **
    left: "Node"
    right: "Node"


@dataclass(frozen=True)
class Choice:
    test: "Node"
    then: "Node"
    otherwise: "Node"


@dataclass(frozen=True)
class Compare:
    operator: str  # the name of a pyarrow.compute function
    left: "Node"  # never a Literal
    right: "Node"


@dataclass(frozen=True)
class IsIn:
    operand: "Node"
    choices: tuple[Constant, ...]


@dataclass(frozen=True)
class IsNull:
    operand: "Node"


@dataclass(frozen=True)
class Logic:
    operator: str  # and, or, not
    operands: tuple["Node", ...]


@dataclass(frozen=True)
class Among:
    """This tests whether a row's values are one of some combinations. jaxapc makes these; users cannot write them."""

    columns: tuple[str, ...]
    combinations: tuple[tuple[str, ...], ...]  # of labels


Node: TypeAlias = Column | Literal | Arithmetic | Choice | Compare | IsIn | IsNull | Logic | Among


@dataclass(frozen=True, eq=False)
class Condition:
    """This is a parsed condition, or the formula of a derived column."""

    text: str
    tree: Node | pc.Expression
    columns: tuple[str, ...]
    written: tuple[str, ...] = ()  # the columns that --text keeps as written


def walk(node: Node | pc.Expression) -> Iterator[Node]:
    """Yield the node and all below it."""
    if isinstance(node, pc.Expression):
        return
    yield node
    for field in vars(node).values():
        for child in field if isinstance(field, tuple) else [field]:
            if isinstance(child, Node):
                yield from walk(child)


def column_text(name: str) -> str:
    """Return a column's name as a condition must spell it."""
    return name if name.isidentifier() and not keyword.iskeyword(name) and name not in _WORDS else f"`{name}`"


class _ConditionParser:
    def __init__(self, text: str, noun: str) -> None:
        self.text, self.noun = text, noun
        self.quoted: dict[str, str] = {}
        self.columns: dict[str, None] = {}
        self.source = re.sub("[\n\r\f]", " ", _QUOTED.sub(self._stand_in, text)).strip()
        self.bytes = self.source.encode(errors="replace")  # in which the tree gives its positions

    def _stand_in(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        self.quoted[name := f"__quoted_{len(self.quoted)}__"] = match[1]
        return f" {name} "

    def refuse(self, reason: str) -> OptionError:
        shown = self.text if len(self.text) <= 200 else self.text[:200] + "..."
        return OptionError(f"Cannot read the {self.noun} {shown!r}: {reason}.")

    def parse(self) -> Node:
        if len(self.text) > MOST_CHARACTERS:
            raise self.refuse(f"it is longer than {MOST_CHARACTERS:,} characters")
        bare = _QUOTED.sub("", self.source)
        if re.search(r"(?<![\w.])(1[7-9]|2[01])\d\d-\d\d?-\d\d?(?![\w.])", bare):  # Python would subtract
            raise self.refuse("put quotes around a date, as in '1990-01-31'")
        try:
            if "#" in bare:  # Python would drop the rest of the line
                raise SyntaxError
            tree = ast.parse(self.source, mode="eval").body
        except (RecursionError, MemoryError):
            raise self.refuse(f"it is nested more than {MOST_DEPTH} deep") from None
        except (SyntaxError, ValueError):
            if re.search(r"(?<![=!<>])=(?!=)", bare):
                raise self.refuse("write == to compare") from None
            if re.search(r"(?<![\w.])0\d", bare):
                raise self.refuse("put quotes around a code that starts with 0") from None
            raise self.refuse(f"write it like {_EXAMPLES[self.noun]}, with backticks around odd column names") from None
        if any(isinstance(node, ast.Call) for node in ast.walk(tree)):
            raise self.refuse(f"a {self.noun} cannot call functions")
        return self.node(tree, 0)

    def node(self, node: ast.expr, depth: int) -> Node:
        if depth > MOST_DEPTH:
            raise self.refuse(f"it is nested more than {MOST_DEPTH} deep")
        inner = partial(self.node, depth=depth + 1)
        match node:
            case ast.BoolOp(op=operator, values=operands):
                tests = tuple(self.test(inner(operand)) for operand in operands)
                return Logic("and" if isinstance(operator, ast.And) else "or", tests)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return Logic("not", (self.test(inner(operand)),))
            case ast.Compare(left=first, ops=operators, comparators=rest):
                pairs = zip([first, *rest], operators, rest, strict=False)
                tests = tuple(self.comparison(inner(left), op, right, inner) for left, op, right in pairs)
                return tests[0] if len(tests) == 1 else Logic("and", tests)
            case ast.IfExp(test=test, body=then, orelse=otherwise):
                return Choice(self.test(inner(test)), inner(then), inner(otherwise))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
                return Arithmetic(_ARITHMETIC[type(operator)], inner(left), inner(right))
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr() | ast.BitXor()):
                raise self.refuse("write and for &, or for |, and ** for ^")
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as size)):
                return Literal(-size)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return Arithmetic("-", Literal(0), inner(operand))
            case ast.Constant(value=str() as text):
                return Literal(tidy(text))
            case ast.Constant(value=bool() | int() | float() | None as value):
                return Literal(value)
            case ast.Name(id=word) if word in _WORDS:
                return Literal(_WORDS[word])
            case ast.Name() | ast.Attribute():
                name = self.bytes[node.col_offset : node.end_col_offset].decode()
                if re.fullmatch(r"[\w.]+", name):  # dots are common in names from R
                    self.columns[name := self.quoted.get(name, name)] = None
                    return Column(name)
        raise self.refuse(
            "only columns, numbers, quoted text, arithmetic, comparisons, in, is null, and, or, not and if-else are "
            "allowed"
        )

    def test(self, node: Node) -> Node:
        if isinstance(node, Literal):
            raise self.refuse(f"{node.value!r} stands where a column is needed")
        return node

    def comparison(self, left: Node, operator: ast.cmpop, right: ast.expr, inner: Callable[[ast.expr], Node]) -> Node:
        test: Node
        if isinstance(operator, ast.Is | ast.IsNot):
            if inner(right) != Literal(None):
                raise self.refuse("'is' goes with null; write == to compare values")
            test = IsNull(self.test(left))
        elif isinstance(operator, ast.In | ast.NotIn):
            items = right.elts if isinstance(right, ast.Tuple | ast.List | ast.Set) else [right]
            test = IsIn(self.test(left), tuple(self.constant(inner(item)) for item in items))
        else:
            name, other = _OPERATORS[type(operator)], inner(right)
            if Literal(None) in (left, other):
                raise self.refuse("write 'is null' or 'is not null' to test for missing values")
            if isinstance(left, Literal):
                return Compare(_MIRRORED.get(name, name), self.test(other), left)
            return Compare(name, left, other)
        return Logic("not", (test,)) if isinstance(operator, ast.IsNot | ast.NotIn) else test

    def constant(self, node: Node) -> Constant:
        if not isinstance(node, Literal) or node.value is None:
            raise self.refuse("'in' takes numbers or quoted text; test for missing values with 'is null'")
        return node.value


def parse_condition(
    condition: str | pc.Expression, columns: Collection[str] = (), written: Collection[str] = ()
) -> Condition:
    """Parse a condition from text or from an Arrow expression.

    Text that names one of `columns` outright is that column, and needs no backticks.
    """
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
    parser = _ConditionParser(condition, "condition")
    return _parsed(parser, parser.test(parser.parse()), written)


def parse_formula(formula: str, written: Collection[str] = ()) -> Condition:
    parser = _ConditionParser(formula, "formula")
    return _parsed(parser, parser.parse(), written)


def _parsed(parser: _ConditionParser, tree: Node, written: Collection[str]) -> Condition:
    kept = {name.casefold() for name in written}
    columns = tuple(parser.columns)
    return Condition(parser.text.strip(), tree, columns, tuple(name for name in columns if name.casefold() in kept))
