"""Note where the records lie inside the groups of a cut, such as which years the group `2000+` holds.

A long batch is judged from a sample of its rows, so this costs a count next to nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.engine.cells.keys import number_keys
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting.request import Request
from jaxapc.language import values
from jaxapc.language.value_search import Note
from jaxapc.language.variables import Variable
from jaxapc.sources.reader import Batch

SAMPLED_ROWS = 1 << 12
_REACH = 130  # units beyond the outer edges. Values further out are codes, or mistakes.


class Spread(NamedTuple):
    """A spread shows how one source's exposure, or its events, are distributed over the values of a cut variable."""

    values: Floats  # ascending, and whole units apart
    weights: Floats
    exact: bool  # false if the ends are known only roughly
    labelled: bool  # the source holds open groups itself, whose records cannot be located


def unit_of(edges: Sequence[float]) -> float:
    """Return the resolution at which records are located: a year, for the usual cuts."""
    narrowest = min(np.diff(edges), default=1.0)
    return 1.0 if narrowest <= 50 and all(edge.is_integer() for edge in edges) else float(narrowest / 5)


def _range(variable: Variable) -> tuple[float, float]:
    """Return the values beyond which records are not told apart."""
    reach = _REACH * unit_of(variable.edges)
    return variable.edges[0] - reach, variable.edges[-1] + reach


@cache
def _fractions() -> Floats:
    """Return where to sample a batch, as fractions of its length. They are random, so as to follow no order of rows."""
    return np.sort(np.random.default_rng(0).random(SAMPLED_ROWS))


def _floats(numbers: pa.Array) -> Floats:
    return np.asarray(values.widen(values.per_value(numbers, lambda entries: entries)).to_numpy(False), np.float64)


def spread_notes(request: Request, batch: Batch, kept_rows: Callable[[Batch], Flags]) -> Iterator[tuple[Note, float]]:
    """Yield the notes on one batch, for the request's `located` variables. `kept_rows` applies its conditions."""
    weights = np.full(min(batch.rows, SAMPLED_ROWS), max(batch.rows / SAMPLED_ROWS, 1.0))
    is_sampled = batch.rows > SAMPLED_ROWS
    if is_sampled:
        places: Ints = (_fractions() * batch.rows).astype(np.int64)
        batch = Batch(SAMPLED_ROWS, {name: batch.columns[name].take(places) for name in request.columns})
    kept = kept_rows(batch)
    if not kept.all():
        weights = weights[kept]
        batch = Batch(len(weights), {name: batch.columns[name].filter(kept) for name in request.columns})
    counts = request.exposure or next(filter(None, map(request.count_column, request.events)), None)
    for column in filter(None, (request.weight, counts)):
        weights = weights * _floats(values.as_numbers(batch.columns[column], column))
    for variable in request.located:
        numbers = _floats(
            variable.numbers_to_cut(batch.columns[variable.column], request.stored_cuts.get(variable.column))
        )
        known, unit = (weights > 0) & ~np.isnan(numbers), unit_of(variable.edges)
        low, high = _range(variable)
        steps = ((numbers[known].clip(low, high) - low) / unit + 1e-9).astype(np.int64)
        distinct, step = number_keys(steps, round((high - low) / unit) + 2)
        name, totals = str(variable), np.bincount(step, weights[known]).tolist()
        for value, total in zip((low + unit * distinct).round(9).tolist(), totals, strict=True):
            yield Note("spread", name, value), total
        if is_sampled:
            yield Note("sampled", str(variable)), 0.0


def spread_of(variable: Variable, request: Request, tally: Tally) -> Spread:
    """Return the spread of one of a request's `located` variables, from the notes of its count."""
    found = sorted((note.value, weight) for note, weight in tally.noted("spread") if note.column == str(variable))
    numbers, weights = np.array(found, np.float64).reshape(-1, 2).T
    (low, high), unit = _range(variable), unit_of(variable.edges)
    below = numbers < low + unit / 2  # where a label such as `<20` falls
    is_exact = not tally.noted("sampled") and not (numbers > high - unit / 2).any()
    return Spread(
        numbers[~below], weights[~below], is_exact, variable.column in request.stored_cuts or bool(below.any())
    )
