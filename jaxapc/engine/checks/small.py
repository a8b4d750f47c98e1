"""A table of counts, read whole. It is small, so the columns that nobody asked for can be looked at too."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Floats, Ints
from jaxapc.engine.cells.keys import group
from jaxapc.engine.counting.prepare import evaluated
from jaxapc.engine.counting.request import Query
from jaxapc.errors import JaxapcError
from jaxapc.language import values
from jaxapc.language.events import internal_name
from jaxapc.language.matching import labels_of
from jaxapc.sources.converted import description_of
from jaxapc.sources.reader import Batch
from jaxapc.sources.source import Input

MOST_ROWS, MOST_BYTES, MOST_COLUMNS = 500_000, 1 << 26, 60


class LabelColumn(NamedTuple):
    """This is one column of a small table, as codes into its labels. The code -1 is missing."""

    codes: Ints
    labels: list[str]
    is_numeric: bool


@dataclass(frozen=True)
class SmallTable:
    """A small table holds the rows of a source that the conditions keep."""

    columns: dict[str, LabelColumn]  # all but the amounts and the fractional numbers
    amounts: dict[str, Floats]  # NaN where missing
    others: list[str]  # the columns that could be counts of something: numbers from 0 to above 1

    @property
    def rows(self) -> int:
        return len(next(iter(self.amounts.values()), ()))

    @cached_property
    def keys(self) -> list[str]:
        """Return the columns that could tell rows apart. Whole numbers that seldom repeat are counts of something."""
        return [
            name
            for name, own in self.columns.items()
            if len(own.labels) > 1 and (not own.is_numeric or 2 * len(own.labels) <= self.rows or is_time(name))
        ]

    def combinations(self, names: list[str]) -> tuple[Ints, int]:
        """Return each row's combination of some columns, and how many there are."""
        codes = [self.columns[name].codes + 1 for name in names]
        ranks, examples = group(codes, [len(self.columns[name].labels) + 1 for name in names], self.rows)
        return ranks, len(examples)

    def determines(self, name: str, other: str) -> bool:
        return self.combinations([name, other])[1] == self.combinations([name])[1]

    def beside(self, name: str) -> list[str]:
        """Return the keys that cross a column, without those that merely spell it in another way."""
        return [key for key in self.keys if key != name and not self.determines(key, name)]


def is_time(name: str) -> bool:
    return bool(re.search(r"(?i)(^|[\W_])(years?|yr|yy|period|ages?|año|ano|år|jahr|année|edad)($|[\W_])", name))


def _is_small(item: Input) -> bool:
    if item.path is None:
        return item.reader.held_rows is not None and item.reader.held_rows <= MOST_ROWS
    return item.size <= MOST_BYTES and description_of(item.reader.metadata) is None


def read_small(query: Query) -> SmallTable | None:
    """Read a table of counts whole, or return None if it is too large or holds something that the count will refuse."""
    source, request = query
    names = [name for name in source.columns if all(len(item.matches(name)) == 1 for item in source.inputs)]
    asked = {source.inputs[0].find(name): name for name in request.columns}
    names = [*request.columns, *(name for name in names if name and name not in asked)]
    try:
        if len(names) > MOST_COLUMNS or sum(i.size for i in source.inputs) > MOST_BYTES:
            return None
        if not all(map(_is_small, source.inputs)):
            return None
        batches = _kept_batches(query, names)
        return _gathered(query, batches) if batches else None
    except JaxapcError:
        return None
    finally:
        for item in source.inputs:
            item.reader.take_notices()  # the count will make those that concern its columns


def _kept_batches(query: Query, names: list[str]) -> list[Batch]:
    found, rows = [], 0
    for item in query.source.inputs:
        untyped = item.untyped_among(names)
        for batch in item.glance(names, query.request.columns, MOST_ROWS // 4):
            if (rows := rows + batch.rows) > MOST_ROWS:
                return []
            for condition in query.request.where:
                mask = evaluated(condition, batch, untyped) if batch.rows else pa.array([], pa.bool_())
                batch = Batch(mask.true_count, {name: array.filter(mask) for name, array in batch.columns.items()})
            found += [batch] if batch.rows else []
    return found


def _could_be_counts(numbers: Floats) -> bool:
    return bool(np.nanmin(numbers) >= 0 and np.nanmax(numbers) > 1)


def _gathered(query: Query, batches: list[Batch]) -> SmallTable:
    request = query.request
    columns, amounts, others = {}, {}, []
    for name in (name for name in batches[0].columns if all(name in batch.columns for batch in batches)):
        arrays = [batch.columns[name] for batch in batches]
        if name in request.amount_columns:
            amounts[name] = np.concatenate(
                [np.asarray(values.as_numbers(a, name).cast(pa.float64(), safe=False)) for a in arrays]
            )
            continue
        text = pa.concat_arrays([labels_of(array).dictionary_decode() for array in arrays]).dictionary_encode()
        numbers = values.parse_numbers(values.without_unknowns(text.dictionary))
        is_numeric = numbers is not None and numbers.null_count < len(numbers)
        if numbers is not None and is_numeric and _could_be_counts(np.asarray(numbers, np.float64)):
            others.append(name)
        if numbers is None or not is_numeric or pa.types.is_integer(numbers.type) or name in request.columns:
            columns[name] = LabelColumn(np.asarray(text.indices.fill_null(-1)), text.dictionary.to_pylist(), is_numeric)
    return SmallTable(
        columns, amounts or {internal_name("rows"): np.ones(sum(batch.rows for batch in batches))}, others
    )
