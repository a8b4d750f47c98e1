"""What a result says to people. Each analysis has a subclass, which sees only the tables and the record."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Flags
from jaxapc.base.display.numbers import count_text, decimals_for, decimals_of, fixed, p_phrase, resolving, with_limits
from jaxapc.errors import plural
from jaxapc.language.events import EXPOSURE, UNNAMED
from jaxapc.language.labels import label_text, spans_of
from jaxapc.language.options import as_list
from jaxapc.language.variables import unquote
from jaxapc.language.wording import Wording
from jaxapc.models.families import FAMILIES, POISSON, Family
from jaxapc.results.document import Finding, Section
from jaxapc.results.tables import floats, select
from jaxapc.results.tabulation import Row, Scale, Tabulation, capital, estimate_in, level_name

OUTCOME = "outcome"
MOST_NAMED = 3  # groups or outcomes in a sentence
MOST_RANGED = 10  # estimates whose least and greatest a sentence may name
_MOST_LACKING = 0.05  # the share of many estimates that may be missing from their median
_COUNTABLE = re.compile(r"(?i)[\w -]*(deaths|births|cases|events|losses)")


def and_list(items: Iterable[str], most: int = 6) -> str:
    texts = list(items)
    if len(texts) > most + 1:
        texts[most:] = [f"{len(texts) - most:,} others"]
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def amount(count: float | None, noun: str) -> str:
    """Write a count with its plural noun. It is None if it was suppressed."""
    return f"a withheld number of {noun}" if count is None else f"{count_text(count)} {noun}"


def with_value(table: pa.Table, name: str) -> pa.Table:
    return table.filter(np.isfinite(floats(table, name))) if name in table.column_names else table[:0]


def _with_limits(table: pa.Table, name: str) -> pa.Table:
    """Return the rows that have limits, or all if none has, as under a method that gives none."""
    stem = "conf" if name == "estimate" else name
    if f"{stem}_low" not in table.column_names:
        return table
    limited = floats(table, f"{stem}_low") <= floats(table, f"{stem}_high")
    return table.filter(limited) if limited.any() else table


def years_of(levels: Sequence[Any]) -> list[float] | None:
    """Return where each level starts, if they are calendar years, periods such as 1995-1999, or dates.

    An unknown level makes them none of these.
    """
    if all(isinstance(level, date) for level in levels):
        return [level.toordinal() for level in levels]
    labels = list(map(label_text, levels))
    if not all(re.search(r"(1[7-9]|2[01])\d\d", label) for label in labels):
        return None
    spans = spans_of(labels)
    ends = [end for span in spans.values() for end in (span.low, span.high) if math.isfinite(end)]
    is_calendar = all(1750 <= end <= 2150 for end in ends) and all(s.unit in ("", "year") for s in spans.values())
    return [spans[label].low for label in labels] if is_calendar and set(labels) <= set(spans) else None


class Narrative:
    def __init__(self, tables: Mapping[str, pa.Table], record: Mapping[str, Any], outcome: str | None = None) -> None:
        """Given an `outcome`, it sees that one's rows alone."""
        self.tables, self.record, self.outcome = tables, record, outcome
        self.settings, self.details = record["settings"], record.get("details", {})
        self.wording = Wording.of(self.settings)
        self.outcomes = [name for name in record["totals"] if name != EXPOSURE]
        self.strata = [name for name in record["keys"] if name != OUTCOME]
        self.keys = self.strata if outcome or len(self.outcomes) < 2 else [OUTCOME, *self.strata]
        summary = self.observed("summary") if "summary" in tables else pa.table({"converged": pa.array([], pa.bool_())})
        self.failed: list[Row] = select(summary, converged=False).to_pylist()

    # What each analysis says.

    def question(self) -> str:
        raise NotImplementedError

    def answer(self) -> list[str]:
        """Return sentences on one outcome. Empty ones are passed over."""
        raise NotImplementedError

    def sections(self) -> list[Section]:
        raise NotImplementedError

    def caveat(self) -> str:
        return ""

    def notes(self) -> list[str]:
        """Return notes for the printed summary, which lacks the methods and the notes of tables."""
        return [self.details["errors"]] if self.details.get("errors") else []

    def groups(self) -> int:
        """Say how many models or groups there are, over all outcomes."""
        return len(self.tables["summary"])

    # The tables.

    def observed(self, name: str) -> pa.Table:
        """Return a table with the rows of fits that failed. Those of an outcome come together."""
        table = self.tables[name]
        if OUTCOME not in table.column_names or len(self.outcomes) < 2:
            return table
        return pa.concat_tables(
            select(table, outcome=each) for each in ([self.outcome] if self.outcome else self.outcomes)
        )

    def fit_keys(self) -> list[str]:
        """Return the columns that tell one fit from another."""
        return self.keys

    def table(self, name: str, **wanted: Any) -> pa.Table:
        """Return a table without the rows of fits that did not converge, whose numbers are not estimates."""
        table = select(self.observed(name), **wanted)
        if not self.failed:
            return table
        names = [name for name in self.fit_keys() if name in self.failed[0] and name in table.column_names]
        failed = {tuple(row[name] for name in names) for row in self.failed}
        keys = zip(*(table[name].to_pylist() for name in names), strict=True) if names else [()] * len(table)
        return table.filter(np.array([key not in failed for key in keys], bool))

    def tabulate(self, table: pa.Table) -> Tabulation:
        return Tabulation(table, self.keys, self.wording)

    # Words.

    def label(self, variable: str) -> str:
        """Return what to call a variable as it was written, perhaps with a cut."""
        return self.wording.words(unquote(re.sub(r":[-+\d.,/e ]+$", "", variable)))

    def columns(self, *options: str) -> list[str]:
        """Return the labels of the variables that some options name."""
        return [self.label(text) for option in options for text in as_list(self.settings.get(option))]

    def name(self, row: Row) -> str:
        """Name a row's stratum, as in `race black`. It is empty if there is only one."""
        return ", ".join(self.level(name, row[name]) for name in self.strata if name in row)

    def level(self, variable: str, level: object) -> str:
        """Name one level of a variable, as in `race black`."""
        return level_name(self.wording.words(variable), label_text(level))

    def relabelled(self, key_text: str) -> str:
        """Return a group as the tables name it in their column `base`, with --label applied."""
        parts = key_text.split(", ")
        for i, part in enumerate(parts):
            if names := [name for name in self.strata if part.startswith(f"{name} ")]:
                name = max(names, key=len)
                parts[i] = self.level(name, part.removeprefix(f"{name} "))
        return ", ".join(parts)

    def events(self, outcome: str) -> str:
        """Name the events with a plural noun: `infant deaths`, or `events (status == 1)`."""
        if outcome == UNNAMED and UNNAMED not in self.wording.labels:
            given = [text for text in as_list(self.settings["event"]) if isinstance(text, str)]
            given += [text for origin in self.record["counted_from"] if (text := origin["events"].get(UNNAMED))]
            named = [text for text in given if text != UNNAMED]
            outcome = unquote(named[0]) if named else outcome
        text = self.wording.words(outcome)
        return text if _COUNTABLE.fullmatch(text) else f"events ({text})"

    @property
    def subject(self) -> str:
        if len(self.outcomes) > 1:
            return f"each outcome ({and_list(map(self.wording.words, self.outcomes))})"
        return self.events(self.outcomes[0]) if self.outcomes else UNNAMED

    @property
    def unit(self) -> str:
        """Name the unit of the exposure with a plural noun."""
        origins = (origin["exposure"] for origin in self.record["counted_from"])
        column = next(filter(None, [*origins, self.settings["exposure"]]), None)
        if column and column in self.wording.labels:
            return self.wording.labels[column]
        if column is None or self.holds_births():
            return "births"
        return f"units of {column}" if column == EXPOSURE or len(column) < 5 else self.wording.words(column)

    def holds_births(self) -> bool:
        """Say whether the analysis knows that a column of exposure holds births."""
        return self.family.is_binomial or self.settings.get("exposure_is") == "births"

    @property
    def family(self) -> Family:
        """An analysis that offers no choice of family deals in rates."""
        return FAMILIES.get(self.settings.get("family"), POISSON)

    @property
    def ratio_name(self) -> str:
        return self.family.ratio_name

    def within(self) -> str:
        """Return the end of a question, if --by fits strata apart."""
        return f", within each level of {and_list(by)}" if (by := self.columns("by")) else ""

    def estimate(self, row: Row, name: str, scale: Scale = 1, unit: str = "", decimals: int | None = None) -> str:
        """Write an estimate as in `2.1% (95% CI 1.9 to 2.3)`."""
        three = estimate_in(row, name, scale)
        places = decimals_of([three]) if decimals is None else resolving([three], decimals)
        middle, low, high = with_limits(three, places, is_ratio=name == "ratio")
        return middle + unit + ("" if any(map(math.isnan, three)) else f" ({self.wording.level} CI {low} to {high})")

    def across(
        self,
        table: pa.Table,
        name: str,
        scale: Scale = 1,
        unit: str = "",
        decimals: int | None = None,
        place: Callable[[Row], str] | None = None,
        doubted: Callable[[Row], bool] | Flags | None = None,
        years: str | None = None,
    ) -> str:
        """Return the predicate of a sentence on some estimates, as in "was 1.2 (95% CI 1.1 to 1.3) for race black".

        A few estimates are each given, and up to ten by their two ends. The ends of more would be mostly chance, so
        they are given by their median and quartiles. A run of years is given by its first and its last: `years` names
        their column, if that is not a stratum's. An estimate is only counted, and not given, if a warning has
        `doubted` its row or if it lacks the limits that others have.
        """
        if callable(doubted):
            doubted = np.array([doubted(row) for row in table.to_pylist()], bool)
        known = with_value(table, name)
        sound = _with_limits(known if doubted is None else with_value(table.filter(~doubted), name), name)
        if not len(known) and self.settings.get("suppress"):
            return "is withheld"
        if not len(sound):
            return "could not be estimated reliably" if len(known) else "could not be estimated"

        repeated_unit = "%" if unit.startswith("%") else ""

        def told(i: int, first: bool) -> str:
            (row,) = sound[i : i + 1].to_pylist()
            where = place(row) if place else self.name(row) and f"for {self.name(row)}"
            shown = unit if first else repeated_unit
            return f"{self.estimate(row, name, scale, shown, decimals)} {where}".rstrip()

        lacking = ""
        if others := len(table) - len(sound):
            kind = "reliable " if len(sound) < len(known) else "published " if self.settings.get("suppress") else ""
            lacking = f", with no {kind}estimate for {plural(others, 'other')}"
        if len(sound) <= MOST_NAMED:
            return "was " + and_list(told(i, i == 0) for i in range(len(sound))) + lacking
        if starts := self.years_in(sound, years):
            first, last = int(np.nanargmin(starts)), int(np.nanargmax(starts))
            return f"went from {told(first, True)} to {told(last, False)}{lacking}"
        values = floats(sound, name)
        if len(sound) <= MOST_RANGED:
            order = np.argsort(values, kind="stable")
            return f"ranged from {told(int(order[0]), True)} to {told(int(order[-1]), False)}{lacking}"
        if others > _MOST_LACKING * len(table):  # they lack events, so their estimates would have been the lowest
            return f"could be estimated in only {len(sound):,} of {len(table):,} cases, too few to stand for them all"
        quartiles = [scale(q) if callable(scale) else scale * q for q in np.percentile(values, [25, 50, 75]).tolist()]
        low, middle, high = (fixed(q, decimals_for(quartiles) if decimals is None else decimals) for q in quartiles)
        return f"had a median of {middle}{unit} over {len(sound):,} estimates (quartiles {low} and {high}){lacking}"

    def years_in(self, table: pa.Table, column: str | None = None) -> list[float] | None:
        """Return each row's year, or NaN where it is unknown, if nothing else tells the rows apart."""
        varying = [name for name in self.strata if name in table.column_names and len(table[name].unique()) > 1]
        columns = {*varying, *filter(None, [column])}
        if len(columns) != 1:
            return None
        levels = table[columns.pop()].to_pylist()
        known = [level for level in levels if level not in (None, label_text(None))]
        if len(set(levels)) < len(levels) or not (starts := years_of(known)):
            return None
        start_of = dict(zip(known, starts, strict=True))
        return [start_of.get(level, math.nan) for level in levels]

    def evidence(self, p: float, effect: str) -> str:
        """Return what a test shows, at the level of the intervals.

        A large p is no evidence that an effect is absent.
        """
        return f"{'' if p < 1 - self.wording.confidence else 'no clear '}evidence of {effect} ({p_phrase(p)})"

    # The opening.

    def amounts(self) -> str:
        """The sum of a life table's numbers at risk means nothing, and is left out."""
        totals = self.record["totals"]
        events = and_list((amount(totals[name], self.events(name)) for name in self.outcomes), MOST_NAMED)
        exposure = "" if self.settings.get("at_risk") else amount(totals[EXPOSURE], self.unit)
        return " in ".join(filter(None, [events, exposure]))

    def survey_scale(self) -> str:
        """Return what the amounts of a survey are, since they are not the numbers sampled."""
        return "survey weights scaled to a mean of 1"

    def _counted(self) -> str:
        names = [str(item["name"]) for item in self.record["inputs"] if item["name"] != "the table"]
        files = and_list(dict.fromkeys(PurePath(name).name for name in names), most=2)
        weights = and_list(self.columns("weight", "survey_weight"))
        weights += f" ({self.survey_scale()})" if self.settings.get("survey_weight") else ""
        tests = [str(test) for test in as_list(self.settings["where"])]
        earlier = [origin["where"] for origin in self.record["counted_from"]]  # in saved cells, which may be several
        tests += [test for some in earlier[:1] for test in some if all(test in own for own in earlier)]
        tests += [f"{test} (events)" for test in as_list(self.settings.get("where_events"))]
        tests += [f"{test} (exposure)" for test in as_list(self.settings.get("where_exposure"))]
        parts = [self.amounts(), weights and f"weighted by {weights}", files and f"from {files}"]
        conditions = f", where {'; '.join(dict.fromkeys(tests))}" if tests else ""
        counted = f"Counted: {', '.join(filter(None, parts))}{conditions}."
        if least := self.settings.get("suppress"):
            counted += f" Counts below {least:,}, except zeros, are left blank, with whatever would give them away."
        return counted

    def _paragraph(self) -> str:
        sentences = self.answer()
        if self.failed:
            named = and_list(dict.fromkeys(filter(None, map(self.failure_name, self.failed))), MOST_NAMED)
            failure = f"There are no estimates for {named}, where the fit failed or did not converge."
            sentences.insert(0, failure if named else "The fit failed or did not converge, so it gives no estimates.")
        return " ".join(filter(None, sentences))

    def failure_name(self, row: Row) -> str:
        return self.name(row)

    def finding(self) -> Finding:
        if len(self.outcomes) < 2:
            answers: Sequence[str] = [self._paragraph()]
        else:
            answers = [
                f"{capital(self.wording.words(name))}: {type(self)(self.tables, self.record, name)._paragraph()}"
                for name in self.outcomes[:MOST_NAMED]
            ]
            if others := self.outcomes[MOST_NAMED:]:
                answers = [*answers, f"The tables also have {and_list(map(self.wording.words, others))}."]
        return Finding(self.question(), answers, self._counted(), self.caveat())
