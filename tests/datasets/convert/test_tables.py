"""A converted table counts as the original did."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxapc
from jaxapc.datasets.convert import narrowing
from jaxapc.engine.running import passes
from jaxapc.sources.text import delimited as text
from tests.helpers import codes, warned

ROWS = 3000


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    late = np.arange(ROWS) == ROWS - 1
    return pd.DataFrame(
        {
            "year": rng.integers(1990, 1993, ROWS),
            "race": rng.choice(["white", " black", "NA"], ROWS),
            "grams": np.where(rng.random(ROWS) < 0.1, np.nan, rng.integers(500, 5000, ROWS)),
            "score": np.where(late, 0.5, np.arange(ROWS)),  # its one fraction comes last, as does the one word
            "parity": np.where(late, "many", rng.integers(0, 900, ROWS)),
            "id": np.arange(ROWS) * 10**9,
            "icd": rng.choice(["0381", "381", "798"], ROWS),
            "county": rng.choice(["01001", "48201"], ROWS),
            "born": rng.choice(["1990-01-31", "1991-12-01"], ROWS),
            "married": rng.choice(["TRUE", "FALSE"], ROWS),
            "blank": None,
            "died": rng.integers(0, 2, ROWS),
        }
    )


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_text_gets_narrow_types_and_the_same_counts(frame, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(text, "RUN_BYTES", 20_000)
    monkeypatch.setattr(narrowing, "_MOST_LABELS", 500)
    frame.to_csv(source := tmp_path / "births.csv.gz", index=False)
    done = jaxapc.convert(source, table=True, out=tmp_path / "fast", format=kind)
    assert done.files == [tmp_path / "fast" / f"births.{kind}"]
    assert not done.warnings
    schema = pq.read_schema(done.files[0]) if kind == "parquet" else pa.ipc.open_file(done.files[0]).schema
    labels = pa.dictionary(pa.int8(), pa.string())
    assert schema.types == [
        *(pa.int16(), labels, pa.int16(), pa.float64(), pa.string(), pa.int64(), labels, labels),
        *(pa.date32(), pa.bool_(), pa.int8(), pa.int8()),
    ]
    by = [name for name in frame if name not in ("died", "blank")]
    before, after = (jaxapc.aggregate(each, by=by, event="died").table for each in (source, done.files[0]))
    assert after.to_pylist() == before.to_pylist()
    assert sum(after["events"].to_pylist()) == frame.died.sum()


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_codes_and_words_answer_to_conditions_as_before(tmp_path, kind):
    (source := tmp_path / "a.csv").write_text("icd,n\n038,Unknown\n140,381\n020,1000\n798,9\n")
    [fast] = jaxapc.convert(source, table=True, out=tmp_path, format=kind).files
    for where, rows in (("icd < '14'", 2), ("icd < 30", 1), ("icd < 'E800'", 4), ("n > '500'", 1)):
        assert [jaxapc.aggregate(each, where=where).rows.counted for each in (source, fast)] == [rows] * 2
    assert jaxapc.aggregate(fast, by="icd").table["icd"].to_pylist() == [20, 38, 140, 798]
    assert jaxapc.aggregate(fast, by="icd", text="icd").table["icd"].to_pylist() == ["020", "038", "140", "798"]


def test_codes_stay_apart_among_many(tmp_path, monkeypatch):
    monkeypatch.setattr(narrowing, "_MOST_LABELS", 5)
    (source := tmp_path / "a.csv").write_text("icd,n\n0381,1\n" + "".join(f"{i},1\n" for i in range(375, 390)))
    [fast] = jaxapc.convert(source, table=True, out=tmp_path).files
    assert pq.read_table(fast)["icd"].to_pylist() == ["0381", *map(str, range(375, 390))]


def test_files_that_are_converted_together_count_together(tmp_path):
    for year, rows in ((1985, "01,1.50,TRUE\n2,2,FALSE"), (1986, "01,1.50,TRUE\nE1,high,maybe")):
        (folder := tmp_path / "text" / f"year={year}").mkdir(parents=True)
        (folder / "part.csv").write_text(f"code,score,flag\n{rows}\n")
    done = jaxapc.convert(tmp_path / "text", table=True, out=tmp_path / "fast")
    assert [path.name for path in done.files] == ["part_1985.parquet", "part_1986.parquet"]
    for name, expected in {
        "year": {1985: 2, 1986: 2},
        "code": {"01": 2, "2": 1, "E1": 1},
        "score": {"1.50": 2, "2": 1, "high": 1},
        "flag": {"TRUE": 2, "FALSE": 1, "maybe": 1},
    }.items():
        cells = jaxapc.aggregate(tmp_path / "fast", by=name).table.to_pydict()
        assert dict(zip(cells[name], cells["exposure"], strict=True)) == expected
    assert jaxapc.aggregate(done.files[0], by="score").table["score"].to_pylist() == [1.5, 2]


def test_a_dos_file_with_a_repeated_name(tmp_path):
    (source := tmp_path / "a.csv").write_bytes(b"a,a,n\r\n7,2,3\r\n4,5,6\r\n\x1a")
    done = jaxapc.convert(source, table=True, out=tmp_path)
    assert codes(done) == ["column-unreadable"] and warned(done, "column-unreadable", column="a")
    assert pq.read_table(done.files[0]).to_pydict() == {"n": [3, 6]}


def test_labels_codes_and_order_survive(tmp_path):
    frame = pd.DataFrame({"race": np.array([2, 1, 1, 9], np.int8), "died": [1.0, 0, 1, 0]})
    frame.to_stata(source := tmp_path / "a.dta", write_index=False, value_labels={"race": {1: "white", 2: "black"}})
    order = pd.Categorical(["high", "low"], ["low", "middle", "high"], ordered=True)
    pd.DataFrame({"income": order, "nested": [[1], [2]]}).to_feather(other := tmp_path / "b.feather")
    done = jaxapc.convert([source, other], table=True, out=tmp_path / "fast")
    assert codes(done) == ["column-unreadable"] and warned(done, "column-unreadable", column="nested")
    cells = jaxapc.aggregate(done.files[0], by="race", event="died", where="race <= 2").table
    assert cells.to_pydict() == {"race": ["white", "black"], "events": [1, 1], "exposure": [2, 1]}
    assert jaxapc.aggregate(done.files[1], by="income").table["income"].to_pylist() == ["low", "high"]


def test_reading_options_are_applied(command, tmp_path):
    (source := tmp_path / "a.csv").write_text("county,grams\n01001,9999\n01003,3300\n")
    flags = "--text", "county", "--missing", "grams=9999", "--derive", "kg = grams / 1000"
    assert command("convert", source, "--table", "--out", tmp_path, *flags)[0] == 0
    expected = {"county": ["01001", "01003"], "grams": [None, 3300], "kg": [None, 3.3]}
    assert pq.read_table(tmp_path / "a.parquet").to_pydict() == expected
    assert command("convert", source, "--table", "--out", tmp_path)[0] == 0  # its own output is replaced


def test_nothing_is_lost_and_nothing_is_guessed(command, frame, tmp_path):
    frame.to_csv(source := tmp_path / "a.csv", index=False)
    frame.to_parquet(theirs := tmp_path / "a.parquet")
    for words, message in (
        ((source, "--table"), "convert did not write it"),
        ((theirs, "--table"), "is among the inputs"),
        ((source, theirs, "--table", "--format", "arrow"), "would both become"),
        ((source,), "--table"),
        ((source, "--missing", "year=9"), "--missing goes with --table"),
    ):
        status, _, errors = command("convert", *words, "--out", tmp_path)
        assert status and message in " ".join(errors.split())
    assert pd.read_parquet(theirs).shape == frame.shape


def test_a_large_file_of_text_names_the_remedy(command, frame, tmp_path, monkeypatch):
    monkeypatch.setattr(passes, "LARGE_TEXT_BYTES", 0)
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    assert "--table" in command("aggregate", tmp_path / "a.csv", "--by", "year")[2]
    assert not command("aggregate", tmp_path / "a.parquet", "--by", "year")[2]
