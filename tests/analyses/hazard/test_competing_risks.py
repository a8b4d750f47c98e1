import numpy as np
import pandas as pd
import pytest

import jaxapc
from tests.helpers import REFERENCE, close, one, rows, same_tables, warned

BIRTHS = REFERENCE / "competing_risks_births.csv"
CAUSE = {"time": "hours", "event": "cause == 'a'", "weight": "n"}
KNOTS = [0, 200, 400, 672]


@pytest.mark.parametrize(("start", "level"), [(0, "all"), (0, "1"), (100, "all")])
def test_cumulative_incidence_matches_r(start, level):
    wanted = pd.read_csv(REFERENCE / "competing_risks.csv").query("start == @start and level == @level")
    result = jaxapc.fit_hazard(BIRTHS, **CAUSE, competing="cause != 'lost'", each="frail", knots=[start, *KNOTS[1:]])
    columns = list(wanted.columns[2:])
    close(rows(result.life_table, level=level)[columns], wanted[columns])
    close(one(result.descriptive, level=level).probability, wanted.incidence.iloc[-1])


def test_the_other_causes_alone_mean_the_same():
    frame = pd.read_csv(BIRTHS).eval("other = cause == 'b'")
    every = jaxapc.fit_hazard(frame, **CAUSE, competing="cause != 'lost'", knots=KNOTS)
    for competing in ("cause == 'b'", "other"):
        same_tables(every, jaxapc.fit_hazard(frame, **CAUSE, competing=competing, knots=KNOTS))
    cells = jaxapc.aggregate(frame, by="hours", weight="n", event={"a": "cause == 'a'", "any": "cause != 'lost'"})
    same_tables(every, jaxapc.fit_hazard(cells, time="hours", event="a", competing="any", knots=KNOTS))
    with pytest.raises(jaxapc.DataError, match="deaths of every cause"):
        jaxapc.fit_hazard(cells, time="hours", event="any", competing="a", knots=KNOTS)


def test_with_one_cause_it_changes_nothing():
    options = CAUSE | {"each": "frail", "knots": KNOTS}
    same_tables(jaxapc.fit_hazard(BIRTHS, **options), jaxapc.fit_hazard(BIRTHS, **options, competing="cause == 'a'"))


def test_selection_is_the_covariance_with_all_causes():
    """Expected counts under hazards of c / (hours + 1), whose survival is (hours + 1) ** -c."""
    births, own, every = np.array([2e5, 2e6, 2e7]), np.array([4e-3, 8e-4, 5e-5]), np.array([0.07, 2e-3, 1e-4])
    edges, parts = np.array([0, 1, 24, 168, 672.0]), []
    for i in range(3):
        alive = births[i] * (edges + 1) ** -every[i]
        for cause, share in (("a", own[i] / every[i]), ("b", 1 - own[i] / every[i])):
            parts.append(
                pd.DataFrame({"g": i, "hours": edges[:-1] + 0.5, "cause": cause, "n": -np.diff(alive) * share})
            )
        parts.append(pd.DataFrame({"g": [i], "hours": np.nan, "cause": "none", "n": alive[-1]}))
    frame, options = pd.concat(parts), CAUSE | {"each": "g", "at": 24, "knots": edges}
    result = jaxapc.fit_hazard(frame, **options, competing="cause != 'none'")
    shares = births * 25**-every / (births @ 25**-every)
    hazard, selection = shares @ own / 25, -(shares @ (own * every) - (shares @ own) * (shares @ every)) / 25**2
    found = one(result.selection)[["hazard", "selection", "selection_share"]]
    close(found, [hazard, selection, selection / (selection - hazard / 25)], {"rtol": 1e-3})
    close(rows(result.descriptive, variable="g").probability, own / every * (1 - 673**-every))
    assert not result.warnings and "incidence" in repr(result)
    warned(jaxapc.fit_hazard(frame, **options), "censored-may-be-deaths")


def test_the_bootstrap_agrees_with_the_delta_method():
    result = jaxapc.fit_hazard(BIRTHS, **CAUSE, competing="cause != 'lost'", knots=KNOTS, at=[200, 400], bootstrap=500)
    found = rows(result.hazard)
    close(found.hazard_high - found.hazard_low, 2 * 1.96 * found.hazard_std_error, {"rtol": 0.15})
