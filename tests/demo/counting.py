"""Count the demo's real tables from NCHS's records. Run as a module, it rewrites them."""

import pandas as pd

import jaxapc
from jaxapc.demo.inputs import shipped
from jaxapc.demo.studies import packaged
from tests.datasets.nchs.real import converted_deaths
from tests.helpers import ROOT, shared


def deaths(years, by, **options):
    files = [converted_deaths() / f"deaths_{year}.parquet" for year in years]
    return jaxapc.aggregate(files, by=by, **options).table.to_pandas().rename(columns={"exposure": "deaths"})


def text(column):
    """As a result names the levels."""
    return column.convert_dtypes().astype("string").str.lower()


def deaths_1996_2002():
    frame = deaths(range(1996, 2003), ["mother_race", "mother_age:15..40/5", "residence", "late_care"])
    return frame.assign(late_care=text(frame.late_care))


def neonatal_deaths_2005_2010():
    """By the groups of the packaged study. Table 1 gives the births of the youngest and oldest mothers as one."""
    study, frames = packaged("schoeley")["schoeley-hazard"], []
    printed = shipped("schoeley_2017_table_1")["variable"].to_pylist()
    for groups in study["each"]:
        if (name := groups.partition(":")[0]) in printed:
            options = {"where": [*study["where"], "age_at_death_hours < 672"], "missing": "mother_age=12,50"}
            frame = deaths(range(2005, 2011), [groups, "age_at_death_hours"], **options)
            frames.append(frame.assign(variable=name, level=text(frame[name])))
    return pd.concat(frames)[["variable", "level", "age_at_death_hours", "deaths"]]


def infant_mortality_2000_2013():
    where = ["15 <= mother_age < 45", "residence != 'foreign'"]
    frame = deaths(range(2000, 2014), ["year", "mother_age:15..45/5"], where=where)
    births = pd.read_csv(shared("data/births_by_age_2000_2013/births_by_age_2000_2013.csv"))
    births["mother_age"] = [f"{age}-{age + 4}" for age in births.mother_age]
    return births.merge(frame, on=["year", "mother_age"], validate="1:1")


TABLES = [deaths_1996_2002, neonatal_deaths_2005_2010, infant_mortality_2000_2013]


def path_of(table):
    return ROOT / "jaxapc" / "demo" / "tables" / f"{table.__name__}.csv"


if __name__ == "__main__":
    for table in TABLES:
        table().to_csv(path_of(table), index=False)
