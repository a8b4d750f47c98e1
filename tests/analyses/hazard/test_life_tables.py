import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.survfunc import SurvfuncRight

import jaxapc
from tests.helpers import close, codes, one, rows, same_tables, shared, simulated, warned

RECORDS = {"time": "age_at_death_hours", "event": "died"}


def life(times, died, **options):
    return jaxapc.fit_hazard({"t": times, "died": died}, time="t", event="died", **options)


def test_each_kind_of_exit():
    result = life([0.5, 1, 30, 672, 700, None, None, 10], [1, 1, 0, 1, 1, 0, 1, 1], knots="0,1,24,672")
    found = rows(result.life_table)
    assert found[["at_risk", "deaths", "censored"]].to_numpy().tolist() == [[7, 1, 0], [6, 2, 0], [4, 0, 1]]
    close(found.person_hours, [6.5, 4 * 23 + 9, 3 * 648 + 6])
    close(found.survival, [1, 6 / 7, 4 / 7])
    assert result.rows.left_out == {"an event has no t": 1}


def test_kaplan_meier_and_greenwood_with_censoring():
    rng = np.random.default_rng(0)
    times, died = rng.exponential(300, 3000).round(1) + 0.05, rng.random(3000) < 0.6
    frame = pd.DataFrame({"t": times, "died": died, "g": rng.integers(0, 2, 3000), "w": rng.integers(1, 4, 3000)})
    result = jaxapc.fit_hazard(frame, time="t", event="died", by="g", weight="w")
    for level, own in (("all", frame), ("1", frame[frame.g == 1])):
        wanted, found = SurvfuncRight(own.t.repeat(own.w), own.died.repeat(own.w)), rows(result.life_table, level=level)
        last = np.searchsorted(wanted.surv_times, found.end_hours) - 1
        close(found.survival_end, wanted.surv_prob[last])
        close(found.survival_end_std_error, wanted.surv_prob_se[last])
        close(found.person_hours.sum(), own.t.clip(upper=672) @ own.w)


def test_whole_days_hide_the_first_hour():
    result = life([0, 0, 1, 27, 28, None], [1, 1, 1, 1, 1, 0], time_unit="days")
    found = rows(result.life_table)
    assert (found.end_hours[0], found.deaths[0], found.person_hours[0], found.deaths.sum()) == (
        24,
        2,
        4 * 24 + 2 * 12,
        4,
    )
    warned(result, "ages-not-resolved", lost=["1 hour"])


def test_a_twenty_fourth_of_a_day_is_the_second_hour():
    assert rows(life([0.0416666666, 0.02, None], [1, 1, 0], time_unit="days").life_table).deaths[:2].tolist() == [1, 1]


def test_many_variables_in_one_scan():
    births = simulated(200_000)
    each = ["race", "sex", "education", "married", "gravidity", "apgar5", "birth_weight:1500,2500"]
    result, frame = (
        jaxapc.fit_hazard(births.to_reader(), **RECORDS, each=each, by=["plurality", "late_care"]),
        births.to_pandas(),
    )
    assert result.life_table.column_names[:2] == ["variable", "level"]
    assert result.rows.read == 200_000
    frame["neonatal"] = frame.age_at_death_hours < 672
    for name, columns in (
        ("education", "education"),
        ("apgar5", "apgar5"),
        ("plurality x late_care", ["plurality", "late_care"]),
    ):
        found, wanted = rows(result.descriptive, variable=name), frame.groupby(columns, dropna=False).neonatal
        assert (found.births.tolist(), found.deaths.tolist()) == (wanted.size().tolist(), wanted.sum().tolist())
        close(found.frailty, wanted.mean() / frame.neonatal.mean())
    assert rows(result.descriptive, variable="education").level.iloc[-1] == "(missing)"


def test_records_cells_and_two_sources_agree():
    births = simulated(60_000)
    direct = jaxapc.fit_hazard(births, **RECORDS, each="race")
    cells = jaxapc.aggregate(births, by=["race", "age_at_death_hours"], event="died")
    same_tables(direct, jaxapc.fit_hazard(cells, time="age_at_death_hours", each="race"), rtol=1e-6)
    two = jaxapc.fit_hazard(
        births.select(["race"]), events_from=births.filter(births["died"]), time="age_at_death_hours", each="race"
    )
    same_tables(direct, two)


