"""Levels without events, empty combinations, large factors and bad input."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod.families import Binomial, Poisson

import jaxapc
from jaxapc.models import algebra
from tests.helpers import ESTIMATE, REFERENCE, close, one, prose, rows, same_tables, warned

COUNTS = {"event": "deaths", "exposure": "births"}
OVERDISPERSED = pd.read_csv(REFERENCE / "regress_counts.csv")


def table(seed=0):
    frame = pd.MultiIndex.from_product([list("pqr"), list("uvw"), range(8)], names=["a", "b", "x"]).to_frame(False)
    frame["births"] = 2000 + 500 * (frame.a == "q") + 300 * (frame.b == "u")
    risks = 0.02 * np.exp(0.4 * (frame.a == "r") - 0.3 * (frame.b == "w") + 0.05 * frame.x)
    return frame.assign(deaths=np.random.default_rng(seed).binomial(frame.births, risks))


def fit(frame, **options):
    return jaxapc.fit_regression(frame, **COUNTS, **{"adjust": ["a", "b"], "linear": "x"} | options)


def test_the_reference_is_the_largest_level_unless_one_is_given():
    assert one(fit(table()).effects, term="a", level="p").reference == "q"
    result = fit(table(), reference={"a": "R", "x": 4})
    assert one(result.effects, term="a", level="r").ratio == 1 and result.warnings == ()
    at_references = result.predict({"a": "r", "b": "u", "x": 4})["estimate"]
    close(at_references, np.exp(one(result.effects, term="intercept").estimate))


def test_a_model_without_terms_gives_the_crude_rate():
    result = jaxapc.fit_regression({"died": [1, 0, 0, 0, 1]}, event="died", family="logistic")
    close(one(result.effects)[["estimate", "std_error"]], [np.log(2 / 3), np.sqrt(1 / 2 + 1 / 3)])
    close(result.predict({"any": [1, 2]})["estimate"], [0.4, 0.4])
    assert "The risk was 400 per 1,000 births" in repr(result)


@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_a_level_without_events_is_set_aside_and_stays_in_the_standard(family):
    frame = table()
    frame.loc[frame.a == "q", "deaths"] = 0  # the largest, so the reference moves on
    result, without = fit(frame, family=family), fit(frame[frame.a != "q"], family=family)
    warned(result, "level-set-aside", term="a", levels=["q"], size="62,400 births")
    assert np.isnan(one(result.effects, term="a", level="q").estimate)
    close(rows(result.effects).estimate.dropna(), rows(without.effects).estimate, ESTIMATE)
    close(rows(result.tests).statistic, rows(without.tests).statistic)
    share = frame.births[frame.a != "q"].sum() / frame.births.sum()
    close(rows(result.margins, term="b").estimate, share * rows(without.margins, term="b").estimate)
    everyone = without.predict(frame.assign(a="r"))["estimate"]
    close(one(result.margins, term="a", level="r").estimate, np.average(everyone, weights=frame.births))
    with pytest.warns(jaxapc.JaxapcWarning, match="empty for 1 row with levels"):
        assert result.predict({"a": ["q", "p"], "b": "u", "x": 1})["estimate"].is_null().to_pylist() == [True, False]
    with pytest.raises(jaxapc.ModelError, match="a q is the reference, but has no estimate"):
        fit(frame, family=family, reference="a=q")


@pytest.mark.parametrize("lost", [("r", "w"), ("r", "u")])
def test_an_empty_combination_costs_its_interaction_one_degree_of_freedom(lost):
    frame = table()
    frame = frame[(frame.a != lost[0]) | (frame.b != lost[1])]
    result = fit(frame, interact=("a", "b"))
    warned(result, "effects-not-estimable")
    cells = smf.glm(
        "deaths ~ 0 + cell + x", frame.assign(cell=frame.a + frame.b), family=Poisson(), exposure=frame.births
    )
    cells = cells.fit(tol=1e-13)
    whole, other = ("v", "u") if lost[1] == "w" else ("v", "w")
    crosses = [("p", "q", "u", "v"), ("p", "q", "u", "w"), ("p", "r", whole, other)]
    nulls = [f"cell[{a}{b}] - cell[{a}{d}] - cell[{c}{b}] + cell[{c}{d}]" for a, c, b, d in crosses]
    test = one(result.tests, term="a:b")
    close([test.statistic, test.df], [cells.wald_test(", ".join(nulls), scalar=True).statistic, 3])
    close(result.predict(frame)["estimate"], cells.fittedvalues / frame.births)
    assert result.predict({"a": lost[0], "b": lost[1], "x": 0})["estimate"].null_count == 1
    assert rows(result.margins, term="a").estimate.isna().tolist() == [False, False, True]


def test_a_combination_without_events_has_no_risk():
    frame = table()
    frame.loc[(frame.a == "r") & (frame.b == "w"), "deaths"] = 0
    result = fit(frame, interact="a,b", linear=None)
    warned(result, "level-set-aside", term="a:b", levels=["r:w"])
    totals = frame.groupby(["a", "b"])[["deaths", "births"]].sum()
    direct = np.average(totals.loc["r"].eval("deaths / births"), weights=frame.groupby("b").births.sum())
    close(one(result.margins, term="a", level="r").estimate, direct)


def test_a_three_way_interaction_brings_those_within_it():
    frame = table().assign(b=lambda f: f.b == "u").groupby(["a", "b", "x"], as_index=False).sum()
    result = fit(frame, interact="x,b,a", family="logistic")
    frame["survivors"] = frame.births - frame.deaths
    wanted = smf.glm("deaths + survivors ~ a * b * x", frame, family=Binomial()).fit(tol=1e-13)
    assert list(dict.fromkeys(rows(result.tests).term)) == ["a", "b", "x", "x:b", "x:a", "b:a", "x:b:a"]
    close(result.predict(frame)["estimate"], wanted.fittedvalues)
    standardised = np.average(wanted.predict(frame.assign(a="r")), weights=frame.births)
    close(one(result.margins, term="a", level="r").estimate, standardised)


def test_a_spline_with_a_knot_at_every_value_is_a_factor():
    spline = fit(table(), linear=None, spline="x", knots="x=0,2,7", reference="x=2", where="x in (0, 2, 7)")
    factor = fit(table(), linear=None, adjust=["a", "b", "x"], reference="x=2", where="x in (0, 2, 7)")
    for name in ("estimate", "std_error"):
        close(spline.effects[name], factor.effects[name])
        close(rows(spline.curves)[name].iloc[[0, -1]], rows(factor.effects, term="x")[name].iloc[[0, -1]])


def test_strata_and_outcomes_are_fitted_on_their_own():
    frame = table().assign(early=table(1).deaths)
    frame.loc[frame.b == "w", "early"] = 0
    result = jaxapc.fit_regression(frame, event=["deaths", "early"], exposure="births", adjust="a", linear="x", by="b")
    alone = fit(frame[frame.b == "v"], adjust="a")
    close(rows(result.effects, b="v", outcome="deaths").estimate, alone.effects["estimate"], ESTIMATE)
    warned(result, "not-fitted", stratum="b w, outcome early")
    new = {"a": "r", "x": 3, "b": ["w", "v"], "outcome": ["early", "deaths"]}
    assert result.predict(new).slice(0, 1)["estimate"].null_count == 1
    close(result.predict(new)["conf_low"][1:], alone.predict(new)["conf_low"][1:])
    close(one(result.contrast({"a=r": 1}), b="v", outcome="deaths").ratio, one(alone.effects, level="r").ratio)
    assert result.figures == ("forest", "margins") and result.plot().legends


def test_a_large_factor_gives_what_dense_algebra_gives(monkeypatch):
    rng = np.random.default_rng(3)
    frame = pd.MultiIndex.from_product([range(230), list("uv"), range(2)], names=["a", "b", "x"]).to_frame(False)
    frame = frame.assign(births=rng.integers(900, 1100, len(frame)), deaths=rng.poisson(20, len(frame)))
    frame = frame[(frame.a % 50 != 7) | (frame.b != "v")]
    options = {"interact": "a,b", "reference": {"a": 0, "b": "u"}}
    eliminated = fit(frame, **options)
    monkeypatch.setattr(algebra, "LARGE", 10_000)
    same_tables(eliminated, fit(frame, **options), rtol=1e-7)
    assert one(eliminated.tests, term="a:b").df == 229 - 5
    assert "Those of a, a:b are in the table effects" in prose(eliminated)


def test_overdispersion_is_seen_between_rows_that_the_model_merges():
    warned(jaxapc.fit_regression(OVERDISPERSED, **COUNTS, adjust="race"), "overdispersed-rows")
    warned(jaxapc.fit_regression(OVERDISPERSED, **COUNTS, adjust=["race", "year", "county"]), "overdispersed")
    assert not jaxapc.fit_regression(OVERDISPERSED, **COUNTS, adjust="race", cluster="county").notices
    assert fit(pd.concat([table(1), table(2), table(3)])).warnings == ()


def test_negative_binomial_takes_a_weight_as_repeated_rows():
    options = {"adjust": "race", "linear": "year", "family": "negative-binomial"}
    twice = fit(pd.concat([OVERDISPERSED] * 2), **options)
    same_tables(fit(OVERDISPERSED.assign(copies=2), weight="copies", **options), twice, rtol=1e-7)


def test_negative_binomial_without_overdispersion_is_poisson():
    frame = table().assign(deaths=lambda f: 40 + f.x)
    result = fit(frame, family="negative-binomial")
    warned(result, "infinite-theta")
    close(result.effects["std_error"], fit(frame).effects["std_error"])
    assert one(result.summary).theta == np.inf and "inf" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"linear": "a"}, "is given both to"),
        ({"linear": "x:1,2"}, "without groups"),
        ({"interact": "a,bb"}, "interact. names 'bb'.*Did you mean 'b'"),
        ({"interact": "a"}, "two different terms"),
        ({"knots": "x=3"}, "not given as a spline"),
        ({"reference": "a=z"}, "a has no level 'z'"),
        ({"reference": "x=low"}, "Cannot read .*low"),
        ({"margins": "x"}, "margins. names 'x'"),
        ({"adjust": ["a", "twin"], "derive": "twin = a == 'p'"}, "a, twin cannot be estimated"),
        ({"where": "x == 1"}, "x cannot be estimated: it is constant"),
        ({"linear": None, "spline": "x", "knots": "x=20,30,40"}, "x cannot be estimated"),
        ({"derive": "deaths = deaths if x == 7 else 0"}, "Separation by x"),
        ({"family": "negative-binomial", "exposure": None, "event": "deaths > 40"}, "each row is one birth"),
        ({"family": "negative-binomial", "event": "deaths > 40"}, "a column of counts"),
        ({"family": "negative-binomial", "events_from": table()}, "no row holds both"),
        ({"family": "negative-binomial", "derive": "deaths = 1 if deaths > 45 else 0"}, "look like single births"),
        ({"family": "negative-binomial", "survey_weight": "x"}, "allows for overdispersion itself"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        jaxapc.fit_regression(table(), **COUNTS | {"adjust": ["a", "b"], "linear": "x"} | options)


def test_as_part_of_a_study(tmp_path):
    table().to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'source = "counts.csv"\nevent = "deaths"\nexposure = "births"\n\n'
        '[[analysis]]\nname = "model"\ncommand = "regress"\n'
        'adjust = ["a", "b"]\nspline = "x"\nknots = "x=3"\ninteract = "a,b"\n'
    )
    jaxapc.run_study(tmp_path / "study.toml", out=tmp_path / "out", cache=tmp_path / "cache")
    loaded, alone = (
        jaxapc.load(tmp_path / "out")["model"],
        fit(table(), linear=None, spline="x", knots="x=3", interact="a,b"),
    )
    same_tables(loaded, alone)
    close(loaded.predict(table())["estimate"], alone.predict(table())["estimate"])
    assert {"forest.svg", "curves.png", "margins.csv", "covariance.csv"} <= {
        p.name for p in (tmp_path / "out/model").iterdir()
    }
