"""From the options of `jaxapc regress` to its result."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxapc.analyses.jobs import Job
from jaxapc.analyses.kept_fits import kept_fits
from jaxapc.analyses.regress.options import MOST_MARGINS, RegressOptions
from jaxapc.analyses.regress.result import RegressResult
from jaxapc.analyses.regress.rows import by_rows, is_table_of_counts, row_counts, variation_between_rows
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.specification import specification_of
from jaxapc.analyses.strata import Findings, fit_strata, key_types, result_of, strata_of
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.language.options import as_list
from jaxapc.language.variables import Variable, unquote
from jaxapc.models.continuous import continuous
from jaxapc.models.effects import TermEffects, effects_of, model_equation, spline_curves
from jaxapc.models.families import FAMILIES
from jaxapc.models.formula import Formula, check_among, references_in, term_text
from jaxapc.models.inference import as_ratio
from jaxapc.models.margins import Margins
from jaxapc.models.near_separation import near_separation
from jaxapc.models.negative_binomial import negative_binomial
from jaxapc.models.observations import Observations
from jaxapc.models.regression import Regression, Specification, not_converged
from jaxapc.models.sampling import Errors
from jaxapc.models.term_tests import term_tests
from jaxapc.models.uncertainty import Uncertainty
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free, free_name

_LEAST_DF = 4  # with fewer, a dispersion would overturn nearly any test, so saying that it might tells nothing


class _Asked(NamedTuple):
    """The options, read against the source's columns."""

    options: RegressOptions
    formula: Formula
    by: list[Variable]
    margins: list[str] | None
    by_rows: bool  # only equal rows of the table share a cell
    between_rows: Notice | None  # that the rows within the cells are overdispersed


class _Wanted(NamedTuple):
    """What is to be made of each stratum's fit."""

    margins: list[str] | None
    check_dispersion: bool
    keys: list[str]  # the columns that name the stratum


def regress_job(options: RegressOptions, planner: Planner) -> Job[Result]:
    formula, family = Formula.of(options, planner, references_in(options.reference)), FAMILIES[options.family]
    by = planner.variables(options.by, "by")
    check_free((variable.column for variable in by), RegressResult._layouts)
    margins = list(dict.fromkeys(unquote(name) for name in as_list(options.margins) if name != "none"))
    check_among(margins, [variable.column for variable in formula.factors], "margins", "a categorical term")
    plan = planner.plan(
        [*by, *formula.variables], formula.continuous, family.is_binomial, continuous=formula.continuous
    )
    between_rows, keeps_rows = None, family.needs_rows or (options.dispersion != "none" and is_table_of_counts(plan))
    if family.needs_rows:
        plan = by_rows(replace(plan, options=replace(options, exposure_is="time")))  # a row is the unit, not a birth
        if options.cluster:
            plan = with_errors(plan)
    elif keeps_rows:
        plan = by_rows(plan)
    elif options.error_kind == "model":
        between_rows = variation_between_rows(plan, family)
    else:
        plan = with_errors(plan)
    asked = _Asked(options, formula, by, None if options.margins is None else margins, keeps_rows, between_rows)
    return Job([plan], partial(_result, asked))


def _result(asked: _Asked, crosstabs: list[Crosstab], runner: Runner) -> Result:
    (crosstab,), options, formula = crosstabs, asked.options, asked.formula
    family, strata = FAMILIES[options.family], strata_of(crosstab, asked.by)
    rows_are_units = family.needs_rows and options.error_kind == "robust"
    with continuous(crosstab, formula.continuous, runner) as (covariates, sharing):
        whole = Observations.of(crosstab, formula.factors, covariates)
        if asked.by_rows:
            whole = replace(whole, rows=row_counts(crosstab))
        specification = specification_of(options, family, formula, crosstab, whole, largest_reference=True)
        parts = [whole.of_stratum(crosstab, stratum.rows, stratum.outcome) for stratum in strata]
        if rows_are_units:
            parts = [replace(part, errors=Errors("robust")) for part in parts]
        wanted = _Wanted(asked.margins, asked.between_rows is None and not family.needs_rows, list(strata[0].key))
        findings = fit_strata(strata, parts, partial(_fit_stratum, specification, wanted), sharing)
    if asked.between_rows:
        findings.notices.append(asked.between_rows)
    details: dict[str, Any] = {"births": specification.births}
    if rows_are_units:
        details["errors"] = "Standard errors are robust (HC0), with one row of the table as the unit."
    factors = {variable.column: variable for variable in formula.factors}
    fits = kept_fits(crosstab, findings, factors, formula.continuous, asked.by)
    return result_of(RegressResult, options, crosstab, runner, findings, key_types(crosstab, asked.by), fits, **details)


