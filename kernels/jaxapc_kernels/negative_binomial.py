"""The negative binomial likelihood of a count, whose variance is mean + mean^2 / theta."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from jaxapc_kernels.glm import softplus


class Derivatives(NamedTuple):
    value: Array  # the log-likelihood of all the counts
    score: Array  # of each count, by its log mean
    curvature: Array  # minus the second derivative
    theta_score: Array  # of all the counts, by log theta
    theta_curvature: Array


def log_likelihood(log_mean: Array, log_theta: Array, count: Array) -> Array:
    theta, odds = jnp.exp(log_theta), log_mean - log_theta
    ways = gammaln(count + theta) - gammaln(theta) - gammaln(count + 1)
    return ways + count * odds - (count + theta) * softplus(odds)


@jax.jit
def derivatives(log_mean: Array, log_theta: Array, count: Array, copies: Array) -> Derivatives:
    """Return the negative binomial log-likelihood, and its derivatives in the log mean and log theta.

    Each count occurs `copies` times, and padding has none.
    """

    def total(log_mean: Array, log_theta: Array) -> Array:
        return (copies * log_likelihood(log_mean, log_theta, count)).sum()

    score, second = jax.jvp(lambda at: jax.grad(total)(at, log_theta), (log_mean,), (jnp.ones_like(log_mean),))
    (value, theta_score), (_, theta_second) = jax.jvp(
        lambda at: jax.value_and_grad(total, 1)(log_mean, at), (log_theta,), (jnp.ones_like(log_theta),)
    )
    return Derivatives(value, score, -second, theta_score, -theta_second)
