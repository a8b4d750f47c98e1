"""The options of `jaxapc hazard`."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Literal

from jaxapc.counting.plan import Planner
from jaxapc.errors import OptionError
from jaxapc.jobs import AnalysisOptions, Job
from jaxapc.options import ColumnName, Numbers, Variables, Whole, numbers_of
from jaxapc.output.result import Result

HOURS = {"hours": 1.0, "days": 24.0, "years": 24 * 365.25}
MOST_KNOTS = 2000
_PAPER_KNOTS = (0, 1, 24, 48, 72, 96, 120, 144, 168, 336, 504, 672)


def rising_hours(value: Numbers, flag: str) -> list[float]:
    hours = numbers_of(value, flag)
    if not 2 <= len(hours) <= MOST_KNOTS:
        raise OptionError(f"{flag} needs from 2 to {MOST_KNOTS:,} ages in hours, and has {len(hours):,}.")
    for before, after in pairwise(hours):
        if after <= before:
            raise OptionError(f"{flag} is out of order: {after:g} follows {before:g}. The ages must rise.")
    if hours[0] < 0:
        raise OptionError(f"{flag} cannot be negative.")
    return hours


@dataclass(frozen=True, kw_only=True)
class TimedOptions(AnalysisOptions):
    heading = "times"

    time: Annotated[ColumnName, "Age at death or censoring. A survivor without one is censored at the end."] = None
    time_unit: Annotated[Literal["hours", "days", "years"], "The unit of --time."] = "hours"
    at_risk: Annotated[
        ColumnName, "The rows are life-table intervals that start at --time, with this many alive at the start."
    ] = None


@dataclass(frozen=True, kw_only=True)
class HazardOptions(TimedOptions):
    """Make life tables, spline their hazards, and measure mortality selection.

    The main tables are life_table, hazard and selection. Ages are in hours, and hazards are per hour.
    """

    by: Annotated[Variables, "Strata: all the --by variables are crossed."] = None
    each: Annotated[Variables, "A variable whose levels are strata, taken on its own."] = None
    knots: Annotated[Numbers, "Ages in hours. By default 0, 1 hour, 1 to 6 days and 1 to 4 weeks."] = None
    at: Annotated[Numbers, "Ages in hours for the hazard and selection tables. By default the knots."] = None
    scale: Annotated[Literal["log", "plain"], "Spline log(S + 2) on log(hours + 1), or S on hours."] = "log"
    bootstrap: Annotated[Whole, "Replicates for intervals of hazards and selection shares."] = 0
    seed: Annotated[Whole, "The same seed gives the same bootstrap."] = 0

    @property
    def chosen_knots(self) -> list[float]:
        return rising_hours(_PAPER_KNOTS if self.knots is None else self.knots, "--knots")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time is None:
            raise OptionError("Give the column of ages at death with --time, and its unit with --time-unit.")
        knots = self.chosen_knots
        if knots[0] != 0:
            raise OptionError("--knots must start at 0, which is birth.")
        if outside := [age for age in numbers_of(self.at, "--at") if not 0 <= age <= knots[-1]]:
            raise OptionError(f"--at {outside[0]:g} lies outside the knots, which run from 0 to {knots[-1]:g} hours.")

    def job(self, planner: Planner) -> Job[Result]:
        from jaxapc.hazard.analysis import hazard_job

        return hazard_job(self, planner)
