"""The tables of a vital statistics report: one variable at a time, by cause, and to a given standard."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from tests.helpers import REFERENCE, close, codes, one, prose, rows, warned

RECORDS = pd.read_csv(REFERENCE / "sampled.csv")
BIRTHS = pd.DataFrame({"year": [2000, 2000, 2001, 2001], "sex": list("fmfm"), "births": [4000, 6000, 5000, 5000]})
DEATHS = pd.DataFrame(
    [(2000, "f", "sids")] * 10 + [(2000, "m", "heart")] * 30 + [(2001, "m", "sids")] * 5 + [(2001, "f", None)] * 3,
    columns=["year", "sex", "cause"],
)
SCHOOLING = pd.DataFrame({"school": ["low", "medium", "high"], "deaths": [200, 100, 40], "births": 10_000})


def linked(deaths=DEATHS, **options):
    return jaxapc.rates(BIRTHS, exposure="births", events_from=deaths, **options)


@pytest.mark.parametrize("errors", [{}, {"cluster": "village"}])
def test_each_is_by_one_variable_at_a_time(errors):
    result = jaxapc.rates(RECORDS, event="died", each=["sex", "age", "x:3"], reference="age=25", **errors)
    for variable, reference in (("sex", None), ("age", "age=25"), ("x:3", None)):
        alone = jaxapc.rates(RECORDS, event="died", by=variable, reference=reference, **errors)
        found, columns = (
            rows(result.totals, variable=variable[0] if ":" in variable else variable),
            ["events", "rate_low"],
        )
        close(found[columns], rows(alone.rates)[columns])
        close(found.share, found.exposure / len(RECORDS))
        close(found[found.level != found.base].ratio_high, alone.contrasts["ratio_high"])
    assert result.figures == ("each",) and "by one variable at a time" in repr(result) and len(result.tests) == 3


def test_each_does_not_cross_its_variables(monkeypatch):
    monkeypatch.setattr("jaxapc.engine.cells.tally.MOST_CELLS", 50)
    table = pd.DataFrame(np.random.default_rng(0).integers(0, 9, (2000, 10)), columns=list("abcdefghij"))
    assert len(jaxapc.rates(table, event="a == 1", each=list("bcdefghij")).totals) == 1 + 81


def test_outcomes_share_a_plot():
    result = jaxapc.rates(RECORDS, event={"all": "died", "early": "died and hours < 10"}, by="sex")
    (panel,) = result.plot().axes
    assert list(panel.entries) == ["all", "early"]


def test_the_default_reference_is_a_known_level():
    table = {"race": ["black", "white", "Unknown", None], "events": [30] * 4, "exposure": [1000, 2000, 3000, 4000]}
    assert set(rows(jaxapc.rates(table, event="events", exposure="exposure", by="race").contrasts).base) == {
        "race white"
    }


@pytest.mark.parametrize("errors", [{}, {"cluster": "year"}])
def test_causes_divide_the_deaths_over_all_births(errors):
    result = linked(by=["cause", "sex"], **errors)
    assert len(result.rates) == 6 and result.rates.column_names[:2] == ["cause", "sex"]
    close(one(result.rates, cause="sids", sex="f")[["events", "exposure"]], [10, 9000])
    close(one(result.rates, cause="heart", sex="f")[["events", "exposure"]], [0, 9000])
    close(one(result.totals, variable=None)[["events", "exposure"]], [48, 20_000])
    close(one(result.totals, level="sids")[["events", "exposure"]], [15, 20_000])
    close(one(result.totals, level="m")[["events", "exposure"]], [35, 11_000])
    alone = linked(by="sex", event="cause == 'sids'", **errors)
    columns = ["ratio", "ratio_low", "log_ratio_std_error"]
    close(one(result.contrasts, cause="sids")[columns], one(alone.contrasts)[columns])
    assert "48 events in 20,000 births" in prose(result) and "over all the births" in prose(result)
    assert errors or not result.warnings


def test_two_variables_of_the_deaths_and_each():
    deaths = DEATHS.assign(days=np.arange(48))
    for result in (linked(deaths, by=["cause", "days:28"]), linked(deaths, each=["cause", "days:28", "sex"])):
        close(one(result.totals, level="<28")[["events", "exposure"]], [28, 20_000])
        close(one(result.totals, level="heart")[["events", "exposure"]], [30, 20_000])


def test_a_total_is_no_cause_and_no_level_of_each():
    deaths = pd.DataFrame({"cause": ["sids", "heart", "All causes"], "deaths": [30, 40, 70]})
    assert linked(deaths, event="deaths", by="cause").rates["events"].to_pylist() == [40, 30]
    table = pd.DataFrame({"sex": ["f", "m", "Total"], "deaths": [30, 40, 70], "births": [4000, 6000, 10_000]})
    assert jaxapc.rates(table, event="deaths", exposure="births", each="sex").totals["share"].to_pylist() == [
        1,
        0.4,
        0.6,
    ]


def test_only_rates_can_divide_the_deaths():
    with pytest.raises(jaxapc.OptionError, match="Only the source of events has it"):
        jaxapc.aggregate(BIRTHS, exposure="births", events_from=DEATHS, by="cause")
    with pytest.raises(jaxapc.OptionError, match="cannot divide the births"):
        linked(standardise="cause")


def test_a_competing_column_that_only_the_deaths_have():
    deaths = DEATHS.assign(died=True, hours=np.arange(48) * 10.0)
    options = {"exposure": "births", "events_from": deaths, "time": "hours", "event": "cause == 'sids'"}
    column, condition = (jaxapc.fit_hazard(BIRTHS, competing=given, **options) for given in ("died", "hours >= 0"))
    assert column.life_table == condition.life_table and sum(column.life_table["competing_deaths"].to_pylist())


def test_deaths_of_a_year_without_births_stay_out_of_the_totals():
    deaths = pd.concat([DEATHS, DEATHS[:4].assign(year=1999), DEATHS[:2].assign(sex=None)])
    result = linked(deaths, by=["year", "sex"])
    assert one(result.totals, variable=None).events == 50 and one(result.totals, level="f").events == 13
    assert one(result.totals, level="1999").events == 4
    warned(result, "events-without-exposure", groups=["year 1999, sex f"], fate="were left out of")
    assert (
        one(linked(deaths, each="year").totals, variable=None).events
        == one(linked(deaths, by=["year", "cause"]).totals, variable=None).events
        == 50
    )
    assert "The overall rate" not in prose(linked(deaths, by="sex"))


def standardised(standard, table=SCHOOLING):
    return jaxapc.rates(table, event="deaths", exposure="births", standardise="school", standard=standard)


@pytest.mark.parametrize(
    "standard",
    [
        "low=60,medium=30,high=10",
        ["low=6", "High = 1, medium=3"],
        {"high": 0.1, "low": 0.6, "medium": 0.3, "none at all": 0},
    ],
)
def test_a_standard_by_level(standard):
    result = standardised(standard)
    close(one(result.standardised).rate, 15.4)
    close(one(result.standard, level="low").weight, 0.6)
    assert not result.warnings and "low 60.0" in prose(result)


def test_levels_with_signs_and_commas():
    table = SCHOOLING.assign(school=["<=8", "9, or 10", ">=11"])
    close(one(standardised("<=8=60,9, or 10=30,>=11=10", table).standardised).rate, 15.4)


def test_bare_numbers_for_words_draw_a_notice():
    result = standardised("60,30,10")
    followed = standardised(**warned(result, "standard-by-position").remedies[0])
    assert followed.standardised == result.standardised and not followed.warnings
    ordered = pd.Categorical(SCHOOLING.school, SCHOOLING.school, ordered=True)
    for school in (ordered, ["<9", "9-12", "13+"]):
        result = standardised("60,30,10", SCHOOLING.assign(school=school))
        assert not codes(result)
        close(one(result.standardised).rate, 15.4)


@pytest.mark.parametrize(
    "standard, message",
    [
        ("low=60,high=40", "no weight for school 'medium'"),
        ("low=1,high=1,medium=1,top=1", "no level 'top'"),
        ("low=1,LOW=1", "twice"),
        ("low=60,40", "Cannot read"),
        ({"low": "many"}, "Cannot read"),
        ({"low": -1}, "negative"),
    ],
)
def test_mistakes_in_a_standard(standard, message):
    with pytest.raises(jaxapc.OptionError, match=message):
        standardised(standard)


@pytest.mark.parametrize("weight", [None, "n"])
def test_unknown_outcomes(weight):
    table = pd.DataFrame({"status": [1, 0, None], "sex": [1, 1, 1], "n": [100, 600, 300]})
    source = table if weight else table.loc[table.index.repeat(table.n)]
    for event in ("status == 1", "status == 1 and sex == 1"):
        notice = warned(jaxapc.rates(source, event=event, weight=weight), "outcome-unknown", births=300)
        followed = jaxapc.rates(source, event=event, weight=weight, **notice.remedies[0])
        close(one(followed.rates).rate, 1000 / 7)
        assert not followed.warnings


@pytest.mark.parametrize("event", ["cause == 'sids'", "age_at_death < 28", "days < 28", "died == 1"])
@pytest.mark.parametrize("weight", [None, "n"])
def test_survivors_without_a_value_draw_no_warning(event, weight):
    table = pd.DataFrame(
        {"cause": ["sids", "heart", None], "days": [40, 3, None], "died": [1, 1, None], "n": [9, 8, 83]}
    )
    table = table.assign(age_at_death=table.days)
    assert not jaxapc.rates(
        table if weight else table.loc[table.index.repeat(table.n)], event=event, weight=weight
    ).warnings
