"""What a mixture of birth weights says."""

from functools import cached_property
from itertools import product

import numpy as np
import pyarrow as pa

from jaxapc.analyses.cdd.terms import COMPONENTS
from jaxapc.base.arrays import ratio
from jaxapc.base.display.grids import Grid
from jaxapc.base.display.numbers import decimals_of, fixed
from jaxapc.results.document import Section
from jaxapc.results.narrative import Narrative, and_list, with_value
from jaxapc.results.tables import floats, select, split
from jaxapc.results.tabulation import Row, Tabulation, capital, estimate_in

_EFFECTS = {
    "no direct effect": "a direct effect, apart from birth weight",
    "no indirect effect": "an indirect effect, through birth weight",
}
_MOST_VALUES = 3  # of the covariate, in a sentence or the table of components
_MOST_LISTED = 12  # in the table of observed and fitted mortality
_CLOSE = 0.01  # a relative gap between fitted and observed mortality that needs no explanation
_PARTS = {"logit_share": "Logit of primary share", "mean": "Mean, g", "sd": "SD, g", "mortality": "Logit of death"}


def _some_values(rates: pa.Table, most: int) -> pa.Table:
    """Return every row if they are few, and else those at the 5th, 50th and 95th percentiles of the births."""
    if len(rates) <= most:
        return rates
    births = floats(rates, "births").cumsum()
    return rates.take(np.unique(np.searchsorted(births, births[-1] * np.array([0.05, 0.5, 0.95]))))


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
        """Return each fit's curve at every value of the covariate if those are few, and else nearest to its mean."""
        curves = self.table("curves", quantity=quantity, component=component)
        if not self.covariate:
            return curves
        means = {
            tuple(row[n] for n in self.keys): row["mean_covariate"] for row in self.table("descriptive").to_pylist()
        }
        rows = [
            own
            if len(own) <= _MOST_VALUES
            else own.take([np.abs(floats(own, "covariate") - means[tuple(key.values())]).argmin()])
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

    @cached_property
    def _mortality(self) -> list[pa.Table]:
        """For each fit, mortality by the covariate: fitted, expected at the observed weights, and observed."""
        counts = split(self.table("fit", axis="covariate" if self.covariate else "birth_weight"), self.keys)
        by_fit, found = {tuple(key.values()): own for key, own in counts}, []
        for key, curve in split(self.table("curves", quantity="mortality", component="total"), self.keys):
            own = by_fit[tuple(key.values())]
            amounts = np.array([floats(own, name) for name in ("births", "deaths", "expected_deaths")])
            births, deaths, expected = amounts if self.covariate else amounts.sum(axis=1, keepdims=True)
            values = floats(own, "start") if self.covariate else floats(curve, "covariate")
            columns = {name: [level] * len(births) for name, level in key.items()} | {"covariate": values.tolist()}
            for name in ("estimate", "conf_low", "conf_high"):
                columns[name] = np.interp(values, floats(curve, "covariate"), floats(curve, name)).tolist()
            rates = {"observed": ratio(deaths, births), "expected": ratio(expected, births)}
            found.append(pa.table(columns | rates | {"births": births, "deaths": deaths}).filter(births > 0))
        return found

    def _fitted_and_observed(self) -> list[str]:
        if len(self._mortality) != 1:
            return []
        (every,) = self._mortality
        told = _some_values(every, _MOST_VALUES)
        fitted = self.across(told, "estimate", 1000, " per 1,000", place=self._place)
        decimals = decimals_of([estimate_in(row, "estimate", 1000) for row in told.to_pylist()])
        observed = and_list(fixed(1000 * rate, decimals) for rate in floats(told, "observed"))
        sentences = [f"Fitted mortality {fitted}, against {observed} observed."]
        curve, expected, seen = (floats(told, name) for name in ("estimate", "expected", "observed"))
        reasons = []
        if (np.abs(curve - seen) > _CLOSE * seen).any():
            if (np.abs(curve - expected) > _CLOSE / 2 * seen).any():
                reasons.append("average over two normal curves, which do not match the observed weights exactly")
            if (np.abs(expected - seen) > _CLOSE / 2 * seen).any():
                reasons.append("follow a smooth model of risk, which the counts vary around")
        if reasons:
            sentences.append(f"They differ because fitted rates {', and '.join(reasons)}.")
        return sentences

    def answer(self) -> list[str]:
        if not self.covariate:
            return [*self._components(), *self._fitted_and_observed(), self._tests()]
        return [*self._fitted_and_observed(), self._tests(), *self._components()]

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
                wide = rows.setdefault((*(row[name] for name in self.keys), row["covariate"], component), row)
                wide |= {
                    quantity: row["estimate"],
                    f"{quantity}_low": row["conf_low"],
                    f"{quantity}_high": row["conf_high"],
                }
        places = {place: i for i, place in enumerate(dict.fromkeys(key[:-1] for key in rows))}
        table = self.tabulate(
            pa.Table.from_pylist([rows[key] for key in sorted(rows, key=lambda key: places[key[:-1]])])
        )
        table.text("At", self._at).text("Component", lambda row: capital(row["component"]))
        table.estimate("% of births", "share", 100, 1).estimate("Mean, g", "mean", decimals=0)
        table.number("SD, g", "sd", decimals=0).estimate("Deaths per 1,000", "mortality", 1000)
        return table.grid("The two components")

    def _mortality_table(self) -> Grid:
        rows = [row for own in self._mortality for row in _some_values(own, _MOST_LISTED).to_pylist()]
        table = self.tabulate(pa.Table.from_pylist(rows)).text("At", self._at)
        table.count("Births", "births").count("Deaths", "deaths").estimate("Fitted", "estimate", 1000)
        table.like_last("At the observed weights", "expected", 1000).like_last("Observed", "observed", 1000)
        note = (
            "Fitted mortality is averaged over the two normal curves. It differs from the same risks at the observed "
            "weights where those curves miss the weights. Any further gap to the observed rate is chance, or a misfit "
            "of the risks."
        )
        return table.grid("Fitted and observed deaths per 1,000 births", note, printed=False)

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
                [self._rivals()._replace(urgent=True), self._component_table(), self._mortality_table()],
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
