"""Reference data, tolerances, and small tools for reading results."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from jaxapc.demo.powers import published
from jaxapc.results.tables import select

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
REFERENCE = ROOT / "tests" / "reference"

ESTIMATE = {"rtol": 0, "atol": 1e-8}
STATISTIC = {"rtol": 1e-6, "atol": 1e-12}  # also standard errors; atol only admits an exact zero
SPLINE = {"rtol": 1e-8, "atol": 1e-14}

COUNTS = {"age": "age", "period": "period", "event": "events", "exposure": "exposure"}


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is other people's data, kept outside the project in ../shared")
    return SHARED / name


def expected(name):
    shipped = REFERENCE / f"{name}.json"
    return json.loads((shipped if shipped.exists() else shared(f"reference/expected/{name}.json")).read_text())


def powers(race=None):
    frame = published().to_pandas().rename(columns={"deaths": "events", "births": "exposure"})
    return frame if race is None else frame[frame.race == race].reset_index(drop=True)


def rows(table, **wanted):
    assert set(wanted) <= set(table.column_names)
    found = select(table, **wanted).to_pandas()
    assert len(found), f"no rows with {wanted}"
    return found


def one(table, **wanted):
    found = rows(table, **wanted)
    assert len(found) == 1
    return found.iloc[0]


def close(actual, wanted, tolerance=STATISTIC):
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(wanted, float), **tolerance)


def same_tables(first, second, rtol=1e-9):
    assert list(first.tables) == list(second.tables)
    for name, table in first.tables.items():
        pd.testing.assert_frame_equal(
            table.to_pandas(), second.tables[name].to_pandas(), rtol=rtol, atol=1e-11, obj=name
        )


def prose(result):
    """The printed summary, on one line."""
    return " ".join(repr(result).split())


def codes(result):
    return [notice.code for notice in result.notices]


def warned(result, code, **facts):
    """The result's notice with this code and these facts."""
    for notice in result.notices:
        if notice.code == code and all(notice.facts.get(name) == value for name, value in facts.items()):
            if notice.remedies:
                from tests.api.remedies import CASES

                assert code in {case.code for case in CASES}, f"Add {code} to tests/api/remedies.py"
            return notice
    raise AssertionError(f"No {code} with {facts} among {[(n.code, n.facts) for n in result.notices]}")


def python(code, **environment):
    """Run code in a new interpreter, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def simulated(rows, seed=0):
    import pyarrow as pa

    from jaxapc.datasets.simulate import births

    return pa.Table.from_batches(births.batches(births.births, births.YEARS, rows, seed))


@st.composite
def damaged(draw, content):
    """The bytes, with some cut off, removed, overwritten or put in."""
    pieces = st.binary(min_size=1, max_size=4) | st.sampled_from(
        [b'"', b"\n", b",", b"\r", b"\0", b"\xff", b"-", b"9" * 30]
    )
    for _ in range(draw(st.integers(1, 3))):
        at, piece = draw(st.integers(0, len(content))), draw(pieces)
        before, after = content[:at], content[at:]
        content = draw(
            st.sampled_from([before + piece + after[len(piece) :], before + piece + after, before + after[9:], before])
        )
    return content
