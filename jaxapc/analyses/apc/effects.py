"""What follows from one identified solution: effects, rates, ratios and attributable fractions."""

import numpy as np

from jaxapc.analyses.apc.attributable import Fractions
from jaxapc.analyses.apc.equation import GroupEffects, apc_equation
from jaxapc.analyses.apc.identify import Solution
from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import INTERCEPT, SCALES
from jaxapc.analyses.apc.trends import typical_covariates
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.base.messages import Message, mention
from jaxapc.engine.labels import key_text
from jaxapc.errors import ModelError, listing
from jaxapc.models.inference import Inference, as_ratio
from jaxapc.models.observations import Observations

_MOST_ADJUSTED_CELLS = 50_000


class Effects:
    """`present` is the stratum's Lexis table before any level was set aside."""

    def __init__(
        self, model: ApcModel, present: Observations, solution: Solution, inference: Inference, findings: Findings
    ) -> None:
        self.model, self.setup, self.present = model, model.setup, present
        self.solution, self.fit, self.inference, self.findings = solution, solution.fit, inference, findings
        self.typical = typical_covariates(model, self.fit.design)
        self.listed: list[GroupEffects] = []

    def add_all(self) -> None:
        for g in self.model.groups:
            self._add_effects(g)
            self._add_rates(g)
            self._add_adjusted_rates(g)
            self._add_attributable(g)
            if (base := self.setup.bases[g]) is not None and base in self.model.groups:
                self._add_between(g, base)
        self._add_fitted()
        equation = apc_equation(self.model, self.fit, self.inference, self.listed, self.present)
        self.findings.add("equations", equation=equation)

    def _curves(self, g: int) -> dict[str, tuple[Ints, Floats]]:
        own = {name: (self.model.levels(g, name), self.solution.curves[g][name]) for name in SCALES}
        return own | {n: (self.model.levels(None, n), self.fit.design.levels((n,))) for n in self.setup.factors}

    def _add_effects(self, g: int) -> None:
        key, slopes = self.setup.groups[g], self.fit.design.slopes()
        uncentred = -self.fit.data.centre @ slopes  # effects are given at covariates of zero
        intercept = self.solution.curves[g][INTERCEPT] + (0 if self.solution.age_is_rate else uncentred)
        self.findings.add("effects", key, self.inference.estimates(self.fit, intercept), term=INTERCEPT)
        self.listed.append(GroupEffects(g, INTERCEPT, None, np.atleast_2d(intercept)))
        for name, (levels, rows) in self._curves(g).items():
            every = np.unique(
                (self.present.of_group(g) if name in SCALES else self.model.regression.present.patterns).codes[name]
            )
            spread = np.full((len(every), rows.shape[1]), np.nan)
            is_rate = name == "age" and self.solution.age_is_rate
            spread[np.searchsorted(every, levels)] = rows + (uncentred if is_rate else 0)
            found, described = self.inference.estimates(self.fit, spread), self.setup.described(name, every)
            self.findings.add("effects", key, described, found)
            self.listed.append(GroupEffects(g, name, every, spread))
            if not is_rate:
                self.findings.add("contrasts", key, described, as_ratio(found), kind="within")
        for name, row in zip(self.setup.linear, slopes, strict=True):
            found = self.inference.estimates(self.fit, row)
            self.findings.add("effects", key, found, term=name)
            self.listed.append(GroupEffects(g, name, None, row[None]))
            self.findings.add("contrasts", key, as_ratio(found), term=name, kind="within")

    def _level(self, g: int, name: str) -> Floats:
        """What is added to a term's effects to give rates. An age curve that holds the level enters by its mean."""
        curves = self.solution.curves[g]
        mean_age = curves["age"].mean(axis=0) if self.solution.age_is_rate and name != "age" else 0
        return np.asarray(curves[INTERCEPT] + mean_age + self.typical)

    def _rates(self, rows: Floats) -> dict[str, Floats]:
        found, names = (
            self.inference.estimates(self.fit, rows),
            {"rate": "estimate", "rate_low": "conf_low", "rate_high": "conf_high"},
        )
        per = self.setup.options.per or 1
        return {new: per * self.fit.data.family.inverse_link(found[old]) for new, old in names.items()}

    def _add_rates(self, g: int) -> None:
        key = self.setup.groups[g]
        self.findings.add("rates", key, self._rates(self._level(g, INTERCEPT)), term=INTERCEPT)
        for name in SCALES:
            rows = self._level(g, name) + self.solution.curves[g][name]
            self.findings.add("rates", key, self.setup.described(name, self.model.levels(g, name)), self._rates(rows))

    def _add_adjusted_rates(self, g: int) -> None:
        """Ananth et al. (2005), Figures 1 and 2."""
        cells, curves = self.model.lexis[g], self.solution.curves[g]
        if len(cells.events) > _MOST_ADJUSTED_CELLS:
            return
        rows = {name: curves[name][np.searchsorted(self.model.levels(g, name), cells.codes[name])] for name in SCALES}
        whole = curves[INTERCEPT] + self.typical + sum(rows.values())
        labels = self.setup.cell_labels(cells.codes)
        for held in ("none", "cohort", "period"):
            self.findings.add(
                "adjusted_rates", self.setup.groups[g], labels, self._rates(whole - rows.get(held, 0)), held=held
            )

    def _add_between(self, g: int, base: int) -> None:
        key = self.setup.groups[g] | {"base": key_text(self.setup.groups[base])}
        central = self._level(g, INTERCEPT) - self._level(base, INTERCEPT)
        self.findings.add(
            "contrasts", key, as_ratio(self.inference.estimates(self.fit, central)), kind="between", term=INTERCEPT
        )
        for name in SCALES:
            common, own, other = np.intersect1d(
                self.model.levels(g, name), self.model.levels(base, name), return_indices=True
            )
            difference = self.solution.curves[g][name][own] - self.solution.curves[base][name][other]
            for kind, rows in (
                ("between", difference + self._level(g, name) - self._level(base, name)),
                ("interaction", difference),
            ):
                found = as_ratio(self.inference.estimates(self.fit, rows))
                self.findings.add("contrasts", key, self.setup.described(name, common), found, kind=kind)

    def _add_attributable(self, g: int) -> None:
        patterns = self.model.patterns
        own = patterns.group == g
        for name, (levels, rows) in self._curves(g).items():
            wanted = [chosen for term, chosen in self.setup.attribute if term == name]
            if name in SCALES and name not in self.solution.references:
                if wanted:
                    raise ModelError(
                        Message(
                            "{--attribute} needs a level of {scale} to compare with. Give {reference}",
                            scale=name,
                            reference=mention("reference", f"{name}=..."),
                        )
                    )
                continue
            places = np.searchsorted(levels, patterns.codes[name][own])
            fractions = Fractions(self.model, self.fit, self.inference, own, places, rows)
            for chosen in (None, *wanted):
                among = np.isin(levels, levels if chosen is None else chosen)
                label = "all" if chosen is None else listing((self.setup.levels(name).labels[i] for i in chosen), 50)
                found = fractions.levin(among), fractions.counterfactual(among)
                self.findings.add("attributable", self.setup.groups[g], *found, term=name, level=label)

    def _add_fitted(self) -> None:
        """The fitted events are summed over the covariates, since their cells may be as many as the records."""
        model, fit, lexis = self.model, self.fit, self.model.table
        expected = sums(model.table_rows, fit.data.fitted(fit.point))
        if fit.data.family.is_least_squares:
            residual = np.log(lexis.events / expected)
        else:
            residual = ratio(lexis.events - expected, np.sqrt(sums(model.table_rows, fit.point.curvature)))
        for g in model.groups:
            own = lexis.group == g
            cells = lexis.take(own)
            self.findings.add(
                "fitted",
                self.setup.groups[g],
                self.setup.cell_labels(cells.codes),
                events=cells.events,
                exposure=cells.exposure,
                fitted=expected[own],
                rate=(self.setup.options.per or 1) * expected[own] / cells.exposure,
                residual=residual[own],
            )
