"""What life tables and their hazards say."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.analyses.follow_up.times import HOURS, time_text, users_unit
from jaxapc.analyses.hazard.names import ALL
from jaxapc.base.arrays import Floats
from jaxapc.base.display.grids import Grid
from jaxapc.base.display.numbers import count_text
from jaxapc.base.notices import Notice
from jaxapc.language.events import UNNAMED
from jaxapc.results.document import Section
from jaxapc.results.narrative import MOST_NAMED, Narrative, and_list, with_value
from jaxapc.results.tables import floats, select
from jaxapc.results.tabulation import Row, Tabulation, capital

_PAPER_AGES = (0, 1, 24, 168, 672)


def from_shape_notice(hours: Floats, unit: str) -> Notice:
    return Notice(
        "hazard-from-shape",
        "The hazard at {ages:list} comes from the spline's shape rather than from the data, which give only the deaths "
        "between one knot and the next. Its limits do not allow for that. Report the life table's rate for the "
        "interval, or add {--knots} near those ages if the times are fine enough.",
        ages=[time_text(age, unit) if age else "birth" for age in hours],
        hours=hours,
    )


def _with_risk(life_table: pa.Table) -> pa.Table:
    """Results of the first release have no incidence, which without competing deaths is one less survival."""
    if "incidence" in life_table.column_names:
        return life_table
    for risk, survival in (("", ""), ("_low", "_high"), ("_high", "_low")):
        life_table = life_table.append_column(f"incidence{risk}", pc.subtract(1, life_table[f"survival_end{survival}"]))
    return life_table


class HazardNarrative(Narrative):
    @property
    def time_unit(self) -> str:
        return users_unit(self.settings)

    @property
    def per(self) -> str:
        return f"per 1,000 person-{self.time_unit}"

    @property
    def rate_scale(self) -> float:
        return 1000 * HOURS[self.time_unit]

    @property
    def risk(self) -> str:
        return "cumulative incidence" if self.settings.get("competing") else "cumulative risk"

    def age(self, hours: float) -> str:
        in_days = self.time_unit == "hours" and hours % 24 == 0 and hours % HOURS["years"]
        return time_text(hours, "days" if in_days else self.time_unit) if hours else "birth"

    def span(self, row: Row) -> str:
        return f"{self.age(row['start_hours'])} to {self.age(row['end_hours'])}"

    def variable(self, name: str) -> str:
        return " x ".join(map(self.wording.words, name.split(" x ")))

    def groups(self) -> int:
        return len(self.tables["descriptive"]) - 1 if len(self.outcomes) < 2 else len(self.tables["descriptive"])

    def amounts(self) -> str:
        rows, names = self.table("descriptive", variable=ALL).to_pylist(), self.outcomes or [UNNAMED]
        deaths = (f"{count_text(row['deaths'])} {self.events(name)}" for row, name in zip(rows, names, strict=True))
        start, end = self._ends()
        return f"{and_list(deaths, MOST_NAMED)} by {end} among {count_text(rows[0]['births'])} at risk at {start}"

    def _ends(self) -> tuple[str, str]:
        table = self.tables["life_table"]
        return self.age(pc.min(table["start_hours"]).as_py()), self.age(pc.max(table["end_hours"]).as_py())

    def question(self) -> str:
        variables = and_list(self.columns("by", "each"))
        selection = f", and how much of the change is selection by {variables}" if variables else ""
        return f"How does the rate of {self.subject} change with age{selection}?"

    def _population(self) -> list[str]:
        table = _with_risk(self.table("life_table", variable=ALL))
        if not (rows := table.filter(floats(table, "at_risk") > 0).to_pylist()):
            return ["Nobody was at risk at these ages."]
        span = self.span({"start_hours": rows[0]["start_hours"], "end_hours": rows[-1]["end_hours"]})
        last = rows[-1] if rows[-1]["incidence"] else {"incidence": 0}  # without deaths the limits have no width
        risk = self.estimate(last, "incidence", 1000, " per 1,000")
        sentences = [f"From {span}, the {self.risk} was {risk}."]
        if len(rated := with_value(table, "rate").to_pylist()) > 1:
            first = f"{self.estimate(rated[0], 'rate', self.rate_scale)} {self.per} from {self.span(rated[0])}"
            final = f"{self.estimate(rated[-1], 'rate', self.rate_scale)} from {self.span(rated[-1])}"
            sentences.append(f"The rate was {first}, and {final}.")
        return sentences

    def _shaped_ages(self) -> Floats:
        hazards = self.table("hazard", variable=ALL)
        shaped = hazards.filter(hazards["from_shape"]) if "from_shape" in hazards.column_names else hazards[:0]
        return np.unique(floats(shaped, "hours"))

    def _clearest_selection(self) -> Row | None:
        """Find the share with the highest lower limit, of 0.1% or more, where the hazard falls and the data fix it."""
        table = self.table("selection")
        table = table.filter(
            (floats(table, "hazard_slope") < 0) & ~np.isin(floats(table, "hours"), self._shaped_ages())
        )
        # The first release gave limits only with a bootstrap.
        has_limits = "from_shape" in self.tables["hazard"].column_names or self.settings["bootstrap"]
        least = np.nan_to_num(floats(table, "selection_share_low" if has_limits else "selection_share"))
        return table.take([least.argmax()]).to_pylist()[0] if least.max(initial=0) >= 0.001 else None

    def answer(self) -> list[str]:
        sentences = self._population()
        if not (variables := self.table("selection")["variable"].unique().to_pylist()):
            return sentences
        clearest = self._clearest_selection()
        name = clearest["variable"] if clearest else variables[0]
        strata = self.table("descriptive", variable=name)
        risks = self.across(strata, "probability", 1000, " per 1,000", place=lambda row: f"for {row['level']}")
        sentences.append(f"By {self.variable(name)}, the {self.risk} {risks}.")
        if clearest is None:
            ages = and_list(map(self.age, np.unique(floats(self.table("selection"), "hours"))))
            unclear = "it was not clear that selection made up even 0.1% of a fall in the hazard"
            return [*sentences, f"At the ages examined ({ages}), {unclear}."]
        share = self.estimate(clearest, "selection_share", 100, "%", 1)
        return [
            *sentences,
            f"Selection, the earlier death of the frail, was clearest by {self.variable(name)} at "
            f"{self.age(clearest['hours'])}, where it made up {share} of the fall in the hazard.",
        ]

    def caveat(self) -> str:
        """Where most leave early, as fetuses do by being born, the probability is far above the share that die."""
        censored = floats(self.table("life_table", variable=ALL), "censored").sum()
        births = floats(self.table("descriptive", variable=ALL), "births").sum()
        if self.settings.get("competing") or censored <= births / 2:
            return ""
        return (
            "Most leave alive before the last knot, and the cumulative risk is the risk if none did. If those "
            "who leave can no longer have the event, as live births cannot be stillborn, give them as --competing to "
            "get the share that have it."
        )

    def _shape_note(self) -> str:
        return from_shape_notice(ages, self.time_unit).message if len(ages := self._shaped_ages()) else ""

    def notes(self) -> list[str]:
        """Ages that were asked for with --at have a warning instead."""
        return [note] if (note := self._shape_note()) and self.settings["at"] is None else []

    def _life_table(self) -> Grid:
        table = self.tabulate(_with_risk(self.table("life_table", variable=ALL))).text("Age", self.span)
        table.count("At risk", "at_risk").count("Deaths", "deaths")
        if self.settings.get("competing"):
            table.count("Other deaths", "competing_deaths")
        if any(row["censored"] for row in table.rows):
            table.count("Censored", "censored")
        table.number("Rate", "rate", self.rate_scale).estimate(f"{capital(self.risk)} per 1,000", "incidence", 1000)
        return table.grid(f"Life table, with rates {self.per}", f"The {self.risk} is that at the end of each interval.")

    def _by_variable(self, table: pa.Table) -> Tabulation:
        return self.tabulate(table).text("Variable", lambda row: capital(self.variable(row["variable"])))

    def _strata(self) -> Grid:
        table = self.table("descriptive")
        strata = self._by_variable(table if len(select(table, variable=ALL)) < len(table) else table[:0])
        strata.text("Level", lambda row: "" if row["variable"] == ALL else row["level"])
        strata.count("At risk", "births").count("Deaths", "deaths").number("Risk per 1,000", "probability", 1000)
        start, end = self._ends()
        return strata.number("Ratio to all", "frailty", decimals=2).grid(f"{capital(self.risk)} from {start} to {end}")

    def _selection(self) -> Grid:
        table = self.table("selection")
        if not self.settings["at"] and self.settings["knots"] is None:
            hours = floats(table, "hours")
            table = table.filter(np.isin(hours, [*_PAPER_AGES, hours.max(initial=0)]))
        parts, scale = self._by_variable(table), self.rate_scale * HOURS[self.time_unit]
        parts.text("Age", lambda row: self.age(row["hours"])).estimate(
            "Selection, % of slope", "selection_share", 100, 1
        )
        parts.significant("Direct change", "direct", scale).significant("Selection", "selection", scale)
        note = f"Slopes are changes per {self.time_unit[:-1]} in the hazard {self.per}."
        if "from_shape" in self.tables["hazard"].column_names:
            note += " A share has no limits where the slope could be zero."
        return parts.grid("The slope of the hazard, as direct change and selection", note)

    def sections(self) -> list[Section]:
        hazards = self.tabulate(self.table("hazard", variable=ALL)).text("Age", lambda row: self.age(row["hours"]))
        hazards.estimate("Hazard", "hazard", self.rate_scale)
        title, asked = f"Hazard of the population, {self.per}", self.settings["at"] is not None
        return [
            Section("Observed deaths and survival", [self._life_table(), self._strata()], ["survival"]),
            Section("Smoothed hazards", [hazards.side_by_side(title, self._shape_note(), asked)], ["hazards"]),
            Section(
                "Mortality selection",
                [self._selection()],
                ["selection"],
                "The hazard of a population can fall because each stratum's does (direct change), or because the "
                "frail strata die out first (selection).",
            ),
        ]
