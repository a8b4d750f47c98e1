"""The tables of a decomposition, and its methods."""

from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from jaxapc.analyses.decompose.narrative import KITAGAWA, DecomposeNarrative
from jaxapc.analyses.follow_up.times import HOURS, users_unit
from jaxapc.models.families import FAMILIES
from jaxapc.results.document import Chart
from jaxapc.results.result import DeclaredResult
from jaxapc.results.tables import Layout, floats

PARTS = ("composition", "coefficients", "total")
SET_ASIDE = "(set aside)"

_PAIR = "group_a:text group_b:text"
_ESTIMATE = "estimate std_error conf_low conf_high"
_SHARE_LIMITS = "share_std_error share_low share_high"


def interval_label(start: float, end: float, unit: str) -> str:
    return f"[{start / HOURS[unit]:.5g}, {end / HOURS[unit]:.5g}) {unit}"


class DecomposeResult(DeclaredResult):
    __module__ = "jaxapc"

    summary: pa.Table
    terms: pa.Table
    variables: pa.Table
    coefficients: pa.Table
    kitagawa: pa.Table

    _command = "decompose"
    _title = "Decomposition of a difference in rates"
    _narrative = DecomposeNarrative
    _layouts: ClassVar = {
        "summary": Layout(
            f"{_PAIR} part:text {_ESTIMATE} share rate_a rate_b converged:flag {_SHARE_LIMITS}",
            "the rate of A less that of B, and its two parts",
            True,
            added="kitagawa kitagawa_low kitagawa_high",
        ),
        "terms": Layout(
            f"{_PAIR} part:text term:text level:text {_ESTIMATE} share {_SHARE_LIMITS}",
            "each part shared among the terms of the model's linear predictor",
            True,
        ),
        "variables": Layout(
            f"{_PAIR} part:text term:text is_set:flag {_ESTIMATE} share {_SHARE_LIMITS}",
            "each part by variable and named set",
        ),
        "coefficients": Layout(
            f"{_PAIR} term:text level:text mean {_ESTIMATE}", "the coefficients and covariate means of group A"
        ),
        "kitagawa": Layout(
            f"{_PAIR} level:text",
            "Kitagawa's parts by level of the factors, each weighted by the mean of the two groups",
            added=KITAGAWA,
        ),
    }

    @property
    def _person_time(self) -> str | None:
        """The user's unit, as in `person-day`, if the rates are per unit of time."""
        if self.settings["intervals"] is None or FAMILIES[self.settings["family"]].is_binomial:
            return None
        return f"person-{users_unit(self.settings)[:-1]}"

    def _in_users_unit(self, table: pa.Table) -> pa.Table:
        """The tables themselves keep their hours."""
        if self.settings["intervals"] is None:
            return table
        unit, columns = users_unit(self.settings), {name: table[name] for name in table.column_names}
        for name in ("group_a", "group_b"):
            edges = [key and key.strip("[)").split(",") for key in table[name].to_pylist()]
            labels = [pair and interval_label(float(pair[0]), float(pair[1]), unit) for pair in edges]
            columns[name] = pa.array(labels, pa.string())
        if self._person_time and "estimate" in columns:
            columns |= {n: pa.array(HOURS[unit] * floats(table, n), from_pandas=True) for n in _ESTIMATE.split()}
        return pa.table(columns)

    def _methods(self) -> str:
        settings = self.settings
        shares = " Those of shares are Fieller's (1954)." if "share_low" in self.summary.column_names else ""
        details, sentences = self._record.get("details", {}), []
        if len(self.kitagawa):
            sentences.append(
                "The difference in rates was split by level into composition and differences in rates, each weighted "
                "by the mean of the two groups (Kitagawa 1955)."
            )
        make_up = "and include chance in the groups' make-up" if details.get("make_up") else "with the covariates fixed"
        widened = ", widened where events or clusters are few" if "make_up" in details else ""
        sentences.append(
            f"Each group was fitted with main effects by {FAMILIES[settings['family']].method}. The difference in mean "
            "rates was split into composition and coefficients (Powers, Yoshioka and Yun 2011), with "
            f"{settings['coding']} coding of factors and covariate means weighted by {settings['means']}. Errors are "
            f"by the delta method, {make_up}. Intervals are {self._wording.level} Wald intervals{widened}.{shares}"
        )
        return " ".join(sentences)

    def _charts(self) -> Sequence[Chart]:
        from jaxapc.analyses.decompose.figures import charts

        if self.settings["intervals"] is None:
            unit = DecomposeNarrative(self._tables, self._record).unit
        else:
            unit = f"{self._person_time}s" if self._person_time else "at risk"
        summary, variables, kitagawa = map(self._in_users_unit, (self.summary, self.variables, self.kitagawa))
        return charts(self, summary, variables, kitagawa, unit)
