"""Errors that include chance in the groups' make-up, and Kitagawa's table."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from tests.helpers import close, one, prose, rows, same_tables, warned

STEP = 1e-4
ESTIMATES = [("summary", "estimate"), ("terms", "estimate"), ("variables", "estimate")]
ESTIMATES += [("kitagawa", "composition"), ("kitagawa", "coefficients")]
COUNTS = {"event": "deaths", "exposure": "births", "between": "g=a,b", "adjust": "x"}
HALVES = {
    "g": list("aaabbb"),
    "x": list("uvwuvw"),
    "deaths": [193, 36, 33, 219, 36, 43],
    "births": [278, 670, 9052, 308, 741, 8951],
}


def kinds_of_birth(**columns):
    frame = pd.MultiIndex.from_product(columns.values(), names=columns).to_frame(index=False)
    return frame.assign(n=np.random.default_rng(0).integers(20, 400, len(frame)) * 1.0)


def check_against_reweighting(births, unit, options, errors, scale=1):
    """The infinitesimal jackknife: a unit's influence is the derivative of the estimates by its weight."""
    copies = births.groupby(unit).n.sum().to_numpy() if "cluster" not in errors else np.ones(unit.max() + 1)
    nudged = [births.assign(n=births.n * (1 + s * STEP * (unit == i))) for i in range(len(copies)) for s in (1, -1)]
    stacked = pd.concat(frame.assign(run=run) for run, frame in enumerate(nudged))
    moved = jaxapc.decompose(stacked, weight="n", by="run", fixed_covariates=True, **options)
    result = jaxapc.decompose(births, weight="n", **options, **errors)
    for table, column in ESTIMATES:
        up, down = rows(moved.tables[table])[column].to_numpy().reshape(len(copies), 2, -1).swapaxes(0, 1)
        wanted = np.sqrt(scale * (((up - down) / (2 * STEP)) ** 2 / copies[:, None]).sum(axis=0))
        found = result.tables[table]["std_error" if column == "estimate" else f"{column}_std_error"]
        close(found, wanted, {"rtol": 2e-4, "atol": 1e-9})


@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_errors_by_birth_are_those_of_the_jackknife(family):
    births = kinds_of_birth(g=list("ab"), x=list("uvw"), age=[20, 27, 40], died=[0, 1])
    births = births.query("not (g == 'a' and x == 'w' and died == 1)").reset_index(drop=True)
    options = {"event": "died", "between": "g=a,b", "adjust": "x", "linear": "age", "family": family}
    check_against_reweighting(births, births.index, options, {"errors": "robust"})


def test_clustered_errors_are_those_of_the_jackknife():
    births = kinds_of_birth(g=list("ab"), x=list("uv"), z=list("pq"), age=[20, 40], died=[0, 1], area=range(10))
    births = births.query("not (g == 'a' and x == 'v' and z == 'q')")
    options = {"event": "died", "between": "g=a,b", "adjust": ["x", "z"], "linear": "age", "family": "logistic"}
    check_against_reweighting(births, births.area, options, {"cluster": "area"}, scale=10 / 9)


@pytest.mark.parametrize("errors", ["model", "robust"])
@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_births_are_followed_from_one_interval_to_the_next(family, errors):
    births = kinds_of_birth(x=list("uvw"), hours=[1.5, 7.5, 12.5, 18.5, 30.5], died=[0, 1])
    births = births.assign(n=births.groupby(["x", "hours"]).n.transform("first") * (1 + births.died))
    options = {"event": "died", "time": "hours", "intervals": "0,10h,20h", "adjust": "x", "family": family}
    check_against_reweighting(births, births.index, options, {"errors": errors})


@pytest.mark.parametrize("covariate", [{}, {"adjust": None, "linear": "z"}])
@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_the_total_has_the_limits_of_the_crude_difference(family, covariate):
    result = jaxapc.decompose(HALVES | {"z": [1, 2, 4] * 2}, **COUNTS | covariate, family=family)
    total, error = one(result.summary, group_a="a", part="total"), np.sqrt((262 * 9738 + 298 * 9702) / 1e12)
    close(
        [total.std_error, total.conf_low, total.conf_high], [error, *(-0.0036 + np.array([-1, 1]) * 1.959964 * error)]
    )
    assert "It could be zero, so it has no shares." in prose(result)


