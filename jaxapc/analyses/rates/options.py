"""The options of `jaxapc rates`."""

from dataclasses import dataclass
from typing import Annotated

from jaxapc.analyses.options import ErrorOptions
from jaxapc.analyses.suppression import SuppressionOptions
from jaxapc.base.messages import Message
from jaxapc.errors import OptionError
from jaxapc.language.options import Assignments, MaybeVariable, Number, Variables, assignments
from jaxapc.models.standards import Standard, read_standard

FEWEST_RELIABLE = 20  # events. A rate on fewer has a relative standard error above 22%, and NCHS marks it.
UNRELIABLE = "unreliable"  # the column that says so


@dataclass(frozen=True, kw_only=True)
class RatesOptions(SuppressionOptions, ErrorOptions):
    """Give rates with their limits, by any variables, with ratios, differences and direct standardisation.

    The tables are rates, contrasts, totals, tests and standardised.
    """

    by: Annotated[Variables, "A variable to give rates by: race, or mother_age:15..45/5."] = None
    each: Annotated[Variables, "A variable to give rates by on its own, in totals, as in a paper's first table."] = None
    reference: Annotated[Assignments, "The level to compare with, as in race=white. By default the largest group."] = (
        None
    )
    standardise: Annotated[MaybeVariable, "A variable to standardise the rates for, as in mother_age:20..35/5."] = None
    standard: Annotated[
        Standard,
        "A standard population by level, as in low=60,high=40, or bare numbers in the levels' order. By default "
        "the pooled one.",
    ] = None
    per: Annotated[Number, "Rates are given per this much exposure."] = 1000

    @property
    def references(self) -> list[tuple[str, list[str]]]:
        return assignments(self.reference, "reference", "race=white")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per is None or self.per <= 0:
            raise OptionError(Message("{--per} must be above zero."))
        if read_standard(self.standard)[1] and not self.standardise:
            raise OptionError(
                Message("{--standard} goes with {--standardise}, which names the variable that it describes.")
            )
        names = [name for name, levels in self.references for _ in levels]
        if twice := [name for name in names if names.count(name) > 1]:
            raise OptionError(Message("{--reference} takes one level of {variable}.", variable=twice[0]))
