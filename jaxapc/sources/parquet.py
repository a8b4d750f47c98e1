"""Parquet. Each thread decodes row groups of its own, so nothing is read ahead and memory stays flat."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from jaxapc.errors import DataError
from jaxapc.language.values import is_text
from jaxapc.sources.reader import Batch, Divisible, Piece, batch_of


class ParquetFile(Divisible):
    format = "Parquet"

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        with pq.ParquetFile(path) as file:
            self._schema: pa.Schema = file.schema_arrow
        self.columns, self.metadata = self._schema.names, self._schema.metadata or {}

    def unit_count(self) -> int:
        return int(pq.read_metadata(self.path).num_row_groups)

    def _read(self, footer: pq.FileMetaData, groups: list[int], columns: Sequence[str], rows: int) -> Iterator[Batch]:
        expected = sum(footer.row_group(i).num_rows for i in groups)
        if not columns:
            yield Batch(expected, {})
            return
        with pq.ParquetFile(
            self.path,
            metadata=footer,
            read_dictionary=[name for name in columns if is_text(self._schema.field(name).type)],
            pre_buffer=False,
            buffer_size=1 << 20,
            page_checksum_verification=True,
        ) as file:
            for records in file.iter_batches(rows, row_groups=groups, columns=list(columns), use_threads=False):
                expected -= records.num_rows
                yield batch_of(records, columns)
        if expected:
            raise DataError("The file is corrupt: its pages do not hold as many rows as its footer says.")

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        footer = pq.read_metadata(self.path)
        groups: list[int] = []
        held = 0
        units = self.units(footer.num_row_groups)
        for i in units:
            groups.append(i)
            held += footer.row_group(i).num_rows
            if held and (2 * held > rows or i == units[-1]):
                yield Piece(partial(self._read, footer, groups, columns, rows), held / max(footer.num_rows, 1))
                groups, held = [], 0
