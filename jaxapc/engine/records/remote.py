"""Blocks of records on Dask's workers, which keep them and send back only sums.

A worker reads a part when it is first given a task for it. So if one dies, another takes over its parts.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import NamedTuple

from jaxapc.base.runtime import current_device
from jaxapc.base.threads import Done
from jaxapc.engine.records.reading import Recipe, fill
from jaxapc.engine.records.store import Block, Shelf
from jaxapc.sources.source import Input

_shelves: dict[tuple[str, int], Shelf] = {}
_ended: set[str] = set()  # the tokens of fits
_lock = threading.Lock()


class Part(NamedTuple):
    token: str  # of the fit
    number: int
    item: Input
    recipe: Recipe
    batch_size: int | None
    budget: int


def on_part(function: Callable[[Iterator[Block]], Done], part: Part) -> list[Done]:
    shelf = _shelves.get(part[:2]) or _read(part)
    return shelf.each(function) if shelf else []


def _read(part: Part) -> Shelf | None:
    """Read a worker's share of the records, or return None if the fit has ended meanwhile.

    Dask cannot stop a task that has begun, so one may outlast its fit.
    """
    with ExitStack() as unless_kept:
        shelf = unless_kept.enter_context(closing(Shelf([current_device()], 1, part.budget)))
        for _ in fill(shelf, [part.item], part.recipe, part.batch_size):
            if part.token in _ended:
                return None
        with _lock:
            if part.token in _ended:
                return None
            if _shelves.setdefault(part[:2], shelf) is shelf:
                unless_kept.pop_all()
            return _shelves[part[:2]]


def release(token: str) -> None:
    with _lock:
        _ended.add(token)
        for key in [key for key in _shelves if key[0] == token]:
            _shelves.pop(key).close()
