"""Carry out any number of counts, reading each input once."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

from jaxapc.base.notices import Notice
from jaxapc.base.progress import hint, progress
from jaxapc.engine.cells.tally import Tally, merge
from jaxapc.engine.counting.request import Query, Request
from jaxapc.engine.records.choice import first_try, second_try
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import JaxapcError
from jaxapc.sources.source import Input

Outcome = Tally | JaxapcError
LARGE_TEXT_BYTES = 500_000_000
_ADVICE = "{:,.0f} MB of text had to be read. To make later runs faster: jaxapc convert FILE --table --out FOLDER"


class Store(Protocol):
    """A store keeps each input's counts between runs."""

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


def _as_asked(outcome: Outcome, counted: Request, asked: Request) -> Outcome:
    """Return an outcome under the names of the request that was asked.

    One count serves all the requests that differ from it only in the names and order of their variables.
    """
    if isinstance(outcome, JaxapcError) or counted.variables == asked.variables:
        return outcome
    return merge([asked.named(counted.neutral(outcome))])


def _first_alike(queries: Sequence[Query]) -> list[int]:
    """Find for each query the first that has the same counts."""
    first: dict[object, int] = {}
    found = []
    for i, (source, request) in enumerate(queries):
        key = source.inputs, request.identity()
        if key not in first:
            first[key] = i
        found.append(first[key])
    return found


def count_all(queries: Sequence[Query], runner: Runner, store: Store | None = None) -> tuple[list[Outcome], int]:
    """Return a tally or an error for each query, and the number of rows that had to be read.

    A tally lacks its continuous variables if they would make too many cells.
    """
    tried = [first_try(query, runner.devices[0]) for query in queries]
    outcomes, read = _one_pass(tried, runner, store)
    again = {
        i: query for i, each in enumerate(zip(queries, tried, outcomes, strict=True)) if (query := second_try(*each))
    }
    if again:
        mended, more = _one_pass(list(again.values()), runner, store)
        for i, outcome in zip(again, mended, strict=True):
            outcomes[i] = outcome
        read = max(read, more)
    return [_with_notices(outcome, runner.notices) for outcome in outcomes], read


def _with_notices(outcome: Outcome, notices: Sequence[Notice]) -> Outcome:
    if isinstance(outcome, JaxapcError) or not notices:
        return outcome
    return replace(outcome, notices=(*outcome.notices, *notices))


def _one_pass(queries: Sequence[Query], runner: Runner, store: Store | None) -> tuple[list[Outcome], int]:
    same = _first_alike(queries)
    parts: dict[int, list[Outcome]] = {i: [] for i in same}
    users: dict[Input, list[int]] = defaultdict(list)  # the queries that read each input
    for i in parts:
        for item in queries[i].source.inputs:
            users[item].append(i)
    # Inputs that serve the same queries go in one scan, unless each one's counts are to be kept.
    scans: dict[object, list[Input]] = defaultdict(list)
    for item, served in users.items():
        scans[item if store else tuple(served)].append(item)

    done, read, text_bytes = 0.0, 0, 0
    with progress("Counting", sum(item.size for item in users)) as show:

        def advance(size: float, rows: int) -> None:
            nonlocal done, read
            done, read = done + size, read + rows
            show(done, f"{read:,} rows")

        for inputs in scans.values():
            going = [i for i in users[inputs[0]] if not any(isinstance(part, JaxapcError) for part in parts[i])]
            read_before = read
            outcomes = _outcomes(inputs, [queries[i].request for i in going], runner, store, advance)
            if read > read_before:  # or the counts had been kept
                text_bytes += sum(item.size for item in inputs if item.reader.untyped)
            for i, outcome in zip(going, outcomes, strict=True):
                parts[i].append(outcome)
    if text_bytes > LARGE_TEXT_BYTES:
        hint(_ADVICE.format(text_bytes / 1e6))
    totals = {i: _total(some) for i, some in parts.items()}
    return [_as_asked(totals[i], queries[i].request, c.request) for i, c in zip(same, queries, strict=True)], read


def _outcomes(
    inputs: list[Input],
    requests: list[Request],
    runner: Runner,
    store: Store | None,
    advance: Callable[[float, int], None],
) -> list[Outcome]:
    try:
        kept = [store.get(inputs[0], request) if store else None for request in requests]
        if wanted := [request for request, tally in zip(requests, kept, strict=True) if tally is None]:
            fresh = runner.scan(inputs, wanted, advance)
        else:
            fresh = []
            advance(sum(item.size for item in inputs), 0)
        for item in inputs:
            item.check_unchanged()
    except JaxapcError as error:
        return [error] * len(requests)
    for request, outcome in zip(wanted, fresh, strict=True):
        if store and isinstance(outcome, Tally):
            store.put(inputs[0], request, outcome)
    return [fresh.pop(0) if tally is None else tally for tally in kept]
