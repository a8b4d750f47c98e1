"""The sums of a Newton step over individual records, which are read at their stored width.

A record holds the number of its cell, which stands for all its factors, and its continuous covariates. The model's
columns are made from those as they are needed. A CPU loops over chunks that stay in cache; a GPU takes a block whole.

A chunk is a matrix, and each of its columns a *tile*. In a tiled block the records of a tile share their cell, but for
padding at its end. Their sums then need one scatter-add for the whole tile.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxapc_kernels.glm import Amounts, Likelihood
from jaxapc_kernels.keys import gather, unfused
from jaxapc_kernels.tuning import ONE_WIDE_THREAD, Tuned

TILE_RECORDS = 16
CHUNK_TILES = 520  # with a power of two, a tile's records would all compete for one set of the cache
CHUNK_RECORDS = TILE_RECORDS * CHUNK_TILES
BLOCK_RECORDS = 126 * CHUNK_RECORDS
_MOST_FOLDED_COLUMNS = 4  # the products of more are summed by one matrix product


class RecordBlock(NamedTuple):
    """A block holds records as arrays of any numeric type and one length, a multiple of CHUNK_RECORDS."""

    cell: Array
    covariates: tuple[Array, ...]
    events: Array
    exposure: Array | None  # None if each record is one birth


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CovariateTransform:
    """A transform gives a covariate as it is, or the sum of `weights` times its `spline_terms`."""

    covariate: int = field(metadata={"static": True})
    knots: Array | None = None
    weights: Array | None = None


class ColumnProduct(NamedTuple):
    """This is one continuous column of a model, as a product of transformed covariates."""

    curves: tuple[CovariateTransform, ...]
    times: Array | None = None  # (patterns + 1,): what factors multiply the column by, which is mostly 0 or 1


class RecordLayout(NamedTuple):
    """A layout says how a model reads the records. The last pattern is that of the records which it leaves out."""

    pattern: Any  # (cells,) int32
    columns: tuple[ColumnProduct, ...]
    centre: Any  # (columns,)
    scale: Any


class RecordSums(NamedTuple):
    """These are the sums of the records' four amounts, for a model with d continuous columns x."""

    by_pattern: Array  # (patterns + 1, 2 + d): score, curvature, and curvature times x
    overall: (
        Array  # (2 + d + d (d + 1) / 2,): value, Pearson's term, score times x, and the lower half of curvature x x'
    )


def spline_terms(x: Array, knots: Array) -> list[Array]:
    """Return truncated powers that span the natural cubic splines.

    They stop growing at the last knot, so nothing cancels.
    """
    u, at = (x - knots[0]) / (knots[-1] - knots[0]), (knots - knots[0]) / (knots[-1] - knots[0])
    cubes = [jnp.maximum(jnp.minimum(u, 1) - at[k], 0) ** 3 for k in range(len(knots) - 1)]
    return [jnp.ones_like(u), u, jnp.maximum(u - 1, 0), *cubes]


def _curve(curve: CovariateTransform, covariates: tuple[Array, ...]) -> Array:
    x = covariates[curve.covariate].astype(jnp.float64)
    if curve.knots is None or curve.weights is None:
        return x
    return reduce(jnp.add, (curve.weights[i] * term for i, term in enumerate(spline_terms(x, curve.knots))))


def _chunks(block: RecordBlock) -> RecordBlock:
    shaped: RecordBlock = jax.tree.map(lambda column: column.reshape(-1, TILE_RECORDS, CHUNK_TILES), block)
    return shaped


class _ReadRecords(NamedTuple):
    pattern: Array  # of each tile if they are tiled, and else of each record
    columns: list[Array]
    events: Array
    exposure: Array  # 0 for those that take no part


def _read(tiled: bool, block: RecordBlock, layout: RecordLayout, patterns: int) -> _ReadRecords:
    cell = block.cell[..., :1, :] if tiled else block.cell
    pattern, columns = gather(layout.pattern, cell.astype(jnp.int32)), []
    taken = (pattern < patterns - 1) & (block.cell == cell)
    for j, (curves, times) in enumerate(layout.columns):
        x = reduce(jnp.multiply, (_curve(curve, block.covariates) for curve in curves))
        x = x if times is None else x * gather(times, pattern)
        columns.append(jnp.where(taken, (x - layout.centre[j]) * (1 / layout.scale[j]), 0))
    events = jnp.where(taken, block.events.astype(jnp.float64), 0)
    exposure = jnp.where(taken, 1.0 if block.exposure is None else block.exposure.astype(jnp.float64), 0)
    return _ReadRecords(pattern, columns, events, exposure)


def _predictor(start: Array, columns: list[Array], slopes: Array) -> Array:
    return sum((slopes[j] * x for j, x in enumerate(columns)), start)


def _folded(*factors: Array) -> Array:
    """Return each tile's sum of a product.

    XLA makes one vectorised loop of this, and two slower steps of a reduction.
    """
    first, *rest = (reduce(jnp.multiply, (each[..., i, :] for each in factors)) for i in range(TILE_RECORDS))
    return sum(rest, first)


def _add_by_pattern(table: Array, pattern: Array, rows: Array) -> Array:
    places, rows = pattern.reshape(-1), rows.reshape(-1, table.shape[1])
    return table.at[places].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


Stored: TypeAlias = Callable[[Callable[[], Any]], Any]  # calls a function, and keeps the arrays that it makes


