"""Count by exact time of exit.

In birth records only the few who died have a time, and their times may all differ. Those rows are gathered and counted
apart, so that the survivors cost no more than they do in a count without times.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting.coding import DigitCoding
from jaxapc.engine.counting.request import TIME, Request
from jaxapc.engine.counting.scanner import Scanner
from jaxapc.engine.counting.staging import Staging
from jaxapc.language import values
from jaxapc.language.conditions import Column, Condition, IsNull
from jaxapc.language.events import internal_name
from jaxapc.language.variables import Variable
from jaxapc.sources.reader import Batch
from jaxapc_kernels.keys import BLOCK_ROWS

_UNTIMED = Condition(internal_name("untimed"), IsNull(Column(TIME)), (TIME,))


def _true_rows(flags: pa.BooleanArray) -> NDArray[np.int64]:
    """Return the rows in which a flag is set, when those are few.

    Arrow's own search goes bit by bit, and this one skips the bytes that have none.
    """
    start, early = divmod(flags.offset, 8)
    packed = np.frombuffer(flags.buffers()[1], np.uint8, (early + len(flags) + 7) // 8, start)
    busy = np.flatnonzero(packed != 0)
    bits = np.flatnonzero(np.unpackbits(packed[busy], bitorder="little").view(bool))
    rows: NDArray[np.int64] = 8 * busy[bits >> 3] + (bits & 7) - early
    return rows[(rows >= 0) & (rows < len(flags))]  # a slice shares its first and last byte with its neighbours


class TimedScanner:
    def __init__(self, request: Request, staging: Staging, seeds: dict[object, DigitCoding]) -> None:
        assert request.clock
        self.clock, self.columns = request.clock, request.columns
        request = replace(request, variables=(*request.variables, Variable(TIME, TIME)))
        self.timed = Scanner(request, staging, seeds)
        self.untimed = Scanner(replace(request, where=(_UNTIMED, *request.where)), staging, seeds)
        self.waiting: list[pa.RecordBatch] = []
        self.untyped: Collection[str] = ()

    def add(self, batch: Batch, untyped: Collection[str]) -> None:
        times = batch.columns[self.clock.column]
        if 4 * times.null_count <= 3 * batch.rows or pa.types.is_dictionary(times.type):
            self._add_timed(batch, untyped)
            return
        timed = times.is_valid()
        marks = pa.Array.from_buffers(pa.bool_(), batch.rows, [timed.buffers()[1]] * 2, times.null_count, timed.offset)
        self.untimed.add(Batch(batch.rows, batch.columns | {TIME: marks}), untyped)
        records = pa.record_batch({name: batch.columns[name] for name in self.columns})
        picked = pc.take(records, _true_rows(timed), boundscheck=False)
        alike = not self.waiting or (picked.schema, untyped) == (self.waiting[0].schema, self.untyped)
        if not alike or len(picked) + sum(map(len, self.waiting)) > BLOCK_ROWS:
            self._add_waiting()
        self.waiting.append(picked)
        self.untyped = untyped

    def _add_waiting(self) -> None:
        waiting, self.waiting = self.waiting, []
        with suppress(pa.ArrowException):  # dictionaries that cannot be joined are counted one by one
            waiting = [pa.concat_batches(waiting)] if waiting else []
        for records in filter(len, waiting):
            self._add_timed(Batch(len(records), dict(zip(self.columns, records.columns, strict=True))), self.untyped)

    def _add_timed(self, batch: Batch, untyped: Collection[str]) -> None:
        times = values.as_numbers(batch.columns[self.clock.column], self.clock.column, "a time")
        times = values.without_nan(times).cast(pa.float64(), safe=False)
        clipped = pc.min_element_wise(times, self.clock.end, skip_nulls=False)
        self.timed.add(Batch(batch.rows, batch.columns | {TIME: clipped}), untyped)

    def absorb(self, other: "TimedScanner") -> None:
        self.untimed.absorb(other.untimed)

    def finish(self) -> list[Tally]:
        self._add_waiting()
        parts = self.timed.finish()
        for part in self.untimed.finish():
            filtered = dict(part.rows.filtered)
            rows = replace(part.rows, read=part.rows.read - filtered.pop(_UNTIMED.text, 0), filtered=filtered)
            parts.append(replace(part, rows=rows))
        return parts
