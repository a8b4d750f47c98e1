"""The five packaged studies: in one run, again from their saved cells, and as the demo."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

import jaxapc
from benchmarks.measure import Bench, Figure, output_of, timed
from jaxapc.datasets.simulate.studies import mortality_table, write_studies
from jaxapc.study.file import PAPERS


def _tables(product: Any) -> list[str]:
    """As text, in which NaN equals NaN."""
    tables = [product.table] if isinstance(product, jaxapc.Cells) else product.tables.values()
    return [table.to_pandas().to_csv(float_format="%.6g") for table in tables]


def studies(bench: Bench) -> Iterator[Figure]:
    if not ((folder := bench.data / f"studies_{bench.rows}") / "mortality_table.csv").exists():
        write_studies(folder, bench.rows, seed=0)
    shutil.rmtree(cache := bench.data / "cells", ignore_errors=True)
    records = sum(pq.read_metadata(path).num_rows for path in folder.glob("*.parquet")) + len(mortality_table(0))
    run = partial(jaxapc.run_study, PAPERS, data=folder, cache=cache, device=bench.device)
    (seconds, first), (seconds_again, second) = timed(run), timed(run)
    assert (first.rows_read, second.rows_read) == (records, 0) and not first.errors
    for name in first:
        assert _tables(first[name]) == _tables(second[name]), f"{name} differs when refitted from saved cells"
    note = f"{len(first)} analyses, {records:,} records read, {'all' if first.converged else 'NOT all'} converged"
    yield Figure("Five studies without figures, first run", seconds, "s", better=None, note=note)
    yield Figure("Five studies without figures, second run", seconds_again, "s", better=None, note="no records read")


def demo(bench: Bench) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory(dir=bench.data) as name:
        out = Path(name) / "out"
        words = [sys.executable, "-m", "jaxapc", "demo", "--studies", "--device", bench.device, "--out", out]
        seconds, _ = timed(lambda: output_of(words, bench.environment | {"XDG_CACHE_HOME": name}))
        note = f"{len(list(out.rglob('*.png')))} figures"
    yield Figure("jaxapc demo --studies, with no compiled kernels", seconds, "s", better=None, note=note)
