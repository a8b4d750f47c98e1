"""Bring columns to the fixed shapes and the 64-byte alignment that the kernels need, at their stored width."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from typing import Any, cast

import jax
import numpy as np
import pyarrow as pa
from numpy.typing import DTypeLike, NDArray

from jaxapc.base import runtime
from jaxapc.base.arrays import ALIGNMENT, aligned
from jaxapc.engine.counting.coding import DigitCoding
from jaxapc.engine.counting.prepare import raw_values
from jaxapc_kernels.keys import BLOCK_ROWS, SPARE_ROWS, WORD_BITS, Block, Digit, lengthened

_FEWEST_SENT = 1 << 12


@lru_cache(maxsize=256)
def _edges_for(edges: tuple[float, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return the edges in a type that compares exactly with the column."""
    with np.errstate(over="ignore"):
        if dtype.kind == "f":
            return np.array(edges, dtype)  # float32 0.1 is on the edge 0.1
    if dtype.itemsize == 8 and dtype.kind == "u":
        return np.array(edges, np.float64)
    fits = np.iinfo(dtype).min <= edges[0] and edges[-1] <= np.iinfo(dtype).max
    wide: np.iinfo[Any]
    if dtype.itemsize < 4:
        wide = np.iinfo(np.int32)  # as wide as a key is fastest
    elif fits:
        wide = np.iinfo(dtype)
    else:
        wide = np.iinfo(np.int64)
    return np.array([min(max(math.ceil(edge), wide.min), wide.max) for edge in edges], wide.dtype)


def _in_place(array: pa.Array, values: NDArray[Any]) -> tuple[NDArray[Any], int] | None:
    """Return a window of the kernel's shape on the memory around the values, such as a mapped file, and their place in
    it.

    Arrow aligns to 8 bytes only, and XLA would copy the column to align it. So the window starts a little early.
    """
    whole, address = array.buffers()[1], values.ctypes.data
    while whole.parent is not None:
        whole = whole.parent
    early, length = address % ALIGNMENT, BLOCK_ROWS + SPARE_ROWS
    start = address - early - whole.address
    if early % values.itemsize or not 0 <= start <= whole.size - length * values.itemsize:
        return None
    return np.frombuffer(whole, values.dtype, length, start), early // values.itemsize


def _rows_sent(rows: int) -> int:
    """Return a power of two, or three quarters of one: few lengths, and none that is over a third padding."""
    power = max(1 << (rows - 1).bit_length(), _FEWEST_SENT)
    return power * 3 // 4 if _FEWEST_SENT < rows <= power * 3 // 4 else power


class Staging:
    """This holds one thread's buffers. JAX may read them in place, so a kernel must finish before they are refilled."""

    def __init__(self, device: runtime.Device, may_recount: bool = False) -> None:
        self.device, self.is_remote = device, runtime.is_remote(device)
        self.may_narrow = may_recount and not self.is_remote
        self._buffers: dict[Hashable, NDArray[Any]] = {}
        self._pending: jax.Array | None = None

    def in_use_until(self, output: jax.Array) -> None:
        """Mark the buffers as in use until a kernel's output is ready. Meanwhile the thread can read its next batch."""
        self._pending = output

    def sent(self, arrays: Any) -> Any:
        """Return arrays on the device.

        A CPU's kernels take NumPy's arrays as they are, which spares a call for each.
        """
        return jax.device_put(arrays, self.device) if self.is_remote else arrays

    @cached_property
    def on_host(self) -> "Staging | None":
        """Return buffers on the host, for the tables that the device has no room for."""
        hosts = runtime.devices_of("cpu")
        return Staging(hosts[0]) if hosts else None

    def _sent_short(self, block: Block, rows: int) -> Block:
        """Send only the start of each of a block's columns to the device, and pad it there."""
        unsent = BLOCK_ROWS - _rows_sent(rows)

        def send(column: Any, rows_per_item: int = 1) -> Any:
            if column is None:
                return None
            start = self.sent(column[: len(column) - unsent // rows_per_item])
            return lengthened(start, len(column)) if unsent else start

        digits = tuple(
            Digit(send(d.values), send(d.bits, WORD_BITS), send(d.valid, WORD_BITS), *self.sent((d.lookup, d.edges)))
            for d in block.digits
        )
        return Block(digits, self.sent(block.layout), tuple(map(send, block.amounts)))

    def _buffer(self, slot: Hashable, length: int, dtype: DTypeLike) -> Any:
        key = slot, length, np.dtype(dtype)
        if key not in self._buffers:
            self._buffers[key] = aligned(length, np.dtype(dtype))
        return self._buffers[key]

    def _numbers(self, slot: Hashable, values: NDArray[Any], length: int = BLOCK_ROWS) -> Any:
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

    def _digit(self, i: int, coding: DigitCoding, array: pa.Array) -> tuple[Digit, int]:
        validity, data = array.buffers()[:2]
        valid = None
        if coding.nullable:
            valid = self._bits(("valid", i), validity if array.null_count else None, array.offset, len(array))
        if coding.kind == "bits":
            return Digit(bits=self._bits(("bits", i), data, array.offset, len(array)), valid=valid), 0
        raw = raw_values(array)
        values, first = _in_place(array, raw) or (self._numbers(i, raw, BLOCK_ROWS + SPARE_ROWS), 0)
        lookup = None
        if coding.lookup is not None:
            lookup = self._numbers(
                ("lookup", i), coding.lookup, max(256, 4 ** ((len(coding.lookup).bit_length() + 1) // 2))
            )
        edges: Any = _edges_for(coding.edges, values.dtype) if coding.edges else None
        return Digit(cast(Any, values), None, valid, lookup, edges), first

    def block(
        self, rows: int, digits: Sequence[tuple[DigitCoding, pa.Array]], amounts: Sequence[NDArray[Any]]
    ) -> Block:
        if self._pending is not None:
            self._pending.block_until_ready()
            self._pending = None
        layout, staged = [rows], []
        for i, (coding, array) in enumerate(digits):
            digit, first = self._digit(i, coding, array)
            layout += [coding.origin if coding.kind == "range" else 0, coding.radix, first]
            staged.append(digit)
        summed = tuple(self._numbers(("amount", i), amount) for i, amount in enumerate(amounts))
        block = Block(tuple(staged), self._numbers("layout", np.array(layout), len(layout)), summed)
        return self._sent_short(block, rows) if self.is_remote else block
