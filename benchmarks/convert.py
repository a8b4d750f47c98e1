"""Convert fixed-width records, against pandas.read_fwf and a Polars script that slices out the same fields."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq

import jaxapc
from benchmarks.measure import US, Bench, Figure, in_new_process, race, speedup
from jaxapc.base.atomic import replacing
from jaxapc_schema.fields import code_of, fields
from jaxapc_schema.layouts import layout_of

_YEAR, _DISTINCT = 1998, 50_000
_LAYOUT = layout_of("linked", _YEAR)
assert _LAYOUT
_SPANS, _LENGTH = {name: spans[0] for name, spans in _LAYOUT.spans.items()}, _LAYOUT.lengths[0]


def _records(bench: Bench, rows: int) -> Path:
    """Each field is drawn evenly from its code list, and one birth in a hundred is a death."""
    if (path := bench.data / f"linked_den_{rows}.dat").exists():
        return path
    rng, lines = np.random.default_rng(0), np.full((_DISTINCT, _LENGTH + 2), ord(" "), np.uint8)
    lines[:, -2:], died = (13, 10), rng.random(_DISTINCT) < 0.01
    fixed = {
        "year": [str(_YEAR)],
        "residence_status": ["1", "2"],
        "record_weight": ["1.000000"],
        "cause_icd9": ["7980", "769 "],
    }
    for name, span in _SPANS.items():
        field, width = fields()[name], 1 if fields()[name].flags else span.stop - span.start
        listed = (f"{number:0{width}}" for number in range(10 ** min(width, 4)))
        texts = fixed.get(name) or [text for text in listed if field.is_known(text) and code_of(text) != 0]
        drawn = np.array(texts, "S").take(rng.integers(len(texts), size=(_DISTINCT, (span.stop - span.start) // width)))
        if field.flags:  # anomalies are rare
            drawn = np.where(rng.random(drawn.shape) < 0.002, b"1", b"2")
        kept = died if name.startswith(("age_at_death", "cause")) else slice(None)
        lines[kept, span] = drawn.view(np.uint8)[kept]
    lines[:, 0] = np.where(died, ord("1"), ord("2"))
    with replacing(path) as draft, draft.open("wb") as file:
        for start in range(0, rows, 500_000):
            file.write(lines[rng.integers(_DISTINCT, size=min(500_000, rows - start))].tobytes())
    return path


def convert(bench: Bench) -> Iterator[Figure]:
    out, (small, large) = bench.data / "converted", (_records(bench, bench.share(n)) for n in (4_000_000, 12_000_000))

    def ours() -> None:
        shutil.rmtree(out, ignore_errors=True)
        jaxapc.convert(small, out=out)

    def theirs() -> Any:
        return pd.read_fwf(small, colspecs=[(s.start, s.stop) for s in _SPANS.values()], names=list(_SPANS))

    def sliced() -> Any:
        """It writes the raw codes, with no check and no recoding."""
        lines = pl.scan_csv(small, has_header=False, separator="\x1f", quote_char=None, schema={"line": pl.String})
        texts = {name: pl.col("line").str.slice(s.start, s.stop - s.start) for name, s in _SPANS.items()}
        numbers = {
            name: texts[name].cast(pl.Int16, strict=False) for name, s in _SPANS.items() if s.stop - s.start <= 4
        }
        lines.select(**texts | numbers).sink_parquet(written := bench.data / "sliced.parquet")
        return pl.scan_parquet(written)

    def check(name: str, frame: Any, _: None) -> None:
        if name != US:
            frame = frame.collect().to_pandas() if isinstance(frame, pl.LazyFrame) else frame
            table = pq.read_table(out / f"linked_{_YEAR}.parquet")
            for column, raw in (("birth_weight", frame.birth_weight_g), ("died", frame.match_status == 1)):
                assert np.array_equal(table[column].to_numpy(), raw)

    timings = race({US: ours, "polars": sliced, "pandas.read_fwf": theirs}, 3, check)
    for peer, target in (("polars", None), ("pandas.read_fwf", 20)):
        yield speedup(f"Convert 4 million records, against {peer}", {n: timings[n] for n in (US, peer)}, target)
    peaks = []
    for path in (small, large):
        shutil.rmtree(out, ignore_errors=True)
        work = f"jaxapc.convert({str(path)!r}, out={str(out)!r})"
        peaks.append(in_new_process(bench, "import jaxapc", work)[2])
    note = f"{peaks[1]:.0f} MB against {peaks[0]:.0f} MB"
    yield Figure("Convert three times the records: peak memory", peaks[1] / peaks[0], better="lower", note=note)
