"""Look at tables of counts before they are counted, and amend the count where the right one is plain."""

import re
from collections.abc import Sequence
from dataclasses import replace

from jaxapc.engine.checks import sums
from jaxapc.engine.checks.evidence import excluding, remedy, source_name, where_flag
from jaxapc.engine.checks.pairs import check_rows_match, with_coverage, without_withheld
from jaxapc.engine.checks.small import SmallTable, read_small
from jaxapc.engine.counting.request import Query
from jaxapc.engine.counting.saved import descriptions
from jaxapc.errors import DataError, listing, shell_word
from jaxapc.language.conditions import Condition, column_text, parse_condition

_COUNTS = re.compile(r"(?i)n|(obs_)?val(ue)?|count|number|freq(uency)?|(\w+[ _])?(deaths|births|cases|events)\b.*")


def _filtered(query: Query, condition: Condition) -> Query:
    """It goes first, so that the user's conditions never meet the rows that it removes."""
    return query._replace(request=replace(query.request, where=(condition, *query.request.where)))


def _is_of_counts(query: Query) -> bool:
    saved = [origin for description in descriptions(query.source) for origin in description.origins]
    return any(o["exposure"] or o["weight"] for o in saved) if saved else bool(query.request.amount_columns)


def checked_tables(queries: Sequence[Query], warnings: list[str]) -> list[Query]:
    queries, tables = list(queries), list[SmallTable | None]()
    for side, query in enumerate(queries):
        wanted = _is_of_counts(query) or (side and queries[0].request.exposure and not descriptions(query.source))
        table = read_small(query) if wanted else None
        if table and _is_of_counts(query):
            flag = where_flag(side, len(queries))
            queries[side] = _without_totals(query, table, flag, warnings)
            if queries[side] is not query:
                table = read_small(queries[side])
            if table:
                _check_sums(query, table, flag, warnings)
        tables.append(table)
    _check_rows_are_events(queries, tables[-1], warnings)
    if len(queries) == 1:
        return queries
    check_rows_match(queries, tables, warnings)
    return with_coverage(without_withheld(queries, tables, warnings), tables)


def _without_totals(query: Query, table: SmallTable, flag: str, warnings: list[str]) -> Query:
    """A level goes only if both its name and its counts show it to be a total."""
    numbers = {v.column for v in query.request.variables if v.name in query.request.required}
    for column, label, named, adds_up in sums.totals(table):
        level = int(label) if table.columns[column].is_numeric and label.isdecimal() else label
        test, where = excluding(column, [level]), f"In {source_name(query)}, the level {label!r} of {column!r}"
        if table.columns[column].codes.min() < 0:
            test += f" or {column_text(column)} is null"
        if any(table.determines(other, column) for other in query.request.apart - numbers if other in table.columns):
            if not (named and column in query.request.apart):  # the check on the cells names that one
                warnings.append(
                    f"{where} looks like a total, so sums over all the levels count its rows twice. To leave it out, "
                    f"add {remedy(flag, test)}."
                )
        elif named and adds_up:
            query = _filtered(query, parse_condition(test))
            warnings.append(f"{where} is the total of the others, so its rows were left out.")
        else:
            reason = "equals the sum of the others" if adds_up else "is named like a total"
            keep = f"{column_text(column)} == {level!r}"
            warnings.append(
                f"{where} {reason}, and was added to them. If it is a total, they were counted twice: add "
                f"{remedy(flag, test)}, or {remedy(flag, keep)} to count the total alone."
            )
    return query


def _check_sums(query: Query, table: SmallTable, flag: str, warnings: list[str]) -> None:
    apart = [name for name in query.request.apart if name in table.columns]

    def is_added_up(column: str) -> bool:
        return not any(table.determines(other, column) for other in apart)

    for column, wider, example, certain in sums.overlaps(table, {v.column for v in query.request.variables if v.edges}):
        message = (
            f"In {source_name(query)}, the group {wider[0]!r} of {column!r} overlaps {listing(map(repr, example))}, so "
            f"adding them up counts the same people twice. Add {remedy(flag, excluding(column, wider))}."
        )
        if certain and is_added_up(column):
            raise DataError(message)
        warnings.append(message)
    if (blank := sums.blank_total(table)) and is_added_up(blank):
        warnings.append(
            f"In {source_name(query)}, the rows where {blank!r} is blank equal the sum of the others, and were added "
            f"to them. If they are totals, add {remedy(flag, f'{column_text(blank)} is not null')}."
        )
    for column, labels in sums.unlike_measures(table):
        if is_added_up(column):
            likely = next((n for n in labels if re.search(r"(?i)number|count|deaths|^nr$", n)), labels[0])
            warnings.append(
                f"In {source_name(query)}, {column!r} holds {listing(map(repr, labels))}, and their numbers were "
                "added up. If they measure different things, keep one: "
                f"{remedy(flag, f'{column_text(column)} == {likely!r}')}."
            )


def _check_rows_are_events(queries: Sequence[Query], table: SmallTable | None, warnings: list[str]) -> None:
    """Beside a column of exposure, an event that is a condition counts rows, which suits only individual records."""
    request, exposure = queries[-1].request, queries[0].request.exposure
    if (
        table is None
        or not (exposure and request.events)
        or request.weight
        or any(map(request.count_column, request.events))
    ):
        return
    if counts := [name for name in table.others if _COUNTS.fullmatch(name) or name == exposure]:
        conditions = [event.condition.text for event in request.events if event.condition][:1]
        flag = where_flag(1, len(queries))
        cure = " ".join([f"--event {shell_word(counts[0])}", *(remedy(flag, text) for text in conditions)])
        warnings.append(
            f"Each row of {source_name(queries[-1])} was counted as at most one event, but its column {counts[0]!r} "
            f"looks like a number of events. If it is, give {cure}{' in place of this --event' if conditions else ''}."
        )
