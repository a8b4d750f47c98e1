"""Types that Arrow stores as bare numbers with a note on the field: periods, intervals and labelled variables."""

import json

import numpy as np
import pyarrow as pa

from jaxapc.errors import DataError
from jaxapc.language.labelled import NAME, Labelled, is_labelled
from jaxapc.language.labels import label_text


def from_pandas(array: pa.Array, field: pa.Field) -> pa.Array:
    """Turn pandas's own types into plain ones. Any other array is returned as it is."""
    if pa.types.is_dictionary(array.type) and isinstance(array.type.value_type, pa.ExtensionType):
        entries = from_pandas(array.dictionary, pa.field(field.name, array.type.value_type))
        return pa.DictionaryArray.from_arrays(array.indices, entries, ordered=array.type.ordered)
    if isinstance(array.type, pa.ExtensionType):  # pandas is loaded, and has registered its types
        name, settings = array.type.extension_name.encode(), array.type.__arrow_ext_serialize__()
        stored = array.storage
    else:
        notes, stored = field.metadata or {}, array
        name, settings = notes.get(b"ARROW:extension:name"), notes.get(b"ARROW:extension:metadata")
    if name == NAME.encode() and not is_labelled(array):
        codes = stored.dictionary_decode() if pa.types.is_dictionary(stored.type) else stored
        return Labelled.__arrow_ext_deserialize__(codes.type, settings).wrap_array(codes)
    if name == b"pandas.period":
        return _periods(stored, json.loads(settings)["freq"], field.name)
    return _intervals(stored, json.loads(settings)["closed"]) if name == b"pandas.interval" else array


def _periods(ordinals: pa.Array, frequency: str, name: str) -> pa.Array:
    """Convert pandas's periods: a year to its number, and a shorter period to its first day."""
    counted, absent = np.asarray(ordinals.fill_null(0)), np.asarray(ordinals.is_null())
    if frequency[0] in "AY":
        return pa.array(counted + 1970, mask=absent)
    starts = {"Q-DEC": (3, 0, "M"), "M": (1, 0, "M"), "W-SUN": (7, -10, "D"), "D": (1, 0, "D")}
    if frequency not in starts:
        raise DataError(
            f"Column {name!r} holds periods of the kind {frequency}. Turn them into dates with .dt.start_time."
        )
    length, shift, unit = starts[frequency]
    return pa.array((counted * length + shift).astype(f"datetime64[{unit}]").astype("datetime64[D]"), mask=absent)


def _intervals(ends: pa.Array, closed: str) -> pa.Array:
    opening, closing = "[" if closed in ("left", "both") else "(", "]" if closed in ("right", "both") else ")"
    labels = [
        f"{opening}{label_text(pair['left'])}, {label_text(pair['right'])}{closing}" if pair else None
        for pair in ends.to_pylist()
    ]
    return pa.array(labels, pa.string())
