"""From the options of `jaxapc decompose` to its result."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxapc.analyses.decompose.followed import errors_by_interval, followed_together, spread_of_exits
from jaxapc.analyses.decompose.options import DecomposeOptions
from jaxapc.analyses.decompose.parts import add_pair
from jaxapc.analyses.decompose.result import SET_ASIDE, DecomposeResult, interval_label
from jaxapc.analyses.decompose.sides import Decomposition, Group, Leaving
from jaxapc.analyses.follow_up.exits import exits_of, timed_plan
from jaxapc.analyses.follow_up.time_checks import unit_advice
from jaxapc.analyses.follow_up.times import rising_hours, time_text, users_unit
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.specification import specification_of
from jaxapc.analyses.strata import Findings, Stratum, fit_strata, key_types, result_of, strata_of
from jaxapc.base.arrays import Floats, sums
from jaxapc.base.messages import Message, message_of, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.keys import group
from jaxapc.engine.counting.request import TIME, Request
from jaxapc.engine.counting.saved import descriptions
from jaxapc.engine.labels import cell_text
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import ModelError, OptionError
from jaxapc.language.events import Event, internal_name
from jaxapc.language.options import assignments
from jaxapc.language.variables import Variable
from jaxapc.models.continuous import continuous
from jaxapc.models.families import FAMILIES
from jaxapc.models.formula import Formula, check_among, references_in
from jaxapc.models.levels import levels_of
from jaxapc.models.observations import Observations
from jaxapc.models.risk_sets import by_interval
from jaxapc.models.sampling import sample_of
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free

_ROWS = Event(internal_name("rows"), None, internal=True)  # counted for --means rows


class _Roles(NamedTuple):
    by: list[Variable]
    between: list[Variable]  # one, or none
    groups: list[str]
    formula: Formula
    references: dict[str, str]  # for --coding dummy. The fits themselves need none.
    sets: dict[str, list[str]]


def _roles(options: DecomposeOptions, planner: Planner) -> _Roles:
    between = assignments(options.between, "between", "smoke=1,0")
    if between and (len(between) > 1 or len(between[0][1]) != 2):
        raise OptionError(Message("{--between} takes one variable and two of its levels, as in smoke=1,0."))
    formula, references = Formula.of(options, planner), references_in(options.reference)
    sets = assignments(options.set, "set", "social=education,race")
    every = ["intercept", SET_ASIDE, *formula.kinds, *(name for name, _ in sets)]
    if twice := [name for i, name in enumerate(every) if name in every[:i]]:
        raise OptionError(f"Two terms or sets would be called {twice[0]!r}.")
    check_among((member for _, members in sets for member in members), formula.kinds, "set", "a covariate")
    check_among(references, [variable.column for variable in formula.factors], "reference", "a categorical covariate")
    by, variables = planner.variables(options.by, "by"), planner.variables([name for name, _ in between], "between")
    return _Roles(by, variables, between[0][1] if between else [], formula, references, dict(sets))


def decompose_job(options: DecomposeOptions, planner: Planner) -> Job[Result]:
    roles = _roles(options, planner)
    check_free((variable.column for variable in roles.by), DecomposeResult._layouts)
    variables, linear = [*roles.by, *roles.between, *roles.formula.variables], roles.formula.continuous
    required, bounded = [*roles.between, *linear], FAMILIES[options.family].is_binomial
    if options.intervals is not None:
        plan = timed_plan(options, planner, variables, linear, rising_hours(options.intervals, "intervals")[-1])
    elif options.means == "exposure":
        plan = planner.plan(variables, required, bounded, continuous=linear)
    elif descriptions(planner.source):
        raise OptionError(Message("{--means rows} needs the rows themselves, which saved cells no longer have."))
    else:
        plan = planner.plan(variables, required, bounded, amend=_with_rows)
    return Job([with_errors(plan)], partial(_result, options, roles))


def _with_rows(request: Request) -> Request:
    return replace(request, events=(*request.events, _ROWS))


def _result(options: DecomposeOptions, roles: _Roles, crosstabs: list[Crosstab], runner: Runner) -> Result:
    (crosstab,), formula, notices = crosstabs, roles.formula, list[Notice]()
    strata = strata_of(crosstab, roles.by)
    with continuous(crosstab, formula.continuous, runner) as (linear, sharing):
        whole = Observations.of(crosstab, formula.factors, linear)
        references = {name: whole.factors[name].find(text) for name, text in roles.references.items()}
        specification = specification_of(options, FAMILIES[options.family], formula, crosstab, whole)
        is_timed = options.intervals is not None
        decomposition = Decomposition(
            specification,
            references if options.coding == "dummy" else None,
            roles.sets,
            of_counts=bool(roles.between and options.exposure),
            with_make_up=(is_timed or specification.births) and not options.fixed_covariates,
            model_errors=options.error_kind == "model",
            in_hours=is_timed and not specification.family.is_binomial,
            keys=[variable.column for variable in roles.by],
        )
        if roles.between:
            groups = _groups(roles, crosstab, strata, whole)
        else:
            groups = _intervals(options, crosstab, strata, whole, notices)
        findings = fit_strata(strata, groups, partial(_decompose, decomposition), sharing)
    findings.notices[:0] = notices
    details: dict[str, Any] = {"make_up": decomposition.with_make_up, "unshared": _unshared(findings.notices)}
    return result_of(DecomposeResult, options, crosstab, runner, findings, key_types(crosstab, roles.by), **details)


def _unshared(notices: list[Notice]) -> list[dict[str, Any]]:
    """Return the facts on levels that only one group has. The finding gives them even if the warning is ignored."""
    found = [notice.facts for notice in notices if notice.code == "level-in-one-group"]
    return [{name: facts[name] for name in ("term", "group", "whole_rate")} for facts in found]


def _groups(roles: _Roles, crosstab: Crosstab, strata: list[Stratum], whole: Observations) -> list[list[Group]]:
    levels, member = levels_of(crosstab, roles.between[0])
    try:
        chosen = [levels.find(text) for text in roles.groups]
    except OptionError as error:
        raise OptionError(Message("A group of {--between} does not occur: {cause}", cause=message_of(error))) from None
    if chosen[0] == chosen[1]:
        raise OptionError(Message("{--between} needs two different groups."))
    if _ROWS.name in crosstab.tally.measures:
        whole = replace(whole, rows=crosstab.tally.measures[_ROWS.name].astype(float))
    pairs = []
    for _, cells, outcome in strata:
        cells = cells[np.isin(member[cells], chosen)]
        both = whole.of_stratum(crosstab, cells, outcome)
        pairs.append([Group(levels.labels[g], levels.labels[g], both.take(member[cells] == g)) for g in chosen])
    return pairs


def _intervals(
    options: DecomposeOptions, crosstab: Crosstab, strata: list[Stratum], whole: Observations, notices: list[Notice]
) -> list[list[Group]]:
    """For each stratum and interval, those at risk by combination of covariates."""
    factors = [factor for name, factor in crosstab.tally.factors.items() if name != TIME]
    variables = [variable for variable in crosstab.variables if variable.name != TIME]
    cell, examples = group([f.codes for f in factors], [len(f.levels) for f in factors], len(crosstab.tally))
    untimed, unit, edges = (
        whole.take(examples),
        users_unit(options.settings()),
        rising_hours(options.intervals, "intervals"),
    )
    in_hours = not FAMILIES[options.family].is_binomial
    by_outcome = {}
    for outcome in dict.fromkeys(stratum.outcome for stratum in strata):
        (exits,) = exits_of([crosstab], outcome, options, edges, notices)
        if len(exits.knots) < 3:
            advice = unit_advice(np.array(edges), options)
            raise OptionError(
                Message("Fewer than two of the intervals can be seen in these times. {advice}", advice=advice)
            )
        if not in_hours:
            notices += _unequal_widths(exits.knots, unit)
        columns = by_interval(
            exits, exits.interval, cell, len(examples), lambda i: cell_text(crosstab, variables, examples[i])
        )
        by_outcome[outcome] = exits, columns | {"spread": spread_of_exits(exits, cell, len(examples))}
    sampled, found = sample_of(crosstab), []
    for _, rows, outcome in strata:
        exits, columns = by_outcome[outcome]
        deaths, exposure = columns["deaths"], columns["person_hours" if in_hours else "at_risk"]
        followed = errors_by_interval(sampled.errors(rows, outcome), exits, rows, in_hours) if sampled else None
        in_stratum, groups = sums(cell[rows], None, len(examples)) > 0, []
        for i, (start, end) in enumerate(pairwise(exits.knots)):
            errors = followed[i].merged(cell[rows]) if followed else None
            cells = replace(untimed, events=deaths[:, i], exposure=exposure[:, i], errors=errors)
            at_risk = in_stratum & (cells.exposure + cells.events > 0)
            entering, censored = columns["at_risk"][at_risk, i], columns["censored"][at_risk, i]
            staying = np.maximum(entering - censored - deaths[at_risk, i], 0)
            leaving = Leaving(np.flatnonzero(at_risk), censored, staying, columns["spread"][at_risk, i], end - start)
            groups.append(
                Group(f"[{start:g}, {end:g})", interval_label(start, end, unit), cells.take(at_risk), leaving)
            )
        found.append(groups)
    return found


def _unequal_widths(edges: Floats, unit: str) -> list[Notice]:
    for first, second in pairwise(np.diff(edges)):
        if not np.isclose(first, second, rtol=0.02):
            notice = Notice(
                "unequal-intervals",
                "The intervals are of unequal width ({first}, then {second}). {--family logistic} compares "
                "probabilities of dying, which grow with the width, so the coefficients part and the shares partly "
                "measure the widths. Use {rates}, which compares rates, or intervals of equal width.",
                first=time_text(first, unit),
                second=time_text(second, unit),
                rates=remedy(family="poisson"),
            )
            return [notice]
    return []


def _decompose(decomposition: Decomposition, groups: list[Group], findings: Findings) -> None:
    """One pair of intervals that fails does not lose the others."""
    failures = []
    for pair in pairwise(groups):
        needs_units = pair[0].leaving and decomposition.with_make_up and decomposition.model_errors
        try:
            add_pair(followed_together(pair, decomposition.in_hours) if needs_units else pair, decomposition, findings)
        except ModelError as error:
            failures.append((pair, error))
    if len(failures) == len(groups) - 1:
        raise failures[0][1]
    for (first, second), failure in failures:
        findings.converged = False
        findings.notices.append(
            Notice(
                "pair-not-fitted",
                "{first} against {second} was not fitted. {cause}",
                first=first.label,
                second=second.label,
                cause=message_of(failure),
            )
        )
        findings.add("summary", group_a=first.key, group_b=second.key, converged=False)
