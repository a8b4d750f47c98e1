"""Fits on individual records: equal to statsmodels, and to the same fits on cells."""

import errno
import tempfile

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial

import jaxapc
from jaxapc.base import runtime
from jaxapc.engine.cells.levels import factor_of
from jaxapc.engine.cells.sketch import Sketch
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting import request
from jaxapc.engine.records import packing as blocks
from jaxapc.engine.records import passes, store
from jaxapc.engine.running.runner import Runner
from jaxapc.models import record_data
from tests.helpers import warned

ROWS = 40_000
MODEL = {"event": "died", "adjust": ["race", "sex"], "linear": ["weight", "score"], "family": "logistic"}
APC = {"age": "age:20..35/5", "period": "year:2005..2015/5"}
OF_THE_UNIT = {"cells", "unit", "deviance", "df_residual", "log_likelihood", "aic", "bic"}


@pytest.fixture(scope="module")
def births():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(
        {
            "age": rng.integers(15, 40, ROWS),
            "year": np.sort(rng.integers(2000, 2020, ROWS)),
            "race": rng.choice(["white", "black", "other", None], ROWS, p=[0.6, 0.25, 0.1, 0.05]),
            "sex": rng.integers(1, 3, ROWS),
            "weight": rng.normal(3300, 600, ROWS).round(),
            "score": rng.normal(size=ROWS),
            "copies": rng.integers(0, 4, ROWS),
            "days": rng.uniform(1, 365, ROWS),
        }
    )
    risk = 1 / (1 + np.exp(3 + (frame.weight - 3300) / 700 - 0.3 * frame.score - 0.5 * (frame.race == "black")))
    frame["died"] = rng.random(ROWS) < risk
    frame["cause"] = frame.died * rng.integers(1, 3, ROWS)
    frame.loc[rng.random(ROWS) < 0.02, "weight"] = np.nan
    return frame


@pytest.fixture
def few_cells(monkeypatch):
    """A scaled-down world: several blocks, a sample that is a small part, and a limit that the cells exceed."""

    def shrink():
        monkeypatch.setattr(request, "MOST_FITTED_CELLS", 1000)
        monkeypatch.setattr(blocks, "BLOCK_RECORDS", 2 * blocks.CHUNK_RECORDS)
        monkeypatch.setattr(record_data, "_SAMPLED_CASES", 1000)
        monkeypatch.setattr(record_data, "_SAMPLED_OTHERS", 2000)

    return shrink


def assert_same(on_records, on_cells):
    assert on_records.rows == on_cells.rows
    assert on_records.warnings == on_cells.warnings
    for name in on_cells._layouts:
        ours, theirs = (getattr(result, name).to_pandas() for result in (on_records, on_cells))
        shared = [column for column in theirs if column not in OF_THE_UNIT]
        pd.testing.assert_frame_equal(ours[shared], theirs[shared], rtol=1e-6, atol=1e-6, obj=name)


def on_both(few_cells, fit, *args, **options):
    on_cells = fit(*args, **options)
    few_cells()
    on_records = fit(*args, **options)
    assert set(on_cells.summary["unit"].drop_null().to_pylist()) == {"cell"}
    assert set(on_records.summary["unit"].drop_null().to_pylist()) == {"record"}
    assert_same(on_records, on_cells)
    return on_records


