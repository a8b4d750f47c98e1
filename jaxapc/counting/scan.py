"""One pass over some inputs, on every core, for any number of requests."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from jaxapc.cells.rows import Rows
from jaxapc.cells.tally import Tally, merge
from jaxapc.counting.counter import Counter
from jaxapc.counting.request import Request
from jaxapc.counting.staging import Staging
from jaxapc.errors import JaxapcError
from jaxapc.runtime import Device, running_on, usable_cores
from jaxapc.sources.reader import Piece
from jaxapc.sources.source import Input, naming
from jaxapc_kernels.keys import BLOCK_ROWS

_MOST_GPU_THREADS = 8  # they only decode and stage; each keeps a table in the GPU's memory


class Resources(NamedTuple):
    device: Device
    threads: int | None = None
    batch_size: int | None = None


class _Pass:
    """A request that meets a value it cannot take fails alone. A file that cannot be read fails them all."""

    def __init__(self, requests: Sequence[Request], device: Device) -> None:
        self.requests, self.device = requests, device
        self.columns = list(dict.fromkeys(column for request in requests for column in request.columns))
        self.counters: dict[int, list[Counter]] = {}
        self.failures: dict[int, JaxapcError] = {}

    def count(self, item: Input, piece: Piece) -> int:
        if (thread := threading.get_ident()) not in self.counters:
            staging = Staging()
            self.counters[thread] = [Counter(request, staging) for request in self.requests]
        untyped = {name for name in self.columns if item.is_untyped(name)}
        rows = 0
        with running_on(self.device):
            for batch in piece.read():
                rows += batch.rows
                for i, counter in enumerate(self.counters[thread]):
                    try:
                        if i not in self.failures:
                            with naming(item.name):
                                counter.add(batch, untyped)
                    except JaxapcError as error:
                        self.failures.setdefault(i, error)
        return rows

    def total(self, i: int, pool: ThreadPoolExecutor, warnings: tuple[str, ...]) -> Tally | JaxapcError:
        if i in self.failures:
            return self.failures[i]
        # Every condition is listed, in the order given, even if it removed nothing.
        start = Rows(filtered={condition.text: 0 for condition in self.requests[i].where})
        try:
            shares = pool.map(Counter.finish, [counters[i] for counters in self.counters.values()])
            tally = merge([Tally(rows=start, warnings=warnings), *(part for share in shares for part in share)])
        except JaxapcError as error:
            return error
        if not tally.rows.balanced:
            raise AssertionError(f"The count lost track of some rows, which is a fault in jaxapc: {tally.rows!r}")
        reasons, undecided = (dict(sorted(d.items())) for d in (tally.rows.left_out, tally.rows.undecided))
        return replace(tally, rows=replace(tally.rows, left_out=reasons, undecided=undecided))


def scan(
    inputs: Sequence[Input], requests: Sequence[Request], resources: Resources, advance: Callable[[float, int], None]
) -> list[Tally | JaxapcError]:
    """One tally, or one error, for each request. `advance` is told the bytes and rows of each piece that is done."""
    cores = usable_cores()
    threads = resources.threads or (cores if resources.device.platform == "cpu" else min(cores, _MOST_GPU_THREADS))
    rows = min(resources.batch_size or BLOCK_ROWS, BLOCK_ROWS)
    work = _Pass(requests, resources.device)
    pending: deque[tuple[Future[int], float]] = deque()

    def wait_until(most: int) -> None:
        while len(pending) > most:
            future, size = pending.popleft()
            advance(size, future.result())

    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxapc")
    try:
        for item, piece in ((item, piece) for item in inputs for piece in item.pieces(work.columns, rows)):
            pending.append((pool.submit(work.count, item, piece), piece.share * item.size))
            wait_until(2 * threads)  # bounds what is read ahead
            if len(work.failures) == len(requests):
                break
        wait_until(0)
        warnings = tuple(f"{item.name}: {remark}" for item in inputs for remark in item.reader.take_remarks())
        return [work.total(i, pool, warnings) for i in range(len(requests))]
    finally:
        pool.shutdown(cancel_futures=True)
