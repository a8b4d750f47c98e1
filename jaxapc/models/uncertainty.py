"""The standard errors and tests of a fit, of the kind that was asked for, and the checks on whether they hold."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxapc.base.arrays import Ints, sums
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.models.algebra import compact
from jaxapc.models.cell_data import CellData
from jaxapc.models.dispersion import Dispersion
from jaxapc.models.few_events import FEW_EVENTS, RareLevels
from jaxapc.models.formula import Names, term_text
from jaxapc.models.inference import Inference, fit_statistics
from jaxapc.models.rate_limits import exact_limits
from jaxapc.models.regression import Regression
from jaxapc.models.sampling import Errors
from jaxapc.models.sandwich import WaldInference, with_sandwich
from jaxapc.models.solver import Fit


class Uncertainty:
    """`fit` has the covariance that was asked for, and `inference` turns that into limits and tests.

    `units` numbers the unit of each pattern, where patterns may share a shock that the dispersion should show.
    """

    def __init__(
        self, regression: Regression, fit: Fit, units: Ints | None = None, errors: Errors | None = None
    ) -> None:
        self.regression, self.specification = regression, regression.specification
        self.errors = errors or regression.errors
        self.plain_fit = fit
        self._units = units
        self._rows = None if regression.cells.rows is None else float(regression.cells.rows.sum())
        self._explained: set[str] = set()  # the terms whose want of limits needs no further word

    @cached_property
    def fit(self) -> Fit:
        fit = with_sandwich(self.plain_fit, self.errors.units, self.errors.df) if self.errors else self.plain_fit
        return replace(fit, rare=self._rare_levels())

    def _rare_levels(self) -> RareLevels | None:
        """The levels of the covariates, or their combinations in an interaction, that have few events."""
        fit, patterns, family = self.plain_fit, self.regression.patterns, self.regression.family
        if family.is_least_squares or self.inference.dispersion < 1:  # the events are then not counts
            return None
        terms = self.specification.formula.factor_terms
        terms = [term for term in terms if not any(set(term) < set(other) for other in terms)]
        if not terms and () in fit.design.terms:
            terms = [()]
        # Sandwich errors give a Poisson model of births the binomial's variance, which is small with few survivors too.
        binomial = family.is_binomial or (self.specification.births and self.errors is not None)
        totals, amounts = [], []
        for term in terms:
            codes = np.broadcast_to(patterns.combined(term), len(patterns))
            events, exposure = sums(codes, patterns.events), sums(codes, patterns.exposure)
            fewest = np.minimum(events, exposure - events) if binomial else events
            for level in np.flatnonzero((events > 0) & (fewest < FEW_EVENTS)):
                own = np.flatnonzero(codes == level)
                slopes = fit.point.cross[:, own].sum(axis=1) * fit.data.scale
                totals.append(np.concatenate([fit.point.curvature[own] @ fit.design.matrix[own], slopes]))
                amounts.append((events[level], exposure[level]))
        if not amounts:
            return None
        events, exposure = np.array(amounts).T
        mean, tail = events / exposure, (1 - self.specification.confidence) / 2
        low, high = exact_limits(events, exposure, binomial, tail)
        rate, variance = family.link(mean), mean * np.maximum(1 - mean, 0) if binomial else mean
        errors = np.sqrt(variance / exposure) / family.slope(rate)
        directions = (compact(np.array(totals)) @ fit.covariance).T
        return RareLevels(directions, errors, rate - family.link(low), family.link(high) - rate, rate)

    @cached_property
    def dispersion(self) -> Dispersion:
        return Dispersion.of(
            self.plain_fit, self._units, self._rows if self.specification.dispersion != "none" else None
        )

    @cached_property
    def _inference(self) -> tuple[Inference, list[Notice]]:
        notices: list[Notice] = []
        if self.errors:
            inference: Inference = WaldInference(df=self.errors.df)
        elif self.specification.dispersion == "none" and not self.regression.family.is_least_squares:
            inference = Inference()
        elif (
            self.specification.survival
            and self._units is None
            and self._rows is None
            and not self.dispersion.has_many_deaths
        ):
            inference = Inference()
            notices.append(
                Notice(
                    "dispersion-not-estimable",
                    "The rows look like single births with their own times at risk, and the cells hold too few deaths "
                    "to show a dispersion, so {--dispersion} was not applied. {robust} needs no dispersion.",
                    robust=remedy(dispersion="none", errors="robust"),
                )
            )
        else:
            inference = self.dispersion.inference(self.specification.dispersion, notices)
        return inference.at(self.specification.confidence), notices

    @property
    def inference(self) -> Inference:
        return self._inference[0]

    def statistics(self, fit: Fit) -> dict[str, float]:
        """How well this or a smaller model fits. A survey's weighted likelihood is no likelihood, and gives no AIC."""
        statistics = fit_statistics(fit)
        if self.errors and self.errors.kind == "survey":
            statistics |= dict.fromkeys(("log_likelihood", "aic", "bic"), np.nan)
        return statistics

    def summary(self) -> dict[str, Any]:
        """The columns that every model's summary has."""
        patterns, fit = self.regression.patterns, self.plain_fit
        size = {"cells": len(fit.data), "unit": fit.data.unit}
        if self._rows:
            size = {"cells": round(self._rows), "unit": "row", "df_residual": self._rows - fit.parameters}
        return (
            self.statistics(fit)
            | size
            | {
                "events": patterns.events.sum(),
                "exposure": patterns.exposure.sum(),
                "dispersion": self.inference.dispersion,
                "dispersion_df": None if self.errors else self.inference.df,
                "pearson_dispersion": self.dispersion.pearson,
                "units": self.errors and self.errors.count,
                "design_df": self.errors and self.errors.df,
                "converged": fit.converged,
            }
        )

    def check_errors(self, notices: list[Notice], own_factors: Sequence[str] = ()) -> None:
        """Say where the dispersion or the sandwich cannot be relied on."""
        notices += self._inference[1]
        if not self.errors or not self.errors.units:
            return
        data, patterns = self.plain_fit.data, self.regression.patterns
        assert isinstance(data, CellData)
        terms: list[Names] = [*((name,) for name in own_factors), *self.specification.formula.factor_terms]
        confined = self.errors.units.confined(data.pattern, map(patterns.combined, terms))
        parameters = self.plain_fit.rank
        for term, levels in zip(terms, confined, strict=True):
            # The residuals of a level add up to zero, so those of its only unit hide how much that unit could vary.
            if len(levels):
                self._explained.update(term)
            if len(levels) == len(np.unique(patterns.combined(term))):
                parameters -= len(levels) - 1  # fixed effects within the clusters, which are there only to adjust
            elif len(levels):
                notices.append(
                    Notice(
                        "level-in-one-cluster",
                        "{term} {levels:list} {levels:lies|each lie} in a single {unit}, and {kind} errors need "
                        "several. {levels:Its|Their} comparisons have no limits or tests, and their standard errors "
                        "are far too small. Merge levels if you need those.",
                        term=term_text(term),
                        levels=patterns.labels(term, levels),
                        unit=self.errors.unit_name,
                        kind=self.errors.kind,
                    )
                )
        self.errors.check(notices, max(parameters, 1))

    def check_gaps(self, notices: list[Notice], terms: Iterable[str]) -> None:
        """Say why some `terms` lack limits or a p-value, if `check_errors` has not."""
        unexplained = [term for term in dict.fromkeys(terms) if self._explained.isdisjoint([term, *term.split(":")])]
        if unexplained and self.errors and self.errors.units:
            notices.append(
                Notice(
                    "too-few-clusters-for-term",
                    "Some limits or tests of {terms:list} are left empty, because they rest on too few {unit}s for "
                    "{kind} errors. Merge levels, or fit fewer terms.",
                    terms=unexplained,
                    unit=self.errors.unit_name,
                    kind=self.errors.kind,
                )
            )

    @property
    def allows_for_overdispersion(self) -> bool:
        """Errors whose units are larger than a birth do, as an estimated dispersion does."""
        return self.specification.dispersion != "none" or bool(self.errors and self.errors.units)

    def check_dispersion(
        self, notices: list[Notice], tests: Iterable[Mapping[str, Any]] = (), advice: Message | None = None
    ) -> None:
        """Warn of overdispersion that the errors leave out, or that would overturn some of the `tests`."""
        if self.allows_for_overdispersion:
            return
        # Continuous covariates can leave each row a cell of its own, and a weight then multiplies its chi-square.
        has_single_rows = self.regression.model.curves and (self.dispersion.sparse or self.fit.data.unit == "record")
        survival = self.specification.survival
        if excess := self.dispersion.excess(bool(has_single_rows and self.specification.weighted), survival):
            notices.append(
                Notice(
                    "overdispersed",
                    "The data are overdispersed (Pearson chi-square / df = {dispersion:.3g}), so the standard errors "
                    "are too small. {advice}",
                    dispersion=excess,
                    advice=advice or self._advice(),
                )
            )
        elif not (self.errors or survival) and (terms := [t["term"] for t in tests if self.dispersion.overturns(t)]):
            notices.append(
                Notice(
                    "maybe-overdispersed",
                    "The data may be overdispersed (Pearson chi-square / df = {dispersion:.3g}), though there are too "
                    "few cells to be sure. The evidence for {terms:list} rests on that: p is below 0.05 here, but not "
                    "with {scaled}. Report that fit, unless you trust that the counts vary only by chance.",
                    dispersion=self.dispersion.pearson,
                    terms=list(dict.fromkeys(terms)),
                    scaled=remedy(dispersion="pearson"),
                )
            )

    def _advice(self) -> Message:
        if self.errors:
            return Message(
                "Robust errors for single births do not allow for that. Give {scaled} in their place.",
                scaled=remedy(errors="model", dispersion="pearson"),
            )
        return Message("{scaled} corrects them.", scaled=remedy(dispersion="pearson"))
