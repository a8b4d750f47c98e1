"""Measure jaxapc against its peers. Answers are checked, and a wrong one stops the run."""

import argparse
import json
import sys
import warnings
from pathlib import Path

import jaxapc
from benchmarks import apc, cdd, convert, counting, hazard, records, report, studies
from benchmarks.measure import Bench, Figure
from jaxapc.datasets.simulate.command import ROWS

_USUAL = (
    counting.counting,
    counting.as_users_have_them,
    counting.text,
    counting.awkward,
    counting.growth,
    apc.process,
    apc.figures,
    apc.apc,
    records.records,
    records.records_growth,
    hazard.hazard,
    cdd.cdd,
    convert.convert,
    studies.studies,
    studies.demo,
)
_SUITES = {suite.__name__: suite for suite in (*_USUAL, cdd.inference)}


def main() -> int:
    here = Path(__file__).parent
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*_SUITES, "all"], help="inference runs only if named")
    parser.add_argument("--rows", type=int, default=ROWS, help="the targets are for the default")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--device", choices=("auto", "cpu", "gpu"), default="auto")
    parser.add_argument("--data", type=Path, default=here / "data", help="where the inputs are kept (about 18 GB)")
    parser.add_argument("--json", type=Path, default=here / "results" / "latest.json", help="where to save this run")
    parser.add_argument("--compare", type=Path, metavar="JSON", help="exit with 1 if worse than this saved run")
    parser.add_argument("--tolerance", type=float, default=0.25, help="the share by which a figure may worsen")
    options = parser.parse_args()
    saved = json.loads(options.compare.read_text()) if options.compare else None
    if saved and saved["rows"] != options.rows:
        parser.error(f"{options.compare} is a run of {saved['rows']:,} rows")
    names = _SUITES if "all" in (options.only or ()) else options.only or [suite.__name__ for suite in _USUAL]
    bench = Bench(options.data.absolute(), options.rows, options.repeats, options.device)
    bench.data.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jaxapc.JaxapcWarning)

    print(json.dumps(report.conditions(bench)), "", report.HEADER, sep="\n", flush=True)
    figures: list[Figure] = []
    for figure in (figure for name in names for figure in _SUITES[name](bench)):
        figures.append(figure)
        print(report.line(figure), flush=True)
        report.save(options.json, bench, figures)
    worse = report.regressions(figures, saved, options.tolerance) if saved else []
    print("", *(f"Regression. {text}" for text in worse), f"Saved in {options.json}", sep="\n")
    return 1 if worse else 0


if __name__ == "__main__":
    sys.exit(main())
