"""Which files are counted, and what is said of the others."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from jaxapc.sources import copies
from jaxapc.sources.opening import open_source
from jaxapc.sources.reader import Reading
from tests.helpers import warned

BIRTHS = pd.DataFrame({"sex": ["F", "M", None], "kg": [3.1, 2.0, 0.9], "died": [False, False, True], "year": 1990})
WRITERS = {
    "b (1).csv": lambda frame, path: frame.to_csv(path, index=False),
    "b.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "b.tsv": lambda frame, path: frame.to_csv(path, sep="\t", lineterminator="\r\n", index=False),
    "b.parquet": lambda frame, path: frame.astype({"kg": "float32", "sex": "category"}).to_parquet(path),
    "b.arrow": lambda frame, path: frame.to_feather(path),
    "b.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


def put(folder, *names):
    for year, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        BIRTHS.assign(year=year).to_csv(folder / name, index=False)


@pytest.mark.parametrize("name", WRITERS)
def test_a_copy_is_counted_and_named(name, tmp_path):
    BIRTHS.to_csv(tmp_path / "b.csv", index=False)
    WRITERS[name](BIRTHS, tmp_path / name)
    found = jaxapc.aggregate(tmp_path, event="died")
    assert found.rows.counted == 6
    warned(found, "files-are-copies")
    WRITERS[name](BIRTHS.assign(year=1991), tmp_path / name)
    assert not jaxapc.aggregate(tmp_path, event="died").warnings


@pytest.mark.parametrize("name", ["b (1).csv", "b.csv.gz", "b.parquet"])
def test_long_files_that_begin_alike(name, tmp_path):
    frame = pd.DataFrame({"sex": "F", "kg": np.arange(150_000) // 50_000 + 1.5, "died": 0})
    frame.to_csv(tmp_path / "b.csv", index=False)
    WRITERS[name](frame, tmp_path / name)
    warned(open_source([tmp_path], Reading()), "files-are-copies")
    frame.loc[100_000, "died"] = 1
    WRITERS[name](frame, tmp_path / name)
    assert not open_source([tmp_path], Reading()).notices


def test_files_that_differ_at_once_or_by_partition_are_not_read_twice(tmp_path, monkeypatch):
    monkeypatch.setattr(copies, "_first_rows", None)
    put(tmp_path, "a.csv", "b.csv")
    put(tmp_path, "state=1/a.csv")
    put(tmp_path, "state=2/a.csv")
    assert not open_source([tmp_path], Reading()).notices


def test_an_export_among_its_records_is_refused(tmp_path):
    put(tmp_path, "a.csv")
    jaxapc.aggregate(tmp_path, by="sex", event="died", out=tmp_path / "by_sex.csv")
    with pytest.raises(jaxapc.OptionError, match=r"by_sex\.csv looks like cells"):
        jaxapc.aggregate(tmp_path, by="sex")


def test_an_export_among_tables_of_counts_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("sex,year,events,exposure\nF,1990,1,10\nF,1991,2,20\n")
    (tmp_path / "b.csv").write_text("sex,year,events,exposure\nM,1990,1,10\nM,1991,2,20\n")
    options = {"by": "sex", "event": "events", "exposure": "exposure"}
    assert not jaxapc.aggregate(tmp_path, **options, out=tmp_path / "sums.csv").warnings
    warned(jaxapc.aggregate(tmp_path, **options), "export-counted-twice")


@pytest.mark.parametrize("pattern", ["", "**/*.csv", "**", "*"])
def test_leftovers_are_skipped_without_a_word(pattern, tmp_path):
    put(tmp_path, "a.csv", "_temporary/0/a.csv", "_SUCCESS", "_a.parquet.json", "~$a.csv", ".a.csv.crc")
    found = jaxapc.aggregate(tmp_path / pattern)
    assert (found.rows.read, list(found.warnings)) == (3, [])


def test_data_set_aside_by_an_underscore_are_named(tmp_path):
    put(tmp_path, "a.csv", "_b.csv", "_old/c.csv")
    found = jaxapc.aggregate(tmp_path)
    assert found.rows.read == 3
    warned(found, "files-passed-over", files=[str(tmp_path / "_b.csv"), str(tmp_path / "_old/c.csv")])
    found = jaxapc.aggregate([tmp_path, tmp_path / "_b.csv", tmp_path / "_old"])
    assert (found.rows.read, list(found.warnings)) == (9, [])


@pytest.mark.parametrize("pattern", ["", "t", "t/year=1", "t/*/*.csv"])
def test_a_delta_table_is_refused(pattern, tmp_path):
    put(tmp_path, "t/year=1/a.csv", "t/_delta_log/0.json")
    with pytest.raises(jaxapc.DataError, match=r"Delta table.*dataset"):
        jaxapc.aggregate(tmp_path / pattern)


@pytest.mark.parametrize(("source", "out"), [(".", "results"), (".", "."), ("**/*.csv", "results")])
def test_a_study_does_not_read_its_own_results(source, out, tmp_path):
    put(tmp_path, "a.csv")
    (study := tmp_path / "s.toml").write_text(
        f'source="{source}"\nout="{out}"\n[[analysis]]\nname="one"\ncommand="aggregate"\nby="sex"\n'
    )
    first, second = (jaxapc.run_study(study)["one"] for _ in range(2))
    assert first == second and not second.warnings
    assert jaxapc.aggregate(tmp_path / "**/cells.parquet", by="sex").table == first.table
