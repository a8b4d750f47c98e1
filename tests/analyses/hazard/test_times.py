import numpy as np
import pandas as pd
import pytest

import jaxapc
from jaxapc.analyses.follow_up.times import hours_of
from tests.helpers import close, codes, one, rows, shared, warned


def life(times, died, **options):
    return jaxapc.fit_hazard({"t": times, "died": died}, time="t", event="died", **options)


@pytest.mark.parametrize(
    ("given", "hours"),
    [
        ("0,1h,28d,20w,6m,1y", [0, 1, 672, 3360, 4383, 8766]),
        (["0.5d", 30, "2 weeks", ".25Y"], [12, 30, 336, 2191.5]),
        ("23w..25w", [3864, 4032, 4200]),
        ("0..1y/6m,2y", [0, 4383, 8766, 17532]),
        ("0..48/24", [0, 24, 48]),
    ],
)
def test_times_carry_units(given, hours):
    assert hours_of(given, "--at") == hours


def test_completed_months():
    times, died = [0, 0, 3, 11, *[None] * 36], [1] * 4 + [0] * 36
    result = life(times, died, time_unit="months", knots="0,1m,1y")
    found = rows(result.life_table)
    assert (found.deaths.tolist(), found.end_hours.tolist(), result.warnings) == ([2, 2], [730.5, 8766], ())
    close([found.survival_end[1], found.person_hours[0]], [0.9, 39 * 730.5])
    assert result.plot().axes[0].get_ylabel() == "Deaths per person-month, log scale"
    assert "rates per 1,000 person-months" in repr(result) and "birth to 1 month" in repr(result)
    warned(life(times, died, knots="0,1m,1y"), "times-not-hours")


@pytest.mark.parametrize("digits", [2, 4, 12])
def test_completed_months_written_as_years(digits):
    months = np.repeat([0, 1, 2, 3, 5, 8, 11], [30, 8, 5, 4, 2, 2, 1])
    result = life([*(months / 12).round(digits), *[None] * 900], [1] * 52 + [0] * 900, time_unit="years")
    assert one(result.life_table)[["end_hours", "deaths"]].tolist() == [730.5, 30]
    warned(result, "ages-not-resolved", used=["0", "1m"])


def test_one_fraction_does_not_resolve_the_first_day():
    days = [*[0] * 20, 0.5, *range(1, 28), 3.25]
    result = life([*days, *[None] * 900], [1] * len(days) + [0] * 900, time_unit="days")
    assert rows(result.life_table).loc[0, ["end_hours", "deaths"]].tolist() == [24, 21]
    warned(result, "ages-not-resolved", lost=["1 hour"])


def test_hours_within_the_first_day_are_kept():
    days = [0, 0, 0.2, 0.4, 0.7, *range(1, 28)]
    result = life([*days, *[None] * 900], [1] * len(days) + [0] * 900, time_unit="days")
    assert rows(result.life_table).deaths[:2].tolist() == [2, 3] and not result.warnings


def test_deaths_heaped_at_zero_among_exact_times():
    days = [*[0] * 20, *np.linspace(0.3, 27.3, 40)]
    warned(life([*days, None], [1] * 60 + [0], time_unit="days"), "deaths-heaped-at-zero", at_zero=20)


def test_knots_without_a_unit():
    years = {"times": [0.02, 0.61, 4.2, 15], "died": [1, 1, 1, 0], "time_unit": "years"}
    with pytest.raises(jaxapc.DataError, match=r'None of the 3 deaths .* write knots="0,1y,5y,15y"'):
        life(**years, knots="0,1,5,15")
    assert rows(life(**years, knots="0,1y,5y,15y").life_table).deaths.tolist() == [2, 1, 0]
    assert warned(
        life([0.1, 0.5, 30.2], [1, 1, 1], time_unit="days", knots="0,7,28"), "ages-without-unit", hours=28
    ).remedies == [{"knots": "0,7d,28d"}]


def test_stillbirths_from_records_and_from_their_table():
    weeks, still, live = np.arange(20, 44), np.full(24, 30), np.round(9000 * 0.6 ** np.abs(np.arange(24) - 20))
    options = {"time": "week", "time_unit": "weeks", "event": "still", "knots": "28w..43w"}
    records = {"week": np.tile(weeks, 2), "still": np.repeat([1, 0], 24), "n": np.append(still, live)}
    at_risk = np.cumsum((still + live)[::-1])[::-1]
    table = {"week": weeks, "still": still, "live": live, "f": at_risk}
    for result in (jaxapc.fit_hazard(records, **options, weight="n"), jaxapc.fit_hazard(table, **options, at_risk="f")):
        found = rows(result.life_table)
        close(found.at_risk, at_risk[8:-1])
        close(found.censored, live[8:-1])
        close(found.probability, (still / at_risk)[8:-1])
        close(found.rate * 168, (still / (at_risk - (still + live) / 2))[8:-1])
        # Over a week in which two fifths are born, the spline's hazard still adds up to the rate.
        close(-np.diff(np.log(result.hazard["survival"])), found.rate * 168, {"rtol": 1e-4})
        assert not result.warnings and "Most fetuses are born alive" in repr(result)
    risk = jaxapc.fit_hazard(table, **options, at_risk="f", competing="live")
    close(one(risk.descriptive).probability, still[8:-1].sum() / at_risk[8])
    assert "Most fetuses are born alive" not in repr(risk)


