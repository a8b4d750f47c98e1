"""From the options of `jaxapc apc` to its result."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from jaxapc.analyses.apc import identify
from jaxapc.analyses.apc.effects import Effects
from jaxapc.analyses.apc.estimable import add_estimable
from jaxapc.analyses.apc.extents import Extent, LocatingJob, is_large
from jaxapc.analyses.apc.model import Model
from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.nested import Nested
from jaxapc.analyses.apc.observed import add_observed
from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.analyses.apc.polish import add_polish
from jaxapc.analyses.apc.result import ApcResult
from jaxapc.analyses.apc.sensitivity import add_sensitivity
from jaxapc.analyses.apc.setup import Roles, check_terms, set_up
from jaxapc.analyses.apc.spacing import spacing_warnings
from jaxapc.analyses.apc.splines import has_every_knot
from jaxapc.analyses.apc.surface import AGES, YEARS, SingleYears, add_surface
from jaxapc.analyses.apc.table import Setup, Table, set_aside, without_empty_cells
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.kept_fits import kept_fits
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.strata import Findings, Stratum, fit_strata, key_types, result_of, strata_of
from jaxapc.base.arrays import sums
from jaxapc.engine.labels import combinations, key_text, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import listing, plural
from jaxapc.language.events import EXPOSURE
from jaxapc.language.options import as_list
from jaxapc.models.continuous import continuous
from jaxapc.models.covariates import check_uncut, levels_of
from jaxapc.models.dispersion import Dispersion
from jaxapc.models.exposure import odds_of_person_time
from jaxapc.models.sampling import Errors, sample_of
from jaxapc.models.solver import Fit
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free


def apc_job(options: ApcOptions, planner: Planner) -> Job[Result]:
    groups = planner.variables([*as_list(options.by), *as_list(options.compare)])
    check_free((variable.column for variable in groups), ApcResult._layouts)
    named = [name for name in SCALES if name != "cohort" or options.cohort not in (None, "diagonal")]
    roles = Roles(
        planner.variables(options.by, "by"),
        planner.variables(options.compare, "compare"),
        {name: planner.variables(getattr(options, name), name)[0] for name in named},
        planner.variables(options.adjust, "adjust"),
        planner.variables(options.linear, "linear"),
    )
    check_uncut(roles.linear, "--linear")
    check_terms(options, roles)
    groups, numbers = [*roles.by, *roles.compare], [*roles.scales.values(), *roles.linear]
    variables = [*groups, *roles.scales.values(), *roles.adjust, *roles.linear]
    linear = [] if options.needs_cells else roles.linear
    plans = [with_errors(planner.plan(variables, numbers, bounded=options.family == "logistic", continuous=linear))]
    if options.surface:
        years = [replace(roles.scales["age"], edges=AGES), replace(roles.scales["period"], edges=YEARS)]
        plans.append(planner.plan([*groups, *years], years))
    job = Job(plans, partial(_result, options, roles))
    return LocatingJob.of(job, roles.scales, is_large(planner), continuous=bool(roles.linear))


def _result(
    options: ApcOptions,
    roles: Roles,
    crosstabs: list[Crosstab],
    runner: Runner,
    extents: Mapping[str, list[Extent]] = {},
) -> Result:
    crosstab, warnings = crosstabs[0], list[str]()
    with continuous(crosstab, roles.linear, runner) as (linear, sharing):
        setup, table = set_up(options, roles, crosstab, linear, warnings)
        strata = strata_of(crosstab, roles.by)
        tables = [_of_stratum(table, crosstab, stratum, bool(roles.by)) for stratum in strata]
        findings = fit_strata(strata, tables, partial(_fit_stratum, setup, crosstab.two_sources), sharing)
    warnings += spacing_warnings(
        roles.scales, extents, setup.scales["period"], sums(table.codes["period"], table.exposure)
    )
    if options.family == "logistic":
        warnings += odds_of_person_time(crosstab, options.exposure_is)
    findings.notices[:0] = warnings
    if options.surface:
        smoothed = _surfaces(setup, roles, crosstabs[1], runner)
        findings.parts["surface"], findings.converged = (
            smoothed.parts["surface"],
            findings.converged and smoothed.converged,
        )
        findings.notices += smoothed.notices
    keys = key_types(crosstab, [*roles.by, *roles.compare])
    factors = roles.scales | {variable.column: variable for variable in roles.adjust}
    fits = kept_fits(crosstab, findings, factors, roles.linear, roles.by, roles.compare)
    return result_of(ApcResult, options, crosstab, runner, findings, keys, fits, method=options.chosen_method)


def _of_stratum(table: Table, crosstab: Crosstab, stratum: Stratum, is_part: bool) -> Table:
    events, sample = crosstab.tally.measures[stratum.outcome].astype(np.float64), sample_of(crosstab)
    whole = replace(table, events=events, linear=table.linear.of_outcomes(stratum.outcome))
    own = whole.take(stratum.rows) if is_part else whole
    return replace(own, errors=sample.errors(stratum.rows, stratum.outcome) if sample else None)


def _surfaces(setup: Setup, roles: Roles, crosstab: Crosstab, runner: Runner) -> Findings:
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
            1.0 * measures[outcome][rows],
            1.0 * measures[EXPOSURE][rows],
            groups,
            bases,
            setup.options.per or 1,
            setup.options.confidence,
        )
        for _, rows, outcome in strata
    ]
    return fit_strata(strata, tasks, add_surface, runner)


def _fit_stratum(setup: Setup, two_sources: bool, table: Table, findings: Findings) -> None:
    options, method = setup.options, setup.options.chosen_method
    table = without_empty_cells(table, setup, two_sources, findings.notices)
    present, pattern = table.summed(table.codes)
    add_observed(present, setup, findings)
    if method == "median-polish":
        add_polish(present, setup, findings)
        return
    every_knot = [n for n in SCALES if has_every_knot(options, n, len(np.unique(present.codes[n])))]
    as_factors = {"hierarchical": ["age"], "spline": every_knot}
    keep = set_aside(present, setup, as_factors.get(method, SCALES), findings.notices)
    model = Model(setup, table if keep.all() else table.take(keep[pattern]))
    _warn_of_groups(model, present, findings.notices)

    if method == "hierarchical":
        from jaxapc.analyses.apc.hierarchical import hierarchical, hierarchical_inference

        solution = identify.rebased(model, hierarchical(model, findings), identify.given(model))
        dispersion, inference = model.dispersion(solution.fit), hierarchical_inference(model)
        if not options.cell_effect:
            _warn_of_overdispersion(dispersion, "--cell-effect allows for it", findings.notices)
    else:
        full = model.full()
        findings.converged &= full.converged
        solution = _identified(model, full, findings.notices)
        of_full = model.dispersion(full)
        dispersion = of_full if solution.fit.point is full.point else model.dispersion(solution.fit)
        inference = model.inference(dispersion, [])
        solution = replace(solution, fit=model.with_errors(solution.fit))
        _add_full_model(model, of_full, solution, findings)
    Effects(model, present, solution, inference, findings).add_all()

    fit = solution.fit
    findings.converged &= fit.converged
    if not findings.converged:
        findings.notices.append("The fit did not converge. Its numbers are not estimates, and must not be reported.")
    findings.add(
        "summary",
        model.statistics(fit),
        solution.summary,
        cells=len(fit.data),
        unit=fit.data.unit,
        events=model.patterns.events.sum(),
        exposure=model.patterns.exposure.sum(),
        dispersion=inference.dispersion,
        dispersion_df=None if model.errors else inference.df,
        design_df=model.errors and model.errors.df,
        units=model.errors and model.errors.count,
        pearson_dispersion=dispersion.pearson,
        converged=findings.converged,
    )


def _identified(model: Model, full: Fit, warnings: list[str]) -> identify.Solution:
    method = model.options.chosen_method
    if method == "constrained":
        return identify.constrained(model, full)
    if method == "spline":
        return identify.with_drift(model, full)
    solution = identify.ridge(model, full, warnings) if method == "ridge" else identify.intrinsic(model, full)
    return identify.rebased(model, solution, identify.given(model))


def _add_full_model(model: Model, dispersion: Dispersion, solution: identify.Solution, findings: Findings) -> None:
    """What rests on the unpenalised, unconstrained fit."""
    options, full = model.options, model.with_errors(dispersion.fit)
    inference = model.inference(dispersion, findings.notices)
    if model.errors:
        _check_units(model, model.errors, full, findings.notices)
    add_estimable(model, full, inference, findings)
    add_sensitivity(model, full, solution, inference, findings)
    constrained = solution.fit if options.chosen_method == "constrained" else None
    nested = Nested(model, full, constrained, inference, findings)
    nested.add_models()
    if len(model.groups) > 1:
        nested.add_comparisons()
    for name, knots in model.knots.items():
        findings.add("knots", term=name, value=knots)
    if constrained and (extra := full.rank - constrained.rank):
        test = inference.compare(constrained, full)
        findings.notices.append(
            f"--equal sets {plural(extra, 'constraint')} beyond the one that identifies the model, which changes the "
            f"fit (p = {test['p_value']:.3g} against the full model)."
        )
    if not full.df_residual:
        findings.notices.append("The model has as many parameters as there are cells, so it fits them exactly.")
    elif model.errors:
        if model.errors.units is None:
            remedy = "Robust errors for single births do not allow for that. Give --dispersion pearson in their place"
            _warn_of_overdispersion(dispersion, remedy, findings.notices)
    elif options.dispersion == "none":
        _warn_of_overdispersion(dispersion, "--dispersion pearson corrects them", findings.notices)
        if not dispersion.excess():
            _warn_of_doubtful_tests(dispersion, findings)


def _check_units(model: Model, errors: Errors, full: Fit, warnings: list[str]) -> None:
    """Cohorts are passed over: those in the corners of a table always have a single row."""
    errors.check(warnings, full.rank)
    codes = {name: model.patterns.codes[name] for name in ("age", "period", *model.setup.factors)}
    errors.check_levels(warnings, full, codes, lambda name, levels: model.setup.described(name, levels)["level"])


def _warn_of_overdispersion(dispersion: Dispersion, remedy: str, warnings: list[str]) -> None:
    if excess := dispersion.excess():
        warnings.append(
            f"The data are overdispersed (Pearson chi-square / df = {excess:.3g}), so the standard errors are too "
            f"small. {remedy}."
        )


def _warn_of_doubtful_tests(dispersion: Dispersion, findings: Findings) -> None:
    doubtful = [
        test["term"]
        for test in findings.parts.get("tests", ())
        if test["hypothesis"] == "no effect"
        and test["term"] in SCALES
        and not test["depends_on_constraint"]
        and dispersion.overturns(test["statistic"], test["df"])
    ]
    if doubtful:
        findings.notices.append(
            f"The data may be overdispersed (Pearson chi-square / df = {dispersion.pearson:.3g}), though there are too "
            f"few cells to be sure. The evidence for {listing(doubtful)} rests on that: p is below 0.05 here, but not "
            "with --dispersion pearson. Report that fit, unless you trust that the counts vary only by chance."
        )


def _warn_of_groups(model: Model, present: Table, warnings: list[str]) -> None:
    setup = model.setup
    if lost := [key_text(setup.groups[g]) for g in present.groups if g not in model.groups]:
        warnings.append(f"The group {listing(lost)} has too few events to estimate any effect, and was left out.")
    if setup.groups[0] and not any(setup.bases[g] in model.groups for g in model.groups):
        warnings.append("The reference group of --compare has no estimates here, so the groups were not compared.")
    if setup.options.chosen_method in ("intrinsic", "ridge"):
        differing = [
            n for n in SCALES if any(len(model.levels(g, n)) < len(model.levels(None, n)) for g in model.groups)
        ]
        if differing:
            warnings.append(
                f"The groups differ in their levels of {' and '.join(differing)}. Each group's effects are "
                "measured from the mean of its own levels, so ratios between the groups do not compare like with like. "
                "Keep the levels that they share with --where, use wider groups, or use --method constrained."
            )
