"""What an age-period-cohort fit says: observed rates, then what is estimable, and only then one solution."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.analyses.apc.names import INTERCEPT, SCALES
from jaxapc.base.display.grids import Grid
from jaxapc.base.display.numbers import decimals_for, fixed
from jaxapc.errors import number
from jaxapc.language.options import as_list
from jaxapc.results.document import Section
from jaxapc.results.model_result import overdispersion_caveat
from jaxapc.results.narrative import Narrative, and_list, with_value, years_of
from jaxapc.results.tables import floats, split
from jaxapc.results.tabulation import Row, Tabulation, capital, exp, percent_change, value

_CHOICES = {
    "intrinsic": "the intrinsic estimator",
    "ridge": "a ridge penalty",
    "constrained": "the constraint {equal}",
    "spline": "giving the drift to {drift_with}",
    "median-polish": "median polish, which gives every linear trend to age and period",
    "hierarchical": "shrinkage, which tends to give the trend to the scale with fewer levels",
}
_MODELS = {
    "A": "Age",
    "P": "Period",
    "C": "Cohort",
    "age-drift": "Age and drift",
    "AP": "Age and period",
    "AC": "Age and cohort",
    "PC": "Period and cohort",
    "APC": "Age, period and cohort",
}
_WITHIN_GROUPS = (  # hypotheses that are tested in each compared group
    "net drift is zero",
    "local drifts equal the net drift",
    "deviations are zero",
    "rate ratios are all one",
    "residuals do not differ",
)
_BETWEEN = {"without_apc": "Without age, period and cohort", "with_apc": "With age, period and cohort"}


def constraints_text(equal: object) -> str:
    texts = []
    for item in as_list(equal):
        texts += (
            [f"{n}={','.join(map(str, as_list(v)))}" for n, v in item.items()] if isinstance(item, dict) else [item]
        )
    return "; ".join(texts)


def _among(table: pa.Table, name: str, wanted: tuple[str, ...], invert: bool = False) -> pa.Table:
    found = pc.is_in(table[name], pa.array(wanted))
    return table.filter(pc.invert(found) if invert else found)


class ApcNarrative(Narrative):
    @property
    def per(self) -> str:
        return f"per {number(self.settings['per'])} {self.unit}"

    @property
    def measure(self) -> str:
        return self.ratio_name.removesuffix(" ratio")

    @property
    def per_step(self) -> str:
        """The unit of a trend: "a year" if the periods are years, and otherwise as in "per unit of wave"."""
        (column,), periods = self.columns("period"), self.tables["observed"]["period"].unique().to_pylist()
        is_in_years = years_of(periods) or re.search(r"(?i)year|\byr|yy", f"{column} {self.settings['period']}")
        return "a year" if is_in_years else f"per unit of {column}"

    def scale(self, name: str) -> str:
        """A term's label. That of a scale is the label of its column, if it has one."""
        columns = self.columns(name) if name in SCALES else []
        return next((text for text in columns if text in self.wording.labels.values()), self.wording.words(name))

    def groups(self) -> int:
        return len(split(self.tables["observed"], self.record["keys"]))

    def question(self) -> str:
        age, period = (
            f"{n} ({c})" if c.casefold() != n and n not in c.casefold() else c
            for n in SCALES[:2]
            for c in self.columns(n)
        )
        compared = f", and differ by {and_list(groups)}" if (groups := self.columns("compare")) else ""
        return f"How did the rate of {self.subject} vary with {age}, {period} and cohort{compared}{self.within()}?"

    def _observed_change(self) -> str:
        groups = split(with_value(self.observed("standardised"), "rate"), self.strata)
        changes: list[str] = []
        for key, rates in groups if len(groups) <= 2 else ():
            first, *later = rates.to_pylist()
            for last in later[-1:]:
                start, end = (fixed(row["rate"], decimals_for([first["rate"], last["rate"]])) for row in (first, last))
                unit, group = "" if changes else f" {self.per}", f" for {self.name(key)}" if key else ""
                changes.append(f"from {start}{unit} in {first['period']} to {end} in {last['period']}{group}")
        return f"The age-standardised rate went {', and '.join(changes)}." if changes else ""

    def _trend(self, row: Row) -> str:
        low, high = value(row, "conf_low"), value(row, "conf_high")
        if high < 0:
            fall = {"estimate": row["estimate"], "conf_low": high, "conf_high": low}
            text = "fell by " + self.estimate(fall, "estimate", lambda x: -percent_change(x), f"% {self.per_step}", 1)
        else:
            change = self.estimate(row, "estimate", percent_change, f"% {self.per_step}", 1)
            text = f"rose by {change}" if low > 0 else f"showed no clear trend, at {change}"
        return f"{text} for {self.name(row)}" if self.name(row) else text

    def _drift(self) -> str:
        drifts = with_value(self.table("estimable", function="net_drift"), "estimate")
        start = f"Allowing for {and_list(['age', *self.columns('adjust', 'linear')])}, the"
        if len(drifts) > 2:
            falls, rises = (floats(drifts, "conf_high") < 0).sum(), (floats(drifts, "conf_low") > 0).sum()
            counts = f"clearly fell in {falls or 'none'} of {len(drifts)} groups and rose in {rises or 'none'}"
            changes = self.across(drifts, "estimate", percent_change, "%", 1)
            return f"{start} {self.measure} {counts}. The change {self.per_step} {changes}."
        return f"{start} {self.measure} {', and '.join(map(self._trend, drifts.to_pylist()))}." if len(drifts) else ""

    def _against(self, row: Row) -> str:
        return f"for {self.name(row)} against {self.relabelled(row['base'])}"

    def _between(self) -> str:
        if not len(ratios := self.table("contrasts", kind="with_apc")):
            return ""
        told = self.across(ratios, "ratio", decimals=2, place=self._against)
        return f"Over all ages, periods and cohorts, the adjusted {self.ratio_name} {told}."

    def _curvature(self) -> str:
        tests = with_value(self.table("tests", hypothesis="no effect", depends_on_constraint=False), "p_value")
        rows = _among(tests, "term", SCALES[1:]).to_pylist()
        if len(self.observed("summary")) > 1 or not rows:
            return ""
        shown = (self.evidence(row["p_value"], f"{row['term']} effects") for row in rows)
        together = " and with the groups taken together" if self.settings["compare"] else ""
        return f"Beyond a steady trend{together}, there was {and_list(shown)}."

    def _cohorts(self) -> str:
        """For the methods that have no estimable functions."""
        if len(self.tables["estimable"]) or not len(cohorts := self.table("effects", term="cohort")):
            return ""

        def place(row: Row) -> str:
            return f"for cohort {row['level']}" + (f" of {self.name(row)}" if self.name(row) else "")

        is_reference = floats(cohorts, "std_error") == 0
        base = "the reference cohort" if is_reference.any() else "the average cohort"
        if len(references := cohorts.filter(is_reference)["level"].unique()) == 1:
            base = f"cohort {references[0]}"
        told = self.across(cohorts.filter(~is_reference), "estimate", exp, decimals=2, place=place)
        return f"Under this method, the {self.ratio_name} against {base} {told}."

    def answer(self) -> list[str]:
        return [self._observed_change(), self._drift(), self._between(), self._curvature(), self._cohorts()]

    def caveat(self) -> str:
        return " ".join(filter(None, [overdispersion_caveat(self.record), self._choice_caveat()]))

    def _choice_caveat(self) -> str:
        method = self.details["method"]
        choice = _CHOICES[method].format(**{**self.settings, "equal": constraints_text(self.settings["equal"])})
        if method in ("median-polish", "hierarchical"):
            return f"The age, period and cohort effects depend on the identifying choice, here {choice}."
        return (
            "The estimates above need no identifying choice. The separate age, period and cohort effects depend on the "
            f"identifying choice, here {choice}: other choices fit at least as well, and can reverse their trends."
        )

    def _by_level(self, table: pa.Table, heading: str = "Scale") -> Tabulation:
        return self.tabulate(table).text(heading, lambda row: capital(self.scale(row["term"]))).text("Level", "level")

    def _observed(self) -> Section:
        standardised = self.tabulate(self.observed("standardised")).text(capital(self.scale("period")), "period")
        standardised.estimate("Age-standardised rate", "rate").like_last("Crude rate", "crude_rate")
        cells = self.tabulate(self.observed("observed"))
        cells.text(capital(self.scale("age")), "age").text(capital(self.scale("period")), "period")
        cells.count("Events", "events").count(capital(self.unit), "exposure").estimate("Rate", "rate")
        grids = [
            standardised.grid(f"Rates by period, {self.per}", printed=not len(self.tables["estimable"])),
            cells.grid(f"Rates by age and period, {self.per}", printed=False),
        ]
        return Section(
            "Observed rates", grids, ["observed", "standardised", "lexis", "surface"], "These need no model."
        )

    def _group_ratios(self) -> Grid:
        ratios = self.tabulate(_among(self.table("contrasts"), "kind", tuple(_BETWEEN)))
        ratios.text("Against", lambda row: self.relabelled(row["base"])).text(
            "ApcModel", lambda row: _BETWEEN[row["kind"]]
        )
        note = "Both models take the groups to share their other effects, so each ratio is an average over the table."
        return ratios.ratio(capital(self.ratio_name)).grid("Ratios between the groups", note, printed=False)

    def _covariates(self) -> Grid:
        """Compared groups share them, so those of each fit's first group stand for all."""
        effects = _among(self.table("effects"), "term", (*SCALES, INTERCEPT), invert=True)
        fits = [name for name in self.keys if name in self.tables["summary"].column_names]
        firsts = [split(own, self.keys)[0][1] for _, own in split(effects, fits)]
        shared = pa.concat_tables(firsts or [effects]).select([*fits, *effects.column_names[-7:]] if firsts else [])
        tabulation = self.tabulate(shared).text("Covariate", lambda row: capital(self.wording.words(row["term"])))
        tabulation.text("Level", lambda row: row["level"] or "per unit")
        return tabulation.ratio(capital(self.ratio_name), "estimate", exp).side_by_side("Covariates")

    def _estimable(self) -> Section:
        estimable, ratio = self.table("estimable"), capital(self.ratio_name)
        drifts = self.tabulate(_among(estimable, "function", ("net_drift", "local_drift")))
        drifts.text(capital(self.scale("age")), lambda row: row["level"] or "All (net drift)")
        drifts.estimate(f"Percent {self.per_step}", "estimate", percent_change, 2)
        ratios = self._by_level(_among(estimable, "function", ("period_ratio", "cohort_ratio")))
        grids = [
            self._group_ratios(),
            drifts.side_by_side(f"Change in the {self.measure} at each age"),
            self._covariates(),
            ratios.ratio(ratio, "estimate", exp).side_by_side(
                "Periods and cohorts, each with the whole drift",
                "Both sets of ratios hold the net drift, so neither shows a trend that is its own.",
                printed=False,
            ),
        ]
        text = "Every solution of the model gives these same estimates."
        return Section("What does not depend on the identifying choice", grids, ["estimable"], text)

    def _solution(self) -> Section:
        effects, rates = _among(self.table("effects"), "term", SCALES), self.table("rates", term="age")
        if self.details["method"] == "median-polish" or len(self.table("contrasts", kind="within", term="age")):
            rates = rates[:0]
        else:  # the age curve holds the level, and is a rate
            effects = _among(effects, "term", SCALES[1:])
        by_age = self.tabulate(rates).text(capital(self.scale("age")), "level").estimate("Rate", "rate")
        between = _among(self.table("contrasts", kind="between"), "term", SCALES)
        ratios = self._by_level(between).text("Against", lambda row: self.relabelled(row["base"]))
        spread = self.tabulate(self.table("variances")).text("Random effect", "term")
        grids = [
            *self._choices(),
            self._by_level(effects)
            .ratio(capital(self.ratio_name), "estimate", exp)
            .side_by_side(
                "Effects, which depend on the identifying choice",
                "A scale without a reference level is set against the centre of its own effects.",
            ),
            by_age.side_by_side(f"Rates by age {self.per}, which depend on the identifying choice", printed=False),
            ratios.ratio(capital(self.ratio_name)).grid(
                "Ratios between the groups by level, which depend on the identifying choice", printed=False
            ),
            self._attributable()._replace(urgent=True),
            spread.number("Standard deviation", "std_deviation").grid("Spread of the random effects, on the log scale"),
        ]
        charts = ["sensitivity", "effects", "rates", "contrasts", "adjusted_rates"]
        text = (
            "Cohort is period less age, so no data can divide a steady trend among the three. The effects, the rates "
            "by age, period or cohort, the ratios between their levels and their attributable fractions all change "
            "with the choice."
        )
        return Section("One solution, and how much the choice matters", grids, charts, text)

    def _choices(self) -> list[Grid]:
        trends = self.tabulate(self.table("sensitivity")).text("Choice", "choice")
        for name in SCALES:
            trends.estimate(capital(name), f"{name}_trend", percent_change, 2)
        limits = self.table("bounds", level="trend")
        bounds = self.tabulate(limits).text("Scale", lambda row: capital(row["term"]))
        bounds.estimate("Least", "low", _bound, 2).estimate("Most", "high", _bound, 2)
        assumed = and_list(f"'{text}'" for text in as_list(self.settings["assume"]))
        return [
            bounds.grid(f"Bounds on the trends, in percent {self.per_step}, assuming {assumed}")._replace(urgent=True),
            trends.grid(f"Linear trends under each identifying choice, in percent {self.per_step}"),
        ]

    def _attributable(self) -> Grid:
        fractions = self._by_level(self.table("attributable"), "Factor")
        fractions.estimate("% of events", "counterfactual", 100, 1)
        fractions.estimate("Events", "counterfactual_preventable", decimals=0)
        return fractions.number("Levin's %", "estimate", 100, 1).grid(
            "Attributable fractions, by the counterfactual of the reference level. Those of age, period and cohort "
            "depend on the identifying choice",
            "Levin's formula, given last, is biased by confounding.",
            printed=bool(self.settings["attribute"]),
        )

    def _tests(self) -> list[Grid]:
        """Those of the whole model belong to none of the compared groups."""
        tests, fits = self.table("tests"), self.tables["summary"].column_names
        joint = _among(tests, "hypothesis", _WITHIN_GROUPS, invert=True)
        joint = joint.drop_columns([name for name in self.keys if name not in fits and name in joint.column_names])
        tables = {"Tests of the terms": joint, "Tests of the trends": _among(tests, "hypothesis", _WITHIN_GROUPS)}
        grids = []
        for title, table in tables.items():
            own = self.tabulate(table).text("Term", lambda row: capital(self.scale(row["term"] or "all")))
            own.text("Hypothesis", _hypothesis).text("Test", lambda row: capital(row["kind"]))
            grids.append(own.test().grid(title, printed=False))
        return grids

    def _fit(self) -> Section:
        models = self.tabulate(self.table("models")).text("ApcModel", lambda row: _MODELS[row["model"]])
        models.number("Deviance", "deviance", decimals=1).count("Residual df", "df_residual")
        models.number("AIC", "aic", decimals=1).number("BIC", "bic", decimals=1).test()
        fit = self.tabulate(self.table("summary")).count("Cells", "cells").number("Deviance", "deviance", decimals=1)
        fit.count("Residual df", "df_residual").number("Pearson dispersion", "pearson_dispersion", decimals=2)
        fit.number("Dispersion used", "dispersion", decimals=2).number("Ridge penalty", "penalty")
        grids = [
            fit.grid("Fit of the model", printed=False),
            models.grid("Nested models, each tested against the full one", printed=False),
            *self._tests(),
        ]
        return Section("Fit and tests", grids, ["residuals"])

    def sections(self) -> list[Section]:
        return [self._observed(), self._estimable(), self._solution(), self._fit()]


def _hypothesis(row: Row) -> str:
    if row["hypothesis"] == "no effect" and row["term"] in SCALES and not row["depends_on_constraint"]:
        return "no effect beyond a steady trend"  # the other two scales take up the trend of one that is dropped
    return f"{row['hypothesis']} (under the constraint)" if row["depends_on_constraint"] else str(row["hypothesis"])


def _bound(slope: float) -> float:
    """A trend that is unbounded below is shown so, and not as -100%."""
    return slope if np.isinf(slope) else percent_change(slope)
