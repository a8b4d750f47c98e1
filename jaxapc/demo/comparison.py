"""The figures that the papers print, beside those of the packaged studies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.demo.inputs import shipped
from jaxapc.demo.powers import IN_THE_PAPER, headline
from jaxapc.engine.cells.cells import Cells
from jaxapc.language.display import text_table
from jaxapc.results.result import Result
from jaxapc.results.tables import floats, select
from jaxapc.study.result import StudyResult

# Table 2 of Schöley et al. at birth: the population's hazard, and the share of its slope that is selection.
_AT_BIRTH = {"birth_weight": (5.3e-4, 0.03), "gestation": (5.3e-4, 0.03), "apgar5": (5.4e-4, 0.10)}


class Pair(NamedTuple):
    paper: float
    ours: float


def _one(table: pa.Table, column: str, **wanted: Any) -> float:
    return float(floats(select(table, **wanted), column).item())


def powers_deaths(cells: Cells) -> dict[tuple[str, str], Pair]:
    """Compare Powers's deaths by race and age group, in the last period."""
    return {
        (row["race"], row["age_group"]): Pair(
            row["deaths"], _one(cells.table, "exposure", mother_race=row["race"], mother_age=row["age_group"])
        )
        for row in select(shipped("powers_2013"), period=2000).to_pylist()
    }


def kramer_ratios(result: Result) -> dict[tuple[str, str, int], Pair]:
    """Compare Kramer's Web Table 2, by sex, term and level."""
    between = select(result.contrasts, kind="between", race="black")
    return {
        (row["sex"], row["term"], row["level"]): Pair(
            row["ratio"], _one(between, "ratio", sex=row["sex"], term=row["term"], value=row["level"])
        )
        for row in shipped("kramer_2015_web_table_2").to_pylist()
    }


def kramer_cohorts(result: Result) -> dict[tuple[str, str, int], Pair]:
    """Compare Kramer's Web Table 4, by race, sex and cohort."""
    effects = select(result.effects, term="cohort")
    return {
        (row["race"], row["sex"], row["cohort"]): Pair(
            row["ratio"], np.exp(_one(effects, "estimate", race=row["race"], sex=row["sex"], value=row["cohort"]))
        )
        for row in shipped("kramer_2015_web_table_4").to_pylist()
    }


def schoeley_deaths(result: Result) -> dict[tuple[str, str | None], Pair]:
    """Compare Schöley's Table 1, by variable and level. The unknown level is None."""
    pairs = {}
    for row in shipped("schoeley_2017_table_1").to_pylist():
        ours = _one(result.descriptive, "deaths", variable=row["variable"], level=row["level"] or "(missing)")
        pairs[row["variable"], row["level"]] = Pair(row["deaths"], ours)
    return pairs


def as_the_paper_computes(result: Result, variable: str) -> tuple[float, float]:
    """Return the hazard and the selection share at birth, had -S' been divided by S + 2, which there is 3, instead of
    by S.

    A stratum's hazard h becomes h / 3, and its slope h' becomes h' / 3 - 2 h² / 9.
    """
    at_birth = select(result.selection, variable=variable, hours=0)
    hazard, direct, selection = (_one(at_birth, column) for column in ("hazard", "direct", "selection"))
    mean_square = hazard**2 - selection
    direct, selection = direct / 3 - 2 * mean_square / 9, selection / 9
    return hazard / 3, selection / (direct + selection)


def _table(rows: list[tuple[str, ...]], *more: str) -> str:
    return text_table(pa.table(list(zip(*rows, strict=True)), names=["", "paper", "jaxapc", *more]))


def _widest_gap(pairs: dict[Any, Pair]) -> float:
    return max(abs(pair.ours / pair.paper - 1) for pair in pairs.values())


