"""`jaxapc convert`, for NCHS's files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import pyarrow as pa

from jaxapc.base.atomic import check_writable
from jaxapc.base.messages import Message, joined, message_of
from jaxapc.base.notices import Notice, about, uncoded, wording_of
from jaxapc.base.progress import progress
from jaxapc.datasets.nchs.cohorts import cohorts_of
from jaxapc.datasets.nchs.detect import detect, reason_to_skip
from jaxapc.datasets.nchs.parts import NchsFile, members_of
from jaxapc.datasets.nchs.writing import write_cohort
from jaxapc.engine.counting.options import WarningOptions
from jaxapc.errors import DataError, JaxapcError
from jaxapc.language.display import text_table
from jaxapc.language.options import OutPath, Positive, Sources, Switch, as_list
from jaxapc.sources.paths import expand
from jaxapc.sources.source import naming


@dataclass
class Conversion:
    """A conversion holds what `convert` wrote. `errors` has the files that it could not convert."""

    __module__ = "jaxapc"

    rows: list[dict[str, Any]] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    null_shares: dict[str, dict[str, float]] = field(default_factory=dict)  # by file, then by column
    _failures: list[Notice] = field(default_factory=list)  # the errors, in the form in which Python warns of them

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Restore a pickle, including those of earlier releases, which held the warnings as text."""
        vars(self).update({"_failures": [], **state})
        if "warnings" in state:
            self.notices = list(map(uncoded, vars(self).pop("warnings")))

    @property
    def warnings(self) -> list[str]:
        """The warnings are the messages of the notices."""
        return [notice.message for notice in self.notices]

    @property
    def files(self) -> list[Path]:
        """These are the converted files, with those that were finished before."""
        return [Path(row["file"]) for row in self.rows]

    @property
    def table(self) -> pa.Table:
        """The table has a row for each converted file, with its totals."""
        return pa.Table.from_pylist(self.rows)

    def __repr__(self) -> str:
        gaps = [f"  {name}: {text}" for name, shares in self.null_shares.items() if (text := _gaps(shares))]
        heading = ["", "Columns that could not be filled, because the file lacks the item or gives it as unknown:"]
        return "\n".join([text_table(self.table), *(heading + gaps if gaps else [])])


def _gaps(shares: dict[str, float]) -> str:
    """Describe the unfilled columns, as in "all of alcohol, anomaly; 28% of late_care".

    Gaps of under a tenth are usual, and left to the report.
    """
    empty = [name for name, share in shares.items() if share == 1]
    partly = [f"{min(share, 0.99):.0%} of {name}" for name, share in shares.items() if 0.1 <= share < 1]
    return "; ".join([f"all of {', '.join(empty)}", *partly] if empty else partly)


@dataclass(frozen=True, kw_only=True)
class NchsOptions(WarningOptions):
    """These are the options for converting NCHS's files."""

    source: Annotated[Sources, "Files, folders or globs."] = field(kw_only=False)
    out: Annotated[OutPath, "The folder to write to."] = field()
    format: Annotated[Literal["parquet", "arrow"], "Parquet is smaller, and Arrow faster to read."] = "parquet"
    kind: Annotated[
        Literal["linked", "deaths", "natality", "fetal"] | None,
        "The kind of file, if it is not detected. linked is a cohort's denominator, and deaths its numerator.",
    ] = None
    year: Annotated[Positive, "The year of the records, if it is not detected or a table lacks it."] = None
    keep_foreign: Annotated[Switch, "Keep the mothers who live abroad, whom published totals leave out."] = False


def finished(done: Conversion, failures: Sequence[Message], options: WarningOptions) -> Conversion:
    """Return a conversion with its errors, and without the notices that the user ignores."""
    failed = [Notice("not-converted", "NOT CONVERTED. {reason}", reason=reason) for reason in failures]
    return replace(done, notices=list(options.heeded(done.notices)), errors=list(map(str, failures)), _failures=failed)


def _parts_of(path: Path, options: NchsOptions, done: Conversion, failures: list[Message]) -> list[NchsFile]:
    with naming(str(path)):
        members = members_of(path)
    # A zip with a denominator and a numerator holds two kinds, whichever of them the user names.
    kind = None if len(members) > 1 and options.kind in ("linked", "deaths") else options.kind
    parts, errors = [], []
    for member in members:
        if reason := reason_to_skip(member):
            done.notices.append(
                Notice("files-passed-over", "Passed over {file}: {reason}.", file=member, reason=reason)
            )
            continue
        try:
            with naming(str(member)):
                parts.append(detect(member, kind, options.year if len(members) < 4 else None))
        except JaxapcError as error:
            errors.append(message_of(error))
    failures += errors
    # The linked files of a zip need each other. Any other member stands alone.
    return [part for part in parts if not errors or part.kind in ("natality", "fetal")]


def _parts(options: NchsOptions, done: Conversion, failures: list[Message]) -> list[NchsFile]:
    parts, out = [], Path(options.out or "").expanduser().resolve()
    for path in expand(as_list(options.source), every_file=True)[0]:
        is_output = path.resolve().parent == out and path.suffix in (".parquet", ".arrow")
        if is_output or path.suffix.lower() in (".pdf", ".md"):
            continue
        try:
            parts += _parts_of(path, options, done, failures)
        except JaxapcError as error:
            failures.append(message_of(error))
    return parts


def convert(options: NchsOptions) -> Conversion:
    check_writable(folder := Path(options.out or "").expanduser(), folder=True)
    done, failures, read = Conversion(), list[Message](), 0
    cohorts = cohorts_of(_parts(options, done, failures), done.notices, failures)
    with progress("Converting", len(cohorts)) as show:
        for i, cohort in enumerate(cohorts):

            def advance(rows: int, i: int = i) -> None:
                nonlocal read
                show(i, f"{(read := read + rows):,} records")

            path = folder / f"{cohort.stem}.{options.format}"
            try:
                report, status, notices = write_cohort(cohort, path, options.keep_foreign, advance)
            except JaxapcError as error:
                failures.append(message_of(error))
                continue
            done.rows.append(_row(path, report, status))
            done.null_shares[path.name] = report["null_shares"]
            done.notices += about(notices, file=path.name)
    if not done.rows:
        raise DataError(joined(failures or ["There is nothing to convert.", *map(wording_of, done.notices)], "\n"))
    return finished(done, failures, options)


def _row(path: Path, report: dict[str, Any], status: str) -> dict[str, Any]:
    totals, kind = report["totals"], report["kind"]
    infants = kind in ("linked", "deaths")
    return {
        "file": str(path),
        "read": totals["records"],
        "foreign": totals["foreign_residents"],
        "written": totals["written"],
        "resident_deaths": totals["resident_deaths"] if infants else None,
        "neonatal": totals["resident_neonatal_deaths"] if infants else None,
        "stillbirths": totals["resident_stillbirths"] if kind == "fetal" else None,
        "status": status,
    }
