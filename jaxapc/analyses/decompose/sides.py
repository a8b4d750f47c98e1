"""One group's regression, and its predictions for the cells of either group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.base.messages import Message, message_of
from jaxapc.base.notices import Notice, about
from jaxapc.errors import ModelError
from jaxapc.models.continuous import OnCells
from jaxapc.models.data import LinearPredictor
from jaxapc.models.observations import Observations
from jaxapc.models.prediction import Population, Scenario
from jaxapc.models.regression import Regression, Specification
from jaxapc.models.uncertainty import Uncertainty


@dataclass(frozen=True)
class Decomposition:
    """What all the comparisons share."""

    specification: Specification
    references: Mapping[str, int] | None  # of the factors' effects as they are reported; None if they are normalised
    sets: Mapping[str, Sequence[str]]
    of_counts: bool  # the rows are counts, which can vary beyond chance
    with_make_up: bool  # the errors include chance in the groups' make-up
    model_errors: bool  # any units of the cells only follow births through the intervals
    in_hours: bool  # the exposure is the hours that births lived
    keys: Sequence[str]  # the user's own columns in the tables


class Leaving(NamedTuple):
    """What became of those at risk in an interval without dying, in each of its cells."""

    cell: Ints  # numbered alike in all intervals
    censored: Floats
    staying: Floats
    spread: Floats  # the standard deviation of the times at which births leave, dead or censored
    hours: float  # the interval's width


class SetAside(NamedTuple):
    """A level with no events, or only events."""

    name: str
    code: int
    events: float
    exposure: float


class Group(NamedTuple):
    """One side of a comparison: a group of births, or those at risk in an interval."""

    key: str  # in the tables
    label: str  # in messages, where an interval is in the user's unit
    cells: Observations
    leaving: Leaving | None = None  # of an interval, until `followed_together` has used it

    def take(self, cells: Flags | Ints) -> "Group":
        return self._replace(cells=self.cells.take(cells))

    def about(self, notices: list[Notice]) -> list[Notice]:
        return about(notices, group=f"In {self.label}")

    def failure(self, error: ModelError) -> ModelError:
        return ModelError(Message("In {group}: {cause}", group=self.label, cause=message_of(error)))


def on_common_levels(pair: list[Group], notices: list[Notice]) -> list[Group]:
    """A level that one group lacks has no coefficient there, so neither counterfactual could include it."""
    whole, changed = [group.cells for group in pair], True
    while changed:  # leaving out one level can take the last cells of another
        changed = False
        for name, factor in pair[0].cells.factors.items():
            for own, other in ((0, 1), (1, 0)):
                cells = pair[own].cells
                if (lone := ~np.isin(cells.codes[name], pair[other].cells.codes[name])).any():
                    notices.append(
                        Notice(
                            "level-in-one-group",
                            "{term} {levels:list} {levels:occurs|occur} in {group} but not in {other}. This comparison "
                            "leaves {levels:it|them} out, with {share:.2%} of the exposure of {group} and "
                            "{share_of_events:.1%} of its events.",
                            term=name,
                            levels=[factor.labels[i] for i in np.unique(cells.codes[name][lone])],
                            group=pair[own].label,
                            other=pair[other].label,
                            share=cells.exposure[lone].sum() / cells.exposure.sum(),
                            share_of_events=cells.events[lone].sum() / (cells.events.sum() or 1),
                            whole_rate=whole[own].events.sum() / whole[own].exposure.sum(),
                        )
                    )
                    pair[own], changed = pair[own].take(~lone), True
    if not all(len(group.cells) for group in pair):
        raise ModelError(f"{pair[0].label} and {pair[1].label} have no levels in common.")
    return pair


class Side:
    """A group with its fit. A level without events has a coefficient of minus infinity, and a predicted rate of 0."""

    def __init__(self, group: Group, decomposition: Decomposition) -> None:
        self.group, self.decomposition, self.patterns = group, decomposition, group.cells.patterns
        self.units = group.cells.errors.units if group.cells.errors else None
        cells = replace(group.cells, errors=None) if decomposition.model_errors and self.units else group.cells
        try:
            # The parts include the levels that the fit sets aside, so its notices of them would mislead.
            self.regression = Regression(decomposition.specification, cells, notices=[])
            design = self.regression.design()
            self.regression.check_identified(design)
            self.fit = self.regression.fit(design)
        except ModelError as error:
            raise group.failure(error) from None
        self.model = self.regression.model
        self.uncertainty = Uncertainty(self.regression, self.fit)

    def finite(self, patterns: Observations) -> Flags:
        """Which of some patterns have a finite predictor under this fit."""
        return np.isnan(self.regression.boundaries.limits(patterns))

    @cached_property
    def set_aside(self) -> list[SetAside]:
        patterns, found = self.patterns, []
        for boundary in self.regression.boundaries.found:
            (name,) = boundary.term
            events, exposure = (sums(patterns.codes[name], each) for each in (patterns.events, patterns.exposure))
            found += [SetAside(name, code, events[code], exposure[code]) for code in boundary.levels]
        return found

    @property
    def rate(self) -> float:
        return float(self.patterns.events.sum() / self.patterns.exposure.sum())

    @property
    def crude_variance(self) -> float:
        """The variance of the group's rate, if its births were independent."""
        spared = 1 if self.decomposition.in_hours else 1 - self.rate
        return float(self.rate * spared / self.patterns.exposure.sum())

    def _population(self, other: "Side") -> Population:
        return Population(other.regression.present_data, self.model.design(other.patterns), self.fit.data.centre)

    def predictor(self, other: "Side") -> LinearPredictor:
        """This fit's predictor for the data of either group."""
        population = self._population(other)
        scenario = Scenario(self.fit.coefficients, self.regression.boundaries.limits(other.patterns))
        slopes = self.fit.coefficients[self.fit.design.width :]
        return LinearPredictor(population.pattern_predictors(scenario), slopes * population.data.scale)

    def mean_rate(self, other: "Side", among: Flags) -> tuple[float, Floats]:
        """This fit's mean prediction over some patterns of either group, and its gradient in the coefficients."""
        limits = np.where(among, self.regression.boundaries.limits(other.patterns), 0.0)
        (total,) = self._population(other).totals([Scenario(self.fit.coefficients, limits)])
        exposure = other.patterns.exposure[among].sum()
        return total.events / exposure, total.gradient / exposure

    def covariate_means(self, among: Flags, levels: Mapping[str, Ints]) -> Floats:
        """In the order of the terms: 1 for the intercept, the share of each level, and the mean of each covariate."""
        cells = self.group.cells.of_patterns(among)
        weights = cells.exposure if cells.rows is None else cells.rows
        weights = weights / weights.sum()
        shares = [sums(cells.codes[name], weights, wanted[-1] + 1)[wanted] for name, wanted in levels.items()]
        if isinstance(cells.continuous, OnCells):
            means = cells.continuous.values @ weights
        else:  # records are centred at their mean by exposure
            means = (self.regression.present_data if among.all() else self.regression.data_of(cells)).centre
        return np.concatenate([[1.0], *shares, means])

    def coded(self, levels: Mapping[str, Ints]) -> Floats:
        """Rows that give the intercept, each factor's effects at `levels`, and the slopes, in the coding asked for."""
        design, references = self.fit.design, self.decomposition.references
        intercept, rows = design.levels(()) - self.fit.data.centre @ design.slopes(), []
        for name, wanted in levels.items():
            effects = design.levels((name,))[self.model.factors[name].places[wanted]]
            if references is None:
                base = effects.mean(axis=0)
            elif (level := references.get(name, wanted[0])) in wanted:
                base = effects[np.searchsorted(wanted, level)]
            else:
                raise ModelError(f"The reference level of {name} has no estimate in both groups. Choose another.")
            intercept = intercept + base
            rows.append(effects - base)
        return np.vstack([intercept, *rows, design.slopes()])
