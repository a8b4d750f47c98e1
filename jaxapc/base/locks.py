"""One writer at a time in a folder, among threads and processes. The system frees the lock of a process that dies."""

import errno
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxapc.errors import OutputError

LOCK_FILE = ".jaxapc-lock"
WAIT_SECONDS = 30.0
_RETRY_SECONDS = 0.02
_held: set[tuple[int, Path]] = set()  # threads, with the folders that they have locked

if sys.platform == "win32":
    import msvcrt

    def _take(handle: int) -> None:
        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)

    def _give_back(handle: int, path: Path) -> None:
        with suppress(OSError):  # where there are no locks
            msvcrt.locking(handle, msvcrt.LK_UNLCK, 1)
        os.close(handle)
        with suppress(OSError):  # the next writer has it open, and will remove it
            path.unlink()

else:
    import fcntl

    def _take(handle: int) -> None:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _give_back(handle: int, path: Path) -> None:
        with suppress(OSError):
            path.unlink()
        os.close(handle)


def _try_lock(path: Path) -> int | None:
    """Take a lock and return its open file, or return None while another writer has it."""
    handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        _take(handle)
        if os.path.samestat(os.fstat(handle), path.stat()):  # or the last writer removed it meanwhile
            return handle
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES, errno.ENOENT):
            return handle  # some network file systems have no locks, and must still be written to
    os.close(handle)
    return None


def _wait_for_lock(folder: Path) -> int:
    deadline = time.monotonic() + WAIT_SECONDS
    try:
        folder.mkdir(parents=True, exist_ok=True)
        while (handle := _try_lock(folder / LOCK_FILE)) is None:
            if time.monotonic() > deadline:
                raise OutputError(f"Another run is writing to {folder}. Wait for it to end, or choose another folder.")
            time.sleep(_RETRY_SECONDS)
    except OSError as error:
        raise OutputError(f"Cannot write {folder}: {error.strerror or error}.") from None
    return handle


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Keep other writers out of the folder. A thread may enter again while it holds the lock."""
    claim = threading.get_ident(), Path(os.path.realpath(folder))
    if claim in _held:
        yield
        return
    handle = _wait_for_lock(folder)
    try:
        _held.add(claim)
        yield
    finally:
        _held.discard(claim)
        _give_back(handle, folder / LOCK_FILE)
