"""Parquet. Each thread decodes row groups of its own, so nothing is read ahead and memory stays flat."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxapc.errors import DataError
from jaxapc.language.values import is_text
from jaxapc.sources.reader import Batch, Divisible, Piece, batch_of

_BUFFER_BYTES = 1 << 20


def _repeated(one: pa.Array, count: int) -> pa.Array:
    """Return one value `count` times.

    Arrow's own `repeat` copies value by value, which is slower than decoding the column.
    """
    return pa.array(np.full(count, one.to_numpy()[0]))


def _narrowed(array: pa.Array) -> pa.Array:
    from jaxapc.sources.compact import small_integers

    return small_integers([array]) or array


def _delta_encoded(footer: pq.FileMetaData, groups: list[int]) -> set[str]:
    """Return the delta-encoded columns, whose text Arrow cannot read straight into a dictionary."""
    chunks = (group.column(i) for group in map(footer.row_group, groups) for i in range(group.num_columns))
    return {chunk.path_in_schema for chunk in chunks if any(name.startswith("DELTA") for name in chunk.encodings)}


class ParquetFile(Divisible):
    format = "Parquet"

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        with pq.ParquetFile(path) as file:
            self._schema: pa.Schema = file.schema_arrow
            self.rows: int = file.metadata.num_rows
        self.columns, self.metadata = self._schema.names, self._schema.metadata or {}

    def unit_count(self) -> int:
        return int(pq.read_metadata(self.path).num_row_groups)

    def _constants(self, footer: pq.FileMetaData, groups: list[int], columns: Sequence[str]) -> Batch:
        """Return integer columns, such as the year, whose statistics show a single value. Those need no decoding."""
        found = {}
        for name in columns if footer.num_columns == len(self.columns) else ():  # nested columns have several leaves
            if pa.types.is_signed_integer(kind := self._schema.field(name).type):
                known = [footer.row_group(i).column(self.columns.index(name)).statistics for i in groups]
                if all(each is not None and each.has_min_max and each.null_count == 0 for each in known):
                    ends = {end for each in known for end in (each.min, each.max)}
                    if len(ends) == 1 and type(value := ends.pop()) is int and abs(value) < 2 ** (kind.bit_width - 1):
                        found[name] = pa.array([value], kind)
        return Batch(sum(footer.row_group(i).num_rows for i in groups), found)

    def _read(
        self,
        footer: pq.FileMetaData,
        groups: list[int],
        columns: Sequence[str],
        rows: int,
        constants: Batch,
        recast: Callable[[pa.Array], pa.Array] = lambda array: array,
    ) -> Iterator[Batch]:
        def completed(count: int, decoded: dict[str, pa.Array]) -> Batch:
            repeated = {name: _repeated(recast(one), count) for name, one in constants.columns.items()}
            return Batch(count, {name: recast(array) for name, array in decoded.items()} | repeated)

        expected, columns = constants.rows, [name for name in columns if name not in constants.columns]
        if not columns:
            yield from (completed(min(rows, expected - start), {}) for start in range(0, expected, rows))
            return
        text = {name for name in columns if is_text(self._schema.field(name).type)}
        with pq.ParquetFile(
            self.path,
            metadata=footer,
            read_dictionary=sorted(text - _delta_encoded(footer, groups)) if text else [],
            pre_buffer=False,
            buffer_size=_BUFFER_BYTES if expected > 2 * rows else 0,  # else each column's bytes are read at once
            page_checksum_verification=True,
        ) as file:
            for records in file.iter_batches(rows, row_groups=groups, columns=columns, use_threads=False):
                expected -= records.num_rows
                yield completed(*batch_of(records, columns))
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
                constants = self._constants(footer, groups, columns)
                read = partial(self._read, footer, groups, columns, rows, constants)
                yield Piece(read, held / max(footer.num_rows, 1), constants, partial(read, _narrowed))
                groups, held = [], 0
