"""Share a scan, strata and bootstrap replicates among the workers of a Dask cluster.

Tasks are pure and return their counts, which are added up here, each once. So Dask may rerun the tasks of a worker
that died without anything being lost or counted twice.
"""

import itertools
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

from jaxapc.base.runtime import Device, choose_devices, current_device
from jaxapc.base.threads import Done, Task
from jaxapc.engine.cells.tally import RunningSum, Tally, merge
from jaxapc.engine.counting.options import RunningOptions
from jaxapc.engine.counting.request import Request
from jaxapc.engine.records import store
from jaxapc.engine.records.reading import RecordRequest
from jaxapc.engine.records.remote import Part, on_part, release
from jaxapc.engine.records.store import Block, Records
from jaxapc.engine.running.runner import Runner
from jaxapc.engine.running.worker import Place, WorkerSetup, run_task, this_process
from jaxapc.errors import DataError, JaxapcError, OptionError, plural
from jaxapc.sources.source import Input
from jaxapc.version import __version__

_TASKS_PER_THREAD = 4
_CONNECT_SECONDS = 10
_WORKER_SECONDS = 30
_POLL_SECONDS = 1.0


def _count_part(
    threads: int, batch_size: int | None, requests: Sequence[Request], item: Input
) -> list[Tally | JaxapcError]:
    if item.path is None or not item.path.exists() or item.path.stat().st_size != item.size:
        raise DataError(f"A worker does not see {item.name} as this machine does. The files must be shared.")
    return Runner([current_device()], threads, batch_size).scan([item], requests, lambda size, rows: None)


def _own_devices() -> list[Device]:
    """Return the CPU, where JAX allows it: a card on the machine that hands out the work is left to the workers."""
    try:
        return choose_devices("cpu")
    except OptionError:
        return choose_devices("auto")


