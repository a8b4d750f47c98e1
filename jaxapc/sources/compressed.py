"""Open a file as a stream of bytes, through whatever compression its first bytes declare."""

import bz2
import gzip
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from jaxapc.errors import DataError, listing

_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


def zip_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The members that could hold data."""
    return [
        member
        for member in archive.infolist()
        if not member.is_dir()
        and not any(part.startswith((".", "__MACOSX")) for part in Path(member.filename).parts)
        and not member.filename.lower().endswith((".pdf", ".doc", ".docx", ".md", "readme.txt"))
    ]


@contextmanager
def open_bytes(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The decompressed stream, and the file under it, whose position shows the progress."""
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        head = raw.read(8)
        raw.seek(0)
        if head.startswith(b"PK\3\4"):
            archive = stack.enter_context(zipfile.ZipFile(raw))
            if len(members := zip_members(archive)) != 1:
                names = listing(member.filename for member in members) or "nothing"
                raise DataError(f"A zip file must hold one table, and this one holds {names}. Unpack it first.")
            yield stack.enter_context(archive.open(members[0])), raw
            return
        if head[:3] == b"BZh" and head[4:7] == b"1AY":  # the fourth byte is the block size
            head = b"BZh91AY"
        opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)
        yield (stack.enter_context(opener(raw)) if opener else raw), raw
