"""With --events-from: whether the two sources cover the same years, ages and places."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxapc.base.arrays import ratio, sums
from jaxapc.base.notices import Notice
from jaxapc.engine.checks.evidence import CountedSource, Evidence, excluding, keeping, only_in_last
from jaxapc.engine.counting.request import TIME
from jaxapc.errors import listing
from jaxapc.language.conditions import column_text
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import in_label_order, label_text, span_of
from jaxapc.language.matching import counterparts, labels_of
from jaxapc.language.value_search import Note

# Expected events beyond which having none is no accident. A table may leave out its rows of zero, but seldom does.
_UNLIKELY_IN_TABLE, _UNLIKELY_IN_RECORDS, _UNLIKELY_IN_CELL = 3, 10, 25


def _covered(side: CountedSource, column: str, measure: str, evidence: Evidence) -> dict[str, float]:
    """Return the amount at each of a column's values."""
    if column in side.query.request.covered:
        return {note.value: amount for note, amount in side.tally.noted("covers") if note.column == column}
    variable = next(v for v in evidence.variables if v.column == column)
    codes, levels, _ = side.tally.factors[variable.name]
    if variable.edges or len(levels) > 20_000:
        return {}
    amounts = sums(codes, side.tally.measures[measure], len(levels))
    labels = labels_of(levels).to_pylist()
    return {label: amount for label, amount in zip(labels, amounts, strict=True) if label is not None}


def _runs(labels: Sequence[str]) -> list[tuple[int, int]] | None:
    """Return whole numbers as stretches without a gap."""
    if not all(label.lstrip("-").isdecimal() for label in labels):
        return None
    runs: list[tuple[int, int]] = []
    for value in sorted(map(int, labels)):
        start = runs.pop()[0] if runs and runs[-1][1] == value - 1 else value
        runs.append((start, value))
    return runs


def _named(labels: Sequence[str]) -> str:
    runs = _runs(labels)
    return listing(map(repr, labels) if runs is None else (f"{a}" if a == b else f"{a}-{b}" for a, b in runs))


def _leaving_out(column: str, labels: Sequence[str], dated: bool) -> str:
    runs, name = _runs(labels), column_text(column)
    if runs is None:
        return excluding(column, labels)
    ends = [(f"'{a}-01-01'", f"'{b + 1}-01-01'") if dated else (a, b + 1) for a, b in runs]
    return " and ".join(f"not {start} <= {name} < {end}" for start, end in ends)


def _expected(exposure: Mapping[str, float], events: Mapping[str, float], lacking: Sequence[str]) -> list[float]:
    """Return the events expected at each lacking value, at the rate of the nearest value that both sources cover."""
    shared = in_label_order(list(set(exposure) - set(lacking)))
    matches = dict(zip(events, counterparts(list(events), shared), strict=True))
    rates: dict[int, float] = {}
    for label, places in matches.items():
        for place in places:
            rates[place] = rates.get(place, 0) + events[label] / (sum(exposure[shared[p]] for p in places) or 1)
    overall = sum(events.values()) / (sum(exposure[label] for label in shared) or sum(exposure.values()) or 1)
    starts = {i: span.low for i, label in enumerate(shared) if (span := span_of(label)) and i in rates}

    def rate(label: str) -> float:
        if not (starts and (span := span_of(label))):
            return overall
        return rates[min(starts, key=lambda i: np.nan_to_num(abs(starts[i] - span.low)))]

    return [exposure[label] * rate(label) for label in lacking]


