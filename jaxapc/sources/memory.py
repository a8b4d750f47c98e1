"""Records that a Python caller already holds: tables, frames, datasets, streams and dicts of arrays."""

import sys
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from jaxapc.base.calls import when_call_ends
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError, OptionError
from jaxapc.sources import reticulate
from jaxapc.sources.reader import Piece, Reader, even_pieces


def _is(data: object, module: str, name: str) -> bool:
    """Test a value's class without importing a package that the caller has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _reason(error: Exception) -> str:
    """Return the first line of an error's first message.

    pyarrow puts a second message among an error's arguments, and databases add lines that show the query.
    """
    text = str(error.args[0]) if error.args and isinstance(error, pa.ArrowException) else str(error)
    return next(iter(text.splitlines()), type(error).__name__).rstrip(". ")


def _column(name: str, data: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(data, pa.Array | pa.ChunkedArray):
        return data
    if _is(data, "jax", "Array"):
        data = data.__array__()
    try:
        if not _is(data, "polars", "Series"):
            return pa.array(data)
        if data.dtype.is_object():  # Arrow would be given the objects' addresses
            return pa.array(data.to_list())
        return pa.chunked_array(data)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"Column {name!r} cannot be read: {_reason(error)}. A column must hold one kind of value throughout: "
            "numbers, text, booleans or dates."
        ) from None


@contextmanager
def _running_query() -> Iterator[None]:
    """Turn any error of a query into a DataError, since each library has exceptions of its own."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(f"Its query failed: {_reason(error)}.") from None


def _declared_columns(data: Any) -> list[str] | None:
    """Return the columns of a source of streams, such as a DuckDB relation, if it tells them without opening one."""
    if hasattr(data, "__arrow_c_schema__"):
        return list(pa.schema(data).names)
    columns = getattr(data, "columns", None)
    if isinstance(columns, list | tuple) and all(isinstance(name, str) for name in columns):
        return list(columns)
    return None


class InMemory(Reader):
    def __init__(self, data: Any) -> None:
        super().__init__()
        self.format = type(data).__name__
        self._is_lazy = _is(data, "polars", "LazyFrame")
        # Frames and dicts are converted by column, so an unused column that Arrow cannot hold does no harm.
        self._by_column = isinstance(data, Mapping) or _is(data, "pandas", "DataFrame")
        self._may_be_from_r = self._by_column and reticulate.inside_r()
        if _is(data, "polars", "DataFrame"):
            data, self._by_column = data.to_dict(), True
        elif isinstance(data, pa.RecordBatch):
            data = pa.Table.from_batches([data])
        if self._by_column:
            self._keys = {str(key): key for key in data}
            self.columns = [str(key) for key in data]
            self.held_rows = next((len(data[key]) for key in data if hasattr(data[key], "__len__")), None)
        elif self._is_lazy:
            with _running_query():
                self.columns = data.collect_schema().names()
        elif isinstance(data, pa.Table) or _is(data, "pyarrow.dataset", "Dataset"):
            self.columns = data.schema.names
            self.held_rows = len(data) if isinstance(data, pa.Table) else None
        elif isinstance(data, pa.RecordBatchReader):
            self.columns, self.reads_once = data.schema.names, True
        elif hasattr(data, "__arrow_c_stream__"):
            if (columns := _declared_columns(data)) is None:  # it may have only one stream to give, so that is kept
                data = pa.RecordBatchReader.from_stream(data)
                when_call_ends(data.close)
                columns = data.schema.names
            self.columns, self.reads_once = columns, True
        else:
            raise OptionError(
                f"A source cannot be a {self.format}. Give paths, cells, a table or frame, or a dict of arrays."
            )
        self._data = data

    def _table_of(self, columns: Sequence[str]) -> pa.Table:
        arrays = {name: _column(name, self._data[self._keys[name]]) for name in columns or self.columns[:1]}
        if len({len(array) for array in arrays.values()}) > 1:
            raise DataError(f"The columns differ in length: { {name: len(a) for name, a in arrays.items()} }.")
        for name in columns if self._may_be_from_r else ():
            arrays[name] = reticulate.with_missing_integers(arrays[name])
            if doubt := reticulate.doubt_about(name, arrays[name]):
                self.warn(doubt)
        return pa.table(arrays)

    def _queried(self, columns: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Run the query, and yield its batches.

        The query starts only now. A DuckDB connection has one open stream, and opening another cuts it short.
        """
        with _running_query():
            if self._is_lazy:  # it runs on just these columns, and hands the result over in parts
                for part in self._data.select(list(columns) or self.columns[:1]).collect_batches():
                    yield from part.to_arrow().to_batches()
            else:
                with pa.RecordBatchReader.from_stream(self._data) as stream:
                    yield from stream

    def _streamed(self) -> Iterator[pa.RecordBatch]:
        rows = 0
        for records in self._data:
            rows += records.num_rows
            yield records
        if not rows:
            self.warn(
                Notice(
                    "stream-empty",
                    "The stream gave no rows. A stream can be read only once, and DuckDB ends one as soon as its "
                    "connection runs another query. Give the relation or the table itself.",
                )
            )

    def _batches(self, columns: Sequence[str]) -> Iterator[tuple[pa.RecordBatch, float]]:
        data = self._table_of(columns) if self._by_column else self._data
        if isinstance(data, pa.Table):
            return ((part, part.num_rows / max(data.num_rows, 1)) for part in data.select(list(columns)).to_batches())
        if isinstance(data, pa.RecordBatchReader):
            batches = self._streamed()
        elif self._is_lazy or self.reads_once:
            batches = self._queried(columns)
        else:
            batches = data.to_batches(columns=list(columns), batch_readahead=1, fragment_readahead=1)
        if isinstance(batches, Generator):
            when_call_ends(batches.close)
        return ((records, 0.0) for records in batches)

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        return even_pieces(self._batches(columns), columns, rows)
