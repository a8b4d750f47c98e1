"""Dates, codes and labels as registers and statistical offices write them."""

import pandas as pd
import pytest

import jaxapc
from jaxapc.language.labels import span_of
from tests.helpers import warned

TABLE = {"event": "deaths", "exposure": "births"}
DAYS = pd.Series(pd.to_datetime(["2009-12-31", "2010-01-01", "2010-03-01", "2010-03-31", "2010-12-31", "2011-01-01"]))
SPELLINGS = [DAYS, DAYS.dt.strftime("%Y-%m-%d"), DAYS.dt.strftime("%d.%m.%Y"), DAYS.dt.strftime("%Y%m%d").astype(int)]


def table(labels):
    rows = range(len(labels))
    return {"age": labels, "deaths": [2**i for i in rows], "births": [1000 + 37 * i * i for i in rows]}


@pytest.mark.parametrize("days", SPELLINGS)
def test_a_year_or_a_month_stands_for_all_its_days(counts, days):
    month = DAYS.dt.to_period("M")
    wanted = {
        "day <= '2010-03'": month <= "2010-03",
        "day > '2010-03'": month > "2010-03",
        "day == '2010-03'": month == "2010-03",
        "day >= 2010": DAYS.dt.year >= 2010,
        "day < 2011": DAYS.dt.year < 2011,
        "day != 2010": DAYS.dt.year != 2010,
        "day in (2009, 2011)": DAYS.dt.year.isin([2009, 2011]),
    }
    found = {condition: counts(pd.DataFrame({"day": days}), event=condition)[0][0] for condition in wanted}
    assert found == {condition: holds.sum() for condition, holds in wanted.items()}


def test_a_date_needs_quotes():
    with pytest.raises(jaxapc.OptionError, match="quotes around a date"):
        jaxapc.aggregate({"day": DAYS}, event="day >= 2010-12-11")


def test_dates_in_digits_differ_by_days(saved, counts, advised):
    path = saved("born,died; 20091231,20100102; 20120228,20120301; 20100101,20100105; 20100101,99999999")
    options = {"derive": "age = died - born", "by": "age", "event": "born > 0"}
    with pytest.raises(jaxapc.DataError, match="99999999, which is none") as refusal:
        counts(path, **options)
    assert counts(path, **options, **advised(str(refusal.value), "--missing")) == [(2, 2, 2), (4, 1, 1), (None, 1, 1)]
    with pytest.raises(jaxapc.DataError, match="either number could be the day"):
        counts({"born": [31122009, 1012010], "died": [2012010, 5012010]}, **options)
    assert counts({"born": [19850312, 19876543], "died": [19850412, 19876643]}, **options) == [(100, 2, 2)]


def test_dates_that_mean_unknown(saved, counts):
    options, wanted = {"by": "day:1990", "event": "died"}, [("<1990", 1, 1), ("1990+", 0, 1), (None, 0, 1)]
    for unknown in ("0000-00-00", "9999-99-99"):
        assert counts(saved(f"day,died; 1989-12-31,1; 1990-01-01,0; {unknown},0"), **options) == wanted
    path = saved("day,died; 1989-12-31,1; 1990-01-01,0; 9999-12-31,0")
    for source in (path, pd.read_csv(path).astype({"day": "datetime64[s]"})):
        (notice,) = jaxapc.aggregate(source, **options).notices
        assert counts(source, **options, **notice.remedies[0]) == wanted


def test_sas_times_are_cut_into_years(counts):
    source = {"day": ["31DEC1989:23:00:00", "01JAN1990:00:00:00"], "died": [1, 0]}
    assert counts(source, by="day:1990", event="died") == [("<1990", 1, 1), ("1990+", 0, 1)]


@pytest.mark.parametrize(
    "labels",
    [
        ["Under 1 hour", "1-23 hours", "1-6 days", "7-27 days", "28-364 days"],
        ["D0", "D1-6", "D7-27", "M1-11"],
        ["0 days", "1-6 days", "7-27 days", "1-11 months", "1-4 years"],
        ["500-999 g", "1-1.49 kg", "2.5+ kg"],
    ],
)
def test_groups_in_several_units_do_not_overlap(labels):
    assert not jaxapc.aggregate(table(labels), **TABLE).warnings


