"""The tables of rates, and its methods."""

from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from jaxapc.analyses.rates.narrative import RatesNarrative
from jaxapc.results.document import Chart
from jaxapc.results.result import DeclaredResult
from jaxapc.results.tables import Layout

_RATE = "rate rate_low rate_high"
_CRUDE = f"events exposure {_RATE} std_error sampled_events sampled_exposure"
_CONTRAST = "base:text ratio ratio_low ratio_high difference difference_low difference_high"
_CONTRASTS = f"{_CONTRAST} log_ratio_std_error difference_std_error"


class RatesResult(DeclaredResult):
    __module__ = "jaxapc"

    rates: pa.Table
    contrasts: pa.Table
    totals: pa.Table
    standardised: pa.Table
    standardised_contrasts: pa.Table

    _command = "rates"
    _title = "Rates"
    _narrative = RatesNarrative
    _layouts: ClassVar = {
        "rates": Layout(_CRUDE, "the rate of each group", True),
        "contrasts": Layout(_CONTRASTS, "each rate against that of its reference", True),
        "totals": Layout(f"variable:text level:text {_CRUDE}", "the overall rate, then by each variable alone", True),
        "standardised": Layout(f"crude_rate {_RATE} std_error", "directly standardised rates"),
        "standardised_contrasts": Layout(_CONTRASTS, "each standardised rate against that of its reference"),
    }

    @property
    def _unit(self) -> str:
        return RatesNarrative(self._tables, self._record).per

    def _methods(self) -> str:
        sentences = [f"Rates are events {self._unit}.", RatesNarrative(self._tables, self._record).limits()]
        if len(self.contrasts):
            sentences.append("Ratios have Wald limits on the log scale, and differences on their own.")
        if variable := self.settings["standardise"]:
            standard = "pooled exposure" if self.settings["standard"] is None else "given standard population"
            sentences.append(
                f"Rates were directly standardised for {variable} to the {standard}, with the gamma limits of Fay and "
                "Feuer (1997)."
            )
        return " ".join(sentences)

    def _charts(self) -> Sequence[Chart]:
        from jaxapc.analyses.rates.figures import charts

        return charts(self, self._unit)
