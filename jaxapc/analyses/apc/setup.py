"""Read the options that name levels against the levels that the count found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxapc.analyses.apc.names import DRIFT, SCALES
from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.analyses.apc.scales import (
    Scale,
    at_lower_edges,
    between_middles,
    cohort_of,
    in_calendar_years,
    on_diagonals,
    scale_of,
)
from jaxapc.analyses.specification import specification_of
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.labels import combinations, find_level, key_text, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.errors import OptionError
from jaxapc.language.labels import label_text
from jaxapc.language.options import numbers_of
from jaxapc.language.variables import Variable
from jaxapc.models.continuous import Continuous
from jaxapc.models.families import FAMILIES
from jaxapc.models.formula import Formula
from jaxapc.models.levels import Levels
from jaxapc.models.observations import Observations
from jaxapc.models.regression import Specification
from jaxapc.models.standards import given_shares


class ApcVariables(NamedTuple):
    """The variables in their roles."""

    by: list[Variable]
    compare: list[Variable]
    scales: dict[str, Variable]  # age, period, and cohort if it comes from the data
    formula: Formula

    @classmethod
    def of(cls, options: ApcOptions, planner: Planner) -> "ApcVariables":
        named = [name for name in SCALES if name != "cohort" or options.cohort not in (None, "diagonal")]
        by, compare = planner.variables(options.by, "by"), planner.variables(options.compare, "compare")
        scales = {name: planner.variables(getattr(options, name), name)[0] for name in named}
        formula = Formula.of(options, planner)
        factors, compared = [v.column for v in formula.factors], [v.column for v in compare]
        for name in formula.kinds:
            if name in (*SCALES, DRIFT):
                raise OptionError(f"A covariate cannot be called {name!r}, as a term of the model is. Rename it.")
        options.check_named("attribute", [*SCALES, *factors])
        options.check_named("reference", [*SCALES, *factors, *compared])
        references = {name: text for name, text in _references(options).items() if name in set(factors) - set(compared)}
        return cls(by, compare, scales, replace(formula, references=references))


def _references(options: ApcOptions) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, given in options.named("reference"):
        if len(given) > 1 or name in found:
            raise OptionError(
                Message("{--reference} takes one level of {name}. To tie levels together, use {--equal}.", name=name)
            )
        found[name] = given[0]
    return found


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What all strata share. Levels are numbered over the whole source."""

    options: ApcOptions
    specification: Specification
    scales: Mapping[str, Scale]
    factors: Mapping[str, Levels]  # the categorical covariates
    groups: list[dict[str, Any]]  # one empty group if nothing is compared
    bases: list[int | None]  # each group's base group; None for a base itself
    references: Mapping[str, int]  # of the scales
    spline_references: Mapping[str, float]  # a spline's reference need not be a level
    equal: list[tuple[str, list[int]]]
    attribute: list[tuple[str, list[int]]]
    standard: Floats  # the weight of each age

    @property
    def linear(self) -> list[str]:
        return [variable.column for variable in self.specification.formula.continuous]

    def levels(self, name: str) -> Levels:
        return self.scales[name] if name in self.scales else self.factors[name]

    def described(self, name: str, levels: Ints) -> dict[str, Any]:
        """The columns that say which levels of a term are meant."""
        labels, values = self.levels(name).labels, self.levels(name).values
        return {"term": name, "level": [labels[i] for i in levels], "value": values[levels]}

    def cell_labels(self, codes: Mapping[str, Ints]) -> dict[str, Any]:
        labels = {name: np.array(scale.labels, object)[codes[name]] for name, scale in self.scales.items()}
        return labels | {f"{name}_value": scale.values[codes[name]] for name, scale in self.scales.items()}

    def within(self, g: int) -> str:
        return f" in {key_text(self.groups[g])}" if self.groups[g] else ""


def _scales(
    options: ApcOptions, variables: ApcVariables, crosstab: Crosstab, notices: list[Notice]
) -> tuple[dict[str, Scale], dict[str, Ints]]:
    found = {name: scale_of(name, crosstab, variable) for name, variable in variables.scales.items()}
    scales, codes = {name: scale for name, (scale, _) in found.items()}, {name: c for name, (_, c) in found.items()}
    if options.cohort == "diagonal":
        period = scales["period"]
        steps = np.diff(period.values)
        if (steps > period.widths[:-1] + 1e-6).any() or (steps >= 2 * period.step).any():
            notices.append(
                Notice(
                    "gap-in-periods",
                    "The periods have a gap or a long step. {--cohort diagonal} takes them as evenly spaced.",
                )
            )
        scales["age"], scales["period"] = on_diagonals(scales["age"], period)
    elif options.chosen_method != "spline":
        scales = {name: at_lower_edges(scale) for name, scale in scales.items()}
        if "cohort" not in scales and (uneven := [name for name, scale in scales.items() if scale.is_uneven]):
            notices.append(
                Notice(
                    "uneven-groups",
                    "The {scales} groups differ in width. A cell's cohort was taken as the first year of its period "
                    "less its youngest age, which misplaces the wider groups. {diagonal} or {--method spline} may suit "
                    "this table better.",
                    scales=" and ".join(uneven),
                    diagonal=remedy(cohort="diagonal"),
                )
            )
    if "cohort" not in scales:
        scales["cohort"], codes["cohort"] = cohort_of(scales["age"], scales["period"], codes["age"], codes["period"])
        scales["cohort"] = _dated(options, scales["cohort"], scales["age"], scales["period"], notices)
    return scales, codes


