"""The tables of rates, and its methods."""

from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from jaxapc.analyses.rates.narrative import RatesNarrative
from jaxapc.analyses.rates.options import UNRELIABLE
from jaxapc.results.document import Chart
from jaxapc.results.result import DeclaredResult
from jaxapc.results.tables import Layout

_RATE = "rate rate_low rate_high"
_CRUDE = f"events exposure {_RATE} std_error sampled_events sampled_exposure"
_CONTRAST = "base:text ratio ratio_low ratio_high difference difference_low difference_high"
_CONTRASTS = f"{_CONTRAST} log_ratio_std_error difference_std_error"
_LEVEL, _FLAG = "variable:text level:text", f"{UNRELIABLE}:flag"
UNKEYED = ("totals", "tests", "standard")  # the tables that have no columns for the variables of --by

_TESTS = {
    "likelihood ratio": "Groups were tested for equal rates by the likelihood ratio.",
    "simulated likelihood ratio": "Where a group expected under five events, equal rates were tested by the likelihood "
    "ratio, with p from dealing the events out at random.",
    "Rao-Scott F": "Groups were tested for equal rates by the second-order F test of Rao and Scott (1984).",
}


class RatesResult(DeclaredResult):
    __module__ = "jaxapc"

    rates: pa.Table
    contrasts: pa.Table
    totals: pa.Table
    standardised: pa.Table
    standardised_contrasts: pa.Table
    tests: pa.Table
    standard: pa.Table

    _command = "rates"
    _title = "Rates"
    _narrative = RatesNarrative
    _layouts: ClassVar = {
        "rates": Layout(_CRUDE, "the rate of each group", True, _FLAG),
        "contrasts": Layout(_CONTRASTS, "each rate against that of its reference", True, _FLAG),
        "totals": Layout(
            f"{_LEVEL} {_CRUDE}", "the overall rate, then by each variable alone", True, f"share {_CONTRASTS} {_FLAG}"
        ),
        "standardised": Layout(f"crude_rate {_RATE} std_error", "directly standardised rates", added=_FLAG),
        "standardised_contrasts": Layout(
            _CONTRASTS, "each standardised rate against that of its reference", added=_FLAG
        ),
        "tests": Layout(
            "variable:text",
            "whether the groups' rates differ at all",
            added="groups:int kind:text statistic df df_denominator p_value",
        ),
        "standard": Layout(_LEVEL, "each level's share of the standard population", added="weight"),
    }

    @property
    def _unit(self) -> str:
        return RatesNarrative(self._tables, self._record).per

    def _methods(self) -> str:
        told = RatesNarrative(self._tables, self._record)
        sentences = [f"Rates are events {self._unit}.", told.limits(), told.of_causes()]
        if len(self.contrasts) or self.settings.get("each"):
            sentences.append("Ratios have Wald limits on the log scale, and differences on their own.")
            if told.flag in self.rates.column_names:  # earlier releases had none but Wald's
                sentences.append(
                    "Where a rate rests on few events, they are combined from the two rates' own limits instead "
                    "(Zou and Donner 2008; Donner and Zou 2012)."
                )
        sentences += [_TESTS[kind] for kind in self.tests["kind"].unique().to_pylist()]
        if variable := self.settings["standardise"]:
            standard = "pooled exposure" if self.settings["standard"] is None else "given standard population"
            sentences.append(
                f"Rates were directly standardised for {variable} to the {standard}, with the gamma limits of Fay and "
                "Feuer (1997)."
            )
        return " ".join(filter(None, sentences))

    def _charts(self) -> Sequence[Chart]:
        from jaxapc.analyses.rates.figures import charts

        return charts(RatesNarrative(self._tables, self._record))
