"""Read a source a second time, and keep each counted row: its cell, its continuous covariates, and its measures.

The rows go through the steps of a count, so that just the same ones are kept, in the same cells.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxapc.base.arrays import Ints
from jaxapc.base.messages import Message
from jaxapc.base.runtime import running_on
from jaxapc.engine.cells.keys import group, key_type, number_keys
from jaxapc.engine.counting.accumulators import Accumulator, Digits, Occupied
from jaxapc.engine.counting.prepare import Prepared, ruled_out
from jaxapc.engine.counting.request import WEIGHT, Request
from jaxapc.engine.counting.resolve import PLACE
from jaxapc.engine.counting.scanner import Scanner
from jaxapc.engine.counting.staging import Staging
from jaxapc.engine.records.cell_finder import CellFinder
from jaxapc.engine.records.packing import Packer
from jaxapc.engine.records.store import BlockStore
from jaxapc.errors import DataError
from jaxapc.language.events import EXPOSURE, Event
from jaxapc.sources.reader import Piece
from jaxapc.sources.source import Input, naming
from jaxapc_kernels.dense import empty_totals
from jaxapc_kernels.keys import BLOCK_ROWS, Block, block_codes, block_keys


class RecordRequest(NamedTuple):
    """This holds all that is needed to read an input into blocks of records."""

    request: Request
    finder: CellFinder


class _RowKeys(Accumulator):
    """This accumulator keeps each row's key. Its cells hold no sums, and `ranks` gives each row's place among them."""

    ranks: Ints

    def start(self) -> None:
        self.parts: list[list[NDArray[Any]]] = []

    def has_room(self, rows: int) -> bool:
        return self.rows + rows <= BLOCK_ROWS

    def add(self, block: Block, rows: int) -> None:
        if self.space < 2**63:
            found = [block_keys(empty_totals(BLOCK_ROWS, (np.dtype(key_type(self.space)).name,)).sums[0], block)]
        else:
            found = block_codes(block)
        self.parts.append([np.asarray(column)[:rows].astype(np.int64) for column in found])
        self.rows += rows

    def occupied_cells(self) -> Occupied:
        columns = [parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in zip(*self.parts, strict=True)]
        if self.space < 2**63:
            keys, self.ranks = number_keys(columns[0], self.space)
            return Occupied(self._digits(keys), np.ones(len(keys), np.int64), [])
        self.ranks, examples = group(columns, self.radices, self.rows)
        digits = [Digits(codes[examples], np.arange(r)) for codes, r in zip(columns, self.radices, strict=True)]
        return Occupied(digits, np.ones(len(examples), np.int64), [])


class _RecordScanner(Scanner):
    """This scanner keeps one thread's share of the rows."""

    table: _RowKeys | None

    def __init__(self, wanted: RecordRequest, staging: Staging, put: Callable[..., None]) -> None:
        super().__init__(wanted.request, staging, {})
        self.finder = wanted.finder
        self.names = [event.name for event in self.request.events]
        self.names += [EXPOSURE] if self.request.exposure or self.request.weight else []
        self.packer = Packer(self.finder.cells, self.names, put)
        self.waiting: list[Prepared] = []

    def _new_table(self, radices: list[int], dtypes: tuple[str, ...]) -> Accumulator:
        return _RowKeys(radices, dtypes, self.staging)

    def _count(self, prepared: Prepared) -> None:
        super()._count(prepared._replace(amounts={}))
        if prepared.rows:
            self.waiting.append(prepared._replace(digits={}))

    def _keys(self, table: _RowKeys) -> tuple[Ints, dict[str, NDArray[np.uint8]]]:
        """Return each distinct key's cell, or -1 if its rows are not counted, and which conditions are events there."""
        found = table.occupied_cells()
        # Amounts of 1 give the truth of each event.
        amounts = dict.fromkeys(self.waiting[0].amounts, found.rows) | {PLACE: np.arange(len(found.rows))}
        kept = self._resolved(found, amounts)
        places, cells = kept.measures[PLACE], np.full(len(found.rows), -1, np.int32)
        if len(kept):
            cells[places] = self.finder(kept)
            if cells[places].min() < 0:
                raise DataError("It changed while it was being read. Run again when nothing is writing to it.")
        truth = {event.name: np.zeros(len(cells), np.uint8) for event in self.request.events}
        for name, flags in truth.items():
            flags[places] = kept.measures[name]
        return cells, truth

    def _empty(self) -> None:
        if self.table is None:
            return
        cells, truth = self._keys(self.table)
        start = 0
        for rows, _, amounts, _, measured in self.waiting:
            ranks, start = self.table.ranks[start : start + rows], start + rows
            measures = [self._measure(event, amounts, truth, ranks) for event in self.request.events]
            columns = [cells.take(ranks), *measured, *measures]
            keep = columns[0] >= 0
            if EXPOSURE in self.names:
                columns.append(amounts[EXPOSURE] if EXPOSURE in amounts else amounts[WEIGHT])
                self._check_exposed(measures, keep & (columns[-1] == 0))
                keep &= columns[-1] > 0
            self.packer.add(columns if keep.all() else [column[keep] for column in columns])
        self.waiting = []

    def _measure(
        self, event: Event, amounts: dict[str, NDArray[Any]], truth: dict[str, NDArray[np.uint8]], ranks: Ints
    ) -> NDArray[Any]:
        if self.request.count_column(event):
            return amounts[event.name]
        happened = truth[event.name].take(ranks)
        return happened * amounts[WEIGHT] if WEIGHT in amounts else happened

    def _check_exposed(self, measures: list[NDArray[Any]], unexposed: NDArray[np.bool_]) -> None:
        if any(events[unexposed].any() for events in measures):
            raise DataError(
                Message(
                    "A row has an event, but {column!r} is 0 there. Give such rows the time that they were at risk, "
                    "such as half a day, with {--derive}.",
                    column=self.request.exposure,
                )
            )

    def read_piece(self, item: Input, piece: Piece) -> None:
        untyped = item.untyped_among(self.request.columns)
        if ruled_out(self.request, piece.constants, untyped):
            return
        with running_on(self.staging.device):
            for batch in piece.read():
                with naming(item.name):
                    self.add(batch, untyped)

    def close(self) -> None:
        with running_on(self.staging.device):
            self.finish()
            self.packer.finish()


