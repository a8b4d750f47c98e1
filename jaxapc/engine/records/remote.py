"""Blocks of records on Dask's workers, which keep them and send back only sums.

A worker reads a part when it is first given a task for it. So if one dies, another takes over its parts.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import NamedTuple

from jaxapc.base.runtime import current_device
from jaxapc.base.threads import Done
from jaxapc.engine.records.reading import RecordRequest, fill
from jaxapc.engine.records.store import Block, BlockStore
from jaxapc.sources.source import Input

_stores: dict[tuple[str, int], BlockStore] = {}
_ended: set[str] = set()  # the tokens of fits
_lock = threading.Lock()


class Part(NamedTuple):
    token: str  # of the fit
    number: int
    item: Input
    wanted: RecordRequest
    batch_size: int | None
    budget: int


def on_part(function: Callable[[Iterator[Block]], Done], part: Part) -> list[Done]:
    store = _stores.get(part[:2]) or _read(part)
    return store.each(function) if store else []


def _read(part: Part) -> BlockStore | None:
    """Read a worker's share of the records, or return None if the fit has ended meanwhile.

    Dask cannot stop a task that has begun, so one may outlast its fit.
    """
    with ExitStack() as unless_kept:
        store = unless_kept.enter_context(closing(BlockStore([current_device()], 1, part.budget)))
        for _ in fill(store, [part.item], part.wanted, part.batch_size):
            if part.token in _ended:
                return None
        with _lock:
            if part.token in _ended:
                return None
            if _stores.setdefault(part[:2], store) is store:
                unless_kept.pop_all()
            return _stores[part[:2]]


def release(token: str) -> None:
    with _lock:
        _ended.add(token)
        for key in [key for key in _stores if key[0] == token]:
            _stores.pop(key).close()
