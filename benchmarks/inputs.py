"""The input files. They are made once, and kept."""

import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

from benchmarks.measure import Bench
from jaxapc.base.atomic import replacing
from jaxapc.datasets.simulate.command import SimulateOptions, simulate
from jaxapc.sources.writers.batches import record_writer


def births(bench: Bench, suffix: str, rows: int | None = None) -> Path:
    rows = rows or bench.rows
    if not (path := bench.data / f"births_{rows}.{suffix}").exists():
        simulate(SimulateOptions(out=path, rows=rows))
    return path


def _derived(source: Path, name: str, change: Callable[[pa.RecordBatch], pa.RecordBatch]) -> Path:
    if not (path := source.with_stem(f"{source.stem}_{name}")).exists():
        file = pa.ipc.open_file(pa.memory_map(str(source)))
        with record_writer(path, change(file.get_batch(0)).schema) as writer:
            for i in range(file.num_record_batches):
                writer.write_batch(change(file.get_batch(i)))
    return path


def plain_strings(bench: Bench) -> Path:
    types = {"race": pa.string(), "sex": pa.string(), "mother_age": pa.int8(), "year": pa.int16(), "died": pa.bool_()}
    return _derived(births(bench, "arrow"), "strings", lambda batch: batch.select(list(types)).cast(pa.schema(types)))


def continuous(bench: Bench, rows: int) -> Path:
    """With a column `score` that differs for every birth, and has no effect."""
    rng = np.random.default_rng(0)
    return _derived(
        births(bench, "arrow", rows), "score", lambda b: b.append_column("score", pa.array(rng.normal(size=len(b))))
    )


def _written(bench: Bench, name: str, rows: int, write: Callable[[pd.DataFrame, Path], object]) -> Path:
    """The births as pandas holds them after reading text: int64, float64 where some are missing, and str."""
    if not (path := bench.data / f"pandas_{rows}_{name}").exists():
        table = pa.ipc.open_file(pa.memory_map(str(births(bench, "arrow", rows)))).read_all()
        widened = [_widened(column) for column in table.columns]
        with replacing(path) as draft:
            write(pa.table(widened, table.column_names).to_pandas(), draft)
    return path


def _widened(column: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_dictionary(column.type):
        return column.cast(pa.string())
    return column.cast(pa.float64() if column.null_count else pa.int64())


def from_pandas(bench: Bench, name: str) -> Path:
    writers: dict[str, Callable[[pd.DataFrame, Path], object]] = {
        "default.parquet": lambda frame, path: frame.to_parquet(path),
        "long.arrow": lambda frame, path: frame.to_feather(path, compression="uncompressed", chunksize=1 << 20),
        "short.arrow": lambda frame, path: frame.to_feather(path, compression="uncompressed"),
        "lz4.arrow": lambda frame, path: frame.to_feather(path),
    }
    return _written(bench, name, bench.share(30_000_000), writers[name])


def text(bench: Bench, kind: str) -> Path:
    """`plain` has 15 columns, `wide` 240, and `quoted` all its text in quotes, some of it with commas."""
    rows = bench.share(1_000_000 if kind == "wide" else 8_000_000)
    if (path := bench.data / f"text_{rows}_{kind}.csv{'.gz' * (kind == 'gzipped')}").exists():
        return path
    frame = pl.read_ipc(births(bench, "arrow", rows)).with_columns(pl.col(pl.Boolean).cast(pl.Int8))
    if kind == "wide":
        others = [name for name in frame.columns if name != "age_at_death_hours" and frame[name].dtype.is_numeric()]
        frame = frame.with_columns(pl.col(others[i % len(others)]).alias(f"item{i}") for i in range(225))
    elif kind == "quoted":
        frame = frame.with_columns(place=pl.format("County {}, State {}", "gestation", "gravidity"))
    with replacing(path) as draft, gzip.open(draft, "wb", 6) if kind == "gzipped" else draft.open("wb") as file:
        for some in frame.iter_slices(500_000):
            quoting: Any = "non_numeric" if kind == "quoted" else "necessary"
            file.write(some.write_csv(include_header=not file.tell(), quote_style=quoting, null_value="").encode())
    return path