class Cluster(Runner):
    def __init__(self, client: Any, options: RunningOptions) -> None:
        super().__init__(_own_devices(), options.threads, options.batch_size)
        self.client, self.device_name = client, options.device
        self.address = client.scheduler.address
        self.places: set[Place] = set()  # where tasks have run

    def describe(self) -> str:
        if not self.places:
            return f"{super().describe()} (no work went to the Dask cluster)"
        workers = plural(len({place.worker for place in self.places}), "worker")
        kinds = " and ".join(sorted({place.kind for place in self.places}))
        return f"Dask cluster ({workers} on {kinds}), with this machine's {super().describe()}"

    def _expects_workers(self) -> bool:
        """Say whether the cluster has workers, or has asked for some, which may be waiting in a batch queue."""
        return bool(self.client.nthreads() or getattr(self.client.cluster, "requested", None))

    def _result(self, future: Any) -> Any:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        last_seen = time.monotonic()
        try:
            while not future.done():
                with suppress(TimeoutError):
                    future.exception(timeout=_POLL_SECONDS)
                if future.done() or self._expects_workers():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > _WORKER_SECONDS:
                    raise OptionError(
                        f"The Dask cluster at {self.address} has had no workers for {_WORKER_SECONDS} seconds. "
                        "Start some, or wait until those in a batch queue have started, and run this again."
                    )
            return future.result()
        except KilledWorker as error:
            raise JaxapcError(
                f"One task was tried on {plural(error.allowed_failures + 1, 'Dask worker')}, and each died. The usual "
                "cause is too little memory: give each worker more, or fewer threads. "
                f"The log of the last, {error.last_worker.address}, may say why."
            ) from None
        except (CancelledError, CommClosedError):
            raise JaxapcError(f"The Dask scheduler at {self.address} stopped, or cancelled the work.") from None

    def submitted(
        self, function: Callable[[Task], Done], tasks: Sequence[Task], homes: dict[int, str] | None = None
    ) -> Iterator[Done]:
        """Run tasks on the workers, and yield their answers.

        Each task runs on a device of its worker, which `current_device` names.

        `homes` is told the worker of each task, and sends the task there the next time, if that worker still lives.
        """
        setup = WorkerSetup(__version__, self.device_name, this_process(), tuple(self.client.nthreads()))
        homes = {} if homes is None else homes
        places = [{"workers": [homes[i]]} if homes.get(i) in setup.workers else {} for i in range(len(tasks))]
        futures = [
            self.client.submit(partial(run_task, setup, function), task, pure=False, allow_other_workers=bool(at), **at)
            for task, at in zip(tasks, places, strict=True)
        ][::-1]
        try:
            while futures:
                place, done = self._result(futures[-1])
                homes[len(tasks) - len(futures)] = place.worker
                futures.pop()
                self.places.add(place)
                yield done
        finally:
            if futures and self.client.status == "running":
                self.client.cancel(futures)

    def map(self, function: Callable[[Task], Done], tasks: Sequence[Task]) -> Iterator[Done]:
        return self.submitted(function, tasks)

    def _parts(self, files: Sequence[Input], per_thread: int) -> list[Input]:
        wanted, total = per_thread * max(sum(self.client.nthreads().values()), 1), sum(item.size for item in files)
        return [part for item in files for part in item.split(round(wanted * item.size / max(total, 1)))]

    def hold(self, inputs: Sequence[Input], wanted: RecordRequest) -> Records:
        if not all(item.path for item in inputs):
            return super().hold(inputs, wanted)
        items, token = self._parts(inputs, 1), uuid.uuid4().hex
        budget = store.MEMORY_BYTES * max(len(self.client.nthreads()), 1) // len(items)
        return _OnWorkers(self, [Part(token, i, item, wanted, self.batch_size, budget) for i, item in enumerate(items)])

    def scan(
        self, inputs: Sequence[Input], requests: Sequence[Request], advance: Callable[[float, int], None]
    ) -> list[Tally | JaxapcError]:
        """Count the requests in the inputs, with the files shared among the workers.

        Records held in memory are counted here, since sending them would cost more than counting them.
        """
        files, held = [item for item in inputs if item.path], [item for item in inputs if not item.path]
        parts, total = self._parts(files, _TASKS_PER_THREAD), sum(item.size for item in files)
        sums, errors = [RunningSum() for _ in requests], dict[int, JaxapcError]()

        def add(outcomes: list[Tally | JaxapcError]) -> int:
            for i, outcome in enumerate(outcomes):
                if isinstance(outcome, Tally):
                    sums[i].add(outcome)
                else:
                    errors.setdefault(i, outcome)
            return max((outcome.rows.read for outcome in outcomes if isinstance(outcome, Tally)), default=0)

        for outcomes in self.submitted(partial(_count_part, self.threads or 1, self.batch_size, requests), parts):
            advance(total / len(parts), add(outcomes))
        if held:
            add(super().scan(held, requests, advance))
        return [errors.get(i) or merge(running.parts) for i, running in enumerate(sums)]


class _OnWorkers:
    def __init__(self, cluster: Cluster, parts: list[Part]) -> None:
        self.cluster, self.parts = cluster, parts
        workers = list(cluster.client.nthreads())
        self.homes = dict(zip(range(len(parts)), itertools.cycle(workers)))

    def each(self, function: Callable[[Iterator[Block]], Done]) -> list[Done]:
        answers = self.cluster.submitted(partial(on_part, function), self.parts, self.homes)
        return [answer for some in answers for answer in some]

    def close(self) -> None:
        if self.cluster.client.status == "running":
            with suppress(OSError):  # a lost scheduler has been reported already
                self.cluster.client.run(release, self.parts[0].token, on_error="ignore")


@contextmanager
def connected(options: RunningOptions) -> Iterator[Runner]:
    try:
        from distributed import Client
    except ImportError:
        raise OptionError("A cluster needs Dask. Install the dask extra, or 'dask[distributed]' itself.") from None
    if options.client is not None and (options.scheduler or not isinstance(options.client, Client)):
        raise OptionError("Give either a scheduler's address or, as client, a dask.distributed.Client.")
    with ExitStack() as stack:
        client: Any = options.client
        if client is None:
            try:
                client = stack.enter_context(Client(options.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
            except (OSError, ValueError) as error:
                raise OptionError(f"Cannot reach a Dask scheduler at {options.scheduler}: {error}") from None
        yield Cluster(client, options)
