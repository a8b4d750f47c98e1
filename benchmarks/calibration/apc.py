"""Age-period-cohort models. The true rates fall by 2% a year and are log-linear in age, so no scale has any bend."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import jaxapc
from benchmarks.calibration.checks import Check, coverage, size, warned_strata
from jaxapc.base.arrays import Floats
from jaxapc.results.tables import floats, select

DRIFT, AGE_SLOPE, SMOKING = -0.02, 0.02, float(np.log(2))
_PEARSON = {"dispersion": "pearson"}
_TIED = {"equal": "cohort=1960,1965", "reference": "age=25"}  # true of these data, whose drift is all in the periods


class Scenario(NamedTuple):
    data: str
    options: Mapping[str, Any]
    births: int = 200_000  # in each cell of age and period
    shock: float = 0.0  # the standard deviation of a log-normal factor on each such cell
    regions: int = 1  # the levels of a covariate without effect
    confounded: bool = False  # smoking doubles the rate, and grows commoner with age and rarer with time
    width: int = 5  # of the groups, over ages 15-49 and the years 1990-2009
    share: float = 1.0  # of the replicates, for a slow fit
    bend: float = 0.0  # added to the log rate at age 30, so that the null of the age test is false


SCENARIOS = (
    Scenario("plain", {}),
    Scenario("plain", _PEARSON),
    Scenario("overdispersed", _PEARSON, shock=0.03),
    Scenario("overdispersed, idle covariate", _PEARSON | {"adjust": "region"}, shock=0.03, regions=20),
    Scenario("sparse", {"family": "logistic", "adjust": "region"}, births=2000, regions=40),
    Scenario("sparse", {"family": "logistic", "adjust": "region", "dispersion": "deviance"}, births=2000, regions=40),
    Scenario("confounded", {"adjust": "smoker", **_TIED}, confounded=True),
    Scenario("confounded, overdispersed", {"adjust": "smoker", **_TIED, **_PEARSON}, shock=0.03, confounded=True),
    Scenario("overdispersed, single years", {}, shock=0.03, width=1, share=0.25),
    Scenario(
        "overdispersed", {"method": "hierarchical", "cell_effect": True, "reference": "age=25"}, shock=0.03, share=0.5
    ),
    Scenario("strongly overdispersed", {}, shock=0.1, share=0.5),
    Scenario("strongly overdispersed", {"method": "hierarchical", "reference": "age=25"}, shock=0.1, share=0.25),
    Scenario("overdispersed", {}, shock=0.03),
    Scenario("plain, slight bend in age", {}, bend=0.04),
)


def simulated(scenario: Scenario, replicates: int, rng: np.random.Generator) -> tuple[pa.Table, float]:
    """The replicates in one table, and the true share of deaths that giving everyone a non-smoker's rate prevents."""
    ages, years = np.arange(15, 50, scenario.width), np.arange(1990, 2010, scenario.width)
    levels = range(replicates), ages, years, range(scenario.regions), range(1 + scenario.confounded)
    replicate, age, year, region, smoker = np.meshgrid(*levels, indexing="ij")
    smoking = (0.2 + 0.01 * (age - 15) - 0.005 * (year - 1990)) * scenario.confounded
    births = np.round(scenario.births / scenario.regions * np.where(smoker, smoking, 1 - smoking)).astype(int)
    rate = 0.01 * np.exp(AGE_SLOPE * (age - 30) + DRIFT * (year - 2000) + SMOKING * smoker)
    rate *= np.exp(scenario.bend * (age == 30))
    preventable = float((births * rate * smoker).sum() / 2 / (births * rate).sum())
    if scenario.options.get("method") == "hierarchical":  # whose periods and cohorts are random, and have no trend
        periods, cohorts = rng.normal(0, 0.03, (2, replicates, 100))
        rate *= np.exp(periods[replicate, year - 1990] + cohorts[replicate, year - age - 1900] - DRIFT * (year - 2000))
    rate = rate * rng.lognormal(0, scenario.shock, (*rate.shape[:3], 1, 1))
    logistic = scenario.options.get("family") == "logistic"
    deaths = rng.binomial(births, rate / (1 + rate)) if logistic else rng.poisson(births * rate)
    names = "replicate", "age", "year", "region", "smoker", "births", "deaths"
    columns = replicate, age, year, region, smoker, births, deaths
    return pa.table([column.ravel() for column in columns], names=names), preventable


def _flags(options: Mapping[str, Any]) -> str:
    shown = {name.replace("_", "-"): value for name, value in options.items() if name not in _TIED}
    return " ".join(f"--{name}" if value is True else f"--{name} {value}" for name, value in shown.items())


def _scenario(scenario: Scenario, replicates: int, rng: np.random.Generator) -> Iterator[Check]:
    table, preventable = simulated(scenario, replicates, rng)
    result = jaxapc.fit_apc(
        table, age="age", period="year", event="deaths", exposure="births", by="replicate", **scenario.options
    )
    named = scenario.data, _flags(scenario.options)
    # Only a warning that the errors cannot be trusted excuses a wrong answer.
    doubts = warned_strata(result, ("overdispersed", "maybe-overdispersed", "not-fitted"))
    warned = [f"replicate {i}" in doubts for i in range(replicates)]

    def each(rows: pa.Table, name: str) -> Floats:
        found = np.full(replicates, np.nan)
        found[rows["replicate"].to_numpy()] = floats(rows, name)
        return found

    def interval(quantity: str, truth: float, rows: pa.Table, prefix: str = "conf") -> Check:
        return coverage(*named, quantity, truth, each(rows, f"{prefix}_low"), each(rows, f"{prefix}_high"), warned)

    if scenario.options.get("method") == "hierarchical":
        yield interval("age 30 against 25", 5 * AGE_SLOPE, select(result.effects, term="age", level="30"))
        return
    yield interval("drift", DRIFT, select(result.estimable, function="net_drift"))
    for term in ("period", "cohort") if scenario.bend else ("age", "period", "cohort"):
        rows = select(result.tests, term=term, hypothesis="no effect", depends_on_constraint=False)
        yield size(*named, f"{term} test", each(rows, "p_value"), warned)
    if scenario.regions > 1:
        yield size(*named, "covariate test", each(select(result.tests, term="region"), "p_value"), warned)
    if scenario.confounded:
        yield interval("covariate", SMOKING, select(result.effects, term="smoker", level="1"))
        rows = select(result.attributable, term="smoker")
        yield interval("counterfactual fraction", preventable, rows, "counterfactual")


def checks(replicates: int, seed: int, scenarios: Sequence[Scenario] = SCENARIOS) -> Iterator[Check]:
    for i, scenario in enumerate(scenarios):
        runs, rng = max(round(replicates * scenario.share), 1), np.random.default_rng([seed, i])
        yield from _scenario(scenario, runs, rng)