def test_a_surveys_total_has_the_error_of_its_crude_difference():
    births = kinds_of_birth(g=list("ab"), x=list("uvw"), died=[0, 1], psu=range(24))
    births = births.assign(stratum=births.psu // 6, w=1 + births.psu % 5)
    design = {"event": "died", "weight": "n", "cluster": "psu", "survey_strata": "stratum", "survey_weight": "w"}
    total = one(jaxapc.decompose(births, between="g=a,b", adjust="x", **design).summary, group_a="a", part="total")
    crude = one(jaxapc.rates(births, by="g", reference="g=b", per=1, **design).contrasts)
    close([total.estimate, total.std_error], [crude.difference, crude.difference_std_error])


def test_person_time_has_no_chance_in_its_make_up():
    options = COUNTS | {"exposure_is": "time"}
    same_tables(jaxapc.decompose(HALVES, **options), jaxapc.decompose(HALVES, **options, fixed_covariates=True))


def test_kitagawas_table_by_hand(tmp_path):
    table = HALVES | {"deaths": [760, 280, 336, 150, 100, 179], "births": [2000, 14_000, 84_000, 500, 10_000, 89_500]}
    result = jaxapc.decompose(table, **COUNTS)
    found = rows(result.kitagawa, group_a="a", group_b="b")
    close(found.composition, [0.015 * 0.34, 0.04 * 0.015, -0.055 * 0.003])
    close(found.coefficients, [0.08 * 0.0125, 0.01 * 0.12, 0.002 * 0.8675])
    parts = rows(result.summary, group_a="a")
    close(parts.kitagawa[:2], [found.composition.sum(), found.coefficients.sum()])
    close(parts.kitagawa[:2].sum(), parts.estimate[2])
    assert "By Kitagawa's method, 5.5" in prose(result) and "adds most to composition is x u" in prose(result)
    assert "is not each level's contribution" in prose(result)
    result.save(tmp_path)
    assert {"kitagawa.csv", "kitagawa.png"} <= {path.name for path in tmp_path.iterdir()}


def test_a_combination_that_one_group_lacks_is_all_composition():
    births = kinds_of_birth(g=list("ab"), x=list("uv"), z=list("pq"), died=[0, 1])
    births = births.query("not (g == 'a' and x == 'v' and z == 'q')")
    result = jaxapc.decompose(births, event="died", weight="n", between="g=a,b", adjust=["x", "z"])
    lone, found = one(result.kitagawa, level="v x q"), rows(result.kitagawa)
    assert np.isnan(lone.rate_a) and lone.coefficients == 0
    close(found.composition.sum() + found.coefficients.sum(), one(result.summary, group_a="a", part="total").estimate)


@pytest.mark.parametrize("name", ["composition", "kitagawa", "share_a"])
def test_strata_may_be_named_like_the_new_columns(name):
    result = jaxapc.decompose(HALVES | {name: ["all"] * 6}, **COUNTS, by=name)
    assert result.kitagawa[name].to_pylist() == ["all"] * 3 and "By Kitagawa's method, -2.4" in prose(result)
    assert result.plot("kitagawa").axes


def test_a_rate_on_shared_levels_is_called_so():
    table = {"g": list("aabbb"), "x": list("uvuvw"), "deaths": [200, 50, 100, 25, 300], "births": [1e4] * 5}
    warned(jaxapc.decompose(table, **COUNTS), "level-in-one-group")
    text = prose(jaxapc.decompose(table, **COUNTS, ignore="level-in-one-group"))
    assert "Restricted to the levels of x that both groups have, the rate was 12.5" in text
    assert "Without that restriction, the rate was 14.2 for g b." in text


def test_one_death_has_an_exact_upper_limit():
    table = {"g": list("aabb"), "x": list("uvuv"), "deaths": [1, 0, 5e4, 5e4], "births": [50, 50, 1e7, 1e7]}
    total = one(jaxapc.decompose(table, **COUNTS).summary, group_a="a", part="total")
    close(total.conf_high, 0.05446 - 0.005, {"atol": 1e-4})  # R's binom.test(1, 100) reaches 0.05446
