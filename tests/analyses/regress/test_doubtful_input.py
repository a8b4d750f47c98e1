"""Warnings that must appear or stay away, and advice that must work."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from jaxapc.engine.counting import request
from jaxapc.models.inference import _distance
from jaxapc.models.splines import event_quantiles
from tests.helpers import codes, same_tables, warned


@pytest.fixture(scope="module")
def births():
    rng, size = np.random.default_rng(3), 2000
    ranges = {"age": (15, 45), "year": (2000, 2015), "sex": (1, 3), "hospital": (0, 40), "copies": (1, 4)}
    frame = pd.DataFrame({name: rng.integers(*ends, size) for name, ends in ranges.items()})
    return frame.assign(x=rng.normal(size=size), died=rng.random(size) < 0.25)


def fit(source, **options):
    return jaxapc.fit_regression(source, **{"event": "died", "family": "logistic"} | options)


@pytest.mark.parametrize("most_cells", [request.MOST_FITTED_CELLS, 100])
def test_a_weight_on_single_births_is_not_overdispersion(births, most_cells, monkeypatch):
    monkeypatch.setattr(request, "MOST_FITTED_CELLS", most_cells)
    assert fit(births, adjust="sex", linear="x", weight="copies").warnings == ()


def test_a_missing_interaction_still_shows_under_a_weight(births):
    crossed = births.assign(died=births.died & ((births.sex == 1) == (births.age < 30)))
    warned(fit(crossed, adjust=["sex", "age:30"], linear="x", weight="copies"), "overdispersed")


@pytest.mark.parametrize("most_cells", [request.MOST_FITTED_CELLS, 100])
def test_a_word_for_unknown_among_measurements_is_missing(births, most_cells, monkeypatch, tmp_path):
    monkeypatch.setattr(request, "MOST_FITTED_CELLS", most_cells)
    known = births.index % 40 > 0
    worded = births.assign(x=births.x.astype(str).where(known, "Not Stated"))
    worded.to_csv(tmp_path / "births.csv", index=False)
    expected = fit(births[known], adjust="sex", linear="x")
    for source in (worded, tmp_path / "births.csv"):
        found = fit(source, adjust="sex", linear="x")
        same_tables(found, expected)
        warned(found, "rows-left-out", rows=50)


@pytest.mark.parametrize(("design", "unit"), [({}, "cluster"), ({"survey_weight": "copies"}, "sampling unit")])
def test_a_level_in_a_single_unit_is_named(births, design, unit):
    options = {"adjust": ["treated", "sex"], "cluster": "hospital", **design}
    (warning,) = fit(births, derive="treated = hospital == 7", **options).warnings
    assert warning.startswith(f"treated true lies in a single {unit},")
    assert fit(births, derive="treated = hospital < 15", **options).warnings == ()


def test_apc_names_a_level_in_a_single_cluster(births):
    scales = {"age": "age:25,35", "period": "year:2005,2010", "cohort": "diagonal"}
    options = {"event": "died", "derive": "treated = hospital == 7", "adjust": "treated", "cluster": "hospital"}
    warned(jaxapc.fit_apc(births, **scales, **options), "level-in-one-cluster", term="treated", levels=["true"])


def test_decompose_names_a_level_in_a_single_cluster(births):
    options = {"derive": ["treated = hospital == 7", "late = year >= 2008"], "adjust": "treated", "cluster": "hospital"}
    result = jaxapc.decompose(births, event="died", between="late=true,false", **options)
    assert codes(result).count("level-in-one-cluster") == 2


def test_births_that_are_their_own_units_are_not_one_unit(births):
    alike = births.assign(treated=births.died & (births.hospital == 7), copies=1)
    assert fit(alike, family="poisson", adjust="treated", survey_weight="copies").warnings == ()


def test_a_survey_does_not_give_its_rescaled_weights_as_births(births):
    spared = births.assign(died=births.died & (births.age < 40))
    warned(
        fit(spared, adjust="age:30,40", survey_weight="copies"), "level-set-aside", levels=["40+"], size="the sample"
    )


@pytest.mark.parametrize("knots", ["age=0,5,10,30", "age=18,30,39,41,44"])
def test_a_spline_that_fails_by_its_knots_is_told_to_have_fewer(births, knots):
    spared = births.assign(died=births.died & (births.age < 39))
    with pytest.raises(jaxapc.ModelError, match=r'age runs from 15 to 44.*knots="age=3"'):
        fit(spared, spline="age", knots=knots)
    assert fit(spared, spline="age", knots="age=3").converged


def test_a_knot_at_the_median_is_exactly_that_value():
    assert event_quantiles(np.arange(101.0), np.ones(101), np.linspace(0.05, 0.95, 3)).tolist() == [5, 50, 95]


def test_a_study_does_not_leave_a_survey_weight_off_its_counts(tmp_path):
    lines = ['source = "births.csv"', 'survey_weight = "w"']
    lines += [f'[[analysis]]\ncommand = "{command}"' for command in ("rates", "aggregate")]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    with pytest.raises(jaxapc.OptionError, match=r"aggregate cannot take 'survey_weight'.*would not be weighted"):
        jaxapc.run_study(tmp_path / "study.toml")


def test_a_singular_covariance_gives_no_test_though_rounding_hides_it_from_the_pivots():
    root = np.array([[1, 0, 0], [1, 1e-3, 0], [0, 1, 1e-5]])  # its square has an eigenvalue of 5e-17
    assert np.isnan(_distance(np.array([1.0, 2, 3]), root @ root.T))
    assert _distance(np.array([1.0, 2]), np.array([[2.0, 1], [1, 2]])) == pytest.approx(2)
