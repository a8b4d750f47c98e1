"""Hazards and selection shares, in cohorts of three classes whose hazards are known in closed form."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxapc
from benchmarks.calibration.checks import Check, coverage
from jaxapc.base.arrays import Floats
from jaxapc.results.tables import floats, select

AGES = np.array([0.0, 1, 12, 24, 168, 672])
_EDGES = np.array([0.0, 1, 2, 4, 8, 12, 16, 24, 48, 72, 96, 120, 144, 168, 252, 336, 504, 672])  # of the deaths' times
_SHARES = np.array([0.90, 0.08, 0.02])[:, None]
_FRAILTIES = np.array([0.3, 4, 60])[:, None]
_OTHER_FRAILTIES = np.array([0.1, 3, 150])[:, None]
_LEVEL, _POWER = 4e-4, 0.15  # a hazard of frailty * _LEVEL * (hours + 1) ** (_POWER - 1), which no spline fits exactly


class Cohort(NamedTuple):
    births: int
    spread: float = 0  # the variance of a gamma frailty within the classes, which the analysis cannot see
    other_causes: bool = False

    def curves(self, hours: Floats) -> tuple[Floats, Floats, Floats]:
        """By class and age: survival, the hazard of the cause, and that of all causes."""
        frailty = _FRAILTIES + self.other_causes * _OTHER_FRAILTIES
        cumulative = frailty * _LEVEL * ((hours + 1) ** _POWER - 1) / _POWER
        survival = (1 + self.spread * cumulative) ** (-1 / self.spread) if self.spread else np.exp(-cumulative)
        base = _LEVEL * (hours + 1) ** (_POWER - 1) / (1 + self.spread * cumulative)
        return survival, _FRAILTIES * base, frailty * base

    def truth(self) -> tuple[Floats, Floats]:
        """The population's hazard at AGES, and the share of its slope that is selection."""

        def mean(values: Floats, survival: Floats) -> Floats:
            return np.asarray((_SHARES * survival * values).sum(axis=0) / (_SHARES * survival).sum(axis=0))

        survival, own, every = self.curves(AGES)
        before, after = (mean(curves[1], curves[0]) for curves in map(self.curves, (AGES - 1e-4, AGES + 1e-4)))
        covariance = mean(own * every, survival) - mean(own, survival) * mean(every, survival)
        return mean(own, survival), -covariance / ((after - before) / 2e-4)

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        survival, own, every = self.curves(_EDGES)
        dying, of_cause = -np.diff(survival), (own / every)[:, :1]
        chances = _SHARES * np.hstack([dying * of_cause, dying * (1 - of_cause), survival[:, -1:]])
        middles = ((_EDGES[1:] + _EDGES[:-1]) / 2).tolist()
        return {
            "class": np.repeat(["low", "middle", "high"], chances.shape[1]),
            "hours": [*middles, *middles, None] * 3,
            "cause": (["own"] * len(middles) + ["other"] * len(middles) + ["none"]) * 3,
            "births": rng.multinomial(self.births, chances.ravel()),
        }


COHORTS = {
    "plain": Cohort(1_000_000),
    "overdispersed": Cohort(1_000_000, spread=2),
    "sparse": Cohort(10_000),
    "confounded": Cohort(1_000_000, other_causes=True),
    "national": Cohort(25_000_000),
}


def cohort_checks(name: str, replicates: int, seed: int) -> Iterator[Check]:
    cohort, rng = COHORTS[name], np.random.default_rng(seed)
    competing, flags = ("cause != 'none'", "--competing") if cohort.other_causes else (None, "")
    options: dict[str, Any] = {"time": "hours", "event": "cause == 'own'", "weight": "births", "each": "class"}
    options |= {"at": AGES.tolist(), "competing": competing}
    results = [jaxapc.fit_hazard(cohort.draw(rng), **options) for _ in range(replicates)]
    warned = [bool(result.warnings) for result in results]
    hazards, shares = [select(r.hazard, variable="all") for r in results], [r.selection for r in results]
    for column, truth, tables in zip(("hazard", "selection_share"), cohort.truth(), (hazards, shares), strict=True):
        low, high = (np.array([floats(table, f"{column}_{end}") for table in tables]) for end in ("low", "high"))
        if column == "selection_share":  # a share without limits is one of which no value is ruled out
            low, high = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
        for i, age in enumerate(AGES):
            quantity = f"{column.replace('_', ' ')} at {age:g} h"
            yield coverage(name, flags, quantity, truth[i], low[:, i], high[:, i], warned)


def checks(replicates: int, seed: int) -> Iterator[Check]:
    for name in COHORTS:
        yield from cohort_checks(name, replicates, seed)
