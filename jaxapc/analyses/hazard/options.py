"""The options of `jaxapc hazard`."""

from dataclasses import dataclass
from typing import Annotated, Literal

import pyarrow.compute as pc

from jaxapc.analyses.follow_up.times import TimedOptions, hours_of, rising_hours, time_text, users_unit
from jaxapc.analyses.suppression import SuppressionOptions
from jaxapc.base.messages import Message
from jaxapc.errors import OptionError
from jaxapc.language.options import Kind, Numbers, Test, Variables, Whole

_PAPER_KNOTS = (0, 1, 24, 48, 72, 96, 120, 144, 168, 336, 504, 672)
MOST_AGES = 10_000
MOST_REPLICATES = 100_000


@dataclass(frozen=True, kw_only=True)
class HazardOptions(SuppressionOptions, TimedOptions):
    """Make life tables and smooth hazard curves, and measure mortality selection.

    The main tables are life_table, hazard and selection. They are in hours, and the summary is in your unit.
    """

    by: Annotated[Variables, "Make a life table for each combination of the --by variables."] = None
    each: Annotated[Variables, "Make a life table for each level of a variable, without crossing it with others."] = (
        None
    )
    knots: Annotated[
        Numbers,
        "The ages that divide the life table, such as 0,1h,7d,1y or 23w..43w. Bare numbers are hours. By default "
        "0,1h,1d..6d,1w..4w.",
    ] = None
    at: Annotated[Numbers, "Ages for the hazard and selection tables, written like --knots. By default the knots."] = (
        None
    )
    competing: Annotated[
        Test | None,
        Kind("CONDITION", accepts=(str, pc.Expression)),
        "Deaths of any cause, of which --event picks some. The probability is then the cumulative incidence.",
    ] = None
    scale: Annotated[
        Literal["log", "plain"],
        "The scale on which survival S is smoothed: log is log(S + 2) against log(hours + 1), and plain is S against "
        "hours.",
    ] = "log"
    bootstrap: Annotated[Whole, "Replicates for percentile intervals of hazards and selection shares."] = 0
    seed: Annotated[Whole, "The same seed gives the same bootstrap."] = 0

    @property
    def edges(self) -> tuple[str, Numbers]:
        return "knots", self.knots

    @property
    def chosen_knots(self) -> list[float]:
        return rising_hours(_PAPER_KNOTS if self.knots is None else self.knots, "knots")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time is None:
            raise OptionError(
                Message("Give the column of ages at death with {--time}, and its unit with {--time-unit}.")
            )
        if self.bootstrap > MOST_REPLICATES:
            raise OptionError(
                Message(
                    "{--bootstrap} is {bootstrap:,}, and the limit is {most:,}. For 95% intervals, 1,000 replicates "
                    "are plenty.",
                    bootstrap=self.bootstrap,
                    most=MOST_REPLICATES,
                )
            )
        knots, ages = self.chosen_knots, hours_of(self.at, "at")
        if len(ages) > MOST_AGES:
            raise OptionError(
                Message(
                    "{--at} has {count:,} ages, and the limit is {most:,}. Take larger steps.",
                    count=len(ages),
                    most=MOST_AGES,
                )
            )
        if outside := [age for age in ages if not knots[0] <= age <= knots[-1]]:
            unit = users_unit({"knots": self.knots, "time_unit": self.time_unit})
            first, last = (time_text(knot, unit) for knot in (knots[0], knots[-1]))
            raise OptionError(
                Message(
                    "{--at} {hours:g} hours lies outside the knots, which run from {first} to {last}. A number without "
                    "a unit is hours; other units are written as in 7d, 28w, 6m or 1y.",
                    hours=outside[0],
                    first=first,
                    last=last,
                )
            )
