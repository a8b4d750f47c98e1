"""Run the five packaged studies: on real counts where some ship, and otherwise on simulated records."""

import json
import tempfile
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from jaxapc.base.calls import one_call
from jaxapc.datasets.simulate.studies import write_studies
from jaxapc.demo import inputs
from jaxapc.demo.comparison import comparisons
from jaxapc.language.options import as_list, options_of
from jaxapc.study.analyses import ANALYSES
from jaxapc.study.command import RunOptions, run_study
from jaxapc.study.file import PAPERS, paper
from jaxapc.study.result import StudyResult

ROWS = 10_000_000
REAL, REBUILT, SIMULATED = "REAL", "REBUILT", "SIMULATED"


class Planned(NamedTuple):
    data: str  # one of the three above
    keys: dict[str, Any]  # as in a study file, except that the source may be a table


def packaged(name: str) -> dict[str, dict[str, Any]]:
    """Return the analyses of a packaged study by name, each complete with the keys that it takes from the top of the
    file.
    """
    top, analyses = tomllib.loads(paper(name).read_text(encoding="utf-8")), {}
    for own in top["analysis"]:
        taken = {option.name for option in options_of(ANALYSES[own["command"]].declaration)}
        keys = {key: value for key, value in top.items() if key in taken} | own
        keys["where"] = [*as_list(top.get("where")), *as_list(own.get("where"))]
        keys["source"] = [top["sources"][source] for source in as_list(keys["source"])]
        analyses[own["name"]] = keys
    return analyses


def _on_counts(keys: dict[str, Any], table: pa.Table, **changes: Any) -> Planned:
    """Return the same model, on counts whose births have been selected already."""
    kept = {key: value for key, value in keys.items() if key != "where"}
    return Planned(REAL, kept | {"source": table, "weight": inputs.COUNT} | changes)


def _powers() -> Iterator[Planned]:
    analyses = packaged("powers")
    main = analyses["powers-intrinsic"]
    deaths = {
        "name": "powers-deaths",
        "title": "The infant deaths of 1996-2002 that the study selects, in the column exposure (Tables 1 and 2)",
        "command": "aggregate",
        "source": inputs.powers_deaths(),
        "where": main["where"],
        "by": ["mother_race", main["age"]],
        "exposure": "deaths",
    }
    yield Planned(REAL, deaths)
    for keys in analyses.values():
        if keys["event"] == "died":
            yield _on_counts(keys, inputs.powers_births(), surface=False)  # a surface needs single years
        else:
            yield Planned(SIMULATED, keys)  # the paper prints no counts by cause
    later = {
        "name": "infant-mortality-2000-2013",
        "title": "Powers's question in later years, for all mothers of 15-44, by splines",
        "command": "apc",
        "source": inputs.shipped("infant_mortality_2000_2013"),
        "event": "deaths",
        "exposure": "births",
        "age": "mother_age",
        "period": "year",
        "method": "spline",
        "dispersion": "pearson",
    }
    yield Planned(REAL, later)


def _kramer() -> Iterator[Planned]:
    for keys in packaged("kramer").values():
        yield Planned(REBUILT, keys | {"source": inputs.shipped("kramer_2015_rebuilt")})


def _schoeley() -> Iterator[Planned]:
    analyses, births = packaged("schoeley"), inputs.schoeley_births()
    hazard = analyses.pop("schoeley-hazard")
    each = [variable for variable in hazard["each"] if variable.partition(":")[0] in births.column_names]
    title = f"Hazards and selection for {len(each)} of the 13 covariates (Tables 1 and 2, Figures 1 and 2)"
    yield _on_counts(hazard, births, each=each, title=title)
    yield from (Planned(SIMULATED, keys) for keys in analyses.values())


def plan(name: str) -> list[Planned]:
    """Return one paper's analyses."""
    if with_counts := {"powers": _powers, "kramer": _kramer, "schoeley": _schoeley}.get(name):
        return list(with_counts())
    return [Planned(SIMULATED, keys) for keys in packaged(name).values()]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def write_study(folder: Path, analyses: list[Planned]) -> Path:
    """Return a study file, and beside it the tables that it reads."""
    lines = ['title = "Five papers, on real, rebuilt and simulated data"']
    for data, keys in analyses:
        own = keys | {"title": f"{data}: {keys['title']}"}
        if isinstance(own["source"], pa.Table):
            own["source"] = f"{own['name']}.parquet"
            pq.write_table(keys["source"], folder / own["source"])
        lines += ["[[analysis]]", *(f"{key} = {_toml(value)}" for key, value in own.items())]
    (path := folder / "demo.toml").write_text("\n".join(lines), encoding="utf-8")
    return path


@dataclass
class StudiesDemo:
    study: StudyResult
    analyses: list[Planned]

    def __post_init__(self) -> None:
        self.notices, self.errors, self.converged = self.study.notices, self.study.errors, self.study.converged

    def __str__(self) -> str:
        meanings = {
            REAL: "counts of US births and infant deaths, from the National Center for Health Statistics (NCHS)",
            REBUILT: "a table made from the rates that the paper prints, and rough populations",
            SIMULATED: f"{ROWS:,} made-up births with known effects, which say nothing about the United States",
        }
        legend = []
        for data, meaning in meanings.items():
            names = [f"  {each.keys['name']}" for each in self.analyses if each.data == data]
            legend += [f"{data}: {meaning}", *(names or ["  (none)"])]
        return "\n\n".join([*comparisons(self.study), "\n".join(legend), repr(self.study)])


def run_studies(device: Literal["auto", "cpu", "gpu"], out: Path, ignore: Sequence[str] = ()) -> StudiesDemo:
    analyses = [analysis for name in PAPERS for analysis in plan(name)]
    with tempfile.TemporaryDirectory(prefix="jaxapc-demo-") as name, one_call():
        write_studies(folder := Path(name), ROWS, seed=0)
        return StudiesDemo(
            run_study(RunOptions(write_study(folder, analyses), out=out, device=device, ignore=ignore)), analyses
        )
