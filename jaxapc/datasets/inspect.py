"""`jaxapc inspect`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import joined, message_of
from jaxapc.base.notices import Notice, about, uncoded
from jaxapc.base.threads import in_order, usable_cores
from jaxapc.datasets.nchs.detect import detect, reason_to_skip
from jaxapc.datasets.nchs.harmonise import records
from jaxapc.datasets.nchs.parts import members_of
from jaxapc.engine.cells.levels import Factor, merging_spellings
from jaxapc.engine.counting.options import ReadingOptions, WarningOptions
from jaxapc.errors import DataError, JaxapcError, NoTableError, listing, plural
from jaxapc.language import values
from jaxapc.language.display import text_table
from jaxapc.language.labelled import is_labelled
from jaxapc.language.labels import in_label_order, label_text, spans_of
from jaxapc.language.options import as_list
from jaxapc.language.words import ENDS, means_total, means_unknown, tidied, unknown_codes
from jaxapc.sources.opening import open_source
from jaxapc.sources.paths import expand
from jaxapc.sources.reader import Batch
from jaxapc.sources.source import Input, Source, naming

_BATCH_ROWS, _TRIAL_ROWS = 1 << 20, 1 << 12
_MOST_DISTINCT = 1000


def _kind(stored: pa.DataType) -> str:
    if pa.types.is_boolean(stored):
        return "flag"
    if values.is_number(stored):
        return "number"
    return "date" if values.is_date(stored) else "text"


class _Profile:
    """A profile summarises one column, from the distinct values of each batch."""

    def __init__(self) -> None:
        self.known, self.missing, self.total = 0, 0, 0.0
        self.kinds: set[str] = set()
        self.labels: dict[Any, str] = {}
        self.suspects: dict[Any, int] = {}
        self.distinct: Counter[Any] | None = Counter()
        self.extremes: Counter[Any] = Counter()

    def add(self, array: pa.Array, untyped: bool) -> None:
        if is_labelled(array):
            self.labels |= array.type.labels
            array = array.storage
        found, counts = pc.value_counts(array).flatten()
        found = found.dictionary_decode() if pa.types.is_dictionary(found.type) else found
        if values.is_text(found.type):
            found = tidied(found)
            typed = values.infer(found) if untyped else found
            # Digits that differ only in their leading zeros are codes.
            found = found if merging_spellings(Factor(np.zeros(0, int), found, untyped)) else typed
        found = values.without_nan(values.widen(found))
        counts, found = counts.filter(found.is_valid()), found.drop_null()
        self.known += (known := pc.sum(counts).as_py() or 0)
        self.missing += len(array) - known
        if not known:
            return
        kind = _kind(found.type)
        self.kinds.add(kind)
        if kind in ("number", "flag"):
            self.total += pc.sum(pc.multiply(found.cast(pa.float64(), safe=False), counts.cast(pa.float64()))).as_py()
        if kind != "text":
            order = pc.sort_indices(found).to_numpy()
            for i in {*order[:ENDS].tolist(), *order[-ENDS:].tolist()}:
                self.extremes[found[i].as_py()] += counts[i].as_py()
        if self.distinct is not None and max(len(found), len(self.distinct)) <= _MOST_DISTINCT:
            for value, count in zip(found.to_pylist(), counts.to_pylist(), strict=True):
                self.distinct[value] += count
        else:
            self.distinct = None

    def _suspects(self, ordered: list[Any]) -> dict[Any, int]:
        """Return likely codes for unknown, with their counts: outlying values such as 99, and words for unknown."""
        named = {v: n for v, n in (self.distinct or {}).items() if means_unknown(self.labels.get(v, str(v)))}
        if self.kinds != {"number"}:
            return named | {v: n for v, n in (self.distinct or {}).items() if v in ("U", "u", "-")}
        return {code: self.extremes[code] for code in unknown_codes(ordered)} | named

    def _label(self, value: Any) -> str:
        text = label_text(value)
        return f"{text} {self.labels[value]}" if value in self.labels else text

    def _kind(self) -> str:
        if len(self.kinds) > 1:
            return "text"
        return next(iter(self.kinds), "empty")

    def row(self, name: str) -> dict[str, Any]:
        kind = self._kind()
        ordered = sorted(self.extremes) if kind in ("number", "date", "flag") else []
        self.suspects = self._suspects(ordered)
        if kind == "text" and self.distinct:
            labels = [str(v) for v in self.distinct if not (means_unknown(str(v)) or means_total(str(v)))]
            spans = spans_of(labels)
            if len(spans) == len(labels) and any(span.high > span.low for span in spans.values()):
                kind, ordered = "range", in_label_order(labels)
        has_levels = self.distinct and (kind in ("text", "range") or self.labels.keys() & self.distinct.keys())
        common = self.distinct.most_common(4) if self.distinct and has_levels else []
        return {
            "column": name,
            "type": kind,
            "missing_share": self.missing / max(self.missing + self.known, 1),
            "distinct": None if self.distinct is None else len(self.distinct),
            "min": label_text(ordered[0]) if ordered else None,
            "max": label_text(ordered[-1]) if ordered else None,
            "mean": self.total / self.known if kind in ("number", "flag") else None,
            "possible_codes": ", ".join(f"{self._label(value)} ({rows:,})" for value, rows in self.suspects.items()),
            "commonest": ", ".join(self._label(value)[:20] for value, _ in common),
        }


@dataclass(frozen=True)
class Inspection:
    """An inspection holds what `inspect` found in a source."""

    __module__ = "jaxapc"

    columns: pa.Table  # a row for each
    rows: int
    formats: tuple[str, ...]  # of each file
    possible_codes: dict[str, list[str]]  # values that look like codes for unknown, in the form that `missing` takes
    notices: tuple[Notice, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return the message of each notice."""
        return tuple(notice.message for notice in self.notices)

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Restore a pickle, including those of earlier releases, which held the warnings as text."""
        vars(self).update(state)
        if "warnings" in state:
            vars(self)["notices"] = tuple(map(uncoded, vars(self).pop("warnings")))

    @property
    def tables(self) -> dict[str, pa.Table]:
        return {"columns": self.columns}

    def __repr__(self) -> str:
        sizes = plural(len(self.formats), "file"), plural(self.rows, "row"), plural(len(self.columns), "column")
        heading = f"{listing(dict.fromkeys(self.formats))}: {', '.join(sizes)}"
        return f"{heading}\n\n{text_table(self.columns, most=len(self.columns))}"

    def _advice(self) -> str:
        flags = (values.declaring_unknown(name, codes[0]) for name, codes in self.possible_codes.items())
        return next((f"To declare a code unknown: {flag}" for flag in flags), "")


@dataclass(frozen=True, kw_only=True)
class InspectOptions(ReadingOptions, WarningOptions):
    """Show what a file holds: its format, rows and columns, and values that look like codes for unknown."""


def inspect_source(options: InspectOptions) -> Inspection:
    notices: list[Notice] = []
    try:
        source = open_source(as_list(options.source), options.reading())
        formats, batches = [item.reader.format for item in source.inputs], _batches(source, notices)
    except NoTableError as error:
        formats, batches = _as_converted(expand(as_list(options.source))[0], notices, error)
    profiles: dict[str, _Profile] = {}
    rows = 0
    for batch, untyped in batches:
        rows += batch.rows
        for name, array in batch.columns.items():
            profiles.setdefault(name, _Profile()).add(array, name in untyped)
    if not rows:
        raise DataError(f"{listing(as_list(options.source))} has no rows.")
    table = pa.Table.from_pylist([profile.row(name) for name, profile in profiles.items()])
    codes = {name: list(map(label_text, own.suspects)) for name, own in profiles.items() if own.suspects}
    return Inspection(table, rows, tuple(formats), codes, options.heeded(notices))


def _batches(source: Source, notices: list[Notice]) -> Iterator[tuple[Batch, set[str]]]:
    notices += source.notices
    for item in source.inputs:
        names = [name for name in item.columns if len(item.matches(name)) == 1]
        if twice := sorted(set(item.columns) - set(names) - {""}):
            notices.append(
                Notice(
                    "columns-share-name",
                    "{file} has several columns named {columns:list}, which cannot be used.",
                    file=item.name,
                    columns=twice,
                )
            )
        names = _readable(item, names, notices)
        for some in in_order(lambda piece: list(piece.read()), item.pieces(names, _BATCH_ROWS), usable_cores()):
            yield from ((batch, set(filter(item.is_untyped, names))) for batch in some)
        notices += about(item.reader.take_notices(), file=item.name)


def _readable(item: Input, names: list[str], notices: list[Notice]) -> list[str]:
    first = next(item.glance(names, (), _TRIAL_ROWS), None)
    item.reader.take_notices()
    for name in (name for name in names if first and name not in first.columns):
        notices.append(
            Notice(
                "column-unreadable",
                "{reason} It is not shown.",
                reason=item.why_unreadable(name, _TRIAL_ROWS),
                column=name,
            )
        )
    return names if first is None else list(first.columns)


def _as_converted(
    paths: list[Path], notices: list[Notice], refusal: DataError
) -> tuple[list[str], Iterator[tuple[Batch, set[str]]]]:
    """Read NCHS's own files as `jaxapc convert` would, since they have no column names."""

    parts = []
    for member in (member for path in paths for member in members_of(path) if not reason_to_skip(member)):
        try:
            with naming(str(member)):
                parts.append(detect(member))
        except JaxapcError as error:
            raise DataError(joined([message_of(refusal), message_of(error)])) from None
    batches = (
        Batch(len(b), dict(zip(b.column_names, b.columns, strict=True)))
        for part in parts
        for b in records(part, notices)
    )
    return [f"NCHS {part}, shown as jaxapc convert reads it" for part in parts], ((batch, set()) for batch in batches)
