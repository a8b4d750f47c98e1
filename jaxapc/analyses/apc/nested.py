"""The models within the full one, and the tests between them: likelihood ratios, or Wald's under sandwich errors."""

from collections.abc import Iterable

import numpy as np

from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import DRIFT, INTERCEPT, SCALES
from jaxapc.analyses.strata import Findings
from jaxapc.engine.labels import key_text
from jaxapc.models.design import Design
from jaxapc.models.inference import as_ratio
from jaxapc.models.solver import Fit
from jaxapc.models.uncertainty import Uncertainty

_MODELS = {
    "A": ("age",),
    "P": ("period",),
    "C": ("cohort",),
    "age-drift": ("age", DRIFT),
    "AP": ("age", "period"),
    "AC": ("age", "cohort"),
    "PC": ("period", "cohort"),
}
_TESTS = (  # term, hypothesis, smaller model, larger model
    ("age", "no effect", "PC", "APC"),
    ("period", "no effect", "AC", "APC"),
    ("cohort", "no effect", "AP", "APC"),
    (DRIFT, "no effect given age", "A", "age-drift"),
    ("period", "no effect given age and drift", "age-drift", "AP"),
    ("cohort", "no effect given age and drift", "age-drift", "AC"),
)


class Nested:
    """`constrained` is the fit under --equal, for the tests as the papers made them."""

    def __init__(self, model: ApcModel, full: Uncertainty, constrained: Fit | None, findings: Findings) -> None:
        self.model, self.full, self.constrained = model, full.fit, constrained
        self.inference, self.statistics, self.findings = full.inference, full.statistics, findings

    def _fit(self, designs: Iterable[Design], deviance_only: bool = True) -> list[Fit]:
        fits = self.model.regression.fit_each(designs, self.full, deviance_only)
        self.findings.converged &= all(fit.converged for fit in fits)
        return fits

    def _test(self, term: str | None, hypothesis: str, smaller: Fit, larger: Fit) -> None:
        if (result := self.inference.compare(smaller, larger))["df"] > 0:
            depends = larger is self.constrained
            self.findings.add(
                "tests",
                result,
                hypothesis=hypothesis,
                term=term,
                kind=self.inference.comparison,
                depends_on_constraint=depends,
            )

    def add_models(self) -> None:
        model = self.model
        fits = dict(zip(_MODELS, self._fit(map(model.design, _MODELS.values())), strict=True)) | {"APC": self.full}
        for name, fit in fits.items():
            against = {} if fit is self.full else self.inference.compare(fit, self.full)
            self.findings.add("models", self.statistics(fit), against, model=name, rank=fit.rank)
        linear_cohort = model.options.cohort in (None, "diagonal")  # otherwise age-drift need not lie within AC
        if model.regression.errors:  # a Wald test needs the larger model's coefficients and their sandwich
            for name in ("age-drift", "AP", "AC"):
                fits[name] = model.uncertainty(model.regression.fit(fits[name].design, fits[name])).fit
        for term, hypothesis, smaller, larger in _TESTS if linear_cohort else _TESTS[:-1]:
            self._test(term, hypothesis, fits[smaller], fits[larger])
        if self.constrained:
            rests = (model.design([other for other in SCALES if other != name], equal=True) for name in SCALES)
            for name, rest in zip(SCALES, self._fit(rests), strict=True):
                self._test(name, "no effect", rest, self.constrained)
        design = self.full.design
        rows = {name: design.levels((name,)) for name in model.setup.factors}
        for name, some in (rows | dict(zip(model.setup.linear, design.slopes(), strict=True))).items():
            if (result := self.inference.wald(self.full, some))["df"]:
                self.findings.add(
                    "tests", result, hypothesis="no effect", term=name, kind="wald", depends_on_constraint=False
                )

    def add_comparisons(self) -> None:
        """Kramer et al. (2015) for the interactions, and Ananth et al. (2005) for the change in the groups' ratio."""
        model, setup = self.model, self.model.setup
        larger = {False: self.full} | ({True: self.constrained} if self.constrained else {})
        tests = [(name, equal) for name in SCALES for equal in larger]
        shared = self._fit(model.design(shared=[name], equal=equal) for name, equal in tests)
        for (name, equal), fit in zip(tests, shared, strict=True):
            self._test(name, "the same in all groups", fit, larger[equal])
        common, bare = self._fit([model.design(shared=SCALES), model.design(())], deviance_only=False)
        self._test(None, "all effects the same in all groups", common, self.full)
        for g in model.groups:
            if (base := setup.bases[g]) not in model.groups:
                continue
            assert base is not None
            key, estimates = setup.groups[g] | {"base": key_text(setup.groups[base])}, []
            for kind, fit in (("without_apc", bare), ("with_apc", common)):
                row = fit.design.levels((g, INTERCEPT)) - fit.design.levels((base, INTERCEPT))
                uncertainty = model.uncertainty(fit)
                found = uncertainty.inference.estimates(uncertainty.fit, row)
                self.findings.add("contrasts", key, as_ratio(found), kind=kind)
                estimates.append(found["estimate"])
            change = estimates[1] - estimates[0]
            self.findings.add("contrasts", key, kind="change_with_apc", estimate=change, ratio=np.exp(change))
