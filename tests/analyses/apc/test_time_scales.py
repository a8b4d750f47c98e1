"""Where groups stand in time, on tables whose rates fall by exactly 2% a year."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxapc
from jaxapc.engine.counting import spread
from tests.helpers import COUNTS, ESTIMATE, close, one, powers, prose, rows, same_tables, simulated, warned

DRIFT = np.log(0.98)
CUTS = {"age": "age:20..35/5", "period": "period:1985..2000/5"}
BOTH_ENDS = r"'<1985' holds (about )?1970 to 1984 .* '2000\+' holds (about )?2000 to 20(19|24) "


def exact(periods, ages=range(15, 40)):
    table = pd.DataFrame([(a, p, 1e5) for a in ages for p in periods], columns=["age", "period", "exposure"])
    return table.eval("events = 1000 * 0.98 ** (period - 1990) * exp(age / 100)")


def fit(table, **options):
    return jaxapc.fit_apc(table, **COUNTS | CUTS | options)


def drift(result):
    return one(result.estimable, function="net_drift").estimate


def advised(result):
    """The options that the one notice advises."""
    (notice,) = result.notices
    return notice.remedies[0]


def test_a_long_source_is_located_from_a_sample():
    """Its rows repeat with a short period, which evenly spaced rows would keep step with."""
    rows = 16 * spread.SAMPLED_ROWS
    births = pd.DataFrame({"period": 1985 + np.arange(rows) % 32, "age": 15 + np.arange(rows) // 32 % 25})
    births["died"] = np.random.default_rng(0).random(rows) < 0.05
    options = {"event": "died", "age": "age:20..35/5", "period": "period:1990..2000/5"}
    notice = warned(jaxapc.fit_apc(births, **options), "misplaced-group", scale="period")
    assert "'2000+' holds about 2000 to 2016" in notice.facts["groups"]
    assert not jaxapc.fit_apc(births, **options, where="period < 2005").notices


@pytest.mark.parametrize(
    ("periods", "options", "named"),
    [
        (range(1970, 2020), {}, "'<1985' holds"),
        (range(1980, 2010), {}, "2000 to 2009 but is placed as if it held 2000 to 2004"),
        (range(1983, 2003), {}, "1983 to 1984"),
        (range(1990, 2001), {"period": "period:1995..2000/5"}, "'2000+' holds 2000 but"),
        ([*range(1980, 1992), *range(1995, 2005)], {}, "'1990-1994' holds 1990 to 1991"),
        (range(1970, 2020, 5), {}, "'2000+' holds"),
    ],
)
def test_a_misplaced_period_is_named_and_the_advice_mends_it(periods, options, named):
    result = fit(exact(periods), **options)
    assert named in warned(result, "misplaced-group", scale="period").facts["groups"]
    mended = fit(exact(periods), **options | advised(result))
    assert not mended.warnings
    close(drift(mended), DRIFT, {"rtol": 0.04})


def test_a_last_group_that_would_be_short_is_filtered_out():
    options = advised(fit(exact(range(1970, 2011))))
    assert options == {"period": "period:1975..2005/5", "where": "period < 2010"}
    close(drift(fit(exact(range(1970, 2011)), **options)), DRIFT, ESTIMATE)


def test_an_open_age_group_that_swallows_a_range():
    table = exact(range(1990, 2010, 5), range(0, 70, 5))
    result = fit(table, age="age:50..65/5", period="period")
    assert re.search(r"'<50' holds (about )?0 to 4\d but is placed as if it held 45 to 49", result.warnings[0])
    assert not fit(table, age="age:50..65/5", period="period", where="age >= 45").warnings


def test_every_kind_of_source_is_located():
    table = exact(range(1970, 2020))
    plain = fit(table)
    dated = table.assign(period=pd.to_datetime(table.period.astype(str) + "-07-01"))
    cells = jaxapc.aggregate(table, by=["age", "period"], event="events", exposure="exposure")
    for result in (
        plain,
        fit(dated),
        jaxapc.fit_apc(cells, **CUTS),
        fit(table.drop(columns="events"), events_from=table.drop(columns="exposure")),
    ):
        assert re.search(BOTH_ENDS, result.warnings[0])
        same_tables(result, plain)
    labelled = table.assign(period=[f"{p // 5 * 5}-{p // 5 * 5 + 4}" for p in table.period])
    warned(fit(labelled), "misplaced-group", scale="period")
    for source in (table, labelled):
        assert not fit(source.query("1980 <= @table.period < 2005")).warnings
    assert not fit(table, where="1980 <= period < 2005").warnings


def test_saved_groups_are_judged_by_their_exposure():
    for periods, warns in ((range(1970, 2020), True), (range(1980, 2005), False)):
        cells = jaxapc.aggregate(exact(periods), by=list(CUTS.values()), event="events", exposure="exposure")
        for options in (CUTS, {"age": "age", "period": "period"}):
            result = jaxapc.fit_apc(cells, **options)
            times = {n.facts["group"]: round(n.facts["times"]) for n in result.notices if n.code == "open-period-group"}
            assert times == ({"<1985": 3, "2000+": 4} if warns else {}) and len(times) == len(result.notices)
    assert not jaxapc.fit_apc(cells, **options, where="period != '2000+'").warnings


def test_events_beyond_the_years_of_the_exposure():
    population, deaths = exact(range(1980, 2005)), exact(range(1980, 2010)).drop(columns="exposure")
    result = fit(population.drop(columns="events"), events_from=deaths)
    warned(result, "events-beyond-exposure", group="2000+", last="2009", high="2004")


def test_ordinary_births_are_quiet():
    options = {"age": "mother_age:20..35/5", "period": "year:1988..1998/5", "event": "died", "adjust": "sex"}
    assert not jaxapc.fit_apc(simulated(200_000), **options).notices


@pytest.mark.parametrize("periods", [range(1990, 2010), range(1990, 2030, 10), range(1990, 2014, 4)])
def test_the_drift_along_diagonals_is_per_year(periods):
    result = fit(exact(periods), period="period", cohort="diagonal", assume="cohort trend <= 0")
    close(rows(result.estimable, function="local_drift").estimate, DRIFT, ESTIMATE)
    close([drift(result), one(result.bounds, term="period", level="trend").low], DRIFT, ESTIMATE)
    close(one(result.sensitivity, choice="no period trend").cohort_trend, DRIFT, ESTIMATE)
    close(one(result.estimable, function="longitudinal_age_slope").estimate, 0.01 + DRIFT, ESTIMATE)
    assert rows(result.effects, term="cohort").value.max() <= periods[-1] - 10


@pytest.mark.parametrize(
    ("age", "period"),
    [("age:30..70/10", "period"), ("age:25..75/5", "period"), ("age", "period:1985..2015/5")],
)
def test_a_spline_finds_a_cohort_in_its_year_of_birth(age, period):
    table = exact(range(1980, 2020), range(20, 80)).eval(
        "events = events * exp(0.3 * exp(-(period - age - 1950) ** 2 / 72))"
    )
    result = fit(table, age=age, period=period, method="spline", knots="cohort=15")
    bends = rows(result.estimable, function="deviation", term="cohort")
    assert abs(bends.value[bends.estimate.idxmax()] - 1950) <= 0.5


def test_a_scale_with_few_levels_gets_a_knot_at_each():
    table = exact(range(2000, 2016), range(15, 50, 5)).eval("events = events * exp(-(age - 28) ** 2 / 60 + sin(age))")
    result = fit(table.eval("events = events * (age < 45)"), age="age", period="period", method="spline")
    assert list(rows(result.knots, term="age").value) == [15, 20, 25, 30, 35, 40]
    assert one(result.summary).deviance < 1e-6
    warned(result, "level-set-aside", term="Age", levels=["45"])


def test_an_empty_cell_leaves_the_other_standardised_rates_alone():
    table = powers().query("not (race == 'black' and age == 25 and period == 1990)")
    result = jaxapc.fit_apc(table, **COUNTS, by="race")
    own = table.query("race == 'white' and period == 1990")
    wanted = np.average(own.events / own.exposure, weights=table.groupby("age").exposure.sum())
    close(one(result.standardised, race="white", period="1990").rate, 1000 * wanted)
    assert np.isnan(one(result.standardised, race="black", period="1990").rate)
    warned(result, "no-standardised-rate", stratum="race black", periods=["1990"], ages=["25"])
    rare = jaxapc.fit_apc(powers("white").query("not (age == 15 and period == 1990)"), **COUNTS)
    assert rows(rare.standardised).rate.notna().all()


def test_a_trend_is_a_year_only_if_the_periods_are_years():
    table = exact(range(1990, 1996), range(20, 26))
    assert "fell by 2.0% a year" in prose(fit(table, age="age", period="period"))
    assert "fell by 2.0% per unit of wave" in prose(fit(table.eval("wave = period - 1989"), age="age", period="wave"))


def test_a_cut_that_other_options_do_not_suit_is_advised_but_is_no_remedy():
    notice = warned(fit(exact(range(1970, 2020)), reference="period=1980"), "misplaced-group")
    assert not notice.remedies and "--period period:1975..2015/5, and change the other options" in notice.message


def test_a_standard_by_level_may_come_in_any_order():
    table = exact(range(1990, 1993), [20, 21, 22]).eval("events = events * (age - 19)")
    result = fit(table, age="age", period="period", standard={22: 1, 20: 6, 21: 3})
    close(
        one(result.standardised, period="1990").rate,
        np.average(table.query("period == 1990").events / 100, weights=[6, 3, 1]),
    )
    same_tables(result, fit(table, age="age", period="period", standard="6,3,1"))
