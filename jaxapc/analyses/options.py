"""The options that every analysis takes."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

from jaxapc.base.messages import Mention, Message, mention
from jaxapc.engine.counting.options import CountingOptions
from jaxapc.errors import OptionError
from jaxapc.language.options import ColumnName, Definitions, Kind, OutPath, Switch, as_list
from jaxapc.language.wording import DEFAULT_CONFIDENCE, parse_labels


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions(CountingOptions):
    heading = "output"
    fits_rates = True
    refuses = dict.fromkeys(
        ("errors", "cluster", "survey_weight", "survey_strata"),
        "This analysis takes the births to be independent, and has no robust, clustered or survey errors. rates, "
        "regress, apc and decompose have them.",
    ) | {"suppress": "This analysis cannot blank its small counts. rates, aggregate and hazard can."}

    out: Annotated[
        OutPath, "A folder for the tables, figures and report. A rerun replaces an earlier result there."
    ] = None
    figures: Annotated[Switch, "Whether to draw the figures. Without them a run is faster."] = True
    confidence: Annotated[
        float, Kind("LEVEL", float, (numbers.Real,)), "The confidence level of every interval, such as 0.9."
    ] = DEFAULT_CONFIDENCE
    label: Annotated[
        Definitions,
        Kind("COLUMN=TEXT", accepts=(str, Mapping), repeatable=True),
        'What reports and figures call a column or an outcome, as in mother_age="Maternal age".',
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        parse_labels(self.label)
        if not 0.5 <= self.confidence < 1:
            raise OptionError(
                Message(
                    "{--confidence} cannot be {given:g}. It is a fraction from 0.5 to below 1, such as 0.9 for 90% "
                    "intervals.",
                    given=float(self.confidence),
                )
            )


@dataclass(frozen=True, kw_only=True)
class ErrorOptions(AnalysisOptions):
    """These options serve the analyses that can give sandwich errors."""

    heading = "errors"
    takes_survey_weight = True

    errors: Annotated[
        Literal["model", "robust"] | None,
        "The kind of standard errors: by default the model's own, or robust (sandwich, HC0).",
    ] = None
    cluster: Annotated[
        ColumnName,
        "A column that groups births which are not independent: twins, a hospital, a survey's sampling unit.",
    ] = None
    survey_weight: Annotated[ColumnName, "A sampling weight of any scale. Errors are then design-based."] = None
    survey_strata: Annotated[ColumnName, "The strata within which a survey drew its sampling units."] = None
    exposure_is: Annotated[
        Literal["births", "time"] | None, "What --exposure holds. By default judged from its name and values."
    ] = None

    @property
    def error_kind(self) -> Literal["model", "robust", "clustered", "survey"]:
        if self.survey_weight or self.survey_strata:
            return "survey"
        return "clustered" if self.cluster else self.errors or "model"

    @property
    def error_option(self) -> Mention:
        """Return the option that asks for sandwich errors, for messages."""
        given = [name for name in ("survey_weight", "survey_strata", "cluster") if getattr(self, name)]
        return mention(given[0]) if given else mention("errors", "robust")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.errors == "model" and self.error_kind != "model":
            raise OptionError(
                Message(
                    "{option} gives {kind} errors. Leave out {--errors model}.",
                    option=self.error_option,
                    kind=self.error_kind,
                )
            )
        if self.survey_weight and self.survey_weight == self.weight:
            raise OptionError(
                Message(
                    "{weight!r} is given both as {--weight} and as {--survey-weight}. Leave out {--weight}.",
                    weight=self.weight,
                )
            )
        if self.error_kind == "survey" and as_list(self.events_from):
            raise OptionError(
                Message(
                    "{option} needs each sampled birth and its outcome in one source, without {--events-from}.",
                    option=self.error_option,
                )
            )
