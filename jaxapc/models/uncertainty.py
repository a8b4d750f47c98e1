"""The standard errors and tests of a fit, of the kind that was asked for, and the checks on whether they hold."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxapc.base.arrays import Ints
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.models.cell_data import CellData
from jaxapc.models.dispersion import Dispersion
from jaxapc.models.formula import Names, term_text
from jaxapc.models.inference import Inference, fit_statistics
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
        self._units = np.arange(fit.data.patterns) if units is None else units

    @cached_property
    def fit(self) -> Fit:
        return with_sandwich(self.plain_fit, self.errors.units) if self.errors else self.plain_fit

    @cached_property
    def dispersion(self) -> Dispersion:
        return Dispersion.of(self.plain_fit, self._units)

    @cached_property
    def _inference(self) -> tuple[Inference, list[Notice]]:
        notices: list[Notice] = []
        if self.errors:
            inference: Inference = WaldInference(df=self.errors.df)
        elif self.specification.dispersion == "none" and not self.regression.family.is_least_squares:
            inference = Inference()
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
        return self.statistics(fit) | {
            "cells": len(fit.data),
            "unit": fit.data.unit,
            "events": patterns.events.sum(),
            "exposure": patterns.exposure.sum(),
            "dispersion": self.inference.dispersion,
            "dispersion_df": None if self.errors else self.inference.df,
            "pearson_dispersion": self.dispersion.pearson,
            "units": self.errors and self.errors.count,
            "design_df": self.errors and self.errors.df,
            "converged": fit.converged,
        }

    def check_errors(self, notices: list[Notice], own_factors: Sequence[str] = ()) -> None:
        """Say where the dispersion or the sandwich cannot be relied on."""
        notices += self._inference[1]
        if not self.errors or not self.errors.units:
            return
        self.errors.check(notices, self.plain_fit.rank)
        data, patterns = self.plain_fit.data, self.regression.patterns
        assert isinstance(data, CellData)
        terms: list[Names] = [*((name,) for name in own_factors), *self.specification.formula.factor_terms]
        confined = self.errors.units.confined(data.pattern, map(patterns.combined, terms))
        for term, levels in zip(terms, confined, strict=True):
            # The residuals of a level add up to zero, so those of its only unit hide how much that unit could vary.
            if len(levels):
                notices.append(
                    Notice(
                        "level-in-one-cluster",
                        "{term} {levels:list} {levels:lies|each lie} in a single {unit}, and {kind} errors need "
                        "several. The errors, limits and tests that involve {levels:it|them} are far too small, and "
                        "must not be reported. Merge levels if you need those.",
                        term=term_text(term),
                        levels=patterns.labels(term, levels),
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
        if excess := self.dispersion.excess(summed_only=bool(has_single_rows and self.specification.weighted)):
            notices.append(
                Notice(
                    "overdispersed",
                    "The data are overdispersed (Pearson chi-square / df = {dispersion:.3g}), so the standard errors "
                    "are too small. {advice}",
                    dispersion=excess,
                    advice=advice or self._advice(),
                )
            )
        elif not self.errors and (terms := [t["term"] for t in tests if self.dispersion.overturns(t)]):
            notices.append(
                Notice(
                    "maybe-overdispersed",
                    "The data may be overdispersed (Pearson chi-square / df = {dispersion:.3g}), though there are too "
                    "few cells to be sure. The evidence for {terms:list} rests on that: p is below 0.05 here, but not "
                    "with {scaled}. Report that fit, unless you trust that the counts vary only by chance.",
                    dispersion=self.dispersion.pearson,
                    terms=terms,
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