@pytest.mark.parametrize("errors", ["model", "robust"])
def test_a_fit_on_records_equals_statsmodels(births, few_cells, errors):
    few_cells()
    result = jaxapc.fit_regression(births, **MODEL, reference=["race=white", "sex=1"], errors=errors)
    known = births.dropna(subset="weight").assign(race=births.race.fillna("(missing)"), died=1.0 * births.died)
    formula = "died ~ C(race, Treatment('white')) + C(sex) + weight + score"
    theirs = smf.glm(formula, known, family=Binomial()).fit(
        tol=1e-13, cov_type="HC0" if errors == "robust" else "nonrobust"
    )
    ours = result.effects.to_pandas().query("std_error > 0")
    np.testing.assert_allclose(sorted(ours.estimate), sorted(theirs.params), 1e-7)
    np.testing.assert_allclose(sorted(ours.std_error), sorted(theirs.bse), 1e-6)
    (summary,) = result.summary.to_pylist()
    assert (summary["unit"], summary["cells"], summary["df_residual"]) == ("record", len(known), theirs.df_resid)
    assert summary["deviance"] == pytest.approx(theirs.deviance, rel=1e-10)
    assert errors == "robust" or summary["aic"] == pytest.approx(theirs.aic, rel=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"where": "age >= 18 and race != 'other'", "by": "year:2010", "event": ["a: cause == 1", "b: cause == 2"]},
        {"weight": "copies", "adjust": ["age", "year"], "margins": "year"},  # too many cells to fill tiles
        {"exposure": "days", "family": "poisson"},
        {"linear": "weight", "spline": "score", "interact": ["sex,weight", "race,sex"]},
    ],
    ids=["strata", "weights", "person-time", "splines"],
)
def test_regressions_are_the_same_on_both_paths(births, few_cells, options):
    on_both(few_cells, jaxapc.fit_regression, births, **MODEL | options)


@pytest.mark.parametrize(
    "options", [{"attribute": "race=black", "reference": "race=white"}, {"compare": "sex", "adjust": None}]
)
def test_age_period_cohort_models_are_the_same_on_both_paths(births, few_cells, options):
    on_both(few_cells, jaxapc.fit_apc, births, **APC | MODEL | options)


def test_decompositions_are_the_same_on_both_paths(births, few_cells):
    options = MODEL | {"between": "race=black,white", "adjust": "sex"}
    on_cells = jaxapc.decompose(births, **options)
    few_cells()
    assert_same(jaxapc.decompose(births, **options), on_cells)


