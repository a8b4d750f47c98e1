"""One stratum's regression, which every analysis fits through. An analysis says which terms, and reads the fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxapc.base.arrays import Floats
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.language.labels import plain
from jaxapc.models.algebra import null_space
from jaxapc.models.boundaries import Boundaries
from jaxapc.models.data import Data
from jaxapc.models.design import Design, Term
from jaxapc.models.families import Family
from jaxapc.models.formula import Formula, Names, term_text
from jaxapc.models.model import Model, References
from jaxapc.models.observations import Observations
from jaxapc.models.solver import Fit, SeparationError, Steps, newton_steps, together

# From separation, by the number of terms that it involves.
_WAYS_OUT = "Use wider groups", "Leave it out or merge its levels", "One may be enough for that, so try each on its own"


@dataclass(frozen=True, kw_only=True)
class Specification:
    """What the regressions of all strata share."""

    family: Family
    formula: Formula
    references: References
    confidence: float
    two_sources: bool  # the events and the exposure were counted apart
    births: bool  # the exposure is a number of births
    survival: bool  # the exposure may be each birth's own time at risk
    weighted: bool  # a row of the source may stand for many
    dispersion: str = "none"  # as --dispersion gives it


class Regression:
    """`present` are the stratum's usable cells, and `cells` those that are left once the boundaries are set aside.

    `own_factors` are factors of the analysis itself, such as age, that have an effect for each level in each group.
    """

    def __init__(
        self,
        specification: Specification,
        present: Observations,
        notices: list[Notice],
        own_factors: Sequence[str] = (),
    ) -> None:
        self.specification, self.family, self.present = specification, specification.family, present
        own_terms: list[Names] = [(name,) for name in own_factors]
        terms = [*own_terms, *specification.formula.factor_terms]
        self.boundaries = Boundaries(present.patterns, terms, self.family, by_group=own_terms)
        is_survey = present.errors is not None and present.errors.kind == "survey"
        notices += self.boundaries.notices(specification.births, is_survey)
        self.cells = present.of_patterns(self.boundaries.keep)
        self.patterns = self.cells.patterns
        self.errors = self.cells.errors and self.cells.errors.for_fit(self.cells.pattern)
        self.model = Model(specification.formula, specification.references, self.cells)

    def data_of(self, cells: Observations) -> Data:
        return cells.data(self.family, self.model.columns(cells.patterns))

    @cached_property
    def data(self) -> Data:
        return self.data_of(self.cells)

    @cached_property
    def present_data(self) -> Data:
        """The data with the cells that were set aside, which still belong to the population."""
        return self.data if self.cells is self.present else self.data_of(self.present)

    def design(self, own_terms: Sequence[Term] | None = None) -> Design:
        return self.model.design(self.patterns, own_terms)

    def check_identified(self, design: Design) -> Floats:
        """Refuse a covariate that is constant or collinear, and return the null space of the main effects.

        An interaction may lack some combinations, and is then estimated in the others.
        """
        main = np.ones(design.size, bool)
        for term in self.model.of_factors:
            if len(term) > 1:
                main[design.places[term]] = False
        main[design.width :] = [len(term) == 1 for term in self.model.slope_terms]
        places = np.flatnonzero(main)
        found = null_space(design.compact_information(self.data.unweighted)[places][:, places])
        null = np.zeros((design.size, found.shape[1]))
        null[places] = found
        if tied := self._involved(null, design):
            raise ModelError(
                Message(
                    "{terms:list} cannot be estimated: {terms:it is|they are} constant, or collinear with "
                    "{terms:the other terms|each other or the other terms}. Leave {terms:it|one} out.{knots}",
                    terms=tied,
                    knots=self._advice_on_knots(tied),
                )
            )
        return null

    def fit(self, design: Design, near: Fit | None = None) -> Fit:
        return self.fit_each([design], near)[0]

    def fit_each(self, designs: Iterable[Design], near: Fit | None, deviance_only: bool = False) -> list[Fit]:
        """Fit several designs, which share their passes over the data."""
        return together(self.data, [self._steps(design, near, deviance_only) for design in designs])

    def _steps(self, design: Design, near: Fit | None, deviance_only: bool) -> Steps[Fit]:
        try:
            return (yield from newton_steps(self.data, design, near.point if near else None, deviance_only))
        except SeparationError as error:
            terms = self._involved(error.direction, design)
            raise ModelError(
                Message(
                    "Separation by {cause:list}: {cause:it predicts|together they predict} the outcome perfectly in "
                    "{cells:# cell}, so some effects would be infinite. {advice}.{knots}",
                    cause=terms or ["the pattern of cells without events"],
                    cells=error.cells,
                    advice=_WAYS_OUT[min(len(terms), 2)],
                    knots=self._advice_on_knots(terms),
                )
            ) from None

    def _involved(self, directions: Floats, design: Design) -> list[str]:
        """The covariates' terms whose coefficients change along some directions."""
        sizes = np.abs(directions.reshape(design.size, -1)).max(axis=1, initial=0)
        moving = sizes > 1e-5 * sizes.max()
        terms = [term for term in self.model.of_factors if term and moving[design.places[term]].any()]
        terms += [term for term, moves in zip(self.model.slope_terms, moving[design.width :], strict=True) if moves]
        return list(dict.fromkeys(map(term_text, terms)))

    def _advice_on_knots(self, terms: list[str]) -> Message:
        """A spline fails where its knots leave a stretch without births or events, and then need not be left out."""
        for name, curve in self.model.curves.items():
            if name in terms and len(curve.knots) > 2:
                return Message(
                    " Or the knots are the cause: {name} runs from {low} to {high}, and has them at {knots:list}. Try "
                    "fewer, as in {fewer}.",
                    name=name,
                    low=plain(curve.ends[0]),
                    high=plain(curve.ends[1]),
                    knots=list(map(plain, curve.knots)),
                    fewer=remedy(knots=f"{name}={min(len(curve.knots) - 1, 3)}"),
                )
        return Message("")


def not_converged() -> Notice:
    return Notice("not-converged", "The fit did not converge. Its numbers are not estimates, and must not be reported.")
