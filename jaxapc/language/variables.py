"""Variables: a column, perhaps cut into groups, as in `mother_age:15..45/5`."""

import bisect
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import pairwise, starmap

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.errors import DataError, OptionError
from jaxapc.language import values
from jaxapc.language.labelled import as_labels, is_labelled
from jaxapc.language.labels import Span, plain
from jaxapc.language.ranges import per_range

MOST_EDGES = 100_000


@dataclass(frozen=True)
class Variable:
    name: str  # its column in the cells
    column: str  # its column in the source
    edges: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"{self.column}:{','.join(map(plain, self.edges))}" if self.edges else self.column

    def labels(self) -> list[str]:
        """Return one label for each of the `len(edges) + 1` groups."""
        whole = all(edge.is_integer() and edge >= 0 for edge in self.edges)

        def between(low: float, high: float) -> str:
            if not whole:
                return f"[{plain(low)}, {plain(high)})"
            return plain(low) if high == low + 1 else f"{plain(low)}-{plain(high - 1)}"

        inner = [between(low, high) for low, high in pairwise(self.edges)]
        return [f"<{plain(self.edges[0])}", *inner, f"{plain(self.edges[-1])}+"]

    def group_values(self) -> dict[str, float]:
        width = self.edges[1] - self.edges[0] if len(self.edges) > 1 else 1.0
        return dict(zip(self.labels(), (self.edges[0] - width, *self.edges), strict=True))

    def numbers_to_cut(self, array: pa.Array, stored: "Variable | None" = None) -> pa.Array:
        """Return the column as numbers to set against the edges. `stored` is the cut that made its labels, if known."""
        if is_labelled(array):
            array = as_labels(array) if array.type.ranges else array.storage
        if values.is_text(values.value_type(array)):
            numbers = None if stored else numbers_or_years(array)
            if numbers is None:
                return per_range(array, self.column, partial(self._inside, _bounds(stored)), pa.float64())
        elif values.is_date(values.value_type(array)):
            return values.per_value(array, pc.year)
        else:
            numbers = values.as_numbers(array, self.column)
        years = values.years_in_digits(numbers) if self.edges[0] >= 1700 and self.edges[-1] <= 2200 else None
        return numbers if years is None else years

    def _inside(self, known: Mapping[str, Span], label: str, span: Span) -> float:
        """Return a number within a label's group, which must not straddle an edge."""
        low, high = known.get(label, span)[:2]
        above = bisect.bisect_right(self.edges, low)
        if above < len(self.edges) and self.edges[above] < high:
            raise DataError(
                f"Column {self.column!r} is already grouped, and its group {label!r} cannot be split at "
                f"{plain(self.edges[above])}. Choose edges that fall between its groups."
            )
        return low


def _bounds(cut: Variable | None) -> dict[str, Span]:
    if cut is None:
        return {}
    return dict(zip(cut.labels(), starmap(Span, pairwise((-math.inf, *cut.edges, math.inf))), strict=True))


def numbers_or_years(text: pa.Array) -> pa.Array | None:
    """Read text that is numbers or dates throughout as numbers or years, or return None."""
    if not pa.types.is_dictionary(text.type) and (numbers := values.parse_numbers(text)) is not None:
        return numbers
    text = values.encoded(text)
    entries = values.without_unknowns(text.dictionary)
    for parse in (values.parse_numbers, values.parse_years):
        if (numbers := parse(entries)) is not None:
            return numbers.take(text.indices)
    return None


def number_list(text: str) -> list[Decimal]:
    """Read a list or a range in decimal arithmetic, so that 0..1/0.1 has the edge 0.3 and not 0.30000000000000004."""
    edges: list[Decimal] = []
    for part in text.split(","):
        if ".." not in part:
            edges.append(Decimal(part))
            continue
        ends, _, by = part.partition("/")
        start, stop = (Decimal(end) for end in ends.split("..", 1))
        step = Decimal(by or 1)
        if step <= 0 or stop <= start:
            raise ValueError("a range runs upwards, by a step above zero")
        if len(edges) + (stop - start) / step > MOST_EDGES:
            raise ValueError(f"that is more than {MOST_EDGES:,} groups")
        if (stop - start) % step:
            raise ValueError(f"steps of {step} from {start} do not end at {stop}")
        edges.extend(start + i * step for i in range(int((stop - start) / step) + 1))
    if len(edges) > MOST_EDGES + 1:
        raise ValueError(f"that is more than {MOST_EDGES:,} groups")
    return edges


def unquote(name: str) -> str:
    name = name.strip()
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == "`" else name


def parse_variable(text: str, columns: Collection[str] = ()) -> Variable:
    """Parse a variable such as `race` or `mother_age:20..35/5`.

    Text that names one of `columns` outright is that column, even if it holds a colon.
    """
    if text in columns:
        return Variable(text, text)
    column, colon, cut = text.rpartition(":")
    if not colon or text.strip().endswith("`"):
        return Variable(unquote(text), unquote(text))
    try:
        edges = tuple(map(float, number_list(cut)))
        if not all(map(math.isfinite, edges)):
            raise ValueError("edges are finite, and both ends are open anyway")
        if any(round(low, 10) >= round(high, 10) for low, high in pairwise(edges)):
            raise ValueError("the edges must rise")
    except (ArithmeticError, ValueError) as error:
        reason = error if isinstance(error, ValueError) else "the edges must be numbers of an ordinary size"
        raise OptionError(
            f"Cannot read the groups in {text!r}: {reason}. Write them like {column}:15,20,25 or {column}:15..45/5."
        ) from None
    return Variable(unquote(column), unquote(column), edges)
