"""The terms of the full model and of the models within it."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np

from jaxapc.analyses.apc.names import DRIFT, INTERCEPT, SCALES
from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.analyses.apc.setup import Setup
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.design import Design, Term, check_size
from jaxapc.models.observations import Observations
from jaxapc.models.regression import Regression
from jaxapc.models.solver import Fit
from jaxapc.models.splines import choose_knots, natural_basis
from jaxapc.models.uncertainty import Uncertainty

_FEW_LEVELS = 9  # five knots among so few save little, and cannot follow a curve such as that of fertility by age


def _has_every_knot(options: ApcOptions, name: str, levels: int) -> bool:
    """Whether a scale has a knot at each level, and so is fitted as a factor."""
    given = dict(options.named("knots")).get(name)
    return given == ["all"] if given else levels <= _FEW_LEVELS


def _scales_as_factors(options: ApcOptions, present: Observations) -> list[str]:
    """The scales that have a fixed effect for each level."""
    if options.chosen_method == "hierarchical":
        return ["age"]
    if options.chosen_method == "spline":
        return [n for n in SCALES if _has_every_knot(options, n, len(np.unique(present.patterns.codes[n])))]
    return list(SCALES)


class ApcModel:
    """The time scales as terms of a regression. Each is named (group, scale), with None for one that groups share."""

    def __init__(self, setup: Setup, present: Observations, notices: list[Notice]) -> None:
        self.setup, self.options = setup, setup.options
        self.regression = Regression(setup.specification, present, notices, _scales_as_factors(self.options, present))
        self.patterns = self.regression.patterns
        self.groups = self.patterns.groups
        # The Lexis table has one cell for each group, age, period and cohort.
        self.table, self.table_rows = self.patterns.summed(SCALES)
        self.lexis = {g: self.table.of_group(g) for g in self.groups}
        self._levels: dict[tuple[int | None, str], Ints] = {}
        for g in self.groups:
            for name in ("age", "period"):
                if len(self.levels(g, name)) < 2:
                    label = setup.scales[name].labels[self.levels(g, name)[0]]
                    raise ModelError(
                        f"There are too few {name}s{setup.within(g)}: only {label} has events. An age-period-cohort "
                        "model needs two, and three to tell period from cohort."
                    )

    def levels(self, g: int | None, name: str) -> Ints:
        """The levels that the fit has, in one group or in any."""
        if (g, name) not in self._levels:
            self._levels[g, name] = np.unique((self.patterns if g is None else self.lexis[g]).codes[name])
        return self._levels[g, name]

    def positions(self, g: int | None, name: str) -> Floats:
        return self.setup.scales[name].positions[self.levels(g, name)]

    def pace(self, g: int, name: str, weights: Floats) -> float:
        """Years for each unit of a scale's positions. It is 1, unless --cohort diagonal spaced them evenly."""
        if self.options.cohort != "diagonal":
            return 1.0
        x = self.positions(g, name)
        x = x - np.average(x, weights=weights)
        return float((weights * x) @ self.setup.scales[name].middles[self.levels(g, name)] / (weights @ x**2))

    def place(self, g: int | None, name: str, level: int, role: str) -> int:
        """Where a level that the user named stands among those of the fit."""
        if level not in self.levels(g, name):
            label, where = self.setup.levels(name).labels[level], "" if g is None else self.setup.within(g)
            raise ModelError(f"{name} {label} is {role}, but has no estimate{where}. Choose another level.")
        return int(np.searchsorted(self.levels(g, name), level))

    @cached_property
    def knots(self) -> dict[str, Floats]:
        if self.options.chosen_method != "spline":
            return {}
        given, knots = dict(self.options.named("knots")), {}
        for name in SCALES:
            events = sums(self.patterns.codes[name], self.patterns.events)[self.levels(None, name)]
            x = self.positions(None, name)
            if not _has_every_knot(self.options, name, len(x)):
                knots[name] = choose_knots(name, given.get(name, []), x, events)
            elif len(self.groups) == 1:  # otherwise each group has its own levels for knots
                knots[name] = x
            check_size(len(knots.get(name, ())))
        return knots

    def basis_at(self, g: int | None, name: str, x: Floats) -> Floats:
        return natural_basis(x, self.knots[name] if name in self.knots else self.positions(g, name))

    def basis(self, g: int | None, name: str, equal: bool = False) -> Floats:
        if name in self.knots:
            return self.basis_at(g, name, self.positions(g, name))
        check_size(size := len(self.levels(g, name)))
        merged = np.arange(size)
        for scale, levels in self.setup.equal if equal else ():
            if scale == name:
                places = [self.place(g, name, level, "among the equal levels") for level in levels]
                merged[np.isin(merged, merged[places])] = merged[places].min()
        return np.eye(size)[:, np.unique(merged)][merged] if equal else np.eye(size)

    def term(self, g: int | None, name: str, basis: Floats) -> Term:
        if name == INTERCEPT:
            codes = np.zeros(len(self.patterns), np.int64)
        else:
            scale = "period" if name == DRIFT else name
            codes = np.searchsorted(self.levels(g, scale), self.patterns.codes[scale])
        return Term((g, name), codes if g is None else np.where(self.patterns.group == g, codes, -1), basis)

    def design(
        self,
        names: Iterable[str] = SCALES,
        shared: Collection[str] = (),
        equal: bool = False,
        bases: Mapping[tuple[int | None, str], Floats] = {},
    ) -> Design:
        """The design with some scales. Those `shared` have one set of effects for all groups."""
        terms = [self.term(g, INTERCEPT, np.ones((1, 1))) for g in self.groups]
        for name in names:
            for g in [None] if name in shared else self.groups:
                if name == DRIFT:
                    years = self.positions(g, "period")
                    terms.append(self.term(g, name, (years - years.mean())[:, None]))
                else:
                    terms.append(
                        self.term(g, name, bases[g, name] if (g, name) in bases else self.basis(g, name, equal))
                    )
        return self.regression.design(terms)

    def uncertainty(self, fit: Fit) -> Uncertainty:
        """The covariates split a cell of the Lexis table, whose births may yet share a shock."""
        return Uncertainty(self.regression, fit, self.table_rows)

    def lines(self, design: Design, null: Floats, g: int) -> Floats:
        """The directions in which a group's effects can change, beyond trading constants with the intercept."""
        own = np.zeros(design.size, bool)
        for name in (INTERCEPT, *SCALES):
            own[design.places[g, name]] = True
        directions, sizes, _ = np.linalg.svd(null * own[:, None], full_matrices=False)
        directions = directions[:, sizes > 1e-6]
        means = np.array([design.levels((g, name)).mean(axis=0) for name in SCALES])
        return np.asarray(directions @ np.linalg.svd(means @ directions)[2][len(SCALES) :].T)

    def full(self) -> Fit:
        """The model with all three scales, unidentified. It may have one line of solutions for each group."""
        design = self.design()
        null = self.regression.check_identified(design)
        for g in self.groups:
            if (count := self.lines(design, null, g).shape[1]) > 1:
                raise ModelError(
                    Message(
                        "The table{within} leaves {count} patterns in the effects undetermined, and an identifying "
                        "choice can settle only one, the linear trend. {advice}",
                        within=self.setup.within(g),
                        count=count,
                        advice=self._advice(),
                    )
                )
        return self.regression.fit(design)

    def _advice(self) -> Message:
        if self.options.chosen_method == "spline":
            return Message("There are more knots than the table can support: give fewer with {--knots}.")
        age, period = self.setup.scales["age"], self.setup.scales["period"]
        if self.options.cohort is None and not np.isclose(age.step, period.step):
            fine, wide = sorted((age, period), key=lambda scale: scale.step)
            end = fine.values[0] + wide.step * max((fine.values[-1] - fine.values[0]) // wide.step, 1)
            return Message(
                "Ages are {age_step:g} apart and periods {period_step:g}, and with unequal widths a repeating pattern "
                "can belong to {scale} or to cohort. Regroup with {cut}, or use {--method spline}.",
                age_step=age.step,
                period_step=period.step,
                scale=fine.name,
                cut=remedy(**{fine.name: f"{fine.column}:{fine.values[0]:g}..{end:g}/{wide.step:g}"}),
            )
        return Message(
            "The groups are unequal in width, or too many cells are missing or without events. Regroup to equal widths "
            "({--age} and {--period} with wider groups), number the diagonals with {--cohort diagonal}, or use "
            "{--method spline}."
        )
