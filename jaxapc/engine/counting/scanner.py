"""One thread's share of one request."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxapc.engine.cells.rows import Rows
from jaxapc.engine.cells.sketch import Sketch
from jaxapc.engine.cells.tally import RunningSum, Tally, check_total
from jaxapc.engine.counting import request as requests
from jaxapc.engine.counting.accumulators import Accumulator, Occupied, new_accumulator
from jaxapc.engine.counting.coding import DigitCoding, adapt
from jaxapc.engine.counting.prepare import DigitColumn, Key, Prepared, prepare
from jaxapc.engine.counting.request import Request, TooManyCellsError
from jaxapc.engine.counting.resolve import resolve
from jaxapc.engine.counting.staging import Staging
from jaxapc.sources.reader import Batch

_MOST_SEEDED_LEVELS = 1 << 14  # more are those of a continuous column, which no two threads share
_SURELY = 1.05  # times the limit, by an estimate. Nearer than that, the finished count decides.


class Scanner:
    """A scanner counts into one table while the batches fit its layout, then empties it and starts a wider one."""

    def __init__(self, request: Request, staging: Staging, seeds: dict[object, Any]) -> None:
        """Start from `seeds`, which a request's threads share so that their tables have one layout and add up.

        They keep their sketch of the cells there too.
        """
        self.sketch: Sketch = seeds.setdefault(Sketch, Sketch())
        self.request, self.staging, self.seeds = request, staging, seeds
        self.done = RunningSum()
        self.read = 0
        self.codings: dict[Key, DigitCoding] = {}
        # What the digits mean, the types of the amounts, and whether the conditions have been applied already.
        self.layout: tuple[object, dict[str, str], bool] = None, {}, False
        self.table: Accumulator | None = None
        self.whole_total = 0.0

    def add(self, batch: Batch, untyped: Collection[str]) -> None:
        self.read += batch.rows
        self._count(prepare(self.request, batch, untyped))

    def _count(self, prepared: Prepared) -> None:
        rows, digits, amounts, filtered, _ = prepared
        if filtered is not None:
            self.done.add(Tally(rows=filtered))
        if not rows:
            return
        adapted = {key: self._adapt(key, column) for key, column in digits.items()}
        codings = {key: coding for key, (coding, _) in adapted.items()}
        dtypes = {name: amount.dtype.name for name, amount in amounts.items()}
        self.whole_total += sum(float(a.sum(dtype=np.float64)) for a in amounts.values() if a.dtype.kind == "i")
        check_total(self.whole_total, whole=True)
        layout = [(key, coding.meaning) for key, coding in codings.items()], dtypes, filtered is not None
        if self.table is None or layout != self.layout or not self.table.has_room(rows):
            self._empty()
            self.table = self._new_table([coding.radix for coding in codings.values()], tuple(dtypes.values()))
        self.codings, self.layout = codings, layout
        self.table.count(rows, list(adapted.values()), list(amounts.values()))

    def _new_table(self, radices: list[int], dtypes: tuple[str, ...]) -> Accumulator:
        return new_accumulator(radices, dtypes, self.staging)

    def _adapt(self, key: Key, column: DigitColumn) -> tuple[DigitCoding, pa.Array]:
        coding, array = adapt(self.codings.get(key), column)
        if key in self.codings or (coding.levels is not None and len(coding.levels) > _MOST_SEEDED_LEVELS):
            return coding, array
        seed = self.seeds.setdefault((key, self.request.where), coding)
        return (coding, array) if seed is coding else adapt(seed, column)

    def absorb(self, other: "Scanner") -> None:
        alike = self.layout == other.layout and all(
            coding.levels is None or coding.levels.equals(other.codings[key].levels)
            for key, coding in self.codings.items()
        )
        if alike and self.table and other.table:
            check_total(self.whole_total + other.whole_total, whole=True)
            if self.table.absorb(other.table):
                self.whole_total, other.table = self.whole_total + other.whole_total, None

    def _resolved(self, cells: Occupied, sums: dict[str, NDArray[Any]]) -> Tally:
        digits = {key: c.factor(*found) for (key, c), found in zip(self.codings.items(), cells.digits, strict=True)}
        return resolve(self.request, digits, cells.rows, sums, filtered_already=self.layout[2])

    def _empty(self) -> None:
        if self.table is not None:
            cells = self.table.occupied_cells()
            tally = self._resolved(cells, dict(zip(self.layout[1], cells.sums, strict=True)))
            if self.request.continuous and self.sketch.add(tally) > _SURELY * requests.MOST_FITTED_CELLS:
                raise TooManyCellsError
            self.done.add(tally)

    def finish(self) -> list[Tally]:
        self._empty()
        self.table = None
        return [*self.done.parts, Tally(rows=Rows(read=self.read))]
