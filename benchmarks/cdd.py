"""Gage's mixture: its speed, and the long checks of its inference."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
from jax import Array
from jax.scipy.stats import norm
from scipy import optimize, special

import jaxapc
from benchmarks import inputs
from benchmarks.measure import US, Bench, Figure, race, speedup
from jaxapc.datasets.simulate.truth import CENTER, MIXTURE, SCALE, draw_mixture

_MODEL: dict[str, Any] = {"covariate": "mother_age", "center": CENTER, "scale": SCALE}
_GRAMS = np.array([1] * 3 + ([1000] * 6 + [1] * 6) * 2)  # BFGS works in kilograms, where the parameters are alike


def plain_log_likelihood(p: Array, grams: Array, z: Array, deaths: Array, births: Array) -> Array:
    """The paper's equations as they are written."""
    share = jax.nn.sigmoid(p[0] + p[1] * z + p[2] * z**2)
    died = survived = jnp.zeros_like(z)
    for q, weight in ((p[3:15], share), (p[15:], 1 - share)):
        mean, sd = q[0] + q[1] * z + q[2] * z**2, q[3] + q[4] * z + q[5] * z**2
        x = (grams - mean) / sd
        density = weight * norm.pdf(x) / sd / norm.cdf(mean / sd)
        logit = q[6] + q[7] * x + q[8] * x**2 + q[9] * z + q[10] * z**2 + q[11] * x * z
        died, survived = died + density * jax.nn.sigmoid(logit), survived + density * jax.nn.sigmoid(-logit)
    return (deaths * jnp.log(died) + (births - deaths) * jnp.log(survived)).sum()


@jax.jit
@jax.value_and_grad
def _loss(p: Array, *cells: Array) -> Array:
    return -plain_log_likelihood(p * _GRAMS, *cells) / cells[-1].sum()


def _bfgs(table: pa.Table) -> float:
    start = np.zeros(27)
    start[[0, 3, 6, 9, 15, 18, 21]] = 2, 3.4, 0.45, -6, 2.5, 1, -4
    with jax.enable_x64():
        grams, age, deaths, births = (jnp.asarray(column.to_numpy(), float) for column in table.drop_null().columns)
        cells = grams, (age - CENTER) / SCALE, deaths, births
        found = optimize.minimize(lambda p: jax.device_get(_loss(p, *cells)), start, jac=True, method="BFGS", tol=1e-9)
        return float(-found.fun * births.sum())


def _draw(count: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([count, seed])
    age = np.minimum(12 + rng.gamma(6.5, 2.3, count).round(), 49)
    grams, logit = draw_mixture(rng, (age - CENTER) / SCALE)
    return {"birth_weight": grams, "mother_age": age, "died": rng.random(count) < special.expit(logit)}


def _summary(result: jaxapc.Result, name: str) -> float:
    return float(result.summary[name][0].as_py())


def cdd(bench: Bench) -> Iterator[Figure]:
    fit: Callable[..., jaxapc.Result] = partial(jaxapc.fit_cdd, device=bench.device, **_MODEL)
    cells = jaxapc.aggregate(inputs.births(bench, "arrow"), by=["birth_weight", "mother_age"], event="died")
    contenders: dict[str, Callable[[], float]] = {
        US: lambda: _summary(fit(cells), "log_likelihood"),
        "scipy's BFGS": partial(_bfgs, cells.table),
    }
    timings = race(contenders, min(bench.repeats, 3), lambda _, a, b: np.testing.assert_allclose(a, b, 0, 0.01))
    yield speedup("Mixture fit from the cells of all births", timings, 25)
    table = fit(cells).parameters
    worst = np.abs((table["estimate"].to_numpy() - MIXTURE) / table["std_error"].to_numpy()).max()
    yield Figure("Furthest of its 27 estimates from the truth", worst, "standard errors", 4, "lower")

    births = _draw(130_000, 0)
    runs = {name: partial(fit, births, event="died", bootstrap=n) for name, n in ((US, 0), ("limit: bootstrap", 200))}

    def check(name: str, result: jaxapc.Result, plain: jaxapc.Result) -> None:
        assert result.converged and _summary(result, "log_likelihood") == _summary(plain, "log_likelihood")

    single, replicated = race(runs, min(bench.repeats, 3), check).values()
    cost = replicated.median / single.median - 1
    yield Figure(
        "200 bootstrap refits of 130,000 births", cost, "single fits", 50, "lower", f"{replicated} against {single}"
    )


def inference(bench: Bench) -> Iterator[Figure]:
    fit: Callable[..., jaxapc.Result] = partial(jaxapc.fit_cdd, event="died", device=bench.device, **_MODEL)
    good = silent = 0
    for births in map(partial(_draw, 23_000), range(sets := max(bench.share(100), 2))):
        try:
            result = fit(births)
        except jaxapc.ModelError:
            continue
        with jax.enable_x64():
            cells = (
                births["birth_weight"],
                (births["mother_age"] - CENTER) / SCALE,
                1.0 * births["died"],
                jnp.ones(23_000),
            )
            truth = -23_000 * float(_loss(MIXTURE / _GRAMS, *cells)[0])
        good += result.converged and _summary(result, "log_likelihood") >= truth
        silent += result.converged and _summary(result, "log_likelihood") < truth
    note = f"of {sets} sets; {sets - good - silent} flagged, {silent} lower and not flagged"
    yield Figure("Fits of 23,000 births that reach the truth's likelihood", 100 * good / sets, "%", 95, note=note)

    for name, replicates, sets in (("Wald", 0, bench.share(200)), ("bootstrap", 200, bench.share(40))):
        results = [fit(_draw(130_000, seed), bootstrap=replicates, seed=seed) for seed in range(max(sets, 1))]
        tables = [result.parameters for result in results if result.converged]
        covered = np.mean(
            [(t["conf_low"].to_numpy() < MIXTURE) & (t["conf_high"].to_numpy() > MIXTURE) for t in tables], 0
        )
        note = (
            f"{len(tables)} of {len(results)} sets converged; {covered.min():.0%} to {covered.max():.0%} by parameter"
        )
        yield Figure(f"Coverage of 95% {name} intervals at 130,000 births", 100 * covered.mean(), "%", note=note)
