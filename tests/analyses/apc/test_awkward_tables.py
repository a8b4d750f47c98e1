import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxapc
from jaxapc.models import solver
from tests.helpers import COUNTS, ESTIMATE, close, one, powers, rows, same_tables, warned


def fit(table, **options):
    return jaxapc.fit_apc(table, **COUNTS | options)


def changed(where, **values):
    table = powers("white")
    table.loc[table.eval(where), list(values)] = list(values.values())
    return table


def grid(ages, periods):
    cells = pd.DataFrame([(a, p) for a in ages for p in periods], columns=["age", "period"])
    return cells.assign(exposure=10_000, events=np.random.default_rng(0).poisson(80, len(cells)))


@pytest.mark.parametrize("where", ["cohort == 1985", "age == 45", "period == 1985"])
def test_a_level_without_events_is_set_aside(where):
    result, without = fit(changed(where, events=0)), fit(powers("white").query(f"not ({where})"))
    term, _, level = where.split()
    assert np.isnan(one(result.effects, term=term, level=level).estimate)
    assert len(result.effects) == 22
    assert result.converged
    warned(result, "level-set-aside", term=term.capitalize(), levels=[str(level)])
    pd.testing.assert_frame_equal(
        rows(result.effects).dropna(subset="estimate").reset_index(drop=True), rows(without.effects)
    )


def test_a_zero_cell_is_kept():
    result = fit(changed("age == 15 and period == 1990", events=0))
    assert one(result.summary).cells == 28
    close(rows(result.fitted).fitted.sum(), rows(result.fitted).events.sum())
    warned(fit(changed("age == 15 and period == 1990", events=0), method="median-polish"), "half-added")


def test_a_cell_without_exposure_is_left_out():
    result = fit(changed("age == 25 and period == 1990", events=0, exposure=0))
    warned(result, "cells-without-exposure", cells=1)
    same_tables(result, fit(powers("white").query("not (age == 25 and period == 1990)")))


def test_row_order_and_open_labels_do_not_matter():
    labelled = fit(powers("white").sample(frac=1, random_state=0), age="age_group")
    close(labelled.effects["estimate"], fit(powers("white")).effects["estimate"], ESTIMATE)
    assert list(rows(labelled.effects, term="age").value) == [10, 15, 20, 25, 30, 35, 40]


def test_missing_years_keep_their_distance():
    table = grid(range(20, 30), [*range(1988, 1992), *range(1995, 1999)]).eval(
        "events = 100 * exp(-0.03 * (period - 1990))"
    )
    close(one(fit(table).estimable, function="net_drift").estimate, -0.03, ESTIMATE)


def test_diagonals_number_unequal_periods():
    table = powers("white").replace({"period": {1985: 1983, 1990: 1986, 1995: 1991, 2000: 1996}})
    close(fit(table, cohort="diagonal").effects["estimate"], fit(powers("white")).effects["estimate"], ESTIMATE)
    close(
        fit(powers("white"), cohort="cohort").estimable["estimate"],
        fit(powers("white")).estimable["estimate"],
        ESTIMATE,
    )


def test_cohorts_that_break_the_dependency_are_flagged():
    result = fit(powers("white"), cohort="cohort:1950,1965,1975")
    warned(result, "identified-by-grouping")
    assert not len(result.sensitivity)


def test_one_failed_stratum_does_not_lose_the_others():
    result = fit(powers().eval("events = events * (race == 'white')"), by="race")
    assert rows(result.summary).converged.tolist() == [False, True]
    assert not result.converged
    warned(result, "not-fitted", stratum="race black")


def test_groups_with_different_levels():
    result = fit(powers().query("race == 'white' or age > 15"), compare="race")
    warned(result, "groups-differ-in-levels", scales="age and cohort")
    assert list(rows(result.contrasts, kind="between", term="age").value) == [20, 25, 30, 35, 40, 45]


def test_more_constraints_than_needed_change_the_fit():
    result = fit(powers("white"), equal=["period=1985,1990", "cohort=1940,1945"])
    warned(result, "extra-constraints", extra=1)
    assert one(result.summary).df_residual == 11


def test_running_out_of_iterations_is_not_convergence(monkeypatch, command, tmp_path):
    monkeypatch.setattr(solver, "MOST_ITERATIONS", 1)
    powers("white").to_csv(tmp_path / "t.csv")
    status, _, errors = command(
        "apc", tmp_path / "t.csv", *(f"--{k}={v}" for k, v in COUNTS.items()), "--out", tmp_path / "o", "--no-figures"
    )
    assert (status, "did not converge" in errors) == (3, True)
    assert not jaxapc.load(tmp_path / "o").converged


def with_covariate(**second):
    return pd.concat(
        [powers("white").assign(x=0.0, twice=0.0), powers("white").assign(**{"x": 1.0, "twice": 2.0} | second)]
    )


