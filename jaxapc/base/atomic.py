"""Write under a hidden name and rename at the end, so that a failed or interrupted run leaves earlier output whole."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxapc.base.locks import sole_writer
from jaxapc.base.paths import user_path
from jaxapc.errors import ON_WINDOWS, OutputError


@contextmanager
def _drafts(folder: Path, target: Path) -> Iterator[Path]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".jaxapc-", dir=folder) as drafts:
            yield Path(drafts)
    except OSError as error:
        raise OutputError(f"Cannot write {target}: {error.strerror or error}.") from None


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def check_writable(path: Path, folder: bool) -> None:
    """Refuse an output path that cannot be written, before a long scan rather than after it."""
    path = user_path(path)
    try:
        exists = path.exists()
    except OSError as error:
        raise OutputError(f"Cannot write {path}: {error.strerror}.") from None
    if exists and path.is_dir() != folder:
        raise OutputError(f"Cannot write {path}: it is a {'file, not a folder' if folder else 'folder, not a file'}.")
    check_closed(path)
    nearest = next(p for p in (path.absolute(), *path.absolute().parents)[not folder :] if p.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise OutputError(f"Cannot write {path}: {nearest} is not a folder that you can write to.")


@contextmanager
def _changing(path: Path) -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        raise OutputError(
            f"Cannot replace {path}: {error.strerror}. If it is open in another program, such as Excel, close it and "
            "run again. Earlier output is as it was."
        ) from None


def check_closed(path: Path) -> None:
    """Refuse a file that another program holds open on Windows, which could not be replaced.

    The test is to rename the file to its own name, which Windows then forbids.
    """
    if ON_WINDOWS and path.is_file():
        with _changing(path):
            path.rename(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of `path` if the block succeeds."""
    target = Path(os.path.realpath(user_path(path)))
    with _drafts(target.parent, path) as drafts:
        yield (draft := drafts / target.name)
        _sync(draft)
        with _changing(path):
            draft.replace(target)


def _swap(folder: Path, names: list[str], earlier: Collection[str], new: Path, old: Path) -> None:
    for name in names:
        if name not in earlier and os.path.lexists(folder / name):
            raise OutputError(f"{folder / name} is not from an earlier result. Move it, or choose another folder.")
    present = [name for name in earlier if (folder / name).is_file()]
    for name in present:
        check_closed(folder / name)
        with _changing(folder / name):
            shutil.copyfile(folder / name, old / name)  # a link could not be removed while the file is open in Windows
        with suppress(OSError):  # not every file system keeps modes and times
            shutil.copystat(folder / name, old / name)
    touched = []
    try:
        for name in (*(stale for stale in present if stale not in names), *names):
            touched.append(name)
            with _changing(folder / name):
                if name in names:
                    (new / name).replace(folder / name)
                else:
                    (folder / name).unlink()
    except BaseException:
        for name in reversed(touched):
            with suppress(OSError):
                if name in present:
                    (old / name).replace(folder / name)
                else:
                    (folder / name).unlink()
        raise


@contextmanager
def replacing_set(folder: Path, earlier_in: Callable[[Path], Collection[str]], manifest: str) -> Iterator[Path]:
    """Yield a folder to write to, whose files take the place of those `earlier_in(folder)` if the block succeeds.

    Other files are neither touched nor overwritten. Stale files go first and the manifest next, so that even after a
    kill between two renames every file of ours is named in the manifest, and a rerun can replace it. Writers take
    turns, so the last one's set is left whole.
    """
    with _drafts(folder, folder) as drafts:
        new, old = drafts / "new", drafts / "old"
        new.mkdir()
        old.mkdir()
        yield new
        names = sorted((path.name for path in new.iterdir()), key=lambda name: name != manifest)
        for name in names:
            _sync(new / name)
        with sole_writer(folder):
            _swap(folder, names, earlier_in(folder), new, old)
