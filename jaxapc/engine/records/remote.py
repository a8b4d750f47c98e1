"""Blocks of records on Dask's workers, which keep them and send back only sums.

A worker reads a part when it is first given a task for it. So if one dies, another takes over its parts.
"""

import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxapc.base.runtime import current_device
from jaxapc.base.threads import Done
from jaxapc.engine.records.reading import Recipe, fill
from jaxapc.engine.records.store import Block, Shelf
from jaxapc.sources.source import Input

_shelves: dict[tuple[str, int], Shelf] = {}
_lock = threading.Lock()


class Part(NamedTuple):
    token: str  # of the fit
    number: int
    item: Input
    recipe: Recipe
    batch_size: int | None
    budget: int


def on_part(function: Callable[[Iterator[Block]], Done], part: Part) -> list[Done]:
    if (shelf := _shelves.get(part[:2])) is None:
        shelf = Shelf([current_device()], 1, part.budget)
        for _ in fill(shelf, [part.item], part.recipe, part.batch_size):
            pass
        with _lock:
            _shelves[part[:2]] = shelf
    return shelf.each(function)


def release(token: str) -> None:
    with _lock:
        for key in [key for key in _shelves if key[0] == token]:
            _shelves.pop(key).close()
