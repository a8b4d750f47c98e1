"""What --suppress blanks in life tables, and in the curves that are drawn from them."""

from collections.abc import Sequence
from itertools import combinations as pairs
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.analyses.suppression import blanked, suppressed
from jaxapc.base.arrays import Flags, Ints
from jaxapc.engine.labels import combinations, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.language.events import EXPOSURE, UNNAMED
from jaxapc.language.variables import Variable
from jaxapc.models.disclosure import Disclosure
from jaxapc.results.result import Result
from jaxapc.results.tables import floats

_EXITS = ("deaths", "competing_deaths", "censored")
_NO_ESTIMATES = ("outcome", "variable", "level", "hours", "from_shape")


class _Blanks(NamedTuple):
    """Each array is by outcome and stratum, and then by interval."""

    counts: dict[str, Flags]
    all_deaths: Flags
    risks: Flags  # the survival and the incidence at the end of each interval

    @property
    def rows(self) -> Flags:
        return np.asarray(np.any(list(self.counts.values()), axis=0))


def _strata_of_cells(crosstab: Crosstab, crosses: Sequence[Sequence[Variable]]) -> list[Ints]:
    """Return each cell's stratum under each set of variables, numbered as in the tables."""
    found, start = [], 0
    for cross in crosses:
        stratum, keys = combinations({v.column: labelled(crosstab, v) for v in cross}, len(crosstab.tally))
        found.append(start + stratum)
        start += len(keys)
    return found


def _chosen(result: Result, strata: list[Ints], outcomes: int, least: int) -> _Blanks:
    shape, disclosure = (outcomes, len(result.descriptive) // outcomes, -1), Disclosure(least)
    values = {name: floats(result.life_table, name).reshape(shape) for name in ("at_risk", *_EXITS)}
    counts = {name: disclosure.add(amounts) for name, amounts in values.items()}
    all_deaths = disclosure.add(values["deaths"].sum(axis=2))
    left = values["at_risk"][..., -1:] - sum(values[name][..., -1:] for name in _EXITS)
    following = np.concatenate([counts["at_risk"][..., 1:], disclosure.add(left, shown=False)], axis=2)
    disclosure.add_up([following, *(counts[name] for name in _EXITS)], counts["at_risk"])
    disclosure.add_up(list(np.moveaxis(counts["deaths"], 2, 0)), all_deaths)
    added = np.concatenate([counts["at_risk"][..., :1], *(counts[name] for name in _EXITS)], axis=2)
    for pair in pairs(strata, 2):
        first, second = np.unique(pair, axis=1)
        disclosure.link(added[:, first].ravel(), added[:, second].ravel())
    if outcomes > 1:  # one outcome's deaths may be another's censored, among the same births
        disclosure.tie([own for name in _EXITS for own in counts[name]])
        for first, second in pairs(counts["at_risk"], 2):
            disclosure.add_up([first[:, 0]], second[:, 0])
            disclosure.tie([first, second])
    blank = disclosure.blanks()

    # An estimate multiplies the intervals before it. If only deaths leave, it is the share still at risk.
    found = _Blanks({name: blank[numbers] for name, numbers in counts.items()}, blank[all_deaths], np.zeros(0, bool))
    is_plain = ~(values["censored"] + values["competing_deaths"]).any(axis=2, keepdims=True)
    is_known = ~np.concatenate([found.counts["at_risk"][..., 1:], found.all_deaths[..., None]], axis=2)
    is_share = is_plain & is_known & ~found.counts["at_risk"][..., :1]
    return found._replace(risks=np.logical_or.accumulate(found.rows, axis=2) & ~is_share)


def _life_table(table: pa.Table, blanks: _Blanks) -> pa.Table:
    for name, blank in blanks.counts.items():
        table = blanked(table, blank.ravel(), [name])
    table = blanked(table, blanks.rows.ravel(), ["person_hours", "rate", "probability"])
    at_end = [name for name in table.column_names if name.startswith(("survival_end", "incidence"))]
    at_start = [name for name in table.column_names if name.startswith("survival") and name not in at_end]
    before = np.concatenate([np.zeros_like(blanks.risks[..., :1]), blanks.risks[..., :-1]], axis=2)
    return blanked(blanked(table, blanks.risks.ravel(), at_end), before.ravel(), at_start)


def _descriptive(table: pa.Table, blanks: _Blanks) -> pa.Table:
    for blank, own, relative in (
        (blanks.counts["at_risk"][..., 0], "births", "birth_share"),
        (blanks.all_deaths, "deaths", "death_share"),
        (blanks.risks[..., -1], "probability", "frailty"),
    ):
        table = blanked(blanked(table, blank.ravel(), [own]), (blank | blank[:, :1]).ravel(), [relative])
    return table


def _keys(table: pa.Table, *names: str) -> list[tuple[str, ...]]:
    return list(zip(*(table[name].to_pylist() for name in names if name in table.column_names), strict=True))


def _smoothed(result: Result, has_blanks: Flags) -> dict[str, pa.Table]:
    """A spline passes through every interval of its stratum, and selection compares all the strata of a variable."""
    tables = {}
    for name in ("hazard", "curves", "selection"):
        table, names = result.tables[name], ("outcome", "variable", *(() if name == "selection" else ("level",)))
        blank = has_blanks | has_blanks[:, :1] if name == "selection" else has_blanks
        hidden = set(_keys(result.descriptive.filter(blank.ravel()), *names))
        rows = np.array([key in hidden for key in _keys(table, *names)], bool)
        table = blanked(table, rows, [column for column in table.column_names if column not in _NO_ESTIMATES])
        if name != "selection":
            shaped = table["from_shape"].to_numpy() & ~rows
            table = table.set_column(table.column_names.index("from_shape"), "from_shape", pa.array(shaped))
        tables[name] = table
    return tables


def with_blanks(result: Result, crosstab: Crosstab, crosses: Sequence[Sequence[Variable]], least: int) -> Result:
    """The crosstab has the variables of all the `crosses`, the first of which is the population."""
    outcomes = crosstab.outcomes or (UNNAMED,)
    blanks = _chosen(result, _strata_of_cells(crosstab, crosses), len(outcomes), least)
    tables = _smoothed(result, np.asarray(blanks.rows.any(axis=2)))
    tables["life_table"] = _life_table(result.life_table, blanks)
    tables["descriptive"] = _descriptive(result.descriptive, blanks)
    # The record's totals cover all ages, and stay only where they say no more than the result does.
    later = {name: count for name, count in result._record["details"]["later_deaths"].items() if count >= least}
    population = tables["descriptive"].take(np.arange(len(outcomes)) * blanks.all_deaths.shape[1])
    deaths = floats(population, "deaths") + [later.get(name, 0) for name in outcomes]
    shown = dict(zip(outcomes, deaths, strict=True)) | {EXPOSURE: floats(population, "births")[0]}
    hidden = [name for name, total in result._record["totals"].items() if not abs(total - shown[name]) < 1e-6]
    return suppressed(result, hidden, tables, later_deaths=later)
