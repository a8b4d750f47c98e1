"""The five packaged studies find the effects that the simulation put in."""

from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxapc
from jaxapc.datasets.simulate import effects
from jaxapc.datasets.simulate.studies import write_studies
from jaxapc.datasets.simulate.truth import MIXTURE
from jaxapc.demo.studies import Planned, packaged, write_study
from jaxapc.study.file import PAPERS, paper
from tests.helpers import ESTIMATE, close, codes, one, rows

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
    assert (results.errors, len(results), results.rows_read) == ({}, 17, records + 38 * 11 * 4)
    assert (
        jaxapc.run_study(["powers", "ananth"], data=folder / "records", cache=folder / ".jaxapc-cells").rows_read == 0
    )


def test_the_age_period_cohort_studies_draw_no_warning(results):
    too_few_deaths = ("powers-cause", "schoeley", "gage")  # in a simulation of this size
    assert [notice for notice in results.notices if not notice.facts["analysis"].startswith(too_few_deaths)] == []


def test_powers(results, folder):
    result = results["powers-intrinsic"]
    for term in ("age", "period", "cohort"):
        bends = rows(result.estimable, mother_race="white", function="second_difference", term=term)
        found(bends, np.diff(getattr(effects.INFANT, term), 2))
    found(rows(result.contrasts, kind="between", term="intercept"), effects.INFANT.black)
    assert len(set(results["powers-causes"].summary["outcome"].to_pylist())) == 5
    deaths = pd.read_parquet(
        sorted(folder.glob("records/linked_*")),
        columns=["cause"],
        filters=[("died", "=", True), ("year", "<=", 2002), ("mother_race", "in", ["white", "black"])],
    )
    causes = deaths.cause.value_counts()
    groups = results["powers-cause-groups"].summary.to_pandas().set_index("outcome").events
    assert groups.to_dict() == {
        "congenital_or_rds": causes.congenital + causes.rds,
        "sids": causes.sids,
        "short_gestation_or_maternal": causes.short_gestation + causes.maternal,
    }


@pytest.mark.parametrize(
    ("name", "truth", "group", "references"),
    [
        ("kramer-constrained", effects.ADULT, {"race": "white", "sex": "male"}, (6, 0, 5)),
        ("ananth-logistic", effects.STILLBIRTH, {"mother_race": "white"}, (2, 3, 3)),
    ],
)
def test_the_constrained_studies(results, name, truth, group, references):
    for term, reference in zip(("age", "period", "cohort"), references, strict=True):
        table, wanted = rows(results[name].effects, term=term, **group), np.array(getattr(truth, term))
        found(table, wanted - wanted[reference])


def test_ananths_confounders(results):
    table = results["ananth-logistic"].effects
    found(rows(table, term="late_care", level="true", mother_race="white"), effects.STILLBIRTH_LATE_CARE)
    found(rows(table, term="married", level="true", mother_race="white"), effects.STILLBIRTH_MARRIED)


def test_ananth_finds_no_trend_where_only_the_unknown_values_have_one(tmp_path):
    """The rate is 5 per 1,000 everywhere. Marital status or weight is unknown for ever fewer stillbirths."""
    known = {
        "mother_race": "white",
        "plurality": 1,
        "gestation": 39,
        "gravidity": 1,
        "education": 2,
        "late_care": False,
    }
    cells = []
    for year, unknown in {1983: 150, 1988: 100, 1993: 50, 1998: 10}.items():
        kinds = [(False, True, 3000, 100_000), (False, False, 3000, 99_000), (True, False, 3000, 500)]
        kinds += [(True, True, 3000, 500 - 2 * unknown), (True, None, 3000, unknown), (True, True, None, unknown)]
        for age, kind in product(range(17, 50, 5), kinds):
            names = ("stillbirth", "married", "birth_weight", "sample_weight")
            cells.append(known | {"year": year, "mother_age": age} | dict(zip(names, kind, strict=True)))
    analyses = [packaged("ananth")[name] for name in ("ananth-unadjusted", "ananth-unknown")]
    planned = [Planned("", keys | {"source": pa.Table.from_pylist(cells)}) for keys in analyses]
    results = jaxapc.run_study(write_study(tmp_path, planned))
    close(rows(results["ananth-unadjusted"].effects, term="period").estimate, [0] * 4, ESTIMATE)
    assert "event-never-occurs" not in codes(results["ananth-unknown"])
    unknown = results["ananth-unknown"].table.to_pandas().query("stillbirth")
    assert unknown.married.tolist() == unknown.birth_weight.tolist() == [7 * 150, 7 * 100, 7 * 50, 7 * 10]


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
