"""The line of solutions: where each identifying choice falls on it, and what stated assumptions leave of it.

Bounding follows Fosse and Winship (2019).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxapc.analyses.apc.assumptions import Assumption, parse_assumption
from jaxapc.analyses.apc.identify import Solution, intrinsic_constraint
from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.trends import Trends, level_weights, slope_weights
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.language.options import as_list
from jaxapc.models.inference import Inference
from jaxapc.models.solver import Fit


class SolutionLine:
    """One group's solutions. Each is fixed by one more equation, `constraint @ coefficients == value`."""

    def __init__(self, model: ApcModel, full: Fit, g: int, direction: Floats) -> None:
        self.model, self.full, self.g = model, full, g
        self.trends = Trends(model, full.design, g)
        self.direction = direction / np.abs(direction).max()
        self.effects = {name: trend.effects - trend.effects.mean(axis=0) for name, trend in self.trends.of.items()}

    def moves(self, constraint: Floats) -> bool:
        return bool(abs(constraint @ self.direction) > 1e-8 * np.abs(constraint).max())

    def under(self, rows: Floats, constraint: Floats, value: float = 0.0) -> tuple[Floats, Floats]:
        """`rows` on that solution, as estimable rows and a constant."""
        shift = rows @ self.direction / (constraint @ self.direction)
        return rows - np.outer(shift, constraint), shift * value

    def choices(self) -> Iterator[tuple[str, Floats]]:
        model, design, g = self.model, self.full.design, self.g
        if model.options.chosen_method != "spline":
            for omit in ("last", "first"):
                constraint = intrinsic_constraint(design, g, self.direction, omit)
                intercept = constraint[design.places[g, "intercept"]]
                for name in SCALES:  # written for the centred effects, whose means belong to the intercept
                    own = constraint[design.places[g, name]]
                    own += (intercept - own.sum()) / len(own)
                yield f"intrinsic, {omit} levels omitted", constraint
            for name, levels in model.setup.equal or [("period", model.levels(g, "period")[:2].tolist())]:
                first, second = (model.place(g, name, level, "among the equal levels") for level in levels[:2])
                labels = " = ".join(model.setup.scales[name].labels[level] for level in levels[:2])
                yield f"{name} {labels}", self.effects[name][first] - self.effects[name][second]
        for name in ("period", "cohort"):
            yield f"no {name} trend", self.trends.of[name].slope


def add_sensitivity(model: ApcModel, full: Fit, solution: Solution, inference: Inference, findings: Findings) -> None:
    for g in model.groups:
        directions = model.lines(full.design, full.null, g)
        if not directions.shape[1]:
            findings.notices.append(
                Notice(
                    "identified-by-grouping",
                    "The model{within} is identified only because the cohort groups do not line up with age and "
                    "period. Its linear trends rest on that grouping, and other groups can give quite different ones.",
                    within=model.setup.within(g),
                )
            )
            continue
        line, key = SolutionLine(model, full, g, directions[:, 0]), model.setup.groups[g]
        curves = solution.curves[g]
        shown = {"reported": (solution.fit, {name: curves[name] - curves[name].mean(axis=0) for name in SCALES})}
        for choice, constraint in line.choices():
            if line.moves(constraint):
                shown[choice] = full, {name: line.under(line.effects[name], constraint)[0] for name in SCALES}
        for choice, (fit, effects) in shown.items():
            slopes: dict[str, Any] = {}
            for name, rows in effects.items():
                years = model.positions(g, name) * line.trends.pace[name]
                found = inference.estimates(fit, slope_weights(years, level_weights(model, g, name)) @ rows)
                slopes |= {f"{name}_trend": found["estimate"].round(15), f"{name}_trend_std_error": found["std_error"]}
                described = model.setup.described(name, model.levels(g, name))
                findings.add("solutions", key, described, choice=choice, estimate=rows @ fit.coefficients)
            findings.add("sensitivity", key, slopes, choice=choice)
        if assumptions := [parse_assumption(text) for text in as_list(model.options.assume)]:
            _add_bounds(line, assumptions, inference, findings)


def _inequalities(line: SolutionLine, assumption: Assumption) -> Floats:
    """Rows that give the slopes of which the assumption speaks."""
    name, model = assumption.scale, line.model
    values = model.setup.scales[name].values[model.levels(line.g, name)]
    inside = (values >= assumption.start) & (values <= assumption.end)
    if inside.sum() < 2:
        raise ModelError(f"The assumption {assumption.text!r} covers fewer than two levels of {name}.")
    x, effects = line.trends.of[name].x[inside] * line.trends.pace[name], line.effects[name][inside]
    if assumption.every_step:
        return np.asarray(np.diff(effects, axis=0) / np.diff(x)[:, None])
    return np.atleast_2d(slope_weights(x, level_weights(model, line.g, name)[inside]) @ effects)


def _add_bounds(line: SolutionLine, assumptions: list[Assumption], inference: Inference, findings: Findings) -> None:
    """Along the line each inequality is a floor or a ceiling. The effects are bounded by the tightest of each."""
    ends: dict[int, tuple[float, Floats, Assumption]] = {}
    for assumption in assumptions:
        for row in filter(line.moves, _inequalities(line, assumption)):
            place = (assumption.limit - row @ line.full.coefficients) / (row @ line.direction)
            side = int(np.sign(assumption.sign * row @ line.direction))  # 1 for a ceiling
            if side not in ends or side * place < side * ends[side][0]:
                ends[side] = place, row, assumption
    if len(ends) == 2 and ends[-1][0] > ends[1][0] + 1e-12:
        findings.notices.append(
            Notice(
                "assumptions-conflict",
                "No solution{within} meets {assumptions:list}, so there are no bounds.",
                within=line.model.setup.within(line.g),
                assumptions=list(dict.fromkeys(repr(end[2].text) for end in ends.values())),
            )
        )
        return
    for name in SCALES:
        rows = np.vstack([line.trends.of[name].slope / line.trends.pace[name], line.effects[name]])
        rising = np.where(np.abs(rows @ line.direction) > 1e-9, np.sign(rows @ line.direction), 0)
        fixed = inference.estimates(line.full, rows)
        columns: dict[str, Any] = {}
        for bound, sign in (("low", -1), ("high", 1)):
            estimate = np.where(rising == 0, fixed["estimate"], sign * np.inf)
            limit = np.where(rising == 0, fixed[f"conf_{bound}"], sign * np.inf)
            for side, (_, constraint, assumption) in ends.items():
                estimable, constant = line.under(rows, constraint, assumption.limit)
                found, binds = inference.estimates(line.full, estimable), rising * side == sign
                estimate = np.where(binds, found["estimate"] + constant, estimate)
                limit = np.where(binds, found[f"conf_{bound}"] + constant, limit)
            columns |= {bound: estimate.round(15), f"conf_{bound}": limit}
        described = line.model.setup.described(name, line.model.levels(line.g, name))
        described |= {"level": ["trend", *described["level"]], "value": np.append(np.nan, described["value"])}
        findings.add("bounds", line.model.setup.groups[line.g], described, columns)