def _powers(study: StudyResult) -> Iterator[str]:
    cells = powers_deaths(study["powers-deaths"])
    rows: list[tuple[str, ...]] = []
    for race in ("white", "black"):
        totals = np.sum([pair for (own, _), pair in cells.items() if own == race], axis=0)
        rows.append((f"Deaths of 1996-2002, {race}", *(f"{total:,.0f}" for total in totals)))
    ours = headline(study["powers-intrinsic"], "mother_race")
    rows += [
        (name, f"{paper:.2f}", f"{own:.2f}") for (name, paper), own in zip(IN_THE_PAPER.items(), ours, strict=True)
    ]
    yield "Powers (2013). REAL: the deaths are counted from NCHS's records, and the model is fitted to his tables."
    yield _table(rows)
    gap = max(abs(pair.ours - pair.paper) for pair in cells.values())
    yield f"No cell of that period differs by more than {gap:.0f} deaths. His own tables give a ratio of 1.938."


def _kramer(study: StudyResult) -> Iterator[str]:
    ratios, cohorts = kramer_ratios(study["kramer-constrained"]), kramer_cohorts(study["kramer-median-polish"])
    shown = {
        "Black to white, men of 35-39": ratios["male", "age", 35],
        "Black to white, women of 35-39": ratios["female", "age", 35],
        "Black to white, men born in 1953-57": ratios["male", "cohort", 1953],
        "Median polish, white men born in 1943-47": cohorts["white", "male", 1943],
    }
    yield "Kramer et al. (2015). REBUILT: the table is made from their printed rates, and is not real counts."
    yield _table([(name, f"{pair.paper:.2f}", f"{pair.ours:.2f}") for name, pair in shown.items()])
    yield f"The {len(ratios)} ratios of Web Table 2 differ by at most {_widest_gap(ratios):.1%}."
    yield f"The median polish of Web Table 4 is not reproduced here: it is up to {_widest_gap(cohorts):.0%} off."


def _schoeley(study: StudyResult) -> Iterator[str]:
    deaths = schoeley_deaths(result := study["schoeley-hazard"])
    shown = {
        "Neonatal deaths, Apgar score 1": deaths["apgar5", "1"],
        "Neonatal deaths, under 1,000 g": deaths["birth_weight", "<1000"],
        "Neonatal deaths, birth injury": deaths["birth_injury", "true"],
        "Neonatal deaths, tobacco or alcohol": deaths["tobacco_or_alcohol", "true"],
    }
    rows: list[tuple[str, ...]] = [(name, f"{pair.paper:,}", f"{pair.ours:,.0f}", "") for name, pair in shown.items()]
    for variable, (hazard, share) in _AT_BIRTH.items():
        at_birth = select(result.selection, variable=variable, hours=0)
        slipped = as_the_paper_computes(result, variable)
        hazards = hazard, _one(at_birth, "hazard"), slipped[0]
        rows.append((f"Hazard at birth, by {variable}", *(f"{value:.1e}" for value in hazards)))
        shares = f"{share:.2f}", f"{_one(at_birth, 'selection_share'):.3f}", f"{slipped[1]:.3f}"
        rows.append((f"Selection share at birth, {variable}", *shares))
    yield "Schöley et al. (2017). REAL: the deaths are counted from NCHS's records, and the births are their Table 1's."
    yield _table(rows, "by their formula")
    equal = sum(pair.ours == pair.paper for pair in deaths.values())
    yield f"{equal} of the {len(deaths)} counts of deaths equal Table 1's. The paper's program divides by S + 2 where"
    yield "the hazard needs S, which cuts its hazards and shares to about a third. The last column does the same."


def _ananth(_: StudyResult) -> Iterator[str]:
    yield "Ananth et al. (2005). SIMULATED, so not compared: their figures need NCHS's natality and fetal files."


def _gage(_: StudyResult) -> Iterator[str]:
    yield "Gage et al. SIMULATED, so not compared: their figures come from New York State's own records."


_SECTIONS = {
    ("powers-deaths", "powers-intrinsic"): _powers,
    ("kramer-constrained", "kramer-median-polish"): _kramer,
    ("schoeley-hazard",): _schoeley,
    ("ananth-logistic",): _ananth,
    ("gage-mixture",): _gage,
}


def comparisons(study: StudyResult) -> list[str]:
    """Return a paragraph for each paper whose analyses finished."""
    return ["\n".join(section(study)) for needed, section in _SECTIONS.items() if set(needed) <= set(study)]
