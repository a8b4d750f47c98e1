"""`jaxapc.kernels` inside a user's own transformations, against SciPy and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import special, stats

import jaxapc
from jaxapc import kernels
from jaxapc.datasets.simulate.truth import MIXTURE
from jaxapc_kernels import mixture
from tests.helpers import close

RNG = np.random.default_rng(0)
EXACT = {"rtol": 1e-11}


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64():
        yield


def test_count_keeps_rows_outside_the_table_apart():
    first, second, weights = RNG.integers(-1, 5, 1000), RNG.integers(0, 3, 1000), RNG.random(1000)
    table, outside = jax.jit(lambda a, b: kernels.count([a, b], (4, 3)))(first, second)
    wanted = np.histogram2d(first, second, [np.arange(5) - 0.5, np.arange(4) - 0.5])[0]
    assert table.dtype == jnp.int64 and (table == wanted).all() and outside == 1000 - wanted.sum()
    gradient = jax.grad(lambda w: kernels.count([first, second], (4, 3), w)[0][0].sum())(weights)
    assert (gradient == (first == 0)).all()


def test_the_regression_likelihoods():
    eta, births = RNG.normal(-3, 1, 20), RNG.integers(1, 500, 20)
    events = RNG.binomial(births, special.expit(eta))
    poisson, binomial = stats.poisson(births * np.exp(eta)), stats.binom(births, special.expit(eta))
    for function, model in ((kernels.poisson_log_likelihood, poisson), (kernels.logistic_log_likelihood, binomial)):
        value, gradient = jax.jit(jax.value_and_grad(function))(eta, events, births)
        close(value, model.logpmf(events).sum(), EXACT)
        close(gradient, events - model.mean(), EXACT)


def test_the_mixture():
    grams, z, died = RNG.uniform(600, 5000, 50), RNG.normal(0, 0.5, 50), RNG.random(50) < 0.3
    primary, total, density = special.expit(np.polyval(MIXTURE[2::-1], z)), 0, 0
    for own, share in ((MIXTURE[3:15], primary), (MIXTURE[15:], 1 - primary)):
        mean, sd = np.polyval(own[2::-1], z), np.polyval(own[5:2:-1], z)
        x, part = (grams - mean) / sd, share * stats.truncnorm.pdf(grams, (500 - mean) / sd, np.inf, mean, sd)
        risk = special.expit(own[6:] @ [x**0, x, x**2, z, z**2, x * z])
        total, density = total + part * np.where(died, risk, 1 - risk), density + part
    close(jax.jit(kernels.mixture_log_likelihood)(MIXTURE, grams, z, died, 2, 500), 2 * np.log(total).sum(), EXACT)
    close(kernels.mixture_log_likelihood(MIXTURE, grams, z, truncation=500), np.log(density).sum(), EXACT)
    close(mixture.plain_log_likelihood(MIXTURE, grams, z, died, 500), np.log(total), EXACT)
    check_grads(jax.jit(lambda p: kernels.mixture_log_likelihood(p, grams, z, died)), (MIXTURE,), 1, ["rev"])


def test_the_spline_is_exact_for_a_monotone_cubic_and_never_turns():
    x, at = np.array([0.0, 1, 2.5, 3, 5]), np.linspace(0, 5, 101)
    close(jax.jit(kernels.monotone_spline)(x, x**3 + 9 * x + 1, at), at**3 + 9 * at + 1, EXACT)
    slope = jax.jit(jax.vmap(jax.grad(lambda t: kernels.monotone_spline(x, jnp.array([1, 0.2, 0.2, 0.19, 0]), t))))(at)
    assert slope.max() <= 1e-15 and slope.min() < -0.8


def test_without_64_bit_mode_they_refuse():
    with jax.enable_x64(False), pytest.raises(jaxapc.OptionError, match="enable_x64"):
        kernels.poisson_log_likelihood(0.0, 1, 1)
