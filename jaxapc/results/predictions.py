"""Predictions for new rows, which are read as the source was."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.engine.cells.keys import group
from jaxapc.engine.counting.opener import Opener
from jaxapc.engine.counting.options import ReadingOptions
from jaxapc.errors import DataError, OptionError, listing
from jaxapc.language import values
from jaxapc.language.labelled import with_codes
from jaxapc.language.labels import label_text, plain, span_of
from jaxapc.language.matching import counterparts, labels_of
from jaxapc.language.variables import Variable
from jaxapc.language.words import folded
from jaxapc.models.equations import GROUP, Equation, Equations, Predictor
from jaxapc.models.families import FAMILIES
from jaxapc.sources.reader import Batch

COLUMNS = ("estimate", "std_error", "conf_low", "conf_high")
_BATCH_ROWS = 1 << 18
_FLAGS = {"1": "true", "0": "false", "true": "1", "false": "0"}


def level_meant(text: str, labels: Sequence[str], codes: Mapping[str, float] = {}) -> int | None:
    """The level that a text means: by its label in any case, by its code, or as the one range that holds it."""
    if text in labels:
        return labels.index(text)
    coded = [label for label, code in codes.items() if plain(code) == text]
    spellings = [folded(spelling) for spelling in (text, *coded, _FLAGS.get(text.casefold(), text))]
    for spelling in spellings:
        if len(same := [i for i, label in enumerate(labels) if folded(label) == spelling]) == 1:
            return same[0]
    span = span_of(text)
    holding = counterparts([text], labels)[0] if span and span.low == span.high else []
    return holding[0] if len(holding) == 1 else None


def _floats(numbers: pa.Array) -> Floats:
    numbers = numbers.dictionary_decode() if pa.types.is_dictionary(numbers.type) else numbers
    return np.asarray(values.widen(numbers).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _grouped(array: pa.Array, predictor: Predictor) -> pa.Array:
    """The labels of the groups that the values fall in. They may be such labels already."""
    cut = Variable(predictor.column, predictor.column, tuple(predictor.edges))
    if values.is_text(values.value_type(array)) and set(labels_of(array).dictionary.to_pylist()) <= {*cut.labels()}:
        return array
    numbers = _floats(cut.numbers_to_cut(array))
    return pa.array(cut.labels()).take(pa.array(np.searchsorted(cut.edges, numbers, "right"), mask=np.isnan(numbers)))


def _levels(array: pa.Array, predictor: Predictor) -> Ints:
    """Each row's place among the labels, or -1 if it is missing and the fit had no such level."""
    assert predictor.labels is not None
    known = {label: i for i, label in enumerate(predictor.labels)}
    missing = known.get(label_text(None), -1)
    found = labels_of(_grouped(array, predictor) if predictor.edges else array)
    indices = np.asarray(found.indices.cast(pa.int64()).fill_null(-1))
    texts, places = found.dictionary.to_pylist(), np.full(len(found.dictionary) + 1, missing)
    for i in np.unique(indices[indices >= 0]).tolist():
        if (text := texts[i]) is None:
            continue
        place = known[text] if text in known else level_meant(text, predictor.labels, predictor.codes)
        if place is None:
            raise DataError(
                f"{predictor.column} has no level {text!r} in the fit. Its levels are {listing(predictor.labels, 20)}."
            )
        places[i] = place
    return np.asarray(places[indices])


def _read(array: pa.Array, predictor: Predictor) -> Floats | Ints:
    if predictor.labels is not None:
        return _levels(array, predictor)
    if predictor.codes and values.is_text(values.value_type(array)):
        array = with_codes(array, predictor.codes)
    numbers = _floats(values.as_numbers(array, predictor.column))
    if np.isinf(numbers).any():
        raise DataError(f"Column {predictor.column!r} holds an infinite value, for which nothing can be predicted.")
    return numbers


def _batches(frame: Any, columns: Sequence[str], settings: Mapping[str, Any]) -> Iterator[Batch]:
    if isinstance(frame, Mapping):  # a single value stands for a whole column
        lengths = {name: len(v) for name, v in frame.items() if hasattr(v, "__len__") and not isinstance(v, str)}
        frame = {name: v if name in lengths else [v] * max(lengths.values(), default=1) for name, v in frame.items()}
    source = Opener()(frame, ReadingOptions(frame, **{name: settings[name] for name in ("missing", "derive", "text")}))
    if lacking := [column for column in columns if not source.has(column)]:
        raise OptionError(f"To predict, the table needs {listing(columns, 30)}. It lacks {listing(lacking)}.")
    for item in source.inputs:
        for piece in item.pieces(columns, _BATCH_ROWS):
            yield from piece.read()


def _on_response_scale(fit: Equation, found: Mapping[str, Floats]) -> Floats:
    """The limits are those of the link scale, and the error is by the delta method."""
    family = FAMILIES[fit.family]
    estimate, low, high = (family.inverse_link(found[name]) for name in ("estimate", "conf_low", "conf_high"))
    with np.errstate(over="ignore"):
        return np.array([estimate, family.slope(found["estimate"]) * found["std_error"], low, high])


def _fits_by_key(equations: Equations) -> dict[tuple[str, ...], tuple[Equation, int]]:
    """The fit and the group that go with some labels of the key predictors."""
    strata = equations.keys.to_pylist() or [{}]
    return {
        tuple(own[name] if name in own else label_text(key[name]) for name in equations.key_predictors): (fit, g)
        for key, fit in zip(strata, equations.fits, strict=True)
        for g, own in enumerate(fit.groups or [{}])
    }


def predictions(equations: Equations, frame: Any, settings: Mapping[str, Any]) -> tuple[pa.Table, Flags]:
    """The predictions for the rows of a frame, and which rows have every value that the model needs."""
    fits, keyed = _fits_by_key(equations), equations.key_predictors.values()
    columns = list(dict.fromkeys(each.column for each in (*keyed, *equations.predictors.values())))
    parts, complete = [np.empty((len(COLUMNS), 0))], [np.empty(0, bool)]
    for batch in _batches(frame, columns, settings):
        read = {name: _read(batch.columns[each.column], each) for name, each in equations.predictors.items()}
        keys = [_levels(batch.columns[each.column], each) for each in keyed]
        whole = np.ones(batch.rows, bool)
        for own in (*read.values(), *keys):
            whole &= ~np.isnan(own) if own.dtype.kind == "f" else own >= 0
        found, labels = np.full((len(COLUMNS), batch.rows), np.nan), [each.labels or [] for each in keyed]
        ranks, examples = group([key + 1 for key in keys], [len(own) + 1 for own in labels], batch.rows)
        for rank, example in enumerate(examples):
            key = tuple(own[codes[example]] for own, codes in zip(labels, keys, strict=True))
            if key in fits and len(rows := np.flatnonzero((ranks == rank) & whole)):
                fit, g = fits[key]
                given = {name: own[rows] for name, own in read.items()} | {GROUP: np.full(len(rows), g)}
                found[:, rows] = _on_response_scale(fit, fit.evaluate(fit.predictor(given, len(rows))))
        parts.append(found)
        complete.append(whole)
    arrays = [pa.array(column, from_pandas=True) for column in np.hstack(parts)]
    return pa.table(arrays, COLUMNS), np.concatenate(complete)
