"""Stream a zip's members, including those in Deflate64 and PPMd, which NCHS uses and Python's zipfile lacks."""

import io
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from jaxapc.errors import DataError

_DEFLATE64, _PPMD = 9, 98
_INPUT_BYTES = 1 << 16  # at a time, since records that are mostly blank expand a hundredfold
_OUTPUT_BYTES = 1 << 22


def zip_members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """Return the members that could hold data."""
    return [
        member
        for member in archive.infolist()
        if not member.is_dir()
        and not any(part.startswith((".", "__MACOSX")) for part in Path(member.filename).parts)
        and not member.filename.lower().endswith((".pdf", ".doc", ".docx", ".md", "readme.txt"))
    ]


class _Joined(io.RawIOBase):
    def __init__(self, chunks: Iterator[bytes]) -> None:
        self.chunks, self.rest = chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.rest:
            if (chunk := next(self.chunks, None)) is None:
                return 0
            self.rest = memoryview(chunk)
        size = min(len(buffer), len(self.rest))
        buffer[:size], self.rest = self.rest[:size], self.rest[size:]
        return size


def _packed(file: IO[bytes], member: zipfile.ZipInfo) -> Iterator[bytes]:
    file.seek(member.header_offset)
    header = file.read(30)
    if len(header) < 30 or not header.startswith(b"PK\3\4"):
        raise zipfile.BadZipFile("a member's header is damaged")
    file.seek(sum(struct.unpack("<HH", header[26:])), io.SEEK_CUR)
    left = member.compress_size
    while left and (chunk := file.read(min(left, _INPUT_BYTES))):
        left -= len(chunk)
        yield chunk


def _inflated(packed: Iterator[bytes]) -> Iterator[bytes]:
    import inflate64

    return map(inflate64.Inflater().inflate, packed)


def _from_ppmd(packed: Iterator[bytes], size: int) -> Iterator[bytes]:
    import pyppmd

    chunk = next(packed, b"")
    settings = int.from_bytes(chunk[:2], "little")
    order, megabytes, restore = (settings & 15) + 1, (settings >> 4 & 255) + 1, settings >> 12
    if len(chunk) < 7 or order < 2 or restore > 1:
        raise ValueError("the PPMd settings are damaged")
    decoder, chunk = pyppmd.Ppmd8Decoder(order, megabytes << 20, restore_method=restore), chunk[2:]
    while size:
        wanted = min(size, _OUTPUT_BYTES)
        yield (data := decoder.decode(chunk, wanted))
        size, chunk = size - len(data), b""
        if len(data) < wanted and not (chunk := next(packed, b"")):
            return


def _checked(chunks: Iterator[bytes], member: zipfile.ZipInfo) -> Iterator[bytes]:
    size = checksum = 0
    try:
        for chunk in chunks:
            size, checksum = size + len(chunk), zlib.crc32(chunk, checksum)
            if size > member.file_size:
                break
            yield chunk
    except ValueError as error:
        raise zipfile.BadZipFile(str(error)) from None
    if (size, checksum) != (member.file_size, member.CRC):
        raise zipfile.BadZipFile(f"the checksum of {member.filename} is wrong")


def open_member(archive: zipfile.ZipFile, file: IO[bytes], member: zipfile.ZipInfo) -> IO[bytes]:
    """Open a member of a zip for reading. `file` is the open file that `archive` reads."""
    method = member.compress_type
    if member.flag_bits & 0x41:
        raise DataError(f"{member.filename} is encrypted. Unpack it first.")
    if method == _DEFLATE64:
        return io.BufferedReader(_Joined(_checked(_inflated(_packed(file, member)), member)))
    if method == _PPMD:
        return io.BufferedReader(_Joined(_checked(_from_ppmd(_packed(file, member), member.file_size), member)))
    try:
        stream = archive.open(member)
    except NotImplementedError:
        raise DataError(
            f"{member.filename} is packed by a method ({method}) that jaxapc lacks. Unpack it first."
        ) from None
    if method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return stream
    # For LZMA and bzip2, zipfile unpacks as many packed bytes as the caller asks for unpacked ones.
    return io.BufferedReader(_Joined(iter(lambda: stream.read(_INPUT_BYTES), b"")))
