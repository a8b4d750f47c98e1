"""The options of `jaxapc decompose`."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jaxapc.analyses.follow_up.times import TimedOptions, rising_hours
from jaxapc.analyses.options import ErrorOptions
from jaxapc.base.messages import Message
from jaxapc.errors import OptionError
from jaxapc.language.options import Assignments, Numbers, Switch, Variables
from jaxapc.models.families import DecomposeFamily


@dataclass(frozen=True, kw_only=True)
class DecomposeOptions(TimedOptions, ErrorOptions):
    """Split a difference in rates into composition and coefficients, between groups or age intervals.

    The main tables are kitagawa, summary and variables. The model's parts are given in both directions, since those
    can differ widely.
    """

    between: Annotated[Assignments, "A variable and the two groups to compare, as in race=black,white."] = None
    intervals: Annotated[
        Numbers, "Ages that bound intervals, as in 0,1h,1d,7d. Each interval is compared with the next."
    ] = None
    by: Annotated[Variables, "Decompose within each level of a variable."] = None
    adjust: Annotated[Variables, "A categorical covariate."] = None
    linear: Annotated[Variables, "A continuous covariate."] = None
    family: Annotated[DecomposeFamily, "The model fitted in each group."] = "poisson"
    coding: Annotated[Literal["normalised", "dummy"], "Centre each factor's effects, or set one level to 0."] = (
        "normalised"
    )
    reference: Annotated[Assignments, "A factor's base level under --coding dummy, as in race=white."] = None
    means: Annotated[
        Literal["exposure", "rows"],
        "Weight the covariates' means by exposure, or count each row once as Stata's mvdcmp does.",
    ] = "exposure"
    set: Annotated[Assignments, "A named set of covariates to report together, as in social=education,race."] = None
    fixed_covariates: Annotated[
        Switch, "Leave chance in the groups' make-up out of the errors, as Stata's mvdcmp does."
    ] = False

    @property
    def edges(self) -> tuple[str, Numbers]:
        return "intervals", self.intervals

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.between is None) == (self.intervals is None):
            raise OptionError(Message("Give either {--between smoke=1,0} or {--intervals 0,1h,1d,7d} with {--time}."))
        if self.intervals is not None:
            if len(rising_hours(self.intervals, "intervals")) < 3 or self.time is None:
                raise OptionError(
                    Message("{--intervals} needs {--time}, and three edges or more to make two intervals.")
                )
        elif self.time or self.at_risk:
            raise OptionError(
                Message(
                    "{--time} and {--at-risk} go with {--intervals}. With {--between}, give person-time as "
                    "{--exposure}."
                )
            )
        if self.intervals is not None and self.error_kind != "model" and (self.at_risk or self.events_from is not None):
            raise OptionError(
                Message(
                    "With {--intervals}, {errors} follows each birth from one interval to the next, so it needs "
                    "one source of records, without {--at-risk} or {--events-from}.",
                    errors=self.error_option,
                )
            )
        if not (self.adjust or self.linear):
            raise OptionError(Message("Give the covariates to decompose by, with {--adjust} or {--linear}."))
        if self.reference and self.coding != "dummy":
            raise OptionError(
                Message("{--reference} goes with {--coding dummy}. Normalised effects need no base level.")
            )
        if self.means == "rows" and (self.intervals is not None or self.events_from is not None):
            raise OptionError(Message("{--means rows} goes with {--between} on one source."))