def test_real_stillbirths_from_week_23():
    source = shared("data/us_infant_life_tables/filt_doc_sex.csv")
    result = jaxapc.fit_hazard(source, time="x", time_unit="weeks", at_risk="f", event="fd", knots="23w..48w")
    assert one(result.descriptive)[["births", "deaths"]].tolist() == [53_191_233, 269_038]
    assert rows(result.life_table).censored.sum() == 52_922_195 and not result.warnings


TABLE = {"day": [0, 1, 7, 14], "n": [100_000, 99_800, 99_700, 99_650], "died": [200, 100, 50, 70]}
DAYS = {"time": "day", "time_unit": "days", "event": "died"}


@pytest.mark.parametrize(
    ("knots", "end", "guessed"), [(None, 672, True), ("0,24,168,336,672", 672, False), ("0,14d,1y", 8766, False)]
)
def test_the_last_row_of_a_life_table(knots, end, guessed):
    result = jaxapc.fit_hazard(TABLE, **DAYS, at_risk="n", knots=knots)
    last = rows(result.life_table).iloc[-1]
    close([last.end_hours, last.rate], [end, 70 / (99_615 * (end - 336))])
    assert ("last-row-end-assumed" in codes(result)) == guessed


def test_a_table_of_equal_rows_ends_a_row_later():
    result = jaxapc.fit_hazard(TABLE | {"day": [0, 1, 2, 3]}, **DAYS, at_risk="n", knots="0,1d,28d")
    assert rows(result.life_table)[["end_hours", "deaths"]].to_numpy().tolist() == [[24, 200], [96, 220]]
    warned(result, "last-row-end-assumed", end="4 days")


@pytest.mark.parametrize("column", ["n", "days", "years"])
def test_person_time_is_not_taken_for_births(column):
    frame = pd.DataFrame(TABLE).assign(days=lambda f: (f.n - f.died / 2) * [1, 6, 7, 14]).eval("years = days / 365.25")
    with pytest.raises(jaxapc.DataError, match="`at_risk`"):
        jaxapc.fit_hazard(frame, **DAYS, exposure=column)


def test_births_by_time_of_exit_are_still_read():
    exits = {"day": [0, 1, 7, None], "n": [200, 110, 50, 99_640], "died": [200, 100, 50, 0]}
    result = jaxapc.fit_hazard(exits, **DAYS, exposure="n", knots="0,1d,7d,28d")
    assert rows(result.life_table).at_risk.tolist() == [100_000, 99_800, 99_690] and not result.warnings


def test_values_from_the_shape_of_the_spline_are_marked():
    hours = np.random.default_rng(0).uniform(26, 8766, 2000)
    births = {"times": [*hours, *[None] * 20_000], "died": [1] * 2000 + [0] * 20_000, "knots": "0,28d,6m,1y"}
    result = life(**births, at="1h,1d,6m")
    assert rows(result.hazard).from_shape.all()
    assert result.hazard["hazard"][2].as_py() > 1.1 * 2000 / 8740 / 21_000  # the true hazard at 6 months
    warned(result, "hazard-from-shape", hours=[1, 24, 4383])
    steps = result.plot().axes[0].collections[0].get_segments()
    close([step[0, 1] for step in steps], rows(result.life_table).rate * 24)  # per day
    unasked = life(**births)
    assert not unasked.warnings and "The hazard at birth, 28 days, 6 months" in repr(unasked)


@pytest.mark.parametrize("bootstrap", [0, 20])
def test_a_hazard_of_zero_has_an_upper_limit_and_no_error(bootstrap):
    result = life([0.5, 3, 500.5, *[None] * 997], [1] * 3 + [0] * 997, at=[60, 72], bootstrap=bootstrap)
    found = rows(result.hazard)
    assert (found.hazard == 0).all() and found.hazard_std_error.isna().all()
    close(found.hazard_high, -np.log(0.025) / (998 * 24))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bootstrap": 10**9}, "limit is 100,000"),
        ({"at": "0..600/0.01"}, "limit is 10,000"),
        ({"at": "0..600/0.1", "by": "t"}, "limit is 2,000,000"),
        ({"bootstrap": 100_000, "by": "t"}, "limit is 200,000,000"),
        ({"knots": "0,1fortnight"}, "Write times like"),
        ({"knots": "23w..43w", "at": 30}, "from 23 weeks to 43 weeks"),
    ],
)
def test_limits_are_stated(options, message):
    with pytest.raises(jaxapc.OptionError, match=message):
        life(np.arange(400) + 0.5, [1] * 400, **options)


