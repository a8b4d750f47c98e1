"""From the options of `jaxapc apc` to its result."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxapc.analyses.apc import identify
from jaxapc.analyses.apc.effects import Effects
from jaxapc.analyses.apc.estimable import add_estimable
from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.nested import Nested
from jaxapc.analyses.apc.observed import add_observed
from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.analyses.apc.polish import add_polish
from jaxapc.analyses.apc.result import ApcResult
from jaxapc.analyses.apc.sensitivity import add_sensitivity
from jaxapc.analyses.apc.setup import ApcVariables, Setup, set_up
from jaxapc.analyses.apc.spacing import spacing_notices
from jaxapc.analyses.apc.surface import AGES, YEARS, SingleYears, add_surface
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.kept_fits import kept_fits
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.strata import Findings, fit_strata, key_types, result_of, strata_of
from jaxapc.base.arrays import sums
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.labels import combinations, key_text, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.language.events import EXPOSURE
from jaxapc.language.options import as_list
from jaxapc.models.continuous import continuous
from jaxapc.models.exposure import odds_of_person_time
from jaxapc.models.families import FAMILIES
from jaxapc.models.levels import levels_of
from jaxapc.models.near_separation import near_separation
from jaxapc.models.observations import Observations
from jaxapc.models.regression import not_converged
from jaxapc.models.solver import Fit
from jaxapc.models.uncertainty import Uncertainty
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free


def apc_job(options: ApcOptions, planner: Planner) -> Job[Result]:
    keys = planner.variables([*as_list(options.by), *as_list(options.compare)])
    check_free((variable.column for variable in keys), ApcResult._layouts)
    roles = ApcVariables.of(options, planner)
    groups, scales, linear = [*roles.by, *roles.compare], roles.scales, roles.formula.continuous
    located = tuple(scales[name] for name in ("age", "period") if scales[name].edges)
    plan = planner.plan(
        [*groups, *scales.values(), *roles.formula.variables],
        [*scales.values(), *linear],
        bounded=FAMILIES[options.family].is_binomial,
        amend=partial(replace, located=located),
        continuous=[] if options.needs_cells else linear,
    )
    plans = [with_errors(plan)]
    if options.surface:
        years = [replace(scales["age"], edges=AGES), replace(scales["period"], edges=YEARS)]
        plans.append(planner.plan([*groups, *years], years))
    return Job(plans, partial(_result, options, roles))


def _result(options: ApcOptions, roles: ApcVariables, crosstabs: list[Crosstab], runner: Runner) -> Result:
    crosstab, formula, notices = crosstabs[0], roles.formula, list[Notice]()
    with continuous(crosstab, formula.continuous, runner) as (linear, sharing):
        setup, whole = set_up(options, roles, crosstab, linear, notices)
        strata = strata_of(crosstab, roles.by)
        parts = [whole.of_stratum(crosstab, stratum.rows, stratum.outcome) for stratum in strata]
        findings = fit_strata(strata, parts, partial(_fit_stratum, setup), sharing)
    by_period = sums(whole.codes["period"], whole.exposure)
    notices += spacing_notices(options, roles.scales, crosstab.spreads, setup.scales["period"], by_period)
    if setup.specification.family.is_binomial:
        notices += odds_of_person_time(crosstab, options.exposure_is)
    findings.notices[:0] = notices
    if options.surface:
        smoothed = _surfaces(setup, roles, crosstabs[1], runner)
        findings.parts["surface"] = smoothed.parts["surface"]
        findings.converged &= smoothed.converged
        findings.notices += smoothed.notices
    keys = key_types(crosstab, [*roles.by, *roles.compare])
    factors = roles.scales | {variable.column: variable for variable in formula.factors}
    fits = kept_fits(crosstab, findings, factors, formula.continuous, roles.by, roles.compare)
    return result_of(ApcResult, options, crosstab, runner, findings, keys, fits, method=options.chosen_method)


def _surfaces(setup: Setup, roles: ApcVariables, crosstab: Crosstab, runner: Runner) -> Findings:
    members, groups = combinations({v.column: labelled(crosstab, v) for v in roles.compare}, len(crosstab.tally))
    based = {
        key_text(key): setup.groups[base]
        for key, base in zip(setup.groups, setup.bases, strict=True)
        if base is not None
    }
    bases = [groups.index(based[key_text(key)]) if key_text(key) in based else None for key in groups]
    age, year = (
        levels.values[codes] for levels, codes in (levels_of(crosstab, roles.scales[n]) for n in ("age", "period"))
    )
    measures, strata = crosstab.tally.measures, strata_of(crosstab, roles.by)
    tasks = [
        SingleYears(
            members[rows],
            age[rows],
            year[rows],
            measures[outcome][rows].astype(float),
            measures[EXPOSURE][rows].astype(float),
            groups,
            bases,
            setup.options.per or 1,
            setup.options.confidence,
        )
        for _, rows, outcome in strata
    ]
    return fit_strata(strata, tasks, add_surface, runner)


def _fit_stratum(setup: Setup, cells: Observations, findings: Findings) -> None:
    method, notices = setup.options.chosen_method, findings.notices
    present = cells.usable(setup.specification.family, setup.specification.two_sources, notices)
    table = present.summed(SCALES)[0]
    add_observed(table, setup, findings)
    if method == "median-polish":
        add_polish(table, setup, findings)
        return
    model = ApcModel(setup, present, notices)
    _check_groups(model, table, notices)

    if method == "hierarchical":
        from jaxapc.analyses.apc.hierarchical import hierarchical, hierarchical_inference

        solution = identify.rebased(model, hierarchical(model, findings), identify.given(model))
        uncertainty, inference = model.uncertainty(solution.fit), hierarchical_inference(model)
        if not setup.options.cell_effect:
            uncertainty.check_dispersion(
                notices, advice=Message("{cells} allows for it.", cells=remedy(cell_effect=True))
            )
    else:
        full = model.full()
        findings.converged &= full.converged
        solution = _identified(model, full, notices)
        uncertainty = model.uncertainty(solution.fit)
        solution, inference = replace(solution, fit=uncertainty.fit), uncertainty.inference
        _add_full_model(model, model.uncertainty(full), solution, findings)
    Effects(model, table, solution, inference, findings).add_all()

    findings.converged &= solution.fit.converged
    if not findings.converged:
        notices.append(not_converged())
    findings.add("summary", uncertainty.summary(), solution.summary, converged=findings.converged)


def _identified(model: ApcModel, full: Fit, notices: list[Notice]) -> identify.Solution:
    method = model.options.chosen_method
    if method == "constrained":
        return identify.constrained(model, full)
    if method == "spline":
        return identify.with_drift(model, full)
    solution = identify.ridge(model, full, notices) if method == "ridge" else identify.intrinsic(model, full)
    return identify.rebased(model, solution, identify.given(model))


def _add_full_model(model: ApcModel, uncertainty: Uncertainty, solution: identify.Solution, findings: Findings) -> None:
    """Add what rests on the unpenalised, unconstrained fit."""
    full, inference = uncertainty.fit, uncertainty.inference
    uncertainty.check_errors(findings.notices, ("age", "period"))  # the corner cohorts always have a single row
    add_estimable(model, full, inference, findings)
    add_sensitivity(model, full, solution, inference, findings)
    constrained = solution.fit if model.options.chosen_method == "constrained" else None
    nested = Nested(model, uncertainty, constrained, findings)
    nested.add_models()
    if len(model.groups) > 1:
        nested.add_comparisons()
    for name, knots in model.knots.items():
        findings.add("knots", term=name, value=knots)
    if constrained and full.rank > constrained.rank:
        findings.notices.append(
            Notice(
                "extra-constraints",
                "{--equal} sets {extra:# constraint} beyond the one that identifies the model, which changes the fit "
                "(p = {p_value:.3g} against the full model).",
                extra=full.rank - constrained.rank,
                p_value=inference.compare(constrained, full)["p_value"],
            )
        )
    untested = [
        t["term"] for t in findings.parts["tests"] if t["term"] and np.isnan(t["p_value"]) and t["statistic"] >= 0
    ]
    uncertainty.check_gaps(findings.notices, untested)
    findings.notices += near_separation(model.regression.model, uncertainty.plain_fit)
    if not full.df_residual:
        findings.notices.append(
            Notice("saturated-model", "The model has as many parameters as there are cells, so it fits them exactly.")
        )
        return
    tests = [test for test in findings.parts.get("tests", ()) if not test["depends_on_constraint"]]
    of_scales = [test for test in tests if test["hypothesis"] == "no effect" and test["term"] in SCALES]
    uncertainty.check_dispersion(findings.notices, of_scales)


def _check_groups(model: ApcModel, present: Observations, notices: list[Notice]) -> None:
    setup = model.setup
    if lost := [key_text(setup.groups[g]) for g in present.groups if g not in model.groups]:
        notices.append(
            Notice(
                "group-left-out",
                "The group {groups:list} has too few events to estimate any effect, and was left out.",
                groups=lost,
            )
        )
    if setup.groups[0] and not any(setup.bases[g] in model.groups for g in model.groups):
        notices.append(
            Notice(
                "no-base-group",
                "The reference group of {--compare} has no estimates here, so the groups were not compared.",
            )
        )
    differing = [n for n in SCALES if any(len(model.levels(g, n)) < len(model.levels(None, n)) for g in model.groups)]
    if differing and setup.options.chosen_method in ("intrinsic", "ridge"):
        notices.append(
            Notice(
                "groups-differ-in-levels",
                "The groups differ in their levels of {scales}. Each group's effects are measured from the mean of its "
                "own levels, so ratios between the groups do not compare like with like. Keep the levels that they "
                "share with {--where}, use wider groups, or use {--method constrained}.",
                scales=" and ".join(differing),
            )
        )
