"""From the options of `jaxapc rates` to its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.jobs import Job
from jaxapc.analyses.rates.breakdowns import Breakdown, without_births
from jaxapc.analyses.rates.filling import RateTables
from jaxapc.analyses.rates.options import RatesOptions
from jaxapc.analyses.rates.result import UNKEYED, RatesResult
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.strata import Findings, key_types, result_of
from jaxapc.analyses.suppression import suppressed
from jaxapc.base.messages import Message
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.variables import Variable
from jaxapc.models.exposure import exposure_column, holds_births
from jaxapc.models.sampling import sample_of
from jaxapc.results.result import Result
from jaxapc.results.tables import build_table, check_free

Cross = tuple[Variable, ...]  # the variables of one count


class _Request(NamedTuple):
    """Which counts the tables come from. They share one pass, and none crosses all the variables of --each."""

    by: list[Variable]
    standardise: list[Variable]
    main: Cross  # has no variable that only the events have, and so holds each birth once
    groups: Cross
    margins: Mapping[Variable, Cross]
    pairs: Sequence[Cross]  # of those variables, for --suppress to see whether one nests in another

    @property
    def crosses(self) -> list[Cross]:
        return list(dict.fromkeys([self.main, self.groups, *self.margins.values(), *self.pairs]))


def _are_alike(first: Variable, second: Variable) -> bool:
    return replace(first, name=second.name) == second


def _check(options: RatesOptions, by: list[Variable], each: list[Variable], standardise: list[Variable]) -> None:
    check_free([variable.column for variable in by], RatesResult._layouts)
    names = [variable.column for variable in (*by, *each)]
    for name, _ in options.references:
        if name not in names:
            raise OptionError(
                Message(
                    "{--reference} names {name!r}, which is not in {--by} or {--each}. {hint}",
                    name=name,
                    hint=suggestion(name, names),
                )
            )
    if any(_are_alike(variable, other) for variable in by for other in standardise):
        raise OptionError(
            Message(
                "{column!r} is given both to {--by} and to {--standardise}. Leave out one.",
                column=standardise[0].column,
            )
        )
    for variable in each:
        if any(other.column == variable.column and not _are_alike(variable, other) for other in by):
            raise OptionError(
                Message(
                    "{column!r} is grouped in one way in {--by} and in another in {--each}. Give one of them another "
                    "name with {--derive}.",
                    column=variable.column,
                )
            )


def rates_job(options: RatesOptions, planner: Planner) -> Job[Result]:
    by, each = planner.variables(options.by, "by"), planner.variables(options.each, "each")
    standardise = planner.variables(options.standardise, "standardise")
    _check(options, by, each, standardise)
    shared = [variable for variable in by if not planner.only_in_events(variable)]
    main, margins = (*shared, *standardise), {}
    named = {variable.column: variable for variable in (by if len(by) > 1 else ())}
    for variable in each:
        named.setdefault(variable.column, next((own for own in by if own.column == variable.column), variable))
    for variable in named.values():
        margins[variable] = main if variable in shared else (*shared, variable)
    groups = (*shared, *(variable for variable in by if variable not in shared), *standardise)
    pairs = [pair for pair in combinations(margins, 2) if options.suppress and not set(pair) <= set(shared)]
    request = _Request(by, standardise, main, groups, margins, pairs)
    dividing = [variable for variable in (*by, *margins) if variable not in shared]
    plans = [planner.plan(cross, dividing=dividing) for cross in request.crosses]
    return Job([with_errors(plan, rescale=False) for plan in plans], partial(_result, options, request))


def _is_binomial(options: RatesOptions, crosstab: Crosstab) -> bool:
    if sample := sample_of(crosstab):
        return sample.births
    # Events from another source are not known to be among the births.
    return holds_births(crosstab, options.exposure_is or ("time" if crosstab.two_sources else None))


def _events_in(breakdown: Breakdown) -> float:
    return float(sum(breakdown.amounts(outcome).sum() for outcome in breakdown.crosstab.outcomes))


def _result(options: RatesOptions, request: _Request, crosstabs: list[Crosstab], runner: Runner) -> Result:
    counted = dict(zip(request.crosses, crosstabs, strict=True))
    orphans = {
        cross: without_births(crosstab, [variable for variable in cross if variable not in request.standardise])
        for cross, crosstab in counted.items()
    }

    def breakdown(cross: Cross, variables: Sequence[Variable]) -> Breakdown:
        return Breakdown(counted[cross], variables, orphans[cross])

    shown = list(dict.fromkeys([request.main, request.groups, *request.margins.values()]))
    overall = min((breakdown(cross, []) for cross in shown if not counted[cross].dividing), key=_events_in)
    groups = breakdown(request.groups, request.by) if request.by else overall
    margins = [breakdown(cross, [variable]) for variable, cross in request.margins.items()]
    main, findings = counted[request.main], Findings()
    findings.notices += [notice for cross in shown[1:] for notice in counted[cross].tally.notices]
    binomial = all(_is_binomial(options, counted[cross]) for cross in shown)
    undivided = breakdown(request.main, [variable for variable in request.by if variable in request.main])
    blanks = None
    if options.suppress:
        from jaxapc.analyses.rates.blanks import RateBlanks  # which imports SciPy's solvers

        published = {tuple(each.variables): each for each in (undivided, groups, *margins, overall)}
        whole = Breakdown(main, [], np.zeros(len(main.tally), bool))
        are_births = binomial or holds_births(main, options.exposure_is)
        crossed = [breakdown(cross, []) for cross in counted]
        blanks = RateBlanks([*published.values(), whole], crossed, options.suppress, are_births)
    for outcome in main.outcomes:
        tables = RateTables(options, outcome, binomial, findings, blanks)
        tables.add_rates(groups)
        tables.add_totals(overall, margins)
        for margin in margins:
            if margin.variables[0] not in request.by:
                tables.check(margin)
        tables.add_tests([undivided, *margins])
        for variable in request.standardise:
            tables.add_standardised(breakdown(request.groups, request.by), variable)
    unkeyed = {
        name: build_table(RatesResult._layouts[name], findings.parts[name], key_types(main, [])) for name in UNKEYED
    }
    details = {"binomial": binomial, "unit": "births" if binomial else exposure_column(main) or "births"}
    details["causes"] = list(dict.fromkeys(name for each in (groups, *margins) for name in each.causes))
    keys = key_types(groups.crosstab, request.by)
    result = result_of(RatesResult, options, main, runner, findings, keys, unkeyed, **details)
    return suppressed(result, blanks.totals) if blanks else result
