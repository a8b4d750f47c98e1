"""Count births by interval of death for each of ten covariates.

A form gives one table for each covariate, with the columns `step` (the knots at or below the time of death, or 0 for
a survivor) and `n`. Crossing five covariates at a time and summing afterwards is faster than ten group-bys.
"""

from functools import partial
from pathlib import Path

import polars as pl
import pyarrow as pa

from benchmarks.peers import with_duckdb, with_polars

KNOTS = (0, 1, 24, 48, 72, 96, 120, 144, 168, 336, 504, 672)
COVARIATES: dict[str, tuple[int, ...]] = {
    "birth_weight": (1000, 1500, 2500, 4200),
    "gestation": (28, 32, 37, 42),
    "apgar5": (5, 9),
    "mother_age": (20, 30, 40),
    **dict.fromkeys(("plurality", "sex", "education", "race", "married", "late_care"), ()),
}
_TIME = "age_at_death_hours"


def _crosses(size: int) -> list[list[str]]:
    return [list(COVARIATES)[start : start + size] for start in range(0, len(COVARIATES), size)]


def _margins(crosses: list[pa.Table]) -> dict[str, pa.Table]:
    return {
        name: table.unify_dictionaries()
        .group_by([name, "step"])
        .aggregate([("n", "sum")])
        .rename_columns({"n_sum": "n"})
        for table in crosses
        for name in table.column_names
        if name in COVARIATES
    }


def polars(size: int, path: Path) -> dict[str, pa.Table]:
    def cut(name: str, edges: tuple[int, ...]) -> pl.Expr:
        above = [(pl.col(name) >= edge).cast(pl.Int8) for edge in edges]
        return sum(above[1:], above[0]).alias(name) if edges else pl.col(name)

    records = with_polars.scanned(path, [*COVARIATES, _TIME])
    queries = [
        records.group_by(*(cut(name, COVARIATES[name]) for name in names), step=cut(_TIME, KNOTS).fill_null(0)).agg(
            n=pl.len()
        )
        for names in _crosses(size)
    ]
    return _margins([frame.to_arrow() for frame in pl.collect_all(queries, engine="streaming")])


def duckdb(size: int, path: Path) -> dict[str, pa.Table]:
    def cut(name: str, edges: tuple[int, ...]) -> str:
        return " + ".join(f"({name} >= {edge})::tinyint" for edge in edges) or name

    step, tables = f"case when {_TIME} is null then 0 else {cut(_TIME, KNOTS)} end as step", []
    for names in _crosses(size):
        columns = ", ".join([*(f"{cut(name, COVARIATES[name])} as {name}" for name in names), step])
        keys = ", ".join([*names, "step"])
        tables.append(
            pa.table(
                with_duckdb.scanned(path, [*names, _TIME]).project(columns).aggregate(f"{keys}, count(*) as n", keys)
            )
        )
    return _margins(tables)


FORMS = {f"{run.__name__} (crossing {size})": partial(run, size) for run in (polars, duckdb) for size in (5, 10)}
