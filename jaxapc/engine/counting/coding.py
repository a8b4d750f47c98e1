"""How one digit's values map to codes. A coding starts from the first batch and widens as new levels arrive."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.engine.cells.levels import Codes, Factor
from jaxapc.engine.counting.prepare import DigitColumn, raw_values
from jaxapc.errors import DataError
from jaxapc.language.values import is_text
from jaxapc.language.words import tidied

_WIDEST_RANGE = 1 << 20  # integers spread wider than this are looked up instead
_FEW_LEVELS = 256
_MOST_KEPT_LEVELS = 1 << 18  # a continuous column starts afresh rather than search ever more levels


@dataclass(frozen=True, eq=False)
class DigitCoding:
    kind: Literal["bits", "range", "cut", "lookup"]
    size: int  # codes for values, with room to grow; a missing value takes one more
    nullable: bool
    untyped: bool = False
    origin: int = 0  # range: the value of code 0. lookup: which list of levels the codes refer to.
    edges: tuple[float, ...] = ()
    levels: pa.Array = None  # lookup: the levels met so far, in the order met
    dictionary: pa.Array = None  # lookup: the latest batch's dictionary
    lookup: NDArray[np.int32] | None = None  # its entries' codes; None while those have always been their positions

    @property
    def radix(self) -> int:
        return self.size + self.nullable

    @property
    def meaning(self) -> tuple[object, ...]:
        """Return what the codes stand for. Counts made under two codings can share a table if this is equal."""
        return self.kind, self.size, self.nullable, self.untyped, self.origin

    def factor(self, codes: Codes, table: Codes) -> Factor:
        if self.kind == "lookup":
            levels = tidied(self.levels) if is_text(self.levels.type) else self.levels
        elif self.kind == "bits":
            levels = pa.array([False, True])
        else:
            levels = pa.array(np.arange(self.size) + self.origin)
        if self.nullable:
            levels = pa.concat_arrays([levels, pa.nulls(1, levels.type)])
        return Factor(codes, levels.take(np.minimum(table, len(levels) - 1)), self.untyped)


def adapt(old: DigitCoding | None, column: DigitColumn) -> tuple[DigitCoding, pa.Array]:
    """Return a coding that covers the column, and the array for the kernel. It is `old` wherever that will do."""
    array = column.array
    nullable = array.null_count > 0 or (old is not None and old.nullable)
    if column.edges:
        nullable = nullable or pa.types.is_floating(array.type)  # NaN
        return DigitCoding("cut", len(column.edges) + 1, nullable, edges=column.edges), array
    if pa.types.is_boolean(array.type):
        return DigitCoding("bits", 2, nullable), array
    if pa.types.is_floating(array.type) and (old is None or old.kind != "lookup"):
        with suppress(pa.ArrowInvalid):  # unless they are all whole, and small enough to be exact in float32
            array = array.cast(pa.int16())
    if pa.types.is_integer(array.type) and (coding := _range(old, array, nullable)):
        return coding, array
    if not pa.types.is_dictionary(array.type):
        array = _encoded(array, old)
    return _lookup(old, array, nullable, column.untyped), array.indices


def _encoded(array: pa.Array, old: DigitCoding | None) -> pa.DictionaryArray:
    """Encode a column as a dictionary, with the old coding's levels if they suffice.

    Looking values up among a few known levels is nearly twice as fast as collecting them afresh.
    """
    if old is not None and old.kind == "lookup" and old.levels.type == array.type and len(old.levels) <= _FEW_LEVELS:
        codes = pc.index_in(array, old.levels, skip_nulls=True)
        if codes.null_count == array.null_count:
            return pa.DictionaryArray.from_arrays(codes, old.levels, safe=False)
    return array.dictionary_encode()


def _extent(array: pa.Array, floor: int, ceiling: int) -> tuple[int, int] | None:
    """Return bounds on the values, or None if all are null. They are exact unless they lie within [floor, ceiling)."""
    raw = raw_values(array)
    low, high = int(raw.min()), int(raw.max())
    if array.null_count and (low < floor or high >= ceiling):
        exact = pc.min_max(array).as_py()
        if exact["min"] is None:
            return None
        # Covering what lies under the nulls too, if that is cheap, spares later batches this slower search.
        if ceiling > floor or high - low > 2 * (exact["max"] - exact["min"]) + 2:
            return exact["min"], exact["max"]
    return low, high


def _range(old: DigitCoding | None, array: pa.Array, nullable: bool) -> DigitCoding | None:
    known = old if old is not None and old.kind == "range" else None
    floor, ceiling = (known.origin, known.origin + known.size) if known else (0, 0)
    low, high = _extent(array, floor, ceiling) or (floor, floor)
    if known:
        # A batch wholly outside the range means a sorted column, such as the year, which will go on moving.
        room = max(known.size // 2, 8 if low >= ceiling or high < floor else 2)
        low, high = floor if low >= floor else low - room, ceiling - 1 if high < ceiling else high + room
    else:
        room = (high - low) // (4 if high - low > 255 else 16)  # a wide range has thin tails, which later batches pass
        low, high = low - room if low < 0 else max(low - room, 0), high + room
    if high - low >= _WIDEST_RANGE or max(-low, high) >= 2**62:
        return None
    return DigitCoding("range", high - low + 1, nullable, origin=low)


def _lookup(old: DigitCoding | None, array: pa.DictionaryArray, nullable: bool, untyped: bool) -> DigitCoding:
    entries = array.dictionary
    low, high = _extent(array.indices, 0, len(entries)) or (0, -1)
    if low < 0 or high >= len(entries):
        raise DataError("A dictionary index points outside its dictionary. The data are corrupt.")
    if old is None or old.kind != "lookup" or old.levels.type != entries.type or len(old.levels) > _MOST_KEPT_LEVELS:
        origin = old.origin + 1 if old is not None else 0
        return DigitCoding("lookup", max(len(entries), 1), nullable, untyped, origin, (), entries, entries)
    if entries.equals(old.dictionary):
        return replace(old, nullable=nullable, untyped=untyped)
    found = pc.index_in(entries, old.levels)
    codes = found.fill_null(0).to_numpy().copy()
    new = found.is_null().to_numpy(zero_copy_only=False)
    codes[new] = len(old.levels) + np.arange(new.sum())
    levels = pa.concat_arrays([old.levels, entries.filter(new)])
    size = old.size if len(levels) <= old.size else len(levels) + len(levels) // 4
    in_place = old.lookup is None and np.array_equal(codes, np.arange(len(codes)))
    return DigitCoding("lookup", size, nullable, untyped, old.origin, (), levels, entries, None if in_place else codes)
