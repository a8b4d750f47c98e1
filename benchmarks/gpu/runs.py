"""The analyses whose kernels are compiled. A new kernel needs a line here that reaches it."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa

import jaxapc
from jaxapc.datasets.simulate import births
from jaxapc.engine.counting import request

Run = Callable[[], object]
_SPARSE = ["year", "mother_age", "birth_weight", "gestation", "apgar5"]


def _on_records(fit: Callable[..., object], **options: object) -> None:
    """As if there were too many cells."""
    with mock.patch.object(request, "MOST_FITTED_CELLS", 1000):
        fit(**options)


def _separated(regress: Callable[..., object]) -> None:
    """A covariate that tells the outcome, so that the fit looks into which records it moves."""
    with suppress(jaxapc.ModelError):
        _on_records(regress, derive="x = birth_weight + 10000 if died else birth_weight", linear="x", family="logistic")


def _from_text() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "births.csv").write_text("race,year\n" + '"white, not Hispanic",2000\n' * 200_000)
        jaxapc.aggregate(path, by=["race", "year"])


def runs() -> tuple[list[Run], list[Run]]:
    """Those that take the GPU's path, and those for the kernels that only a CPU uses."""
    records = pa.Table.from_batches(births.batches(births.births, births.YEARS, 100_000, 0)).combine_chunks()
    aggregate = partial(jaxapc.aggregate, records, event="died")
    apc = partial(jaxapc.fit_apc, records, event="died", age="mother_age:20..35/5", period="year:1988..1998/5")
    regress = partial(jaxapc.fit_regression, records, event="died")
    timed = partial(jaxapc.fit_hazard, records, event="died", time="age_at_death_hours")
    wide = {f"x{i}": np.array([0, 100_000]) for i in range(5)}
    as_on_a_gpu: list[Run] = [
        lambda: aggregate(by=["race", "mother_age:20,30", "married"], weight="gravidity"),
        lambda: aggregate(by=_SPARSE, weight="gravidity"),
        lambda: jaxapc.aggregate(wide, by=list(wide)),
        lambda: apc(linear=["birth_weight", "gestation"], family="logistic"),
        lambda: apc(method="hierarchical"),
        lambda: jaxapc.fit_regression(aggregate(by=["race", "year"]), adjust="race", family="negative-binomial"),
        lambda: _on_records(regress, adjust="race", linear="birth_weight", spline="mother_age", family="logistic"),
        lambda: _separated(regress),
        lambda: jaxapc.rates(records, event="died", by="race", cluster="year"),
        lambda: timed(each="sex", knots=[0, 24, 168, 672], bootstrap=2),
        lambda: jaxapc.decompose(records, event="died", between="sex=male,female", adjust="married"),
        lambda: _on_records(
            partial(jaxapc.decompose, records), event="died", between="sex=male,female", linear="gestation"
        ),
        lambda: jaxapc.fit_cdd(records, covariate="mother_age", bootstrap=2),
    ]
    on_a_cpu: list[Run] = [
        _from_text,
        lambda: aggregate(by=_SPARSE),
        lambda: _on_records(regress, adjust="race", linear="birth_weight", family="logistic"),
        lambda: jaxapc.aggregate({"sex": ["male", "female"] * 140_000}, by="sex", batch_size=140_000, threads=1),
    ]
    return as_on_a_gpu, on_a_cpu
