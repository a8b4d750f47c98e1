"""Leave out the totals of a table of counts, and the rows whose counts the other source withholds."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.engine.checks import sums
from jaxapc.engine.checks.evidence import source_name, where_option
from jaxapc.engine.checks.pairs import key_array, keys_of_rows, shared_keys, unmatched_rows
from jaxapc.engine.checks.small import SmallTable, read_small
from jaxapc.engine.checks.tables import added_totals, doubtful_sums, is_counted_apart, rows_as_events
from jaxapc.engine.counting.request import Query
from jaxapc.engine.counting.saved import descriptions
from jaxapc.language.conditions import Among, Condition, Logic, parse_condition
from jaxapc.language.matching import among


def amended_queries(queries: Sequence[Query], notices: list[Notice], parts: Collection[str]) -> list[Query]:
    """Read each table of counts whole, amend its query, and run the checks on what remains of it.

    The columns in `parts` lose their totals even where they are counted apart.
    """
    queries, tables = list(queries), list[SmallTable | None]()
    for side, query in enumerate(queries):
        is_of_counts = _is_of_counts(query)
        may_be_counts = side == 1 and queries[0].request.exposure and not descriptions(query.source)
        table = read_small(query) if is_of_counts or may_be_counts else None
        if table and is_of_counts:
            option = where_option(side, len(queries))
            queries[side] = _without_totals(query, table, option, notices, parts)
            if queries[side] is not query:
                table = read_small(queries[side])
            if table:
                notices += doubtful_sums(query, table, option)
        tables.append(table)
    notices += rows_as_events(queries, tables[-1])
    if len(queries) == 1:
        return queries
    notices += unmatched_rows(queries, tables)
    return _with_coverage(_without_withheld(queries, tables, notices), tables)


def _is_of_counts(query: Query) -> bool:
    saved = [origin for description in descriptions(query.source) for origin in description.origins]
    return any(o["exposure"] or o["weight"] for o in saved) if saved else bool(query.request.amount_columns)


def _without_totals(
    query: Query, table: SmallTable, option: str, notices: list[Notice], parts: Collection[str]
) -> Query:
    """Return the query without the levels whose names and counts both show them to be totals."""
    for total in sums.totals(table):
        is_part = total.column.casefold() in map(str.casefold, parts)
        if not (total.named and total.adds_up) or (is_counted_apart(query, table, total.column) and not is_part):
            notices += added_totals(query, table, total, option)
            continue
        # The condition goes first, so that the user's own never meet the rows that it removes.
        where = parse_condition(sums.without_total(table, total)), *query.request.where
        query = query._replace(request=replace(query.request, where=where))
        notices.append(
            Notice(
                "total-left-out",
                "In {source}, the level {level!r} of {column!r} is the total of the others, so its rows were left out.",
                source=source_name(query),
                level=total.label,
                column=total.column,
            )
        )
    return query


def _without_withheld(queries: list[Query], tables: Sequence[SmallTable | None], notices: list[Notice]) -> list[Query]:
    """Return the queries without the groups whose count or exposure is withheld, in either source."""
    for side, table in enumerate(tables):
        if table is None or not (absent := np.asarray(np.isnan(list(table.amounts.values())).any(axis=0))).any():
            continue
        weight = queries[side].request.weight
        name = next(name for name, amounts in table.amounts.items() if np.isnan(amounts).any())
        keys = [key for key in shared_keys(queries, tables) if key.casefold() in map(str.casefold, table.columns)]
        if not keys or (name == weight and table.combinations(table.keys)[1] < table.rows):
            continue  # records that lack a weight are no cells
        combinations = keys_of_rows(table, keys, absent)
        if other := tables[1 - side]:  # whose groups may be wider, and then go whole from both
            arrays = [key_array(other, key) for key in keys]
            combinations |= keys_of_rows(other, keys, np.asarray(among(arrays, sorted(combinations))))
        tree = Logic("not", (Among(tuple(keys), tuple(sorted(combinations))),))
        text = f"{name} being known for the same {' and '.join(keys)}"
        queries = [
            query._replace(
                request=replace(query.request, where=(*query.request.where, Condition(text, tree, tuple(keys))))
            )
            for query in queries
        ]
        example = ", ".join(f"{key} {label}" for key, label in zip(keys, min(combinations), strict=True))
        if side == 0:
            fate = Message("the events that belong to them.")
        else:
            fate = Message(
                "the exposure that belongs to them. Counts are suppressed for being small, so the rates of the rest "
                "may be too high."
            )
        notices.append(
            Notice(
                "withheld-left-out",
                "{column!r} is missing or suppressed in {rows:# row} of {source}, such as {example}. They were left "
                "out, with {fate}",
                column=name,
                rows=absent.sum(),
                source=source_name(queries[side]),
                example=example,
                fate=fate,
            )
        )
    return queries


def _with_coverage(queries: list[Query], tables: Sequence[SmallTable | None]) -> list[Query]:
    """Have the scan note the values of the columns whose own values the cells will not show."""
    covered = tuple(name for name in shared_keys(queries, tables) if name not in queries[0].request.apart)
    return [query._replace(request=replace(query.request, covered=covered)) for query in queries]
