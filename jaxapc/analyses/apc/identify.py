"""Choose one of the equally good solutions: by the intrinsic estimator, a ridge, a constraint or drift."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import INTERCEPT, SCALES
from jaxapc.analyses.apc.trends import Trends
from jaxapc.base.arrays import Floats
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.design import Design
from jaxapc.models.priors import Ridge
from jaxapc.models.solver import Fit, fit_glm

_PENALTIES = 10.0 ** np.arange(-8, 6.01, 0.25)


@dataclass(frozen=True)
class Solution:
    """One of the solutions of the full model."""

    fit: Fit
    curves: dict[int, dict[str, Floats]]  # by group and term, the rows that give the effects at the fit's levels
    references: dict[str, int]  # the scales that have a reference level, at which the effect is zero
    age_is_rate: bool = False  # the age effects hold the level, and the intercept is zero
    summary: dict[str, Any] = field(default_factory=dict)


def curves_of(model: ApcModel, design: Design) -> dict[int, dict[str, Floats]]:
    return {g: {name: design.levels((g, name)) for name in (INTERCEPT, *SCALES)} for g in model.groups}


def rebased(model: ApcModel, solution: Solution, references: dict[str, int]) -> Solution:
    """Move constants between the effects and the level. No trend changes."""
    curves = {g: dict(own) for g, own in solution.curves.items()}
    for g, own in curves.items():
        for name, level in references.items():
            at = own[name][model.place(g, name, level, "the reference")]
            takes = "age" if solution.age_is_rate and "age" not in references else INTERCEPT
            own[name], own[takes] = own[name] - at, own[takes] + at
    age_is_rate = solution.age_is_rate and "age" not in references
    return replace(solution, curves=curves, references=solution.references | references, age_is_rate=age_is_rate)


def sum_to_zero(design: Design, g: int) -> list[Floats]:
    return [design.levels((g, name)).mean(axis=0) for name in SCALES]


def intrinsic_constraint(design: Design, g: int, line: Floats, omit: str) -> Floats:
    """The shortest solution in effect coding is the one orthogonal to the line, in the coordinates that are kept."""
    constraint = line.copy()
    for name in SCALES:
        place = design.places[g, name]
        constraint[place.start if omit == "first" else place.stop - 1] = 0
    return constraint


def intrinsic(model: ApcModel, full: Fit) -> Solution:
    constraints = []
    for g in model.groups:
        lines = model.lines(full.design, full.null, g).T
        constraints += sum_to_zero(full.design, g)
        constraints += [intrinsic_constraint(full.design, g, line, model.options.omit) for line in lines]
    return Solution(full.pinned(np.array(constraints)), curves_of(model, full.design), {})


def ridge(model: ApcModel, full: Fit, notices: list[Notice]) -> Solution:
    """Powers (2013), equation 4. The intercept is penalised too, and covariates are not."""
    bases: dict[tuple[int | None, str], Floats] = {}
    for g in model.groups:
        for name in SCALES:
            free = np.eye(len(model.levels(g, name)) - 1)
            bases[g, name] = np.insert(free, len(free) if model.options.omit == "last" else 0, -1, axis=0)
    design = model.design(bases=bases)
    penalty = model.options.penalty or _cross_validated(model, full, design, notices)
    fit = fit_glm(full.data, _penalised(model, design, penalty), full.point)
    return Solution(replace(fit, null=fit.null[:, :0]), curves_of(model, design), {}, summary={"penalty": penalty})


def _penalised(model: ApcModel, design: Design, penalty: float) -> Design:
    return design.with_priors({(g, name): Ridge(penalty) for g in model.groups for name in (INTERCEPT, *SCALES)})


def _cross_validated(model: ApcModel, full: Fit, design: Design, notices: list[Notice]) -> float:
    """The least deviance / (cells - effective parameters)^2, as Fu (2000) chooses it for this model."""
    if full.df_residual < 1:
        raise ModelError(
            Message("The model fits every cell exactly, so no penalty can be cross-validated. Give {--penalty}.")
        )
    scores, fit = [], full
    for penalty in _PENALTIES:
        fit = fit_glm(full.data, _penalised(model, design, penalty), fit.point)
        scores.append(fit.deviance / fit.df_residual**2)
        if scores[-1] > 2 * min(scores):
            break
    best = int(np.argmin(scores))
    if best == len(_PENALTIES) - 1:
        notices.append(
            Notice(
                "largest-ridge-penalty",
                "Cross-validation chose the largest ridge penalty tried, which shrinks every effect almost to zero. "
                "The rates may not vary by age, period or cohort at all.",
            )
        )
    return float(_PENALTIES[best])


def constrained(model: ApcModel, full: Fit) -> Solution:
    design = model.design(equal=True)
    fit = model.regression.fit(design, full)
    constraints = []
    for g in model.groups:
        if model.lines(design, fit.null, g).shape[1]:
            raise ModelError(
                f"The constraint does not identify the model{model.setup.within(g)}. Set two other levels equal."
            )
        constraints += sum_to_zero(design, g)
    references = {}
    for name in SCALES:
        common = set.intersection(*(set(model.levels(g, name).tolist()) for g in model.groups))
        if not common:
            raise ModelError(f"The groups have no {name} in common, so they cannot be compared.")
        references[name] = next((levels[0] for scale, levels in model.setup.equal if scale == name), min(common))
    return rebased(
        model, Solution(fit.pinned(np.array(constraints)), curves_of(model, design), {}), references | given(model)
    )


def given(model: ApcModel) -> dict[str, int]:
    return {name: level for name, level in model.setup.references.items() if name in SCALES}


def with_drift(model: ApcModel, full: Fit) -> Solution:
    """Carstensen (2007): age holds the rates, one of period and cohort all the drift, and the other none."""
    carrier = model.options.drift_with
    other = "period" if carrier == "cohort" else "cohort"
    curves, chosen = {}, None
    for g in model.groups:
        trends = Trends(model, full.design, g)
        if not trends.is_linear:
            raise ModelError(Message("{--method spline} needs cohort to be period minus age. Leave out {--cohort}."))
        chosen = chosen or trends.references()
        age, flat = trends.age_curve(carrier, chosen[carrier]), trends.of[other].deviations
        intercept = np.zeros_like(age[:1])
        if other in model.setup.spline_references:
            at = trends.effect_at(other, chosen[other]) - trends.of[other].line(chosen[other])
            age, flat = age + at, flat - at
        if "age" in model.setup.spline_references:
            # The age curve is a spline plus a line, so it can be read off between its levels in the same way.
            own = trends.of["age"]
            rest = age - own.effects
            between = rest[0] + (chosen["age"] - own.x[0]) * (rest[-1] - rest[0]) / (own.x[-1] - own.x[0])
            intercept = (trends.effect_at("age", chosen["age"]) + between)[None]
        curves[g] = {
            INTERCEPT: intercept,
            "age": age - intercept,
            carrier: trends.ratios(carrier, chosen[carrier]),
            other: flat,
        }
    assert chosen
    based = dict.fromkeys([carrier, *model.setup.spline_references], -1)
    return Solution(full, curves, based, "age" not in based, {"reference": f"{carrier} {chosen[carrier]:g}"})
