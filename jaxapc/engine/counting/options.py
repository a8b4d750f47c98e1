"""The options that say what to read and how to count it, which all commands share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from jaxapc.base.notices import Notice, check_codes, distinct
from jaxapc.language.derived import parse_derived
from jaxapc.language.options import (
    Assignments,
    ColumnName,
    ColumnNames,
    Conditions,
    Definitions,
    DeviceName,
    Events,
    Kind,
    Name,
    Options,
    Positive,
    Sources,
    as_list,
    assignments,
)
from jaxapc.language.variables import unquote
from jaxapc.sources.reader import Reading


@dataclass(frozen=True, kw_only=True)
class ReadingOptions(Options):
    heading = "reading"

    source: Annotated[Sources, "Files, folders or globs of records or counts, or saved cells."] = field(kw_only=False)
    missing: Annotated[Assignments, "Codes that mean unknown, as in birth_weight=9999."] = None
    derive: Annotated[Definitions, 'A new column, as in "age = (b3 - v011) / 12".'] = None
    encoding: Annotated[Name, "The code page of text files that are not Unicode, such as cp1250."] = None
    decimal: Annotated[Literal["point", "comma"] | None, "The decimal mark of text files that leave it in doubt."] = (
        None
    )
    sheet: Annotated[Name, "The sheet to read, where a workbook has several."] = None
    text: Annotated[ColumnNames, "A column to keep as written, such as one of codes like 0381, 01001 or NA."] = None
    wide: Annotated[
        Name,
        "For a table with years or ages across the columns: a name for them, such as year. The numbers under them "
        "become a column called value.",
    ] = None

    def reading(self) -> Reading:
        missing: dict[str, tuple[str, ...]] = {}
        for name, codes in assignments(self.missing, "missing", "birth_weight=9999"):
            missing[unquote(name)] = (*missing.get(unquote(name), ()), *codes)
        text = tuple(map(unquote, as_list(self.text)))
        return Reading(
            missing=missing,
            encoding=self.encoding,
            decimal={"point": ".", "comma": ",", None: None}[self.decimal],
            sheet=self.sheet,
            text=text,
            derive=parse_derived(self.derive, text),
            wide=self.wide,
        )


@dataclass(frozen=True, kw_only=True)
class RunningOptions(Options):
    heading = "running"

    device: DeviceName = "auto"
    threads: Annotated[Positive, "Threads that read and count. By default one for each core."] = None
    batch_size: Annotated[Positive, "The most rows to count at a time. It never changes a count."] = None
    scheduler: Annotated[str | None, Kind("ADDRESS"), "A Dask scheduler whose workers share the work."] = None
    client: Annotated[Any, Kind("", accepts=(object,)), "A dask.distributed.Client, in place of scheduler."] = None


@dataclass(frozen=True, kw_only=True)
class WarningOptions(Options):
    heading = "warnings"

    ignore: Annotated[
        str | Sequence[str] | None,
        Kind("CODE", repeatable=True),
        "Drop the warnings with this code, such as rows-left-out. It changes no number.",
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_codes(as_list(self.ignore))

    def heeded(self, notices: Iterable[Notice]) -> tuple[Notice, ...]:
        """Return each notice once, without those that the user ignores."""
        return tuple(notice for notice in distinct(notices) if notice.code not in as_list(self.ignore))


@dataclass(frozen=True, kw_only=True)
class CountingOptions(ReadingOptions, RunningOptions, WarningOptions):
    heading = "counting"
    fits_rates = False
    takes_survey_weight = False

    event: Annotated[
        Events,
        "What to count: a 0/1 column, a condition, or with --exposure a column of counts. For several outcomes, "
        'name each: "sids: cause == 3".',
    ] = None
    exposure: Annotated[
        ColumnName, "Births or person-time, when the rows are counts. Otherwise a row is one birth."
    ] = None
    weight: Annotated[ColumnName, "A frequency weight, which multiplies events and exposure."] = None
    where: Annotated[Conditions, 'Keep only the rows that meet a condition, as in "plurality == 1".'] = None
    events_from: Annotated[Sources, "A second source, such as a file of deaths, in which the events are counted."] = (
        None
    )

    where_events: Annotated[Conditions, "With --events-from: a condition on the source of events alone."] = None
    where_exposure: Annotated[Conditions, "With --events-from: a condition on the first source alone."] = None
