"""What life tables and their hazards say."""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.analyses.follow_up.times import HOURS, rounded_time_text, time_text, users_unit
from jaxapc.analyses.hazard.names import ALL, is_gestation, is_noisy
from jaxapc.base.arrays import Floats
from jaxapc.base.display.grids import Grid
from jaxapc.base.display.numbers import count_text
from jaxapc.base.notices import Notice, notices_from_json
from jaxapc.language.events import UNNAMED
from jaxapc.results.document import Section
from jaxapc.results.narrative import MOST_NAMED, Narrative, amount, and_list, with_value
from jaxapc.results.tables import floats, select
from jaxapc.results.tabulation import Row, Tabulation, capital

_PAPER_AGES = (0, 1, 24, 168, 672)


def from_shape_notice(hours: Floats, unit: str) -> Notice:
    return Notice(
        "hazard-from-shape",
        "The hazard at {ages:list} comes from the spline's shape rather than from the data, which give only the "
        "deaths between one knot and the next. Its limits do not allow for that. Report the life table's rate for the "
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

    @cached_property
    def before_birth(self) -> bool:
        return is_gestation(self.settings)

    @property
    def clock(self) -> str:
        return "gestation" if self.before_birth else "age"

    @property
    def at_risk(self) -> str:
        return "fetuses at risk" if self.before_birth else "at risk"

    @property
    def per(self) -> str:
        return f"per 1,000 {'fetus' if self.before_birth else 'person'}-{self.time_unit}"

    @property
    def rate_scale(self) -> float:
        return 1000 * HOURS[self.time_unit]

    @property
    def risk(self) -> str:
        return "cumulative incidence" if self.settings.get("competing") else "cumulative risk"

    def age(self, hours: float) -> str:
        if hours in self.details.get("follow_up_ends", {}).values():
            return rounded_time_text(hours, self.time_unit)
        in_days = self.time_unit == "hours" and hours % 24 == 0 and hours % HOURS["years"]
        return time_text(hours, "days" if in_days else self.time_unit) if hours or self.before_birth else "birth"

    def span(self, row: Row) -> str:
        return f"{self.age(row['start_hours'])} to {self.age(row['end_hours'])}"

    def variable(self, name: str) -> str:
        return " x ".join(map(self.wording.words, name.split(" x ")))

    def groups(self) -> int:
        return len(self.tables["descriptive"]) - 1 if len(self.outcomes) < 2 else len(self.tables["descriptive"])

    def amounts(self) -> str:
        rows, names = self.table("descriptive", variable=ALL).to_pylist(), self.outcomes or [UNNAMED]
        deaths = (amount(row["deaths"], self.events(name)) for row, name in zip(rows, names, strict=True))
        start, end = self._ends()
        return f"{and_list(deaths, MOST_NAMED)} by {end} among {amount(rows[0]['births'], self.at_risk)} at {start}"

    def _ends(self) -> tuple[str, str]:
        table = _with_risk(select(self.tables["life_table"], variable=ALL))
        is_followed = np.isfinite(floats(table, "incidence"))
        if self.settings.get("suppress"):  # which also empties intervals that were followed
            is_followed |= floats(table, "at_risk") != 0
        table = table.filter(is_followed)
        start = floats(self.tables["life_table"], "start_hours").min()
        return self.age(start), self.age(floats(table, "end_hours").max(initial=start))

    def _warning(self, code: str) -> Mapping[str, Any] | None:
        """Return the facts of this outcome's warning with that code, if it has one."""
        for notice in notices_from_json(self.record):
            if notice.code == code and (self.outcome is None or notice.facts.get("outcome") in (None, self.outcome)):
                return notice.facts
        return None

    def _own(self, detail: str) -> float | None:
        """Return this outcome's value of a detail, which results of earlier releases lack."""
        found: float | None = self.details.get(detail, {}).get(self.outcome or (self.outcomes or [UNNAMED])[0])
        return found

    @cached_property
    def _sound_rows(self) -> pa.Table:
        """The population's life table, as far as anyone was at risk and no warning doubts it."""
        table = with_value(_with_risk(self.table("life_table", variable=ALL)), "incidence")
        table = table.filter(floats(table, "at_risk") != 0)
        if facts := self._warning("deaths-stop-early"):
            last_death = (facts["last"] + 1) * HOURS[self.settings["time_unit"]]
            return table.filter(floats(table, "end_hours") <= 1.01 * last_death)
        return table

    def _rated(self) -> list[Row]:
        rows: list[Row] = with_value(self._sound_rows, "rate").to_pylist()
        return rows[:-1] if self._warning("last-row-end-assumed") else rows

    def _falls(self) -> bool:
        """Say whether the first rate is above the last by over two standard errors."""
        if len(rated := self._rated()) < 2:
            return False
        first, last = rated[0], rated[-1]
        variance = first["rate"] / first["person_hours"] + last["rate"] / last["person_hours"]
        return bool(first["rate"] - last["rate"] > 2 * variance**0.5)

    def _telling_selection(self) -> pa.Table:
        """Return the selection table where the hazard falls, for the variables whose strata can show why."""
        table = with_value(self.table("selection"), "hazard")
        if not len(table) or not self._falls() or self._warning("censored-may-be-deaths"):
            return table[:0]
        names = np.array(table["variable"].to_pylist(), object)
        strata = self.table("descriptive")
        counts = Counter(strata.filter(floats(strata, "births") > 0)["variable"].to_pylist())
        telling = {name for name, count in counts.items() if count > 1}
        if "selection_noise" in table.column_names:
            noisy = is_noisy(*(floats(table, name) for name in ("selection_noise", "selection", "hazard_slope")))
            telling -= set(names[noisy])
        hours = floats(table, "hours")
        is_sound = ~np.isin(hours, self._shaped_ages()) & (hours <= floats(self._sound_rows, "end_hours").max())
        return table.filter(np.isin(names, list(telling)) & (floats(table, "hazard_slope") < 0) & is_sound)

    def question(self) -> str:
        each = [type(self)(self.tables, self.record, name) for name in self.outcomes[:MOST_NAMED]] or [self]
        names = dict.fromkeys(name for own in each for name in own._telling_selection()["variable"].to_pylist())
        variables = and_list(map(self.variable, names))
        selection = f", and how much of its fall is selection by {variables}" if variables else ""
        return f"How does the rate of {self.subject} change with {self.clock}{selection}?"

    def _population(self) -> list[str]:
        if not (rows := self._sound_rows.to_pylist()):
            if self._warning("deaths-stop-early"):
                return ["The deaths stop within the first interval, so its risk may be too low."]
            if self.settings.get("suppress"):
                return ["The risks are withheld, since they would give small counts away. Fewer knots may keep them."]
            return ["Nobody was at risk at these ages."]
        start = floats(self.tables["life_table"], "start_hours").min()
        span = self.span({"start_hours": start, "end_hours": rows[-1]["end_hours"]})
        if self.before_birth:
            span += " of gestation"
        if rows[-1]["end_hours"] == self._own("follow_up_ends"):
            span += ", when follow-up ended"
        risk = self.estimate(rows[-1], "incidence", 1000, " per 1,000")
        if self.before_birth:
            risk = self.estimate(rows[-1], "incidence", 1000, " per 1,000 fetuses at risk")
        if self._warning("censored-may-be-deaths"):
            risk += ", if none of the censored died of another cause"
        sentences = [f"From {span}, the {self.risk} was {risk}."]
        if len(rated := self._rated()) > 1:
            first = f"{self.estimate(rated[0], 'rate', self.rate_scale)} {self.per} from {self.span(rated[0])}"
            final = f"{self.estimate(rated[-1], 'rate', self.rate_scale)} from {self.span(rated[-1])}"
            sentences.append(f"The rate was {first}, and {final}.")
        return sentences

    def _later_deaths(self) -> str:
        if not (deaths := self._own("later_deaths")):
            return ""
        verbs = ("death came", "is") if deaths == 1 else ("deaths came", "are")
        return f"Another {count_text(deaths)} {verbs[0]} at {self._ends()[1]} or later, and {verbs[1]} not counted."

    def _last_knot(self) -> float | None:
        """Return the last knot that the sound part of the population's life table reaches."""
        ends = floats(self._sound_rows, "end_hours")
        knots = floats(self.table("life_table", variable=ALL), "start_hours")
        reached = ends[np.isin(ends, knots) | (ends != self._own("follow_up_ends"))]
        return float(reached[-1]) if len(reached) else None

    def _risks_of_strata(self, variable: str) -> str:
        if (knot := self._last_knot()) is None:
            return ""
        table = _with_risk(self.table("life_table", variable=variable))
        start = floats(self._sound_rows, "start_hours")[floats(self._sound_rows, "end_hours") == knot][0]
        table = table.filter(floats(table, "start_hours") == start)
        reaching = np.where(floats(table, "end_hours") == knot, floats(table, "incidence"), np.nan)
        table = table.set_column(table.column_names.index("incidence"), "incidence", pa.array(reaching))
        risks = self.across(table, "incidence", 1000, " per 1,000", place=lambda row: f"for {row['level']}")
        age = f" at {self.age(knot)}" if knot < floats(self._sound_rows, "end_hours")[-1] else ""
        return f"By {self.variable(variable)}, the {self.risk}{age} {risks}."

    def _shaped_ages(self) -> Floats:
        hazards = self.table("hazard", variable=ALL)
        shaped = hazards.filter(hazards["from_shape"]) if "from_shape" in hazards.column_names else hazards[:0]
        return np.unique(floats(shaped, "hours"))

    def _clearest(self, selection: pa.Table) -> Row | None:
        """Find the share with the highest lower limit, if that is 0.1% or more."""
        # The first release gave limits only with a bootstrap.
        has_limits = "from_shape" in self.tables["hazard"].column_names or self.settings["bootstrap"]
        least = np.nan_to_num(floats(selection, "selection_share_low" if has_limits else "selection_share"))
        return selection.take([least.argmax()]).to_pylist()[0] if least.max(initial=0) >= 0.001 else None

    def answer(self) -> list[str]:
        sentences = [*self._population(), self._later_deaths()]
        if not (variables := self.table("selection")["variable"].unique().to_pylist()):
            return sentences
        selection = self._telling_selection()
        clearest = self._clearest(selection)
        name = clearest["variable"] if clearest else variables[0]
        sentences.append(self._risks_of_strata(name))
        if clearest:
            share = self.estimate(clearest, "selection_share", 100, "%", 1)
            sentences.append(
                f"Selection, the earlier death of the frail, was clearest by {self.variable(name)} at "
                f"{self.age(clearest['hours'])}, where it made up {share} of the fall in the hazard."
            )
        elif len(selection):
            ages = and_list(map(self.age, np.unique(floats(selection, "hours"))))
            sentences.append(
                f"At the ages examined ({ages}), it was not clear that selection made up even 0.1% of a fall in the "
                "hazard."
            )
        return sentences

    def caveat(self) -> str:
        """Where most leave early, as fetuses do by being born, the probability is far above the share that die."""
        censored = np.nansum(floats(self.table("life_table", variable=ALL), "censored"))
        births = floats(self.table("descriptive", variable=ALL), "births").sum()
        if self.settings.get("competing") or not censored > births / 2:
            return ""
        if self.before_birth:
            return (
                "Most fetuses are born alive before the last knot, and the cumulative risk is the risk if none were. "
                "For the share that are stillborn, give the live births as --competing."
            )
        return (
            "Most are censored before the last knot. The cumulative risk assumes that they went on to have the same "
            "risk as those who were still followed."
        )

    def _shape_note(self) -> str:
        return from_shape_notice(ages, self.time_unit).message if len(ages := self._shaped_ages()) else ""

    def notes(self) -> list[str]:
        """Ages that were asked for with --at have a warning instead."""
        return [note] if (note := self._shape_note()) and self.settings["at"] is None else []

    def _life_table(self) -> Grid:
        table = self.tabulate(_with_risk(self.table("life_table", variable=ALL))).text(capital(self.clock), self.span)
        table.count(capital(self.at_risk), "at_risk").count("Deaths", "deaths")
        if self.settings.get("competing"):
            table.count("Other exits" if self.before_birth else "Other deaths", "competing_deaths")
        if any(row["censored"] != 0 for row in table.rows):
            table.count("Censored", "censored")
        table.number("Rate", "rate", self.rate_scale).estimate(f"{capital(self.risk)} per 1,000", "incidence", 1000)
        return table.grid(f"Life table, with rates {self.per}", f"The {self.risk} is that at the end of each interval.")

    def _by_variable(self, table: pa.Table) -> Tabulation:
        return self.tabulate(table).text("Variable", lambda row: capital(self.variable(row["variable"])))

    def _strata(self) -> Grid:
        table = self.table("descriptive")
        strata = self._by_variable(table if len(select(table, variable=ALL)) < len(table) else table[:0])
        strata.text("Level", lambda row: "" if row["variable"] == ALL else row["level"])
        strata.count(capital(self.at_risk), "births").count("Deaths", "deaths").number(
            "Risk per 1,000", "probability", 1000
        )
        start, end = self._ends()
        title = capital(self.risk) if len(with_value(table, "probability")) else "Deaths"
        return strata.number("Ratio to all", "frailty", decimals=2).grid(f"{title} from {start} to {end}")

    def _selection(self) -> Grid:
        table = with_value(self.table("selection"), "selection")
        if not self.settings["at"] and self.settings["knots"] is None:
            hours = floats(table, "hours")
            table = table.filter(np.isin(hours, [*_PAPER_AGES, hours.max(initial=0)]))
        parts, scale = self._by_variable(table), self.rate_scale * HOURS[self.time_unit]
        parts.text(capital(self.clock), lambda row: self.age(row["hours"])).estimate(
            "Selection, % of slope", "selection_share", 100, 1
        )
        parts.significant("Direct change", "direct", scale).significant("Selection", "selection", scale)
        printed = len(self.outcomes) > 1 or len(self._telling_selection()) > 0 or self.settings["at"] is not None
        note = f"Slopes are changes per {self.time_unit[:-1]} in the hazard {self.per}."
        if "from_shape" in self.tables["hazard"].column_names:
            note += " A share has no limits where the slope could be zero."
        return parts.grid("The slope of the hazard, as direct change and selection", note, printed)

    def sections(self) -> list[Section]:
        hazards = self.tabulate(with_value(self.table("hazard", variable=ALL), "hazard"))
        hazards.text(capital(self.clock), lambda row: self.age(row["hours"]))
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
