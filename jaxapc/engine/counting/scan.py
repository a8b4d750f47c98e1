"""One pass over some inputs, on every core, for any number of requests."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from jaxapc.base.notices import about
from jaxapc.base.runtime import Device, running_on
from jaxapc.base.threads import usable_cores
from jaxapc.engine.cells.rows import Rows
from jaxapc.engine.cells.tally import Tally, merge
from jaxapc.engine.counting.accumulators import WrappedError
from jaxapc.engine.counting.prepare import ruled_out
from jaxapc.engine.counting.request import Request
from jaxapc.engine.counting.scanner import Scanner
from jaxapc.engine.counting.screening import Screening
from jaxapc.engine.counting.staging import Staging
from jaxapc.engine.counting.timed import TimedScanner
from jaxapc.errors import JaxapcError
from jaxapc.sources.reader import Piece
from jaxapc.sources.source import Input, naming
from jaxapc_kernels.keys import BLOCK_ROWS

_MOST_THREADS = 256


class Resources(NamedTuple):
    devices: Sequence[Device]
    threads: int | None
    batch_size: int | None
    used: set[Device]  # gains each device that is given work


class _Pass:
    """A pass counts several requests in one reading of the inputs.

    A request that meets a value it cannot take fails alone. A file that cannot be read fails them all.
    """

    def __init__(self, requests: Sequence[Request], devices: Sequence[Device], may_recount: bool) -> None:
        self.may_recount = may_recount
        self.requests, self.turns = requests, itertools.cycle(devices)
        self.devices: dict[int, Device] = {}  # each thread keeps to one
        self.columns = list(dict.fromkeys(column for request in requests for column in request.columns))
        self.scanners: dict[int, list[Scanner | TimedScanner]] = {}
        self.screenings: dict[int, list[Screening]] = {}
        self.seeds: list[dict[object, Any]] = [{} for _ in requests]
        self.unread: list[list[Tally]] = [[] for _ in requests]
        self.failures: dict[int, JaxapcError] = {}

    def count(self, item: Input, piece: Piece) -> int:
        if (thread := threading.get_ident()) not in self.scanners:
            self.devices[thread] = next(self.turns)
            self.screenings[thread] = list(map(Screening, self.requests))
            staging = Staging(self.devices[thread], self.may_recount)
            self.scanners[thread] = [
                (TimedScanner if request.clock else Scanner)(request, staging, seeds)
                for request, seeds in zip(self.requests, self.seeds, strict=True)
            ]
        untyped = item.untyped_among(self.columns)
        scanners = dict(enumerate(self.scanners[thread]))
        for i, request in enumerate(self.requests):
            if account := ruled_out(request, piece.constants, untyped):
                assert piece.constants
                self.screenings[thread][i].look(piece.constants, untyped)
                self.unread[i].append(Tally(rows=account))
                del scanners[i]
        if piece.constants and not scanners:
            return piece.constants.rows
        rows = 0
        with running_on(self.devices[thread]):
            for batch in piece.read():
                rows += batch.rows
                for i, scanner in scanners.items():
                    try:
                        if i not in self.failures:
                            with naming(item.name):
                                scanner.add(batch, untyped)
                                self.screenings[thread][i].screen(batch, untyped)
                    except JaxapcError as error:
                        self.failures.setdefault(i, error)
        return rows

    def _finish(self, i: int, thread: int) -> list[Tally]:
        with running_on(self.devices[thread]):
            return self.scanners[thread][i].finish()

    def total(self, i: int, pool: ThreadPoolExecutor, from_readers: Tally) -> Tally | JaxapcError:
        if i in self.failures:
            return self.failures[i]
        # Every condition is listed, in the order given, even if it removed nothing.
        start = Rows(filtered={condition.text: 0 for condition in self.requests[i].where})
        try:
            scanners: list[Any] = [own[i] for own in self.scanners.values()]
            for first, second in itertools.combinations(scanners, 2):
                first.absorb(second)
            shares = pool.map(partial(self._finish, i), self.scanners)
            counted = [part for share in shares for part in share]
            noted = [Tally(notes=own[i].notes()) for own in self.screenings.values()]
            tally = merge([replace(from_readers, rows=start), *noted, *self.unread[i], *counted], pool.map)
        except JaxapcError as error:
            return error
        if not tally.rows.balanced:
            raise AssertionError(f"The count lost track of some rows, which is a fault in jaxapc: {tally.rows!r}")
        reasons, undecided = (dict(sorted(d.items())) for d in (tally.rows.left_out, tally.rows.undecided))
        return replace(tally, rows=replace(tally.rows, left_out=reasons, undecided=undecided))


def scan(
    inputs: Sequence[Input], requests: Sequence[Request], resources: Resources, advance: Callable[[float, int], None]
) -> list[Tally | JaxapcError]:
    """Return one tally, or one error, for each request.

    `advance` is told the bytes and rows of each piece that is done.
    """
    outcomes = _scan(inputs, requests, resources, advance, not any(item.reader.reads_once for item in inputs))
    if wrapped := [i for i, outcome in enumerate(outcomes) if isinstance(outcome, WrappedError)]:
        again = _scan(inputs, [requests[i] for i in wrapped], resources, lambda size, rows: None, may_recount=False)
        for i, outcome in zip(wrapped, again, strict=True):
            outcomes[i] = outcome
    return outcomes


def _scan(
    inputs: Sequence[Input],
    requests: Sequence[Request],
    resources: Resources,
    advance: Callable[[float, int], None],
    may_recount: bool,
) -> list[Tally | JaxapcError]:
    threads = min(resources.threads or max(usable_cores(), len(resources.devices)), _MOST_THREADS)
    rows = min(resources.batch_size or BLOCK_ROWS, BLOCK_ROWS)
    work = _Pass(requests, resources.devices, may_recount)
    pending: deque[tuple[Future[int], float]] = deque()

    def wait_until(most: int) -> None:
        while len(pending) > most:
            future, size = pending.popleft()
            advance(size, future.result())

    pool = ThreadPoolExecutor(threads, thread_name_prefix="jaxapc")
    try:
        for item, piece in ((each, part) for each in inputs for part in each.pieces(work.columns, rows, compact=True)):
            pending.append((pool.submit(work.count, item, piece), piece.share * item.size))
            wait_until(2 * threads)  # bounds what is read ahead
            if len(work.failures) == len(requests):
                break
        wait_until(0)
        resources.used.update(work.devices.values())
        notices = [notice for item in inputs for notice in about(item.reader.take_notices(), file=item.name)]
        from_readers = Tally(notices=tuple(notices), notes={note: 0 for item in inputs for note in item.search.notes})
        return [work.total(i, pool, from_readers) for i in range(len(requests))]
    finally:
        pool.shutdown(cancel_futures=True)
