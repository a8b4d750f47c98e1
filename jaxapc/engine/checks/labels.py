"""Checks on labels: values that never occur, spellings that merge or split, and totals."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from jaxapc.base.arrays import sums
from jaxapc.engine.cells.cells import settled
from jaxapc.engine.cells.levels import merging_spellings
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.checks.evidence import Evidence, Side, excluding, remedy
from jaxapc.errors import listing, shell_word
from jaxapc.language import values
from jaxapc.language.conditions import column_text
from jaxapc.language.events import EXPOSURE
from jaxapc.language.lookout import nearest
from jaxapc.language.words import folded, means_total

_MOST_LEVELS = 20_000


def never_met(tally: Tally) -> Iterator[str]:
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
        yield f"Column {column!r} never holds {listing(shown)}."


def _as_written(value: object) -> str:
    return str(value) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", str(value)) else repr(value)


def values_that_never_occur(evidence: Evidence) -> Iterator[str]:
    """Those named in a condition, a formula or --missing."""
    return never_met(evidence.tally)


def codes_past_a_bound(evidence: Evidence) -> Iterator[str]:
    longer = defaultdict(set)
    for note, _ in evidence.tally.noted("longer"):
        longer[note.column, note.value].add(note.detail)
    for (column, code), labels in sorted(longer.items()):
        yield (
            f"Column {column!r} holds {listing(map(repr, sorted(labels)), 3)}, which the alphabet puts after {code!r}. "
            f"To count every code that begins with {code} on the lower side, compare with {code + 'Z'!r}."
        )


def twin_labels(evidence: Evidence) -> Iterator[str]:
    """White and white."""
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
        yield (
            f"Column {column!r} spells a label in more than one way, and each counts as a level of its own: "
            f"{listing(' and '.join(map(repr, labels)) for labels in sets)}. To merge, add --derive "
            f"{shell_word(formula)}."
        )


def settle_spellings(tally: Tally, sides: Sequence[Side]) -> tuple[Tally, list[str]]:
    """Give text from delimited files its type. In one file 0381 and 381 are two codes; in two, just two habits."""
    factors, warnings = dict(tally.factors), []
    for variable in sides[0].query.request.variables:
        if not (merging := merging_spellings(tally.factors[variable.name])):
            continue
        sets, name = listing(" and ".join(own) for own in merging), column_text(variable.column)
        in_one_file = any(
            len(side.query.source.inputs) == 1 and merging_spellings(side.tally.factors[variable.name])
            for side in sides
        )
        coded = any(re.match(r"0\d|\d+E\d+$", text) for own in merging for text in own)
        if in_one_file and coded and variable.name not in sides[0].query.request.required:
            factors[variable.name] = factors[variable.name]._replace(untyped=False)
            warnings.append(
                f"Column {variable.column!r} holds {sets}, so it was taken for codes and kept as written. If they are "
                f"the same number, add --derive {shell_word(f'{name} = {name} + 0')}."
            )
        else:
            warnings.append(
                f"Column {variable.column!r} holds {sets}, which were counted as one number. If they are different "
                f"codes, add --text {shell_word(variable.column)}."
            )
    return settled(replace(tally, factors=factors)), warnings


def totals_among_levels(evidence: Evidence) -> Iterator[str]:
    """For a table too large for the closer look of `tables`, and for a variable whose levels are counted apart."""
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
                yield (
                    f"The level {label!r} of {variable.column!r} looks like a total, so sums over all the levels count "
                    f"its rows twice. To leave it out, add {remedy('--where', excluding(variable.column, [label]))}."
                )
