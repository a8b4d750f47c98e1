"""Find the narrowest type that holds a column, and that counts as the column did."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.engine.cells.levels import Factor, typed
from jaxapc.language import values
from jaxapc.language.comparing import holds_codes

_MOST_LABELS = 2**15 - 1
_INTEGERS = pa.int8(), pa.int16(), pa.int32(), pa.int64(), pa.uint64()


def _typed(text: pa.Array) -> pa.Array:
    return typed(Factor(np.zeros(0, np.int32), text, untyped=True)).levels


def _telling(numbers: pa.Array) -> list[int]:
    """Return the places of the least, the greatest and a fraction, which between them settle the type."""
    raw = np.asarray(numbers)
    return [int(raw.argmin()), int(raw.argmax()), int((raw != np.floor(raw)).argmax())] if len(raw) else []


class Survey:
    """A survey finds a narrow type for one column from all its batches, and then converts each batch to that type.

    It keeps only the values that bear on the type.
    """

    def __init__(self, untyped: bool) -> None:
        self.untyped, self.ordered = untyped, False
        self.typable = untyped  # its text may yet become numbers, dates or booleans
        self.kind: pa.DataType = pa.null()  # of the values as they are read
        self.seen: pa.Array = pa.nulls(0)
        self.complete = True  # `seen` has every distinct value

    def look(self, array: pa.Array) -> None:
        if array.null_count == len(array):
            return
        self.ordered = pa.types.is_dictionary(array.type) and array.type.ordered
        kind = values.value_type(array)
        if values.is_text(kind):
            self._look_at_text(array.dictionary if pa.types.is_dictionary(array.type) else array)
        elif values.is_number(kind):
            numbers = values.without_nan(values.per_value(array, lambda entries: entries)).drop_null()
            self.kind = kind if self.kind in (kind, pa.null()) else pa.float64()  # a formula's type may vary
            both = pa.concat_arrays([self.seen.cast(self.kind), numbers.cast(self.kind)])
            self.seen = both.take(pa.array(_telling(both), pa.int64()))
        else:
            self.kind = kind

    def _look_at_text(self, text: pa.Array) -> None:
        self.kind = pa.string()
        if not self.complete and not self.typable:
            return
        self.seen = pa.concat_arrays([self.seen.cast(self.kind), text.drop_null().cast(self.kind)]).unique()
        if len(self.seen) > _MOST_LABELS:
            found = self._found()
            self.complete, self.typable = False, not values.is_text(found.type)
            self.seen = self.seen.take(_telling(found) if values.is_number(found.type) else [0])

    def _found(self) -> pa.Array:
        """Return the values seen, in their type.

        Codes such as 0381 stay text: conditions and levels go by their spelling.
        """
        if not (self.typable and len(self.seen) and values.is_text(self.kind)) or holds_codes(self.seen):
            return self.seen
        return _typed(self.seen)

    def stays_text(self) -> bool:
        return bool(len(self.seen)) and values.is_text(self._found().type)

    def settle(self) -> None:
        """Choose the column's type from the batches that were seen."""
        found = self._found()
        self.type = self.kind if not len(found) else found.type
        if values.is_text(self.type):
            self.typable = False
            index = pa.int8() if len(found) < 128 else pa.int16()
            self.type = pa.dictionary(index, pa.string(), self.ordered) if self.complete else pa.string()
        elif values.is_number(self.type):
            whole = values.whole_if_possible(values.without_nan(found))
            if pa.types.is_integer(whole.type):
                least, greatest = (end or 0 for end in pc.min_max(whole).as_py().values())
                limits = ((kind, np.iinfo(kind.to_pandas_dtype())) for kind in _INTEGERS)
                self.type = next(kind for kind, held in limits if held.min <= least and greatest <= held.max)
        elif pa.types.is_null(self.type):
            self.type = pa.int8()

    def converted(self, array: pa.Array) -> pa.Array:
        if pa.types.is_dictionary(self.type):
            codes = values.per_value(array, lambda text: pc.index_in(text.cast(pa.string()), self.seen))
            return pa.DictionaryArray.from_arrays(codes.cast(self.type.index_type), self.seen, ordered=self.ordered)
        if array.null_count == len(array):
            return pa.nulls(len(array), self.type)
        return values.per_value(array, self._cast)

    def _cast(self, array: pa.Array) -> pa.Array:
        if array.null_count == len(array):
            return pa.nulls(len(array), self.type)
        array = values.infer(array) if self.typable and values.is_text(array.type) else array
        return values.without_nan(array).cast(self.type)


def settle_together(files: Sequence[Mapping[str, Survey]]) -> None:
    """Choose the types of all the files' columns.

    A column that stays text in one file does so in all. As a number, one file's 1.50 would not be another's.
    """
    text = {name.casefold() for file in files for name, survey in file.items() if survey.stays_text()}
    for file in files:
        for name, survey in file.items():
            survey.typable &= name.casefold() not in text
            survey.settle()