def test_a_constant_with_a_unit_settles_a_mix(counts):
    source = table(["Under 1 hour", "1-23 hours", "1-6 days", "7-27 days", "28-364 days"])
    found = [counts(source, where=f"age < '{age}'", **TABLE)[0][0] for age in ("24 hours", "1 week", "28 days")]
    assert found == [3, 7, 15]
    with pytest.raises(jaxapc.DataError, match="overlaps"):
        counts(table(["0-23 hours", "1-6 days", "7-27 days", "0-3 weeks"]), **TABLE)


def test_more_spellings_of_ranges(counts):
    assert [span_of(label)[:2] for label in ("1.000 - 1.499 g", "1 000-1 499", "1,000-1,499g")] == [(1000, 1500)] * 3
    assert span_of("1.000-1.499 kg")[:2] == (1, 1.5) and span_of("Menor 1 ano").high == 1
    mangled = table(["<1", "1-Apr", "5-Sep", "Oct-14", "15-19"])
    assert counts(mangled, **TABLE)[0][0] == 31
    with pytest.raises(jaxapc.DataError, match="A spreadsheet makes such a date"):
        counts(mangled, by="age:15", **TABLE)


def test_totals_with_blank_labels(saved, counts):
    rows = "2018,F,3,900; 2018,M,5,950; 2018,,8,1850; 2019,F,4,800; 2019,M,7,870; 2019,,11,1670; ,,19,3520"
    path = saved(f"year,sex,deaths,births; {rows}")
    (notice,) = jaxapc.aggregate(path, **TABLE).notices
    assert counts(path, **TABLE, **notice.remedies[0]) == [(19, 3520)]
    assert not jaxapc.aggregate(saved("sex,deaths,births; F,3,900; M,5,950; ,1,20"), **TABLE).warnings


def test_a_code_that_a_formula_groups(counts):
    source = {"grams": [1400, 2400, 3000, 3500, 9999], "died": [1, 0, 0, 0, 1]}
    size = "'low' if grams < 2500 else 'normal'"
    options = {"by": "size", "event": "died", "derive": f"size = {size}"}
    (notice,) = jaxapc.aggregate(source, **options).notices
    assert counts(source, **options, **notice.remedies[0]) == [("low", 1, 2), ("normal", 0, 2), (None, 1, 1)]
    for known in (
        {"derive": f"size = null if grams == 9999 else {size}"},
        {"derive": f"size = null if grams > 9000 else {size}"},
        {"where": "grams < 9999"},
        {"missing": "grams=9999"},
    ):
        assert not jaxapc.aggregate(source, **options | known).warnings


def test_a_range_of_causes_that_ends_at_a_short_code():
    source = {"icd": ["P05.1", "P07.2", "P073", "P08.0", "Q24.9"]}
    for options in ({"event": "'P05' <= icd <= 'P07'"}, {"event": "short", "derive": "short = 'P05' <= icd <= 'P07'"}):
        warned(jaxapc.aggregate(source, **options), "codes-past-bound", instead="P07Z")
    mended = jaxapc.aggregate(source, event="'P05' <= icd <= 'P07Z'")
    assert (mended.table["events"].to_pylist(), list(mended.warnings)) == ([3], [])


@pytest.mark.parametrize(("mark", "flag", "births"), [("-1", "--missing", 1700), ("-", "--derive", 2000)])
def test_advice_on_a_count_that_is_no_count(saved, counts, advised, mark, flag, births):
    path = saved("area,births; a,300; b,800; c,900")
    options = TABLE | {"events_from": saved(f"area,deaths; a,{mark}; b,4; c,5", "deaths.csv")}
    with pytest.raises(jaxapc.DataError) as refusal:
        counts(path, **options)
    assert counts(path, **options, **advised(str(refusal.value), flag)) == [(9, births)]


def test_one_of_a_thing_is_singular(saved):
    found = jaxapc.aggregate(saved("deaths,births; 1,100; deaths,births; 2,300; Source: ours"), **TABLE)
    assert "Skipped 1 line repeating" in warned(found, "header-repeated").message
    assert "Skipped 1 closing line of" in warned(found, "footer-skipped").message
