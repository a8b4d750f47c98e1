"""Slice fields out of fixed-width records."""

from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from jaxapc.datasets.nchs.raw import Raw, RawBlock
from jaxapc.errors import DataError

RUN_BYTES = 1 << 24
_SHORTEST_RECORD, _LONGEST_RECORD = 64, 1 << 14


def runs(stream: IO[bytes], size: int) -> Iterator[bytes]:
    """Yield whole lines, without a byte-order mark or DOS's end mark. Each run ends in a line feed."""
    first = True
    while data := stream.read(size):
        if not data.endswith(b"\n"):
            data += (rest := stream.readline(_LONGEST_RECORD))
            if len(rest) == _LONGEST_RECORD:
                raise DataError(f"A line is longer than {_LONGEST_RECORD:,} bytes, so these are no NCHS records.")
        data = data if data.endswith(b"\n") else data.rstrip(b"\x1a") + b"\n"
        yield data.removeprefix(b"\xef\xbb\xbf") if first else data
        first = False


class Lines:
    def __init__(self, run: bytes) -> None:
        self.bytes = np.frombuffer(run, np.uint8)
        stride = run.find(b"\n") + 1
        self.even = stride > 3 and len(run) % stride == 0 and bool((self.bytes[stride - 1 :: stride] == 10).all())
        ends = np.arange(stride - 1, len(run), stride) if self.even else np.flatnonzero(self.bytes == 10)
        starts = np.concatenate([[0], ends[:-1] + 1])
        ends_in_return = (self.bytes[ends - 1] == ord("\r")) & (ends > starts)
        lengths = np.where(ends_in_return, ends - 1, ends) - starts
        for i in np.flatnonzero(lengths < _SHORTEST_RECORD):
            if not run[starts[i] : ends[i]].strip():
                lengths[i] = 0
        self.starts, self.lengths = starts[lengths > 0], lengths[lengths > 0]

    def __len__(self) -> int:
        return len(self.starts)

    def check_overlong(self, longest: int) -> None:
        """Refuse a record that is longer than both the layout and the other records, unless the excess is blank."""
        if self.even or not len(self):
            return
        usual = max(longest, int(np.sort(self.lengths)[(len(self) - 1) // 2]))
        for i in np.flatnonzero(self.lengths > usual):
            record = self.bytes[self.starts[i] : self.starts[i] + self.lengths[i]].tobytes()
            if record[usual:].strip() or not record.isascii():
                raise DataError(
                    f"A record has {len(record):,} bytes, where the others have at most {usual:,}. A line end may be "
                    "lost, or an editor may have shifted its fields."
                )

    def _bytes(self, span: slice) -> NDArray[Any]:
        """Return one field's bytes as (records, width). Records too short for an optional field have it blank."""
        width, long_enough = span.stop - span.start, self.lengths >= span.stop
        if self.even and long_enough.all():
            return self.bytes.reshape(len(self), -1)[:, span]
        found = np.full((len(self), width), 32, np.uint8)
        if long_enough.any():
            found[long_enough] = sliding_window_view(self.bytes, width)[self.starts[long_enough] + span.start]
        return found

    def raw(self, spans: tuple[slice, ...]) -> Raw:
        parts = [self._bytes(span) for span in spans]
        matrix = parts[0] if len(parts) == 1 else np.hstack(parts)
        width = matrix.shape[1]
        kind = {1: pa.uint8(), 2: pa.uint16(), 4: pa.uint32(), 8: pa.uint64()}.get(width, pa.binary(width))
        packed = np.ascontiguousarray(matrix.view(f"u{width}" if width in (1, 2, 4, 8) else f"V{width}")).view(np.uint8)
        encoded = pa.Array.from_buffers(kind, len(self), [None, pa.py_buffer(packed)]).dictionary_encode()
        distinct = encoded.dictionary.buffers()[1].to_pybytes().decode("latin-1")
        return Raw(
            encoded.indices.to_numpy(), [distinct[i * width : (i + 1) * width] for i in range(len(encoded.dictionary))]
        )

    def block(self, spans: Mapping[str, tuple[slice, ...]], needed: int) -> RawBlock:
        if not len(self):
            return RawBlock(0, {})
        if self.lengths.min() < needed:
            raise DataError(
                f"A record has {self.lengths.min():,} bytes, and the layout needs {needed:,}. The file may be "
                "truncated, or have lost its trailing blanks."
            )
        return RawBlock(len(self), {name: self.raw(own) for name, own in spans.items()})
