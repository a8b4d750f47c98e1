"""Blocks of records, kept between the passes of a fit: on a device, and past a budget in a temporary file."""

import mmap
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import IO, Any, NamedTuple, Protocol

import jax
import numpy as np
from numpy.typing import NDArray

from jaxapc.base import runtime
from jaxapc.base.threads import Done
from jaxapc.errors import OutputError

MEMORY_BYTES = 1 << 30  # on a CPU. A GPU keeps blocks until it is half full.


class Block(NamedTuple):
    """A block holds records as columns of one length. Its padding rows are in the cell after the last."""

    cell: Any
    covariates: tuple[Any, ...]
    measures: dict[str, Any]  # each outcome's events, and the exposure unless it is 1 throughout
    spans: NDArray[Any]  # (2, chunks): the least and the greatest cell of each chunk that holds records
    tiled: bool


class Records(Protocol):
    """This is the interface to blocks of records, on this machine or on others."""

    def each(self, function: Callable[[Iterator[Block]], Done]) -> list[Done]:
        """Apply `function`, which must pickle, to shares of the blocks that hold every block exactly once."""

    def close(self) -> None: ...


class _Spilled(NamedTuple):
    offset: int
    length: int
    dtype: np.dtype[Any]


class BlockStore:
    """This keeps blocks of records on this machine.

    Each *lane* is a thread with its device. A block keeps its lane and its turn, so that sums repeat exactly.
    """

    def __init__(self, devices: Sequence[runtime.Device], lanes: int, budget: int | None = None) -> None:
        self.devices = [devices[i % len(devices)] for i in range(lanes)]
        self.room = MEMORY_BYTES if budget is None else budget
        self._lanes: list[dict[tuple[int, int], Block]] = [{} for _ in range(lanes)]
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, reader: int, turn: int, block: Block) -> None:
        lane, columns = (reader + turn) % len(self._lanes), block[:3]
        device = self.devices[lane]
        with self._lock:
            self.room -= sum(column.nbytes for column in jax.tree.leaves(columns))
            if runtime.is_half_full(device) if runtime.is_remote(device) else self.room < 0:
                columns = jax.tree.map(self._spill, columns)
            elif runtime.is_remote(device):
                columns = jax.device_put(columns, device)
            self._lanes[lane][turn, reader] = Block(*columns, block.spans, block.tiled)

    def _spill(self, column: NDArray[Any]) -> _Spilled:
        try:
            # The file has no name, and only this user can open it.
            self._file = self._file or tempfile.TemporaryFile(prefix="jaxapc-")  # noqa: SIM115
            offset = self._file.seek(-self._file.tell() % mmap.ALLOCATIONGRANULARITY, 1)
            self._file.write(column.data)
            self._file.flush()
        except OSError as error:
            raise OutputError(
                f"The records do not fit in the memory set aside for them, and the rest cannot be kept in "
                f"{tempfile.gettempdir()}: {error.strerror}. Set TMPDIR to a folder with more room."
            ) from None
        return _Spilled(offset, len(column), column.dtype)

    def _fetched(self, column: Any) -> Any:
        if not isinstance(column, _Spilled):
            return column
        assert self._file
        size = column.length * column.dtype.itemsize
        mapped = mmap.mmap(self._file.fileno(), size, offset=column.offset, access=mmap.ACCESS_READ)
        return np.frombuffer(mapped, column.dtype)

    def _blocks(self, lane: int) -> Iterator[Block]:
        for _, (cell, covariates, measures, spans, tiled) in sorted(self._lanes[lane].items()):
            fetched = {name: self._fetched(column) for name, column in measures.items()}
            yield Block(self._fetched(cell), tuple(map(self._fetched, covariates)), fetched, spans, tiled)

    def each(self, function: Callable[[Iterator[Block]], Done]) -> list[Done]:
        stopped = threading.Event()

        def run(lane: int) -> Done:
            with runtime.running_on(self.devices[lane]):
                return function(block for block in self._blocks(lane) if not stopped.is_set())

        busy = [lane for lane, blocks in enumerate(self._lanes) if blocks]
        with ThreadPoolExecutor(max(len(busy), 1), thread_name_prefix="jaxapc") as pool:
            try:
                return list(pool.map(run, busy))
            finally:
                stopped.set()

    def close(self) -> None:
        self._lanes = []
        if self._file:
            with suppress(OSError):  # a full disk has been reported already
                self._file.close()
