"""Covariance, contrasts and predictions."""

import pickle
import warnings
from functools import cache

import numpy as np
import pyarrow as pa
import pytest

import jaxapc
from jaxapc.analyses import kept_fits as equations
from tests.helpers import COUNTS, close, one, powers, rows

WHITE = powers().race[0]
CHOICES = {
    "intrinsic": {},
    "rebased": {"omit": "first", "reference": ["age=25", "cohort=1965"]},
    "constrained": {"equal": "period=1985,1990"},
    "spline": {"method": "spline", "knots": ["age=all", "period=all", "cohort=all"]},
}


@cache
def fitted(choice):
    return jaxapc.fit_apc(powers(WHITE), **COUNTS, **CHOICES[choice])


@pytest.mark.parametrize("choice", CHOICES)
def test_covariance_and_predictions_agree_with_the_tables(choice):
    result = fitted(choice)
    matrix = result.covariance["covariance"].to_numpy().reshape(len(result.effects), -1)
    close(np.sqrt(matrix.diagonal()), result.effects["std_error"])
    cells = rows(result.adjusted_rates, held="none")
    found = result.predict({"age": cells.age, "period": cells.period}).to_pandas()
    close(1000 * found[["estimate", "conf_low", "conf_high"]], cells[["rate", "rate_low", "rate_high"]])


def test_a_contrast_is_flagged_just_when_it_changes_with_the_choice():
    contrasts = {
        False: [
            {"age=20": 1, "age=25": -2, "age=30": 1},
            {"age": {20: -1, 25: 1}, "period": {1990: -1, 1995: 1}},  # the slope of age within a cohort
            {"intercept": 1, ("age", 20): 1, ("period", 1990): 1, ("cohort", 1970): 1},
        ],
        True: [{"age=20": 1, "age=30": -1}, {"period=2000": 1}],
    }
    results = list(map(fitted, CHOICES))  # whose own warnings are not counted
    for depends, some in contrasts.items():
        for weights in some:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jaxapc.JaxapcWarning)
                found = [one(result.contrast(weights)) for result in results]
            assert [row.depends_on_constraint for row in found] == [depends] * 4
            assert len(caught) == 4 * depends and all("DEPENDS" in str(each.message) for each in caught)
            assert (np.ptp([[row.estimate, row.std_error] for row in found], axis=0).max() > 1e-8) == depends
    wanted = one(fitted("intrinsic").estimable, function="second_difference", term="age", value=25)
    found = one(fitted("rebased").contrast({"age=20": 1, "age=30": 1}))  # the reference may be left out
    close([found.estimate, found.std_error], [wanted.estimate, wanted.std_error])
    assert not found.depends_on_constraint


def test_contrasts_within_and_between_groups():
    result = jaxapc.fit_apc(powers(), **COUNTS, compare="race", reference={"race": WHITE})
    other = powers().race.iloc[-1]
    between = one(result.contrast({f"age=20 | race={other}": 1, f"age=20 | race={WHITE}": -1}))
    wanted = one(result.contrasts, kind="interaction", term="age", value=20, race=other)
    close([between.ratio, between.ratio_low], [wanted.ratio, wanted.ratio_low])
    assert between.depends_on_constraint
    within = result.contrast({"age=20": 1})
    close(one(within, race=other).estimate, one(result.effects, race=other, term="age", value=20).estimate)
    cells = rows(result.fitted)
    close(1000 * np.array(result.predict(cells[["race", "age", "period"]])["estimate"]), cells.rate)


@pytest.mark.parametrize("options", [{"method": "hierarchical"}, {"method": "ridge", "penalty": 3}])
def test_methods_that_shrink(options):
    result = jaxapc.fit_apc(powers(WHITE), **COUNTS, **options)
    cells = rows(result.fitted)
    close(1000 * np.array(result.predict(cells[["age", "period"]])["estimate"]), cells.rate)
    assert one(result.contrast({"age=20": 1, "age=25": -1})).depends_on_constraint


def test_new_rows_are_read_as_the_source_was():
    frame = powers().assign(months=lambda f: 12 * f.age, x=lambda f: f.index % 7).drop(columns="age")
    options = {"derive": "age = months / 12", "missing": "x=99", "adjust": "race", "linear": "x", "family": "logistic"}
    result = jaxapc.fit_apc(frame, **COUNTS | {"age": "age:20..40/5"}, **options)
    common = {"period": 1990, "race": WHITE.upper(), "x": 2}
    wanted = result.predict({"age": "25-29", **common})
    assert result.predict({"months": [330], **common}) == result.predict({"age": [29.9], **common}) == wanted
    effects = rows(result.effects).set_index(["term", "level"]).estimate
    eta = effects["intercept"].item() + effects["age", "25-29"] + effects["period", "1990"] + effects["cohort", "1965"]
    close(wanted["estimate"], 1 / (1 + np.exp(-eta - effects["race", WHITE] - 2 * effects["x"].item())))
    with pytest.warns(jaxapc.JaxapcWarning, match="2 rows with a missing value"):
        found = result.predict(
            pa.table({"age": [None, 25, 25], "period": [1990] * 3, "race": [WHITE] * 3, "x": [2, 99, 2]})
        )
    assert found["estimate"].null_count == 2 and found.slice(2) == wanted
    with pytest.raises(jaxapc.DataError, match="period has no level '2030'"):
        result.predict({"age": 25, **common, "period": 2030})
    with pytest.raises(jaxapc.OptionError, match="lacks age"):
        result.predict(common)
    assert not one(result.contrast({"x": 10})).depends_on_constraint


@pytest.mark.parametrize("most_listed", [0, 10**6])
def test_they_survive_saving_and_pickling(most_listed, monkeypatch, tmp_path):
    monkeypatch.setattr(equations, "MOST_LISTED", most_listed)
    result = jaxapc.fit_apc(powers(), **COUNTS, by="race", dispersion="pearson", out=tmp_path, figures=False)
    assert (tmp_path / "covariance.csv").exists() == bool(most_listed)
    close(one(result.contrast({"age=20": 1}), race=WHITE).conf_low, one(result.effects, race=WHITE, value=20).conf_low)
    for again in (jaxapc.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert again.covariance == result.covariance == again.tables["covariance"] and len(again.covariance)
        assert again.contrast({"age=20": 1}) == result.contrast({"age=20": 1})
        assert again.predict(powers()) == result.predict(powers())


def test_refusals():
    for weights, message in (
        ({"agee=20": 1}, "Did you mean"),
        ({"age=20": "a"}, "finite number"),
        ([1], "takes a dict"),
    ):
        with pytest.raises(jaxapc.OptionError, match=message):
            fitted("intrinsic").contrast(weights)
    with pytest.raises(jaxapc.OptionError, match="Median polish fits no model"):
        jaxapc.fit_apc(powers(WHITE), **COUNTS, method="median-polish").predict(powers())
