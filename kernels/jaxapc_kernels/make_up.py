"""The sums of squares and products over births that give the chance in a group's make-up.

A birth has the standardised covariates x, a predicted risk m under each of two fits, and the residual r under its own
group's fit. With f for 1 if its pattern is finite in both fits, its *features* are (r x, m, f m, f x).
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxapc_kernels.glm import CellBlock, Likelihood, predictor
from jaxapc_kernels.keys import gather
from jaxapc_kernels.records import CHUNK_RECORDS, RecordBlock, RecordLayout, predictors


class TwoFits(NamedTuple):
    """The linear predictors of a group's own fit, and then of the other group's."""

    by_pattern: Any  # (2, patterns)
    slopes: Any  # (2, covariates)
    finite: Any  # (patterns,): f


class Products(NamedTuple):
    by_pattern: Any  # (patterns, 2 + 2 k): the sums of r r, r, r times the k features, and the features
    overall: Any  # (k, k): the sums of the features' products


def _add(family: Likelihood, expected: bool, sums: Products, block: CellBlock, fits: TwoFits) -> Products:
    risks = jnp.stack([family.mean(predictor(block, fits.by_pattern[i], fits.slopes[i]), jnp) for i in range(2)])
    finite = gather(fits.finite, block.pattern)
    of_any_birth = jnp.concatenate([risks, finite * risks, finite * block.linear])
    events = block.exposure * risks[0] if expected else block.events
    rows, overall = jnp.zeros(()), sums.overall
    for births, residual in ((events, 1 - risks[0]), (block.exposure - events, -risks[0])):
        features = jnp.concatenate([residual * block.linear, of_any_birth])
        rows += births * jnp.concatenate([jnp.stack([residual**2, residual]), residual * features, features])
        overall += (births * features) @ features.T
    return Products(sums.by_pattern.at[block.pattern].add(rows.T), overall)


@partial(jax.jit, static_argnums=(0, 1))
def cell_products(family: Likelihood, expected: bool, sums: Products, block: CellBlock, fits: TwoFits) -> Products:
    """Add some cells to the sums. With `expected`, their births have the events that their own fit expects."""
    return _add(family, expected, sums, block, fits)


@partial(jax.jit, static_argnums=(0, 1))
def record_products(
    family: Likelihood,
    expected: bool,
    sums: Products,
    block: RecordBlock,
    fits: TwoFits,
    layout: RecordLayout,
    chunks: Array | None,
) -> Products:
    """Add the records from `chunks[0]` up to `chunks[1]`, a chunk at a time.

    With None it adds them all, since a GPU would wait for the host at each step of a loop of unknown length.
    """
    patterns, count = len(fits.finite), len(layout.columns)

    def add_one(chunk: Array, sums: Products) -> Products:
        some = jax.tree.map(lambda column: column.reshape(-1, CHUNK_RECORDS)[chunk], block)
        pattern = gather(layout.pattern, some.cell.astype(jnp.int32))
        taken = pattern < patterns - 1
        linear = jnp.stack([predictors(some, layout, jnp.zeros(patterns), unit) for unit in jnp.eye(count)])
        exposure = jnp.where(taken, 1.0 if some.exposure is None else some.exposure.astype(jnp.float64), 0)
        events = jnp.where(taken, some.events.astype(jnp.float64), 0)
        return _add(family, expected, sums, CellBlock(pattern, linear, events, exposure), fits)

    first, last = (0, block.cell.size // CHUNK_RECORDS) if chunks is None else chunks
    found: Products = lax.fori_loop(first, last, add_one, sums)
    return found
