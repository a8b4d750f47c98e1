"""Columns are narrowed as they are read for a count. No value may change on the way."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

import jaxapc
from jaxapc.sources.compact import compacted

ROWS = 600_003
LABELS = {
    "one word": (["", "a", "a\0", "ab", "métis", "hispanic", None], "hispanics"),
    "two words": (["hispanic", "hispanic black", "hispanic blacker", "x", None], "hispanic blacken"),
    "four words": (["non-hispanic black, born abroad.", "non-hispanic black"], "non-hispanic black, born abroad!"),
    "none at first": ([None], "white"),
}


def in_parts(array, length):
    return [array[start : start + length] for start in range(0, len(array), length)]


@pytest.mark.parametrize("length", [65_536, 100_001, ROWS])
@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
@pytest.mark.parametrize("case", LABELS)
def test_short_labels_that_differ_by_a_byte_are_told_apart(case, kind, length):
    labels, late = LABELS[case]
    picks = np.random.default_rng(0).integers(len(labels), size=ROWS)
    picks[[300_000, -9]] = len(labels)
    text = pa.array([*labels, late], kind).take(picks)[3:]
    assert compacted(in_parts(text, length)).dictionary_decode().equals(text)


def test_what_lies_under_a_null_is_no_label():
    whole = pa.array(["white", "black", "erased"]).take(np.arange(ROWS) % 3)
    valid = pa.array(np.arange(ROWS) % 3 < 2).buffers()[1]
    text = pa.Array.from_buffers(pa.string(), ROWS, [valid, *whole.buffers()[1:]])
    found = compacted([text])
    assert found.dictionary.to_pylist() == ["black", "white"] and found.dictionary_decode().equals(text)


@pytest.mark.parametrize("late", [[f"place {i}" for i in range(300)], ["x" * 3_000_000]], ids=["many", "long"])
def test_text_that_outgrows_the_kernel_is_left_as_it_is(late):
    assert compacted([pa.array(["a"] * 300_000), pa.array(late)]) is None


@pytest.mark.parametrize(("last", "fits"), [(32767, True), (32768, False), (65537, False), (-1, False), (None, False)])
def test_integers_are_narrowed_only_if_all_fit(last, fits):
    numbers = pa.concat_arrays([pa.array(np.arange(ROWS) % 3000), pa.array([last], pa.int64())])
    found = compacted(in_parts(numbers, 65_536))
    assert (found.type == pa.int16() and found.cast(pa.int64()).equals(numbers)) if fits else found is None


@pytest.mark.parametrize("damage", ["offsets", "bytes"])
@pytest.mark.parametrize("place", [777, 150_000])
def test_damaged_strings_in_a_large_batch_are_refused(damage, place):
    offsets, data = np.arange(200_001, dtype=np.int32), np.full(200_000, ord("a"), np.uint8)
    (offsets if damage == "offsets" else data)[place] = 255
    column = pa.Array.from_buffers(pa.string(), 200_000, [None, pa.py_buffer(offsets), pa.py_buffer(data)])
    with pytest.raises(jaxapc.DataError, match="Cannot read the table: In column 'name'"):
        jaxapc.aggregate({"name": column}, by="name")


@pytest.mark.parametrize("form", ["feather", "short batches", "parquet"])
def test_counts_equal_pandas_when_only_some_batches_narrow(form, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "race": rng.choice(["white", "black"], ROWS),
            "grams": rng.choice([500, 3000, 30_000], ROWS),
            "births": rng.integers(20_000, 30_000, ROWS),
            "died": rng.integers(2, size=ROWS),
        }
    )
    frame.loc[ROWS - 5, ["race", "grams", "births"]] = "other", 70_000, 5_000_000
    frame.loc[300_000, "grams"] = 99_999
    if form == "parquet":
        pq.write_table(pa.table(frame), path := tmp_path / "a.parquet", row_group_size=200_000)
    else:
        feather.write_feather(frame, path := tmp_path / "a.feather", chunksize=None if form == "feather" else 2048)
    options = {"derive": "square = grams * grams", "missing": "grams=99999", "where": "grams < 80000"}
    cells = jaxapc.aggregate(path, by=["race", "square"], event="died", weight="births", batch_size=200_000, **options)
    kept = frame[frame.grams < 80_000].eval("square = grams * grams \n deaths = died * births")
    wanted = kept.groupby(["race", "square"])[["deaths", "births"]].sum().reset_index()
    assert sorted(cells.table.to_pandas().to_numpy().tolist()) == wanted.to_numpy().tolist()
