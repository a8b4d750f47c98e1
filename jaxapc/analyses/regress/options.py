"""The options of `jaxapc regress`, and the checks that need no data."""

from dataclasses import dataclass
from typing import Annotated, Literal

from jaxapc.analyses.options import ErrorOptions
from jaxapc.errors import OptionError
from jaxapc.language.options import Assignments, ColumnNames, Kind, Variables, as_list, assignments

NEGATIVE_BINOMIAL = "negative-binomial"
MOST_MARGINS = 50  # levels of a factor that gets margins without being asked. Each may cost a pass over the cells.


@dataclass(frozen=True, kw_only=True)
class RegressOptions(ErrorOptions):
    """Fit a Poisson, logistic or negative binomial regression to records or to a table of counts.

    The main tables are effects, with rate or odds ratios; summary; tests, with one for each term; and margins, with
    standardised risks and their ratios and differences.
    """

    family: Annotated[
        Literal["poisson", "logistic", "negative-binomial"],
        "poisson gives rate ratios and logistic odds ratios. negative-binomial is for overdispersed tables of counts.",
    ] = "poisson"
    adjust: Annotated[Variables, "A categorical term: race, or mother_age:15..45/5."] = None
    linear: Annotated[Variables, "A continuous term, as a straight line."] = None
    spline: Annotated[Variables, "A continuous term, as a natural cubic spline."] = None
    knots: Annotated[Assignments, "A spline's knots: mother_age=20,30,40, or a number of them (mother_age=4)."] = None
    interact: Annotated[ColumnNames, Kind("A,B", repeatable=True), "Terms that interact, as in race,education."] = None
    reference: Annotated[
        Assignments, "A reference level or value, as in race=white. By default the level with the most exposure."
    ] = None
    margins: Annotated[
        ColumnNames,
        f"A factor to give standardised risks for, or none. By default each that has up to {MOST_MARGINS} levels.",
    ] = None
    by: Annotated[Variables, "Fit each level of a variable on its own."] = None

    def named(self, option: str) -> dict[str, list[str]]:
        example = {"reference": "race=white", "knots": "mother_age=20,30,40"}[option]
        pairs = assignments(getattr(self, option), f"--{option}", example)
        for name, _ in pairs:
            if sum(other == name for other, _ in pairs) > 1:
                raise OptionError(f"{name!r} is given twice in --{option}.")
        return dict(pairs)

    def __post_init__(self) -> None:
        # In Python an interaction may be a pair of names.
        given = as_list(self.interact)
        if len(given) > 1 and all(isinstance(item, str) and "," not in item for item in given):
            object.__setattr__(self, "interact", ",".join(given))
        elif any(isinstance(item, list | tuple) for item in given):
            object.__setattr__(self, "interact", [",".join(map(str, as_list(item))) for item in given])
        super().__post_init__()
        if self.family == NEGATIVE_BINOMIAL and self.error_kind == "survey":
            raise OptionError(
                f"{self.error_flag} goes with --family poisson or logistic, and allows for overdispersion itself."
            )
        self.named("knots")
        for name, levels in self.named("reference").items():
            if len(levels) != 1:
                raise OptionError(f"--reference takes one level of {name}. Put a label that holds a comma in quotes.")