def with_survivors(times, **options):
    return life([*times, *[None] * 20_000], [1] * len(times) + [0] * 20_000, **options)


A_YEAR_OF_DAYS = np.arange(365).repeat(10)


@pytest.mark.parametrize(
    ("unit", "days", "ends", "deaths"),
    [("days", 1, [28, 183, 365], [280, 1550, 1820]), ("months", 30.4375, [1, 6, 12], [310, 1520, 1820])],
)
def test_knots_move_to_a_whole_unit_nearby(unit, days, ends, deaths):
    result = with_survivors(A_YEAR_OF_DAYS // days, time_unit=unit, knots="0,28d,6m,1y")
    found = rows(result.life_table)
    assert ((found.end_hours / 24 / days).tolist(), found.deaths.tolist()) == (ends, deaths)
    assert codes(result) == ["ages-not-resolved"]


def test_days_counted_from_one():
    options = {"time_unit": "days", "knots": "0,1d,7d,28d"}
    assert warned(with_survivors(A_YEAR_OF_DAYS + 1, **options), "times-start-at-one").remedies == [
        {"derive": "t = t - 1"}
    ]
    mended = with_survivors(A_YEAR_OF_DAYS + 1, **options, derive="t = t - 1")
    assert rows(mended.life_table).deaths.tolist() == [10, 60, 210] and not mended.warnings


def test_knots_beyond_the_follow_up():
    warned(with_survivors(A_YEAR_OF_DAYS, time_unit="days", knots="0,28d,365d,730d"), "deaths-stop-early", last=364)
    assert not with_survivors(A_YEAR_OF_DAYS, time_unit="days", knots="0,7d,28d,365d").warnings


def test_a_column_named_for_another_unit():
    records = {"age_days": np.linspace(0.1, 27.9, 50), "died": [1] * 50}
    warned(jaxapc.fit_hazard(records, time="age_days", event="died"), "time-unit-misnamed", suggested="days")
    assert not jaxapc.fit_hazard(records, time="age_days", event="died", time_unit="days").warnings


def test_ages_without_a_unit():
    options = {"time_unit": "days", "knots": "0,1d,7d,28d", "scale": "plain"}
    warned(with_survivors(A_YEAR_OF_DAYS, **options, at="1,7,28"), "ages-without-unit", end="28 hours")
    assert not with_survivors(A_YEAR_OF_DAYS, **options, at="72,168").warnings


@pytest.mark.parametrize(("factor", "is_wrong"), [(1, False), (24, True), (1 / 365.25, True)])
def test_person_time_in_another_unit(factor, is_wrong):
    frame = pd.DataFrame(TABLE).assign(lived=lambda f: (f.n - f.died / 2) * [1, 6, 7, 14] * factor)
    result = jaxapc.fit_hazard(frame, **DAYS, at_risk="n", exposure="lived", knots="0,1d,7d,14d,28d")
    assert codes(result) == (["person-time-impossible"] if is_wrong else [])


def test_deliveries_by_week_are_not_suspected_of_being_person_time():
    born = np.round(9000 * 0.8 ** np.abs(np.arange(24) - 20))
    table = {"week": np.arange(20, 44), "still": np.full(24, 30), "born": born, "f": born[::-1].cumsum()[::-1]}
    options = {"time": "week", "time_unit": "weeks", "event": "still", "knots": "28w..43w"}
    result = jaxapc.fit_hazard(table, **options, exposure="born")
    assert rows(result.life_table).at_risk[0] == born[8:].sum() and not result.warnings
    warned(jaxapc.fit_hazard(table, **options, exposure="f"), "exposure-as-exits")


@pytest.mark.parametrize("knots", [None, "0,7d,28d,6m,1y"])
def test_a_constant_hazard_is_near_the_truth_or_marked(knots):
    hours = -np.log1p(-(np.arange(200_000) + 0.5) / 200_000) / 2e-4
    found = rows(life(hours, [1] * len(hours), knots=knots).hazard)
    assert (found.hazard[~found.from_shape] / 2e-4).between(1 / 1.6, 1.6).all() and found.from_shape[0]
    plain = rows(life(hours, [1] * len(hours), knots=knots, scale="plain").hazard)
    assert (plain.hazard[:-1] / 2e-4).between(0.9, 1.1).all() and not plain.from_shape[1:].any()
