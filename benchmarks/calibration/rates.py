"""Rates, their contrasts and the test of equal rates: with few events, with few clusters, and in random halves."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

import jaxapc
from benchmarks.calibration.checks import Check, coverage, size
from jaxapc.results.tables import floats, select

RISK, RATIO = 0.006, 1.5  # of the base group, and of the other to that
EXPECTED = (0.1, 0.5, 1, 2, 5, 10)  # events in the small group
CLUSTERS = (2, 3, 5, 10, 20, 40)  # that the small group lies in. The base group lies in 38 others.
_SPREAD = 0.25  # the coefficient of variation of the clusters' true risks
_COUNTS: dict[str, Any] = {"event": "deaths", "exposure": "births", "per": 1}


def _intervals(
    data: str, options: str, rates: pa.Table, contrasts: pa.Table, ratio: float, warned: Any = False, kind: str = ""
) -> Iterator[Check]:
    """Each table has a row for each replicate. Where the base has no events there is no ratio, and so no claim."""
    for table, name, truth in ((rates, "rate", RISK * ratio), (contrasts, "ratio", ratio)):
        has = np.isfinite(floats(table, name))
        low, high = (floats(table, f"{name}_{end}")[has] for end in ("low", "high"))
        yield coverage(data, options, kind + name, truth, low, high, np.broadcast_to(warned, len(has))[has])
    low, high = (floats(contrasts, f"difference_{end}") for end in ("low", "high"))
    yield coverage(data, options, f"{kind}difference", RISK * (ratio - 1), low, high, warned)


def _of_runs(data: str, options: str, results: Sequence[Any], ratio: float) -> Iterator[Check]:
    warned = np.array([bool(result.warnings) for result in results])
    rates = pa.concat_tables(select(result.rates, group="b") for result in results)
    yield from _intervals(data, options, rates, pa.concat_tables(r.contrasts for r in results), ratio, warned)


def _test(data: str, options: str, results: Sequence[Any]) -> Check:
    """A run that has too little to test rejects nothing."""
    p_values = [result.tests["p_value"][0].as_py() if len(result.tests) else 1 for result in results]
    return size(data, options, "equal rates", p_values, [bool(result.warnings) for result in results])


def few_events(expected: float, base_expected: float, replicates: int, seed: int) -> Iterator[Check]:
    """The two groups have the same make-up by three ages, and the standard gives the rarest the most weight."""
    rng, data = np.random.default_rng(seed), f"expected events {expected:g}, against {base_expected:g}"
    risks = RISK * np.array([[1.0], [RATIO]]) * np.ones(3)
    births = np.ceil(np.array([[base_expected], [expected]]) / risks * [0.6, 0.3, 0.1]).astype(int)
    replicate, group, age = np.indices((replicates, 2, 3)).reshape(3, -1)
    table = {"replicate": replicate, "group": np.array(["a", "b"])[group], "age": age, "births": births[group, age]}
    table["deaths"] = rng.binomial(table["births"], risks[group, age])
    options: dict[str, Any] = {
        "by": ["replicate", "group"],
        "reference": "group=a",
        "standardise": "age",
        "standard": [3, 3, 4],
    }
    result = jaxapc.rates(table, **options, **_COUNTS)
    warned = bool(result.warnings)
    yield from _intervals(data, "", select(result.rates, group="b"), result.contrasts, RATIO, warned)
    adjusted = select(result.standardised, group="b"), result.standardised_contrasts
    yield from _intervals(data, "--standardise", *adjusted, RATIO, warned, "standardised ")


def small_groups(groups: int, replicates: int, seed: int) -> Check:
    rng = np.random.default_rng(seed)
    births = np.ceil(np.geomspace(0.1, 10, groups) / RISK).astype(int)
    tables = (
        {"group": np.arange(groups), "births": births, "deaths": rng.binomial(births, RISK)} for _ in range(replicates)
    )
    results = [jaxapc.rates(table, by="group", **_COUNTS) for table in tables]
    return _test(f"{groups} groups that expect 0.1 to 10 events", "", results)


def few_clusters(clusters: int, births: int, replicates: int, seed: int, crossed: bool = False) -> Iterator[Check]:
    """Clusters differ fourfold in size. If `crossed`, the small group's clusters hold births of the base group too."""
    rng = np.random.default_rng(seed)
    cluster = np.r_[np.arange(38), np.arange(clusters) + (0 if crossed else 38)]

    def run() -> Any:
        sizes = np.rint(births * np.exp(rng.uniform(-0.7, 0.7, len(cluster)))).astype(int)
        risks = RISK * rng.gamma(_SPREAD**-2, _SPREAD**2, cluster.max() + 1)[cluster]
        table = {"group": ["a"] * 38 + ["b"] * clusters, "cluster": cluster, "births": sizes}
        table["deaths"] = rng.binomial(sizes, risks)
        return jaxapc.rates(table, by="group", reference="group=a", cluster="cluster", **_COUNTS)

    results = [run() for _ in range(replicates)]
    data = f"in {clusters} {'shared ' if crossed else ''}clusters of about {births:,} births"
    yield from _of_runs(data, "--cluster", results, 1)
    yield _test(data, "--cluster", results)


def halves(replicates: int, seed: int) -> Iterator[Check]:
    rng = np.random.default_rng(seed)

    def run() -> Any:
        deaths = rng.binomial(40_000, RISK)
        first = rng.binomial([deaths, 40_000 - deaths], 0.5)
        table = {"group": ["a", "b"], "births": [first.sum(), 40_000 - first.sum()]}
        return jaxapc.rates(
            table | {"deaths": [first[0], deaths - first[0]]}, by="group", reference="group=a", **_COUNTS
        )

    results = [run() for _ in range(replicates)]
    yield from _of_runs("random halves of 40,000 births", "", results, 1)
    yield _test("random halves of 40,000 births", "", results)


def checks(replicates: int, seed: int) -> Iterator[Check]:
    for expected in EXPECTED:
        for base_expected in (5, 500):
            yield from few_events(expected, base_expected, 5 * replicates, seed)
    for groups in (2, 30):
        yield small_groups(groups, replicates, seed)
    for clusters in CLUSTERS:
        for births in (300, 10_000):
            yield from few_clusters(clusters, births, replicates, seed)
    for clusters in (2, 10):
        yield from few_clusters(clusters, 10_000, replicates, seed, crossed=True)
    yield from halves(replicates, seed)
