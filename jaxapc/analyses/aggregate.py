"""The command that counts and fits nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated

import numpy as np

from jaxapc.analyses.jobs import Job
from jaxapc.analyses.suppression import SuppressionOptions, blanked, safe_account, without_counts, without_sizes
from jaxapc.base.arrays import sums
from jaxapc.base.atomic import check_writable
from jaxapc.base.notices import Notice
from jaxapc.base.paths import user_path
from jaxapc.engine.cells.cells import Cells, cells_from
from jaxapc.engine.cells.levels import factor_of
from jaxapc.engine.cells.storage import check_suffix
from jaxapc.engine.counting.options import CountingOptions
from jaxapc.engine.counting.saved import descriptions
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.errors import OutputError
from jaxapc.language.events import EXPOSURE
from jaxapc.language.options import OutPath, Variables
from jaxapc.models.exposure import holds_births
from jaxapc.results.tables import floats

if TYPE_CHECKING:
    from jaxapc.engine.running.runner import Runner


@dataclass(frozen=True, kw_only=True)
class AggregateOptions(SuppressionOptions, CountingOptions):
    """Count events and exposure for each combination of variables, exactly and in one pass.

    The cells can be saved, added up, and given as the source of any fit.
    """

    refuses = MappingProxyType(
        {
            "survey_weight": "Its counts would not be weighted. rates gives a survey's weighted totals. In a study, "
            "give the survey's keys only to the analyses that take them."
        }
    )

    by: Annotated[Variables, "A variable to count by: race, mother_age:15,20,25 or mother_age:15..45/5."] = None
    out: Annotated[OutPath, "A .parquet or .arrow file to save the cells in, or a .csv file to export them to."] = None


def aggregate_job(options: AggregateOptions, planner: Planner) -> Job[Cells]:
    if options.out is not None:
        _check_out(Path(options.out), planner)
    return Job([planner.plan(planner.variables(options.by), needs_event=False)], partial(_cells, options))


def _check_out(out: Path, planner: Planner) -> None:
    check_suffix(out)
    check_writable(out := user_path(out), folder=False)
    for source in filter(None, (planner.source, planner.second)):
        if out.exists() and any(i.path and out.samefile(i.path) for i in source.inputs) and not descriptions(source):
            raise OutputError(f"{out} is among the inputs, and its records would be lost. Choose another name.")


def _cells(options: AggregateOptions, crosstabs: list[Crosstab], runner: "Runner") -> Cells:
    crosstab = crosstabs[0]
    notices = options.heeded([*crosstab.tally.notices, *_events_without_exposure(crosstab)])
    cells = cells_from(replace(crosstab.tally, notices=notices), crosstab.variables, crosstab.origins)
    return _with_blanks(cells, crosstab, options.suppress) if options.suppress else cells


def _with_blanks(cells: Cells, crosstab: Crosstab, least: int) -> Cells:
    """The total and each variable's margins are taken as known, since `rates` and most reports give them."""
    from jaxapc.analyses.blank_counts import Crossing, blank_counts  # which imports SciPy's solvers

    size = len(cells)
    margins = [factor_of(cells.table[v.name]).codes for v in crosstab.variables if len(crosstab.variables) > 1]
    rows = [np.arange(size), *margins, np.zeros(size, np.int64)]
    counts = {name: floats(cells.table, name) for name in (*crosstab.outcomes, EXPOSURE)}
    tables = [{name: sums(own, column) for name, column in counts.items()} for own in rows]
    crossings = [Crossing({0: rows[0], i: rows[i]}) for i in range(1, len(rows))]
    blanks, table = blank_counts(tables, crossings, least, holds_births(crosstab, None)), cells.table
    for name, blank in blanks[0].items():
        table = blanked(table, blank, [name])
    account = safe_account(cells.rows, least, not any(blank.any() for blank in blanks[-1].values()))
    origins = tuple(without_sizes(origin) | {"suppress": least} for origin in crosstab.origins)
    return Cells(table, account, without_counts(cells.notices), crosstab.variables, origins)


def _events_without_exposure(crosstab: Crosstab) -> Iterator[Notice]:
    if not crosstab.two_sources:
        return
    measures = crosstab.tally.measures
    if events := sum(measures[name][measures[EXPOSURE] == 0].sum() for name in crosstab.outcomes):
        yield Notice(
            "events-without-exposure",
            "{events:# event} fell in cells without exposure (no births or person-time). Check that both sources code "
            "the groups alike and cover the same years.",
            events=events,
        )