def test_a_covariate_level_without_events_is_set_aside():
    result = fit(with_covariate(events=0), adjust="x")
    assert np.isnan(one(result.effects, term="x", level="1").estimate)
    warned(result, "level-set-aside", term="x", levels=["1"])


SEPARATED = grid([20, 25, 30], [1990, 1995, 2000]).assign(events=[5, 0, 7, 3, 6, 9, 4, 0, 2])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            grid(range(15, 45, 5), range(2000, 2012)),
            {},
            r'5 patterns in the effects undetermined.*period="period:2000\.\.2010/5", or use method="spline"',
        ),
        (grid(range(15, 45, 5), [2000]), {}, "too few periods"),
        (SEPARATED, {}, "Separation by the pattern of cells"),
        (with_covariate(events=0), {"linear": "x"}, "Separation by x"),
        (with_covariate(events=0), {"linear": "x", "family": "logistic"}, "Separation by x"),
        (with_covariate(), {"linear": ["x", "twice"]}, "x, twice cannot be estimated"),
        (with_covariate(x=0.0), {"linear": "x"}, "x cannot be estimated: it is constant"),
        (powers("white"), {"adjust": "age_group"}, "age_group cannot be estimated"),
        (
            changed("age == 25 and period == 1990", exposure=0),
            {},
            "events but no exposure in the cell of age 25, period 1990",
        ),
        (changed("age == 25 and period == 1990", exposure=5), {"family": "logistic"}, "more events than births"),
        (changed("age == 25 and period == 1990", events=0), {"family": "gaussian"}, "no log rate"),
        (
            changed("cohort == 1985", events=0),
            {"equal": "cohort=1980,1985"},
            "cohort 1985 is among the equal levels, but has no estimate",
        ),
        (changed("age == 15", age_group="unknown"), {"age": "age_group"}, 'missing="age_group=unknown"'),
        (powers("white"), {"equal": "period=1985,1985.0"}, "does not identify"),
        (powers("white"), {"equal": "period=1985,1991"}, "no level '1991'. Its levels are 1985, 1990"),
        (powers("white"), {"method": "constrained"}, "needs a constraint"),
        (powers("white"), {"method": "splines"}, "Did you mean 'spline'"),
        (powers("white"), {"penalty": 1}, '`penalty` goes with method="ridge"'),
        (powers("white"), {"reference": "agee=30"}, "Did you mean 'age'"),
        (powers("white"), {"attribute": "age=35+"}, "needs a level of age to compare with"),
        (powers("white"), {"assume": "period is nice"}, "Cannot read assume="),
        (powers("white"), {"method": "spline", "knots": "period=1985,1987,1989,1991,1993,2000"}, "more knots than"),
        (powers("white"), {"by": "period"}, "also a column"),
        (powers("white"), {"standard": "1,2"}, "one for each of the 7 levels"),
        (grid(np.arange(4000) / 100, [2000, 2001]), {}, "limit is 3,000"),
    ],
)
def test_the_message_names_the_cause(table, options, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        fit(table, **options)


def has_finite_maximum(table, family):
    """By linear programming: whether no change in the effects fits some cells ever better and none worse."""
    table = table.assign(cohort=table.period - table.age)
    while True:  # whole levels at a limit are set aside, and are no reason to refuse
        totals = [
            table.groupby(scale)[["events", "exposure"]].transform("sum") for scale in ("age", "period", "cohort")
        ]
        aside = np.any([(t.events == 0) | ((t.events == t.exposure) & (family == "logistic")) for t in totals], axis=0)
        if not aside.any():
            break
        table = table[~aside]
    x = pd.get_dummies(table[["age", "period", "cohort"]].astype(str)).to_numpy(float)
    side = np.where(table.events == 0, -1, np.where((table.events == table.exposure) & (family == "logistic"), 1, 0))
    moves, held = x * side[:, None], x[side == 0]
    best = optimize.linprog(-moves.sum(axis=0), -moves, np.zeros(len(x)), held, np.zeros(len(held)), bounds=(-1, 1))
    return best.fun > -1e-7


def test_sparse_tables_are_fitted_just_where_the_estimates_are_finite():
    outcomes = []
    for seed in range(24):
        rng, family = np.random.default_rng(seed), ["logistic", "poisson"][seed % 2]
        table = grid(range(20, 45, 5), range(1990, 2010, 5)).assign(exposure=rng.integers(1, 4, 20))
        table["events"] = rng.binomial(table.exposure, 0.35)
        try:
            result = fit(table, family=family)
        except jaxapc.ModelError as error:
            outcomes.append("undetermined" if "undetermined" in str(error) else "separated")
            assert outcomes[-1] == "undetermined" or (
                "Separation" in str(error) and not has_finite_maximum(table, family)
            )
        else:
            outcomes.append("fitted")
            assert has_finite_maximum(table, family) and result.converged
            assert np.nanmax(rows(result.effects).std_error) < 10
    assert outcomes.count("fitted") >= 8 and outcomes.count("separated") >= 4, outcomes
