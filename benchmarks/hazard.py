"""Life tables, splines and the selection split for ten covariates, against peers that only count."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

import jaxapc
from benchmarks import inputs
from benchmarks.measure import US, Bench, Figure, race, speedup, timed
from benchmarks.peers import life_tables
from benchmarks.peers.life_tables import COVARIATES, KNOTS

_EACH = [f"{name}:{','.join(map(str, edges))}" if edges else name for name, edges in COVARIATES.items()]
_TIMED: dict[str, Any] = {"event": "died", "time": "age_at_death_hours"}


def _check(name: str, theirs: Any, ours: pa.Table) -> None:
    """Each stratum's births and deaths by interval, in any order."""
    frame = ours.to_pandas()
    for variable, table in theirs.items() if name != US else ():
        strata = frame[frame.variable == variable].groupby("level")
        wanted = sorted([own.at_risk.iloc[0], *own.deaths] for _, own in strata)
        grid = table.to_pandas().pivot(index=variable, columns="step", values="n").fillna(0)
        found = np.column_stack([grid.sum(axis=1), grid.reindex(columns=range(1, len(KNOTS)), fill_value=0)])
        assert sorted(found.tolist()) == wanted, f"{name} and jaxapc differ on {variable}"


def _many_strata(bench: Bench) -> Figure:
    deaths = np.random.default_rng(0).poisson(30, (10_000, len(KNOTS)))
    table = {
        "stratum": np.arange(10_000).repeat(len(KNOTS)),
        "hours": np.tile(KNOTS, 10_000),
        "alive": (100_000 - deaths.cumsum(axis=1)).ravel(),
    }
    run = partial(jaxapc.fit_hazard, table, time="hours", at_risk="alive", by="stratum", device=bench.device)
    assert len(run().hazard) == 10_001 * len(KNOTS)
    return Figure("Life tables and splines of 10,000 strata", timed(run)[0], "s", better=None)


def hazard(bench: Bench) -> Iterator[Figure]:
    path: Path = inputs.births(bench, "arrow")
    contenders: dict[str, Callable[[], Any]] = {
        US: lambda: jaxapc.fit_hazard(path, each=_EACH, device=bench.device, **_TIMED).life_table
    }
    contenders |= {name: partial(run, path) for name, run in life_tables.FORMS.items()}
    yield speedup("Hazards and selection for 10 covariates", race(contenders, min(bench.repeats, 5), _check), 5)
    run = partial(jaxapc.decompose, path, intervals=[0, 1, 24, 168, 672], adjust=_EACH, device=bench.device, **_TIMED)
    assert run().converged
    yield Figure("Multivariate decomposition by those 10, over 4 intervals", timed(run)[0], "s", better=None)
    yield _many_strata(bench)
