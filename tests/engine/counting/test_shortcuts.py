"""The fast paths, which only large or well-ordered inputs reach, against pyarrow's group_by."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import jaxapc
from benchmarks.measure import same_counts
from jaxapc.engine.counting import accumulators, staging
from jaxapc.sources.parquet import ParquetFile
from tests.helpers import simulated

BY = ["race", "year", "birth_weight"]


@pytest.fixture(scope="module")
def births():
    return simulated(2_400_000).combine_chunks()


def check(cells, table, by=BY):
    wanted = table.group_by(by).aggregate([("died", "sum"), ([], "count_all")])
    same_counts("pyarrow", wanted.rename_columns({"died_sum": "events", "count_all": "exposure"}), cells.table)


@pytest.mark.parametrize("start", [0, 3, 61])
def test_columns_read_in_place_from_any_offset(start, births, tmp_path, monkeypatch):
    windows, find = [], staging._in_place
    monkeypatch.setattr(staging, "_in_place", lambda *given: windows.append(found := find(*given)) or found)
    with pa.ipc.new_file(tmp_path / "a.arrow", births.schema) as writer:
        writer.write_table(births[start:], max_chunksize=700_001)
    for source in (births[start:], tmp_path / "a.arrow"):
        windows.clear()
        check(jaxapc.aggregate(source, by=BY, event="died", threads=3), births[start:])
        assert any(windows)


@pytest.mark.parametrize("weight", [None, "plurality"])
def test_sparse_keys_over_several_buffers(weight, births, monkeypatch):
    monkeypatch.setattr(accumulators, "_SORTED_BYTES", 0)
    by = [*BY, "mother_age", "gestation", "apgar5", "education"]
    repeated = births.take(np.arange(len(births)).repeat(births["plurality"])) if weight else births
    check(jaxapc.aggregate(births, by=by, event="died", weight=weight, threads=1), repeated, by)


def test_plain_strings_with_a_level_that_comes_late(births):
    names = births["race"].cast(pa.string()).to_pylist()
    names[1_500_000], names[2_200_000] = "métis", None
    table = pa.table({"race": names, "died": births["died"]})
    check(jaxapc.aggregate(table, by="race", event="died", threads=1), table, ["race"])


@pytest.mark.parametrize(
    ("options", "groups_read"),
    [
        ({"where": ["year >= 2000", "married"]}, 3),
        ({"where": ["married", "year >= 2000"]}, 17),
        ({"where": "year != 1990", "missing": "year=1983"}, 15),
    ],
)
def test_row_groups_that_their_statistics_rule_out_are_not_decoded(options, groups_read, tmp_path, monkeypatch):
    table, reads, read = simulated(17_000), [], ParquetFile._read
    pq.write_table(table, tmp_path / "a.parquet", row_group_size=1000)
    monkeypatch.setattr(ParquetFile, "_read", lambda *given: reads.append(1) or read(*given))
    found, wanted = (jaxapc.aggregate(s, by=BY, event="died", batch_size=1000, **options) for s in (tmp_path, table))
    assert (found, found.rows, len(reads)) == (wanted, wanted.rows, groups_read)


@pytest.mark.parametrize("start", [0, 3, 8, 13])
def test_the_few_rows_with_a_time_are_found_in_any_slice(start):
    """The rows on both sides of each cut have a time, and share a byte of the bitmap."""
    rows = np.arange(5000)
    died = np.isin(rows % 501, [start - 1, start, start + 1]) | (rows % 37 == 0)
    table = pa.table({"hours": pa.array(1 + rows / 10, mask=~died), "died": died})[start:-3]
    found = jaxapc.fit_hazard(table, time="hours", event="died", knots=[0, 100, 600], batch_size=501).life_table
    hours = table["hours"].drop_null().to_numpy()
    assert found["deaths"].to_pylist() == [(hours < 100).sum(), (hours >= 100).sum()]
    assert found["at_risk"][0].as_py() == len(table)
    assert sum(found["person_hours"].to_pylist()) == pytest.approx(hours.sum() + 600 * table["hours"].null_count)


def test_a_constant_column_with_a_null_is_decoded(tmp_path):
    pq.write_table(pa.table({"year": [1990, None, 1990]}), tmp_path / "a.parquet")
    assert jaxapc.aggregate(tmp_path, by="year").table.to_pydict() == {"year": [1990, None], "exposure": [2, 1]}


@pytest.mark.parametrize("edges", [[-128, 0, 127], [-200, 0.5, 126.5], [0, 128]])
def test_edges_at_the_ends_of_a_narrow_type(edges):
    values = np.arange(-128, 128).astype(np.int8)
    cells = jaxapc.aggregate({"x": values}, by=f"x:{','.join(map(str, edges))}")
    wanted = np.bincount(np.digitize(values.astype(float), edges))
    assert cells.table["exposure"].to_pylist() == wanted[wanted > 0].tolist()
    assert pc.count_distinct(cells.table["x"]).as_py() == len(cells)
