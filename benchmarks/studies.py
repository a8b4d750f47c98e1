"""The five packaged studies, in one run."""

import shutil
from collections.abc import Iterator
from functools import partial

import pyarrow.parquet as pq

import jaxapc
from benchmarks.measure import Bench, Figure, timed
from jaxapc.study.file import PAPERS
from jaxapc.synthetic.studies import mortality_table, write_studies


def studies(bench: Bench) -> Iterator[Figure]:
    if not ((folder := bench.data / f"studies_{bench.rows}") / "mortality_table.csv").exists():
        write_studies(folder, bench.rows, seed=0)
    shutil.rmtree(cache := bench.data / "cells", ignore_errors=True)
    records = sum(pq.read_metadata(path).num_rows for path in folder.glob("*.parquet")) + len(mortality_table(0))
    for title, rows in (("first run", records), ("second run", 0)):
        seconds, results = timed(partial(jaxapc.run_study, PAPERS, data=folder, cache=cache, device=bench.device))
        assert results.rows_read == rows and not results.errors
        note = f"{len(results)} analyses, {rows:,} records read, {'all' if results.converged else 'NOT all'} converged"
        yield Figure(f"Five studies without figures, {title}", seconds, "s", better=None, note=note)
