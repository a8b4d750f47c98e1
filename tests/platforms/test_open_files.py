"""Windows cannot delete a file that is open or mapped. On Linux, /proc shows which those are."""

import contextlib
import gc
import gzip
import sys
import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

import jaxapc
from jaxapc.demo import powers
from tests.helpers import simulated

COLUMNS = ["race", "mother_age", "birth_weight", "died"]


def held(folder):
    if sys.platform == "win32":
        names = []
        for path in filter(Path.is_file, folder.rglob("*")):
            try:
                path.rename(path)
            except PermissionError:
                names.append(path)
        return names
    if not Path("/proc/self/maps").exists():
        pytest.skip("This system does not list a process's files")
    names = Path("/proc/self/maps").read_text().splitlines()
    for handle in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            names.append(str(handle.readlink()))
    return [name for name in names if str(folder) in name]


@pytest.fixture
def no_collector():
    """What only the garbage collector would free stays open for as long as a quiet program runs."""
    gc.disable()
    yield
    gc.enable()


def refusal(path, **options):
    with pytest.raises(jaxapc.JaxapcError) as caught:
        jaxapc.aggregate(path, **options)
    return caught.value


def write_ipc(opener):
    def write(table, path):
        with pa.OSFile(str(path), "wb") as file, opener(file, table.schema) as writer:
            writer.write_table(table)

    return write


def write_packed_stata(table, path):
    with gzip.open(path, "wb") as file:
        table.to_pandas().astype({"race": str}).to_stata(file, write_index=False)


WRITERS = {
    "a.arrow": (1_200_000, write_ipc(pa.ipc.new_file)),  # long enough for kernels to read it where it is mapped
    "a.arrows": (20_000, write_ipc(pa.ipc.new_stream)),
    "a.feather": (20_000, pyarrow.feather.write_feather),
    "a.parquet": (20_000, pq.write_table),
    "a.csv": (200_000, pyarrow.csv.write_csv),
    "a.dta.gz": (3000, write_packed_stata),
    "a.xlsx": (1000, lambda table, path: table.to_pandas().to_excel(path, index=False)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_no_call_leaves_a_file_open(name, tmp_path, no_collector, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    rows, write = WRITERS[name]
    write(simulated(rows).select(COLUMNS), path := tmp_path / name)
    study = tmp_path / "study.toml"
    study.write_text(f'source = "{name}"\n[[analysis]]\ncommand = "rates"\nevent = "race"\n')
    calls = [
        lambda: jaxapc.aggregate(path, by=["race", "mother_age"], event="died", out=tmp_path / "cells.arrow"),
        lambda: jaxapc.load(tmp_path / "cells.arrow"),
        lambda: jaxapc.aggregate(tmp_path / "cells.arrow", by="race", out=tmp_path / "cells.arrow"),
        lambda: jaxapc.fit_regression(path, event="died", linear=["birth_weight", "mother_age"]),
        lambda: jaxapc.inspect(path),
        lambda: jaxapc.convert(path, table=True, format="arrow", out=tmp_path / "fast"),
        lambda: jaxapc.simulate(rows=100, out=tmp_path / "simulated.arrow"),
        lambda: jaxapc.run_study(study),  # whose one analysis fails in mid scan
        lambda: refusal(path, by="mother_age", event="race"),
        lambda: refusal(path, by="misspelt"),
    ]
    kept = []
    for i, call in enumerate(calls):
        kept.append(call())
        assert (i, held(tmp_path), list(scratch.iterdir())) == (i, [], [])


def test_the_demo_lets_go_of_its_births_before_it_deletes_them(tmp_path, no_collector, monkeypatch):
    left = []

    class Watched(tempfile.TemporaryDirectory):
        def cleanup(self):
            left.append(held(Path(self.name)))
            super().cleanup()

    some = powers.published().slice(0, 4)
    monkeypatch.setattr(powers, "published", lambda: some)
    monkeypatch.setattr(tempfile, "TemporaryDirectory", Watched)
    assert powers.count_rebuilt("cpu")[0].rows.counted == sum(some["births"].to_pylist()) > 1 << 21
    assert left == [[]]
