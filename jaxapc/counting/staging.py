"""Copy columns into the fixed, aligned buffers that the kernels read.

Arrow aligns buffers to 8 bytes and XLA wants 64, so one copy is needed in any case. Making it here also gives every
batch the same shape, and so the same compiled kernel.
"""

import math
from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from jaxapc.counting.coding import Coding, raw_values
from jaxapc_kernels.keys import BLOCK_ROWS, Block, Digit

_ALIGNMENT = 64


def _aligned(length: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    raw = np.zeros(length * dtype.itemsize + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + length * dtype.itemsize].view(dtype)


@lru_cache(maxsize=256)
def _edges_for(edges: tuple[float, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """The edges in a type that compares exactly with the column."""
    with np.errstate(over="ignore"):
        if dtype.kind == "f":
            return np.array(edges, dtype)  # float32 0.1 is on the edge 0.1
    if dtype.itemsize == 8 and dtype.kind == "u":
        return np.array(edges, np.float64)
    wide = np.iinfo(np.int32 if dtype.itemsize < 4 else np.int64)
    return np.array([min(max(math.ceil(edge), wide.min), wide.max) for edge in edges], wide.dtype)


class Staging:
    """One thread's buffers. JAX may read them in place, so a kernel must have finished before they are filled again."""

    def __init__(self) -> None:
        self._buffers: dict[Hashable, NDArray[Any]] = {}

    def _buffer(self, slot: Hashable, length: int, dtype: DTypeLike) -> Any:
        key = slot, length, np.dtype(dtype)
        if key not in self._buffers:
            self._buffers[key] = _aligned(length, np.dtype(dtype))
        return self._buffers[key]

    def numbers(self, slot: Hashable, values: NDArray[Any], length: int = BLOCK_ROWS) -> Any:
        buffer = self._buffer(slot, length, values.dtype)
        buffer[: len(values)] = values
        return buffer

    def _bits(self, slot: Hashable, bitmap: pa.Buffer | None, offset: int, rows: int) -> Any:
        buffer = self._buffer(slot, BLOCK_ROWS // 8, np.uint8)
        size = (rows + 7) // 8
        if bitmap is None:
            buffer[:size] = 0xFF
        elif offset % 8 == 0:
            buffer[:size] = np.frombuffer(bitmap, np.uint8, size, offset // 8)
        else:
            covering = np.frombuffer(bitmap, np.uint8, (offset % 8 + rows + 7) // 8, offset // 8)
            buffer[:size] = np.packbits(
                np.unpackbits(covering, bitorder="little")[offset % 8 :][:rows], bitorder="little"
            )
        return buffer.view(np.uint32)

    def _digit(self, i: int, coding: Coding, array: pa.Array) -> Digit:
        validity, data = array.buffers()[:2]
        valid = None
        if coding.nullable:
            valid = self._bits(("valid", i), validity if array.null_count else None, array.offset, len(array))
        if coding.kind == "bits":
            return Digit(bits=self._bits(("bits", i), data, array.offset, len(array)), valid=valid)
        values = self.numbers(i, raw_values(array))
        lookup = None
        if coding.lookup is not None:
            lookup = self.numbers(
                ("lookup", i), coding.lookup, max(256, 4 ** ((len(coding.lookup).bit_length() + 1) // 2))
            )
        edges: Any = _edges_for(coding.edges, values.dtype) if coding.edges else None
        return Digit(values, None, valid, lookup, edges)

    def block(self, rows: int, digits: Sequence[tuple[Coding, pa.Array]], amounts: Sequence[NDArray[Any]]) -> Block:
        layout = [rows]
        for coding, _ in digits:
            layout += [coding.origin if coding.kind == "range" else 0, coding.radix]
        return Block(
            tuple(self._digit(i, coding, array) for i, (coding, array) in enumerate(digits)),
            self.numbers("layout", np.array(layout, np.int64), len(layout)),
            tuple(self.numbers(("amount", i), amount) for i, amount in enumerate(amounts)),
        )
