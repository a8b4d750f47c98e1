from collections.abc import Sequence
from pathlib import Path

import duckdb
import pyarrow as pa


def scanned(path: Path, columns: Sequence[str] | None = None) -> duckdb.DuckDBPyRelation:
    if path.suffix == ".parquet":
        return duckdb.read_parquet(str(path))
    table = pa.ipc.open_file(pa.memory_map(str(path))).read_all()
    return duckdb.from_arrow(table.select(columns) if columns else table)


def query(path: Path, by: Sequence[str]) -> pa.Table:
    keys = ", ".join(by)
    grouped = scanned(path, [*by, "died"]).aggregate(
        f"{keys}, sum(died::int)::bigint as events, count(*) as exposure", keys
    )
    return pa.table(grouped)


FORMS = {"query": query}
