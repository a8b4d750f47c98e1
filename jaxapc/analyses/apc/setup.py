"""Read the options that name levels against the levels that the count found."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxapc.analyses.apc.names import SCALES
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
from jaxapc.analyses.apc.table import GROUP, Setup, Table
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.engine.labels import combinations, find_level, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import label_text
from jaxapc.language.options import numbers_of
from jaxapc.language.variables import Variable
from jaxapc.models.continuous import Continuous
from jaxapc.models.covariates import Levels, factor_levels


class Roles(NamedTuple):
    by: list[Variable]
    compare: list[Variable]
    scales: dict[str, Variable]  # age, period, and cohort if it comes from the data
    adjust: list[Variable]
    linear: list[Variable]


def _scales(
    options: ApcOptions, roles: Roles, crosstab: Crosstab, warnings: list[str]
) -> tuple[dict[str, Scale], dict[str, Ints]]:
    found = {name: scale_of(name, crosstab, variable) for name, variable in roles.scales.items()}
    scales, codes = {name: scale for name, (scale, _) in found.items()}, {name: c for name, (_, c) in found.items()}
    if options.cohort == "diagonal":
        period = scales["period"]
        if (np.diff(period.values) > period.widths[:-1] + 1e-6).any() or (
            np.diff(period.values) >= 2 * period.step
        ).any():
            warnings.append("The periods have a gap or a long step. --cohort diagonal takes them as evenly spaced.")
        scales["age"], scales["period"] = on_diagonals(scales["age"], period)
    elif options.chosen_method != "spline":
        scales = {name: at_lower_edges(scale) for name, scale in scales.items()}
        if "cohort" not in scales and (uneven := [name for name, scale in scales.items() if scale.is_uneven]):
            warnings.append(
                f"The {' and '.join(uneven)} groups differ in width. A cell's cohort was taken as the first year of "
                "its period less its youngest age, which misplaces the wider groups. --cohort diagonal or "
                "--method spline may suit this table better."
            )
    if "cohort" not in scales:
        scales["cohort"], codes["cohort"] = cohort_of(scales["age"], scales["period"], codes["age"], codes["period"])
        scales["cohort"] = _dated(options, scales["cohort"], scales["age"], scales["period"], warnings)
    return scales, codes


def _dated(options: ApcOptions, cohort: Scale, age: Scale, period: Scale, warnings: list[str]) -> Scale:
    if options.cohort != "diagonal":
        return between_middles(cohort, age, period) if options.chosen_method == "spline" else cohort
    if len(period.values) < 2 or 0.75 <= period.step / age.step <= 1 / 0.75:
        return cohort
    warnings.append(
        f"Ages are {age.step:g} apart and periods {period.step:g}, so a diagonal of the table does not follow one "
        "birth cohort. Each is named by its mean year of birth. For real cohorts, use --method spline in place of "
        "--cohort diagonal."
    )
    return in_calendar_years(cohort, age, period)


def _bases(groups: list[dict[str, Any]], exposure: Floats, wanted: Mapping[str, str]) -> list[int | None]:
    """Variables with a reference take it and the others stay. With no reference, the base is the largest group."""
    fixed = {} if wanted else groups[int(exposure.argmax())]
    for name, text in wanted.items():
        levels = list(dict.fromkeys(key[name] for key in groups))
        fixed[name] = levels[find_level(text, [label_text(level) for level in levels], name)]
    bases = [groups.index(key | fixed) if key | fixed in groups else None for key in groups]
    return [None if base == g else base for g, base in enumerate(bases)]


def _standard(options: ApcOptions, age: Scale, table: Table) -> Floats:
    if given := numbers_of(options.standard, "--standard"):
        if len(given) != len(age.labels) or not any(given):
            raise OptionError(
                f"--standard needs {len(age.labels)} numbers, one for each age from {age.labels[0]} to "
                f"{age.labels[-1]}."
            )
        return np.asarray(np.divide(given, sum(given)))
    weights = sums(table.codes["age"], table.exposure, len(age.labels))
    return np.asarray(weights / (weights.sum() or 1))


def _chosen(texts: Sequence[str], levels: Scale | Levels) -> list[int]:
    """`35+` is every level from 35 up."""
    chosen: list[int] = []
    for text in texts:
        onwards = text.endswith("+") and text not in levels.labels
        first = find_level(text[:-1] if onwards else text, levels.labels, levels.name, levels.values.tolist())
        chosen += np.flatnonzero(levels.values >= levels.values[first]).tolist() if onwards else [first]
    return list(dict.fromkeys(chosen))


def set_up(
    options: ApcOptions, roles: Roles, crosstab: Crosstab, linear: Continuous, warnings: list[str]
) -> tuple[Setup, Table]:
    """The table holds every stratum's cells, and no events yet."""
    cells = len(crosstab.tally)
    scales, codes = _scales(options, roles, crosstab, warnings)
    factors = {}
    for variable in roles.adjust:
        factors[variable.column], codes[variable.column] = factor_levels(crosstab, variable)
    members, groups = combinations({v.column: labelled(crosstab, v) for v in roles.compare}, cells)
    exposure = crosstab.tally.measures[EXPOSURE].astype(np.float64)
    table = Table({GROUP: members, **codes}, linear, np.zeros(cells), exposure)

    terms: dict[str, Scale | Levels] = {**scales, **factors}
    references, spline_references, base_levels = {}, {}, {}
    for name, (text, *_) in options.named("reference"):
        if name in groups[0]:
            base_levels[name] = text
        elif name in SCALES and options.chosen_method == "spline":
            scale = scales[name]
            spline_references[name] = (
                float(scale.positions[scale.labels.index(text)])
                if text in scale.labels
                else numbers_of(text, "--reference")[0]
            )
        else:
            references[name] = find_level(text, terms[name].labels, name, terms[name].values.tolist())
    setup = Setup(
        options=replace(options, source="", events_from=None, client=None),  # workers get the cells, not the records
        scales=scales,
        factors=factors,
        linear=tuple(variable.column for variable in roles.linear),
        groups=groups,
        bases=_bases(groups, sums(members, exposure), base_levels),
        references=references,
        spline_references=spline_references,
        equal=[(name, _chosen(texts, terms[name])) for name, texts in options.named("equal")],
        attribute=[(name, _chosen(texts, terms[name])) for name, texts in options.named("attribute")],
        standard=_standard(options, scales["age"], table),
    )
    if any(len(levels) < 2 for _, levels in setup.equal):
        raise OptionError("--equal names one level twice, which does not identify the model.")
    return setup, table


def check_terms(options: ApcOptions, roles: Roles) -> None:
    factors, linear = [v.column for v in roles.adjust], [v.column for v in roles.linear]
    for name in (*factors, *linear):
        if name in (*SCALES, "intercept", "drift"):
            raise OptionError(f"A covariate cannot be called {name!r}, as a term of the model is. Rename the column.")
        if name in factors and name in linear:
            raise OptionError(f"{name!r} is given both to --adjust and to --linear.")
    for option, more in (("reference", [v.column for v in roles.compare]), ("attribute", [])):
        named = options.named(option)
        for name, given in named:
            if name not in (choices := [*SCALES, *factors, *more]):
                raise OptionError(f"--{option} cannot apply to {name!r}. {suggestion(name, choices)}")
            if option == "reference" and (len(given) > 1 or sum(other == name for other, _ in named) > 1):
                raise OptionError(f"--reference takes one level of {name}. To tie levels together, use --equal.")
