"""Each scale's effects as a straight line and deviations from it (Holford 1983), and what can be built from those.

Everything here is a matrix whose rows take the coefficients to a quantity of interest.
"""

from typing import NamedTuple

import numpy as np

from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import INTERCEPT, SCALES
from jaxapc.base.arrays import Floats, sums
from jaxapc.models.design import Design


def slope_weights(x: Floats, weights: Floats | float = 1.0) -> Floats:
    """The least-squares slope of y on x is `slope_weights(x) @ y`."""
    weights = np.broadcast_to(weights, x.shape)
    centred = x - np.average(x, weights=weights)
    return np.asarray(weights * centred / (weights @ centred**2))


def level_weights(model: ApcModel, g: int, name: str) -> Floats:
    kind = model.options.drift_weights or ("exposure" if model.options.chosen_method == "spline" else "equal")
    cells, levels = model.lexis[g], model.levels(g, name)
    if kind == "equal":
        return np.ones(len(levels))
    return sums(cells.codes[name], {"cells": None, "exposure": cells.exposure, "events": cells.events}[kind])[levels]


def typical_covariates(model: ApcModel, design: Design) -> Floats:
    """The row that adds the covariates' mean effect, over all the stratum's exposure."""
    row = np.zeros(design.size)
    for name in model.setup.factors:
        shares = sums(model.patterns.codes[name], model.patterns.exposure)[model.levels(None, name)]
        row += shares @ design.levels((name,)) / shares.sum()
    return row


class Trend(NamedTuple):
    x: Floats
    effects: Floats
    centre: float
    mean: Floats
    slope: Floats

    def line(self, x: Floats | float) -> Floats:
        return np.asarray(self.mean + np.multiply.outer(x - self.centre, self.slope))

    @property
    def deviations(self) -> Floats:
        return self.effects - self.line(self.x)


class Trends:
    def __init__(self, model: ApcModel, design: Design, g: int) -> None:
        self.model, self.design, self.g = model, design, g
        self.intercept = design.levels((g, INTERCEPT))[0]
        self.of: dict[str, Trend] = {}
        for name in SCALES:
            x, effects, weights = model.positions(g, name), design.levels((g, name)), level_weights(model, g, name)
            mean = np.average(effects, axis=0, weights=weights)
            self.of[name] = Trend(
                x, effects, float(np.average(x, weights=weights)), mean, slope_weights(x, weights) @ effects
            )
        # Dividing a slope by its scale's pace makes it per year. Cohorts succeed each other as periods do.
        self.pace = {name: model.pace(g, name, level_weights(model, g, name)) for name in ("age", "period")}
        self.pace["cohort"] = self.pace["period"]
        self.drift = (self.of["period"].slope + self.of["cohort"].slope) / self.pace["period"]
        age, period, cohort = (model.setup.scales[name].positions[model.lexis[g].codes[name]] for name in SCALES)
        # Cohorts taken from the data may be labelled at any distance from period minus age.
        self.offset = float(np.mean(cohort - period + age))
        self.is_linear = bool(np.ptp(cohort - period + age) < 1e-6)

    def effect_at(self, name: str, x: float) -> Floats:
        if (near := np.abs(self.of[name].x - x) < 1e-6).any():
            return np.asarray(self.of[name].effects[near.argmax()])
        return np.asarray(self.design.placed((self.g, name), self.model.basis_at(self.g, name, np.array([x])))[0])

    def ratios(self, name: str, reference: float) -> Floats:
        """Period or cohort effects against a reference, with the whole drift given to them."""
        own, other = self.of[name], self.of["cohort" if name == "period" else "period"]
        return own.effects - self.effect_at(name, reference) + np.outer(own.x - reference, other.slope)

    def age_curve(self, name: str, reference: float) -> Floats:
        """Rates by age in one cohort (longitudinal) or period (cross-sectional), less the third's deviations."""
        age = self.of["age"]
        if name == "cohort":
            third = self.of["period"].line(reference - self.offset + age.x)
        else:
            third = self.of["cohort"].line(reference + self.offset - age.x)
        return np.asarray(self.intercept + age.effects + self.effect_at(name, reference) + third)

    def time_curve(self, age: float) -> Floats:
        period = self.of["period"]
        third = self.of["cohort"].line(period.x + self.offset - age)
        return np.asarray(self.intercept + self.effect_at("age", age) + period.effects + third)

    def references(self) -> dict[str, float]:
        """The user's, or else the middle age and period of the stratum and the cohort in which they meet."""
        model, setup = self.model, self.model.setup
        chosen = {
            name: float(setup.scales[name].positions[i]) for name, i in setup.references.items() if name in SCALES
        }
        chosen |= setup.spline_references
        for name in SCALES:
            x = model.positions(None, name)
            wanted = chosen["period"] - chosen["age"] + self.offset if name == "cohort" else x[(len(x) - 1) // 2]
            own = self.of[name].x
            chosen.setdefault(name, float(own[np.abs(own - wanted).argmin()]))
        return chosen
