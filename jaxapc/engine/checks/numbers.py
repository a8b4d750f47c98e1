"""Checks on numbers: their unit, and codes for unknown that pass for measurements."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow.compute as pc

from jaxapc.base.messages import Mention, Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.checks.evidence import Evidence
from jaxapc.errors import DataError, listing, number, plural
from jaxapc.language import values
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import plain, span_of
from jaxapc.language.value_search import named_values, ordered_by
from jaxapc.language.words import ENDS, R_MISSING_INTEGER, unknown_codes


def one_reading(evidence: Evidence) -> Iterator[Notice]:
    """Refuse a column whose batches were read in two ways, such as in two units, since their counts do not add."""
    readings = defaultdict(list)
    for note, _ in evidence.tally.noted("reading"):
        readings[note.column].append(note.value)
    for column, found in readings.items():
        if {"codes", "numbers"} <= set(found):
            raise DataError(
                Message(
                    "Column {column!r} holds codes in some places and plain numbers in others. To compare it as text, "
                    "add {advice}. To compare it as a number, leave out the quotes.",
                    column=column,
                    advice=remedy(text=column),
                )
            )
        if len(units := set(found) - {"codes", "numbers"}) > 1:
            raise DataError(
                Message(
                    "The labels of {column!r} are in {units} in others, so a bare number could mean either. Count "
                    "those files apart, or group the labels by name with {--derive}.",
                    column=column,
                    units=" in some places and in ".join(sorted(units)[:2]),
                )
            )
    yield from ()


def missed_edges(evidence: Evidence) -> Iterator[Notice]:
    chosen = {
        column for side in evidence.sides for condition in side.query.request.where for column in condition.columns
    }
    chosen |= {note.column for note, _ in evidence.tally.noted("reading")}  # labels that state their unit
    for variable in evidence.variables:
        if variable.edges and variable.column not in chosen:
            groups = evidence.tally.factors[variable.name].levels.drop_null().to_pylist()
            if groups in ([0], [len(variable.edges)]):
                yield Notice(
                    "all-in-one-group",
                    "Every value of {column!r} falls in the group {group}. Check its units: it may hold kilograms for "
                    "grams, say, or a spreadsheet's day numbers for dates.",
                    column=variable.column,
                    group=variable.labels()[groups[0]],
                )


def _described(evidence: Evidence, column: str, sizes: Mapping[float, str]) -> str:
    labels = {note.detail: note.value for note, _ in evidence.tally.noted("code") if note.column == column}
    return listing(
        " ".join([plain(code), *([f"(labelled {labels[code]!r})"] if code in labels else []), f"in {size}"])
        for code, size in sizes.items()
    )


def _declare(column: str, codes: Iterable[float]) -> Mention:
    return remedy(missing=f"{column}={','.join(map(plain, codes))}")


def _is_set_apart(code: float, edges: Sequence[float], suspects: Sequence[float]) -> bool:
    """Say whether a cut keeps a code for unknown apart from the real values.

    An edge on a code, or just above a negative one, shows that the user has given it a group on purpose.
    """
    below_the_real_values = code < edges[0] <= 0
    in_a_group_of_codes = code >= edges[-1] and edges[-1] in suspects
    return code in edges or below_the_real_values or in_a_group_of_codes


def codes_in_open_groups(evidence: Evidence) -> Iterator[Notice]:
    ends: dict[str, dict[float, float]] = defaultdict(dict)
    among_ranges: dict[str, list[float]] = defaultdict(list)
    for note, rows in evidence.tally.noted("end"):
        if note.detail == "day":
            if rows:
                yield Notice(
                    "date-among-ranges",
                    "Column {column!r} holds {value} among its ranges, in {rows:# row}. That is a spreadsheet's number "
                    "for a date, which it makes of a label such as 10-14. Mend the label.",
                    column=note.column,
                    value=plain(note.value),
                    rows=rows,
                )
            continue
        ends[note.column][note.value] = rows
        if note.detail == "code":
            among_ranges[note.column].append(note.value)
    for column, rows_of in ends.items():
        cut = next((v for v in evidence.variables if v.column == column and v.edges), None)
        suspects = among_ranges.get(column) or unknown_codes(sorted(rows_of))
        apart = [code for code in suspects if cut and _is_set_apart(code, cut.edges, suspects)]
        codes = {code: plural(rows_of[code], "row") for code in suspects if rows_of[code] and code not in apart}
        if not codes:
            continue
        fate = "pass the conditions on it"
        if column in (variable.column for variable in evidence.sides[0].query.request.measured):
            fate = "entered the model as measurements"
        elif cut:
            groups = (cut.labels()[int(np.searchsorted(cut.edges, code, side="right"))] for code in codes)
            fate = f"were counted in {' and '.join(dict.fromkeys(groups))}"
        yield Notice(
            "possible-missing-code",
            "Column {column!r} holds {shown}, far from its other values. Those rows {fate}. If that is how the file "
            "marks unknown, add {advice}.",
            column=column,
            shown=_described(evidence, column, codes),
            fate=fate,
            advice=_declare(column, codes),
            values=list(codes),
        )


def codes_in_formulas(evidence: Evidence) -> Iterator[Notice]:
    """Warn of a code such as 99 that a formula groups, unless a formula or a condition shows that the
    user knows of it.
    """
    outer = defaultdict(set)
    for note, _ in evidence.tally.noted("outer"):
        outer[note.column].add(note.value)
    conditions = [derived.formula for derived in evidence.options.reading().derive]
    chosen = {column for side in evidence.sides for where in side.query.request.where for column in where.columns}
    for column in sorted(outer.keys() - chosen):
        suspects = unknown_codes(sorted(outer[column]))
        real = sorted(outer[column] - set(suspects))
        named = {value for _, name, value in named_values(conditions) if name == column}
        bounds = [v for c in conditions for name, _, v in ordered_by(c) if name == column and not isinstance(v, str)]
        codes = [
            code
            for code in suspects
            if code not in named and not any(real[-1] <= v <= code or code <= v <= real[0] for v in bounds if real)
        ]
        if codes:
            yield Notice(
                "possible-missing-code",
                "Column {column!r} holds {shown:list}, far from its other values, and {--derive} took that as a "
                "measurement. If it is how the file marks unknown, add {advice}.",
                column=column,
                shown=map(plain, codes),
                advice=_declare(column, codes),
                values=codes,
            )


def missing_integers_from_r(evidence: Evidence) -> Iterator[Notice]:
    """Warn of R's integer NA among the levels of a variable.

    A measurement that holds the value is found with the other codes for unknown.
    """
    for variable in evidence.variables:
        levels = evidence.tally.factors[variable.name].levels
        if variable.name in evidence.sides[0].query.request.required and len(levels) >= 4:
            continue
        if values.is_number(levels.type) and pc.min(levels).as_py() == R_MISSING_INTEGER:
            yield Notice(
                "missing-integer-from-r",
                "Column {column!r} holds {value}, which is how R stores NA among integers. It was counted as a level. "
                "To make it missing, add {advice}.",
                column=variable.column,
                value=R_MISSING_INTEGER,
                advice=_declare(variable.column, [R_MISSING_INTEGER]),
            )


def codes_in_covariates(evidence: Evidence) -> Iterator[Notice]:
    for variable in evidence.variables:
        codes, levels, _ = evidence.tally.factors[variable.name]
        if variable.edges or variable.name not in evidence.sides[0].query.request.required or len(levels) < 4:
            continue
        places = sorted({*range(min(ENDS, len(levels))), *range(max(len(levels) - ENDS, 0), len(levels))})
        outer = levels.take(places).to_pylist()
        if values.is_text(levels.type):
            known = {
                note.value: note.detail for note, _ in evidence.tally.noted("code") if note.column == variable.column
            }
            spans = [span_of(label or "") for label in outer]
            outer = [
                s.low if s and s.low == s.high else known.get(label) for label, s in zip(outer, spans, strict=True)
            ]
        elif not values.is_number(levels.type):
            continue
        place_of = {float(value): place for value, place in zip(outer, places, strict=True) if value is not None}
        exposure = evidence.tally.measures[EXPOSURE]
        suspects = {
            code: f"an exposure of {number(exposure[codes == place_of[code]].sum())}"
            if evidence.options.exposure
            else plural(exposure[codes == place_of[code]].sum(), "birth")
            for code in unknown_codes(sorted(place_of))
        }
        if suspects:
            yield Notice(
                "possible-missing-code",
                "Column {column!r} holds {shown}, far from its other values, and the model took that as a measurement. "
                "If it is how the file marks unknown, add {advice}.",
                column=variable.column,
                shown=_described(evidence, variable.column, suspects),
                advice=_declare(variable.column, suspects),
                values=list(suspects),
            )
