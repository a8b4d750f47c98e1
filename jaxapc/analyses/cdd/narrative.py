"""What a mixture of birth weights says."""

from itertools import product

import numpy as np
import pyarrow as pa

from jaxapc.analyses.cdd.terms import COMPONENTS
from jaxapc.base.display.grids import Grid
from jaxapc.results.document import Section
from jaxapc.results.narrative import Narrative, and_list, with_value
from jaxapc.results.tables import floats, select, split
from jaxapc.results.tabulation import Row, Tabulation, capital

_EFFECTS = {
    "no direct effect": "a direct effect, apart from birth weight",
    "no indirect effect": "an indirect effect, through birth weight",
}
_PARTS = {"logit_share": "Logit of primary share", "mean": "Mean, g", "sd": "SD, g", "mortality": "Logit of death"}


class CddNarrative(Narrative):
    @property
    def covariate(self) -> str:
        return and_list(self.columns("covariate"))

    def holds_births(self) -> bool:
        return True

    def z(self) -> str:
        settings = self.settings
        return f"z = ({self.covariate} - {settings['center']:g}) / {settings['scale']:g}" if self.covariate else ""

    def question(self) -> str:
        if not self.outcomes:
            change = f", and how do they change with {self.covariate}" if self.covariate else ""
            return f"Which two components make up the distribution of birth weight{change}{self.within()}?"
        if not self.covariate:
            return f"How does the risk of {self.subject} differ between two components of birth weight{self.within()}?"
        return (
            f"Is {self.covariate} related to the risk of {self.subject} through birth weight, or apart from "
            f"it{self.within()}?"
        )

    def _typical(self, quantity: str, component: str) -> pa.Table:
        """Return one row of a curve for each fit: that nearest to the mean of the covariate."""
        curves = self.table("curves", quantity=quantity, component=component)
        if not self.covariate:
            return curves
        means = {
            tuple(row[n] for n in self.keys): row["mean_covariate"] for row in self.table("descriptive").to_pylist()
        }
        rows = [
            own.take([np.abs(floats(own, "covariate") - means[tuple(key.values())]).argmin()])
            for key, own in split(curves, self.keys)
        ]
        return pa.concat_tables(rows or [curves])

    def _at(self, row: Row) -> str:
        return f"{self.covariate} = {row['covariate']:.4g}" if self.covariate else ""

    def _place(self, row: Row) -> str:
        return " ".join(
            filter(None, [self.name(row) and f"for {self.name(row)}", self._at(row) and f"at {self._at(row)}"])
        )

    def _components(self) -> list[str]:
        if not len(shares := self._typical("share", "secondary")):
            return []
        told = self.across(shares, "estimate", 100, "% of births", 1, self._place)
        sentences = [f"The secondary component {told}."]
        if len(shares) == 1 and not self.tables["tests"]:
            for quantity, name, scale, unit in (
                ("mean", "mean weight", 1, " g"),
                ("mortality", "mortality", 1000, " per 1,000"),
            ):
                rows = [row for each in ("secondary", "primary") for row in self._typical(quantity, each).to_pylist()]
                if rows:
                    own, other = (
                        self.estimate(rows[0], "estimate", scale, unit),
                        self.estimate(rows[1], "estimate", scale),
                    )
                    sentences.append(f"Its {name} was {own}, against {other} in the primary one.")
        return sentences

    def _p_values(self, hypothesis: str) -> list[float]:
        """Return the p-value of each fit's likelihood-ratio test, or of its Wald test if it has none."""
        tests = with_value(self.table("tests", hypothesis=hypothesis, component="both"), "p_value")
        return [
            (select(own, kind="likelihood ratio") or own)["p_value"][0].as_py() for _, own in split(tests, self.keys)
        ]

    def _tests(self) -> str:
        shown = []
        for hypothesis, effect in _EFFECTS.items():
            if len(found := self._p_values(hypothesis)) == 1 and len(self.observed("summary")) == 1:
                shown.append(self.evidence(found[0], effect))
            elif found:
                level = 1 - self.wording.confidence
                if clear := sum(p < level for p in found):
                    shown.append(f"evidence of {effect} (p < {level:.3g}) in {clear} of {len(found)} fits")
                else:
                    shown.append(f"no clear evidence of {effect} (p >= {level:.3g}) in any fit")
        return f"There was {', and '.join(shown)}." if shown else ""

    def answer(self) -> list[str]:
        totals = self.table("curves", quantity="mortality", component="total")
        change = ""
        if self.covariate and len(split(totals, self.keys)) == 1:
            change = f"Fitted mortality {self.across(totals, 'estimate', 1000, ' per 1,000', place=self._place)}."
        return [change, self._tests(), *self._components()]

    def caveat(self) -> str:
        caveat = (
            "The components rest on the assumption that weights are a mixture of two normal curves. No birth is known "
            "to belong to either."
        )
        if len(self.tables["tests"]):
            caveat += " Direct and indirect effects are terms of the model, and need not be causes."
        return caveat

    def _observed(self) -> Grid:
        table = self.tabulate(self.observed("descriptive")).count("Births", "births").count("Deaths", "deaths")
        table.number("Deaths per 1,000", "deaths_per_1000").number("Mean weight, g", "mean_weight", decimals=0)
        table.number("SD, g", "sd_weight", decimals=0).number("% under 2,500 g", "low_weight_share", 100, 1)
        return table.number(f"Mean {self.covariate}", "mean_covariate").grid("Births and deaths", printed=False)

    def _component_table(self) -> Grid:
        rows: dict[tuple[object, ...], dict[str, object]] = {}
        for component, quantity in product(COMPONENTS, ("share", "mean", "sd", "mortality")):
            for row in self._typical(quantity, component).to_pylist():
                wide = rows.setdefault((*(row[name] for name in self.keys), component), row)
                wide |= {
                    quantity: row["estimate"],
                    f"{quantity}_low": row["conf_low"],
                    f"{quantity}_high": row["conf_high"],
                }
        fits = [key[:-1] for key in rows]
        table = self.tabulate(
            pa.Table.from_pylist([rows[key] for key in sorted(rows, key=lambda key: fits.index(key[:-1]))])
        )
        table.text("At", self._at).text("Component", lambda row: capital(row["component"]))
        table.estimate("% of births", "share", 100, 1).estimate("Mean, g", "mean", decimals=0)
        table.number("SD, g", "sd", decimals=0).estimate("Deaths per 1,000", "mortality", 1000)
        return table.grid("The two components")

    def _terms(self, table: Tabulation) -> Tabulation:
        table.text("Component", lambda row: capital(row["component"])).text("Part", lambda row: _PARTS[row["part"]])
        return table.text("Term", lambda row: "constant" if row["term"] == "1" else row["term"])

    def _rivals(self) -> Grid:
        optima = self.table("optima")
        rivals = self.tabulate(optima.filter(np.abs(floats(optima, "shift")) >= 1))
        self._terms(rivals.text("Maximum", lambda row: f"{row['optimum']} ({row['difference']:+.2f})"))
        rivals.number("Estimate", "estimate").number("Shift in standard errors", "shift", decimals=1)
        note = "In brackets is the difference in log-likelihood from the best maximum."
        return rivals.grid("Rival maxima, with the terms that shift by a standard error or more", note)

    def sections(self) -> list[Section]:
        tests = self.tabulate(self.table("tests")).text("Hypothesis", lambda row: capital(row["hypothesis"]))
        tests.text("Component", "component").text("Test", lambda row: capital(row["kind"])).test()
        channels = self.tabulate(self.table("channels"))
        channels.text("Channel", lambda row: capital(row["channel"].replace("_", ", ")))
        channels.estimate("Percent", "percent", decimals=1)
        parameters = self._terms(self.tabulate(self.table("parameters"))).unlike("Estimate", "estimate")
        fit = self.tabulate(self.table("summary")).count("Parameters", "parameters")
        fit.number("Log-likelihood", "log_likelihood", decimals=1).number("AIC", "aic", decimals=1)
        fit.number("BIC", "bic", decimals=1)
        if self.settings["bootstrap"]:
            fit.count("Replicates", "replicates").count("Failed", "failed_replicates")
        terms = "x is weight, standardised within its component." + (f" {self.z()}." if self.z() else "")
        return [
            Section("Observed births", [self._observed()], ["fit"]),
            Section(
                "The components",
                [self._rivals()._replace(urgent=True), self._component_table()],
                ["components", "mortality", "mortality_by_weight"],
            ),
            Section(
                "Direct and indirect effects",
                [
                    channels.side_by_side(
                        f"Channels through which {self.covariate} changes mortality",
                        "These are shares of the absolute changes, whether a channel raises mortality or lowers it.",
                    ),
                    tests.grid("Tests of the effects", "No indirect effect is the Wilcox-Russell hypothesis."),
                ],
                ["channels"],
            ),
            Section(
                "Parameters and fit",
                [parameters.side_by_side("Parameters", terms, not self.covariate), fit.grid("Fit", printed=False)],
            ),
        ]
