"""The rows of a table of counts, which counting merges wherever they share their covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.checks.small import SmallTable, read_small
from jaxapc.engine.plan import Crosstab, Plan
from jaxapc.errors import OptionError
from jaxapc.language.events import EXPOSURE
from jaxapc.language.variables import Variable
from jaxapc.models.dispersion import is_plainly_above_one
from jaxapc.models.families import Family
from jaxapc.models.levels import numbers_in

_TABULATE = (
    "Count the records by the unit whose risk varies, such as county and year, with jaxapc aggregate, and give the "
    "saved cells as the source."
)


def _amount_variable(measure: str, column: str) -> Variable:
    """A row's own events or exposure as a variable, in a role of its own."""
    return Variable(f"row {measure}", column)


@dataclass(frozen=True)
class _RowPlan(Plan):
    plain: Plan  # whose checks know nothing of the added variables

    def crosstab(self, tallies: Sequence[Tally]) -> Crosstab:
        return replace(self.plain.crosstab(tallies), variables=self.queries[0].request.variables)


def _lack_of_rows(plan: Plan) -> Message | None:
    request = plan.queries[0].request
    if len(plan.queries) > 1:
        return Message("with {--events-from} no row holds both events and exposure. {advice}", advice=_TABULATE)
    if not request.exposure:
        return Message(
            "here each row is one birth, which dies once or not at all. {advice} Or give {--cluster} instead.",
            advice=_TABULATE,
        )
    if not all(map(request.count_column, request.events)):
        return Message("a condition counts each row as at most one event. Give {--event} a column of counts.")
    return None


def _table_of_counts(plan: Plan) -> SmallTable | None:
    """The source, if it is a small table whose rows hold counts, and not single births with their times at risk."""
    request = plan.queries[0].request
    if _lack_of_rows(plan) or (table := read_small(plan.queries[0])) is None:
        return None
    counts = [table.amounts[column] for column in filter(None, map(request.count_column, request.events))]
    return table if any((events > 1).any() for events in counts) else None


def is_table_of_counts(plan: Plan) -> bool:
    """Whether the source's rows are counts with a dispersion of their own."""
    return not _lack_of_rows(plan) if plan.saved else _table_of_counts(plan) is not None


def by_rows(plan: Plan) -> Plan:
    """The plan with a row's own events and exposure as further variables, so that only equal rows share a cell."""
    if lack := _lack_of_rows(plan):
        raise OptionError(
            Message(
                "{--family negative-binomial} models how counts vary between the rows of a table, and {lack}", lack=lack
            )
        )
    (query,) = plan.queries
    request = replace(query.request, continuous=frozenset())  # every covariate stays in the cells
    plan = replace(plan, queries=(query._replace(request=request),))
    columns = {EXPOSURE: request.exposure, **{event.name: request.count_column(event) for event in request.events}}
    added = [_amount_variable(name, column) for name, column in columns.items() if column]
    query = query._replace(request=replace(request, variables=(*request.variables, *added)))
    return _RowPlan(**vars(replace(plan, queries=(query,))), plain=plan)


def row_counts(crosstab: Crosstab) -> Floats:
    """How many equal rows each cell of a count `by_rows` stands for. Rows without exposure count for none."""
    name = _amount_variable(EXPOSURE, EXPOSURE).name
    size = numbers_in(crosstab, next(variable for variable in crosstab.variables if variable.name == name))
    return np.nan_to_num(ratio(crosstab.tally.measures[EXPOSURE], size))


def _cells_of(table: SmallTable, variables: Sequence[Variable]) -> Ints:
    """The cell in which each row is counted."""
    codes = []
    for variable in variables:
        own, labels, _ = table.columns[variable.column]
        if variable.edges:
            numbers = variable.numbers_to_cut(pa.array(labels, pa.string())).to_numpy(zero_copy_only=False)
            own = np.append(np.searchsorted(variable.edges, numbers, side="right"), -1)[own]
        codes.append(own + 1)
    return group(codes, [int(own.max()) + 1 for own in codes], table.rows)[0]


def variation_between_rows(plan: Plan, family: Family) -> Notice | None:
    """Warn if the rows of a small table that the model cannot tell apart differ by more than chance."""
    request = plan.queries[0].request
    if plan.saved or request.weight or (table := _table_of_counts(plan)) is None:
        return None
    assert request.exposure
    cell, found = _cells_of(table, request.variables), []
    for column in filter(None, map(request.count_column, request.events)):
        known = ~np.isnan(table.amounts[column] + table.amounts[request.exposure])
        events, exposure = (np.where(known, table.amounts[name], 0) for name in (column, request.exposure))
        rate = ratio(sums(cell, events), sums(cell, exposure))[cell]
        variance = exposure * family.variance(rate)
        used = variance >= 1  # a row that expects less than one event can look extreme by chance
        df = used.sum() - len(np.unique(cell[used]))
        pearson = ((events - exposure * rate)[used] ** 2 / variance[used]).sum()
        if df >= 1 and is_plainly_above_one(pearson, df):
            found.append(float(pearson / df))
    if not found:
        return None
    return Notice(
        "overdispersed-rows",
        "The data are overdispersed: rows that share their covariates differ more than by chance (Pearson chi-square "
        "/ df = {dispersion:.3g}), so the standard errors may be too small. Adjust for what sets those rows apart, or "
        "allow for it with {scaled}, {by_rows} or {--cluster}.",
        dispersion=max(found),
        scaled=remedy(dispersion="pearson"),
        by_rows=remedy(family="negative-binomial"),
    )
