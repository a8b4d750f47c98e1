"""A folder that another run, or another program, is using."""

import errno
import json
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import jaxapc
from jaxapc.base import locks
from tests.helpers import python

COUNTS = {"event": "deaths", "exposure": "births"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_of_writers_at_one_moment_one_leaves_its_whole_result(counts, tmp_path):
    results = [jaxapc.fit_regression(counts, adjust=name, **COUNTS) for name in ("race", "age")]
    results.append(jaxapc.rates(counts, by="race", **COUNTS))
    wholes = []
    for i, result in enumerate(results):
        result.save(tmp_path / str(i), figures=False)
        wholes.append(contents(tmp_path / str(i)) | {"result.zip": None})  # a zip holds the time
    barrier = threading.Barrier(len(results))

    def save(result):
        barrier.wait()
        result.save(tmp_path / "out", figures=False)

    with ThreadPoolExecutor(len(results)) as pool:
        for _ in range(10):
            list(pool.map(save, results))
            assert contents(tmp_path / "out") | {"result.zip": None} in wholes


def test_another_process_is_told_and_a_dead_one_holds_no_lock(tmp_path):
    code = f"""
import os, pathlib, jaxapc
from jaxapc.base import locks
locks.WAIT_SECONDS = 0.1
try:
    with locks.sole_writer(pathlib.Path({str(tmp_path)!r})):
        os._exit(0)
except jaxapc.OutputError as error:
    print(error)
"""
    with locks.sole_writer(tmp_path):
        assert python(code).startswith(f"Another run is writing to {tmp_path}.")
    assert python(code) == "" and list(contents(tmp_path)) == [locks.LOCK_FILE]
    with locks.sole_writer(tmp_path):
        pass
    assert not contents(tmp_path)


def test_a_study_writes_no_analysis_while_another_has_the_folder(counts_file, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "WAIT_SECONDS", 0.1)
    (study := tmp_path / "study.toml").write_text('source = "counts.csv"\n[[analysis]]\ncommand = "aggregate"\n')
    result, out = jaxapc.run_study(study), tmp_path / "out"
    with locks.sole_writer(out), ThreadPoolExecutor(1) as pool:
        for second in (pool.submit(jaxapc.run_study, study, out=out), pool.submit(result.save, out)):
            assert "Another run is writing" in str(second.exception())
    assert not contents(out)


def test_a_file_system_without_locks_is_still_written_to(counts, tmp_path, monkeypatch):
    def refuse(handle):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(locks, "_take", refuse)
    jaxapc.rates(counts, **COUNTS).save(tmp_path, figures=False)
    assert sorted(contents(tmp_path)) == json.loads((tmp_path / "result.json").read_bytes())["files"]


@pytest.fixture
def open_in_excel(monkeypatch, request):
    """Opens a file, and elsewhere than on Windows forbids what Windows would."""

    def hold(path):
        request.addfinalizer(path.open("rb").close)
        if sys.platform == "win32":
            return
        inode = path.stat().st_ino

        def guarded(function):
            def refuse_if_open(*paths, **more):
                if any(Path(each).exists() and Path(each).stat().st_ino == inode for each in paths):
                    raise PermissionError(errno.EACCES, "Access is denied")
                return function(*paths, **more)

            return refuse_if_open

        for name in ("replace", "rename", "unlink"):
            monkeypatch.setattr(os, name, guarded(getattr(os, name)))

    return hold


@pytest.mark.parametrize("name", ["rates.csv", "tables.md"], ids=["stale", "replaced"])
def test_a_file_that_is_open_is_named_and_nothing_changes(name, counts, tmp_path, open_in_excel):
    jaxapc.rates(counts, by="race", **COUNTS).save(tmp_path, figures=False)
    before = contents(tmp_path)
    open_in_excel(tmp_path / name)
    with pytest.raises(jaxapc.OutputError, match=rf"Cannot replace .*{name}: .* such as Excel"):
        jaxapc.fit_regression(counts, adjust="age", **COUNTS).save(tmp_path, figures=False)
    assert contents(tmp_path) == before


def test_open_cells_are_named_too(counts, tmp_path, open_in_excel):
    jaxapc.aggregate(counts, by="race", out=tmp_path / "cells.csv")
    before = contents(tmp_path)
    open_in_excel(tmp_path / "cells.csv")
    with pytest.raises(jaxapc.OutputError, match=r"Cannot replace .*cells.csv: .* such as Excel"):
        jaxapc.aggregate(counts, by="age", out=tmp_path / "cells.csv")
    assert contents(tmp_path) == before
