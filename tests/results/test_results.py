"""Results for people and for pipelines."""

import functools
import html
import pickle
import re

import pandas as pd
import pyarrow as pa
import pytest

import jaxapc
from tests.helpers import COUNTS, powers, same_tables, simulated

HOSTILE = '<img src=x onerror="document.title=1">$\\frac_'


@functools.cache
def result_of(kind):
    births, died = simulated(300_000), {"event": "died"}
    if kind == "apc":
        frame = powers().replace({"race": {"black": HOSTILE, "white": "=1+1"}})
        return jaxapc.fit_apc(frame, compare="race", assume="period trend does not rise", **COUNTS)
    if kind == "thirteen":
        frame = pd.concat(powers("white").assign(region=i, events=lambda f, i=i: f.events * i) for i in range(1, 14))
        return jaxapc.fit_apc(frame, by="region", method="median-polish", **COUNTS)
    if kind == "hazard":
        return jaxapc.fit_hazard(births, time="age_at_death_hours", each=["race", "apgar5:5,9"], **died)
    if kind == "decompose":
        return jaxapc.decompose(births, between="sex=male,female", adjust="race", **died)
    return jaxapc.fit_cdd(births, covariate="mother_age", **died)


@pytest.mark.parametrize("by", [None, "sex"])
@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (jaxapc.fit_apc, {"age": "mother_age:20..40/5", "period": "year:1988..1998/5"}),
        (jaxapc.fit_hazard, {"time": "age_at_death_hours"}),
        (jaxapc.decompose, {"between": "married=true,false", "adjust": "race"}),
        (jaxapc.fit_cdd, {"where": "birth_weight is not null"}),
    ],
)
def test_sound_data_draw_no_warning(fit, options, by):
    assert fit(simulated(300_000), event="died", by=by, **options).warnings == ()


def test_cells_that_are_left_out_are_not_called_rows():
    cells = jaxapc.aggregate(simulated(300_000), by=["birth_weight", "sex"], event="died")
    assert jaxapc.fit_cdd(cells).warnings == ("2 cells left out: birth_weight is missing.",)


@pytest.mark.parametrize("kind", ["apc", "thirteen", "hazard", "decompose", "cdd"])
def test_a_result_saves_loads_pickles_and_draws(kind, tmp_path):
    result = result_of(kind)
    result.save(tmp_path)
    for other in (jaxapc.load(tmp_path), pickle.loads(pickle.dumps(result))):
        same_tables(result, other, rtol=0)
        assert (repr(other), other._repr_html_(), other.rows) == (repr(result), result._repr_html_(), result.rows)
    page = (tmp_path / "report.html").read_text()
    assert re.search("<h2.*?>(.*?)</h2>", page)[1].startswith("Observed") and "More figures" not in page
    assert page.count("<figcaption>") == len(result.figures) > 0
    assert all(link.startswith(("data:", "#")) for link in re.findall('(?:src|href)="([^"]*)"', page))
    for name in result.figures:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG") and (tmp_path / f"{name}.svg").exists()
    assert jaxapc.load(tmp_path).plot().axes[0].get_xlabel()
    with pytest.raises(AttributeError, match="cannot be changed"):
        result.summary = None


def test_labels_stay_text(tmp_path):
    result = result_of("apc")
    result.save(tmp_path, figures=False)
    for page in ((tmp_path / "report.html").read_text(), result._repr_html_()):
        assert "<img src=x" not in page and HOSTILE in html.unescape(page)
    effects = pd.read_csv(tmp_path / "effects.csv")
    assert set(effects.race) == {HOSTILE, "'=1+1"} and effects.estimate.min() < 0


def test_a_file_of_the_users_is_never_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(jaxapc.OutputError, match=r"summary\.csv is not from an earlier result"):
        result_of("apc").save(tmp_path, figures=False)
    assert [path.name for path in tmp_path.iterdir()] == ["summary.csv"]


def test_a_failure_while_saving_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    result_of("apc").save(tmp_path, figures=False)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    rename = type(tmp_path).replace

    def full_disk(path, target):
        if path.parent.name == "new" and path.name == "result.zip":
            raise OSError(28, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(type(tmp_path), "replace", full_disk)
    with pytest.raises(jaxapc.OutputError, match="No space left"):
        result_of("thirteen").save(tmp_path, figures=False)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_tables_are_arrow():
    result = result_of("apc")
    assert all(isinstance(table, pa.Table) for table in result.tables.values())
    with pytest.raises(AttributeError, match="Did you mean 'effects'"):
        _ = result.efects
