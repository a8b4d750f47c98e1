"""What a Dask worker does around each task: set JAX up, and pick one of its node's devices."""

import os
import socket
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from jaxapc.base.calls import one_call
from jaxapc.base.messages import Message, message_of
from jaxapc.base.runtime import Device, choose_devices, describe_devices, running_on
from jaxapc.base.settings import configure_jax
from jaxapc.base.threads import Done, Task
from jaxapc.errors import OptionError
from jaxapc.version import __version__

_lock = threading.Lock()
_tasks_on: Counter[Device] = Counter()


class WorkerSetup(NamedTuple):
    version: str
    device: str
    caller: tuple[str, int]  # `this_process` of the program that hands out the work
    workers: tuple[str, ...]  # their addresses


class Place(NamedTuple):
    """This names the worker and the kind of device on which a task ran."""

    worker: str
    kind: str


def this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _preferred(devices: list[Device], address: str, workers: Sequence[str]) -> list[Device]:
    """Return a node's devices in the order in which one worker takes them.

    The workers of one node start at evenly spaced devices, so that they share one only if there are too few.
    """
    host = address.rpartition(":")[0]
    neighbours = sorted({address, *(other for other in workers if other.rpartition(":")[0] == host)})
    first = neighbours.index(address) * len(devices) // len(neighbours)
    return devices[first:] + devices[:first]


@contextmanager
def least_busy(devices: Sequence[Device]) -> Iterator[Device]:
    """Yield the first of those with the fewest tasks of this process."""
    with _lock:
        device = min(devices, key=_tasks_on.__getitem__)
        _tasks_on[device] += 1
    try:
        yield device
    finally:
        with _lock:
            _tasks_on[device] -= 1


def worker_devices(setup: WorkerSetup) -> tuple[str, list[Device]]:
    """Return this worker's address, and its devices in the order in which it takes them."""
    from distributed import get_worker

    if setup.version != __version__:
        raise OptionError(f"A worker has jaxapc {__version__}, and this machine has {setup.version}.")
    if setup.caller != this_process():  # a worker may be a thread of the user's own program
        with _lock:
            configure_jax()
    address = get_worker().address
    try:
        return address, _preferred(choose_devices(setup.device), address, setup.workers)
    except OptionError as error:
        raise OptionError(
            Message("On the Dask worker {address}: {reason}", address=address, reason=message_of(error))
        ) from None


def run_task(setup: WorkerSetup, function: Callable[[Task], Done], task: Task) -> tuple[Place, Done]:
    address, devices = worker_devices(setup)
    with one_call(), least_busy(devices) as device, running_on(device):
        return Place(address, describe_devices([device])), function(task)
