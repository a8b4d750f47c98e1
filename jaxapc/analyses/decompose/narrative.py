"""What a decomposition says."""

import numpy as np
import pyarrow as pa

from jaxapc.analyses.follow_up.times import HOURS, time_text, users_unit
from jaxapc.base.display.numbers import decimals_for, fixed
from jaxapc.language.options import as_list, assignments
from jaxapc.models.families import FAMILIES
from jaxapc.results.document import Section
from jaxapc.results.narrative import Narrative, and_list
from jaxapc.results.tables import floats, free_name, split
from jaxapc.results.tabulation import MOST_ROWS, Row, Tabulation, capital, level_name, value

KITAGAWA = "share_a share_b rate_a rate_b " + " ".join(
    f"{part} {part}_std_error {part}_low {part}_high" for part in ("composition", "coefficients")
)
_MOST_LEVELS_NAMED = 10  # the largest of more would owe too much to chance
_SHARES = ("share", "share_low", "share_high")


def _could_be_zero(row: Row) -> bool:
    return not value(row, "conf_low") * value(row, "conf_high") > 0


class DecomposeNarrative(Narrative):
    @property
    def timed(self) -> bool:
        return self.settings["intervals"] is not None

    @property
    def has_person_time(self) -> bool:
        return self.timed and not FAMILIES[self.settings["family"]].is_binomial

    @property
    def scale(self) -> float:
        return 1000 * HOURS[users_unit(self.settings)] if self.has_person_time else 1000

    @property
    def per(self) -> str:
        if self.has_person_time:
            return f"per 1,000 person-{users_unit(self.settings)}"
        return f"per 1,000 {'at risk' if self.timed else self.unit}"

    @property
    def variable(self) -> str:
        """That of --between."""
        name = assignments(self.settings["between"], "between", "")[0][0]
        return self.label(name)

    def holds_births(self) -> bool:
        return self.timed or super().holds_births()

    def group(self, key: str) -> str:
        if not self.timed:
            return level_name(self.variable, key)
        start, end = (float(edge) for edge in key.strip("[)").split(","))
        unit = users_unit(self.settings)
        return f"{time_text(start, unit) if start else 'birth'} to {time_text(end, unit)}"

    def pair(self, row: Row) -> str:
        return f"{self.group(row['group_a'])} against {self.group(row['group_b']) if self.timed else row['group_b']}"

    def failure_name(self, row: Row) -> str:
        return ", ".join(filter(None, [self.name(row), self.pair(row) if self.timed and row["group_a"] else ""]))

    def fit_keys(self) -> list[str]:
        return [*self.keys, "group_a", "group_b"]

    def groups(self) -> int:
        return len(self.tables["summary"]) // 3

    def amounts(self) -> str:
        return super().amounts() + (" at all ages" if self.timed else f" at all levels of {self.variable}")

    def question(self) -> str:
        if self.timed:
            gap = f"change in the rate of {self.subject} from one age to the next"
        else:
            first, second = assignments(self.settings["between"], "between", "")[0][1]
            gap = f"difference in the rate of {self.subject} between {self.variable} {first} and {second}"
        return f"How much of the {gap} is accounted for by {and_list(self.columns('adjust', 'linear'))}{self.within()}?"

    def _place(self, row: Row) -> str:
        return "for " + ", ".join(filter(None, [self.name(row), self.pair(row) if self.timed else ""]))

    def _added(self, name: str, **wanted: str) -> pa.Table:
        """Return a table with Kitagawa's columns named as `k_composition` is, whatever the user's own are called."""
        table = self.table(name, **wanted)
        for column in (*KITAGAWA.split(), "kitagawa", "kitagawa_low", "kitagawa_high"):
            if (own := free_name(column, self.strata)) in table.column_names:
                table = table.append_column(f"k_{column}", table[own])
        return table

    @property
    def factors(self) -> str:
        return and_list(self.columns("adjust"))

    @property
    def leads_with_kitagawa(self) -> bool:
        return len(self.tables["kitagawa"]) > 0 and not as_list(self.settings["linear"])

    def _shared_levels(self) -> str:
        """Name the levels that the comparisons are restricted to, if one group lacks some."""
        terms = dict.fromkeys(self.wording.words(facts["term"]) for facts in self.details.get("unshared", []))
        return f"the levels of {and_list(terms)} that both groups have" if terms else ""

    def _rates(self, total: Row) -> list[str]:
        first, second = self.group(total["group_a"]), self.group(total["group_b"])
        rates = self.estimate(total, "rate_a", self.scale, f" {self.per}"), self.estimate(total, "rate_b", self.scale)
        is_alone = len(self.tables["summary"]) == 6  # so whatever was left out belongs to this comparison
        opening = [f"for {self.name(total)}"] if self.name(total) else []
        if is_alone and self._shared_levels():
            opening.append(f"restricted to {self._shared_levels()}")
        sentence = (
            f"the rate was {rates[0]} for {first} and {rates[1]} for {second}, a difference of "
            f"{self.estimate(total, 'estimate', self.scale)}."
        )
        sentences = [capital(", ".join([*opening, sentence]))]
        if not np.isfinite(value(total, "conf_low")):
            sentences.append("The clusters are too few to give it limits, or to say how it splits.")
        elif _could_be_zero(total):
            sentences.append("It could be zero, so it has no shares.")
        return [*sentences, self._whole_rates() if is_alone else self._some_restricted()]

    def _whole_rates(self) -> str:
        groups = {} if self.timed else {facts["group"]: facts for facts in self.details.get("unshared", [])}
        told = and_list(
            f"{self.estimate(own, 'whole_rate', self.scale)} for {self.group(g)}" for g, own in groups.items()
        )
        return told and f"Without that restriction, the rate was {told}."

    def _some_restricted(self) -> str:
        return (
            self._shared_levels() and f"Where a group lacks a level, rates are restricted to {self._shared_levels()}."
        )

    def _by_kitagawa(self, total: Row) -> list[str]:
        composition, rest = (
            self._added("summary", part=part).to_pylist()[0] for part in ("composition", "coefficients")
        )
        parts = [self.estimate(row, "k_kitagawa", self.scale) for row in (composition, rest)]
        is_clear = not _could_be_zero(total)
        if is_clear:
            parts[0] += f", or {fixed(100 * composition['k_kitagawa'] / total['estimate'], 1)}%,"
        sentences = [
            f"By Kitagawa's method, {parts[0]} comes from composition, the groups' make-up in {self.factors}, and "
            f"{parts[1]} from different rates at the same level."
        ]
        levels = self._added("kitagawa")
        if value(composition, "k_kitagawa_low") * value(composition, "k_kitagawa_high") > 0:
            largest = levels.to_pylist()[int((floats(levels, "k_composition") * composition["k_kitagawa"]).argmax())]
            is_sure = value(largest, "k_composition_low") * value(largest, "k_composition_high") > 0
            if is_sure and len(levels) <= _MOST_LEVELS_NAMED:
                name = level_name(" x ".join(self.columns("adjust")), largest["level"])
                part = self.estimate(largest, "k_composition", self.scale)
                sentences.append(f"The level that adds most to composition is {name}, with {part}.")
        return sentences

    def _one(self, totals: list[Row], compositions: list[Row]) -> list[str]:
        total = totals[0]
        sentences = self._rates(total)
        if not np.isfinite(value(total, "conf_low")):
            return sentences
        if any(row["conf_low"] is None for row in compositions):
            return [*sentences, "Its parts rest on too few clusters to have limits."]
        if self.leads_with_kitagawa:
            sentences += self._by_kitagawa(total)
        elif _could_be_zero(total):
            sentences.append(
                f"The part due to composition was {self.estimate(compositions[0], 'estimate', self.scale)}."
            )
        if _could_be_zero(total):
            return sentences
        shares = [self.estimate(row, "share", 100, "%", 1) for row in compositions]
        subject = (
            "In the model, composition"
            if self.leads_with_kitagawa
            else "Composition, the groups' make-up in the covariates,"
        )
        return [
            *sentences,
            f"{subject} accounts for {shares[0]} of the difference at the risks of {self.group(total['group_a'])}, and "
            f"for {shares[1]} at those of {self.group(total['group_b'])}.",
        ]

    def answer(self) -> list[str]:
        totals, compositions = (self._added("summary", part=part) for part in ("total", "composition"))
        if len(totals) <= 2:  # each pair comes in both directions
            return self._one(totals.to_pylist(), compositions.to_pylist()) if len(totals) else []
        forward = np.arange(len(totals)) % 2 == 0
        clear = floats(totals, "conf_low") * floats(totals, "conf_high") > 0

        def across(table: pa.Table, name: str) -> str:
            table, per = table.filter(forward), f" {self.per}"
            return self.across(table, name, self.scale, per, None, self._place, lambda row: row["conf_low"] is None)

        sentences = [f"The difference {across(totals, 'estimate')}.", self._some_restricted()]
        if self.leads_with_kitagawa:
            sentences.append(f"By Kitagawa's method, the part due to composition {across(compositions, 'k_kitagawa')}.")
        elif (forward & clear).any():
            shares = self.across(compositions.filter(forward & clear), "share", 100, "%", 1, self._place)
            risks = "the earlier age" if self.timed else self.group(totals["group_a"][0].as_py())
            sentences.append(f"At the risks of {risks}, the share due to composition {shares}.")
        if unclear := (forward & ~clear).sum():
            sentences.append(
                f"In {unclear} of the {forward.sum()} comparisons the difference could be zero, and has no shares."
            )
        return sentences

    def caveat(self) -> str:
        shares = floats(self._with_shares(self.table("summary", part="composition")), "share")
        if self.leads_with_kitagawa:
            sentences = [
                "Kitagawa's parts use the mean of the two groups' risks, and the model's use one group's. The table "
                "terms shares the model's parts among its coefficients, and is not each level's contribution."
            ]
        else:
            sentences = [
                "The part due to composition depends on which group's risks are used, so report both directions. The "
                "rest is a difference in risk at the same covariates (coefficients)."
            ]
        if not self.details.get("make_up"):
            sentences.append("The intervals leave out chance in the make-up.")
        if (shares <= -0.0005).any():
            sentences.append("A negative share means that composition works against the difference.")
        if (shares >= 1.0005).any():
            sentences.append("A share over 100% means that composition alone would give a wider gap.")
        return " ".join(sentences)

    def _kitagawa(self) -> Section:
        """Each comparison's levels are followed by their sums."""
        levels, rows = self._added("kitagawa")[:MOST_ROWS], list[Row]()
        summary = {tuple(key.values()): own for key, own in split(self._added("summary"), self.fit_keys())}
        for key, own in split(levels, self.fit_keys()):
            composition, rest, _ = summary[tuple(key.values())].to_pylist()
            sums = {"level": "All", "k_share_a": 1.0, "k_share_b": 1.0} | {n: rest[n] for n in ("rate_a", "rate_b")}
            for end in ("", "_low", "_high"):
                sums[f"k_composition{end}"] = composition[f"k_kitagawa{end}"]
                sums[f"k_coefficients{end}"] = rest[f"k_kitagawa{end}"]
            rows += [*own.to_pylist(), key | sums]
        table = self.tabulate(pa.Table.from_pylist(rows))
        names = ["first", "second"]
        if rows and not self.timed:  # a level such as 1 or true says nothing without its variable
            keys = rows[0]["group_a"], rows[0]["group_b"]
            names = [key if key.isalpha() and key not in ("true", "false") else self.group(key) for key in keys]
        if self.timed:
            table.text("Comparison", self.pair)
        table.text(capital(" x ".join(self.columns("adjust"))), "level")
        table.number(f"% of {names[0]}", "k_share_a", 100, 1).number(f"% of {names[1]}", "k_share_b", 100, 1)
        decimals = decimals_for([self.scale * value(row, name) for row in rows for name in ("rate_a", "rate_b")])
        table.number(f"Rate, {names[0]}", "rate_a", self.scale, decimals)
        table.number(f"Rate, {names[1]}", "rate_b", self.scale, decimals)
        table.estimate("Composition", "k_composition", self.scale).estimate("Rates", "k_coefficients", self.scale)
        note = (
            "Composition is the difference in shares times the mean of the two rates. Rates, the column coefficients "
            "of kitagawa.csv, is the difference in rates times the mean share."
        )
        if as_list(self.settings["linear"]):
            note += f" The table does not adjust for {and_list(self.columns('linear'))}."
        grid = table.grid(f"Kitagawa's decomposition, {self.per}", note, self.leads_with_kitagawa)
        if len(self.tables["kitagawa"]) > MOST_ROWS:
            grid = grid._replace(more=grid.more + len(self.table("kitagawa")) - len(levels))
        return Section("Each level's part", [grid], ["kitagawa"])

    def _with_shares(self, table: pa.Table, by_part: bool = False) -> pa.Table:
        """Shares of a whole that could be zero are emptied, since the data rule out none."""
        names = [name for name in self.fit_keys() if name in table.column_names]
        wholes = (
            {(*(row[name] for name in names), row["part"]): row for row in self.table("summary").to_pylist()}
            if len(table)
            else {}
        )
        keys = zip(*(table[name].to_pylist() for name in names), table["part"].to_pylist(), strict=True)
        unclear = [_could_be_zero(wholes[*key, part if by_part else "total"]) for *key, part in keys]
        for name in (name for name in _SHARES if name in table.column_names):
            is_whole = np.array([part == "total" for part in table["part"].to_pylist()], bool)
            emptied = pa.array(
                np.where(np.array(unclear, bool) | is_whole, np.nan, floats(table, name)), from_pandas=True
            )
            table = table.set_column(table.column_names.index(name), name, emptied)
        return table

    def _parts(self, table: pa.Table) -> Tabulation:
        return self.tabulate(table).text("Comparison", self.pair)

    def _by_variable(self, part: str) -> Tabulation:
        table = self._with_shares(self.table("variables", part=part), by_part=True)
        if part == "composition":
            table = table.filter(np.array([term != "intercept" for term in table["term"].to_pylist()], bool))
        parts = self._parts(table)
        parts.text(
            "Covariate", lambda row: capital(self.wording.words(row["term"])) + (" (set)" if row["is_set"] else "")
        )
        return parts.estimate("Difference", "estimate", self.scale).estimate("% of the part", "share", 100, 1)

    def sections(self) -> list[Section]:
        totals = self.table("summary", part="total")
        rates = self._parts(totals.filter(np.arange(len(totals)) % 2 == 0))
        decimals = decimals_for(self.scale * np.append(floats(totals, "rate_a"), floats(totals, "rate_b")))
        rates.number("First rate", "rate_a", self.scale, decimals).number("Second rate", "rate_b", self.scale, decimals)
        rates.estimate("Difference", "estimate", self.scale)
        parts = self._parts(self._with_shares(self.table("summary"))).text("Part", lambda row: capital(row["part"]))
        parts.estimate("Difference", "estimate", self.scale)
        parts.estimate("% of the total", "share", 100, 1)
        note = (
            "Composition is valued at the risks of the group named first. No share is given of a difference that "
            "could be zero."
        )
        sections = [
            Section("Observed rates", [rates.grid(f"Rates {self.per}", printed=len(totals) > 2)], ["rates"]),
            Section(
                "Composition and coefficients", [parts.grid(f"The difference in rates, {self.per}", note)], ["parts"]
            ),
            Section(
                "Each covariate's part",
                [
                    self._by_variable("composition").grid(f"Composition by covariate, {self.per}", note),
                    self._by_variable("coefficients").grid(
                        f"Coefficients by covariate, {self.per}",
                        "These depend on how factors are coded, and on the zero of a continuous covariate.",
                        printed=False,
                    ),
                ],
                ["variables"],
                "Each part is shared among the covariates in proportion to their terms in the model's linear predictor "
                "(Yun 2004). The table terms does the same by level. A level's term depends on how its factor is "
                "coded, and is not the level's contribution to the difference, which Kitagawa's table gives.",
            ),
        ]
        sections.insert(1 if self.leads_with_kitagawa else len(sections), self._kitagawa())
        return sections
