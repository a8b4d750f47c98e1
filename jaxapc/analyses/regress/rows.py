"""The rows of a table of counts, which counting would merge wherever they share their covariates.

A row's own events and exposure are counted as further variables. Only rows that agree in these too then share a cell,
and its exposure over theirs is their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, sums
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.checks.small import read_small
from jaxapc.engine.plan import Crosstab, Plan
from jaxapc.errors import OptionError
from jaxapc.language.events import EXPOSURE
from jaxapc.language.variables import Variable
from jaxapc.models.covariates import numbers_in

_OWN = "row "  # starts the names of the added variables, as a role does
_NOTABLE, _UNLIKELY = 1.1, 0.01  # a dispersion worth a warning, and how seldom chance alone may give it
_TABULATE = (
    "Count the records by the unit whose risk varies, as in jaxapc aggregate --by county --by year --out "
    "cells.parquet, and give those cells as the source."
)


@dataclass(frozen=True)
class _RowPlan(Plan):
    plain: Plan  # whose checks know nothing of the added variables

    def crosstab(self, tallies: Sequence[Tally]) -> Crosstab:
        return replace(self.plain.crosstab(tallies), variables=self.queries[0].request.variables)


def _lack_of_rows(plan: Plan) -> str | None:
    request = plan.queries[0].request
    if len(plan.queries) > 1:
        return f"with --events-from no row holds both events and exposure. {_TABULATE}"
    if not request.exposure:
        return f"here each row is one birth, which dies once or not at all. {_TABULATE} Or give --cluster instead."
    if not all(map(request.count_column, request.events)):
        return "a condition counts each row as at most one event. Give --event a column of counts."
    return None


def by_rows(plan: Plan) -> Plan:
    if lack := _lack_of_rows(plan):
        raise OptionError(f"--family negative-binomial models how counts vary between the rows of a table, and {lack}")
    (query,) = plan.queries
    request = replace(query.request, continuous=frozenset())  # every covariate stays in the cells
    plan = replace(plan, queries=(query._replace(request=request),))
    columns = {EXPOSURE: request.exposure, **{event.name: request.count_column(event) for event in request.events}}
    added = [Variable(_OWN + name, column) for name, column in columns.items() if column]
    query = query._replace(request=replace(request, variables=(*request.variables, *added)))
    return _RowPlan(**vars(replace(plan, queries=(query,))), plain=plan)


def row_counts(crosstab: Crosstab) -> Floats:
    """How many equal rows each cell stands for. Rows without exposure count for none."""
    size = numbers_in(crosstab, next(v for v in crosstab.variables if v.name == _OWN + EXPOSURE))
    return np.asarray(crosstab.tally.measures[EXPOSURE] / np.where(size > 0, size, np.inf))


def is_small_table(plan: Plan) -> bool:
    """Whether it costs next to nothing to count by rows as well. Saved cells and weights hide what the rows were."""
    if _lack_of_rows(plan) or plan.saved or plan.queries[0].request.weight:
        return False
    return read_small(plan.queries[0]) is not None


def excess_between_rows(crosstab: Crosstab, binomial: bool) -> float | None:
    """Pearson's chi-square / df among the rows that the model cannot tell apart, if it is plainly above 1."""
    tally, rows = crosstab.tally, row_counts(crosstab)
    factors = [factor for name, factor in tally.factors.items() if not name.startswith(_OWN)]
    cell = group([f.codes for f in factors], [len(f.levels) for f in factors], len(tally))[0]
    exposure, found = tally.measures[EXPOSURE], []
    for outcome in crosstab.outcomes:
        events = tally.measures[outcome]
        rate = (sums(cell, events) / np.maximum(sums(cell, exposure), 1e-300))[cell]
        variance = exposure * rate * (1 - rate if binomial else 1)
        used = (variance >= rows) & (rows > 0)  # a row that expects less than one event can look extreme by chance
        df = rows[used].sum() - len(np.unique(cell[used]))
        pearson = ((events - exposure * rate)[used] ** 2 / variance[used] * rows[used]).sum()
        if df >= 1 and pearson > _NOTABLE * df and special.chdtrc(df, pearson) < _UNLIKELY:
            found.append(float(pearson / df))
    return max(found, default=None)
