"""Pick a file's reader by its first bytes."""

import zipfile
from pathlib import Path

from jaxapc.errors import DataError
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.foreign import refuse_foreign
from jaxapc.sources.ipc import IpcFile, IpcStream
from jaxapc.sources.parquet import ParquetFile
from jaxapc.sources.reader import Reader, Reading
from jaxapc.sources.sheets.workbook import open_sheet
from jaxapc.sources.statistical.dbase import DbaseFile, is_dbase
from jaxapc.sources.statistical.labelled import LabelledFile, labelled_format
from jaxapc.sources.statistical.r_data import RFile, is_r_data
from jaxapc.sources.text.delimited import TextFile
from jaxapc.sources.text.nci import is_nci, open_nci

_BINARY_SUFFIXES = (".arrow", ".arrows", ".feather", ".ipc", ".parquet", ".pq")
_HEAD_BYTES = 4096


def open_file(path: Path, reading: Reading) -> Reader:
    if path.exists() and not path.is_file():
        raise DataError("This is not a regular file. Save a pipe's output to a file first.")
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if head.startswith(b"PAR1"):
        return ParquetFile(path)
    if head.startswith(b"ARROW1"):
        return IpcFile(path)
    if head.startswith(b"\xff\xff\xff\xff"):
        return IpcStream(path)
    if head.startswith(b"FEA1"):
        raise DataError("This is Feather version 1, which Arrow has retired. Save it again as version 2.")
    refuse_foreign(path, head)
    if path.suffix.lower() in _BINARY_SUFFIXES:
        # Even with no bytes at all: a table without rows still has a header, so this is a write that failed.
        raise DataError(f"The file does not begin as a {path.suffix} file does. It is truncated or corrupt.")
    if head.startswith(b"\xd0\xcf\x11\xe0") or (head.startswith(b"PK\3\4") and _is_workbook(path)):
        return open_sheet(path, reading)
    with open_bytes(path) as (stream, _):
        head = stream.read(_HEAD_BYTES)
    if head.startswith((b"PAR1", b"ARROW1")):
        raise DataError("This is a compressed Parquet or Arrow file. Unpack it first.")
    if head.startswith((b"\xd0\xcf\x11\xe0", b"PK\3\4")):
        raise DataError("This is a workbook or an archive that was compressed again. Unpack it first.")
    if labelled_format(head):
        return LabelledFile(path)
    if is_r_data(head):
        return RFile(path, reading)
    if is_dbase(head):
        return DbaseFile(path, reading)
    refuse_foreign(path, head)
    return open_nci(path, reading) if is_nci(head) else TextFile(path, reading)


def _is_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/workbook.") or name == "content.xml" for name in archive.namelist())
