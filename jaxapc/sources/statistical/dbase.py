"""dBase and FoxPro tables (.dbf), in which Brazil and Mexico publish their vital records."""

import re
import struct
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.base.notices import Notice
from jaxapc.errors import DataError
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Batch, Piece, Reader, Reading
from jaxapc.sources.text.dialect import lenient_text, marked_encoding

_RUN_BYTES = 1 << 23
_CODE_PAGES = {0x01: "cp437", 0x02: "cp850", 0x64: "cp852", 0x65: "cp866", 0xC8: "cp1250", 0xC9: "cp1251"}
_FLAGS = dict.fromkeys("TtYy", "true") | dict.fromkeys("FfNn", "false")


class _Field(NamedTuple):
    kind: str
    start: int
    size: int


def is_dbase(head: bytes) -> bool:
    """Recognise a dBase header: a version, a date, three sizes, and then the name and type of the first field."""
    return bool(re.match(rb"(?s)[\x03\x30-\x32\x83\x8b\xf5].[\0-\x0c][\0-\x1f].{28}[^\0].{10}[A-Z]", head))


class DbaseFile(Reader):
    format = "dBase"
    untyped = True
    loose_names = True

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__()
        self.path = path
        with open_bytes(path) as (stream, _):
            head = stream.read(1 << 16)
        self.rows, self.start, self.width = struct.unpack_from("<IHH", head, 4)
        self.encoding = marked_encoding(b"", reading.encoding) or _CODE_PAGES.get(head[29])
        self.fields: dict[str, _Field] = {}
        start = 1  # after the mark of a deleted record
        for at in range(32, min(self.start, len(head)) - 32, 32):
            if head[at] == 0x0D:
                break
            field = _Field(chr(head[at + 11]), start, head[at + 16])
            if field.size and (field.kind in "CNFDL" or (field.kind, field.size) in (("I", 4), ("B", 8))):
                self.fields[self._decoded(head[at : at + 11].partition(b"\0")[0])] = field
            start += field.size
        if start != self.width:
            raise DataError("The fields of this dBase file do not add up to its records, so it is corrupt.")
        self.columns = list(self.fields)

    def _decoded(self, value: bytes) -> str:
        if self.encoding:
            return value.decode(self.encoding).strip()
        if (text := lenient_text(value)).encode() != value:
            self.warn(
                Notice(
                    "text-not-unicode",
                    "The text is not UTF-8, and was read as Windows-1252. If labels look wrong, give {--encoding}.",
                )
            )
        return text.strip()

    def _value(self, value: bytes, kind: str) -> str | None:
        text = self._decoded(value)
        if kind == "L":
            return _FLAGS.get(text)
        if kind == "D":
            return f"{text[:4]}-{text[4:6]}-{text[6:]}" if text.strip("0") else None
        if kind != "C" and not text.strip("*."):  # stars stand for a missing number
            return None
        return text or None

    def _column(self, records: np.ndarray, field: _Field) -> pa.Array:
        data = np.ascontiguousarray(records[:, field.start : field.start + field.size])
        if field.kind in "IB":
            return pa.array(data.view("<i4" if field.kind == "I" else "<f8").ravel()).cast(pa.string())
        encoded = pa.array(data.view(f"S{field.size}").ravel()).dictionary_encode()
        entries = [self._value(value, field.kind) for value in encoded.dictionary.to_pylist()]
        return pa.array(entries, pa.string()).take(encoded.indices)

    def _batch(self, run: bytes, columns: Sequence[str]) -> list[Batch]:
        records = np.frombuffer(run, np.uint8).reshape(-1, self.width)
        records = records[records[:, 0] != ord("*")]
        return [Batch(len(records), {name: self._column(records, self.fields[name]) for name in columns})]

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        step = min(rows, _RUN_BYTES // self.width)
        with open_bytes(self.path) as (stream, _):
            stream.read(self.start)
            for first in range(0, self.rows, step):
                count = min(step, self.rows - first)
                if len(run := stream.read(count * self.width)) < count * self.width:
                    raise DataError("This dBase file is truncated: it has fewer rows than its header says.")
                yield Piece(partial(self._batch, run, columns), count / self.rows)
