"""The options of `jaxapc apc`, and the checks that need no data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from jaxapc.analyses.apc.assumptions import parse_assumption
from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.options import ErrorOptions
from jaxapc.base.messages import Message, joined, mention
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.options import (
    Assignments,
    MaybeVariable,
    Number,
    OneVariable,
    Positive,
    Switch,
    Texts,
    Variables,
    as_list,
    assignments,
)
from jaxapc.models.families import FAMILIES, ApcFamily
from jaxapc.models.standards import Standard, read_standard

Method = Literal["intrinsic", "ridge", "constrained", "median-polish", "spline", "hierarchical"]

_FULL = ("intrinsic", "ridge", "constrained", "spline")
_METHODS_THAT_TAKE = {
    "omit": ("intrinsic", "ridge"),
    "penalty": ("ridge",),
    "equal": ("intrinsic", "ridge", "constrained"),
    "assume": _FULL,
    "knots": ("spline",),
    "drift_with": ("spline",),
    "drift_weights": _FULL,
    "dispersion": _FULL,
    "cell_effect": ("hierarchical",),
    "compare": (*_FULL, "median-polish"),
    **dict.fromkeys(("adjust", "linear", "family", "attribute"), (*_FULL, "hierarchical")),
    **dict.fromkeys(("polish_tolerance", "polish_sweeps", "polish_first"), ("median-polish",)),
}


@dataclass(frozen=True, kw_only=True)
class ApcOptions(ErrorOptions):
    """Fit an age-period-cohort model to records or to a table of counts.

    The main tables are effects, summary, fitted, models, estimable and contrasts. The linear trends in the effects rest
    on an identifying choice; estimable holds what does not, and sensitivity shows how much the choice matters.
    """

    age: Annotated[OneVariable, "Age, as in mother_age:15..45/5."]
    period: Annotated[OneVariable, "Calendar time, as in year:1985..2005/5."]
    cohort: Annotated[
        MaybeVariable,
        "A variable of birth cohorts, or 'diagonal' to number the diagonals of a table with unequal groups. By default "
        "period minus age.",
    ] = None
    by: Annotated[Variables, "Fit each level of a variable on its own."] = None
    compare: Annotated[Variables, "Fit groups in one model, with contrasts and tests between them."] = None
    adjust: Annotated[Variables, "A categorical confounder."] = None
    linear: Annotated[Variables, "A continuous confounder."] = None
    family: Annotated[
        ApcFamily,
        "poisson gives rate ratios and logistic odds ratios. gaussian is least squares on log rates.",
    ] = "poisson"
    method: Annotated[
        Method | None,
        "How the linear trend is shared among age, period and cohort. By default intrinsic, or constrained if "
        "--equal is given.",
    ] = None
    omit: Annotated[
        Literal["last", "first"], "The level that the intrinsic estimator's effect coding omits. It changes the trends."
    ] = "last"
    penalty: Annotated[Number, "The ridge penalty. By default chosen by generalised cross-validation."] = None
    equal: Annotated[Assignments, "Levels whose effects are equal, as in period=1973,1978."] = None
    reference: Annotated[Assignments, "A reference level, as in age=25, or a base group, as in race=white."] = None
    dispersion: Annotated[
        Literal["none", "pearson", "deviance"], "Widen the intervals and tests if counts vary more than by chance."
    ] = "none"
    cell_effect: Annotated[Switch, "A random effect for each cell of age and period, for overdispersion."] = False
    assume: Annotated[Texts, "Bound the effects by an assumption, as in 'period trend does not rise'."] = None
    attribute: Annotated[Assignments, "Levels to give an attributable fraction for, as in age=35+."] = None
    knots: Annotated[Assignments, "Spline knots: age=20,30,40, or a number of them (age=5), or age=all."] = None
    drift_with: Annotated[
        Literal["cohort", "period"],
        "With splines, whether the overall trend is shown in the cohort or in the period effects.",
    ] = "cohort"
    drift_weights: Annotated[
        Literal["equal", "cells", "exposure", "events"] | None,
        "How levels are weighted in linear trends. By default equal, and exposure for splines.",
    ] = None
    polish_tolerance: Annotated[Number, "Median polish stops at this relative change in the residuals."] = 0.01
    polish_sweeps: Annotated[Positive, "The most sweeps of median polish."] = 10
    polish_first: Annotated[Literal["age", "period"], "The scale that median polish sweeps first."] = "age"
    standard: Annotated[
        Standard,
        "A standard population: a weight for each age group, in order or as in 15-19=8,20-24=25. By default the "
        "pooled one.",
    ] = None
    surface: Annotated[Switch, "Also smooth the rates by single years of age and period."] = False
    per: Annotated[Number, "Rates are given per this much exposure."] = 1000

    @property
    def chosen_method(self) -> str:
        return self.method or ("constrained" if self.equal else "intrinsic")

    @property
    def needs_cells(self) -> bool:
        """Whether the estimates depend on what a cell is, or the method works on the cells themselves."""
        cross_validated = self.chosen_method == "ridge" and not self.penalty
        return cross_validated or self.chosen_method == "hierarchical" or FAMILIES[self.family].is_least_squares

    def check_named(self, option: str, choices: Sequence[str]) -> None:
        for name, _ in self.named(option):
            if name not in choices:
                raise OptionError(
                    Message(
                        "{option} cannot apply to {name!r}. {choices}",
                        option=mention(option),
                        name=name,
                        choices=suggestion(name, choices),
                    )
                )

    def named(self, option: str) -> list[tuple[str, list[str]]]:
        example = {"equal": "period=1973,1978", "reference": "age=25", "attribute": "age=35+", "knots": "age=20,30,40"}
        return assignments(getattr(self, option), option, example[option])

    def __post_init__(self) -> None:
        super().__post_init__()
        method = self.chosen_method
        if method == "hierarchical" and self.dispersion != "none":
            raise OptionError(
                Message("{--method hierarchical} allows for overdispersion with {--cell-effect}, not {--dispersion}.")
            )
        for name, methods in _METHODS_THAT_TAKE.items():
            if method not in methods and as_list(getattr(self, name)) != as_list(getattr(ApcOptions, name)):
                raise OptionError(
                    Message(
                        "{option} goes with {methods}, not {method}.",
                        option=mention(name),
                        methods=joined([Message("{first}", first=mention("method", methods[0])), *methods[1:]], " or "),
                        method=method,
                    )
                )
        if self.error_kind != "model":
            self._check_errors()
        if method == "constrained" and not self.equal:
            raise OptionError(Message("{--method constrained} needs a constraint, such as {--equal period=1973,1978}."))
        if method == "hierarchical" and FAMILIES[self.family].is_least_squares:
            raise OptionError(Message("{--method hierarchical} goes with {--family poisson} or logistic."))
        if self.per is None or self.per <= 0 or (self.penalty is not None and self.penalty <= 0):
            raise OptionError(Message("{--per} and {--penalty} must be above zero."))
        if (self.polish_tolerance or 0) < 0:
            raise OptionError(Message("{--polish-tolerance} cannot be negative."))
        read_standard(self.standard)
        for option in ("equal", "knots"):
            self.check_named(option, SCALES)
            for name, given in self.named(option):
                if option == "equal" and len(set(given)) < 2:
                    raise OptionError(
                        Message(
                            "{--equal} needs two levels or more, as in {two}",
                            two=mention("equal", f"{name}={given[0]},..."),
                        )
                    )
        for text in as_list(self.assume):
            parse_assumption(text)

    def _check_errors(self) -> None:
        flag, method = self.error_option, self.chosen_method
        if method not in ("intrinsic", "constrained", "spline"):
            raise OptionError(
                Message(
                    "{flag} goes with {--method intrinsic}, constrained or spline. Sandwich errors need a fit by plain "
                    "maximum likelihood, which {method} is not.",
                    flag=flag,
                    method=method,
                )
            )
        if FAMILIES[self.family].is_least_squares:
            raise OptionError(
                Message(
                    "{flag} goes with {--family poisson} or logistic, which model the births themselves.", flag=flag
                )
            )
        if self.dispersion != "none":
            raise OptionError(
                Message("{flag} and {--dispersion} are two ways to correct the errors. Give one of them.", flag=flag)
            )
        if self.surface:
            raise OptionError(
                Message(
                    "{--surface} has no {kind} errors. Leave it out, or run it without {flag}.",
                    kind=self.error_kind,
                    flag=flag,
                )
            )
