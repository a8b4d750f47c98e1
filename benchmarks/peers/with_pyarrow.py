from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq


def loaded(path: Path, columns: Sequence[str]) -> pa.Table:
    if path.suffix == ".parquet":
        return pq.read_table(path, columns=columns).unify_dictionaries()
    return pa.ipc.open_file(pa.memory_map(str(path))).read_all().select(columns)


def group_by(path: Path, by: Sequence[str]) -> pa.Table:
    table = loaded(path, [*by, "died"]).group_by(by).aggregate([("died", "sum"), ([], "count_all")])
    return table.rename_columns({"died_sum": "events", "count_all": "exposure"})


FORMS = {"group_by": group_by}
