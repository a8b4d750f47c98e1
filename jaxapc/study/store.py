"""Keep each input file's counts between runs.

An entry is named by all that could change it: the file's state, the settings, and the code that counted. So nothing
is ever invalidated. An entry that is absent or damaged is counted again.
"""

import functools
import hashlib
import json
import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
from zlib_ng import zlib_ng

import jaxapc_kernels
from jaxapc.base.notices import Notice, notices_as_json, notices_from_json
from jaxapc.engine.cells.levels import Factor
from jaxapc.engine.cells.rows import Rows
from jaxapc.engine.cells.tally import Tally, merge
from jaxapc.engine.counting.request import Request
from jaxapc.errors import ON_WINDOWS
from jaxapc.language.value_search import Note
from jaxapc.sources.source import Input, naming

_END_BYTES = 1 << 16
_SMALL_BYTES = 1 << 24  # such a file is read whole in less time than a tick of the clock
_DIGEST_BYTES = 32


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@functools.cache
def _code() -> str:
    """Return a hash of jaxapc's code.

    It covers every file, so that moving code cannot take it out of the cache's key.
    """
    packages = Path(__file__).parent.parent, Path(jaxapc_kernels.__file__).parent
    files = sorted(path for package in packages for path in package.rglob("*.py"))
    return _digest(*(hashlib.sha256(path.read_bytes()).digest() for path in files))


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            checksum = zlib_ng.crc32(block, checksum)
    return checksum


def _fingerprint(item: Input) -> str:
    """Return the time of change shows any edit of a large file. Windows gives the time of creation in its place."""
    assert item.path and item.stamp
    if ON_WINDOWS or item.size <= _SMALL_BYTES:
        with naming(item.name):
            return _digest(item.stamp, item.path.resolve(), _checksum(item.path), _code())
    # A write within the same tick of the file system's clock would leave the times as they are, so let the tick pass.
    tick = 2.0 if item.stamp.changed_ns % 10**9 == 0 else 0.02
    time.sleep(min(max(item.stamp.changed_ns / 1e9 + tick - time.time(), 0), tick))
    with naming(item.name), item.path.open("rb") as file:
        ends = hashlib.sha256(file.read(_END_BYTES))
        file.seek(max(item.stamp.size - _END_BYTES, 0))
        ends.update(file.read(_END_BYTES))
    return _digest(item.stamp, item.path.resolve(), ends.digest(), _code())


def _encoded(tally: Tally) -> bytes:
    columns = {name: factor.array() for name, factor in tally.factors.items()}
    about = {
        "factors": list(columns),
        "untyped": [factor.untyped for factor in tally.factors.values()],
        "measures": list(tally.measures),
        "rows": tally.rows.as_dict(),
        **notices_as_json(tally.notices),
        "notes": list(tally.notes.items()),
    }
    arrays = [*columns.values(), *tally.measures.values()]
    batch = pa.record_batch(arrays, names=list(map(str, range(len(arrays)))), metadata={"about": json.dumps(about)})
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, batch.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _decoded(content: bytes) -> Tally:
    batch = pa.ipc.open_stream(content).read_next_batch()
    about, arrays = json.loads(batch.schema.metadata[b"about"]), iter(batch.columns)
    factors = {
        name: Factor(array.indices.to_numpy(), array.dictionary, untyped)
        for name, untyped, array in zip(about["factors"], about["untyped"], arrays, strict=False)
    }
    measures = {name: array.to_numpy() for name, array in zip(about["measures"], arrays, strict=True)}
    notes = {Note(*note): amount for note, amount in about["notes"]}
    return Tally(factors, measures, Rows(**about["rows"]), notices_from_json(about), notes)


class CellStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.notices: list[Notice] = []
        self._fingerprint = functools.cache(_fingerprint)

    def _place(self, item: Input, request: Request) -> Path:
        settings = _digest(item.reading, item.partitions, request.identity())
        return self.folder / _digest(item.name, item.path) / f"{self._fingerprint(item)}-{settings}"

    def get(self, item: Input, request: Request) -> Tally | None:
        if item.path is None:
            return None
        try:
            content = self._place(item, request).read_bytes()
        except OSError:
            return None
        checksum, content = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        return merge([request.named(_decoded(content))]) if hashlib.sha256(content).digest() == checksum else None

    def put(self, item: Input, request: Request, tally: Tally) -> None:
        if item.path is None:
            return
        place, content = self._place(item, request), _encoded(request.neutral(tally))
        try:
            if not self.folder.exists():
                self.folder.mkdir(parents=True, exist_ok=True)
                (self.folder / ".gitignore").write_text("*\n")  # small cells can identify people
            place.parent.mkdir(exist_ok=True)
            handle, draft = tempfile.mkstemp(prefix=f"{place.name}.", dir=place.parent)
            with os.fdopen(handle, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            Path(draft).replace(place)
        except OSError as error:
            self.notices = [
                Notice(
                    "counts-not-kept",
                    "Cannot keep cells in {folder} ({reason}), so the next run reads the records again. Choose another "
                    "folder with {--cache}.",
                    folder=self.folder,
                    reason=error.strerror,
                )
            ]
            return
        for earlier in place.parent.iterdir():
            if not earlier.name.startswith(self._fingerprint(item)):
                with suppress(OSError):
                    earlier.unlink()
