"""jaxapc as a guest: in a program with a database, a pool of processes, or its own output."""

import os
import warnings

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxapc
from jaxapc.engine.running import passes
from tests.helpers import codes, python

COUNTS = {"event": "deaths", "exposure": "births"}


@pytest.fixture
def database():
    with duckdb.connect() as connection:
        yield connection


def relation(database, first_group=0, rows=1000):
    return database.sql(f"select i % 2 + {first_group} as g, i % 7 = 0 as died from range({rows}) t(i)")


def test_relations_of_one_connection(database):
    both = jaxapc.aggregate([relation(database), relation(database, 2)], by="g", event="died")
    assert both.table.to_pydict() == {"g": [0, 1, 2, 3], "events": [72, 71, 72, 71], "exposure": [500] * 4}
    linked = jaxapc.aggregate(relation(database), events_from=relation(database).filter("died"), by="g")
    assert linked.table.to_pydict() == {"g": [0, 1], "events": [72, 71], "exposure": [500, 500]}


@pytest.mark.parametrize("mistake", [{"by": "misspelt"}, {"event": "g"}], ids=["before reading", "while reading"])
def test_a_kept_error_does_not_block_the_connection(mistake, database):
    with pytest.raises(jaxapc.JaxapcError) as kept:
        jaxapc.aggregate(relation(database, 2, rows=3_000_000), batch_size=10_000, **mistake)
    assert database.sql("select 1").fetchall() == [(1,)] and kept.value


def test_a_source_with_only_one_stream_to_give():
    class Once:
        def __init__(self):
            self.tables = [pa.table({"g": [1, 1, 2]})]

        def __arrow_c_stream__(self, requested_schema=None):
            return self.tables.pop().__arrow_c_stream__()

    assert jaxapc.aggregate(Once(), by="g").table["exposure"].to_pylist() == [2, 1]


def test_a_spent_stream_is_not_passed_over_in_silence():
    table = pa.table({"g": [1, 2]})
    (spent := table.to_reader()).read_all()
    assert codes(jaxapc.aggregate([spent, table], by="g")) == ["stream-empty"]


def test_what_a_frame_cannot_give_is_named_and_not_called_corrupt(database):
    not_utf8 = pa.array([b"\xff", b"a"]).view(pa.string())
    for frame, words in (
        (pd.DataFrame({"g": [1, "two"]}), "Column 'g' cannot be read"),
        ({"g": ["one", 2]}, "Column 'g' cannot be read"),
        ({"g": [2**70, 1]}, "Column 'g' cannot be read"),
        (pd.DataFrame({"g": [1j, 2j]}), "Column 'g' cannot be read"),
        (pl.DataFrame({"g": [object(), object()]}), "Column 'g' cannot be read"),
        (pa.table({"g": not_utf8}), "column 'g'"),
        (pl.LazyFrame({"g": ["x"]}).cast({"g": pl.Int8}), "query failed"),
        (database.sql("select cast(x as int) as g from (values ('x')) t(x)"), "query failed"),
    ):
        with pytest.raises(jaxapc.DataError, match=words) as caught:
            jaxapc.aggregate(frame, by="g")
        assert "corrupt" not in str(caught.value)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system does not fork")
@pytest.mark.parametrize("start", ["count()", "import jax; jax.numpy.ones(1)"], ids=["by jaxapc", "by the host"])
def test_a_child_forked_after_jax_started_raises(start):
    printed = python(f"""
import multiprocessing, jaxapc

def count():
    return jaxapc.aggregate({{"g": [1, 2]}}, by="g").rows.counted

def in_child():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(count).get(timeout=60)
        except jaxapc.JaxapcError as error:
            return error

print(in_child())
{start}
print(in_child())
print(count())
""")
    before, after, parent = printed.splitlines()
    assert before == parent == "2" and 'get_context("spawn")' in after


def test_only_a_command_gives_hints(counts_file, command, capsys, monkeypatch):
    assert command("aggregate", counts_file)[2] == ""
    monkeypatch.setattr(passes, "LARGE_TEXT_BYTES", counts_file.stat().st_size - 1)
    assert "--table" in command("aggregate", counts_file)[2]
    jaxapc.aggregate(counts_file)
    assert tuple(capsys.readouterr()) == ("", "")


def test_letters_that_the_font_lacks_give_one_warning(counts, tmp_path):
    def warnings_of(action):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            action()
        return [getattr(each.message, "code", each.message) for each in caught]

    latin = jaxapc.rates(counts.assign(race=["Łódź", "≥35"] * 2), by="race", **COUNTS)
    assert not warnings_of(latin.plot)
    result = jaxapc.fit_regression(counts.assign(race=["東京", "दिल्ली"] * 2), adjust=["race", "age"], **COUNTS)
    assert len(result.figures) > 1
    for action in (
        lambda: result.save(tmp_path),
        lambda: result.plot().savefig(tmp_path / "own.png", bbox_inches="tight"),
    ):
        (warning,) = warnings_of(action)
        assert warning == "font-lacks-letters"
