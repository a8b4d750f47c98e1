"""One group's regression, and its predictions for the cells of either group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.engine.cells.keys import group
from jaxapc.errors import ModelError, listing
from jaxapc.models.algebra import null_space
from jaxapc.models.boundaries import find_boundaries
from jaxapc.models.continuous import Continuous
from jaxapc.models.covariates import Levels, check_collinear, separated
from jaxapc.models.data import Data
from jaxapc.models.design import Design, Term
from jaxapc.models.sampling import Errors
from jaxapc.models.solver import SeparationError, fit_glm


@dataclass(frozen=True)
class Covariates:
    family: str
    factors: Sequence[Levels]
    linear: Sequence[str]
    references: Mapping[str, int] | None  # None when the factors are normalised
    sets: Mapping[str, Sequence[str]]
    of_counts: bool = False  # the rows are counts, which can vary beyond chance


@dataclass(frozen=True)
class Sample:
    key: str  # in the tables
    label: str  # in messages, where an interval is in the user's unit
    codes: Ints  # (factors, cells)
    linear: Continuous
    events: Floats
    exposure: Floats
    mass: Floats  # the weight of each cell in the covariates' means
    errors: Errors | None = None  # unless they are the model's own

    def take(self, rows: Flags | Ints) -> "Sample":
        if rows.dtype == bool and rows.all():
            return self
        return Sample(
            self.key,
            self.label,
            self.codes[:, rows],
            self.linear.take(rows),
            self.events[rows],
            self.exposure[rows],
            self.mass[rows],
            self.errors and self.errors.within(rows),
        )

    @cached_property
    def patterns(self) -> tuple[Ints, Ints]:
        """That of each cell, and one cell of each."""
        return group(list(self.codes), [int(codes.max()) + 1 for codes in self.codes], len(self.events))

    def data(self, family: str) -> tuple[Data, Ints]:
        """Also the factors' codes of each pattern."""
        pattern, examples = self.patterns
        if family not in self._data:
            self._data[family] = self.linear.data(family, self.events, self.exposure, pattern)
        return self._data[family], self.codes[:, examples]

    @cached_property
    def _data(self) -> dict[str, Data]:
        return {}


def on_common_levels(pair: list[Sample], covariates: Covariates, warnings: list[str]) -> list[Sample]:
    """A level that one group lacks has no coefficient there, so neither counterfactual could include it."""
    changed = True
    while changed:  # leaving out one level can take the last cells of another
        changed = False
        for k, factor in enumerate(covariates.factors):
            for own, other in ((0, 1), (1, 0)):
                if (lone := ~np.isin(pair[own].codes[k], pair[other].codes[k])).any():
                    levels = listing(factor.labels[i] for i in np.unique(pair[own].codes[k][lone]))
                    share = pair[own].exposure[lone].sum() / pair[own].exposure.sum()
                    warnings.append(
                        f"{factor.name} {levels} occurs in {pair[own].label} but not in {pair[other].label}. This "
                        f"comparison leaves it out, with {share:.2%} of the exposure of {pair[own].label}."
                    )
                    pair[own], changed = pair[own].take(~lone), True
    if not all(len(sample.events) for sample in pair):
        raise ModelError(f"{pair[0].label} and {pair[1].label} have no levels in common.")
    return pair


