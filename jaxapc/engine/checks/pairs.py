"""With --events-from: find the rows of one table of counts in the other."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import ratio, sums
from jaxapc.engine.checks.evidence import source_name
from jaxapc.engine.checks.small import Labels, SmallTable, is_time
from jaxapc.engine.counting.request import TIME, Query
from jaxapc.errors import plural
from jaxapc.language.conditions import Among, Condition, Logic
from jaxapc.language.matching import among, counterparts

_UNLIKELY_EVENTS = 12


def _shared_keys(queries: Sequence[Query], tables: Sequence[SmallTable | None]) -> list[str]:
    """The columns by which a row of one source can be found in the other."""
    request = queries[0].request
    found = [variable.column for variable in request.variables if variable.name != TIME]
    known = [table for table in tables if table]
    amounts = {name.casefold() for query in queries for name in query.request.amount_columns}
    for name in queries[0].source.columns:
        single = all(len(item.matches(name)) == 1 for query in queries for item in query.source.inputs)
        if not single or name.casefold() in amounts or name.casefold() in map(str.casefold, found):
            continue
        own = [next((c for c in table.columns if c.casefold() == name.casefold()), None) for table in known]
        columns = [table.columns[c] for table, c in zip(known, own, strict=True) if c]
        if len(columns) < len(known) or not all(column.labels for column in columns):
            continue
        is_key = any(c in table.keys for table, c in zip(known, own, strict=True))
        alike = len(columns) < 2 or any(counterparts(columns[0].labels, columns[1].labels))
        if is_time(name) or (is_key and alike):
            found.append(name)
    return list(dict.fromkeys(found))


def _combinations(table: SmallTable, names: Sequence[str], rows: np.ndarray) -> set[tuple[str, ...]]:
    columns = [_labels(table, name) for name in names]
    labels = [[own.labels[code] if code >= 0 else "" for code in own.codes[rows]] for own in columns]
    return set(zip(*labels, strict=True))


def without_withheld(queries: list[Query], tables: Sequence[SmallTable | None], warnings: list[str]) -> list[Query]:
    """A count that is suppressed takes its exposure out with it, and a missing exposure its events."""
    for side, table in enumerate(tables):
        if table is None or not (absent := np.asarray(np.isnan(list(table.amounts.values())).any(axis=0))).any():
            continue
        weight = queries[side].request.weight
        name = next(name for name, amounts in table.amounts.items() if np.isnan(amounts).any())
        keys = [key for key in _shared_keys(queries, tables) if key.casefold() in map(str.casefold, table.columns)]
        if not keys or (name == weight and table.combinations(table.keys)[1] < table.rows):
            continue  # records that lack a weight are no cells
        combinations = _combinations(table, keys, absent)
        if other := tables[1 - side]:  # whose groups may be wider, and then go whole from both
            arrays = [_array(other, key) for key in keys]
            combinations |= _combinations(other, keys, np.asarray(among(arrays, sorted(combinations))))
        tree = Logic("not", (Among(tuple(keys), tuple(sorted(combinations))),))
        text = f"{name} being known for the same {' and '.join(keys)}"
        queries = [
            query._replace(
                request=replace(query.request, where=(*query.request.where, Condition(text, tree, tuple(keys))))
            )
            for query in queries
        ]
        example = ", ".join(f"{key} {label}" for key, label in zip(keys, min(combinations), strict=True))
        lost = ("events", "exposure")[side]
        warnings.append(
            f"{name!r} is missing or suppressed in {plural(absent.sum(), 'row')} of {source_name(queries[side])}, such "
            f"as {example}. They were left out, with the {lost} that belong{'s' * side} to them."
            + " Counts are suppressed for being small, so the rates of the rest may be too high."
            * side
        )
    return queries


def check_rows_match(queries: Sequence[Query], tables: Sequence[SmallTable | None], warnings: list[str]) -> None:
    """One state may lack one year. The cells show that only if they are counted by both."""
    exposure, events = tables
    keys = _shared_keys(queries, tables)
    if (
        not (exposure and events and queries[1].request.amount_columns)
        or len(keys) < 2
        or set(keys) <= queries[0].request.apart
    ):
        return
    if not all(key.casefold() in map(str.casefold, table.columns) for key in keys for table in (exposure, events)):
        return
    arrays, every = [_array(exposure, key) for key in keys], np.ones(events.rows, bool)
    lacking = ~np.asarray(among(arrays, sorted(_combinations(events, keys, every))))
    for key, array in zip(keys, arrays, strict=True):  # a value that is absent altogether has a warning of its own
        lacking &= np.asarray(among([array], sorted(_combinations(events, [key], every))))
    amounts, counts = (np.nan_to_num(next(iter(t.amounts.values()))) for t in (exposure, events))
    if not lacking.any() or not amounts[~lacking].any():
        return
    rates = np.full(exposure.rows, counts.sum() / amounts[~lacking].sum())
    for key in keys:  # at the lowest of the rates that its values have elsewhere
        own, theirs = _labels(exposure, key), _labels(events, key)
        of_label = sums(theirs.codes + 1, counts, len(theirs.labels) + 1)[1:]
        found = np.array([0, *(of_label[some].sum() for some in counterparts(own.labels, theirs.labels))])
        rates = np.fmin(rates, ratio(found, sums(own.codes + 1, amounts * ~lacking, len(found)))[own.codes + 1])
    if (lacking := lacking & (amounts * rates >= _UNLIKELY_EVENTS)).any():
        example = ", ".join(map(" ".join, zip(keys, min(_combinations(exposure, keys, lacking)), strict=True)))
        warnings.append(
            f"{plural(lacking.sum(), 'row')} of {source_name(queries[0])}, such as {example}, had no row in "
            f"{source_name(queries[1])}, though a dozen events or more would be expected. That was counted as "
            "none. If the events are not known there, leave them out with --where-exposure."
        )


def _labels(table: SmallTable, name: str) -> Labels:
    return next(own for key, own in table.columns.items() if key.casefold() == name.casefold())


def _array(table: SmallTable, name: str) -> pa.Array:
    own = _labels(table, name)
    return pa.DictionaryArray.from_arrays(pa.array(own.codes, mask=own.codes < 0), pa.array(own.labels, pa.string()))


def with_coverage(queries: list[Query], tables: Sequence[SmallTable | None]) -> list[Query]:
    """Have the scan note the values of the columns whose own values the cells will not show."""
    covered = tuple(name for name in _shared_keys(queries, tables) if name not in queries[0].request.apart)
    return [query._replace(request=replace(query.request, covered=covered)) for query in queries]
