"""One thread's share of one request."""

from collections.abc import Collection

import numpy as np

from jaxapc.cells.rows import Rows
from jaxapc.cells.tally import RunningSum, Tally, check_total
from jaxapc.counting.accumulators import Accumulator, new_accumulator
from jaxapc.counting.coding import Coding, adapt
from jaxapc.counting.prepare import Key, prepare
from jaxapc.counting.request import Request
from jaxapc.counting.resolve import resolve
from jaxapc.counting.staging import Staging
from jaxapc.sources.reader import Batch


class Counter:
    """Counts into one table for as long as the batches fit its layout, then empties it and starts a wider one."""

    def __init__(self, request: Request, staging: Staging) -> None:
        self.request, self.staging = request, staging
        self.done = RunningSum()
        self.read = 0
        self.codings: dict[Key, Coding] = {}
        self.dtypes: dict[str, str] = {}
        self.filtered_already = False
        self.table: Accumulator | None = None
        self.whole_total = 0.0

    def add(self, batch: Batch, untyped: Collection[str]) -> None:
        rows, digits, amounts, filtered = prepare(self.request, batch, untyped)
        self.read += batch.rows
        if filtered is not None:
            self.done.add(Tally(rows=filtered))
        if not rows:
            return
        adapted = {key: adapt(self.codings.get(key), column) for key, column in digits.items()}
        codings = {key: coding for key, (coding, _) in adapted.items()}
        dtypes = {name: amount.dtype.name for name, amount in amounts.items()}
        self.whole_total += sum(float(a.sum(dtype=np.float64)) for a in amounts.values() if a.dtype.kind == "i")
        check_total(self.whole_total, whole=True)
        fits = (_meanings(codings), dtypes, filtered is not None) == (
            _meanings(self.codings),
            self.dtypes,
            self.filtered_already,
        )
        if self.table is None or not fits or not self.table.has_room(rows):
            self._empty()
            self.table = new_accumulator([c.radix for c in codings.values()], tuple(dtypes.values()), self.table)
        self.codings, self.dtypes, self.filtered_already = codings, dtypes, filtered is not None
        self.table.add(self.staging.block(rows, list(adapted.values()), list(amounts.values())), rows, self.staging)

    def _empty(self) -> None:
        if self.table is not None:
            codes, rows, sums = self.table.counts()
            digits = {key: coding.factor(c) for (key, coding), c in zip(self.codings.items(), codes, strict=True)}
            named = dict(zip(self.dtypes, sums, strict=True))
            self.done.add(resolve(self.request, digits, rows, named, self.filtered_already))

    def finish(self) -> list[Tally]:
        self._empty()
        self.table = None
        return [*self.done.parts, Tally(rows=Rows(read=self.read))]


def _meanings(codings: dict[Key, Coding]) -> list[tuple[Key, tuple[object, ...]]]:
    return [(key, coding.meaning) for key, coding in codings.items()]
