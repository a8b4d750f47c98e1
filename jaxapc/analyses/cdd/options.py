"""The options of `jaxapc cdd`."""

from dataclasses import dataclass
from typing import Annotated

from jaxapc.analyses.options import AnalysisOptions
from jaxapc.base.messages import Message, mention
from jaxapc.errors import OptionError
from jaxapc.language.options import ColumnName, Number, Numbers, Variables, Whole, numbers_of

MOST_AT = 1000
MOST_REPLICATES = 10_000


@dataclass(frozen=True, kw_only=True)
class CddOptions(AnalysisOptions):
    """Fit Gage's mixture of birth weights, with a logistic mortality in each component.

    The main tables are parameters, summary, curves, tests and decomposition. Without --event it fits weights alone.
    """

    birth_weight: Annotated[ColumnName, "Birth weight in grams."] = "birth_weight"
    covariate: Annotated[ColumnName, "A continuous or binary covariate, such as mother's age or smoking."] = None
    center: Annotated[
        Number, "Is taken off the covariate. The parameters are for z = (covariate - center) / scale."
    ] = 0
    scale: Annotated[Number, "Divides the covariate, after --center is taken off: 10 gives effects per 10 units."] = 1
    degree: Annotated[
        Whole, "1 for straight lines in the covariate, 2 for quadratics. One with two values is always linear."
    ] = 2
    by: Annotated[Variables, "Fit each level of a variable on its own."] = None
    truncation: Annotated[
        Number,
        "Leave out births under this many grams, and allow for that in the model. Give it if the file omits them.",
    ] = 0
    bin: Annotated[Number, "Bin the weights to this many grams. By default they are exact."] = None
    reference: Annotated[Number, "The covariate's value that changes are measured from. By default its median."] = None
    at: Annotated[Numbers, "The covariate's values for weight-specific mortality. By default three quantiles."] = None
    bootstrap: Annotated[Whole, "Replicates for bias-corrected intervals."] = 0
    seed: Annotated[Whole, "The same seed gives the same bootstrap."] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if (count := len(numbers_of(self.at, "at"))) > MOST_AT:
            raise OptionError(
                Message(
                    "{--at} has {count:,} values, and the limit is {most:,}. Take larger steps.",
                    count=count,
                    most=MOST_AT,
                )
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
        if self.degree not in (1, 2):
            raise OptionError(Message("{--degree} is 1 or 2, not {degree}.", degree=self.degree))
        if (self.scale or 0) <= 0 or (self.truncation or 0) < 0 or (self.bin is not None and self.bin <= 0):
            raise OptionError(
                Message("{--scale} and {--bin} must be above zero, and {--truncation} cannot be negative.")
            )
        for name in ("center", "scale", "degree", "reference", "at") if self.covariate is None else ():
            if getattr(self, name) is not None and (name == "at" or getattr(self, name) != getattr(CddOptions, name)):
                raise OptionError(Message("{option} goes with {--covariate}.", option=mention(name)))
