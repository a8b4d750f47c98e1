"""Records that a Python caller already holds: tables, frames, datasets, streams and dicts of arrays."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa

from jaxapc.errors import DataError, OptionError
from jaxapc.sources.reader import Piece, Reader, even_pieces


def _is(data: object, module: str, name: str) -> bool:
    """isinstance, without importing a package that the caller has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _column(data: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return data
    if _is(data, "jax", "Array"):
        data = data.__array__()
    return pa.chunked_array(data) if _is(data, "polars", "Series") else pa.array(data)


class InMemory(Reader):
    def __init__(self, data: Any) -> None:
        super().__init__()
        self.format = type(data).__name__
        # Frames and dicts are converted by column, so an unused column that Arrow cannot hold does no harm.
        self._by_column = isinstance(data, Mapping) or _is(data, "pandas", "DataFrame")
        if self._by_column:
            self._keys = {str(key): key for key in data}
            self.columns = [str(key) for key in data]
        elif isinstance(data, pa.Table) or _is(data, "pyarrow.dataset", "Dataset"):
            self.columns = data.schema.names
        elif hasattr(data, "__arrow_c_stream__"):
            data = data if isinstance(data, pa.RecordBatchReader) else pa.RecordBatchReader.from_stream(data)
            self.columns = data.schema.names
        else:
            raise OptionError(
                f"A source cannot be a {self.format}. Give paths, cells, a table or frame, or a dict of arrays."
            )
        self._data = data

    def _batches(self, columns: Sequence[str]) -> Iterator[tuple[pa.RecordBatch, float]]:
        data = self._data
        if self._by_column:
            arrays = {name: _column(data[self._keys[name]]) for name in columns or self.columns[:1]}
            if len({len(array) for array in arrays.values()}) > 1:
                raise DataError(f"The columns differ in length: { {name: len(a) for name, a in arrays.items()} }.")
            data = pa.table(arrays)
        if isinstance(data, pa.Table):
            return ((part, part.num_rows / max(data.num_rows, 1)) for part in data.select(list(columns)).to_batches())
        if not isinstance(data, pa.RecordBatchReader):
            data = data.to_batches(columns=list(columns), batch_readahead=1, fragment_readahead=1)
        return ((records, 0.0) for records in data)

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        return even_pieces(self._batches(columns), columns, rows)