def _dated(options: ApcOptions, cohort: Scale, age: Scale, period: Scale, notices: list[Notice]) -> Scale:
    if options.cohort != "diagonal":
        return between_middles(cohort, age, period) if options.chosen_method == "spline" else cohort
    if len(period.values) < 2 or 0.75 <= period.step / age.step <= 1 / 0.75:
        return cohort
    notices.append(
        Notice(
            "diagonals-are-not-cohorts",
            "Ages are {age_step:g} apart and periods {period_step:g}, so a diagonal of the table does not follow one "
            "birth cohort. Each is named by its mean year of birth. For real cohorts, use {--method spline} in place "
            "of {--cohort diagonal}.",
            age_step=age.step,
            period_step=period.step,
        )
    )
    return in_calendar_years(cohort, age, period)


def _bases(groups: list[dict[str, Any]], exposure: Floats, wanted: Mapping[str, str]) -> list[int | None]:
    """Variables with a reference take it and the others stay. By default the base is the largest known group."""
    largest = np.lexsort([-exposure, np.array([None in key.values() for key in groups])])[0]
    fixed = {} if wanted else groups[int(largest)]
    for name, text in wanted.items():
        levels = list(dict.fromkeys(key[name] for key in groups))
        fixed[name] = levels[find_level(text, [label_text(level) for level in levels], name)]
    bases = [groups.index(key | fixed) if key | fixed in groups else None for key in groups]
    return [None if base == g else base for g, base in enumerate(bases)]


def _standard(options: ApcOptions, age: Scale, whole: Observations) -> Floats:
    if (shares := given_shares(options.standard, age.column, age.labels, notices=[], ordered=True)) is not None:
        return shares
    weights = sums(whole.codes["age"], whole.exposure, len(age.labels))
    return np.asarray(weights / (weights.sum() or 1))


def _chosen(texts: Sequence[str], levels: Levels) -> list[int]:
    """The levels that some texts name. `35+` is every level from 35 up."""
    chosen: list[int] = []
    for text in texts:
        if text.endswith("+") and text not in levels.labels:
            chosen += np.flatnonzero(levels.values >= levels.values[levels.find(text[:-1])]).tolist()
        else:
            chosen.append(levels.find(text))
    return list(dict.fromkeys(chosen))


def set_up(
    options: ApcOptions, variables: ApcVariables, crosstab: Crosstab, linear: Continuous, notices: list[Notice]
) -> tuple[Setup, Observations]:
    """What the strata share, and the cells of them all."""
    scales, codes = _scales(options, variables, crosstab, notices)
    covariates = Observations.of(crosstab, variables.formula.factors, linear)
    members, groups = combinations({v.column: labelled(crosstab, v) for v in variables.compare}, len(covariates))
    whole = replace(
        covariates,
        factors={**scales, **covariates.factors},
        codes={**codes, **covariates.codes},
        group=members,
        group_labels=[key_text(key) for key in groups if key],
    )
    references, spline_references, base_levels = {}, {}, {}
    for name, text in _references(options).items():
        if name in groups[0]:
            base_levels[name] = text
        elif name in scales and options.chosen_method != "spline":
            references[name] = scales[name].find(text)
        elif name in scales and text in scales[name].labels:
            spline_references[name] = float(scales[name].positions[scales[name].labels.index(text)])
        elif name in scales:
            spline_references[name] = numbers_of(text, "reference")[0]
    setup = Setup(
        options=replace(options, source="", events_from=None, client=None),  # workers get the cells, not the records
        specification=specification_of(options, FAMILIES[options.family], variables.formula, crosstab, whole),
        scales=scales,
        factors=covariates.factors,
        groups=groups,
        bases=_bases(groups, sums(members, whole.exposure), base_levels),
        references=references,
        spline_references=spline_references,
        equal=[(name, _chosen(texts, whole.factors[name])) for name, texts in options.named("equal")],
        attribute=[(name, _chosen(texts, whole.factors[name])) for name, texts in options.named("attribute")],
        standard=_standard(options, scales["age"], whole),
    )
    if any(len(levels) < 2 for _, levels in setup.equal):
        raise OptionError(Message("{--equal} names one level twice, which does not identify the model."))
    return setup, whole
