"""Checks on labels: values that never occur, spellings that split a level, and totals."""

import re
from collections import defaultdict
from collections.abc import Iterator

from jaxapc.base.arrays import sums
from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.checks.evidence import Evidence, excluding
from jaxapc.language import values
from jaxapc.language.conditions import column_text
from jaxapc.language.events import EXPOSURE
from jaxapc.language.value_search import nearest
from jaxapc.language.words import folded, means_total

_MOST_LEVELS = 20_000


def never_met(tally: Tally) -> Iterator[Notice]:
    met = {(note.column, note.value) for note, _ in tally.noted("met")}
    near: dict[str, dict[str | float, set[str]]] = defaultdict(lambda: defaultdict(set))
    for note, _ in tally.noted("unmet"):
        if (note.column, note.value) not in met:
            near[note.column][note.value] |= {note.detail} - {None}
    for column, wanted in near.items():
        shown = []
        for value, candidates in wanted.items():
            best = nearest(value, candidates)
            shown.append(_as_written(value) + ("" if best is None else f" (the nearest is {_as_written(best)})"))
        yield Notice(
            "value-never-occurs",
            "Column {column!r} never holds {shown:list}.",
            column=column,
            shown=shown,
            values=list(wanted),
        )


def _as_written(value: object) -> str:
    return str(value) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", str(value)) else repr(value)


def values_that_never_occur(evidence: Evidence) -> Iterator[Notice]:
    """Warn of values that a condition, a formula or --missing names, and that no row holds."""
    return never_met(evidence.tally)


def codes_past_a_bound(evidence: Evidence) -> Iterator[Notice]:
    longer = defaultdict(set)
    for note, _ in evidence.tally.noted("longer"):
        longer[note.column, note.value].add(note.detail)
    for (column, code), labels in sorted(longer.items()):
        yield Notice(
            "codes-past-bound",
            "Column {column!r} holds {labels:quoted list 3}, which the alphabet puts after {bound!r}. To count "
            "every code that begins with {bound} on the lower side, compare with {instead!r}.",
            column=column,
            labels=sorted(labels),
            bound=code,
            instead=code + "Z",
        )


def twin_labels(evidence: Evidence) -> Iterator[Notice]:
    """Warn of labels such as White and white, which differ only in case, accents or spacing."""
    tally, twins = evidence.tally, defaultdict[tuple[str, str], set[str]](set)
    met = {(note.column, note.value) for note, _ in tally.noted("met")}
    for note, _ in tally.noted("twin"):
        if (note.column, note.value) in met and (note.column, note.detail) not in met:
            twins[note.column, folded(note.value)] |= {note.value, note.detail}
    for variable in evidence.variables:
        levels = tally.factors[variable.name].levels
        written = variable.column in evidence.options.reading().text
        if values.is_text(levels.type) and len(levels) <= _MOST_LEVELS and not written:
            for label in levels.drop_null().to_pylist():
                twins[variable.column, folded(label)].add(label)
    found = defaultdict(list)
    for (column, _), labels in twins.items():
        if len(labels) > 1:
            found[column].append(sorted(labels))
    for column, sets in found.items():
        name = column_text(column)
        merges = (f"{own[0]!r} if {name} in ({', '.join(map(repr, own))}) else" for own in sets[:8])
        formula = f"{name} = {' '.join(merges)} {name}"
        yield Notice(
            "label-spelt-twice",
            "Column {column!r} spells a label in more than one way, and each counts as a level of its own: "
            "{shown:list}. To merge, add {advice}.",
            column=column,
            shown=[" and ".join(map(repr, labels)) for labels in sets],
            advice=remedy(derive=formula),
            spellings=sets,
        )


def totals_among_levels(evidence: Evidence) -> Iterator[Notice]:
    """Warn of a level that is named like a total, even in a table too large for the closer look of `tables`."""
    if not any(side.query.request.amount_columns for side in evidence.sides):
        return
    for variable in evidence.variables:
        codes, levels, _ = evidence.tally.factors[variable.name]
        if not values.is_text(levels.type) or not 1 < len(levels) <= _MOST_LEVELS:
            continue
        sizes = sums(codes, evidence.tally.measures[EXPOSURE], len(levels))
        labels = levels.to_pylist()
        for label, size in zip(labels, sizes, strict=True):
            if label is not None and means_total(label, labels) and size >= sizes.max():
                yield Notice(
                    "total-among-levels",
                    "The level {level!r} of {column!r} looks like a total, so sums over all the levels count its "
                    "rows twice. To leave it out, add {advice}.",
                    level=label,
                    column=variable.column,
                    advice=remedy(where=excluding(variable.column, [label])),
                )
