"""`jaxapc simulate`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import pyarrow as pa

from jaxapc.base.atomic import check_writable, replacing
from jaxapc.base.progress import progress
from jaxapc.datasets.simulate import births
from jaxapc.errors import OptionError
from jaxapc.language.options import Options, OutPath, Positive, Whole
from jaxapc.sources.writers.batches import record_writer
from jaxapc.sources.writers.csv import write_csv

ROWS = 62_878_862


def write_batches(path: Path, stream: Iterator[pa.RecordBatch], rows: int) -> None:
    first, done = next(stream), 0
    if path.suffix.lower() == ".csv":
        with replacing(path) as draft, draft.open("wb") as file:
            write_csv(pa.Table.from_batches([first, *stream]), file)
        return
    with progress("Simulating", rows) as show, record_writer(path, first.schema) as writer:
        writer.write_batch(first)
        for batch in stream:
            writer.write_batch(batch)
            show(done := done + batch.num_rows, "")


@dataclass(frozen=True, kw_only=True)
class SimulateOptions(Options):
    """Write simulated births with known effects, to try a method or time a machine."""

    out: Annotated[OutPath, "A .parquet, .arrow or .csv file; for the studies scenario, a folder."] = field()
    rows: Annotated[Positive, "How many births."] = ROWS
    seed: Annotated[Whole, "The same seed gives the same records."] = 0
    scenario: Annotated[Literal["default", "studies"], "studies makes what the five packaged studies read."] = "default"


def simulate(options: SimulateOptions) -> Path:
    path, rows = Path(options.out or "").expanduser(), options.rows or ROWS
    check_writable(path, folder=options.scenario == "studies")
    if options.scenario == "studies":
        from jaxapc.datasets.simulate.studies import write_studies

        write_studies(path, rows, options.seed)
    elif path.suffix.lower() in (".parquet", ".arrow", ".csv"):
        write_batches(path, births.batches(births.births, births.YEARS, rows, options.seed), rows)
    else:
        raise OptionError(f"Births are written as .parquet, .arrow or .csv, and {path.name!r} is none of these.")
    return path


def simulate_and_say(options: SimulateOptions) -> str:
    return f"Wrote {options.rows or ROWS:,} simulated births to {simulate(options)}"
