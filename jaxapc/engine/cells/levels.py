"""Bring the levels of one variable, as found in different batches and files, to one type and one order."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.language import values
from jaxapc.language.labels import in_label_order

Codes = NDArray[np.integer]

_FINEST_FIRST = ("ns", "us", "ms", "s")


class Factor(NamedTuple):
    """A column as codes into its levels, which may hold a null, and until a merge may repeat."""

    codes: Codes
    levels: pa.Array
    untyped: bool = False  # text whose type is settled only when all its levels are known

    def array(self) -> pa.DictionaryArray:
        return pa.DictionaryArray.from_arrays(self.codes, self.levels, safe=False)

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_]) -> "Factor":
        return self._replace(codes=self.codes[rows])


def factor_of(column: pa.Array | pa.ChunkedArray) -> Factor:
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    return Factor(encoded.indices.to_numpy(), encoded.dictionary)


def _standard(levels: pa.Array) -> pa.Array:
    kind = levels.type
    if pa.types.is_floating(kind):
        return values.whole_if_possible(pc.add(values.widen(values.without_nan(levels)), 0.0))  # -0.0 is 0.0
    if pa.types.is_integer(kind):
        return levels.cast(pa.string() if (pc.max(levels).as_py() or 0) >= 2**63 else pa.int64())
    if pa.types.is_date64(kind):
        return levels.cast(pa.date32(), safe=False)
    return levels.cast(pa.string()) if values.is_text(kind) else levels


def _one_type(parts: list[pa.Array]) -> tuple[list[pa.Array], bool]:
    """Bring arrays to one type, and say whether that had to be text."""
    kinds = {part.type for part in parts if part.null_count < len(part)}
    as_text = False
    if len(kinds) <= 1:
        kind = kinds.pop() if kinds else parts[0].type
    elif kinds <= {pa.bool_(), pa.int64(), pa.float64()}:
        kind = pa.float64() if pa.float64() in kinds else pa.int64()
    elif all(map(values.is_date, kinds)):
        kind = min((k for k in kinds if pa.types.is_timestamp(k)), key=lambda k: _FINEST_FIRST.index(k.unit))
    else:
        kind, as_text = pa.string(), True
    cast = [p.cast(kind, safe=False) if p.null_count < len(p) else pa.nulls(len(p), kind) for p in parts]
    return cast, as_text


def _in_order(levels: pa.Array) -> pa.Array:
    levels = levels.take(pc.sort_indices(levels))  # nulls last
    if values.is_text(levels.type) and pc.any(pc.match_substring_regex(levels, r"\d")).as_py():
        known = in_label_order(levels.drop_null().to_pylist())
        return pa.array(known + [None] * levels.null_count, levels.type)
    return levels


def _ranked(column: pa.Array) -> Factor:
    if not values.is_number(column.type):
        found = factor_of(column)
        levels = _in_order(found.levels)
        return Factor(pc.index_in(found.levels, levels).to_numpy()[found.codes], levels)
    # A continuous variable has millions of levels, which sort several times faster than they hash.
    distinct, ranks = np.unique(column.drop_null().to_numpy(), return_inverse=True)
    if not column.null_count:
        return Factor(ranks, pa.array(distinct))
    codes = np.full(len(column), len(distinct))
    codes[np.asarray(column.is_valid())] = ranks
    return Factor(codes, pa.concat_arrays([pa.array(distinct), pa.nulls(1, column.type)]))


def used_levels(factors: Mapping[str, Factor]) -> dict[str, NDArray[np.bool_]]:
    """Say which levels some row has. Factors that share their codes share the pass."""
    found: dict[int, NDArray[np.bool_]] = {}
    for codes, levels, _ in factors.values():
        if id(codes) not in found:
            found[id(codes)] = np.zeros(len(levels), bool)
            found[id(codes)][codes] = True
    return {name: found[id(factor.codes)] for name, factor in factors.items()}


class Unified(NamedTuple):
    levels: pa.Array  # distinct and in order, with any null last
    ranks: list[NDArray[np.int32]]  # for each factor, the place among them of each of its own levels
    untyped: bool


def unify(factors: Sequence[Factor], used: Sequence[NDArray[np.bool_]]) -> Unified:
    parts, as_text = _one_type([_standard(f.levels.filter(own)) for f, own in zip(factors, used, strict=True)])
    codes, levels, _ = _ranked(pa.concat_arrays(parts))
    places = np.split(codes, np.cumsum(list(map(len, parts))))
    ranks = [np.zeros(len(own), np.int32) for own in used]
    for own, mask, place in zip(ranks, used, places, strict=False):
        own[mask] = place
    return Unified(levels, ranks, as_text or any(factor.untyped for factor in factors))


def typed(factor: Factor) -> Factor:
    if not (factor.untyped and values.is_text(factor.levels.type)):
        return factor._replace(untyped=False)
    inferred = values.infer(factor.levels)
    # Codes too long for a float to tell apart stay text.
    too_long = (
        pa.types.is_floating(inferred.type) and pc.any(pc.match_substring_regex(factor.levels, r"^\d{16,}$")).as_py()
    )
    return Factor(factor.codes, factor.levels if too_long else inferred)


def merging_spellings(factor: Factor) -> list[list[str]]:
    """Return the sets of levels, such as 0381 and 381, that would be one number. 2 and 2.0 are plainly the same."""
    if not (factor.untyped and values.is_text(factor.levels.type)):
        return []
    numbers = typed(factor).levels
    if not values.is_number(numbers.type) or len(numbers.unique()) == len(numbers):
        return []
    spellings: dict[float, dict[str, str]] = {}
    for text, number in zip(factor.levels.to_pylist(), numbers.to_pylist(), strict=True):
        if text is not None and number == number:
            spellings.setdefault(number, {}).setdefault(re.sub(r"\.0*$|^\+|^-(?=[0.]*$)", "", text), text)
    return [list(own.values()) for own in spellings.values() if len(own) > 1]
