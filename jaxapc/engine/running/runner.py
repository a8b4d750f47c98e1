"""Scan and fit on this machine's devices. `cluster` spreads the same work over Dask."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from queue import SimpleQueue

from jaxapc.base.notices import Notice
from jaxapc.base.progress import progress
from jaxapc.base.runtime import Device, describe_devices, running_on
from jaxapc.base.threads import Done, Task, serial_blas, usable_cores
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting.request import Request
from jaxapc.engine.counting.scan import Resources, scan
from jaxapc.engine.records.reading import RecordRequest, fill
from jaxapc.engine.records.store import BlockStore, Records
from jaxapc.errors import JaxapcError
from jaxapc.sources.source import Input


class Runner:
    def __init__(self, devices: list[Device], threads: int | None = None, batch_size: int | None = None) -> None:
        self.devices = devices
        self.used = {devices[0]}  # the first takes whatever is not shared out
        self.threads, self.batch_size = threads, batch_size
        self.notices: list[Notice] = []  # about where the work runs, for every result

    def describe(self) -> str:
        """Return the devices that have been given work so far."""
        return describe_devices(list(self.used))

    def scan(
        self, inputs: Sequence[Input], requests: Sequence[Request], advance: Callable[[float, int], None]
    ) -> list[Tally | JaxapcError]:
        return scan(inputs, requests, Resources(self.devices, self.threads, self.batch_size, self.used), advance)

    def hold(self, inputs: Sequence[Input], wanted: RecordRequest) -> Records:
        """Return the counted rows of some inputs, for a fit that passes over them many times."""
        store, done = BlockStore(self.devices, self.threads or max(usable_cores(), len(self.devices))), 0.0
        self.used.update(store.devices)
        with ExitStack() as unless_filled, progress("Reading", sum(item.size for item in inputs)) as show:
            unless_filled.callback(store.close)
            for size in fill(store, inputs, wanted, self.batch_size):
                show(done := done + size, "")
            unless_filled.pop_all()
        return store

    def map(self, function: Callable[[Task], Done], tasks: Sequence[Task]) -> Iterator[Done]:
        """Yield the results in order. `function` must pickle, and give the same answer wherever it runs."""
        return self.map_here(function, tasks)

    def map_here(self, function: Callable[[Task], Done], tasks: Iterable[Task]) -> Iterator[Done]:
        """Map on this machine, for tasks too short to be worth sending to another."""
        tasks = list(tasks)
        on_cpu = self.devices[0].platform == "cpu"
        threads = (self.threads or usable_cores()) if on_cpu else 0
        workers = min(max(len(self.devices), threads), len(tasks))
        if workers <= 1:
            yield from map(function, tasks)
            return
        free: SimpleQueue[Device] = SimpleQueue()
        for i in range(workers):
            free.put(self.devices[i % len(self.devices)])

        def run(task: Task) -> Done:
            device = free.get()
            self.used.add(device)
            try:
                with running_on(device):
                    return function(task)
            finally:
                free.put(device)

        pool = ThreadPoolExecutor(workers, thread_name_prefix="jaxapc")
        try:
            with serial_blas:
                yield from pool.map(run, tasks)
        finally:
            pool.shutdown(cancel_futures=True)
