"""The engine against a group-by in plain Python, over random schemas, nulls, chunkings and formats."""

import bisect
import datetime
import itertools
from collections import defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxapc

WORDS = ["white", "black", "", "é", "a b", "15-19", "x" * 40]


def random_column(rng, kind, rows):
    values = {
        "small": lambda: rng.integers(-3, 9, rows).tolist(),
        "wide": lambda: (rng.integers(-4, 4, rows) * 10**11).tolist(),
        "spread": lambda: rng.integers(0, 30000, rows).tolist(),
        "fraction": lambda: (rng.integers(-8, 8, rows) / 4).tolist(),
        "flag": lambda: (rng.random(rows) < 0.4).tolist(),
        "text": lambda: rng.choice(WORDS, rows).tolist(),
        "date": lambda: [
            datetime.date(1990, 1, 1) + datetime.timedelta(int(d)) for d in rng.integers(0, 9, rows) * 200
        ],
    }[kind]()
    return [
        None if absent else value
        for value, absent in zip(values, rng.random(rows) < rng.choice([0, 0.1, 0.9]), strict=True)
    ]


def stored(rng, kind, values):
    """In one of the types that a writer might have chosen, and as a slice of a longer array."""
    types = {
        "small": [pa.int8(), pa.int32(), pa.int64(), pa.float32(), pa.float64()],
        "wide": [pa.int64(), pa.float64()],
        "spread": [pa.int16(), pa.uint32()],
        "fraction": [pa.float32(), pa.float64()],
        "flag": [pa.bool_()],
        "text": [pa.string(), pa.large_string(), pa.string_view()],
        "date": [pa.date32()],
    }[kind]
    chosen, lead = types[rng.integers(len(types))], int(rng.integers(0, 11))
    array = pa.array([None] * lead + values, chosen)
    if chosen in (pa.string(), pa.int32()) and rng.random() < 0.5:
        array = array.dictionary_encode()
    return array[lead:]


@pytest.mark.parametrize("seed", range(24))
def test_counts_equal_a_plain_group_by(seed, tmp_path):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(50, 1500))
    kinds = {
        f"v{i}": str(rng.choice(["small", "wide", "spread", "fraction", "flag", "text", "date"]))
        for i in range(rng.integers(1, 5))
    }
    by = list(kinds)
    kinds |= {"age": "fraction", "level": "small", "died": "flag"}
    columns = {name: random_column(rng, kind, rows) for name, kind in kinds.items()}
    columns["died"][0], columns["level"][0] = True, 5
    weights = rng.integers(0, 4, rows).tolist() if seed % 2 else [1] * rows
    edges, labels = [-1, 0, 0.5], ["<-1", "[-1, 0)", "[0, 0.5)", "0.5+"]

    wanted, filtered, left_out = defaultdict(lambda: [0, 0]), 0, 0
    for i in range(rows):
        age, level, died = (columns[name][i] for name in ("age", "level", "died"))
        if level is None or level < 0:
            filtered += 1
        elif died is None:
            left_out += 1
        else:
            cell = wanted[
                (*(columns[name][i] for name in by), None if age is None else labels[bisect.bisect_right(edges, age)])
            ]
            cell[0] += died * weights[i]
            cell[1] += weights[i]

    sources, cuts = [], [0, *sorted(rng.integers(0, rows, 3).tolist()), rows]
    for i, (start, end) in enumerate(itertools.pairwise(cuts)):
        part = pa.table(
            {n: stored(rng, kinds[n], values[start:end]) for n, values in columns.items()}
            | {"w": pa.array(weights[start:end], pa.int16())}
        )
        path, form = tmp_path / f"{i}.data", rng.integers(3)
        if form == 0:
            pq.write_table(
                part.cast(
                    pa.schema([f.with_type(pa.string()) if f.type == pa.string_view() else f for f in part.schema])
                ),
                path,
                row_group_size=97,
            )
        elif form == 1:
            with pa.ipc.new_file(path, part.schema) as writer:
                writer.write_table(part, max_chunksize=61)
        sources.append(part if form == 2 else path)
    cells = jaxapc.aggregate(
        sources,
        by=[*by, "age:-1,0,0.5"],
        event="died",
        where="level >= 0",
        weight="w" if seed % 2 else None,
        batch_size=int(rng.choice([129, 1000, 10**6])),
        threads=int(rng.integers(1, 4)),
    )
    found = {tuple(row.values())[:-2]: [row["events"], row["exposure"]] for row in cells.table.to_pylist()}
    assert found == wanted
    assert len(cells) == len(wanted)
    assert (cells.rows.read, sum(cells.rows.filtered.values()), sum(cells.rows.left_out.values())) == (
        rows,
        filtered,
        left_out,
    )


@pytest.mark.parametrize(("variables", "levels"), [(13, 6), (9, 300)], ids=["hashed", "past 64 bits"])
def test_only_the_combinations_that_occur_are_counted(variables, levels):
    rng = np.random.default_rng(1)
    distinct = rng.integers(0, levels, (40_000, variables), np.int16)
    picks = rng.integers(0, len(distinct), 200_000)
    table = pa.table({f"v{i}": distinct[picks, i] for i in range(variables)} | {"died": picks % 7 == 0, "w": picks % 3})
    by = table.column_names[:variables]
    cells = jaxapc.aggregate(table, by=by, event="died", weight="w", batch_size=70_000).table
    wanted = (
        table.append_column("d", pa.array((picks % 7 == 0) * (picks % 3)))
        .group_by(by)
        .aggregate([("d", "sum"), ("w", "sum")])
    )
    assert [c.to_pylist() for c in cells.columns] == [
        c.to_pylist() for c in wanted.sort_by([(n, "ascending") for n in by]).columns
    ]


def test_a_continuous_variable_keeps_every_value():
    values = np.random.default_rng(2).random(300_000)
    cells = jaxapc.aggregate({"x": np.tile(values, 2)}, by="x", batch_size=100_000).table
    assert np.array_equal(cells["x"], np.sort(values))
    assert set(cells["exposure"].to_pylist()) == {2}
