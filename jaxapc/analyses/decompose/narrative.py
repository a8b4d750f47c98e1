"""What a decomposition says."""

import numpy as np
import pyarrow as pa

from jaxapc.analyses.follow_up.times import HOURS, time_text, users_unit
from jaxapc.base.display.numbers import decimals_for
from jaxapc.language.options import assignments
from jaxapc.models.families import FAMILIES
from jaxapc.results.document import Section
from jaxapc.results.narrative import Narrative, and_list
from jaxapc.results.tables import floats
from jaxapc.results.tabulation import Row, Tabulation, capital, value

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
            return f"{self.variable} {key}"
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

    def _one(self, totals: list[Row], compositions: list[Row]) -> list[str]:
        total = totals[0]
        first, second = self.group(total["group_a"]), self.group(total["group_b"])
        rates = self.estimate(total, "rate_a", self.scale, f" {self.per}"), self.estimate(total, "rate_b", self.scale)
        sentences = [
            f"{f'For {self.name(total)}, the' if self.name(total) else 'The'} rate was {rates[0]} for {first} and "
            f"{rates[1]} for {second}, a difference of {self.estimate(total, 'estimate', self.scale)}."
        ]
        if _could_be_zero(total):
            part = self.estimate(compositions[0], "estimate", self.scale)
            return [*sentences, f"It could be zero, so it has no shares. The part due to composition was {part}."]
        shares = [self.estimate(row, "share", 100, "%", 1) for row in compositions]
        return [
            *sentences,
            f"Composition, the groups' make-up in the covariates, accounts for {shares[0]} of it at the risks of "
            f"{first}, and for {shares[1]} at those of {second}.",
        ]

    def answer(self) -> list[str]:
        totals, compositions = (self.table("summary", part=part) for part in ("total", "composition"))
        if len(totals) <= 2:  # each pair comes in both directions
            return self._one(totals.to_pylist(), compositions.to_pylist()) if len(totals) else []
        forward = np.arange(len(totals)) % 2 == 0
        clear = floats(totals, "conf_low") * floats(totals, "conf_high") > 0
        gaps = self.across(totals.filter(forward), "estimate", self.scale, f" {self.per}", place=self._place)
        sentences = [f"The difference {gaps}."]
        if (forward & clear).any():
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
        sentences = [
            "The part due to composition depends on which group's risks are used, so report both directions. The rest "
            "is a difference in risk at the same covariates (coefficients). The intervals leave out chance in the "
            "make-up.",
            "A negative share means that composition works against the difference."
            if (shares <= -0.0005).any()
            else "",
            "A share over 100% means that composition alone would give a wider gap."
            if (shares >= 1.0005).any()
            else "",
        ]
        return " ".join(filter(None, sentences))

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
        return [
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
            ),
        ]
