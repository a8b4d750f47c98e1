"""The tables that ship with the demo, and the same in the shape that the packaged studies read."""

from collections import defaultdict
from importlib.resources import files
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

COUNT = "count"  # how many births a row stands for


def shipped(name: str) -> pa.Table:
    content = files("jaxapc.demo").joinpath("tables", f"{name}.csv").read_bytes()
    options = pyarrow.csv.ConvertOptions(strings_can_be_null=True)
    return pyarrow.csv.read_csv(pa.BufferReader(content), convert_options=options)


def powers_births() -> pa.Table:
    """Return Powers's Tables 1 and 2, whose labels are the last year of a group.

    Those are births that the study's filters keep.
    """
    rows = [
        {
            "year": row["period"],
            "mother_age": row["age"] - 1,
            "mother_race": row["race"],
            "died": died,
            COUNT: row["deaths"] if died else row["births"] - row["deaths"],
        }
        for row in shipped("powers_2013").to_pylist()
        for died in (True, False)
    ]
    return pa.Table.from_pylist(rows)


def powers_deaths() -> pa.Table:
    """Return the real deaths of his last period, before any filter."""
    table = shipped("deaths_1996_2002")
    return table.append_column("year", pa.repeat(1996, len(table)))


def _with_margins(margins: dict[str, dict[str | None, int]]) -> pa.Table:
    """Return a few rows with these counts by each variable: line the births up by each, and cut
    wherever one changes.
    """
    ends = {name: np.cumsum(list(counts.values())) for name, counts in margins.items()}
    cuts = np.unique(np.concatenate(list(ends.values())))
    columns = {
        name: pa.array(list(margins[name]), pa.string()).take(np.searchsorted(ends[name], cuts)) for name in margins
    }
    return pa.table(columns | {COUNT: np.diff(cuts, prepend=0)})


def schoeley_births() -> pa.Table:
    """Return the real counts by each covariate and age at death. How the covariates go together is made up.

    So the table serves `each`, which takes one covariate at a time, and no model of several.
    """
    margins: dict[float | None, Any] = defaultdict(lambda: defaultdict(dict))
    survivors = margins[None]
    for row in shipped("schoeley_2017_table_1").to_pylist():
        survivors[row["variable"]][row["level"]] = row["births"]
    for row in shipped("neonatal_deaths_2005_2010").to_pylist():
        margins[row["age_at_death_hours"]][row["variable"]][row["level"]] = row["deaths"]
        survivors[row["variable"]][row["level"]] -= row["deaths"]
    tables = []
    for hours, own in margins.items():
        table = _with_margins(own)
        tables.append(table.append_column("age_at_death_hours", pa.repeat(pa.scalar(hours, pa.float64()), len(table))))
    table = pa.concat_tables(tables, promote_options="default")
    return table.append_column("died", pc.is_valid(table["age_at_death_hours"]))
