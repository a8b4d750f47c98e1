"""Regressions where the numbers are small: few events in a group, and few clusters in a level."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import jaxapc
from benchmarks.calibration.checks import Check, coverage, size, warned_strata
from jaxapc.base.arrays import Floats
from jaxapc.results.tables import floats, select

RISK, CLUSTERS, LEVELS = 0.01, 40, 10
Columns = dict[str, Any]


def _rare_group(births: int, risk: float, rng: np.random.Generator) -> Columns:
    """A small group beside 100,000 births at the usual risk."""
    sizes = np.array([100_000, births])
    return {"group": ["usual", "other"], "births": sizes, "deaths": rng.binomial(sizes, [RISK, risk])}


def _halves(rng: np.random.Generator) -> Columns:
    """One population in five classes of unlike risk, split at random."""
    births = np.array([20_000, 10_000, 5000, 1000, 200])
    deaths = rng.binomial(births, [0.002, 0.005, 0.01, 0.1, 0.4])
    died, lived = rng.binomial(deaths, 0.5), rng.binomial(births - deaths, 0.5)
    return {
        "group": np.repeat(["other", "usual"], 5),
        "class": np.tile(np.arange(5), 2),
        "births": np.r_[died + lived, births - died - lived],
        "deaths": np.r_[died, deaths - died],
    }


def _hospitals(count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The births and the risks of hospitals, which differ in both. The mean risk is the usual one."""
    return np.ceil(3000 * rng.lognormal(0, 0.6, count)), RISK * rng.lognormal(-(0.25**2) / 2, 0.25, count)


def _few_clusters(treated: int, clusters: int, rng: np.random.Generator) -> Columns:
    births, risks = _hospitals(clusters, rng)
    group = np.where(np.arange(clusters) < treated, "other", "usual")
    deaths = rng.binomial(births.astype(int), risks)
    return {"group": group, "hospital": np.arange(clusters), "births": births, "deaths": deaths}


def _many_levels(within: bool, rng: np.random.Generator) -> Columns:
    """A factor of ten levels and no effect, which varies `within` 35 hospitals or else between them."""
    births, risks = _hospitals(35, rng)
    hospital = np.repeat(np.arange(35), LEVELS if within else 1)
    level = np.arange(len(hospital)) % LEVELS
    sizes = np.ceil(births[hospital] / (LEVELS if within else 1)).astype(int)
    group = np.array(["usual", "other", *"cdefghij"])[level]
    return {"group": group, "hospital": hospital, "births": sizes, "deaths": rng.binomial(sizes, risks[hospital])}


def _small_table(spread: float, rng: np.random.Generator) -> Columns:
    """Four ages in five regions that do not differ. Each cell's risk has a log-normal factor."""
    age, births = np.repeat(np.arange(4), 5), np.full(20, 50_000)
    risks = RISK * np.exp(0.2 * age) * rng.lognormal(-(spread**2) / 2, spread, 20)
    group = np.tile(["usual", "other", "c", "d", "e"], 4)
    return {"group": group, "class": age, "births": births, "deaths": rng.binomial(births, risks)}


class Scenario(NamedTuple):
    data: str
    draw: Any  # from a generator to one replicate's columns
    options: dict[str, Any]
    risk: float | None = RISK  # the true one of the other group, where it is known. The usual group has RISK.
    is_sound: bool = True  # so that a warning would be a false alarm


def _few_events(expected: float, risk: float = RISK, **options: Any) -> Scenario:
    name = f"{expected:g} expected" + ("" if risk == RISK else f", at a risk of {risk:g}")
    return Scenario(
        name, partial(_rare_group, round(expected / risk), risk), options, risk, expected >= 3 and risk == RISK
    )


SCENARIOS = [
    *(_few_events(expected) for expected in (0.1, 0.5, 1, 2, 3, 5, 10)),
    *(_few_events(expected, family="logistic") for expected in (0.1, 1, 3, 10)),
    *(_few_events(expected, 0.5, errors="robust") for expected in (1, 3)),
    *(
        Scenario(
            f"{treated} of {clusters} clusters", partial(_few_clusters, treated, clusters), {"cluster": "hospital"}
        )
        for treated, clusters in ((2, 40), (3, 40), (5, 40), (10, 40), (20, 40), (40, 80), (5, 10))
    ),
    Scenario("10 levels within 35 clusters", partial(_many_levels, True), {"cluster": "hospital"}),
    Scenario("10 levels between 35 clusters", partial(_many_levels, False), {"cluster": "hospital"}, is_sound=False),
    Scenario("random halves", _halves, {"family": "logistic"}, None),
    Scenario("small table", partial(_small_table, 0.0), {}, None),
    Scenario("small table, overdispersed", partial(_small_table, 0.05), {}, None, False),
    Scenario("small table, overdispersed", partial(_small_table, 0.05), {"dispersion": "pearson"}, None),
]


def _scenario(scenario: Scenario, replicates: int, rng: np.random.Generator) -> Iterator[Check]:
    tables = [pa.table(scenario.draw(rng)) for _ in range(replicates)]
    table = pa.concat_tables(tables).append_column("replicate", [np.repeat(np.arange(replicates), len(tables[0]))])
    result = jaxapc.fit_regression(
        table,
        event="deaths",
        exposure="births",
        adjust=[name for name in ("group", "class") if name in table.column_names],
        reference="group=usual",
        margins="group",
        by="replicate",
        **scenario.options,
    )
    doubts = warned_strata(result)
    warned = [f"replicate {i}" in doubts for i in range(replicates)]
    named = scenario.data, " ".join(f"--{name} {value}" for name, value in scenario.options.items())

    def each(rows: pa.Table, name: str) -> Floats:
        found = np.full(replicates, np.nan)
        found[rows["replicate"].to_numpy()] = floats(rows, name)
        return found

    def interval(quantity: str, truth: float, rows: pa.Table, prefix: str) -> Check:
        check = coverage(*named, quantity, truth, each(rows, f"{prefix}_low"), each(rows, f"{prefix}_high"), warned)
        return check._replace(is_sound=scenario.is_sound)

    effects, margins = (select(own, term="group", level="other") for own in (result.effects, result.margins))
    risk = scenario.risk or RISK
    yield interval("ratio", risk / RISK, effects, "ratio")
    yield interval("difference", risk - RISK, margins, "difference")
    if scenario.risk:
        yield interval("risk", risk, margins, "conf")
    if risk == RISK:
        yield size(*named, "test", each(select(result.tests, term="group"), "p_value"), warned)


def checks(replicates: int, seed: int, scenarios: Sequence[Scenario] = SCENARIOS) -> Iterator[Check]:
    for i, scenario in enumerate(scenarios):
        yield from _scenario(scenario, replicates, np.random.default_rng([seed, i]))
