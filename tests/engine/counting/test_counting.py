import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset
import pytest

import jaxapc
from jaxapc.engine.counting import accumulators
from tests.helpers import python, simulated, warned

BIRTHS = {
    "race": ["white", "black", "white", None, "black", "white"],
    "age": [14, 20, 24, 25, None, 47],
    "died": [0, 1, 1, 0, 0, None],
    "cause": [None, "sids", "rds", None, None, None],
    "w": [1, 2, 0.5, 1, 1, 1],
}


def cells(source=BIRTHS, **options):
    return [tuple(row.values()) for row in jaxapc.aggregate(source, **options).table.to_pylist()]


def test_groups_are_left_closed_and_missing_is_a_level():
    assert cells(by="age:15..25/5") == [("<15", 1), ("20-24", 2), ("25+", 2), (None, 1)]


def test_every_row_is_accounted_for():
    found = jaxapc.aggregate(BIRTHS, event="died", where=["age > 14", "race != 'nobody'"])
    assert (found.rows.read, found.rows.counted) == (6, 2)
    assert found.rows.filtered == {"age > 14": 2, "race != 'nobody'": 1}
    assert found.rows.left_out == {"died is missing": 1}
    assert found.rows.undecided == {"--where age > 14": 1, "--where race != 'nobody'": 1}
    warned(found, "rows-left-out", rows=1, reason="died is missing")


def test_named_events_and_weights():
    found = jaxapc.aggregate(BIRTHS, event={"sids": "cause == 'sids'", "any": "cause is not null"}, weight="w")
    assert found.table.to_pylist() == [{"sids": 2, "any": 2.5, "exposure": 6.5}]
    assert found == jaxapc.aggregate(BIRTHS, event=["sids: cause == 'sids'", "any: cause is not null"], weight="w")


def test_a_date_that_is_cut_stands_for_its_year():
    dates = [datetime.date(1989, 12, 31), datetime.date(1990, 1, 1)]
    for column in (pa.array(dates), pa.array(dates).cast(pa.timestamp("ms")), pa.array(["31/12/1989", "01/01/1990"])):
        assert cells({"born": column}, by="born:1990") == [("<1990", 1), ("1990+", 1)]


def test_labels_are_ordered_by_their_numbers():
    labels = ["85+", "5-9 years", "<1", "10-14 years"]
    assert [row[0] for row in cells({"age": labels}, by="age")] == ["<1", "5-9 years", "10-14 years", "85+"]


def test_frames_streams_datasets_and_expressions():
    table = pa.table(BIRTHS)
    wanted = [("black", 1), ("white", 2), (None, 1)]
    for source in (pd.DataFrame(BIRTHS), pl.from_arrow(table), table.to_reader(2), pyarrow.dataset.dataset(table)):
        assert cells(source, by="race", where=pc.field("age") > 15) == wanted


def test_events_from_a_second_source():
    births = {"race": ["black", "white"], "n": [100, 900]}
    deaths = {"race": ["white", "black", "white", "other"], "cause": ["a", "a", "b", "a"]}
    found = jaxapc.aggregate(births, by="race", exposure="n", events_from=deaths)
    assert found.table.to_pydict() == {
        "race": ["black", "other", "white"],
        "events": [1, 1, 2],
        "exposure": [100, 0, 900],
    }
    warned(found, "events-without-exposure", events=1)
    assert cells(births, exposure="n", events_from=deaths, event="cause == 'b'") == [(1, 1000)]


def test_counts_are_exact_past_float_precision():
    assert cells({"n": [2**53, 1, 2**31]}, exposure="n") == [(2**53 + 1 + 2**31,)]


def test_more_than_two_to_the_31_rows():
    batch = pa.record_batch({"died": np.arange(1 << 20) % 1024 == 0})
    stream = pa.RecordBatchReader.from_batches(batch.schema, (batch for _ in range(2052)))
    assert cells(stream, event="died", threads=1) == [(2052 * 1024, 2052 << 20)]


def test_tables_that_fill_up_are_emptied_without_loss(monkeypatch):
    births, options = simulated(40_000), {"by": ["race", "birth_weight", "apgar5"], "event": "died"}
    wanted = jaxapc.aggregate(births, **options)
    monkeypatch.setattr(accumulators, "MOST_ROWS", 5000)
    assert jaxapc.aggregate(births, **options, batch_size=2000, threads=3) == wanted


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (BIRTHS, {"by": "rase"}, "no column 'rase'. Did you mean 'race'"),
        (BIRTHS, {"evnt": "died"}, "Did you mean 'event'"),
        (BIRTHS, {"by": ["age", "age:20"]}, "given twice"),
        (BIRTHS, {"by": "age:25,20"}, "edges must rise"),
        (BIRTHS, {"where": "age > 99"}, "No rows are left"),
        (BIRTHS, {"where": "__import__('os').getcwd() == 1"}, "cannot call functions"),
        (BIRTHS, {"where": "age = 3"}, "write == to compare"),
        (BIRTHS, {"where": "not " * 80 + "died"}, "nested more than"),
        (BIRTHS, {"event": {"race": "died"}, "by": "race"}, "two columns named 'race'"),
        (BIRTHS, {"threads": 0}, "at least 1"),
        (BIRTHS, {"missing": "agee=99"}, "Did you mean 'age'"),
        ({"died": [1, 2]}, {"event": "died"}, "holds 2, where only 0 and 1"),
        ({"died": [0, -1]}, {"event": "died"}, "holds -1"),
        ({"w": [1, -1]}, {"weight": "w"}, "A weight must be finite and not negative"),
        ({"w": [1, np.nan]}, {"weight": "w"}, "holds NaN"),
        ({"n": [2**62, 2**62]}, {"exposure": "n"}, "too large"),
        ({"events": [1], "exposure": [9]}, {}, "look like counts"),
        ({"a": pa.array([], pa.int8())}, {"by": "a"}, "has no rows"),
        ({"a": [1], "b": [1, 2]}, {"by": ["a", "b"]}, "differ in length"),
        ({"a": ["15-19"]}, {"by": "a:17"}, "cannot be split at 17"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        jaxapc.aggregate(source, **options)


def test_a_bad_value_in_a_filtered_row_is_no_error():
    assert cells({"died": [1, 0, 9], "w": [1, 1, -1]}, event="died", weight="w", where="died < 9") == [(1, 2)]


def test_an_absent_gpu_is_an_error():
    code = "import jaxapc\ntry: jaxapc.aggregate({'a': [1]}, device='gpu')\nexcept jaxapc.OptionError as e: print(e)"
    assert "finds no GPU" in python(code, JAX_PLATFORMS="cpu")


def test_the_hosts_settings_stay_as_they_were():
    code = """
import os, warnings, jax
warnings.simplefilter("ignore")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
before = dict(jax.config.values), dict(os.environ)
import jaxapc
assert not jax.live_arrays()
from tests.helpers import COUNTS, powers
assert jaxapc.fit_apc(powers(), by="race", **COUNTS).converged
after = dict(jax.config.values), {k: v for k, v in os.environ.items() if k in before[1] or k.startswith(("JAX", "XLA"))}
print(before == after, jax.numpy.ones(1).dtype)
"""
    assert python(code) == "True float32"
