"""What earlier releases saved still opens, and their public names still exist. The samples must never be remade."""

import gzip
import inspect
import json
import pickle
from datetime import date
from operator import attrgetter, methodcaller
from pathlib import Path

import pytest

import jaxapc
from jaxapc.cli.commands import COMMANDS
from jaxapc.language.options import options_of
from jaxapc.study.analyses import RESULTS
from tests.helpers import close, one

SAMPLES = Path(__file__).parent / "version_1"
CELLS = [
    {"sex": "female", "mother_age": "<30", "events": 1, "exposure": 2},
    {"sex": "male", "mother_age": "30+", "events": 0, "exposure": 1},
]


def public_surface():
    names = [*jaxapc.__all__]
    names += [
        f"{c.__name__}.{n}" for c in (jaxapc.Cells, jaxapc.Result, jaxapc.StudyResult) for n in vars(c) if n[0] != "_"
    ]
    for name in jaxapc.kernels.__all__:
        names.append(f"kernels.{name}({', '.join(inspect.signature(getattr(jaxapc.kernels, name)).parameters)})")
    tables = {
        f"{r._command}.{name}": list(layout.fields()) for r in RESULTS.values() for name, layout in r._layouts.items()
    }
    return {
        "python": names,
        **{name: [o.name for o in options_of(c.options)] for name, c in COMMANDS.items()},
        **tables,
    }


@pytest.mark.parametrize("release", ["version_1", "4706f37"])
def test_no_public_name_has_gone(release):
    now = public_surface()
    for line in (SAMPLES.with_name(release) / "surface.jsonl").read_text().splitlines():
        place, names = json.loads(line)
        assert set(names) <= set(now[place]), place


@pytest.mark.parametrize("name", ["cells.parquet", "cells.arrow", "study/counts"])
def test_cells(name):
    cells = jaxapc.load(SAMPLES / name)
    assert (cells.table.to_pylist(), cells.rows.read) == (CELLS, 3)


def test_converted_records_and_a_study_file(tmp_path):
    assert jaxapc.run_study(SAMPLES / "study.toml", cache=tmp_path)["counts"].table.to_pylist() == CELLS
    with pytest.raises(jaxapc.DataError, match="deaths alone"):
        jaxapc.fit_cdd(SAMPLES / "deaths_1996.parquet", event="died")


@pytest.mark.parametrize("name", ["table.parquet", "table.arrow"])
def test_converted_tables(name):
    """From a Stata file with labels, and from a text file with codes."""
    labelled = jaxapc.aggregate(SAMPLES / f"stata_{name}", by="race", event="died", where="race <= 2").table
    assert labelled.to_pydict() == {"race": ["white", "black"], "events": [1, 1], "exposure": [2, 1]}
    coded = jaxapc.aggregate(SAMPLES / f"text_{name}", by=["county", "born"], event="died", where="county < '1'").table
    assert coded.to_pylist() == [{"county": 6037, "born": date(1990, 1, 31), "events": 1, "exposure": 2}]


def test_results():
    close(one(jaxapc.load(SAMPLES / "apc.zip").summary).events, 351_221)
    life_table = jaxapc.load(SAMPLES / "study")["hazard"].life_table
    close(life_table["survival_end"], [1, 2 / 3, 2 / 3])


@pytest.mark.parametrize("name", ["apc", "hazard", "decompose", "cdd", "rates"])
def test_results_still_print_and_draw(name):
    result = jaxapc.load(SAMPLES / f"{name}.zip")
    assert "rows read" in repr(result) and result.plot().axes


def unpickled(name):
    return pickle.loads(gzip.decompress((SAMPLES / "pickles" / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["apc", "hazard", "decompose", "cdd"])
def test_pickled_results(name, tmp_path):
    result, loaded = unpickled(name), jaxapc.load(SAMPLES / f"{name}.zip")
    assert type(result) is type(loaded) and repr(result) == repr(loaded) and result.plot().axes
    result.save(tmp_path, figures=False)
    assert jaxapc.load(tmp_path).tables == result.tables == loaded.tables


def test_other_pickles():
    cells, study = unpickled("cells"), unpickled("study")
    assert cells == study["counts"] == jaxapc.load(SAMPLES / "cells.parquet")
    assert jaxapc.aggregate(cells + cells, by="mother_age").table["exposure"].to_pylist() == [4, 2]
    assert "hazard" in repr(study) and study.converged
    assert isinstance(unpickled("error"), jaxapc.DataError) and unpickled("function") is jaxapc.fit_apc


@pytest.mark.parametrize("name", ["regress", "apc"])
def test_results_of_version_2_predict(name):
    path = SAMPLES.with_name("version_2") / name
    pickled = pickle.loads(gzip.decompress(path.with_suffix(".pickle.gz").read_bytes()))
    for result in (jaxapc.load(path.with_suffix(".zip")), pickled):
        assert "rows read" in repr(result) and len(result.covariance) == len(result.effects) ** 2
        close(
            result.predict({"age": [20, 30], "period": 2005})["estimate"], [0.02, 0.04]
        )  # both fit the counts exactly
        close(one(result.contrast({"age=20": 1, "age=25": -2, "age=30": 1})).ratio, 2 * 4 / 3**2)


def test_results_of_version_3_keep_their_corrections_for_small_numbers():
    result = jaxapc.load(SAMPLES.with_name("version_3") / "regress.zip")
    for level, limits in (("rare", [0.131094, 9.129293]), ("teaching", [0.883102, 1.395562])):  # as they were fitted
        row = one(result.contrast({f"level={level}": 1}))
        assert [round(row.ratio_low, 6), round(row.ratio_high, 6)] == limits


def test_suppressed_cells_keep_their_blanks():
    cells = jaxapc.load(SAMPLES.with_name("version_3") / "suppressed_cells.parquet")
    assert cells.table["events"].to_pylist() == [None, 0, 23, None, 611]
    with pytest.raises(jaxapc.DataError, match="cannot be added up"):
        cells + cells


def test_results_of_version_1_say_what_they_cannot_do():
    for result in (jaxapc.load(SAMPLES / "apc.zip"), unpickled("apc")):
        for ask in (attrgetter("covariance"), methodcaller("contrast", {"age=20": 1}), methodcaller("predict", {})):
            with pytest.raises(jaxapc.DataError, match="saved by an earlier jaxapc, which kept no covariance"):
                ask(result)
