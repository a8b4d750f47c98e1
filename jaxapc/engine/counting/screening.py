"""Note what the cells will not show: values lost inside a cut or a condition, and what a file declares of its labels.

On a clean file this costs each batch the least and the greatest value of each column that is cut.
"""

from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.engine.counting.prepare import evaluated, raw_values
from jaxapc.engine.counting.request import Request
from jaxapc.engine.counting.spread import spread_notes
from jaxapc.errors import JaxapcError
from jaxapc.language import values
from jaxapc.language.comparing import holds_codes
from jaxapc.language.evaluation import operand
from jaxapc.language.labelled import is_labelled, shown
from jaxapc.language.labels import span_of, spans_of
from jaxapc.language.matching import labels_of
from jaxapc.language.value_search import Note, ValueSearch, named_values, ordered_by
from jaxapc.language.variables import numbers_or_years
from jaxapc.language.words import ENDS, looks_like_code, tidy, unknown_codes
from jaxapc.sources.reader import Batch

_MOST_LABELS = 5000
_SPREADSHEET_DAYS = 20_000, 60_000  # 1954 to 2064


class Screening:
    """This screens the batches of one thread for one request, and takes the notes that the checks need."""

    def __init__(self, request: Request) -> None:
        self.request, self.search = request, ValueSearch()
        self.amounts: dict[Note, float] = defaultdict(float)
        conditions = [*request.where, *(event.condition for event in request.events if event.condition)]
        self.conditions, self.sought = conditions, named_values(conditions)
        cut = [variable.column for variable in request.variables if variable.edges]
        cut += [variable.column for variable in request.measured]
        self.open_ended = {*cut, *(name for c in request.where for name, _, _ in ordered_by(c))}
        ordered = [(name, value) for c in conditions for name, _, value in ordered_by(c) if name not in c.written]
        self.measured = {*cut, *(name for name, value in ordered if not _states_its_unit(value))}
        self.quoted = {name for name, value in ordered if _is_quoted_number(value)}
        self._cleared: set[tuple[str, float]] = set()  # values like 99 that have proved to be real
        self._seen: dict[str, Any] = {}  # each column's latest dictionary or labels
        self._kept: NDArray[np.bool_] | None = None

    def notes(self) -> dict[Note, float]:
        return dict.fromkeys(self.search.notes, 0.0) | self.amounts

    def look(self, batch: Batch, untyped: Collection[str]) -> None:
        """Search some columns for the values that the conditions name. They may be the constants of an unread piece."""
        for condition, name, value in self.sought:
            if name in batch.columns:
                self.search.for_constant(operand(condition, name, batch.columns[name], untyped), value)

    def screen(self, batch: Batch, untyped: Collection[str]) -> None:
        """Take all the notes on one batch.

        The batch has been counted, so any value that matters and cannot be read has been refused already.
        """
        self.look(batch, untyped)
        self._kept = None
        for condition in self.conditions:
            self.search.for_longer_codes(condition, batch.columns)
        for name in {variable.column for variable in self.request.variables}:
            self._declared(name, batch.columns[name])
        with suppress(JaxapcError):
            for name in self.measured:
                self._measure(name, batch, untyped)
            for name in self.request.covered:
                self._cover(name, batch, untyped)
            if self.request.located:
                kept_rows = partial(self._meeting_conditions, untyped=untyped)
                for note, amount in spread_notes(self.request, batch, kept_rows):
                    self.amounts[note] += amount
            if self.request.weight:
                self._weigh(self.request.weight, batch)

    def _kept_rows(self, batch: Batch, untyped: Collection[str]) -> NDArray[np.bool_]:
        if self._kept is None:
            self._kept = self._meeting_conditions(batch, untyped)
        return self._kept

    def _meeting_conditions(self, batch: Batch, untyped: Collection[str]) -> NDArray[np.bool_]:
        kept = np.ones(batch.rows, bool)
        for condition in self.request.where:
            try:
                kept &= np.asarray(evaluated(condition, batch, untyped).fill_null(False))
            except JaxapcError:  # on a row that an earlier condition removed
                rest = Batch(int(kept.sum()), {name: batch.columns[name].filter(kept) for name in condition.columns})
                kept[kept] = np.asarray(evaluated(condition, rest, untyped).fill_null(False))
        return kept

    def _declared(self, name: str, array: pa.Array) -> None:
        if is_labelled(array):
            for code, label in array.type.labels.items() if self._seen.get(name) != array.type.labels else ():
                if not isinstance(code, str):
                    self.amounts[Note("code", name, label, code)] = 0
            self._seen[name] = array.type.labels
        elif pa.types.is_dictionary(array.type) and array.type.ordered and values.is_text(array.type.value_type):
            for place, label in enumerate(array.dictionary[:_MOST_LABELS].to_pylist()):
                if label is not None:
                    self.amounts[Note("rank", name, tidy(label), place)] = 0

    def _measure(self, name: str, batch: Batch, untyped: Collection[str]) -> None:
        array = batch.columns[name]
        if is_labelled(array):
            self._declared(name, array)
            numbers = None if array.type.ranges else array.storage
        elif values.is_text(values.value_type(array)):
            if name in self.quoted and name in untyped:
                entries = values.encoded(array).dictionary
                self.amounts[Note("reading", name, "codes" if holds_codes(entries) else "numbers")] = 0
            if (numbers := numbers_or_years(array)) is None:
                self._ranges(name, batch, untyped)
        else:
            numbers = values.per_value(array, lambda entries: entries)
            if values.is_date(numbers.type) and looks_like_code(pc.year(pc.max(numbers)).as_py() or 0):
                numbers = pc.year(numbers)
        if name in self.open_ended and numbers is not None and values.is_number(numbers.type):
            self._ends(name, numbers, batch, untyped)

    def _ranges(self, name: str, batch: Batch, untyped: Collection[str]) -> None:
        array = values.encoded(batch.columns[name])
        labels = array.dictionary[:_MOST_LABELS].to_pylist()
        spans = spans_of(filter(None, labels))
        for unit in {span.unit for span in spans.values()} - {""}:
            self.amounts[Note("reading", name, f"{unit}s")] = 0
        if not any(span.high > span.low for span in spans.values()):
            return
        # Among ranges, a bare number may be a code, or what a spreadsheet made of "10-14".
        highest = max(end for span in spans.values() if span.high > span.low for end in span[:2] if end < np.inf)
        for i, label in enumerate(labels):
            if (span := spans.get(label)) and span.low == span.high:
                is_day = highest < 200 and _SPREADSHEET_DAYS[0] < span.low < _SPREADSHEET_DAYS[1]
                if is_day or span.low in unknown_codes(sorted([0, highest, span.low])):
                    rows = np.asarray(pc.equal(array.indices, i).fill_null(False)) & self._kept_rows(batch, untyped)
                    self.amounts[Note("end", name, span.low, "day" if is_day else "code")] += int(rows.sum())

    def _ends(self, name: str, numbers: pa.Array, batch: Batch, untyped: Collection[str]) -> None:
        if numbers.null_count == len(numbers):
            return
        raw = raw_values(numbers)
        ends = [float(raw.min()), float(raw.max())]
        plain = all(abs(end) < 1e15 for end in ends) and not any(self._is_suspect(name, end) for end in ends)
        if not plain and (numbers.null_count or ends[0] != ends[0]):  # they may be NaN, or lie under a null
            ends = [end for end in pc.min_max(numbers).as_py().values() if end is not None and end == end]
        if not any(self._is_suspect(name, end) for end in ends):
            for end in ends if not numbers.null_count else ends[1:]:
                self.amounts[Note("end", name, float(end))] += 0
            return
        distinct = np.sort(np.asarray(values.without_nan(numbers.unique()).drop_null()))
        outer = np.unique(np.concatenate([distinct[:ENDS], distinct[-ENDS:]]))
        exact = values.widen(pa.array(outer)).to_pylist()
        codes = unknown_codes(exact)
        for stored, value in zip(outer, exact, strict=True):
            rows = 0
            if looks_like_code(value):
                holds = np.asarray(pc.equal(numbers, pa.scalar(stored)).fill_null(False))
                rows = int((holds & self._kept_rows(batch, untyped)).sum())
                if value not in codes and not all(map(looks_like_code, exact)):
                    self._cleared.add((name, float(stored)))
            self.amounts[Note("end", name, float(value))] += rows

    def _is_suspect(self, name: str, value: float) -> bool:
        return looks_like_code(value) and (name, value) not in self._cleared

    def _cover(self, name: str, batch: Batch, untyped: Collection[str]) -> None:
        """Note the exposure or the events at each value of a column.

        Dates stand for years, and fractions are cut off.
        """
        request, array = self.request, shown(batch.columns[name])
        if values.is_date(values.value_type(array)):
            array = values.per_value(array, pc.year)
            self.amounts[Note("dated", name)] = 0
        elif values.is_text(values.value_type(array)) and (numbers := numbers_or_years(array)) is not None:
            if values.parse_years(values.per_value(array[:64], lambda entries: entries).drop_null()) is not None:
                self.amounts[Note("dated", name)] = 0
            array = numbers
        if pa.types.is_floating(array.type):
            array = values.whole_if_possible(pc.floor(values.without_nan(array)))
        if pa.types.is_integer(array.type) and (years := values.years_in_digits(array)) is not None:
            array = years
        factors = [
            request.weight,
            request.exposure or next(filter(None, map(request.count_column, request.events)), None),
        ]
        amounts = [values.as_numbers(batch.columns[column], column) for column in factors if column]
        if request.where:
            kept = pa.array(self._kept_rows(batch, untyped))
            array, amounts = array.filter(kept), [amount.filter(kept) for amount in amounts]
        weights = reduce(np.multiply, (np.nan_to_num(np.asarray(a, np.float64)) for a in amounts)) if amounts else None
        labels, codes = _coded(array)
        if len(labels) <= _MOST_LABELS:
            rows, totals = (np.bincount(codes, w, len(labels)) for w in (None, weights))
            for label, count, total in zip(labels, rows, totals, strict=True):
                if count and label is not None:
                    self.amounts[Note("covers", name, label)] += float(total)

    def _weigh(self, name: str, batch: Batch) -> None:
        weights = values.as_numbers(batch.columns[name], name)
        self.amounts[Note("weight", name, "sum")] += float(pc.sum(weights.cast(pa.float64(), safe=False)).as_py() or 0)
        self.amounts[Note("weight", name, "rows")] += len(weights) - weights.null_count
        if pa.types.is_floating(weights.type):
            self.amounts[Note("weight", name, "fractions")] += pc.not_equal(pc.floor(weights), weights).true_count


def _coded(array: pa.Array) -> tuple[list[str | None], NDArray[Any]]:
    if pa.types.is_integer(array.type) and len(array) and not array.null_count:
        raw = raw_values(array)
        low, high = int(raw.min()), int(raw.max())
        if high - low < _MOST_LABELS:
            return [str(value) for value in range(low, high + 1)], raw.astype(np.intp) - low
    found = labels_of(array)
    labels = [*found.dictionary.to_pylist(), None]
    return labels, np.asarray(found.indices.cast(pa.int64()).fill_null(len(labels) - 1))


def _states_its_unit(value: object) -> bool:
    return isinstance(value, str) and (span := span_of(value)) is not None and bool(span.unit)


def _is_quoted_number(value: object) -> bool:
    return isinstance(value, str) and values.parse_numbers(pa.array([value])) is not None
