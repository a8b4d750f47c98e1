"""Codes that the user has declared unknown."""

from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.language import values
from jaxapc.language.labelled import is_labelled
from jaxapc.language.words import tidy

_NO_YEAR = ("8888", "9998", "9999")  # each also stands for the dates of that year, such as 9999-12-31


def _as_code(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.casefold() if text.casefold() in ("true", "false") else tidy(text)


def has_code(array: pa.Array, codes: Sequence[str], as_written: bool = False) -> pa.Array:
    """Say which rows hold one of the codes.

    They are compared as numbers where both are numbers. A labelled variable answers to its labels too.
    """
    if is_labelled(array):
        return has_code(array.storage, [*codes, *(str(c) for code in codes for c in array.type.codes_of(tidy(code)))])
    if values.is_text(array.type):
        array, meaning = array.dictionary_encode(), tidy if as_written else _as_code
        wanted = set(map(meaning, codes))
        years = tuple(f"{code}-" for code in codes if code in _NO_YEAR and not as_written)
        found = [meaning(entry) in wanted or entry.startswith(years) for entry in array.dictionary.to_pylist()]
        return pa.array(found, pa.bool_()).take(array.indices)
    if values.is_number(array.type):
        numbers = pa.array([code for code in map(_as_code, codes) if isinstance(code, float)], pa.float64())
        kind = array.type if pa.types.is_floating(array.type) else pa.float64()
        return pc.is_in(array.cast(kind, safe=False), numbers.cast(kind))
    text = array.cast(pa.string())
    if pa.types.is_timestamp(array.type):
        return pc.or_(has_code(text, codes), has_code(values.as_dates(array, ""), codes))
    return has_code(text, codes)


def without_codes(array: pa.Array, codes: Sequence[str], as_written: bool = False) -> pa.Array:
    if pa.types.is_dictionary(array.type):
        entries = without_codes(array.dictionary, codes, as_written)
        return pa.DictionaryArray.from_arrays(array.indices, entries, ordered=array.type.ordered)
    stored = array.storage if is_labelled(array) else array
    blanked = pc.if_else(has_code(array, codes, as_written), pa.scalar(None, stored.type), stored)
    return pa.ExtensionArray.from_storage(array.type, blanked) if is_labelled(array) else blanked