class Side:
    """A level with no events has a coefficient of minus infinity, and the model predicts 0 for it: that is `limits`."""

    def __init__(self, sample: Sample, covariates: Covariates) -> None:
        self.sample, self.covariates = sample, covariates
        self.limits: list[tuple[int, int, float]] = []  # factor, level, predicted rate
        if not sample.events.any():
            raise ModelError(f"{sample.label} has no events.")
        finite = self._finite_cells()
        self.levels = [np.unique(codes) for codes in finite.codes]
        data, codes = finite.data(covariates.family)
        self.errors = finite.errors and finite.errors.for_fit(finite.patterns[0])
        design, names = self._design(codes), [factor.name for factor in covariates.factors]
        self.codes = dict(zip(names, codes, strict=True))  # of the fit's patterns
        try:
            check_collinear(null_space(design.compact_information(data.unweighted)), design, covariates.linear, names)
            self.fit = fit_glm(data, design)
        except ModelError as error:
            cause = separated(error, design, covariates.linear, names) if isinstance(error, SeparationError) else error
            raise ModelError(f"In {sample.label}: {cause}") from None

    def labels(self, name: str, levels: Ints) -> list[str]:
        return [factor.labels[level] for factor in self.covariates.factors if factor.name == name for level in levels]

    def _finite_cells(self) -> Sample:
        names = [factor.name for factor in self.covariates.factors]
        codes = dict(zip(names, self.sample.codes, strict=True))
        boundaries, keep = find_boundaries(codes, self.sample.events, self.sample.exposure, self.covariates.family)
        self.limits += [(names.index(b.term), int(level), b.rate) for b in boundaries for level in b.levels]
        sample = self.sample.take(keep)
        if not len(sample.events):
            raise ModelError(
                f"In {sample.label} the covariates predict the outcome perfectly, so no model can be fitted. Use fewer "
                "covariates, or wider groups."
            )
        return sample

    def _design(self, codes: Ints) -> Design:
        terms = [Term("intercept", np.zeros(codes.shape[1], int), np.ones((1, 1)))]
        for factor, levels, own in zip(self.covariates.factors, self.levels, codes, strict=True):
            terms.append(Term(("covariate", factor.name), np.searchsorted(levels, own), np.eye(len(levels))[:, 1:]))
        return Design(terms, len(self.covariates.linear))

    def at_limits(self, sample: Sample) -> Floats:
        """The predicted rate of cells at a limit, and NaN for the others."""
        rates = np.full(len(sample.events), np.nan)
        for k, level, rate in reversed(self.limits):
            rates[sample.codes[k] == level] = rate
        return rates

    def mean_rate(self, sample: Sample) -> tuple[float, Floats]:
        """The mean prediction over a sample, and its gradient in the coefficients.

        The kernel's score is the events less the expected count, and its curvature the count's derivative.
        """
        limits, total = self.at_limits(sample), sample.exposure.sum()
        fixed, finite = float(np.nan_to_num(limits) @ sample.exposure), sample.take(np.isnan(limits))
        if not len(finite.events):
            return fixed / total, np.zeros(self.fit.design.size)
        data, codes = finite.data(self.covariates.family)
        design = self._design(codes)
        effects, slopes = np.split(self.fit.coefficients, [design.width])
        shift = data.centre - self.fit.data.centre
        point = data.at(design.matrix @ effects + shift @ slopes, slopes * data.scale)
        by_slope = point.cross.sum(axis=1) * data.scale + shift * point.curvature.sum()
        return (fixed + finite.events.sum() - point.score.sum()) / total, np.concatenate(
            [design.matrix.T @ point.curvature, by_slope]
        ) / total

    def coded(self, levels: Sequence[Ints]) -> Floats:
        """Rows that give the intercept, each factor's effects at `levels`, and the slopes, in the coding asked for."""
        design, references = self.fit.design, self.covariates.references
        intercept, rows = design.levels("intercept") - self.fit.data.centre @ design.slopes(), []
        for factor, own, wanted in zip(self.covariates.factors, self.levels, levels, strict=True):
            effects = design.levels(("covariate", factor.name))[np.searchsorted(own, wanted)]
            if references is None:
                base = effects.mean(axis=0)
            elif (level := references.get(factor.name, wanted[0])) in wanted:
                base = effects[np.searchsorted(wanted, level)]
            else:
                raise ModelError(
                    f"The reference level of {factor.name} has no estimate in both groups. Choose another."
                )
            intercept = intercept + base
            rows.append(effects - base)
        return np.vstack([intercept, *rows, design.slopes()])
