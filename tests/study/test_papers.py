"""The five packaged studies find the effects that the simulation put in."""

import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxapc
from jaxapc.study.file import PAPERS, paper
from jaxapc.synthetic import effects
from jaxapc.synthetic.studies import write_studies
from jaxapc.synthetic.truth import MIXTURE
from tests.helpers import one, rows

pytestmark = pytest.mark.xdist_group("papers")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papers")
    write_studies(folder / "records", 6_000_000, seed=1)
    (folder / "quick.toml").write_text(paper("gage").read_text().replace("bootstrap = 200", ""))
    (folder / "all.toml").write_text(f"data = 'records'\ninclude = {[*PAPERS[:-1], 'quick.toml']}")
    return folder


@pytest.fixture(scope="module")
def results(folder):
    return jaxapc.run_study(folder / "all.toml")


def found(table, truth):
    assert len(table) == np.size(truth)
    assert (np.abs(table.estimate - truth) <= 4 * table.std_error + 1e-12).all(), table.assign(truth=truth)


def test_they_share_one_pass(results, folder):
    records = sum(pq.read_metadata(path).num_rows for path in folder.glob("records/*.parquet"))
    assert (results.errors, len(results), results.rows_read) == ({}, 14, records + 38 * 11 * 4)
    assert (
        jaxapc.run_study(["powers", "ananth"], data=folder / "records", cache=folder / ".jaxapc-cells").rows_read == 0
    )


def test_powers(results):
    result = results["powers-intrinsic"]
    for term in ("age", "period", "cohort"):
        bends = rows(result.estimable, race="white", function="second_difference", term=term)
        found(bends, np.diff(getattr(effects.INFANT, term), 2))
    found(rows(result.contrasts, kind="between", term="intercept"), effects.INFANT.black)
    assert len(set(results["powers-causes"].summary["outcome"].to_pylist())) == 5


@pytest.mark.parametrize(
    ("name", "truth", "group", "references"),
    [
        ("kramer-constrained", effects.ADULT, {"race": "white", "sex": "male"}, (0, 0, None)),
        ("ananth-logistic", effects.STILLBIRTH, {"mother_race": "white"}, (2, 3, 3)),
    ],
)
def test_the_constrained_studies(results, name, truth, group, references):
    for term, reference in zip(("age", "period", "cohort"), references, strict=True):
        table, wanted = rows(results[name].effects, term=term, **group), np.array(getattr(truth, term))
        found(table, wanted - wanted[table.std_error.argmin() if reference is None else reference])


def test_ananths_confounders(results):
    table = results["ananth-logistic"].effects
    found(rows(table, term="late_care", level="true", mother_race="white"), effects.STILLBIRTH_LATE_CARE)
    found(rows(table, term="married", level="true", mother_race="white"), effects.STILLBIRTH_MARRIED)


def test_schoeley(results):
    result = results["schoeley-hazard"]
    assert len(set(result.selection["variable"].to_pylist())) == 13
    for level, frailty in zip(("none", "least_severe", "less_severe", "severe"), effects.ANOMALY_FRAILTY, strict=True):
        own = one(result.descriptive, variable="anomaly", level=level)
        assert abs(own.frailty / frailty - 1) < 4 / np.sqrt(own.deaths)
    assert len(rows(results["schoeley-decomposition"].variables, term="social_status", part="composition")) == 8


def test_gage(results):
    result = results["gage-mixture"]
    assert len(result.summary) == 8
    table = rows(result.parameters, mother_race="white", sex="male", parity="1-2")
    density = (table.part != "mortality").to_numpy()
    found(table[density], MIXTURE[density])


def test_simulating_never_overwrites_real_records(tmp_path, command):
    for _ in range(2):
        assert command("simulate", "--scenario", "studies", "--rows", 100, "--out", tmp_path)[0] == 0
    pq.write_table(pq.read_table(path := tmp_path / "linked_1990.parquet").replace_schema_metadata(), path)
    status, _, errors = command("simulate", "--scenario", "studies", "--rows", 100, "--out", tmp_path)
    assert status == 2 and "linked_1990.parquet was not written by jaxapc simulate" in errors
