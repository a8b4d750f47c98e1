"""Notes on the values that a scan passes, from which the checks later tell what never occurred."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.errors import DataError
from jaxapc.language import values
from jaxapc.language.comparing import Operand, is_in
from jaxapc.language.conditions import Column, Compare, Condition, Constant, IsIn, walk
from jaxapc.language.conditions import Literal as Given
from jaxapc.language.labelled import is_labelled
from jaxapc.language.labels import label_text
from jaxapc.language.words import ENDS, folded, looks_like_code, tidy

_MOST_COMPARED = 2000
_MOST_SOUGHT = 200


class Note(NamedTuple):
    """A note is one fact about a column. A tally holds an amount for each, and they add up as its counts do."""

    kind: Literal[
        "met",
        "unmet",
        "twin",
        "reading",
        "rank",
        "code",
        "end",
        "covers",
        "spread",
        "sampled",
        "dated",
        "weight",
        "left out",
        "longer",
        "outer",
        "decided",
        "undecided",
    ]
    column: str
    value: Any = None  # these two are plain numbers or text, so that they can be kept as JSON
    detail: Any = None


def named_values(conditions: Iterable[Condition]) -> list[tuple[Condition, str, Constant]]:
    """Return each constant that a column is asked to equal."""
    found: dict[tuple[str, Constant], Condition] = {}
    for condition in conditions:
        for node in walk(condition.tree):
            match node:
                case IsIn(Column(name), choices):
                    found |= dict.fromkeys(((name, choice) for choice in choices), condition)
                case Compare("equal" | "not_equal", Column(name), Given(value)) if value is not None:
                    found[name, value] = condition
    return [(condition, name, value) for (name, value), condition in found.items()][:_MOST_SOUGHT]


def ordered_by(condition: Condition) -> list[tuple[str, str, Any]]:
    """Return the columns that a condition sets above or below a constant, each with the operator and that constant."""
    return [
        (node.left.name, node.operator, node.right.value)
        for node in walk(condition.tree)
        if isinstance(node, Compare) and node.operator not in ("equal", "not_equal")
        if isinstance(node.left, Column) and isinstance(node.right, Given)
    ]


class ValueSearch:
    """This looks for each value until it is met, so one that occurs costs a single batch."""

    def __init__(self) -> None:
        self.notes: set[Note] = set()
        self._dictionaries: dict[tuple[str, Constant], pa.Array] = {}

    def for_constant(self, column: Operand, value: Constant) -> None:
        self.look(column.name, column.array, value, lambda distinct: is_in(column._replace(array=distinct), [value]))

    def for_longer_codes(self, condition: Condition, columns: Mapping[str, pa.Array]) -> None:
        """Note the codes that extend a condition's upper bound.

        P07.2 sorts after 'P07', so a range of causes that ends there loses it.
        """
        for name, operator, code in ordered_by(condition):
            is_upper_end = operator in ("less_equal", "greater") and re.fullmatch(r"[A-Z]\d\d[.\d]*", str(code))
            if is_upper_end and name in columns and values.is_text(values.value_type(columns[name])):
                entries = values.encoded(columns[name]).dictionary
                longer = entries.filter(pc.match_substring_regex(entries, rf"^{re.escape(code)}\.?\d"))
                self.notes.update(Note("longer", name, code, label) for label in longer.to_pylist())

    def for_outer_values(self, formula: Condition, columns: Mapping[str, pa.Array]) -> None:
        """Note the ends of the columns that a formula groups, where a code such as 9999 would pass for
        a measurement.
        """
        for name in {name for name, _, value in ordered_by(formula) if not isinstance(value, str)}:
            array = columns[name]
            if values.is_text(values.value_type(array)):
                array = values.parse_numbers(values.encoded(array).dictionary)
            elif is_labelled(array):
                array = None if array.type.ranges else array.storage
            if array is None or not values.is_number(array.type):
                continue
            ends = [end for end in pc.min_max(array).as_py().values() if end is not None]
            if any(map(looks_like_code, ends)):
                distinct = values.widen(values.without_nan(array.unique()).drop_null().sort())
                ends = distinct[:ENDS].to_pylist() + distinct[-ENDS:].to_pylist()
            self.notes.update(Note("outer", name, float(end)) for end in ends if abs(end) < 1e15)

    def look(self, name: str, array: pa.Array, value: Constant, equals: Callable[[pa.Array], pa.Array]) -> None:
        """Search a column for a value. A level that the file declares counts as found, even if no row has it."""
        met = Note("met", name, value)
        if pa.types.is_dictionary(array.type):
            array, earlier = array.dictionary, self._dictionaries.get((name, value))
            if earlier is not None and earlier.equals(array):
                return
            self._dictionaries[name, value] = array
        elif met in self.notes:
            return
        elif not is_labelled(array):
            array = array.unique()
        labels = _labels(array) if isinstance(value, str) else []
        if isinstance(value, str):
            twins = (label for label in labels if label != value and folded(label) == folded(value))
            self.notes.update(Note("twin", name, value, label) for label in twins)
        try:
            found = value in labels or pc.any(equals(array)).as_py()
        except DataError:  # the count will say so, if it matters
            found = True
        if found:
            self.notes.add(met)
        else:
            self.notes.add(Note("unmet", name, value, nearest(value, labels or _labels(array, value))))


def _labels(array: pa.Array, near: Constant | None = None) -> list[str]:
    """Return a column's labels or, if it holds numbers, the two on either side of `near`."""
    if is_labelled(array):
        return [*array.type.labels.values(), *_labels(array.storage.unique(), near)]
    numbers = values.parse_numbers(array) if values.is_text(array.type) and near is not None else array
    if (
        near is not None
        and numbers is not None
        and values.is_number(numbers.type)
        and (at := _number(near)) is not None
    ):
        floats = values.widen(numbers).cast(pa.float64(), safe=False)
        sides = pc.max(floats.filter(pc.less(floats, at))), pc.min(floats.filter(pc.greater(floats, at)))
        return [label_text(side.as_py()) for side in sides if side.is_valid]
    return [tidy(label) for label in array.drop_null()[:_MOST_COMPARED].to_pylist() if isinstance(label, str)]


def _number(value: Constant) -> float | None:
    try:
        return float(value)
    except (ValueError, OverflowError):
        return None


def nearest(value: Constant, labels: Iterable[str]) -> str | None:
    labels = sorted(labels)
    numbers = {label: number for label in labels if (number := _number(label)) is not None}
    if (at := _number(value)) is not None and numbers:
        return min(numbers, key=lambda label: abs(numbers[label] - at))
    spellings = {folded(label): label for label in labels}
    close = difflib.get_close_matches(folded(str(value)), spellings, n=1, cutoff=0)
    return spellings[close[0]] if close else None
