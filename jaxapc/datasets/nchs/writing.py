"""Write one year's file, with a report beside it."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from jaxapc.base.atomic import replacing
from jaxapc.base.notices import Notice, distinct, notices_as_json, notices_from_json
from jaxapc.base.threads import in_order
from jaxapc.datasets.nchs.cohorts import Cohort, cohort_records
from jaxapc.datasets.nchs.totals import Totals, residents
from jaxapc.errors import DataError, OutputError, listing, plural
from jaxapc.sources.converted import FORMAT, FORMAT_VERSION, METADATA_KEY, description_of
from jaxapc.sources.formats import open_file
from jaxapc.sources.reader import Reading
from jaxapc.sources.source import naming
from jaxapc.sources.writers.batches import record_writer
from jaxapc.version import __version__
from jaxapc_schema.columns import schema
from jaxapc_schema.files import digest

_BATCH_ROWS = 1 << 19


def _in_large_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    held: list[pa.RecordBatch] = []
    for batch in batches:
        held.append(batch)
        if sum(map(len, held)) >= _BATCH_ROWS:
            yield pa.concat_batches(held)
            held = []
    if held:
        yield pa.concat_batches(held)


def report_path(path: Path) -> Path:
    """Return the path of a converted file's report. Its underscore keeps it from being read as data."""
    return path.with_name(f"_{path.name}.json")


def _earlier(path: Path) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    """Return what the file at this path says of itself, and its report. Either may be lost or damaged."""
    if not path.exists():
        return None, {}
    try:
        with naming(str(path)):
            stored = description_of(open_file(path, Reading()).metadata)
    except DataError:
        stored = None
    if stored is None and not report_path(path).exists():
        raise OutputError(f"{path} was not written by jaxapc convert. Move it, or choose another folder.")
    try:
        return stored, dict(json.loads(report_path(path).read_bytes()))
    except (OSError, ValueError, TypeError):
        return stored, {}


def _replacement(path: Path, old: dict[str, Any], new: dict[str, Any]) -> Notice | None:
    """Return what to say where the output of other files is about to go. A much smaller file may not take its place."""
    was, now = ({tuple(each[:3]) for each in report.get("inputs", ())} for report in (old, new))
    if was and was <= now:
        return None
    old_names, new_names = (sorted({name for name, _, _ in inputs}) for inputs in (was, now))
    before, after = old.get("totals", {}).get("written"), new["totals"]["written"]
    held = (
        f"{'the records' if before is None else plural(before, 'record')} from {listing(old_names) or 'a simulation'}"
    )
    if before and 2 * after < before and old_names != new_names:
        raise OutputError(
            f"{listing(new_names)} gives only {plural(after, 'record')}, and was not written: {path} already holds "
            f"{held}. To keep both, choose another folder. To replace that file, delete it first."
        )
    return Notice(
        "output-replaced",
        "It held {held}, which were replaced by {records:,} from {inputs:list}.",
        held=held,
        records=after,
        inputs=new_names,
    )


class Written(NamedTuple):
    report: dict[str, Any]
    status: str
    notices: list[Notice]


def write_cohort(cohort: Cohort, path: Path, keep_foreign: bool, advance: Callable[[int], None]) -> Written:
    members = [part.member for part in (cohort.main, *cohort.deaths)]
    description = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "jaxapc_version": __version__,
        "rules": digest(),
        "kind": cohort.main.kind,
        "year": cohort.main.year,
        "sampled": "sample_weight" in cohort.main.names,
        "keeps_foreign": keep_foreign,
        "inputs": [[m.path.name, m.inner, m.path.stat().st_size, m.path.stat().st_mtime_ns] for m in members],
    }
    stored, earlier = _earlier(path)
    if stored == description and description.items() <= earlier.items():
        return Written(earlier, "skipped: already done", list(notices_from_json(earlier)))
    totals = Totals(cohort)
    notices: list[Notice] = []

    def kept() -> Iterator[pa.RecordBatch]:
        for batch in filter(len, cohort_records(cohort, notices, totals.count_as_filed)):
            resident = residents(batch)
            totals.count_outcomes(batch, resident)
            advance(len(batch))
            yield batch if keep_foreign or not resident.false_count else batch.filter(resident)

    described = schema().with_metadata({METADATA_KEY: json.dumps(description)})
    # Statistics are slow to write, and only those of these columns let a scan skip anything.
    with record_writer(path, described, write_statistics=["year", "sample_weight"], write_page_checksum=True) as writer:

        def write(batch: pa.RecordBatch) -> pa.RecordBatch:
            writer.write_batch(batch)
            return batch

        for batch in in_order(write, _in_large_batches(kept()), 1):  # while the next batch is being made
            totals.count_written(batch)
        notices = list(distinct([*notices, *totals.judge()]))
        report = description | {
            "totals": dict(totals.counts),
            "null_shares": totals.null_shares(),
            **notices_as_json(notices),
        }
        replaced = stored and _replacement(path, earlier | stored, report)
    with replacing(report_path(path)) as draft:
        draft.write_text(json.dumps(report, indent=2) + "\n")
    return (
        Written(report, "converted again", [replaced, *notices]) if replaced else Written(report, "converted", notices)
    )
