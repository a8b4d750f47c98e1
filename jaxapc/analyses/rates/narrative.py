"""What a table of rates says."""

import math

import pyarrow as pa

from jaxapc.base.display.grids import Grid
from jaxapc.base.display.numbers import count_text
from jaxapc.errors import number
from jaxapc.language.labels import label_text
from jaxapc.language.options import assignments
from jaxapc.results.document import Section
from jaxapc.results.narrative import Narrative, and_list
from jaxapc.results.tables import select
from jaxapc.results.tabulation import MOST_ROWS, Row, Tabulation, capital, value

_LIMITS = ("", "_low", "_high")
_OF_REFERENCE = {f"{name}{end}": null for name, null in (("ratio", 1.0), ("difference", 0.0)) for end in _LIMITS}


class RatesNarrative(Narrative):
    @property
    def per(self) -> str:
        return f"per {number(self.settings['per'])} {self.unit}"

    def holds_births(self) -> bool:
        return bool(self.details["unit"] == "births")

    def groups(self) -> int:
        return len(self.tables["rates"])

    def limits(self) -> str:
        binomial, level = self.details["binomial"], self.wording.level
        exact = "binomial (Clopper and Pearson 1934)" if binomial else "Poisson (Garwood 1936)"
        by_units = any(self.settings[name] for name in ("cluster", "survey_weight", "survey_strata"))
        if by_units or ("errors" in self.details and not binomial):
            return (
                f"The rates have {level} limits that are {exact} at the effective sample size (Korn and Graubard 1998)."
            )
        return f"The rates have {level} limits that are exact {exact}."

    def notes(self) -> list[str]:
        return [" ".join([self.limits(), *super().notes()])]

    def survey_scale(self) -> str:
        sampled = value(self.table("totals", variable=None).to_pylist()[0], "sampled_exposure")
        return "survey weights" if math.isnan(sampled) else f"the sample had {count_text(sampled)} {self.unit}"

    def question(self) -> str:
        if by := self.columns("by"):
            return f"How does the rate of {self.subject} differ by {and_list(by)}?"
        return f"What is the rate of {self.subject}?"

    def _against(self, row: Row) -> str:
        return f"for {self.name(row)} against {self.relabelled(row['base'])}"

    def _ratios(self, name: str) -> str:
        return self.across(self.table(name), "ratio", decimals=2, place=self._against)

    def answer(self) -> list[str]:
        overall = self.across(self.table("totals", variable=None), "rate", unit=f" {self.per}", place=lambda _: "")
        sentences = [f"The overall rate {overall}."]
        if len(rates := self.table("rates")) > 1:
            sentences.append(f"Among the groups it {self.across(rates, 'rate')}.")
        if len(self.table("contrasts")):
            sentences.append(f"The rate ratio {self._ratios('contrasts')}.")
        for variable in self.columns("standardise"):
            if len(self.table("standardised_contrasts")):
                sentences.append(f"Standardised for {variable}, the ratio {self._ratios('standardised_contrasts')}.")
            else:
                sentences.append(
                    f"Standardised for {variable}, the rate {self.across(self.table('standardised'), 'rate')}."
                )
        return sentences

    def _counts(self, tabulation: Tabulation) -> Tabulation:
        tabulation.count("Events", "events").count(capital(self.unit), "exposure").estimate("Rate", "rate")
        return tabulation.count("Sampled events", "sampled_events").count("Sampled exposure", "sampled_exposure")

    def _contrasts(self, rates: str, contrasts: str, title: str) -> Grid:
        """Tabulate the contrasts in the order of the rates, with the reference groups among them."""
        groups, found = self.table(rates), self.table(contrasts)
        by_key = {tuple(row[name] for name in self.keys): row for row in found.to_pylist()} if len(found) else {}
        bases, rows = set(found["base"].to_pylist()), []
        for group in groups[:MOST_ROWS].select(self.keys).to_pylist():
            text = ", ".join(f"{name} {label_text(group[name])}" for name in self.strata)
            rows.append(by_key.get(tuple(group.values())) or group | (_OF_REFERENCE if text in bases else {}))
        tabulation = self.tabulate(pa.Table.from_pylist(rows if len(found) else [], found.schema))
        tabulation.more = len(groups) - len(rows)
        tabulation.ratio("Rate ratio").estimate("Difference", "difference", reference=0)
        named = and_list(self.label(name) for name, _ in assignments(self.settings["reference"], "reference", ""))
        note = (
            f"Each group is set against the reference that differs from it only in {named}." if len(bases) > 1 else ""
        )
        return tabulation.grid(f"{title} {self.per}", note)

    def sections(self) -> list[Section]:
        rates = self._counts(self.tabulate(self.table("rates"))).grid(f"Rates {self.per}", self.limits())
        margins = self.table("totals")
        margins = margins.drop_columns([name for name in self.strata if name in margins.column_names])
        totals = self.tabulate(margins if self.strata else margins[:0])
        totals.text("Variable", lambda row: capital(self.wording.words(row["variable"] or "All")))
        totals.text("Level", "level")
        has_margins = len(select(margins, variable=None)) < len(margins)
        variable = and_list(self.columns("standardise"))
        standardised = self.tabulate(self.table("standardised")).estimate("Standardised rate", "rate")
        return [
            Section(
                "Observed rates",
                [rates, self._counts(totals).grid(f"Totals, with rates {self.per}", printed=has_margins)],
                ["rates"],
            ),
            Section(
                "Comparisons",
                [self._contrasts("rates", "contrasts", "Rate ratios, and differences")],
                ["ratios", "contrasts"],
            ),
            Section(
                "Standardised rates",
                [
                    standardised.like_last("Crude rate", "crude_rate").grid(
                        f"Rates {self.per}, standardised for {variable}"
                    ),
                    self._contrasts(
                        "standardised", "standardised_contrasts", "Ratios of the standardised rates, and differences"
                    ),
                ],
                ["standardised"],
            ),
        ]
