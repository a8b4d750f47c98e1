"""Checks on numbers: their unit, and codes for unknown that pass for measurements."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pyarrow.compute as pc

from jaxapc.engine.checks.evidence import Evidence
from jaxapc.errors import DataError, listing, number, plural, shell_word
from jaxapc.language import values
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import plain, span_of
from jaxapc.language.lookout import named_values, ordered_by
from jaxapc.language.words import ENDS, R_MISSING_INTEGER, unknown_codes


def one_reading(evidence: Evidence) -> Iterator[str]:
    """Each batch is read by what it holds, so batches that were read in two ways cannot be added."""
    readings = defaultdict(list)
    for note, _ in evidence.tally.noted("reading"):
        readings[note.column].append(note.value)
    for column, found in readings.items():
        if {"codes", "numbers"} <= set(found):
            raise DataError(
                f"Column {column!r} holds codes in some places and plain numbers in others. To compare it as text, add "
                f"--text {shell_word(column)}. To compare it as a number, leave out the quotes."
            )
        if len(units := set(found) - {"codes", "numbers"}) > 1:
            raise DataError(
                f"The labels of {column!r} are in {' in some places and in '.join(sorted(units)[:2])} in others, so a "
                "bare number could mean either. Count those files apart, or group the labels by name with --derive."
            )
    yield from ()


def missed_edges(evidence: Evidence) -> Iterator[str]:
    chosen = {
        column for side in evidence.sides for condition in side.query.request.where for column in condition.columns
    }
    chosen |= {note.column for note, _ in evidence.tally.noted("reading")}  # labels that state their unit
    for variable in evidence.variables:
        if variable.edges and variable.column not in chosen:
            groups = evidence.tally.factors[variable.name].levels.drop_null().to_pylist()
            if groups in ([0], [len(variable.edges)]):
                yield (
                    f"Every value of {variable.column!r} falls in the group {variable.labels()[groups[0]]}. Check its "
                    "units: it may hold kilograms for grams, say, or a spreadsheet's day numbers for dates."
                )


def _described(evidence: Evidence, column: str, sizes: Mapping[float, str]) -> str:
    labels = {note.detail: note.value for note, _ in evidence.tally.noted("code") if note.column == column}
    return listing(
        " ".join([plain(code), *([f"(labelled {labels[code]!r})"] if code in labels else []), f"in {size}"])
        for code, size in sizes.items()
    )


def _declare(column: str, codes: Iterable[float]) -> str:
    return "--missing " + shell_word(f"{column}={','.join(map(plain, codes))}")


def codes_in_open_groups(evidence: Evidence) -> Iterator[str]:
    ends: dict[str, dict[float, float]] = defaultdict(dict)
    among_ranges: dict[str, list[float]] = defaultdict(list)
    for note, rows in evidence.tally.noted("end"):
        if note.detail == "day":
            if rows:
                yield (
                    f"Column {note.column!r} holds {plain(note.value)} among its ranges, in {plural(rows, 'row')}. "
                    "That is a spreadsheet's number for a date, which it makes of a label such as 10-14. Mend the "
                    "label."
                )
            continue
        ends[note.column][note.value] = rows
        if note.detail == "code":
            among_ranges[note.column].append(note.value)
    for column, rows_of in ends.items():
        cut = next((v for v in evidence.variables if v.column == column and v.edges), None)
        suspects = among_ranges.get(column) or unknown_codes(sorted(rows_of))
        # An edge on a code, or just above a negative one, sets it apart on purpose.
        apart = [
            c for c in suspects if cut and (c in cut.edges or c < cut.edges[0] <= 0 or c >= cut.edges[-1] in suspects)
        ]
        codes = {code: plural(rows_of[code], "row") for code in suspects if rows_of[code] and code not in apart}
        if not codes:
            continue
        fate = "pass the conditions on it"
        if column in (variable.column for variable in evidence.sides[0].query.request.measured):
            fate = "entered the model as measurements"
        elif cut:
            groups = (cut.labels()[int(np.searchsorted(cut.edges, code, side="right"))] for code in codes)
            fate = f"were counted in {' and '.join(dict.fromkeys(groups))}"
        yield (
            f"Column {column!r} holds {_described(evidence, column, codes)}, far from its other values. Those rows "
            f"{fate}. If that is how the file marks unknown, add {_declare(column, codes)}."
        )


def codes_in_formulas(evidence: Evidence) -> Iterator[str]:
    """Not where a formula or a condition shows that the user knows of the code."""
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
            yield (
                f"Column {column!r} holds {listing(map(plain, codes))}, far from its other values, and --derive took "
                f"that as a measurement. If it is how the file marks unknown, add {_declare(column, codes)}."
            )


def missing_integers_from_r(evidence: Evidence) -> Iterator[str]:
    """Among plain levels. A measurement that holds the value is found with the other codes for unknown."""
    for variable in evidence.variables:
        levels = evidence.tally.factors[variable.name].levels
        if variable.name in evidence.sides[0].query.request.required and len(levels) >= 4:
            continue
        if values.is_number(levels.type) and pc.min(levels).as_py() == R_MISSING_INTEGER:
            yield (
                f"Column {variable.column!r} holds {R_MISSING_INTEGER}, which is how R stores NA among integers. It "
                f"was counted as a level. To make it missing, add {_declare(variable.column, [R_MISSING_INTEGER])}."
            )


def codes_in_covariates(evidence: Evidence) -> Iterator[str]:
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
            yield (
                f"Column {variable.column!r} holds {_described(evidence, variable.column, suspects)}, far from its "
                "other values, and the model took that as a measurement. If it is how the file marks unknown, add "
                f"{_declare(variable.column, suspects)}."
            )
