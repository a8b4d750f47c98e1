"""The parts of a difference in rates, in two groups whose make-up and risks at three levels are known."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxapc
from benchmarks.calibration.checks import Check, coverage, warned_strata
from jaxapc.base.arrays import Floats
from jaxapc.results.tables import select

# Shares and risks, for each group and for the levels of high, low and middling risk.
_ALIKE = np.array([[0.03, 0.90, 0.07]] * 2), np.array([[0.4, 0.004, 0.05]] * 2)
_UNLIKE = np.array([[0.06, 0.82, 0.12], [0.03, 0.90, 0.07]]), np.array([[0.4, 0.008, 0.06], [0.4, 0.004, 0.05]])
_MILD = np.array([[0.3, 0.3, 0.4], [0.2, 0.5, 0.3]]), np.array([[0.03, 0.01, 0.02], [0.02, 0.008, 0.012]])
_SIZES, _RISKS, _MAKE_UP = (
    0.6,
    0.25,
    30,
)  # between clusters: the SD of log size, the CV of risk, a Dirichlet's precision


class Groups(NamedTuple):
    shares: Floats  # (groups, levels)
    risks: Floats
    births: tuple[float, float]
    clusters: tuple[int, int] | None = None
    family: str = "poisson"

    @property
    def is_sound(self) -> bool:
        """Whether each level expects several events."""
        expected = np.array(self.births)[:, None] * self.shares * self.risks
        return bool(expected.min() >= 4)

    def truth(self) -> dict[str, float]:
        (share_a, share_b), (risk_a, risk_b) = self.shares, self.risks
        by_level = (share_a - share_b) * (risk_a + risk_b) / 2, (risk_a - risk_b) * (share_a + share_b) / 2
        composition, total = (share_a - share_b) @ risk_a, share_a @ risk_a - share_b @ risk_b
        found = {"total": total, "composition": composition, "coefficients": total - composition}
        found |= {"Kitagawa's composition": by_level[0].sum(), "Kitagawa's rates": by_level[1].sum()}
        found |= {"a level's composition": by_level[0][0], "a level's rates": by_level[1][0]}
        return found | ({"share": composition / total} if total else {})

    def draw(self, rng: np.random.Generator, replicates: int) -> dict[str, Any]:
        parts = []
        for g, clusters in enumerate(self.clusters or (1, 1)):
            shape = (replicates, clusters)
            sizes, shares, shocks = np.ones(shape), self.shares[g], np.ones((*shape, 1))
            if self.clusters:
                sizes, shares = rng.lognormal(0, _SIZES, shape), rng.dirichlet(_MAKE_UP * shares, shape)
                shocks = rng.gamma(_RISKS**-2, _RISKS**2, shocks.shape)
            births = rng.multinomial((self.births[g] * sizes / sizes.sum(axis=1)[:, None]).astype(int), shares)
            deaths = rng.binomial(births, np.minimum(self.risks[g] * shocks, 1))
            run, cluster, level = np.indices(births.shape)
            parts.append(np.array([run, np.full_like(run, g), 2 * cluster + g, level, births, deaths]).reshape(6, -1))
        rows = np.hstack(parts)
        names = "run", "group", "cluster", "level_of_risk", "births", "deaths"
        return dict(zip(names, rows[:, rows[4] > 0], strict=True))


def _expecting(events: float) -> Groups:
    """The first group expects so many events, and the second 200."""
    rates = (_MILD[0] * _MILD[1]).sum(axis=1)
    return Groups(*_MILD, (events / rates[0], 200 / rates[1]))


DESIGNS = {
    "random halves": Groups(*_ALIKE, (10_000, 10_000)),
    "random halves, logistic": Groups(*_ALIKE, (10_000, 10_000), family="logistic"),
    "a real difference": Groups(*_UNLIKE, (10_000, 30_000)),
    **{f"{events:g} expected events": _expecting(events) for events in (0.5, 1, 2, 5, 10, 30)},
    **{f"{n} and 40 clusters": Groups(*_MILD, (2000 * n, 80_000), (n, 40)) for n in (2, 3, 5, 10, 20, 40)},
    "10 and 10 clusters": Groups(*_MILD, (20_000, 20_000), (10, 10)),
}


def _limits(result: jaxapc.Result, replicates: int) -> dict[str, Floats]:
    """Each quantity's lower and upper limit in each run, which are NaN if the run failed."""
    summary, level = select(result.summary, group_a="0"), select(result.kitagawa, level="0")
    places = {part: (select(summary, part=part), "conf") for part in ("total", "composition", "coefficients")}
    places["share"] = places["composition"][0], "share"
    for name, part in (("composition", "composition"), ("rates", "coefficients")):
        places[f"Kitagawa's {name}"] = places[part][0], "kitagawa"
        places[f"a level's {name}"] = level, part
    found = {}
    for name, (table, stem) in places.items():
        found[name] = np.full((2, replicates), np.nan)
        for i, (end, unbounded) in enumerate((("low", -np.inf), ("high", np.inf))):
            # Where no limit is given, no value is ruled out.
            found[name][i, table["run"].to_numpy()] = table[f"{stem}_{end}"].fill_null(unbounded).to_numpy()
    return found


def design_checks(name: str, replicates: int, seed: int) -> Iterator[Check]:
    """Coverage is that of the runs with an estimate. A group without events gives none, and a warning."""
    groups = DESIGNS[name]
    table, cluster = groups.draw(np.random.default_rng(seed), replicates), "cluster" if groups.clusters else None
    options: dict[str, Any] = {"event": "deaths", "exposure": "births", "family": groups.family, "cluster": cluster}
    result = jaxapc.decompose(table, between="group=0,1", adjust="level_of_risk", by="run", **options)
    warned = np.isin([f"run {run}" for run in range(replicates)], list(warned_strata(result)))
    limits = _limits(result, replicates)
    for quantity, truth in groups.truth().items():
        low, high = limits[quantity]
        ran = ~np.isnan(low)
        check = coverage(name, "--cluster" if cluster else "", quantity, truth, low[ran], high[ran], warned[ran])
        yield check._replace(is_sound=groups.is_sound)


def checks(replicates: int, seed: int) -> Iterator[Check]:
    for name in DESIGNS:
        yield from design_checks(name, replicates, seed)
