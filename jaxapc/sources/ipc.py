"""Arrow IPC files and streams, and Feather. Uncompressed columns are mapped, never copied."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from jaxapc.base.calls import free_before_return
from jaxapc.errors import DataError
from jaxapc.sources.reader import Divisible, Piece, Reader, even_pieces

_BYTES_PER_MAPPING = 1 << 28  # mapping afresh lets go of the pages already counted
_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


class IpcFile(Divisible):
    format = "Arrow IPC"

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        schema = pa.ipc.open_file(self._mapped()).schema
        self.columns, self.metadata = schema.names, schema.metadata or {}

    def unit_count(self) -> int:
        return int(pa.ipc.open_file(self._mapped()).num_record_batches)

    def _mapped(self) -> pa.Buffer:
        """Map the file into memory, as a buffer.

        Given a file, Arrow would have the system fetch each batch's unwanted columns too.
        """
        mapping = pa.memory_map(str(self.path)).read_buffer()
        free_before_return(mapping)
        return pa.foreign_buffer(mapping.address, mapping.size, base=mapping)  # every slice of this keeps `mapping`

    def _is_compressed(self) -> bool:
        """Say whether the file is compressed.

        Arrow does not tell, but a decompressed buffer lies outside the mapping.
        """
        mapped = self._mapped()
        file = pa.ipc.open_file(mapped)
        for i in range(file.num_record_batches):
            for column in file.get_batch(i).columns:
                for buffer in column.buffers():
                    if buffer is not None and buffer.size:
                        return not mapped.address <= buffer.address < mapped.address + mapped.size
        return False

    def _batches(self, columns: Sequence[str]) -> Iterator[tuple[pa.RecordBatch, float]]:
        # Naming the fields spares decompressing the others, but makes Arrow copy instead of map.
        fields = (sorted(map(self.columns.index, columns)) or [0]) if self._is_compressed() else None
        options = pa.ipc.IpcReadOptions(included_fields=fields)
        file = pa.ipc.open_file(self._mapped(), options=options)
        count = file.num_record_batches
        per_mapping = max(1, count * _BYTES_PER_MAPPING // self.path.stat().st_size)
        for i in self.units(count):
            if i and i % per_mapping == 0:
                file = pa.ipc.open_file(self._mapped(), options=options)
            yield file.get_batch(i), 1 / count

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        return even_pieces(self._batches(columns), columns, rows)


class IpcStream(Reader):
    format = "Arrow IPC stream"

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        with pa.OSFile(str(path)) as file:
            schema = pa.ipc.open_stream(file).schema
            ending = file.read_at(len(_END_OF_STREAM), file.size() - len(_END_OF_STREAM))
        self.columns, self.metadata = schema.names, schema.metadata or {}
        # A stream cut off between two batches would otherwise read as a shorter, valid one.
        if ending != _END_OF_STREAM:
            raise DataError("The Arrow stream has no end marker, so it is truncated or was never closed.")

    def _batches(self) -> Iterator[tuple[pa.RecordBatch, float]]:
        with pa.OSFile(str(self.path)) as file:
            position = 0
            for records in pa.ipc.open_stream(file):
                yield records, (file.tell() - position) / file.size()
                position = file.tell()

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        return even_pieces(self._batches(), columns, rows)
