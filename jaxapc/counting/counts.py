"""Carry out any number of counts, reading each input once."""

from collections.abc import Sequence
from typing import Protocol

from jaxapc.cells.tally import Tally, merge
from jaxapc.counting.plan import Count
from jaxapc.counting.request import Request
from jaxapc.errors import JaxapcError
from jaxapc.output.progress import progress
from jaxapc.runner import Runner
from jaxapc.sources.source import Input

Outcome = Tally | JaxapcError


class Store(Protocol):
    """Somewhere to keep each input's counts between runs."""

    def get(self, item: Input, request: Request) -> Tally | None: ...

    def put(self, item: Input, request: Request, tally: Tally) -> None: ...


def _total(parts: list[Outcome]) -> Outcome:
    tallies = [part for part in parts if isinstance(part, Tally)]
    if len(tallies) < len(parts):
        return next(part for part in parts if isinstance(part, JaxapcError))
    try:
        return tallies[0] if len(tallies) == 1 else merge(tallies)
    except JaxapcError as error:
        return error


def count_all(counts: Sequence[Count], runner: Runner, store: Store | None = None) -> tuple[list[Outcome], int]:
    """A tally or an error for each count, and the number of rows that had to be read."""
    users: dict[Input, list[int]] = {}
    for i, count in enumerate(counts):
        for item in count.source.inputs:
            users.setdefault(item, []).append(i)
    # Inputs that serve the same counts go in one scan, unless each one's counts are to be kept.
    scans: dict[object, list[Input]] = {}
    for item, served in users.items():
        scans.setdefault(item if store else tuple(served), []).append(item)

    parts: list[list[Outcome]] = [[] for _ in counts]
    done, read = 0.0, 0
    with progress("Counting", sum(item.size for item in users)) as show:

        def advance(size: float, rows: int) -> None:
            nonlocal done, read
            done, read = done + size, read + rows
            show(done, f"{read:,} rows")

        for inputs in scans.values():
            wanted = []
            for i in users[inputs[0]]:
                if store and (kept := store.get(inputs[0], counts[i].request)) is not None:
                    parts[i].append(kept)
                elif not any(isinstance(part, JaxapcError) for part in parts[i]):
                    wanted.append(i)
            if not wanted:
                advance(sum(item.size for item in inputs), 0)
                continue
            try:
                outcomes = runner.scan(inputs, [counts[i].request for i in wanted], advance)
            except JaxapcError as error:
                outcomes = [error] * len(wanted)
            for i, outcome in zip(wanted, outcomes, strict=True):
                parts[i].append(outcome)
                if store and isinstance(outcome, Tally):
                    store.put(inputs[0], counts[i].request, outcome)
    return [_total(some) for some in parts], read
