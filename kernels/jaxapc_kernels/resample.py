"""Resample counts for a bootstrap."""

import jax
import jax.numpy as jnp
from jax import Array

_MOST_INVERTED = 12.0
_TERMS = 44  # a Poisson variable with a mean of 12 passes this once in 10^12 draws


def replicate_key(seed: Array, stream: Array, replicate: Array) -> Array:
    """Return a replicate's random key. It depends on these three numbers alone, so the replicate can run anywhere."""
    return jax.random.fold_in(jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), stream), replicate)


def poisson_counts(key: Array, counts: Array) -> Array:
    """Return independent Poisson draws with means `counts`: each birth is drawn a Poisson(1) number of times.

    Small means are inverted exactly. Larger ones take a skewed normal with the right mean and variance.
    `jax.random.poisson` works in float32, which fails for counts of millions.
    """
    uniform = jax.random.uniform(key, counts.shape, jnp.float64, minval=1e-16)
    term = total = jnp.exp(-counts)
    small = jnp.zeros_like(counts)
    for k in range(1, _TERMS):
        small += uniform > total
        term = term * counts * (1 / k)
        total = total + term
    normal = jnp.sqrt(2.0) * jax.lax.erf_inv((2 * uniform - 1).astype(jnp.float32).clip(-0.9999999, 0.9999999))
    # Rounding adds 1/12 to the variance, and the skewing term 1/18.
    large = jnp.round(counts + jnp.sqrt(jnp.maximum(counts - 5 / 36, 0)) * normal + (normal**2 - 1) / 6)
    return jnp.where(counts <= _MOST_INVERTED, small, jnp.maximum(large, 0))
