"""The harness's own logic. Nothing here is timed."""

import json

import pyarrow as pa
import pytest

from benchmarks import counting, inputs, report
from benchmarks.measure import Bench, Figure, same_counts


def test_a_saved_run_shows_regressions(tmp_path):
    def figures(ratio, memory):
        return [
            Figure("ratio", ratio),
            Figure("memory", memory, "MB", better="lower"),
            Figure("time", memory, "s", better=None),
        ]

    report.save(tmp_path / "run.json", Bench(tmp_path, 10, 1, "cpu"), figures(4, 300))
    saved = json.loads((tmp_path / "run.json").read_text())
    assert report.regressions(figures(3.1, 390), saved, 0.25) == report.regressions(figures(9, 100), saved, 0.25) == []
    assert report.regressions(figures(2.9, 410), saved, 0.25) == [
        "ratio: 2.9x, and was 4x",
        "memory: 410 MB, and was 300 MB",
    ]


@pytest.mark.parametrize("suffix", ["arrow", "parquet"])
def test_every_peer_counts_as_we_do_and_a_wrong_count_is_caught(suffix, tmp_path):
    bench = Bench(tmp_path, 50_000, 1, "auto")
    ours, *theirs = (
        run() for run in counting._contenders(bench, inputs.births(bench, suffix), ["race", "birth_weight"]).values()
    )
    assert len(theirs) >= 3
    for table in theirs:
        same_counts("peer", table, ours)
    with pytest.raises(AssertionError, match="count differently"):
        same_counts("peer", ours.set_column(2, "events", pa.array(ours["events"].to_numpy()[::-1])), ours)
