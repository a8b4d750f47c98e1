"""The log-likelihoods of cells, and the sums that a Newton step needs. Every regression in jaxapc runs on these.

Cells that agree in all their factors share a *pattern*, and differ only in continuous covariates. Derivatives are
taken per cell by autodiff and summed per pattern, so no matrix of cells by coefficients is ever formed, and one
compiled kernel serves every model of the same cells.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxapc_kernels.keys import gather

_MOST_UNROLLED = 6  # covariates. A sum for each pair of many would take minutes to compile.


def log1p_near_zero(x: Array) -> Array:
    """Return log(1 + x) on [-1/2, 1] to full precision, as the series of 2 artanh(x / (2 + x)).

    XLA's own log1p does not vectorise on a CPU.
    """
    s = x / (2 + x)
    terms: list[Any] = [2 / odd for odd in range(1, 33, 2)]
    power = s * s
    while len(terms) > 1:  # Estrin's scheme, whose steps do not wait for one another as Horner's do
        terms, power = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=True)], power * power
    return jnp.asarray(s * terms[0])


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """Return log(1 + exp(x)).

    It shares one exponential with its first two derivatives, which keep their precision far out.
    """
    return jnp.maximum(x, 0) + log1p_near_zero(jnp.exp(-jnp.abs(x)))


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    small = jnp.exp(-jnp.abs(x))
    return jnp.where(x >= 0, 1.0, small) * (1 / (1 + small))


def _logistic_density(x: Array) -> Array:
    small = jnp.exp(-jnp.abs(x))
    return small * (1 / (1 + small)) ** 2


softplus.defjvps(lambda tangent, _, x: tangent * sigmoid(x))
sigmoid.defjvps(lambda tangent, _, x: tangent * _logistic_density(x))


def poisson(log_rate: Array, events: Array, exposure: Array) -> Array:
    """Return each cell's Poisson log-likelihood, without the terms that hold no parameter."""
    return events * log_rate - exposure * jnp.exp(log_rate)


def logistic(logit: Array, events: Array, births: Array) -> Array:
    # Written from the nearer end, so that nothing large cancels when the probability is close to 0 or 1.
    side = jnp.where(logit > 0, -1.0, 1.0)
    return jnp.where(logit > 0, births - events, events) * side * logit - births * softplus(side * logit)


def gaussian(mean: Array, observed: Array, weight: Array) -> Array:
    return -0.5 * weight * (observed - mean) ** 2


class Likelihood(Protocol):
    """This is what the kernels need of a family. It is a static argument, so it must be hashable."""

    is_canonical: ClassVar[bool]

    def log_likelihood(self, eta: Array, events: Array, exposure: Array) -> Any: ...

    def mean(self, eta: Array, xp: ModuleType) -> Any: ...

    def slope(self, eta: Array, xp: ModuleType) -> Any: ...


class CellBlock(NamedTuple):
    """A block holds cells as arrays of one length. Padding has no exposure and no events, and so adds nothing."""

    pattern: Array  # (cells,) int32, ascending
    linear: Array  # (covariates, cells)
    events: Array  # (cells,)
    exposure: Array  # (cells,)


def predictor(block: CellBlock, by_pattern: Array, slopes: Array) -> Array:
    start = gather(by_pattern, block.pattern)
    return sum((slope * column for slope, column in zip(slopes, block.linear, strict=True)), start)


def cell_derivatives(family: Likelihood, eta: Array, events: Array, exposure: Array) -> tuple[Array, Array, Array]:
    """Return each cell's log-likelihood, score and curvature (minus the second derivative at the expected events)."""
    ones = jnp.ones_like(eta)

    def with_score(eta: Array, events: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda at: family.log_likelihood(at, events, exposure), (eta,), (ones,))

    (value, score), (_, second) = jax.jvp(partial(with_score, events=events), (eta,), (ones,))
    if not family.is_canonical:  # under a canonical link the events do not enter the second derivative
        expected = exposure * family.mean(eta, jnp)
        _, (_, second) = jax.jvp(partial(with_score, events=expected), (eta,), (ones,))
    return value, score, -second


# From a family and the predictors, events and exposure, to four amounts that are summed as the value, Pearson's term,
# the score and the curvature are.
Amounts: TypeAlias = Callable[[Likelihood, Array, Array, Array], tuple[Array, Array, Array, Array]]


def derivatives(family: Likelihood, eta: Array, events: Array, exposure: Array) -> tuple[Array, Array, Array, Array]:
    value, score, curvature = cell_derivatives(family, eta, events, exposure)
    return value, jnp.where(curvature > 0, score**2 / curvature, 0), score, curvature


def squared_scores(family: Likelihood, eta: Array, events: Array, exposure: Array) -> tuple[Array, Array, Array, Array]:
    """Return the amounts for robust errors, with the births' squared scores in the place of the curvature."""
    zeros, ones = jnp.zeros_like(eta), jnp.ones_like(eta)
    with_event, without = (cell_derivatives(family, eta, outcome, ones)[1] for outcome in (ones, zeros))
    return zeros, zeros, zeros, events * with_event**2 + (exposure - events) * without**2


def means(family: Likelihood, eta: Array, events: Array, exposure: Array) -> tuple[Array, Array, Array, Array]:
    """Return the expected events in the place of the score, and their derivative in that of the curvature."""
    zeros = jnp.zeros_like(eta)
    return zeros, zeros, exposure * family.mean(eta, jnp), exposure * family.slope(eta, jnp)


def counts(family: Likelihood, eta: Array, events: Array, exposure: Array) -> tuple[Array, Array, Array, Array]:
    """Return amounts that sum to the records, those with events, each pattern's totals, and the covariates' moments."""
    return (exposure > 0).astype(eta.dtype), (events > 0).astype(eta.dtype), events, exposure


@partial(jax.jit, static_argnums=(0, 1))
def newton_sums(
    family: Likelihood, amounts: Amounts, block: CellBlock, by_pattern: Array, slopes: Array
) -> tuple[Array, Array]:
    """Return the sums for a Newton step as two arrays, for a model with d covariates x.

    (2 + d, patterns): per pattern the sums of score, curvature, and curvature times x.
    (2 + d + d * d,): over all cells the log-likelihood, Pearson's chi-square, score times x, and curvature times x x'.
    """
    eta = predictor(block, by_pattern, slopes)
    value, pearson, score, curvature = amounts(family, eta, block.events, block.exposure)
    weighted = [curvature * column for column in block.linear]
    per_pattern = [
        jax.ops.segment_sum(a, block.pattern, len(by_pattern), indices_are_sorted=True)
        for a in (score, curvature, *weighted)
    ]
    if len(weighted) > _MOST_UNROLLED:
        sums = (
            jnp.stack([value.sum(), pearson.sum()]),
            block.linear @ score,
            (block.linear * curvature) @ block.linear.T,
        )
        return jnp.stack(per_pattern), jnp.concatenate([each.ravel() for each in sums])
    overall = [value, pearson, *(score * x for x in block.linear), *(w * x for w in weighted for x in block.linear)]
    return jnp.stack(per_pattern), jnp.stack([each.sum() for each in overall])
