"""The options of `jaxapc regress`, and the checks that need no data."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jaxapc.analyses.options import ErrorOptions
from jaxapc.base.messages import Message, mention
from jaxapc.errors import OptionError
from jaxapc.language.options import ColumnNames, Variables
from jaxapc.models.families import FAMILIES, RegressFamily
from jaxapc.models.terms import TermOptions

MOST_MARGINS = 50  # levels of a factor that gets margins without being asked. Each may cost a pass over the cells.


@dataclass(frozen=True, kw_only=True)
class RegressOptions(TermOptions, ErrorOptions):
    """Fit a Poisson, logistic or negative binomial regression to records or to a table of counts.

    The main tables are effects, with rate or odds ratios; summary; tests, with one for each term; and margins, with
    standardised risks and their ratios and differences.
    """

    family: Annotated[
        RegressFamily,
        "poisson gives rate ratios and logistic odds ratios. negative-binomial is for overdispersed tables of counts.",
    ] = "poisson"
    margins: Annotated[
        ColumnNames,
        f"A factor to give standardised risks for, or none. By default each that has up to {MOST_MARGINS} levels.",
    ] = None
    dispersion: Annotated[
        Literal["none", "pearson", "deviance"], "Widen the intervals and tests if counts vary more than by chance."
    ] = "none"
    by: Annotated[Variables, "Fit each level of a variable on its own."] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if FAMILIES[self.family].needs_rows and self.error_kind == "survey":
            raise OptionError(
                Message(
                    "{errors} goes with {--family poisson} or logistic, and allows for overdispersion itself.",
                    errors=self.error_option,
                )
            )
        if self.dispersion != "none" and (self.error_kind != "model" or FAMILIES[self.family].needs_rows):
            other = mention("family", self.family) if self.error_kind == "model" else self.error_option
            raise OptionError(
                Message("{other} and {--dispersion} are two ways to correct the errors. Give one of them.", other=other)
            )
