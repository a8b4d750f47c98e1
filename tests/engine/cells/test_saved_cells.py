import json

import pyarrow.parquet as pq
import pytest

import jaxapc
from tests.helpers import same_tables, simulated

MADE = {"by": ["race", "mother_age:15..45/5", "year"], "event": "died", "where": "plurality == 1"}


@pytest.fixture(scope="module")
def births():
    return simulated(120_000)


@pytest.mark.parametrize("suffix", [".parquet", ".arrow"])
def test_cells_load_back_whole(births, tmp_path, suffix):
    cells = jaxapc.aggregate(births, **MADE, out=tmp_path / f"cells{suffix}")
    loaded = jaxapc.load(tmp_path / f"cells{suffix}")
    assert (loaded, loaded.rows) == (cells, cells.rows)


def test_cells_add_up(births):
    parts = [jaxapc.aggregate(births[start : start + 50_000], **MADE) for start in (0, 50_000, 100_000)]
    whole = jaxapc.aggregate(births, **MADE)
    assert (sum(parts), sum(parts).rows) == (whole, whole.rows)
    assert jaxapc.aggregate(parts, by=MADE["by"]) == whole
    with pytest.raises(jaxapc.OptionError, match="cannot be added"):
        parts[0] + jaxapc.aggregate(births, by="race", event="died")
    with pytest.raises(jaxapc.OptionError, match="different events"):
        parts[0] + jaxapc.aggregate(births, **MADE | {"event": "married"})


def test_records_and_their_cells_give_the_same_fit(births, tmp_path):
    jaxapc.aggregate(births, **MADE, out=tmp_path / "cells.parquet")
    model = {"period": "year:1985..2000/5", "adjust": "race", "family": "logistic"}
    direct = jaxapc.fit_apc(births, age="mother_age:15..45/5", event="died", where="plurality == 1", **model)
    same_tables(direct, jaxapc.fit_apc(tmp_path / "cells.parquet", age="mother_age", **model))
    again = jaxapc.fit_apc(
        tmp_path / "cells.parquet", age="mother_age:15..45/5", event="died", where="plurality == 1", **model
    )
    same_tables(direct, again)


def test_groups_of_cells_can_be_merged_but_not_split(births):
    cells = jaxapc.aggregate(births, **MADE)
    assert jaxapc.aggregate(cells, by="mother_age:20,35") == jaxapc.aggregate(
        births, **MADE | {"by": "mother_age:20,35"}
    )
    with pytest.raises(jaxapc.DataError, match="cannot be split at 18"):
        jaxapc.aggregate(cells, by="mother_age:18")


def test_a_variable_of_the_cells_can_be_the_event(births):
    cells = jaxapc.aggregate(births, by=["race", "died"])
    assert jaxapc.aggregate(cells, by="race", event="died") == jaxapc.aggregate(births, by="race", event="died")


def test_csv_is_an_export(births, tmp_path):
    cells = jaxapc.aggregate(births, by="race", event="died", out=tmp_path / "cells.csv")
    with pytest.raises(jaxapc.OptionError, match='exposure="exposure"'):
        jaxapc.aggregate(tmp_path / "cells.csv", by="race")
    assert jaxapc.aggregate(tmp_path / "cells.csv", by="race", exposure="exposure") == cells


def test_cells_and_records_do_not_mix(births):
    with pytest.raises(jaxapc.OptionError, match="one kind at a time"):
        jaxapc.aggregate([births, jaxapc.aggregate(births, by="race")], by="race")


def test_a_later_format_is_refused(births, tmp_path):
    jaxapc.aggregate(births, by="race", out=(path := tmp_path / "cells.parquet"))
    table = pq.read_table(path)
    description = json.loads(table.schema.metadata[b"jaxapc"])
    assert description["format_version"] == 1
    pq.write_table(table.replace_schema_metadata({"jaxapc": json.dumps(description | {"format_version": 99})}), path)
    for use in (jaxapc.load, jaxapc.aggregate):
        with pytest.raises(jaxapc.DataError, match="format version 99"):
            use(path)


def test_records_are_never_overwritten(births, tmp_path):
    pq.write_table(births, path := tmp_path / "births.parquet")
    with pytest.raises(jaxapc.OutputError, match="among the inputs"):
        jaxapc.aggregate(path, by="race", out=path)
    assert pq.read_metadata(path).num_rows == len(births)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failed_write_leaves_the_earlier_file(births, tmp_path, monkeypatch, failure):
    earlier = jaxapc.aggregate(births, by="race", out=(path := tmp_path / "cells.parquet"))

    def fail(table, where, **options):
        where.write_bytes(b"PAR1")
        raise failure

    monkeypatch.setattr(pq, "write_table", fail)
    with pytest.raises((KeyboardInterrupt, jaxapc.OutputError)):
        jaxapc.aggregate(births, by="sex", out=path)
    assert jaxapc.load(path) == earlier
    assert list(tmp_path.iterdir()) == [path]
