"""Checks on a table of counts, before it is counted: totals, overlapping groups, and rows that are not events."""

import re
from collections.abc import Iterator, Sequence

from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice, wording_of
from jaxapc.engine.checks import sums
from jaxapc.engine.checks.evidence import excluding, keeping, source_name, where_option
from jaxapc.engine.checks.small import SmallTable
from jaxapc.engine.counting.request import Query
from jaxapc.errors import DataError
from jaxapc.language.conditions import column_text

_COUNTS = re.compile(r"(?i)n|(obs_)?val(ue)?|count|number|freq(uency)?|(\w+[ _])?(deaths|births|cases|events)\b.*")


def added_totals(query: Query, table: SmallTable, total: sums.TotalLevel, option: str) -> Iterator[Notice]:
    """Warn of a level that looks like a total, and that stays in the count."""
    column, label, source = total.column, total.label, source_name(query)
    leave_out = keeping(option, sums.without_total(table, total))
    if is_counted_apart(query, table, column):
        if not (total.named and column in query.request.apart):  # the check on the cells names that one
            yield Notice(
                "total-among-levels",
                "In {source}, the level {level!r} of {column!r} looks like a total, so sums over all the levels count "
                "its rows twice. To leave it out, add {leave_out}.",
                source=source,
                level=label,
                column=column,
                leave_out=leave_out,
            )
    else:
        yield Notice(
            "total-added",
            "In {source}, the level {level!r} of {column!r} {reason}, and was added to them. If it is a total, they "
            "were counted twice: add {leave_out}, or {keep} to count the total alone.",
            source=source,
            level=label,
            column=column,
            reason="equals the sum of the others" if total.adds_up else "is named like a total",
            leave_out=leave_out,
            keep=keeping(option, f"{column_text(column)} == {sums.typed_level(table, total)!r}"),
        )


def is_counted_apart(query: Query, table: SmallTable, column: str) -> bool:
    """Say whether the cells keep a column's levels apart, by that column or by one that spells it in another way."""
    numbers = {v.column for v in query.request.variables if v.name in query.request.required}
    return any(table.determines(other, column) for other in query.request.apart - numbers if other in table.columns)


def doubtful_sums(query: Query, table: SmallTable, option: str) -> Iterator[Notice]:
    """Warn of rows that should not be added up. Groups that are proved to overlap are refused."""
    apart = [name for name in query.request.apart if name in table.columns]

    def is_added_up(column: str) -> bool:
        return not any(table.determines(other, column) for other in apart)

    for column, wider, example, certain in sums.overlaps(table, {v.column for v in query.request.variables if v.edges}):
        notice = Notice(
            "groups-overlap",
            "In {source}, the group {level!r} of {column!r} overlaps {others:quoted list}, so adding them up counts "
            "the same people twice. Add {advice}.",
            source=source_name(query),
            level=wider[0],
            column=column,
            others=example,
            advice=keeping(option, excluding(column, wider)),
        )
        if certain and is_added_up(column):
            raise DataError(wording_of(notice))
        yield notice
    if (blank := sums.blank_total(table)) and is_added_up(blank):
        yield Notice(
            "total-added",
            "In {source}, the rows where {column!r} is blank equal the sum of the others, and were added to them. "
            "If they are totals, add {advice}.",
            source=source_name(query),
            column=blank,
            advice=keeping(option, f"{column_text(blank)} is not null"),
        )
    for column, labels in sums.unlike_measures(table):
        if is_added_up(column):
            likely = next((n for n in labels if re.search(r"(?i)number|count|deaths|^nr$", n)), labels[0])
            yield Notice(
                "measures-added",
                "In {source}, {column!r} holds {levels:quoted list}, and their numbers were added up. If they "
                "measure different things, keep one: {advice}.",
                source=source_name(query),
                column=column,
                levels=labels,
                advice=keeping(option, f"{column_text(column)} == {likely!r}"),
            )


def rows_as_events(queries: Sequence[Query], table: SmallTable | None) -> Iterator[Notice]:
    """Warn if a table of counts has a condition as its event, which counts each row as one event."""
    request, exposure = queries[-1].request, queries[0].request.exposure
    if table is None or not exposure or not request.events:
        return
    if request.weight or any(map(request.count_column, request.events)):  # a row can then stand for many events
        return
    if counts := [name for name in table.others if _COUNTS.fullmatch(name) or name == exposure]:
        conditions = [event.condition.text for event in request.events if event.condition]
        options = {"event": counts[0]}
        if conditions:
            options[where_option(1, len(queries))] = conditions[0]
            cure = Message("{advice} in place of this {--event}", advice=remedy(**options))
        else:
            cure = Message("{advice}", advice=remedy(**options))
        yield Notice(
            "rows-as-events",
            "Each row of {source} was counted as at most one event, but its column {column!r} looks like a number of "
            "events. If it is, give {cure}.",
            source=source_name(queries[-1]),
            column=counts[0],
            cure=cure,
        )
