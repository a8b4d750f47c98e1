"""From the options of `jaxapc decompose` to its result."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.decompose.followed import errors_by_interval
from jaxapc.analyses.decompose.options import DecomposeOptions
from jaxapc.analyses.decompose.parts import add_pair
from jaxapc.analyses.decompose.result import SET_ASIDE, DecomposeResult, interval_label
from jaxapc.analyses.decompose.sides import Covariates, Sample
from jaxapc.analyses.follow_up.exits import exits_of, timed_plan
from jaxapc.analyses.follow_up.time_checks import unit_advice
from jaxapc.analyses.follow_up.times import rising_hours, time_text, users_unit
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.strata import Findings, Stratum, fit_strata, key_types, result_of, strata_of
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.engine.cells.keys import group
from jaxapc.engine.counting.request import TIME, Request
from jaxapc.engine.counting.saved import descriptions
from jaxapc.engine.labels import cell_text, find_level
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import ModelError, OptionError, suggestion
from jaxapc.language.events import EXPOSURE, Event
from jaxapc.language.options import assignments
from jaxapc.language.variables import Variable
from jaxapc.models.continuous import Continuous, continuous
from jaxapc.models.covariates import check_uncut, factor_levels, levels_of
from jaxapc.models.risk_sets import by_interval
from jaxapc.models.sampling import sample_of
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free

_ROWS = " rows"


class _Roles(NamedTuple):
    by: list[Variable]
    between: list[Variable]  # one, or none
    adjust: list[Variable]
    linear: list[Variable]
    groups: list[str]


def decompose_job(options: DecomposeOptions, planner: Planner) -> Job[Result]:
    between = assignments(options.between, "--between", "smoke=1,0")
    if between and (len(between) > 1 or len(between[0][1]) != 2):
        raise OptionError("--between takes one variable and two of its levels, as in smoke=1,0.")
    roles = _Roles(
        planner.variables(options.by, "by"),
        planner.variables([name for name, _ in between], "between"),
        planner.variables(options.adjust, "adjust"),
        planner.variables(options.linear, "linear"),
        between[0][1] if between else [],
    )
    check_uncut(roles.linear, "--linear")
    check_free((variable.column for variable in roles.by), DecomposeResult._layouts)
    _check_names(options, roles)
    variables = [*roles.by, *roles.between, *roles.adjust, *roles.linear]
    if options.intervals is not None:
        plan = timed_plan(options, planner, variables, roles.linear, rising_hours(options.intervals, "--intervals")[-1])
        return Job([with_errors(plan)], partial(_result, options, roles))
    if options.means == "rows" and descriptions(planner.source):
        raise OptionError("--means rows needs the rows themselves, which saved cells no longer have.")

    def with_rows(request: Request) -> Request:
        if options.means != "rows":
            return request
        return replace(request, events=(*request.events, Event(_ROWS, None, internal=True)))

    required, linear = [*roles.between, *roles.linear], [] if options.means == "rows" else roles.linear
    plan = planner.plan(variables, required, options.family == "logistic", amend=with_rows, continuous=linear)
    return Job([with_errors(plan)], partial(_result, options, roles))


def _check_names(options: DecomposeOptions, roles: _Roles) -> None:
    factors = [variable.column for variable in roles.adjust]
    names = [*factors, *(variable.column for variable in roles.linear)]
    sets = assignments(options.set, "--set", "social=education,race")
    every = ["intercept", SET_ASIDE, *names, *(name for name, _ in sets)]
    if twice := [name for i, name in enumerate(every) if name in every[:i]]:
        raise OptionError(f"Two terms or sets would be called {twice[0]!r}.")
    for member in (member for _, members in sets for member in members):
        if member not in names:
            raise OptionError(f"--set names {member!r}, which is not a covariate. {suggestion(member, names)}")
    for name, _ in assignments(options.reference, "--reference", "race=white"):
        if name not in factors:
            raise OptionError(f"--reference names {name!r}, which is not in --adjust. {suggestion(name, factors)}")


def _result(options: DecomposeOptions, roles: _Roles, crosstabs: list[Crosstab], runner: Runner) -> Result:
    crosstab, cells = crosstabs[0], len(crosstabs[0].tally)
    found = [factor_levels(crosstab, variable) for variable in roles.adjust]
    factors = {levels.name: levels for levels, _ in found}
    references = {
        name: find_level(given[0], factors[name].labels, name, factors[name].values.tolist())
        for name, given in assignments(options.reference, "--reference", "race=white")
    }
    covariates = Covariates(
        options.family,
        list(factors.values()),
        [variable.column for variable in roles.linear],
        references if options.coding == "dummy" else None,
        dict(assignments(options.set, "--set", "social=education,race")),
        of_counts=bool(roles.between and options.exposure),
    )
    codes = np.array([codes for _, codes in found], np.int32).reshape(-1, cells)
    strata, warnings = strata_of(crosstab, roles.by), list[str]()
    with continuous(crosstab, roles.linear, runner) as (linear, sharing):
        if roles.between:
            samples = _groups(roles, crosstab, strata, codes, linear)
        else:
            samples = _intervals(options, crosstab, strata, codes, linear, warnings)
        findings = fit_strata(strata, samples, partial(_decompose, covariates, options.confidence), sharing)
    findings.notices[:0] = warnings
    return result_of(DecomposeResult, options, crosstab, runner, findings, key_types(crosstab, roles.by))


def _groups(
    roles: _Roles, crosstab: Crosstab, strata: list[Stratum], codes: Ints, linear: Continuous
) -> list[list[Sample]]:
    levels, member = levels_of(crosstab, roles.between[0])
    try:
        chosen = [find_level(text, levels.labels, levels.name, levels.values.tolist()) for text in roles.groups]
    except OptionError as error:
        raise OptionError(f"A group of --between does not occur: {error}") from None
    if chosen[0] == chosen[1]:
        raise OptionError("--between needs two different groups.")
    measures = crosstab.tally.measures
    exposure, mass = 1.0 * measures[EXPOSURE], 1.0 * measures.get(_ROWS, measures[EXPOSURE])
    sampled, pairs = sample_of(crosstab), []
    for _, rows, outcome in strata:
        rows = rows[np.isin(member[rows], chosen)]
        both = Sample("", "", codes, linear.of_outcomes(outcome), 1.0 * measures[outcome], exposure, mass).take(rows)
        both = replace(both, errors=sampled.errors(rows, outcome) if sampled else None)
        named = ((g, replace(both, key=levels.labels[g], label=levels.labels[g])) for g in chosen)
        pairs.append([sample.take(member[rows] == g) for g, sample in named])
    return pairs


def _intervals(
    options: DecomposeOptions,
    crosstab: Crosstab,
    strata: list[Stratum],
    codes: Ints,
    linear: Continuous,
    warnings: list[str],
) -> list[list[Sample]]:
    """Those at risk in each interval, by combination of covariates."""
    factors = [factor for name, factor in crosstab.tally.factors.items() if name != TIME]
    variables = [variable for variable in crosstab.variables if variable.name != TIME]
    cell, examples = group([f.codes for f in factors], [len(f.levels) for f in factors], len(crosstab.tally))
    whole, exits_by_outcome, unit = {}, {}, users_unit(options.settings())
    edges = rising_hours(options.intervals, "--intervals")
    for outcome in dict.fromkeys(stratum.outcome for stratum in strata):
        (exits,) = exits_of([crosstab], outcome, options, edges, warnings)
        if len(exits.knots) < 3:
            advice = unit_advice(np.array(edges), options)
            raise OptionError(f"Fewer than two of the intervals can be seen in these times. {advice}")
        if options.family == "logistic":
            warnings += _unequal_widths(exits.knots, unit)
        exits_by_outcome[outcome] = exits
        columns = by_interval(
            exits, exits.interval, cell, len(examples), lambda i: cell_text(crosstab, variables, examples[i])
        )
        exposure = columns["person_hours" if options.family == "poisson" else "at_risk"]
        whole[outcome] = [
            Sample(
                f"[{start:g}, {end:g})",
                interval_label(start, end, unit),
                codes[:, examples],
                linear.take(examples),
                columns["deaths"][:, i],
                exposure[:, i],
                exposure[:, i],
            )
            for i, (start, end) in enumerate(pairwise(exits.knots))
        ]
    sampled, found = sample_of(crosstab), []
    for _, rows, outcome in strata:
        samples = whole[outcome]
        if sampled:
            errors, exits = sampled.errors(rows, outcome), exits_by_outcome[outcome]
            followed = errors_by_interval(errors, exits, rows, options.family == "poisson")
            samples = [replace(s, errors=own.merged(cell[rows])) for s, own in zip(samples, followed, strict=True)]
        found.append([sample.take(sums(cell[rows], None, len(examples)) > 0) for sample in samples])
    return found


def _unequal_widths(edges: Floats, unit: str) -> list[str]:
    for first, second in pairwise(np.diff(edges)):
        if not np.isclose(first, second, rtol=0.02):
            return [
                f"The intervals are of unequal width ({time_text(first, unit)}, then {time_text(second, unit)}). "
                "--family logistic compares probabilities of dying, which grow with the width, so the coefficients "
                "part and the shares partly measure the widths. Use --family poisson, which compares rates, or "
                "intervals of equal width."
            ]
    return []


def _decompose(covariates: Covariates, confidence: float, samples: list[Sample], findings: Findings) -> None:
    """One pair of intervals that fails does not lose the others."""
    failures = []
    for pair in pairwise(samples):
        try:
            add_pair(list(pair), covariates, confidence, findings)
        except ModelError as error:
            failures.append((pair, error))
    if len(failures) == len(samples) - 1:
        raise failures[0][1]
    for (first, second), failure in failures:
        findings.converged = False
        findings.notices.append(f"{first.label} against {second.label} was not fitted. {failure}")
        findings.add("summary", group_a=first.key, group_b=second.key, converged=False)
