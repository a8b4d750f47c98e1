"""With --events-from: find the rows of one table of counts in the other."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import ratio, sums
from jaxapc.base.notices import Notice
from jaxapc.engine.checks.evidence import source_name
from jaxapc.engine.checks.small import LabelColumn, SmallTable, is_time
from jaxapc.engine.counting.request import TIME, Query
from jaxapc.language.matching import among, counterparts

_UNLIKELY_EVENTS = 12


def shared_keys(queries: Sequence[Query], tables: Sequence[SmallTable | None]) -> list[str]:
    """Return the columns by which a row of one source can be found in the other."""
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


def keys_of_rows(table: SmallTable, names: Sequence[str], rows: np.ndarray) -> set[tuple[str, ...]]:
    columns = [_labels(table, name) for name in names]
    labels = [[own.labels[code] if code >= 0 else "" for code in own.codes[rows]] for own in columns]
    return set(zip(*labels, strict=True))


def unmatched_rows(queries: Sequence[Query], tables: Sequence[SmallTable | None]) -> Iterator[Notice]:
    """Warn of rows of exposure that have no row of events.

    One state may lack one year. The cells show that only if they are counted by both.
    """
    exposure, events = tables
    keys = shared_keys(queries, tables)
    if not (exposure and events and queries[1].request.amount_columns):
        return
    if len(keys) < 2 or set(keys) <= queries[0].request.apart:
        return
    if not all(key.casefold() in map(str.casefold, table.columns) for key in keys for table in (exposure, events)):
        return
    arrays, every = [key_array(exposure, key) for key in keys], np.ones(events.rows, bool)
    lacking = ~np.asarray(among(arrays, sorted(keys_of_rows(events, keys, every))))
    for key, array in zip(keys, arrays, strict=True):  # a value that is absent altogether has a warning of its own
        lacking &= np.asarray(among([array], sorted(keys_of_rows(events, [key], every))))
    amounts, counts = (np.nan_to_num(next(iter(t.amounts.values()))) for t in (exposure, events))
    if not lacking.any() or not amounts[~lacking].any():
        return
    rates = np.full(exposure.rows, counts.sum() / amounts[~lacking].sum())
    for key in keys:  # at the lowest of the rates that its values have elsewhere
        own, theirs = _labels(exposure, key), _labels(events, key)
        of_label = sums(theirs.codes + 1, counts, len(theirs.labels) + 1)[1:]
        found = np.array([0, *(of_label[some].sum() for some in counterparts(own.labels, theirs.labels))])
        matched_exposure = sums(own.codes + 1, np.where(lacking, 0, amounts), len(found))
        rates = np.fmin(rates, ratio(found, matched_exposure)[own.codes + 1])
    if (lacking := lacking & (amounts * rates >= _UNLIKELY_EVENTS)).any():
        example = ", ".join(map(" ".join, zip(keys, min(keys_of_rows(exposure, keys, lacking)), strict=True)))
        yield Notice(
            "rows-not-covered",
            "{rows:# row} of {source}, such as {example}, had no row in {other}, though a dozen events or more "
            "would be expected. That was counted as none. If the events are not known there, leave them out with "
            "{--where-exposure}.",
            rows=lacking.sum(),
            source=source_name(queries[0]),
            example=example,
            other=source_name(queries[1]),
        )


def _labels(table: SmallTable, name: str) -> LabelColumn:
    return next(own for key, own in table.columns.items() if key.casefold() == name.casefold())


def key_array(table: SmallTable, name: str) -> pa.Array:
    own = _labels(table, name)
    return pa.DictionaryArray.from_arrays(pa.array(own.codes, mask=own.codes < 0), pa.array(own.labels, pa.string()))
