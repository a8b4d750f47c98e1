"""Rows of a table of counts that must not be added up: totals, ranges that overlap, and unlike measures."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import sums
from jaxapc.engine.checks.evidence import excluding
from jaxapc.engine.checks.small import SmallTable, is_time
from jaxapc.language.conditions import column_text
from jaxapc.language.labels import SLACK, Span, in_unit, mixed_units, span_of, spans_of
from jaxapc.language.words import means_total, means_unknown

_MOST_LEVELS = 5000
_MOST_RANGES = 400
_ROUNDING = 0.005
_MEASURE = re.compile(r"(?i)(metric|measure|unit|variable|statistic|indicator|variant|contents?)(\W|_|$).*")
_MEASURES = re.compile(r"(?i).*\b(number|count|rate|percent|percentage|ratio|proportion|share)s?\b.*")


class TotalLevel(NamedTuple):
    column: str
    label: str
    named: bool  # its label says so
    adds_up: bool  # it equals the sum of the other levels


def _agree(own: np.ndarray, others: np.ndarray, tolerance: float) -> bool:
    return bool(own.any() and (np.abs(own - others) <= tolerance * own + 1e-9).all())


def _adds_up(table: SmallTable, column: str, level: int, named: bool) -> bool:
    """Say whether a level equals the sum of the others.

    Without a telling name, the equality must be exact, or hold in several places.
    """
    codes, labels, is_numeric = table.columns[column]
    beside = table.beside(column)
    places, count = table.combinations([max(beside, key=lambda key: len(table.columns[key].labels))] if beside else [])
    own, others = (
        np.array([sums(places, np.where(rows, np.nan_to_num(each), 0), count) for each in table.amounts.values()])
        for rows in (codes == level, (codes != level) & (codes >= 0))
    )
    if named:
        return _agree(own, others, _ROUNDING)
    if level < 0:  # a grand total is blank in the other columns too
        own = np.where(others.any(axis=0), own, 0)
    evidence = len(np.unique(own[own > 0]))
    levels = len(labels) + 1 if level < 0 else len(labels)
    tolerance = _ROUNDING if evidence >= 3 else 0
    if levels > 2 and evidence >= (3 if is_numeric else 1) and _agree(own, others, tolerance):
        return True
    # A country beside its regions and their states.
    return evidence >= 3 and len(labels) > 4 and any(_agree(times * own, others, 0) for times in (2, 3))


def totals(table: SmallTable) -> Iterator[TotalLevel]:
    """Yield the levels that look like totals, named ones first. A label and its code column give one total."""
    found: list[TotalLevel] = []
    first = np.nan_to_num(next(iter(table.amounts.values())))
    for column, (codes, labels, is_numeric) in table.columns.items():
        if not 1 < len(labels) <= _MOST_LEVELS:
            continue
        sizes = sums(codes + 1, first, len(labels) + 1)[1:]
        for level, label in enumerate(labels):
            named = means_total(label, labels)
            if named:
                adds_up = _adds_up(table, column, level, named=True)
                if adds_up or sizes[level] >= sizes.max() or "total" in label.casefold():
                    found.append(TotalLevel(column, label, True, adds_up))
                continue
            largest = level == sizes.argmax() and (sizes == sizes.max()).sum() == 1
            eligible = largest and (not is_numeric or column in table.keys) and _could_be_total(label, labels, column)
            if eligible and _adds_up(table, column, level, named=False):
                found.append(TotalLevel(column, label, False, True))
    found.sort(key=lambda total: (not total.named, table.columns[total.column].is_numeric))
    marked: list[np.ndarray] = []
    for total in found:
        codes, labels, _ = table.columns[total.column]
        rows = codes == labels.index(total.label)
        if not any(np.array_equal(rows, earlier) for earlier in marked):
            marked.append(rows)
            yield total


def typed_level(table: SmallTable, total: TotalLevel) -> int | str:
    """Return a total's level as a condition would write it."""
    is_code = table.columns[total.column].is_numeric and total.label.isdecimal()
    return int(total.label) if is_code else total.label


def without_total(table: SmallTable, total: TotalLevel) -> str:
    """Write the condition that leaves out a total's rows, and no others."""
    condition = excluding(total.column, [typed_level(table, total)])
    if table.columns[total.column].codes.min() < 0:
        condition += f" or {column_text(total.column)} is null"
    return condition


