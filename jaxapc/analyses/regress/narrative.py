"""What a regression says."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.language.labels import label_text
from jaxapc.language.options import assignments
from jaxapc.language.variables import unquote
from jaxapc.models.terms import KINDS
from jaxapc.results.document import Section
from jaxapc.results.model_result import overdispersion_caveat
from jaxapc.results.narrative import MOST_NAMED, MOST_RANGED, Narrative, and_list, with_value, years_of
from jaxapc.results.tables import floats, split
from jaxapc.results.tabulation import Row, Tabulation, capital

_INTERCEPT = "intercept"
_MOST_LEVELS_SHOWN = 60


def long_terms(effects: pa.Table) -> list[str]:
    """The terms with too many levels to print or draw."""
    counts = effects.group_by("term", use_threads=False).aggregate([("level", "count_distinct")])
    return [row["term"] for row in counts.to_pylist() if row["level_count_distinct"] > _MOST_LEVELS_SHOWN]


def without_terms(table: pa.Table, terms: list[str]) -> pa.Table:
    return table.filter(pc.invert(pc.is_in(table["term"], pa.array(terms, pa.string()))))


class RegressNarrative(Narrative):
    @property
    def variables(self) -> list[str]:
        return self.columns(*(option for option in KINDS if option in self.settings))

    @property
    def measure(self) -> str:
        return "risk" if self.family.is_binomial else "rate"

    def holds_births(self) -> bool:
        return bool(self.details["births"])

    def term(self, text: str) -> str:
        return self.wording.labels.get(text) or " x ".join(map(self.wording.words, text.split(":")))

    def _terms(self) -> tuple[list[str], list[str]]:
        """The main effects and the interactions."""
        terms = without_terms(self.table("effects"), [_INTERCEPT])["term"].unique().to_pylist()
        crossed = [term for term in terms if ":" in term and set(term.split(":")) <= set(terms)]
        return [term for term in terms if term not in crossed], crossed

    def question(self) -> str:
        if not self.variables:
            return f"What is the {self.measure} of {self.subject}{self.within()}?"
        return f"How is the {self.measure} of {self.subject} associated with {and_list(self.variables)}{self.within()}?"

    def _place(self, row: Row) -> str:
        level = "per unit" if row["level"] is None else f"for {row['level']} against {row['reference']}"
        return f"{level} in {self.name(row)}" if self.name(row) else level

    def _reference(self, term: str) -> str:
        """A term's reference. That of a line is in the settings alone, and that of a factor can differ by stratum."""
        found = self.table("effects", term=term)["reference"].drop_null().unique().to_pylist()
        if found:
            return str(found[0]) if len(found) == 1 else "at its reference"
        given = assignments(self.settings["reference"], "reference", "")
        return next((str(values[0]) for name, values in given if unquote(name) == term), "0")

    def _where(self, term: str) -> str:
        """The only values at which the main effect of a term with interactions holds."""
        crossed = [names for each in self._terms()[1] if term in (names := each.split(":"))]
        others = dict.fromkeys(name for names in crossed for name in names if name != term)
        held = and_list(f"{self.term(name)} is {self._reference(name)}" for name in others)
        return held and f", where {held}"

    def _is_separated(self, row: Row) -> bool:
        """Whether a warning says that this estimate means nothing."""
        stratum = ", ".join(f"{name} {label_text(row[name])}" for name in self.record["keys"] if name in row)
        notices = (notice["facts"] for notice in self.record.get("notices", ()) if notice["code"] == "near-separation")
        cases = (case for facts in notices for case in facts.get("strata", [facts]))
        return any(row["term"] in case["terms"] and case.get("stratum", "") == stratum for case in cases)

    def _ratios(self, term: str) -> pa.Table:
        """The rows of a term that a sentence may give: of years that start or end at the reference, the other end."""
        effects = self.table("effects", term=term)
        is_reference = np.asarray(pc.fill_null(pc.equal(effects["level"], effects["reference"]), False))
        if self.groups() == 1 and len(effects) > 2 and (years := years_of(effects["level"].to_pylist())):
            ends = np.isin(years, [min(years), max(years)])
            if (ends & is_reference).any():
                return effects.filter(ends & ~is_reference)
        return effects.filter(~is_reference)

    def _lacks_limits(self, term: str) -> bool:
        """Fixed effects within the clusters have estimates, but no limits."""
        ratios = with_value(self._ratios(term), "estimate")
        return len(ratios) > 0 and not len(with_value(ratios, "conf_low"))

    def _effect(self, term: str) -> str:
        name = f"adjusted {self.ratio_name}" if len(self.variables) > 1 else self.ratio_name
        if len(self.table("curves", term=term)):
            name += " at the spline's knots"
        rows, years = self._ratios(term), "level" if self.groups() == 1 else None
        ratios = self.across(rows, "ratio", decimals=2, place=self._place, doubted=self._is_separated, years=years)
        sentence = f"By {self.term(term)}{self._where(term)}, the {name} {ratios}."
        if self.groups() > 1 and len(rows) > MOST_RANGED:
            return self._over_strata(term, name, rows)
        tests = with_value(self.table("tests", term=term, hypothesis="no effect"), "p_value").to_pylist()
        if len(rows) <= MOST_NAMED or self.groups() > 1 or not tests or self._is_separated(tests[0]):
            return sentence
        # Among many ratios some are extreme by chance, so the test of them all comes first.
        evidence = self.evidence(tests[0]["p_value"], f"a difference by {self.term(term)}")
        return f"There was {evidence}. {sentence}"

    def _over_strata(self, term: str, name: str, rows: pa.Table) -> str:
        """Many strata are summed up for one comparison at a time, since ratios of different levels do not mix."""
        comparisons = split(rows, ["level", "reference"])
        if len(comparisons) > 2 or len(rows["reference"].unique()) > 1:
            return f"The ratios by {self.term(term)} in each stratum are in the table effects."
        told = []
        for key, own in comparisons:
            which = "per unit" if key["level"] is None else f"for {key['level']} against {key['reference']}"
            told.append(f"{which} {self.across(own, 'ratio', decimals=2, doubted=self._is_separated)}")
        return f"By {self.term(term)}{self._where(term)}, the {name} {', and '.join(told)}."

    def _per_1000(self, link: float) -> float:
        return 1000 * float(self.family.inverse_link(link))

    def _intercepts(self) -> str:
        intercepts = self.table("effects", term=_INTERCEPT)
        return self.across(intercepts, "estimate", self._per_1000, f" per 1,000 {self.unit}")

    def answer(self) -> list[str]:
        if not len(self.table("effects")):
            return []
        main, crossed = self._terms()
        if not main:
            return [f"The {self.measure} {self._intercepts()}."]
        most = MOST_NAMED if self.groups() == 1 else 2
        without_limits = [term for term in main if self._lacks_limits(term)]
        main = [term for term in main if term not in without_limits]
        sentences = [self._effect(term) for term in main[:most]]
        for term in crossed[:2]:
            if (
                len(tests := with_value(self.table("tests", term=term), "p_value"))
                == 1
                == len(self.observed("summary"))
            ):
                effect = f"an interaction of {and_list(map(self.wording.words, term.split(':')))}"
                sentences.append(f"There was {self.evidence(floats(tests, 'p_value')[0], effect)}.")
        if main[most:]:
            sentences.append(f"The tables also have {and_list(map(self.term, main[most:]))}.")
        if without_limits:
            terms = and_list(map(self.term, without_limits))
            sentences.append(
                f"The ratios by {terms} have no limits, since they rest on levels within a single cluster."
            )
        return sentences

    def caveat(self) -> str:
        sentences = [overdispersion_caveat(self.record)]
        if crossed := self._terms()[1]:
            sentences.append(
                f"The model has interactions ({and_list(map(self.term, crossed))}), so the ratios of those variables "
                "hold only where the other is at its reference."
            )
            if self.settings["linear"]:
                sentences.append("That of a straight line is 0, unless --reference gives another.")
        return " ".join(filter(None, sentences))

    def _long_note(self) -> str:
        long = long_terms(self.tables["effects"])
        return f"Those of {', '.join(long)} are in the table effects." if long else ""

    def _by_level(self, name: str) -> Tabulation:
        table = without_terms(self.table(name), [_INTERCEPT, *long_terms(self.tables["effects"])])
        terms = table["term"].unique().to_pylist()
        names = {term: capital(self.term(term)) + (self._where(term) if name == "effects" else "") for term in terms}
        tabulation = self.tabulate(table).text("Variable", lambda row: names[row["term"]])
        effects = self.table("effects")
        lines = set(effects.filter(effects["level"].is_null())["term"].to_pylist())
        splines = set(self.tables["curves"]["term"].unique().to_pylist())

        def level(row: Row) -> str:
            is_knot = row["term"] in splines and row.get("reference") not in (None, row["level"])
            if is_knot:
                return f"{row['level']} against {row['reference']}"
            if not row["level"]:
                return "per unit"
            has_line = not lines.isdisjoint(row["term"].split(":"))
            return f"{row['level']}, per unit" if has_line else str(row["level"])

        return tabulation.text("Level", level)

    def notes(self) -> list[str]:
        long = [f"Some terms have too many ratios to print. {note}"] if (note := self._long_note()) else []
        scaled = self.settings.get("dispersion", "none") != "none"
        scaling = ["Standard errors are scaled by the estimated dispersion."] if scaled else []
        return [*long, *scaling, *super().notes()]

    def sections(self) -> list[Section]:
        effects = self._by_level("effects").ratio(capital(self.ratio_name))
        title = "Adjusted ratios" if len(self.variables) > 1 else "Ratios"
        has_splines = bool(len(self.table("curves")))  # whose knots differ from one stratum to another
        notes = [
            "Splines are listed at their knots." if has_splines else "",
            "An interaction is a ratio of ratios." if self._terms()[1] else "",
            self._long_note(),
        ]
        note = " ".join(filter(None, notes))
        margins = self._by_level("margins").estimate(capital(self.measure), "estimate", 1000).ratio("Ratio")
        margins.estimate("Difference", "difference", 1000, reference=0)
        tests = self.tabulate(self.table("tests")).text("Variable", lambda row: capital(self.term(row["term"])))
        fit = self.tabulate(self.table("summary")).count("Events", "events").count(capital(self.unit), "exposure")
        fit.number("Deviance", "deviance", decimals=1).count("Residual df", "df_residual").number(
            "AIC", "aic", decimals=1
        )
        fit.number("Pearson dispersion", "pearson_dispersion", decimals=2).number("Theta", "theta")
        return [
            Section(
                f"{capital(self.ratio_name)}s",
                [effects.grid(title, note) if has_splines else effects.side_by_side(title, note)],
                ["forest", "curves"],
            ),
            Section(
                f"Standardised {self.measure}s",
                [margins.grid(f"Standardised to the other covariates, per 1,000 {self.unit}")],
                ["margins"],
                f"The {self.measure} if all had one level, and their other covariates stayed as they are.",
            ),
            Section(
                "Tests and fit",
                [
                    tests.text("Hypothesis", "hypothesis")
                    .test()
                    .grid("Wald tests" if set(self.table("tests")["kind"].to_pylist()) <= {"wald"} else "Tests"),
                    fit.grid("Fit"),
                ],
            ),
        ]
