"""Open a file as a stream of bytes, through whatever compression its first bytes declare."""

import bz2
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from zlib_ng import gzip_ng

from jaxapc.errors import NoTableError, listing
from jaxapc.sources.zips import open_member, zip_members

_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip_ng.open,  # three times as fast as the standard library's
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


@contextmanager
def open_bytes(path: Path, member: str | None = None) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield the decompressed stream, and the file under it, whose position shows the progress."""
    with ExitStack() as stack:
        raw = stack.enter_context(path.open("rb"))
        head = raw.read(8)
        raw.seek(0)
        if head.startswith(b"PK\3\4"):
            archive = stack.enter_context(zipfile.ZipFile(raw))
            if len(members := [m for m in zip_members(archive) if member in (None, m.filename)]) != 1:
                names = listing(member.filename for member in members) or "nothing"
                raise NoTableError(
                    f"A zip file must hold one table, and this one holds {names}. Unpack it first, or if it comes "
                    "from NCHS, use jaxapc convert."
                )
            yield stack.enter_context(open_member(archive, raw, members[0])), raw
            return
        opener = next((opener for magic, opener in _OPENERS.items() if re.match(magic, head)), None)
        yield (stack.enter_context(opener(raw)) if opener else raw), raw
