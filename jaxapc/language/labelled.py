"""A variable of Stata, SPSS or SAS: codes at their stored width, which carry their labels along in their type."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pyarrow as pa

from jaxapc.language.labels import Span, label_text, spans_of
from jaxapc.language.words import looks_like_code, means_unknown

NAME = "jaxapc.labelled"


class Labelled(pa.ExtensionType):  # type: ignore[misc]
    def __init__(self, storage: pa.DataType, labels: Mapping[Any, str]) -> None:
        self.labels = dict(labels)
        super().__init__(storage, NAME)

    def __arrow_ext_serialize__(self) -> bytes:
        return json.dumps(list(self.labels.items())).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage: pa.DataType, serialized: bytes) -> "Labelled":
        return cls(storage, dict(json.loads(serialized)))

    @cached_property
    def categories(self) -> dict[Any, str]:
        """Return the labels, less those that only mark codes for unknown, as on a birth weight's 9998."""
        return {
            code: label
            for code, label in self.labels.items()
            if not (means_unknown(label) or (not isinstance(code, str) and abs(code) > 9 and looks_like_code(code)))
        }

    @cached_property
    def ranges(self) -> dict[str, Span]:
        """Return the categories' numbers, if all of them are numbers or ranges."""
        spans = spans_of(self.categories.values())
        return spans if set(spans) == set(self.categories.values()) else {}

    def codes_of(self, label: str) -> list[Any]:
        return [code for code, own in self.labels.items() if own == label]


def is_labelled(array: pa.Array) -> bool:
    return isinstance(array.type, Labelled)


def as_labels(array: pa.Array) -> pa.Array:
    """Return a labelled variable as a dictionary of its labels. A code without a label stands as itself."""
    encoded = array.storage.dictionary_encode()
    codes = encoded.dictionary
    codes = codes.cast(pa.string()).cast(pa.float64()) if pa.types.is_float32(codes.type) else codes
    texts = [array.type.labels.get(code) or label_text(code) for code in codes.to_pylist()]
    return pa.DictionaryArray.from_arrays(encoded.indices, pa.array(texts, pa.string()))


def shown(array: pa.Array) -> pa.Array:
    """Return a column as tables show it: categories by their labels, and a measurement by its numbers."""
    if not is_labelled(array):
        return array
    return as_labels(array) if array.type.categories else array.storage


def with_codes(text: pa.Array, codes: Mapping[str, float]) -> pa.Array:
    """Make labels a labelled variable again, unless files gave them codes that clash."""
    labels = {code: label for label, code in codes.items()}
    encoded = text if pa.types.is_dictionary(text.type) else text.dictionary_encode()
    try:
        found = [None if t is None else float(codes.get(t, t)) for t in encoded.dictionary.to_pylist()]
    except ValueError:
        return text
    if len(labels) < len(codes):
        return text
    numbers = pa.array(found, pa.float64()).take(encoded.indices)
    return pa.ExtensionArray.from_storage(Labelled(pa.float64(), labels), numbers)
