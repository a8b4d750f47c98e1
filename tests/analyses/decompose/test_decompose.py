import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxapc
from tests.helpers import (
    close,
    codes,
    expected,
    one,
    prose,
    rows,
    same_tables,
    shared,
    simulated,
    warned,
)

CASES = {
    "logit_birthwt": {
        "between": "smoke=1,0",
        "event": "low",
        "fixed_covariates": True,
        "family": "logistic",
        "linear": ["age", "weight_lb", "hypertension"],
        "adjust": "race",
    },
    "poisson_melanoma": {
        "between": "male=1,0",
        "event": "death",
        "exposure": "days",
        "linear": ["age", "ulcer"],
        "adjust": "thickness",
    },
}
FACTORS = ["birthweight", "apgar5", "anomalies"]


def check(result, wanted, a):
    for part, key in (("composition", "E"), ("coefficients", "C"), ("total", "total")):
        if key in wanted:
            close(one(result.summary, group_a=a, part=part)[["estimate", "std_error"]], list(wanted[key].values()))
        if f"{key}_k" in wanted:
            found = rows(result.terms, group_a=a, part=part)
            found.index = (found.term + found.level.fillna("")).replace("intercept", "(Intercept)")
            close(
                found.loc[wanted["terms"], ["estimate", "std_error"]].T,
                list(wanted[f"{key}_k"].values()),
                {"rtol": 1e-6, "atol": 1e-20},
            )


@pytest.mark.parametrize("case", CASES)
def test_against_r_and_the_authors_program(case):
    source, wanted = shared(f"reference/{case.split('_')[1]}.csv"), expected("decomposition")[case]
    reference = "race=white" if case == "logit_birthwt" else "thickness=thin"
    dummy = jaxapc.decompose(source, **CASES[case], coding="dummy", reference=reference, means="rows")
    for values in (wanted, expected("external_powers_decomposition")[case]):
        check(dummy, values["dummy"], "1")
        check(dummy, values["dummy_reversed"], "0")
    check(jaxapc.decompose(source, **CASES[case], means="rows"), wanted["normalised"], "1")
    check(jaxapc.decompose(source, **CASES[case]), wanted.get("normalised_exposure_means", wanted["normalised"]), "1")


def test_the_real_first_day():
    strata, wanted = (
        pd.read_csv(shared("reference/schoeley_2017_first_day.csv")),
        expected("decomposition")["poisson_first_day"],
    )
    first, later = strata.deaths_0_1h, strata.deaths_1_24h
    exits = ((first, 0.5, 1), (later, 12.5, 1), (strata.births - first - later, None, 0))
    records = pd.concat(strata[FACTORS].assign(n=n, hours=hours, died=died) for n, hours, died in exits).astype(
        {"hours": float}
    )
    result = jaxapc.decompose(
        records, intervals="0,1,24", time="hours", event="died", weight="n", adjust=FACTORS, fixed_covariates=True
    )
    check(result, wanted["exposure_means"], "[0, 1)")
    check(result, wanted["exposure_means_reversed"], "[1, 24)")
    close(rows(result.summary, part="composition").share, [0.417, 0.044], {"atol": 5e-4})
    for term, share in wanted["exposure_means"]["share_of_E"].items():
        close(one(result.variables, group_a="[0, 1)", part="composition", term=term).share, share)

    groups = ((first, strata.births - first / 2, "A"), (later, 23 * (strata.births - first - later / 2), "B"))
    cells = pd.concat(strata[FACTORS].assign(y=y, t=t, g=g) for y, t, g in groups)
    by_rows = jaxapc.decompose(
        cells,
        between="g=A,B",
        event="y",
        exposure="t",
        adjust=FACTORS,
        means="rows",
        where="t > 0",
        fixed_covariates=True,
    )
    check(by_rows, wanted["row_means"], "A")


@pytest.fixture(scope="module")
def births():
    frame = simulated(100_000).to_pandas().dropna(subset="birth_weight")
    frame["married"] = np.random.default_rng(0).random(len(frame)) < frame.birth_weight / 5000
    return frame.assign(y=frame.died * 1)


OPTIONS = {"between": "married=0,1", "event": "died", "adjust": ["race", "sex"], "linear": "birth_weight"}


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_parts_are_differences_of_mean_predictions(births, family):
    a, b = births[~births.married], births[births.married]
    fits = [
        smf.glm(
            "y ~ race + sex + birth_weight",
            g,
            family=sm.families.Binomial() if family == "logistic" else sm.families.Poisson(),
        ).fit(tol=1e-13)
        for g in (a, b)
    ]
    result = jaxapc.decompose(births, **OPTIONS, family=family, set="social=race,sex")
    counterfactual = fits[0].predict(b).mean()
    close(
        rows(result.summary, group_a="false").estimate,
        [a.y.mean() - counterfactual, counterfactual - b.y.mean(), a.y.mean() - b.y.mean()],
    )
    close(
        rows(result.terms, group_a="false").groupby("part", sort=False).estimate.sum(),
        rows(result.summary, group_a="false").estimate,
    )
    parts = rows(result.variables, group_a="true", part="coefficients").set_index("term").estimate
    close(parts["social"], parts["race"] + parts["sex"])


def test_collapsing_the_records_changes_nothing(births):
    cells = jaxapc.aggregate(births, by=["married", "race", "sex", "birth_weight", "plurality"], event="died")
    same_tables(jaxapc.decompose(births, **OPTIONS), jaxapc.decompose(cells, **OPTIONS))


TABLE = {
    "g": list("aaabbb"),
    "x": list("uvwuvw"),
    "events": [30, 20, 0, 10, 25, 8],
    "exposure": [1000, 400, 100, 500, 900, 300],
}