def test_text_files_put_each_record_in_its_cell(births, few_cells, tmp_path):
    """One file spells a level 01 and the other 1, the second has a level of its own, and a level has no events."""
    first, second = births[: ROWS // 2], births[ROWS // 2 :]
    first.assign(sex=first.sex.map("0{}".format)).to_csv(tmp_path / "a.csv", index=False)
    odd = second.race.mask(second.age == 20, "asian").mask((second.age == 21) & ~second.died, "idle")
    second.assign(race=odd).to_csv(tmp_path / "b.csv", index=False)
    result = on_both(few_cells, jaxapc.fit_regression, [tmp_path / "a.csv", tmp_path / "b.csv"], **MODEL)
    warned(result, "level-set-aside", levels=["idle"])


def test_blocks_past_the_budget_are_read_again_from_a_file(births, few_cells, monkeypatch):
    few_cells()
    held = jaxapc.fit_regression(births, **MODEL)
    monkeypatch.setattr(store, "MEMORY_BYTES", 250_000)
    assert jaxapc.fit_regression(births, **MODEL).effects.equals(held.effects)

    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    with pytest.raises(jaxapc.JaxapcError, match=r"No space left on device\. Set TMPDIR"):
        jaxapc.fit_regression(births, **MODEL)


def test_the_kernel_for_gpus_gives_the_same(births, few_cells, monkeypatch):
    few_cells()
    on_cpu = jaxapc.fit_regression(births, **MODEL, by="year:2010")
    monkeypatch.setattr(runtime, "is_remote", lambda device: True)
    assert_same(jaxapc.fit_regression(births, **MODEL, by="year:2010"), on_cpu)


def test_a_decomposition_on_a_gpu_has_the_same_chance_in_its_make_up(births, few_cells, monkeypatch):
    few_cells()
    options = MODEL | {"adjust": "race", "between": "sex=1,2", "by": "year:2010"}
    on_cpu = jaxapc.decompose(births, **options)
    monkeypatch.setattr(runtime, "is_remote", lambda device: True)
    errors = jaxapc.decompose(births, **options).summary["std_error"].to_numpy()
    assert (errors > 0).all()
    np.testing.assert_allclose(errors, on_cpu.summary["std_error"].to_numpy(), rtol=1e-8)


def test_a_resident_block_is_not_itself_read_on_the_host():
    """A card would keep the host's copy for as long as the block lives. On a CPU, reading it gives a view."""
    cell, events = (jax.device_put(np.zeros(blocks.CHUNK_RECORDS, np.uint8)) for _ in range(2))
    block = (cell, (), {"died": events}, np.zeros((2, 1), int), False)
    (read,) = passes.Selection(np.array([True, False]), "died").on_host(iter([block]))
    assert np.shares_memory(np.asarray(cell), np.asarray(cell))
    assert not np.shares_memory(read.cell, np.asarray(cell)) and not np.shares_memory(read.events, np.asarray(events))


def test_workers_keep_their_blocks(births, few_cells, tmp_path, monkeypatch):
    from distributed import Client

    from jaxapc.engine.records import remote as held

    few_cells()
    pq.write_table(pa.Table.from_pandas(births), path := tmp_path / "births.parquet", row_group_size=10_000)
    filled, fill = [], held.fill
    monkeypatch.setattr(held, "fill", lambda *args: filled.append(args) or fill(*args))
    with Client(n_workers=2, threads_per_worker=1, processes=False, dashboard_address=None) as client:
        shared = jaxapc.fit_regression(path, **MODEL, client=client)
    assert (len(filled), held._stores) == (2, {})
    assert_same(shared, jaxapc.fit_regression(path, **MODEL))


def test_what_cannot_be_estimated_is_refused_as_on_cells(births, few_cells):
    few_cells()
    odd = births.assign(twice=2 * births.score + 1, sure=births.died * births.days * (births.age < 20), one=0.1)
    for linear, message in (
        ("twice", "score, twice cannot be"),
        ("one", "one cannot be"),
        ("sure", "Separation by sure"),
    ):
        with pytest.raises(jaxapc.ModelError, match=message):
            jaxapc.fit_regression(odd, **MODEL | {"linear": ["score", linear]})


def test_odd_measurements_are_named(births, few_cells):
    few_cells()
    coded = jaxapc.fit_regression(births.fillna({"weight": 9999}), **MODEL)
    assert any("holds 9999" in warning for warning in coded.warnings)
    with pytest.raises(jaxapc.DataError, match="'weight' holds inf"):
        jaxapc.fit_regression(births.fillna({"weight": np.inf}), **MODEL)


def test_a_count_that_could_only_give_up_is_not_begun(births, monkeypatch):
    scans, scan = [], Runner.scan
    monkeypatch.setattr(Runner, "scan", lambda *args: scans.append(bool(args[2][0].measured)) or scan(*args))
    monkeypatch.setattr(request, "MOST_FITTED_CELLS", 30_000)
    for options, expected, unit in (
        ({}, [True], "record"),
        ({"where": "year < 2012"}, [True, False], "cell"),  # the rows never repeat, but are few
        ({"linear": "age"}, [False], "cell"),
    ):
        scans.clear()
        result = jaxapc.fit_regression(births, **MODEL | options)
        assert (scans, result.summary["unit"].to_pylist()) == (expected, [unit])


def test_a_stream_that_can_be_read_once_stays_on_cells(births, few_cells):
    few_cells()
    result = jaxapc.fit_regression(pa.Table.from_pandas(births).to_reader(), **MODEL)
    assert result.summary["unit"].to_pylist() == ["cell"]


def test_the_sketch_counts_each_cell_once_whatever_its_coding():
    sketch, rng = Sketch(), np.random.default_rng(0)
    grams, race = rng.integers(0, 100_000, 300_000), rng.choice(["white", "black"], 300_000)
    for part, kind in ((slice(200_000), np.int32), (slice(100_000, None), float)):
        factors = {"grams": factor_of(pa.array(grams[part].astype(kind))), "race": factor_of(pa.array(race[part]))}
        estimate = sketch.add(Tally(factors, {"exposure": np.ones(200_000)}))
    assert estimate == pytest.approx(len(set(zip(grams, race, strict=True))), rel=0.1)
