"""From the options of `jaxapc regress` to its result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxapc.analyses.jobs import Job
from jaxapc.analyses.kept_fits import kept_fits
from jaxapc.analyses.regress.codings import References, choose_references, codings_of
from jaxapc.analyses.regress.columns import Table
from jaxapc.analyses.regress.effects import Listed, effects_of
from jaxapc.analyses.regress.equation import regression_equation, spline_curves
from jaxapc.analyses.regress.formula import Formula, term_text
from jaxapc.analyses.regress.margins import Margins
from jaxapc.analyses.regress.model import Model
from jaxapc.analyses.regress.negative_binomial import negative_binomial
from jaxapc.analyses.regress.options import MOST_MARGINS, NEGATIVE_BINOMIAL, RegressOptions
from jaxapc.analyses.regress.patterns import Patterns, set_aside
from jaxapc.analyses.regress.result import RegressResult
from jaxapc.analyses.regress.rows import by_rows, excess_between_rows, is_small_table, row_counts
from jaxapc.analyses.regress.wald import term_tests
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.strata import Findings, Stratum, fit_strata, key_types, result_of, strata_of
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import listing
from jaxapc.models.continuous import continuous
from jaxapc.models.dispersion import Dispersion
from jaxapc.models.exposure import holds_births
from jaxapc.models.inference import Inference, as_ratio, fit_statistics
from jaxapc.models.sampling import Errors, sample_of
from jaxapc.models.solver import Fit
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free


class Setup(NamedTuple):
    """What all strata share."""

    options: RegressOptions
    formula: Formula
    references: References
    two_sources: bool
    births: bool  # the exposure is a number of births
    rows_vary: bool  # the rows within cells are overdispersed, which has been said

    @property
    def family(self) -> str:
        """Of the likelihood kernels."""
        return "logistic" if self.options.family == "logistic" else "poisson"


def regress_job(options: RegressOptions, planner: Planner) -> Job[Result]:
    formula = Formula.of(options, planner)
    check_free((variable.column for variable in formula.by), RegressResult._layouts)
    variables = [*formula.by, *formula.factors, *formula.continuous]
    logistic = options.family == "logistic"
    plan = planner.plan(variables, formula.continuous, bounded=logistic, continuous=formula.continuous)
    if options.family == NEGATIVE_BINOMIAL:
        plan = by_rows(replace(plan, options=replace(options, exposure_is="time")))  # a row is the unit, not a birth
        plans = [with_errors(plan) if options.cluster else plan]
    else:
        plans = [with_errors(plan)]
        if options.error_kind == "model" and is_small_table(plan):
            plans.append(by_rows(plan))
    return Job(plans, partial(_result, options, formula))


def _result(options: RegressOptions, formula: Formula, crosstabs: list[Crosstab], runner: Runner) -> Result:
    crosstab = crosstabs[0]
    excess = excess_between_rows(crosstabs[1], options.family == "logistic") if crosstabs[1:] else None
    with continuous(crosstab, formula.continuous, runner) as (covariates, sharing):
        whole = Table.of(crosstab, formula, covariates)
        setup = Setup(
            replace(options, source="", events_from=None, client=None),  # workers get the cells, not the records
            formula,
            choose_references(formula, whole),
            crosstab.two_sources,
            births=options.family == "logistic" or holds_births(crosstab, options.exposure_is),
            rows_vary=bool(excess),
        )
        strata = strata_of(crosstab, formula.by)
        findings = fit_strata(strata, _tables(options, whole, crosstab, strata), partial(_fit_stratum, setup), sharing)
    if excess:
        findings.notices.append(
            "The data are overdispersed: rows that share their covariates differ more than by chance (Pearson "
            f"chi-square / df = {excess:.3g}), so the standard errors may be too small. Adjust for what sets those "
            "rows apart, or allow for it with --family negative-binomial or --cluster."
        )
    details: dict[str, Any] = {"births": setup.births}
    if options.family == NEGATIVE_BINOMIAL and options.error_kind == "robust":
        details["errors"] = "Standard errors are robust (HC0), with one row of the table as the unit."
    factors = {variable.column: variable for variable in formula.factors}
    fits = kept_fits(crosstab, findings, factors, formula.continuous, formula.by)
    keys = key_types(crosstab, formula.by)
    return result_of(RegressResult, options, crosstab, runner, findings, keys, fits, **details)


def _tables(options: RegressOptions, whole: Table, crosstab: Crosstab, strata: list[Stratum]) -> list[Table]:
    if options.family == NEGATIVE_BINOMIAL:
        errors = Errors("robust") if options.error_kind == "robust" else None
        whole = replace(whole, rows=row_counts(crosstab), errors=errors)
    tables = [whole]
    if len(strata) > 1:
        events = {name: crosstab.tally.measures[name].astype(np.float64) for name in crosstab.outcomes}
        tables = [
            replace(whole, events=events[outcome], covariates=whole.covariates.of_outcomes(outcome)).take(rows)
            for _, rows, outcome in strata
        ]
    if sample := sample_of(crosstab):
        tables = [
            replace(table, errors=sample.errors(stratum.rows, stratum.outcome))
            for table, stratum in zip(tables, strata, strict=True)
        ]
    return tables


def _fit_stratum(setup: Setup, present: Table, findings: Findings) -> None:
    formula, warnings = setup.formula, findings.notices
    present = present.checked(setup.family, setup.two_sources, warnings)
    survey = setup.options.error_kind == "survey"
    boundaries, keep = set_aside(present.patterns, formula.terms, setup.family, setup.births, survey, warnings)
    table = present.of_patterns(keep)
    model = Model(formula.terms, codings_of(formula, setup.references, table))
    data, design = table.data(setup.family, model.columns(table.patterns)), model.design(table.patterns)
    model.check_main_effects(data, design)
    fit = model.fit(data, design)
    errors = table.errors and table.errors.for_fit(table.pattern)
    if setup.options.family == NEGATIVE_BINOMIAL:
        fit, errors, statistics = negative_binomial(model, table, fit, errors, warnings)
    else:
        statistics = _statistics(setup, fit, errors, warnings)
    inference = Inference()
    if errors:
        _check_units(errors, fit, table.patterns, formula, warnings)
        fit, inference = errors.applied(fit), errors.inference
    inference = inference.at(setup.options.confidence)

    effects = effects_of(model, fit, present.patterns)
    _add_effects(effects, model, fit, inference, findings)
    equation = regression_equation(model, fit, inference, effects, present.patterns)
    findings.add("equations", equation=equation)
    for curve in spline_curves(model, equation):
        findings.add("curves", curve)
    for test in term_tests(model, fit, inference):
        findings.add("tests", test)
    if factors := _with_margins(formula, model):
        if table is not present:
            data, design = present.data(setup.family, model.columns(present.patterns)), model.design(present.patterns)
        margins = Margins(model, fit, present.patterns, data, design, boundaries)
        for rows in margins.of(factors, inference):
            findings.add("margins", rows)

    findings.converged = fit.converged
    if not fit.converged:
        warnings.append("The fit did not converge. Its numbers are not estimates, and must not be reported.")
    findings.add(
        "summary",
        statistics,
        units=errors and errors.count,
        design_df=errors and errors.df,
        events=table.patterns.events.sum(),
        exposure=table.patterns.exposure.sum(),
        rank=fit.rank,
        converged=fit.converged,
    )


def _check_units(errors: Errors, fit: Fit, patterns: Patterns, formula: Formula, warnings: list[str]) -> None:
    errors.check(warnings, fit.rank)
    named = patterns.of_factors(formula.terms)
    codes = {text: patterns.combined(term) for text, term in named.items()}
    errors.check_levels(warnings, fit, codes, lambda text, levels: patterns.labels(named[text], levels))


def _with_margins(formula: Formula, model: Model) -> list[str]:
    if formula.margins is not None:
        return formula.margins
    return [name for name, coding in model.factors.items() if len(coding.levels.labels) <= MOST_MARGINS]


def _add_effects(effects: list[Listed], model: Model, fit: Fit, inference: Inference, findings: Findings) -> None:
    unknown = []
    for listed in effects:
        if not listed.levels:
            continue
        found = inference.estimates(fit, listed.rows)
        for i in np.flatnonzero(np.isnan(found["estimate"])):
            unknown.append(" ".join(filter(None, [term_text(listed.term), listed.levels[i]])))
        found = {name: np.where(listed.finite, values, np.nan) for name, values in found.items()}
        reference = model.codings[listed.term[0]].reference_text if len(listed.term) == 1 else None
        findings.add("effects", listed.described, as_ratio(found) if listed.term else found, reference=reference)
    if unknown:
        findings.notices.append(
            f"There is no estimate of {listing(unknown)}, because some combinations in the interactions are empty, "
            "were set aside, or do not vary. Merge levels, or choose references that occur with every other level."
        )


def _statistics(setup: Setup, fit: Fit, errors: Errors | None, warnings: list[str]) -> dict[str, Any]:
    """Of a Poisson or logistic fit. Errors whose units are larger than a birth allow for overdispersion."""
    dispersion = Dispersion.of(fit, np.arange(fit.data.patterns))
    # Continuous covariates can leave each row a cell of its own, and a weight then multiplies its chi-square.
    single_rows = setup.formula.continuous and (dispersion.sparse or fit.data.unit == "record")
    excess = dispersion.excess(summed_only=bool(single_rows and setup.options.weight))
    if excess and not setup.rows_vary and not (errors and errors.units):
        remedy = "--cluster" if setup.options.exposure is None else "--family negative-binomial or --cluster"
        warnings.append(
            f"The data are overdispersed (Pearson chi-square / df = {excess:.3g}), so the standard errors may be too "
            f"small. An interaction or a curve may be missing. If risks vary for other reasons, {remedy} allows for it."
        )
    statistics = errors.statistics(fit) if errors else fit_statistics(fit)
    return statistics | {"cells": len(fit.data), "unit": fit.data.unit, "pearson_dispersion": dispersion.pearson}
