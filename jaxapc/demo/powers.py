"""Rebuild the individual births behind Powers's published tables, stream them back, and fit his model."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from jaxapc.analyses.aggregate import AggregateOptions
from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.base.atomic import replacing
from jaxapc.base.calls import one_call
from jaxapc.base.progress import hint
from jaxapc.demo.inputs import shipped
from jaxapc.engine.cells.cells import Cells
from jaxapc.errors import OutputError
from jaxapc.language.display import text_table
from jaxapc.results.result import Result
from jaxapc.results.tables import floats, select
from jaxapc.study.analyses import AGGREGATE, APC

_BATCH_ROWS = 1 << 20
_RACES = ["white", "black"]
IN_THE_PAPER = {
    "Period span per 1,000, black": 5.37,
    "Period span per 1,000, white": 4.78,
    "Central ratio, black to white": 1.93,
}


def published() -> pa.Table:
    return shipped("powers_2013")


def rebuilt(table: pa.Table) -> Iterator[pa.RecordBatch]:
    """Yield each batch is a draw without replacement from the births that remain, so the whole is a uniform shuffle."""
    rng, deaths = np.random.default_rng(2013), table["deaths"].to_numpy()
    remaining = np.concatenate([table["births"].to_numpy() - deaths, deaths])
    race = np.tile(np.array([_RACES.index(name) for name in table["race"].to_pylist()], np.int8), 2)
    age, period = (
        np.tile(table["age"].to_numpy().astype(np.int8), 2),
        np.tile(table["period"].to_numpy().astype(np.int16), 2),
    )
    while remaining.any():
        drawn = rng.multivariate_hypergeometric(remaining, min(_BATCH_ROWS, remaining.sum()))
        remaining -= drawn
        kinds = rng.permutation(np.repeat(np.arange(len(drawn)), drawn))
        columns = pa.DictionaryArray.from_arrays(race[kinds], _RACES), age[kinds], period[kinds], kinds >= len(table)
        yield pa.record_batch(list(columns), names=["race", "age", "period", "died"])


def count_rebuilt(device: str) -> tuple[Cells, list[float]]:
    """Return the cells, and the seconds that a first and a second pass took."""
    with tempfile.TemporaryDirectory(prefix="jaxapc-demo-") as folder, one_call():
        path, stream = Path(folder) / "births.arrow", rebuilt(published())
        try:
            first = next(stream)
            with pa.OSFile(str(path), "wb") as file, pa.ipc.new_file(file, first.schema) as writer:
                writer.write_batch(first)
                for batch in stream:
                    writer.write_batch(batch)
        except OSError as error:
            raise OutputError(
                f"Cannot write 260 MB of births to {folder}: {error}. Set TMPDIR to a larger disk."
            ) from None
        options = AggregateOptions(path, by=["race", "age", "period"], event="died", device=device)  # type: ignore[arg-type]
        seconds = []
        for _ in range(2):
            started = time.perf_counter()
            cells = AGGREGATE.run(options)
            seconds.append(time.perf_counter() - started)
    return cells, seconds


def headline(result: Result, race: str = "race") -> list[float]:
    """Return the fit's figures in the order of `IN_THE_PAPER`. `race` names the column of the compared groups."""
    periods = select(result.rates, term="period")
    spans = [np.ptp(floats(select(periods, **{race: group}), "rate")) for group in ("black", "white")]
    return [*spans, floats(select(result.contrasts, kind="between", term="intercept"), "ratio")[0]]


def run_demo(device: str, plot: Path) -> str:
    from jaxapc.base.runtime import choose_devices, describe_devices, why_no_card
    from jaxapc.results.figures import write_figure

    described = describe_devices(choose_devices(device)[:1])
    if device == "auto" and (reason := why_no_card()):
        hint(f"The GPU could not start, so the demo runs on the CPU. JAX says: {reason}.")
    cells, (cold, warm) = count_rebuilt(device)
    order = [(name, "ascending") for name in ("race", "age", "period")]
    expected = published().select(["race", "age", "period", "deaths", "births"]).sort_by(order)
    if cells.table.rename_columns(expected.column_names).sort_by(order) != expected:
        raise AssertionError("The counts differ from the published tables, which is a fault in jaxapc.")
    result = APC.run(ApcOptions(cells, age="age", period="period", compare="race", device=device))  # type: ignore[arg-type]
    with replacing(plot) as draft:
        write_figure(result.plot("rates"), draft)
    figures = {
        "": list(IN_THE_PAPER),
        "paper": [f"{v:.2f}" for v in IN_THE_PAPER.values()],
        "jaxapc": [f"{v:.2f}" for v in headline(result)],
    }
    trends = select(result.sensitivity, race="white")[1:4].select(["choice", "cohort_trend"])
    rows = cells.rows.read
    return "\n".join(
        [
            "Infant mortality by mother's age, period and cohort, US 1983-2002 (Powers 2013)\n",
            f"These {rows:,} birth records are not the originals: they were rebuilt from the counts published in the",
            "paper's Tables 1 and 2, shuffled, and written to a temporary Arrow file, which is now deleted.\n",
            f"Counted on the {described} in {warm:.2f} s: {rows / warm:,.0f} records per second",
            f"(the first pass, with compiling, took {cold:.2f} s). All {len(cells)} cells equal the "
            "published tables.\n",
            text_table(pa.table(figures)),
            "The paper prints 1.93; its own tables give 1.938.\n",
            "The linear trends depend on how the model is identified. For white mothers, in log rate per year:",
            text_table(trends),
            f"\nThe figure, like the paper's Figure 2a, is in {plot.absolute()}",
        ]
    )
