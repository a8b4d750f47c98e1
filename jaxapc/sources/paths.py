"""Expand paths, globs and folders into files."""

import functools
import glob
import json
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote

from jaxapc.base.notices import Notice
from jaxapc.errors import DataError, NoFileError

_DATA_SUFFIXES = {".arrow", ".arrows", ".feather", ".ipc", ".parquet", ".pq", ".csv", ".tsv", ".tab", ".txt"}
_DATA_SUFFIXES |= {".gz", ".bz2", ".xz", ".zst", ".zip", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".dta"}
_DATA_SUFFIXES |= {".sav", ".zsav", ".por", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".dbf"}
# What Spark, Office, macOS and `jaxapc convert` leave beside data.
_LEFTOVER = re.compile(
    r"_(temporary|SUCCESS|(common_|spark_)?metadata|(committed|started)_.*|.*\.json|_MACOSX|_pycache__)|~\$.*"
)
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if folder.resolve() in seen:  # a link back up the tree
        return
    seen.add(folder.resolve())
    for entry in sorted(folder.iterdir()):
        if not entry.name.startswith(".") and not _LEFTOVER.fullmatch(entry.name):
            yield from _walk(entry, seen) if entry.is_dir() else [entry]


def _is_data(path: Path) -> bool:
    if path.suffix.lower() in _DATA_SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(6).startswith((b"PAR1", b"ARROW1"))


def _refuse_logged_tables(files: Iterable[Path]) -> None:
    """Refuse the files of a Delta, Hudi or Iceberg table.

    Such a table keeps the files of its earlier versions, and only its log says which are current.
    """
    folders = {parent for folder in {path.absolute().parent for path in files} for parent in (folder, *folder.parents)}
    for folder in sorted(folders):
        for log, kind in _LOGS.items():
            if glob.glob(log, root_dir=folder):  # noqa: PTH207 (Path.glob lists the whole folder)
                raise DataError(
                    f"{folder} is a {kind} table, whose folder also holds rows that were deleted or replaced. Pass it "
                    "from Python as an Arrow dataset, such as deltalake.DeltaTable(path).to_pyarrow_dataset()."
                )


def _result_files(folder: Path) -> list[str]:
    """Return the files that jaxapc wrote, if the folder holds a result."""
    try:
        manifest = json.loads((folder / "result.json").read_bytes())
        return list(manifest["files"]) if manifest["format"].startswith("jaxapc-") else []
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []


def _matches(pattern: str) -> list[Path]:
    """Return the paths that match a pattern. Leftovers such as `_temporary` match only if the pattern names them."""
    if os.path.lexists(pattern):
        return [Path(pattern)]
    named = Path(pattern).parts
    paths = map(Path, sorted(glob.glob(pattern, recursive=True)))  # noqa: PTH207
    return [path for path in paths if not any(_LEFTOVER.fullmatch(p) and p not in named for p in path.parts)]


def _sorted_out(pattern: str, every_file: bool) -> tuple[list[Path], list[Path], list[Path]]:
    """Return the files to read, those of no known kind, and those that an underscore sets aside."""
    if not (matches := _matches(pattern)):
        raise NoFileError(f"No file matches {pattern!r}.")
    found, unknown, aside = [], [], []
    for match in matches:
        if not match.is_dir():
            found.append(match)
            continue
        for path in _walk(match, set()):
            if any(part.startswith("_") for part in path.relative_to(match).parts):
                aside += [path] if _is_data(path) else []
            elif every_file or _is_data(path):
                found.append(path)
            elif path.suffix != ".toml":  # a study file
                unknown.append(path)
    if found != [Path(pattern)]:
        _refuse_logged_tables(found)
    results = functools.cache(_result_files)
    ours = {path for path in found if path.name in results(path.parent)}
    if {path.name for path in found} != {Path(pattern).name}:  # as in results/*/cells.parquet, they are asked for
        found = [path for path in found if path not in ours] or found
    return found, [path for path in unknown if path.name not in results(path.parent)], aside


def expand(patterns: Iterable[str | os.PathLike[str]], every_file: bool = False) -> tuple[list[Path], list[Notice]]:
    """Return the files, each path once, and warnings about what was passed over.

    Two links to one file are two files.
    """
    files: dict[str, Path] = {}
    unknown: list[Path] = []
    aside: list[Path] = []
    for pattern in patterns:
        if "\0" in os.fspath(pattern):
            raise NoFileError(f"No file matches {os.fspath(pattern)!r}.")
        text = os.path.expanduser(pattern)  # noqa: PTH111 (Path would turn "" into ".")
        try:
            found, more_unknown, more_aside = _sorted_out(text, every_file)
        except OSError as error:
            raise DataError(f"Cannot read {error.filename}: {error.strerror}.") from None
        if not found:
            raise DataError(
                " ".join([f"{text} holds no data files.", *map(str, _passed_over(more_unknown, more_aside))])
            )
        unknown, aside = unknown + more_unknown, aside + more_aside
        for path in found:
            files.setdefault(_absolute(path), path)
    unknown, aside = (
        [path for path in dict.fromkeys(some) if _absolute(path) not in files] for some in (unknown, aside)
    )
    notices = _passed_over(unknown, aside)
    unfinished = [path for path in files.values() if "_temporary" in path.parts]
    if 0 < len(unfinished) < len(files):  # as when the shell expanded the glob
        notices.append(
            Notice(
                "unfinished-copies",
                "{files:list} was counted, but Spark keeps unfinished copies under _temporary. To leave them out, name "
                "the folder, or put the glob in quotes.",
                files=unfinished,
            )
        )
    return list(files.values()), notices


def _absolute(path: Path) -> str:
    return os.path.abspath(path)  # noqa: PTH100 (resolve() would merge links)


def _passed_over(unknown: list[Path], aside: list[Path]) -> list[Notice]:
    notices = []
    if unknown:
        notices.append(
            Notice("files-passed-over", "Passed over, as no known kind of data file: {files:list}.", files=unknown)
        )
    if aside:
        notices.append(
            Notice(
                "files-passed-over",
                "Passed over, since a name begins with an underscore: {files:list}. To count such a file, name it too.",
                files=aside,
            )
        )
    return notices


def partition_values(path: Path) -> dict[str, str | None]:
    """Return the columns that hive-style folders such as `year=1985/` stand for."""
    pairs = (folder.split("=", 1) for folder in path.absolute().parent.parts if "=" in folder)
    return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}