def _fit_stratum(specification: Specification, wanted: _Wanted, cells: Observations, findings: Findings) -> None:
    family, notices = specification.family, findings.notices
    regression = Regression(specification, cells.usable(family, specification.two_sources, notices), notices)
    model, present, design = regression.model, regression.present.patterns, regression.design()
    regression.check_identified(design)
    fit = regression.fit(design)
    errors, statistics = None, dict[str, Any]()
    if family.needs_rows:
        fit, errors, statistics = negative_binomial(regression, fit, notices)
    uncertainty = Uncertainty(regression, fit, errors=errors)
    uncertainty.check_errors(notices)
    fit, inference = uncertainty.fit, uncertainty.inference

    effects = effects_of(model, fit, present)
    without_limits = _add_effects(effects, uncertainty, findings)
    equation = model_equation(model, fit, inference, effects, present)
    findings.add("equations", equation=equation)
    for curve in spline_curves(model, equation):
        findings.add("curves", curve)
    tests = list(term_tests(regression, fit, inference))
    for test in tests:
        findings.add("tests", test)
    untested = [test["term"] for test in tests if np.isfinite(test["statistic"]) and np.isnan(test["p_value"])]
    uncertainty.check_gaps(notices, [*without_limits, *untested])
    notices += near_separation(model, uncertainty.plain_fit)
    if wanted.check_dispersion:
        _check_dispersion(uncertainty, tests, notices)
    margins = wanted.margins
    if margins is None:
        margins = [name for name, coding in model.factors.items() if len(coding.levels.labels) <= MOST_MARGINS]
    if margins:
        for rows in Margins(regression, fit).of(margins, inference):
            findings.add("margins", rows)

    findings.converged = fit.converged
    if not fit.converged:
        notices.append(not_converged())
    summary = {free_name(name, wanted.keys): value for name, value in uncertainty.summary().items()}
    findings.add("summary", summary, statistics, rank=fit.rank)


def _check_dispersion(uncertainty: Uncertainty, tests: list[dict[str, Any]], notices: list[Notice]) -> None:
    advice = None
    if not uncertainty.errors:
        advice = Message(
            "An interaction or a curve may be missing. If risks vary for other reasons, {scaled} allows for it.",
            scaled=remedy(dispersion="pearson"),
        )
    can_tell = all(residuals.df >= _LEAST_DF for residuals in uncertainty.dispersion.scaling)
    uncertainty.check_dispersion(notices, tests if can_tell else (), advice)


def _add_effects(effects: list[TermEffects], uncertainty: Uncertainty, findings: Findings) -> list[str]:
    """Returns the terms in which some estimate has no limits."""
    unknown, without_limits = [], []
    for listed in effects:
        if not listed.levels:
            continue
        found = uncertainty.inference.estimates(uncertainty.fit, listed.rows)
        for i in np.flatnonzero(np.isnan(found["estimate"])):
            unknown.append(" ".join(filter(None, [term_text(listed.term), listed.levels[i]])))
        found = {name: np.where(listed.finite, values, np.nan) for name, values in found.items()}
        if listed.term and (np.isnan(found["conf_low"]) & np.isfinite(found["estimate"])).any():
            without_limits.append(term_text(listed.term))
        codings = uncertainty.regression.model.codings
        reference = codings[listed.term[0]].reference_text if len(listed.term) == 1 else None
        findings.add("effects", listed.described, as_ratio(found) if listed.term else found, reference=reference)
    if unknown:
        findings.notices.append(
            Notice(
                "effects-not-estimable",
                "There is no estimate of {effects:list}, because some combinations in the interactions are empty, were "
                "set aside, or do not vary. Merge levels, or choose references that occur with every other level.",
                effects=unknown,
            )
        )
    return without_limits