def small(table=TABLE, **options):
    return jaxapc.decompose(
        table, **{"between": "g=a,b", "adjust": "x", "event": "events", "exposure": "exposure"} | options
    )


def test_a_level_without_deaths_in_one_group():
    result = small(fixed_covariates=True)
    counterfactual = (500 * 0.03 + 900 * 0.05 + 300 * 0) / 1700
    close(rows(result.summary, group_a="a").estimate[:2], [50 / 1500 - counterfactual, counterfactual - 43 / 1700])
    close(one(result.summary, group_a="a", part="total").std_error, np.sqrt(50 / 1500**2 + 43 / 1700**2))
    terms = rows(result.terms)
    close(terms.groupby(["group_a", "part"], sort=False).estimate.sum(), result.summary["estimate"])
    assert terms.estimate.abs().max() < 0.1
    warned(result, "level-at-a-limit", term="x", levels=["w"], group="a")


def test_limits_of_shares_cover_the_truth():
    risks, exposure = np.array([0.01, 0.03, 0.09, 0.008, 0.02, 0.08]), np.array([6, 3, 1, 7.5, 2, 0.5]) * 2000
    rate_a, rate_b = risks[:3] @ exposure[:3], risks[3:] @ exposure[3:]
    truth = (rate_a - risks[:3] @ exposure[3:]) / (rate_a - rate_b)
    events = np.random.default_rng(0).poisson(risks * exposure, (150, 6))
    samples = pd.concat(
        pd.DataFrame(TABLE | {"events": own, "exposure": exposure, "run": i}) for i, own in enumerate(events)
    )
    found = rows(small(samples, by="run", fixed_covariates=True).summary, group_a="a", part="composition")
    assert 0.92 <= ((found.share_low < truth) & (truth < found.share_high)).mean() <= 0.99
    close(found.share_std_error.median(), found.share.std(), {"rtol": 0.2})


def test_at_a_limit_of_a_share_the_wald_test_is_on_the_edge():
    found = rows(small(TABLE | {"events": [120, 100, 40, 20, 50, 16]}).summary, group_a="a")
    part, rest, whole = found.std_error**2
    covariance = (part + whole - rest) / 2
    for limit in (found.share_low[0], found.share_high[0]):
        error = np.sqrt(part - 2 * limit * covariance + limit**2 * whole)
        close(abs(found.estimate[0] - limit * found.estimate[2]) / error, 1.959964)


def test_a_gap_that_could_be_zero_gives_shares_no_limits():
    result = small(TABLE | {"events": [20, 15, 4, 10, 25, 8]})
    assert rows(result.summary).share_low.isna().all()
    assert "It could be zero, so it has no shares." in prose(result) and "% of the total" not in prose(result)


def test_intervals_with_units(births):
    options = {"time": "age_at_death_hours", "event": "died", "adjust": "sex"}
    days, hours = (jaxapc.decompose(births, intervals=edges, **options) for edges in ("0,1d,7d", "0,24,168"))
    same_tables(days, hours)
    total = one(days.summary, group_a="[0, 24)", part="total").estimate
    assert days.plot().axes[1].get_xlabel().endswith("person-days")
    assert all(text in prose(days) for text in ("per 1,000 person-days", "1 day to 7 days", f"{24_000 * total:.2f}"))
    assert not days.warnings
    warned(jaxapc.decompose(births, intervals="0,1d,7d", family="logistic", **options), "unequal-intervals")
    assert not jaxapc.decompose(births, intervals="0..14d/7d", family="logistic", **options).warnings


def test_a_level_that_one_group_lacks():
    result = small({name: values[:2] + values[3:] for name, values in TABLE.items()})
    warned(result, "level-in-one-group", levels=["w"], group="b")
    close(one(result.summary, group_a="a", part="total").estimate, 50 / 1400 - 35 / 1400)


def test_groups_of_the_same_make_up_have_no_composition():
    found = rows(
        small(TABLE | {"events": [30, 20, 4, 10, 25, 8], "exposure": [1000, 400, 100] * 2}).terms, part="composition"
    )
    assert (found.estimate == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"between": "g=a,c"}, "does not occur: g has no level 'c'. Its levels are a, b"),
        ({"between": "g=a"}, "two of its levels"),
        ({"between": None}, "either between="),
        ({"between": None, "intervals": "0,24,1", "time": "x"}, "out of order"),
        ({"adjust": None}, "Give the covariates"),
        ({"set": "s=x,y"}, "'y', which was not given as a covariate"),
        ({"linear": "exposure"}, "In a: .*cannot be estimated"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        small(**options)


@pytest.mark.parametrize("shock", [0, 0.3])
def test_overdispersed_counts_are_warned_of(shock):
    rng, area = np.random.default_rng(0), np.arange(80)
    table = {"area": area, "g": area % 2, "z": area // 2 % 2, "x": area // 4, "n": np.full(80, 100_000)}
    table["d"] = rng.poisson(1000 * rng.lognormal(0, shock, 80))
    options = {"event": "d", "exposure": "n", "between": "g=0,1", "adjust": "z", "linear": "x"}
    assert codes(jaxapc.decompose(table, **options)) == (["overdispersed", "overdispersed"] if shock else [])
    assert "overdispersed" not in codes(jaxapc.decompose(table, **options, cluster="area"))


def test_intervals_without_a_unit_are_explained():
    records = {"t": np.arange(60), "died": np.ones(60, int), "z": np.arange(60) % 2}
    with pytest.raises(jaxapc.OptionError, match="0,7d,28d,365d"):
        jaxapc.decompose(records, event="died", time="t", time_unit="days", intervals="0,7,28,365", adjust="z")