def uncovered_values(evidence: Evidence) -> Iterator[Notice]:
    if len(evidence.sides) < 2 or not evidence.events:
        return
    first, second = evidence.sides
    of_exposure, of_events = first.name, second.name
    if of_exposure == of_events:  # as two data frames are
        of_exposure, of_events = "the source of the exposure", "the source of events"
    is_table = bool(second.query.request.amount_columns)
    own = [variable.column for variable in evidence.variables]
    for column in dict.fromkeys([*own, *first.query.request.covered]):
        exposure = _covered(first, column, EXPOSURE, evidence)
        events = _covered(second, column, evidence.events[0].name, evidence)
        if not (exposure and events):
            continue
        dated = [Note("dated", column) in side.tally.notes for side in evidence.sides]
        lacking = _unmatched(exposure, events)
        if len(lacking) == len(exposure) and column not in own and not all(map(span_of, lacking)):
            continue  # the same name for different things, such as Deaths in one and Population in the other
        unlikely = _UNLIKELY_IN_TABLE if is_table else _UNLIKELY_IN_RECORDS
        if lacking and max(_expected(exposure, events, lacking)) >= unlikely:
            yield Notice(
                "events-not-covered",
                "{source} has no rows with {column} {shown}, where {other} has an exposure of {exposure:number}. "
                "That was counted as having no events, which lowers the rates. If the events are not known there, "
                "add {advice}.",
                source=of_events,
                column=column,
                shown=_named(lacking),
                other=of_exposure,
                exposure=sum(exposure[label] for label in lacking),
                advice=keeping("where_exposure", _leaving_out(column, lacking, dated[0])),
                levels=lacking,
            )
        if extra := [label for label in _unmatched(events, exposure) if events[label]]:
            yield Notice(
                "exposure-not-covered",
                "{source} has no rows with {column} {shown}, where {other} has {events:# event}. Those events have "
                "no exposure. If both code {column} alike, add {advice}.",
                source=of_exposure,
                column=column,
                shown=_named(extra),
                other=of_events,
                events=sum(events[label] for label in extra),
                advice=keeping("where_events", _leaving_out(column, extra, dated[1])),
                levels=extra,
            )
        elif not lacking and (wider := _partly_covered(exposure, events)):
            yield Notice(
                "group-partly-covered",
                "{column} {level!r} is one group in one source, and the other source covers only a part of it, so "
                "its events and its exposure are not of the same people.",
                column=column,
                level=wider,
            )


def _unmatched(own: Mapping[str, float], other: Mapping[str, float]) -> list[str]:
    labels = in_label_order(list(own))
    return [label for label, found in zip(labels, counterparts(labels, list(other)), strict=True) if not found]


def _partly_covered(exposure: Mapping[str, float], events: Mapping[str, float]) -> str | None:
    """Find a closed group of events, such as the years 2000-2004, of which the exposure has only some values."""
    singles = list(exposure)
    if _runs(singles) is None or len(singles) < 2:
        return None
    step = min(np.diff(sorted(map(int, singles))))
    for label, found in zip(events, counterparts(list(events), singles), strict=True):
        span = span_of(label)
        if step == 1 and span and 1 < span.high - span.low < np.inf and len(found) < span.high - span.low:
            return label
    return None


def uncovered_cells(evidence: Evidence) -> Iterator[Notice]:
    """Warn where, say, one state lacks one year, though other states have the year and it has other years."""
    tally, variables = evidence.tally, evidence.variables
    if len(evidence.sides) < 2 or len(variables) < 2 or not evidence.events or TIME in tally.factors:
        return
    if only_in_last(evidence.sides):  # a rare cause is often absent from a cell
        return
    exposure, events = tally.measures[EXPOSURE], sum(tally.measures[event.name] for event in evidence.events)
    rates = []
    for variable in variables:
        codes = tally.factors[variable.name].codes
        rates.append(np.nan_to_num(ratio(sums(codes, events), sums(codes, exposure)))[codes])
    overall = np.sum(events) / (exposure.sum() or 1)
    independent = overall * np.prod(ratio(rates, overall), axis=0)
    absent = np.flatnonzero(
        (events == 0) & (exposure * np.minimum(independent, np.min(rates, axis=0)) >= _UNLIKELY_IN_CELL)
    )
    if len(absent):
        example = []
        for variable in variables:
            codes, levels, _ = tally.factors[variable.name]
            level = levels[codes[absent[0]]].as_py()
            label = variable.labels()[level] if variable.edges and level is not None else label_text(level)
            example.append(f"{variable.column} {label}")
        yield Notice(
            "cells-not-covered",
            "{cells:# cell} had no events where dozens or more would be expected, such as {example}. If {source} "
            "does not cover them, leave them out with {--where-exposure}.",
            cells=len(absent),
            example=", ".join(example),
            source=evidence.sides[1].name,
        )
