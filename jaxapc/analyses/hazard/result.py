"""The tables of a hazard analysis, and its methods."""

from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from jaxapc.analyses.hazard.narrative import HazardNarrative
from jaxapc.results.document import Chart
from jaxapc.results.result import DeclaredResult
from jaxapc.results.tables import Layout

_STRATUM = "variable:text level:text"
_CURVE = f"{_STRATUM} hours survival hazard hazard_slope hazard_std_error hazard_low hazard_high from_shape:flag"
_SURVIVAL = " ".join(f"{name} {name}_std_error {name}_low {name}_high" for name in ("survival", "survival_end"))
_INCIDENCE = "competing_deaths incidence incidence_std_error incidence_low incidence_high"


class HazardResult(DeclaredResult):
    __module__ = "jaxapc"

    life_table: pa.Table
    hazard: pa.Table
    selection: pa.Table
    descriptive: pa.Table
    curves: pa.Table

    _command = "hazard"
    _title = "Life tables and hazards"
    _narrative = HazardNarrative
    _layouts: ClassVar = {
        "life_table": Layout(
            f"{_STRATUM} start_hours end_hours at_risk deaths censored person_hours rate probability {_SURVIVAL} "
            f"{_INCIDENCE}",
            "each interval's counts, with Kaplan-Meier survival at its start and end, and the cumulative incidence",
            True,
        ),
        "hazard": Layout(_CURVE, "the spline's survival, hazard per hour, and the hazard's slope", True),
        "selection": Layout(
            "variable:text hours hazard hazard_slope direct selection selection_share selection_share_low "
            "selection_share_high selection_noise",
            "the slope of the population's hazard, split into direct change and selection",
            True,
        ),
        "descriptive": Layout(
            f"{_STRATUM} births birth_share deaths death_share probability frailty",
            "births, deaths and relative frailty",
        ),
        "curves": Layout(_CURVE, "the hazards on a fine grid, as drawn"),
    }

    def _methods(self) -> str:
        settings, details = self.settings, self._record.get("details", {})
        scale = "log(S + 2) against log(hours + 1)" if settings["scale"] == "log" else "survival against age"
        if settings.get("competing"):
            curve = "One less the Aalen-Johansen cumulative incidence of the cause, and that of the other causes, were"
            term = "the covariance of their hazards of the cause and of all causes"
        else:
            curve, term = "Kaplan-Meier survival was", "the variance of their hazards"
        sentences = [
            f"{curve} interpolated between the knots by a monotone cubic spline (Hyman 1983) of {scale}, following "
            "Schöley et al. (2017), and hazards are derivatives of that spline."
        ]
        if unit := details.get("completed"):
            sentences.append(f"Times were in whole {unit}, and deaths count at mid-{unit[:-1]} for person-time.")
        if details.get("spread"):
            sentences.append(
                "For rates and hazards, the censored were at risk for half of the period in which they left."
            )
        sentences.append(
            f"The slope of the population's hazard was split into the mean slope within strata and minus {term} "
            "(Vaupel and Zhang 2010)."
        )
        if settings["bootstrap"]:
            sentences.append(
                f"Hazards have {self._wording.level} percentile intervals from {settings['bootstrap']:,} "
                "bootstrap replicates."
            )
        else:
            sentences.append(f"Hazards have {self._wording.level} delta-method intervals.")
            if self.selection["selection_share_low"].null_count < len(self.selection):
                sentences.append(
                    "Selection shares have Fieller's (1954) limits, and none where the slope could be zero."
                )
        if "from_shape" in self.hazard.column_names:
            sentences.append(
                "Where deaths are few, these were widened to the exact Poisson limits of the observed rates."
            )
        return " ".join(sentences)

    def _charts(self) -> Sequence[Chart]:
        from jaxapc.analyses.hazard.figures import charts

        return charts(self)
