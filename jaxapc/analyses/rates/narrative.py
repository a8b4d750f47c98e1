"""What a table of rates says."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.analyses.rates.options import FEWEST_RELIABLE, UNRELIABLE
from jaxapc.base.display.grids import Grid
from jaxapc.base.display.numbers import count_text
from jaxapc.base.notices import notices_from_json
from jaxapc.errors import number
from jaxapc.language.labels import label_text
from jaxapc.language.options import assignments
from jaxapc.results.document import Section
from jaxapc.results.narrative import MOST_NAMED, MOST_RANGED, OUTCOME, Narrative, and_list, years_of
from jaxapc.results.tables import floats, free_name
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
        return max(len(self.tables["rates"]), len(self.tables["totals"]) if self.settings.get("each") else 0)

    def limits(self) -> str:
        binomial, level = self.details["binomial"], self.wording.level
        exact = "binomial (Clopper and Pearson 1934)" if binomial else "Poisson (Garwood 1936)"
        by_units = any(self.settings[name] for name in ("cluster", "survey_weight", "survey_strata"))
        if by_units or ("errors" in self.details and not binomial):
            return (
                f"The rates have {level} limits that are {exact} at the effective sample size (Korn and Graubard 1998)."
            )
        return f"The rates have {level} limits that are exact {exact}."

    def of_causes(self) -> str:
        if not (causes := self.details.get("causes")):
            return ""
        names = and_list(map(self.wording.words, causes))
        return f"Only the source of events has {names}, which divides the events over all the {self.unit}."

    @property
    def flag(self) -> str:
        """The column that marks a group as unreliable."""
        return free_name(UNRELIABLE, self.strata)

    def _mark_note(self, *names: str) -> str:
        flags = ((self.table(name), UNRELIABLE if name == "totals" else self.flag) for name in names)
        is_used = any(flag in table.column_names and pc.any(table[flag]).as_py() for table, flag in flags)
        weighted = ", or is as imprecise as if it did" if len(self.table("standardised")) else ""
        return f"* Unreliable: it rests on fewer than {FEWEST_RELIABLE} events{weighted}." if is_used else ""

    def notes(self) -> list[str]:
        marks = self._mark_note("rates", "totals", "standardised")
        gamma = "Standardised rates have gamma limits (Fay and Feuer 1997)." if self.settings["standardise"] else ""
        return [" ".join(filter(None, [marks, self.limits(), gamma, *super().notes()]))]

    def survey_scale(self) -> str:
        sampled = value(self.table("totals", variable=None).to_pylist()[0], "sampled_exposure")
        return "survey weights" if math.isnan(sampled) else f"the sample had {count_text(sampled)} {self.unit}"

    def question(self) -> str:
        if by := list(dict.fromkeys(self.columns("by", "each"))):
            return f"How does the rate of {self.subject} differ by {and_list(by)}?"
        return f"What is the rate of {self.subject}?"

    def _against(self, row: Row) -> str:
        return f"for {self.name(row)} against {self.relabelled(row['base'])}"

    def _told(self, subject: str, table: pa.Table, name: str, differ: bool = True, **wording: Any) -> str:
        """Say what the estimates were, unless none is reliable, or they are many and mostly chance."""
        flag = UNRELIABLE if "variable" in table.column_names else self.flag
        doubted = np.isnan(floats(table, f"{name}_high"))
        if flag in table.column_names:
            doubted |= table[flag].fill_null(False).to_numpy()
        if len(table) > MOST_NAMED and not self.years_in(table, wording.get("years")):
            is_selected = len(table) > MOST_RANGED and doubted.mean() > 0.5  # the rest, for having many events
            if is_selected or not differ:
                return ""
        return "" if doubted.all() else f"{subject} {self.across(table, name, doubted=doubted, **wording)}."

    def _p(self, columns: Sequence[str]) -> float:
        found = self.table("tests", variable=", ".join(columns)).to_pylist()
        return value(found[0], "p_value") if found else math.nan

    def _differ(self, columns: Sequence[str]) -> bool:
        """Groups that were not tested may differ."""
        return not self._p(columns) >= 1 - self.wording.confidence

    def _tested(self, columns: Sequence[str]) -> str:
        if math.isnan(p := self._p(columns)):
            return ""
        names = and_list(map(self.wording.words, columns))
        effect = f"a difference by {names}" if len(columns) == 1 else f"a difference among the groups of {names}"
        return f"There is {self.evidence(p, effect)}."

    def _overall(self) -> list[str]:
        overall = self.table("totals", variable=None)
        margins = self.tables["totals"]["variable"].unique().drop_null().to_pylist()
        in_every_table = self.strata or (margins if len(margins) == 1 else ())
        for notice in notices_from_json(self.record):
            facts = notice.facts
            is_unseen = notice.code == "exposure-not-covered" and facts.get("column") not in in_every_table
            if is_unseen and facts.get("events", math.inf) > 0.01 * value(overall.to_pylist()[0], "events"):
                return ["Some of the events have no exposure, so the rates in the tables may be too high."]
        told = self.across(overall, "rate", unit=f" {self.per}", place=lambda _: "")
        few = (
            f", which is unreliable on fewer than {FEWEST_RELIABLE} events"
            if overall.to_pylist()[0].get(UNRELIABLE)
            else ""
        )
        lacks_events = any(notice.code == "events-not-covered" for notice in notices_from_json(self.record))
        doubt = "The source of events does not cover all the exposure, so the rates may be too low."
        return [f"The overall rate {told}{few}.", doubt if lacks_events else ""]

    def _of_margin(self, variable: str) -> str:
        levels = self.table("totals", variable=variable)
        wording = {"place": lambda row: f"for {self.level(variable, row['level'])}", "years": "level"}
        return self._told("The rate", levels, "rate", self._differ([variable]), **wording)

    def _of_groups(self) -> list[str]:
        rates, causes = self.table("rates"), self.details.get("causes", ())
        if len(rates) < 2:
            return []
        shared = [name for name in self.strata if name not in causes]
        differ = self._differ(self.strata)
        if self._calendars() and len(self.strata) > 1:
            told = self._of_margin(self._calendars()[0])
        else:
            told = self._told("Among the groups the rate", rates, "rate", differ)
        return [self._tested(shared), told, self._ratios("The rate ratio", "contrasts", differ)]

    def _calendars(self) -> list[str]:
        rates = self.table("rates")
        return [name for name in self.strata if years_of(rates[name].unique().drop_null().to_pylist())]

    def _ratios(self, subject: str, table: str, differ: bool = True) -> str:
        """The largest of many years is no base that a reader would choose, so ratios to it are not told."""
        if self._calendars() and not self.settings["reference"] and len(self.table("rates")) > MOST_NAMED:
            return ""
        return self._told(subject, self.table(table), "ratio", differ, decimals=2, place=self._against)

    def _of_each(self) -> list[str]:
        variables = self.table("totals")["variable"].unique().drop_null().to_pylist()
        variables = [name for name in variables if name not in self.strata]
        if len(variables) <= 2:
            return [sentence for name in variables for sentence in (self._tested([name]), self._of_margin(name))]
        tested = [name for name in variables if not math.isnan(self._p([name]))]
        clear = and_list(self.wording.words(name) for name in tested if self._differ([name]))
        unclear = and_list(self.wording.words(name) for name in tested if not self._differ([name]))
        return [
            clear and f"Taken one at a time, there is evidence of a difference by {clear}.",
            unclear and f"There is no clear evidence of a difference by {unclear}.",
        ]

    def _unreliable(self) -> str:
        rates = self.table("rates")
        count = pc.sum(rates[self.flag]).as_py() if self.flag in rates.column_names and len(rates) > 1 else 0
        verbs = "rests on fewer than {} events, and is" if count == 1 else "rest on fewer than {} events, and are"
        return f"Of the {len(rates):,} rates, {count:,} {verbs.format(FEWEST_RELIABLE)} unreliable." if count else ""

    def answer(self) -> list[str]:
        sentences = [*self._overall(), self.of_causes(), *self._of_groups()]
        for variable in self.columns("standardise"):
            subject = f"Standardised for {variable}, the"
            ratios = self._ratios(f"{subject} ratio", "standardised_contrasts")
            sentences.append(ratios or self._told(f"{subject} rate", self.table("standardised"), "rate"))
        return [*sentences, *self._of_each(), self._unreliable()]

    def _counts(self, tabulation: Tabulation, flag: str) -> Tabulation:
        tabulation.count("Events", "events").count(capital(self.unit), "exposure").estimate("Rate", "rate").marked(flag)
        return tabulation.count("Sampled events", "sampled_events").count("Sampled exposure", "sampled_exposure")

    def _variables(self, text: str) -> str:
        """The test of all the groups names its variables together."""
        return self.wording.words(text) if text in self.strata else ", ".join(map(self.wording.words, text.split(", ")))

    def _by_level(self, table: pa.Table) -> Tabulation:
        tabulation = Tabulation(table, [name for name in self.keys if name == OUTCOME], self.wording)
        tabulation.text("Variable", lambda row: capital(self._variables(row["variable"] or "All")))
        return tabulation.text("Level", "level")

    def _totals(self) -> Grid:
        totals, note = self.table("totals"), self._mark_note("totals")
        has_margins = totals["variable"].null_count < len(totals)
        if not self.settings.get("each"):
            counts = self._counts(self._by_level(totals if self.strata else totals[:0]), UNRELIABLE)
            return counts.grid(f"Totals, with rates {self.per}", note, printed=has_margins)
        tabulation = self._by_level(totals).count(capital(self.unit), "exposure").number("%", "share", 100, 1)
        tabulation.count("Events", "events").estimate("Rate", "rate").marked(UNRELIABLE).ratio("Rate ratio")
        return tabulation.grid(f"Rates {self.per}, by one variable at a time", note)

    def _tests(self) -> Grid:
        tests = self._by_level(self.table("tests")).count("Groups", "groups").text("Test", "kind")
        return tests.test("Statistic").grid("Tests that the groups' rates are equal", printed=False)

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
        tabulation.ratio("Rate ratio").marked(self.flag).estimate("Difference", "difference", reference=0)
        named = [name for name, _ in assignments(self.settings["reference"], "reference", "") if name in self.strata]
        differing = and_list(
            map(self.label, named or [n for n in self.strata if n not in self.details.get("causes", ())])
        )
        note = f"Each group is set against the reference that differs from it only in {differing}."
        notes = [note if len(bases) > 1 else "", self._mark_note(contrasts)]
        return tabulation.grid(f"{title} {self.per}", " ".join(filter(None, notes)))

    def _standardised(self) -> list[Grid]:
        variable = and_list(self.columns("standardise"))
        rates = self.tabulate(self.table("standardised")).estimate("Standardised rate", "rate").marked(self.flag)
        rates.like_last("Crude rate", "crude_rate")
        weights = Tabulation(self.tables["standard"], [], self.wording).text(capital(variable), "level")
        is_given = self.settings["standard"] is not None
        return [
            rates.grid(f"Rates {self.per}, standardised for {variable}", self._mark_note("standardised")),
            self._contrasts(
                "standardised", "standardised_contrasts", "Ratios of the standardised rates, and differences"
            ),
            weights.number("Weight, %", "weight", 100, 1).grid("The standard population", printed=is_given),
        ]

    def sections(self) -> list[Section]:
        rates = self.table("rates")
        rates = rates[:0] if self.settings.get("each") and not self.strata else rates  # the totals begin with it
        note = " ".join(filter(None, [self._mark_note("rates"), self.limits()]))
        observed = self._counts(self.tabulate(rates), self.flag).grid(f"Rates {self.per}", note)
        contrasts = self._contrasts("rates", "contrasts", "Rate ratios, and differences")
        return [
            Section("Observed rates", [observed, self._totals()], ["rates", "each"]),
            Section("Comparisons", [contrasts, self._tests()], ["ratios", "contrasts"]),
            Section("Standardised rates", self._standardised(), ["standardised"]),
        ]