def blank_total(table: SmallTable) -> str | None:
    """Return a column whose blank rows equal the sum of the rest, as SQL's ROLLUP and SAS's summaries write totals."""
    blank = (name for name in table.keys if table.columns[name].codes.min() < 0)
    return next((name for name in blank if _adds_up(table, name, -1, named=False)), None)


def _could_be_total(label: str, labels: list[str], column: str) -> bool:
    """Say whether an unnamed level could be a total. A range cannot, and a number only as the first or last code."""
    if means_unknown(label):
        return False
    if (span := span_of(label)) is None:
        return True
    starts = [other.low for other in spans_of(labels).values()]
    is_end = span.low == span.high and span.low in (min(starts), max(starts))
    return is_end and not (1500 < span.low < 2200 or (is_time(column) and 0 <= span.low < 120))


class Overlap(NamedTuple):
    column: str
    wider: list[str]  # the labels to leave out
    example: list[str]  # what the first of them overlaps
    certain: bool  # the rows are the cells of one table, rather than records that happen to be labelled in two ways


def _ranges(table: SmallTable, column: str) -> dict[str, Span]:
    _, labels, is_numeric = table.columns[column]
    if is_numeric or len(labels) > _MOST_RANGES:
        return {}
    spans = spans_of(labels)
    if mixed_units(spans):
        spans = {label: in_unit(span, "year") for label, span in spans.items()}
    if mixed_units(spans):
        return {}
    plain = [label for label in labels if not (means_total(label) or means_unknown(label))]
    return spans if len(spans) >= 0.7 * len(plain) and any(s.high > s.low for s in spans.values()) else {}


def _as_group(label: str, span: Span) -> Span:
    """Return a single whole number among ranges as a group one unit wide: `0 days` ends at 1 day."""
    own = span_of(label)
    if span.high > span.low or own is None or own.high > own.low or own.low % 1:
        return span
    return in_unit(own._replace(high=own.low + 1), span.unit)


def _overlap(table: SmallTable, column: str) -> Overlap | None:
    """Return two groups overlap only where they stand side by side: 40+ in some years and 40-44 in others is fine."""
    spans, (codes, labels, _) = _ranges(table, column), table.columns[column]
    spans = {label: _as_group(label, span) for label, span in spans.items()}
    slack = (
        SLACK if any(span.low % 1 for span in spans.values() if np.isfinite(span.low) and span.unit == "year") else 0
    )
    pairs = [(a, b) for a in spans for b in spans if a < b and spans[a].overlaps(spans[b], slack)]
    if not pairs:
        return None
    beside = table.beside(column)
    places = table.combinations(beside)[0]
    where = {label: set(places[codes == labels.index(label)].tolist()) for pair in pairs for label in pair}
    pairs = [(a, b) for a, b in pairs if where[a] & where[b]]
    wider: list[str] = []
    example: list[str] = []
    while pairs:
        widest = max(
            {n for pair in pairs for n in pair},
            key=lambda n: (sum(n in p for p in pairs), spans[n].high - spans[n].low, n),
        )
        example = example or [a if b == widest else b for a, b in pairs if widest in (a, b)]
        wider.append(widest)
        pairs = [pair for pair in pairs if widest not in pair]
    return Overlap(column, wider, example, table.combinations([*beside, column])[1] == table.rows) if wider else None


def overlaps(table: SmallTable, cut: set[str]) -> Iterator[Overlap]:
    """Yield the columns whose groups overlap.

    WONDER's code for "Under 15 years" is 15, so a column's twin in words has the last word unless it is cut.
    """
    found = {column: _overlap(table, column) for column in table.columns if _ranges(table, column)}
    for column, overlap in sorted(found.items(), key=lambda item: item[0] not in cut):
        twins = [other for other in found if other != column and table.determines(other, column)]
        if overlap and (column in cut or all(found[twin] for twin in twins)):
            yield overlap


def unlike_measures(table: SmallTable) -> Iterator[tuple[str, list[str]]]:
    """Yield a column whose levels say what the numbers are, such as Number, Percent and Rate."""
    for column, (_, labels, is_numeric) in table.columns.items():
        if not is_numeric and 1 < len(labels) <= 100:
            kinds = {match[1].casefold() for label in labels if (match := _MEASURES.fullmatch(label))}
            if _MEASURE.fullmatch(column) or len(kinds) > 1:
                yield column, labels