def fill(store: BlockStore, inputs: Sequence[Input], wanted: RecordRequest, batch_size: int | None) -> Iterator[float]:
    """Read inputs into blocks, and yield the bytes of each piece that is done.

    Threads take pieces in turn, so every run makes the same blocks.
    """
    rows = min(batch_size or BLOCK_ROWS, BLOCK_ROWS)
    scanners = [
        _RecordScanner(wanted, Staging(device), partial(store.put, i)) for i, device in enumerate(store.devices)
    ]
    threads = [ThreadPoolExecutor(1, thread_name_prefix="jaxapc") for _ in scanners]
    pieces = ((item, piece) for item in inputs for piece in item.pieces(wanted.request.columns, rows))
    pending: deque[tuple[Future[None], float]] = deque()
    try:
        for (item, piece), (thread, scanner) in zip(pieces, itertools.cycle(zip(threads, scanners, strict=True))):
            pending.append((thread.submit(scanner.read_piece, item, piece), piece.share * item.size))
            if len(pending) > 2 * len(threads):
                pending[0][0].result()
                yield pending.popleft()[1]
        pending += [(thread.submit(scanner.close), 0) for thread, scanner in zip(threads, scanners, strict=True)]
        for future, size in pending:
            future.result()
            yield size
    finally:
        for thread in threads:
            thread.shutdown(cancel_futures=True)
    for item in inputs:
        item.reader.take_notices()  # the count has passed them on
        item.check_unchanged()
