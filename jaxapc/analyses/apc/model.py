"""The terms of the full model and of the models within it."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np

from jaxapc.analyses.apc.names import DRIFT, INTERCEPT, SCALES
from jaxapc.analyses.apc.splines import has_every_knot
from jaxapc.analyses.apc.table import GROUP, Setup, Table, check_log_rates
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.errors import ModelError
from jaxapc.models.algebra import null_space
from jaxapc.models.covariates import check_collinear, separated
from jaxapc.models.design import Design, Term, check_size
from jaxapc.models.dispersion import Dispersion
from jaxapc.models.inference import Inference, fit_statistics
from jaxapc.models.solver import Fit, SeparationError, Steps, newton_steps, together
from jaxapc.models.splines import choose_knots, natural_basis


class Model:
    """Terms are named (group, scale), with None for a term that the groups share, or ("covariate", name)."""

    def __init__(self, setup: Setup, table: Table) -> None:
        self.setup, self.options = setup, setup.options
        self.patterns, pattern = table.summed(table.codes)
        self.errors = table.errors and table.errors.for_fit(pattern)
        self.groups = self.patterns.groups
        self.lexis = {g: self.patterns.lexis.of_group(g) for g in self.groups}
        self._levels: dict[tuple[int | None, str], Ints] = {}
        for g in self.groups:
            for name in ("age", "period"):
                if len(self.levels(g, name)) < 2:
                    label = setup.scales[name].labels[self.levels(g, name)[0]]
                    raise ModelError(
                        f"There are too few {name}s{setup.within(g)}: only {label} has events. An age-period-cohort "
                        "model needs two, and three to tell period from cohort."
                    )
        events, exposure = table.events, table.exposure
        if self.options.family == "gaussian":
            check_log_rates(table, setup)
            events, exposure = np.log(events / exposure), np.ones(len(pattern))
        self.data = table.linear.data(self.options.family, events, exposure, pattern)

    def levels(self, g: int | None, name: str) -> Ints:
        """Those that the fit has, in one group or in any."""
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
            if not has_every_knot(self.options, name, len(x)):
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
                places = [self.place(g, name, level, "named in --equal") for level in levels]
                merged[np.isin(merged, merged[places])] = merged[places].min()
        return np.eye(size)[:, np.unique(merged)][merged] if equal else np.eye(size)

    def term(self, g: int | None, name: str, basis: Floats) -> Term:
        source = {INTERCEPT: GROUP, DRIFT: "period"}.get(name, name)
        codes = np.searchsorted(self.levels(g, source), self.patterns.codes[source])
        return Term((g, name), codes if g is None else np.where(self.patterns.codes[GROUP] == g, codes, -1), basis)

    def reference(self, name: str) -> int:
        """A covariate's reference level, among those of the fit."""
        given = self.setup.references.get(name)
        return 0 if given is None else self.place(None, name, given, "the reference")

    def covariates(self) -> list[Term]:
        terms = []
        for name in self.setup.factors:
            basis = np.delete(np.eye(len(self.levels(None, name))), self.reference(name), axis=1)
            terms.append(self.term(None, name, basis)._replace(name=("covariate", name)))
        return terms

    def design(
        self,
        names: Iterable[str] = SCALES,
        shared: Collection[str] = (),
        equal: bool = False,
        bases: Mapping[tuple[int | None, str], Floats] = {},
    ) -> Design:
        """`shared` scales have one set of effects for all groups. `bases` replace the usual ones."""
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
        return Design([*terms, *self.covariates()], len(self.setup.linear))

    def check_covariates(self, design: Design) -> Floats:
        """Returns the null space."""
        null = null_space(design.compact_information(self.data.unweighted))
        check_collinear(null, design, self.setup.linear, list(self.setup.factors))
        return null

    def fit(self, design: Design, near: Fit | None = None) -> Fit:
        return self.fit_each([design], near)[0]

    def fit_each(self, designs: Iterable[Design], near: Fit | None, deviance_only: bool = False) -> list[Fit]:
        return together(self.data, [self._steps(design, near, deviance_only) for design in designs])

    def _steps(self, design: Design, near: Fit | None, deviance_only: bool) -> Steps[Fit]:
        try:
            return (
                yield from newton_steps(self.data, design, near.point if near else None, deviance_only=deviance_only)
            )
        except SeparationError as error:
            raise separated(error, design, self.setup.linear, list(self.setup.factors)) from None

    @cached_property
    def lexis_rows(self) -> Ints:
        """Each pattern's cell of group, age, period and cohort."""
        return self.patterns.summed((GROUP, *SCALES))[1]

    def dispersion(self, fit: Fit) -> Dispersion:
        return Dispersion.of(fit, self.lexis_rows)

    def with_errors(self, fit: Fit) -> Fit:
        """With the covariance that was asked for."""
        return self.errors.applied(fit) if self.errors else fit

    def inference(self, dispersion: Dispersion, warnings: list[str]) -> Inference:
        inference = self.errors.inference if self.errors else dispersion.inference(self.options.dispersion, warnings)
        return inference.at(self.options.confidence)

    def statistics(self, fit: Fit) -> dict[str, float]:
        return self.errors.statistics(fit) if self.errors else fit_statistics(fit)

    def lines(self, design: Design, null: Floats, g: int) -> Floats:
        """(coefficients, directions): how a group's effects can change, beyond trading constants with the intercept."""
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
        null = self.check_covariates(design)
        for g in self.groups:
            if (count := self.lines(design, null, g).shape[1]) > 1:
                raise ModelError(
                    f"The table{self.setup.within(g)} leaves {count} patterns in the effects undetermined, and an "
                    f"identifying choice can settle only one, the linear trend. {self._advice()}"
                )
        return self.fit(design)

    def _advice(self) -> str:
        if self.options.chosen_method == "spline":
            return "There are more knots than the table can support: give fewer with --knots."
        age, period = self.setup.scales["age"], self.setup.scales["period"]
        if self.options.cohort is None and not np.isclose(age.step, period.step):
            fine, wide = sorted((age, period), key=lambda scale: scale.step)
            end = fine.values[0] + wide.step * max((fine.values[-1] - fine.values[0]) // wide.step, 1)
            return (
                f"Ages are {age.step:g} apart and periods {period.step:g}, and with unequal widths a repeating pattern "
                f"can belong to {fine.name} or to cohort. Regroup with --{fine.name} {fine.column}:{fine.values[0]:g}.."
                f"{end:g}/{wide.step:g}, or use --method spline."
            )
        return (
            "The groups are unequal in width, or too many cells are missing or without events. Regroup to equal widths "
            "(--age and --period with wider groups), number the diagonals with --cohort diagonal, or use "
            "--method spline."
        )