def test_other_causes_are_censored():
    records = {"t": [5, 6, 7, None], "cause": ["a", "b", "a", None]}
    result = jaxapc.fit_hazard(records, time="t", event={"a": "cause == 'a'", "b": "cause == 'b'"}, knots=[0, 24])
    close(one(result.life_table, outcome="a")[["deaths", "censored", "survival_end"]], [2, 1, 3 / 4 * 1 / 2])


def test_no_hazard_is_given_once_everyone_is_censored():
    result = life([5, 30], [1, 0])
    assert rows(result.hazard).query("hours > 48").hazard.isna().all()
    warned(result, "follow-up-ends-early", levels=["the population"])


def test_a_stratum_with_more_deaths_than_births_is_named():
    births, deaths = {"sex": ["f", "m"], "n": [50, 2]}, {"sex": ["f", "m", "m", "m"], "t": [3, 5, 30, 200]}
    sources = {"exposure": "n", "events_from": deaths, "time": "t"}
    with pytest.raises(jaxapc.DataError, match="in sex m: 3 deaths and 2 births"):
        jaxapc.fit_hazard(births, by="sex", **sources)
    with pytest.raises(jaxapc.DataError, match="in sex m: 3 deaths and 2 births"):
        jaxapc.decompose(births, adjust="sex", intervals="0,24,672", **sources)


@pytest.mark.parametrize(
    ("name", "by", "deaths", "totals"),
    [
        ("complete", [], "nDx", (25_143_288, 162_541)),
        ("cohort_sex_apgar", ["cohort", "sex", "apgar5_c3"], "nDx", (35_058_852, 238_603)),
        ("cohort_sex_education", ["id"], "nDx", (40_173_109, 264_022)),
        ("cohort_sex_origin", ["sex"], "nDx", (40_305_490, 272_461)),
        ("cohort_sex_prematurity", [], "nDx", (37_837_867, 258_056)),
        ("doc_sex", ["date_of_conception_y", "sex"], "Dx", (52_922_195, 299_987)),
    ],
)
def test_real_life_tables(name, by, deaths, totals):
    source = shared(f"data/us_infant_life_tables/ilt_{name}.csv")
    result = jaxapc.fit_hazard(
        source,
        time="x",
        time_unit="days",
        at_risk="Nx",
        event=deaths,
        by=by,
        knots=[0, 1, 24, 672, 8784 if name == "doc_sex" else 8760],
    )
    assert tuple(one(result.descriptive, variable="all")[["births", "deaths"]]) == totals
    assert ("ages-not-resolved" in codes(result)) == (name == "doc_sex")


def test_swedish_records_in_years():
    source = shared("data/sweden_1850_1884/child.csv")
    found = rows(
        jaxapc.fit_hazard(source, time="exit", time_unit="years", event="event", knots="0,672,8766").life_table
    )
    assert (found.deaths[0], found.deaths.sum(), found.censored.sum()) == (639, 2161, 94)


TABLE = {"t": [0, 24, 48], "n": [100, 90, 95], "died": [10, 0, 0]}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"t": [-1, 2], "died": [1, 1]}, {}, "negative time -1"),
        ({"t": ["soon"], "died": [1]}, {}, "'soon', where a time is needed"),
        (TABLE, {"knots": "0,24,1"}, "out of order: 1 follows 24"),
        (TABLE, {"knots": "-1,24"}, "cannot be negative"),
        (TABLE, {"at": 700}, "outside the knots"),
        (TABLE, {"at_risk": "n"}, "numbers at risk that rise: 90 less 0 deaths at 24 hours, and then 95"),
        (TABLE | {"died": [101, 0, 0]}, {"at_risk": "n"}, "101 deaths among 100"),
        (TABLE | {"t": [24, 48, 72]}, {"at_risk": "n"}, "starts after birth"),
        (TABLE, {"time": None}, "`time`"),
    ],
)
def test_bad_input_is_named(source, options, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        jaxapc.fit_hazard(source, **{"time": "t", "event": "died"} | options)
