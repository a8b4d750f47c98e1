"""Apply a cut or a comparison to a column of labels such as `15-19 years`."""

from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import Message, mention, remedy
from jaxapc.errors import DataError
from jaxapc.language import values
from jaxapc.language.conditions import column_text
from jaxapc.language.labels import Span, in_unit, mixed_units, spans_of, was_made_a_date
from jaxapc.language.words import means_total, means_unknown


def per_range(
    array: pa.Array,
    name: str,
    judge: Callable[[str, Span], Any],
    kind: pa.DataType,
    totals_are_null: bool = False,
    unit: str = "",
) -> pa.Array:
    """Apply `judge` to each row's label and its range. An entry of the dictionary that no row uses raises nothing.

    Labels in several units are brought to `unit`, that of the constant which they are compared with.
    """
    array = values.encoded(array)
    labels = array.dictionary.to_pylist()
    spans = spans_of(filter(None, labels))
    if mixed_units(spans):
        spans = {label: in_unit(span, unit) for label, span in spans.items()}
    if pair := mixed_units(spans):
        raise DataError(
            Message(
                "The labels of {column!r} are in different units, as {pair} are, so a bare number could mean either. "
                "Group them by name, as in {example}.",
                column=name,
                pair=pair,
                example=mention("derive", f"group = 'early' if {column_text(name)} in (...) else 'late'"),
            )
        )
    found: list[Any] = []
    for i, label in enumerate(labels):
        try:
            if label is None or not label.strip() or means_unknown(label) or (totals_are_null and means_total(label)):
                found.append(None)
            elif label in spans:
                found.append(judge(label, spans[label]))
            else:
                raise _no_range(name, label)
        except DataError:
            if pc.any(pc.equal(array.indices, i)).as_py():
                raise
            found.append(None)
    return pa.array(found, kind).take(array.indices)


def _no_range(name: str, label: str) -> DataError:
    if was_made_a_date(label):
        return DataError(
            f"Column {name!r} holds {label!r}. A spreadsheet makes such a date of a range, as 'Oct-14' of 10-14. "
            "Mend the label in the file."
        )
    leave_out = remedy(where=f"{column_text(name)} != {label!r}")
    return DataError(
        Message(
            "Column {column!r} holds {label!r}, which is no number, date or range. If it means unknown, add {declare}. "
            "To leave its rows out, add {leave_out}.",
            column=name,
            label=label,
            declare=values.declaring_unknown(name, label),
            leave_out=leave_out,
        )
    )


def compare_ranges(operator: str, own: Span, other: Span) -> bool | None:
    """Say whether the comparison holds for all of `own` or for none of it. None if it holds for a part."""
    is_point = other.low == other.high
    below = own.high <= other.low and own.low < other.low
    above = own.low > other.low if is_point else own.low >= other.high
    from_start = own.low >= other.low
    to_end = own.top <= other.low if is_point else own.high <= other.high and own.low < other.high
    holds, fails = {
        "less": (below, from_start),
        "less_equal": (to_end, above),
        "greater": (above, to_end),
        "greater_equal": (from_start, below),
        "equal": (from_start and to_end, below or above),
    }[operator]
    if holds:
        return True
    return False if fails else None
