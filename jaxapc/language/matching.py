"""Find values of one source among those of another, whose types and groups may differ."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from jaxapc.language import values
from jaxapc.language.labelled import shown
from jaxapc.language.labels import label_text, spans_of
from jaxapc.language.words import tidy


def labels_of(array: pa.Array) -> pa.DictionaryArray:
    """Return any column as a dictionary of labels."""
    array = values.encoded(values.without_nan(shown(array)))
    found = values.widen(array.dictionary).to_pylist()
    labels = [None if value is None else tidy(label_text(value)) for value in found]
    return pa.DictionaryArray.from_arrays(array.indices, pa.array(labels, pa.string()))


def counterparts(labels: Sequence[str], others: Sequence[str]) -> list[list[int]]:
    """Find for each label the others that are the same value, or a range that shares some of it."""
    own, theirs = spans_of(labels), spans_of(others)
    places = {label: i for i, label in enumerate(others)}
    ranged = np.array([places[label] for label in theirs], int)
    low, high = np.array([span[:2] for span in theirs.values()]).reshape(-1, 2).T
    found = []
    for label in labels:
        if label in places or label not in own:
            found.append([places[label]] if label in places else [])
            continue
        start, end = own[label][:2]
        shared = (low == start) | ((low < end) & (start < high))
        found.append(ranged[shared].tolist())
    return found


def among(arrays: Sequence[pa.Array], combinations: Sequence[Sequence[str]]) -> pa.Array:
    """Say which rows have one of the combinations of labels."""
    columns = [labels_of(array) for array in arrays]
    fitting = []  # for each column and each of its labels, the combinations that it fits, as the bits of a number
    for k, column in enumerate(columns):
        wanted: dict[str, int] = {}
        for i, combination in enumerate(combinations):
            wanted[combination[k]] = wanted.get(combination[k], 0) | 1 << i
        bits = list(wanted.values())
        matches = counterparts([label or "" for label in column.dictionary.to_pylist()], list(wanted))
        fitting.append(np.array([*(sum(bits[i] for i in some) for some in matches), 0], object))
    codes = np.array([np.asarray(column.indices.cast(pa.int64()).fill_null(-1)) for column in columns])
    distinct, place = np.unique(codes, axis=1, return_inverse=True)
    common = np.bitwise_and.reduce([own[some] for own, some in zip(fitting, distinct, strict=True)])
    return pa.array((common != 0).astype(bool)[place.ravel()])
