from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Literal

import polars as pl
import pyarrow as pa


def scanned(path: Path, mapped: Sequence[str] = ()) -> pl.LazyFrame:
    if path.suffix == ".parquet":
        return pl.scan_parquet(path)
    if not mapped:
        return pl.scan_ipc(path)
    table = pa.ipc.open_file(pa.memory_map(str(path))).read_all().select(mapped)
    return pl.DataFrame(pl.from_arrow(table, rechunk=False)).lazy()


def grouped(engine: Literal["streaming", "in-memory"], mapped: bool, path: Path, by: Sequence[str]) -> pa.Table:
    records = scanned(path, [*by, "died"] if mapped else ())
    return records.group_by(by).agg(events=pl.col("died").sum(), exposure=pl.len()).collect(engine=engine).to_arrow()


FORMS = {
    "streaming": partial(grouped, "streaming", False),
    "in memory": partial(grouped, "in-memory", False),
    "streaming, mapped": partial(grouped, "streaming", True),
}