def _over_chunks(
    add: Callable[[Any, RecordBlock, Stored], Any], start: Any, block: RecordBlock, chunks: Array | None
) -> Any:
    """Add the chunks from `chunks[0]` up to `chunks[1]` in turn, or else all of them at once."""
    block = _chunks(block)
    if chunks is None:
        return add(start, block, lambda make: make())

    stored = partial(unfused, always=chunks[0] >= 0)

    def add_one(chunk: Array, state: Any) -> Any:
        return add(state, jax.tree.map(lambda column: column[chunk], block), stored)

    return lax.fori_loop(chunks[0], chunks[1], add_one, start)


def _newton_sums(
    chunks: Array | None,
    family: Likelihood,
    amounts: Amounts,
    tiled: bool,
    sums: RecordSums,
    block: RecordBlock,
    layout: RecordLayout,
    by_pattern: Array,
    slopes: Array,
) -> RecordSums:
    def add(sums: RecordSums, some: RecordBlock, stored: Stored) -> RecordSums:
        def read() -> tuple[_ReadRecords, Array]:
            records = _read(tiled, some, layout, len(by_pattern))
            return records, gather(by_pattern, records.pattern)

        (pattern, columns, events, exposure), start = stored(read)
        value, pearson, score, curvature = stored(
            lambda: amounts(family, _predictor(start, columns, slopes), events, exposure)
        )
        factors = [(score,), (curvature,), *((curvature, x) for x in columns)]
        rows = stored(lambda: [_folded(*each) for each in factors]) if tiled else list(map(math.prod, factors))
        table = _add_by_pattern(sums.by_pattern, pattern, jnp.stack(rows, axis=-1))
        overall = [_folded(value), _folded(pearson), *(_folded(score, x) for x in columns)]
        if len(columns) <= _MOST_FOLDED_COLUMNS:
            overall += [_folded(curvature, x, y) for j, x in enumerate(columns) for y in columns[: j + 1]]
            products = jnp.zeros(0)
        else:
            matrix = jnp.stack(columns).reshape(len(columns), -1)
            products = ((matrix * curvature.reshape(-1)) @ matrix.T)[np.tril_indices(len(columns))]
        totals = jnp.stack(overall).reshape(len(overall), -1).sum(axis=1)
        return RecordSums(table, sums.overall + jnp.concatenate([totals, products]))

    found: RecordSums = _over_chunks(add, sums, block, chunks)
    return found


def _expected_sums(
    chunks: Array | None,
    tiled: bool,
    sums: RecordSums,
    block: RecordBlock,
    layout: RecordLayout,
    odds_against: Array,
    slopes: Array,
) -> RecordSums:
    """Sum the events that a logistic model expects at m predictors, which share their slopes and so one exponential.

    `odds_against` (m, patterns + 1) is exp(-by_pattern). The sums are the curvature (m, patterns + 1), and for each
    predictor the expected events and the curvature times each column (m, 1 + d).
    """

    def add(sums: RecordSums, some: RecordBlock, stored: Stored) -> RecordSums:
        def read() -> tuple[_ReadRecords, Array]:
            records = _read(tiled, some, layout, odds_against.shape[1])
            return records, jnp.exp(-jnp.clip(_predictor(jnp.zeros(()), records.columns, slopes), -400, 400))

        (pattern, columns, _, exposure), own_odds = stored(read)

        def add_one(k: Array, sums: RecordSums) -> RecordSums:
            odds = stored(lambda: gather(odds_against[k], pattern))
            risk = stored(lambda: 1 / (1 + odds * own_odds))
            curvature = stored(lambda: exposure * risk * (1 - risk))
            rows = _folded(curvature) if tiled else curvature
            table = sums.by_pattern.at[k, pattern.reshape(-1)].add(
                rows.reshape(-1), mode="promise_in_bounds", wrap_negative_indices=False
            )
            overall = jnp.stack([_folded(exposure, risk), *(_folded(curvature, x) for x in columns)])
            return RecordSums(table, sums.overall.at[k].add(overall.reshape(len(overall), -1).sum(axis=1)))

        return RecordSums(*lax.fori_loop(0, len(odds_against), add_one, sums))

    found: RecordSums = _over_chunks(add, sums, block, chunks)
    return found


@partial(Tuned, static_argnums=(0, 1, 2), donate_argnums=3, compiler_options=ONE_WIDE_THREAD)
def newton_chunks(*arguments: Any, chunks: Array) -> RecordSums:
    return _newton_sums(chunks, *arguments)


@partial(jax.jit, static_argnums=(0, 1, 2), donate_argnums=3)
def newton_block(*arguments: Any) -> RecordSums:
    return _newton_sums(None, *arguments)


@partial(Tuned, static_argnums=0, donate_argnums=1, compiler_options=ONE_WIDE_THREAD)
def expected_chunks(*arguments: Any, chunks: Array) -> RecordSums:
    return _expected_sums(chunks, *arguments)


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def expected_block(*arguments: Any) -> RecordSums:
    return _expected_sums(None, *arguments)


@jax.jit
def predictors(block: RecordBlock, layout: RecordLayout, by_pattern: Array, slopes: Array) -> Array:
    """Return each record's linear predictor, or 0 if it takes no part."""
    records = _read(False, block, layout, len(by_pattern))
    return _predictor(gather(by_pattern, records.pattern), records.columns, slopes)
