"""Counters of 16 bits never change a count."""

import numpy as np
import pyarrow as pa
import pytest

import jaxapc
from jaxapc.engine.counting import accumulators, scan


@pytest.mark.parametrize(("heap", "once", "scans"), [(0, False, 1), (140_000, False, 2), (140_000, True, 1)])
def test_a_heap_after_an_even_start_is_counted_again(monkeypatch, heap, once, scans):
    even = np.random.default_rng(0).integers(0, 1100, (2, 600_000), np.int16)
    a, b = np.hstack([even, np.full((2, heap), 7, np.int16)])
    narrowed, narrow = [], accumulators.Dense._narrow
    monkeypatch.setattr(accumulators.Dense, "_narrow", lambda t: narrow(t) or narrowed.append(t.totals.rows.dtype))
    made, once_over = [], scan._scan
    monkeypatch.setattr(scan, "_scan", lambda *args, **more: made.append(1) or once_over(*args, **more))
    table = pa.table({"a": a, "b": b})
    cells = jaxapc.aggregate(table.to_reader() if once else table, by=["a", "b"], threads=1, batch_size=300_000).table
    expected = np.unique(1100 * a.astype(int) + b, return_counts=True)[1]
    assert np.array_equal(cells["exposure"], expected)
    assert (narrowed, len(made)) == ([] if once else [np.uint16], scans)
