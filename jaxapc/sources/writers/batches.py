"""Write record batches to a Parquet or Arrow file as they come."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxapc.base.atomic import replacing


@contextmanager
def record_writer(path: Path, schema: pa.Schema, **parquet: Any) -> Iterator[Any]:
    """Open a writer of Parquet or Arrow batches. The file appears under its name only if the block succeeds."""
    with replacing(path) as draft, pa.OSFile(str(draft), "wb") as file:
        opener = partial(pq.ParquetWriter, **parquet) if path.suffix.lower() == ".parquet" else pa.ipc.new_file
        with opener(file, schema) as writer:
            yield writer
