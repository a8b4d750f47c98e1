"""Labels with numbers in them, in cuts, conditions and the order of levels."""

import math

import pandas as pd
import pytest

import jaxapc
from jaxapc.language.labels import span_of, spans_of

INF = math.inf
AGES = {
    "age": ["100+ years", "5-9 years", "< 1 year", "30-34 years", "1-4 years", "35-39 years"],
    "n": [1, 2, 4, 8, 16, 32],
}


@pytest.mark.parametrize(
    ("labels", "ends"),
    [
        (
            "15-19|Y15-19|[15-19]|Aged 15 to 19|15 a 19 años|De 15 a 19|15\u201319 yrs|15 bis unter 20|[15, 20)|(14, "
            "19]",
            (15, 20),
        ),
        ("<15|Y_LT15|Under 15 years|Menor de 15|-14 år|14 and under|<=14|Moins de 15 ans|(-inf, 14]", (-INF, 15)),
        (
            "45+|Y_GE45|45 y más|45 y más años|Aged 45 and over|45 plus|45- år|>44|45 ans et plus|45 years or older",
            (45, INF),
        ),
        ("2021|2021 (provisional)|2021 (provisional and partial)|2021*|2021 [note 3]", (2021, 2021)),
        ("1,000-1,499 g|1000 - 1499 grams", (1000, 1500)),
    ],
)
def test_spellings(labels, ends):
    assert {label: span_of(label)[:2] for label in labels.split("|")} == dict.fromkeys(labels.split("|"), ends)


def test_a_column_settles_what_one_label_cannot():
    assert spans_of(["15-20", "20-25"])["15-20"][:2] == (15, 20)
    assert spans_of(["-14", "15-19"])["-14"][:2] == (-INF, 15)
    assert spans_of(["-14", "-3", "2"])["-14"][:2] == (-14, -14)
    assert spans_of(["2001-05", "2006-10"])["2001-05"][:2] == (2001, 2006)
    assert spans_of(["2001-04", "2001-07"])["2001-07"][:2] == (2001.5, 2001.5)
    assert [span_of(code) for code in ("P07", "E800", "R95-R99")] == [None] * 3


@pytest.mark.parametrize(
    ("condition", "total"),
    [
        ("age >= '30-34 years'", 41),
        ("age > '30-34 years'", 33),
        ("age <= '5-9 years'", 22),
        ("age < '5-9 years'", 20),
        ("age >= 30", 41),
        ("age > 34", 33),
        ("age <= 9", 22),
        ("1 <= age < 35", 26),
        ("age < '12 months'", 4),
        ("age >= '35'", 33),
    ],
)
def test_conditions(condition, total, counts):
    assert counts(AGES, weight="n", where=condition) == [(total,)]


@pytest.mark.parametrize("condition", ["age >= 32", "age > 30", "age == 31", "age < 105"])
def test_a_group_is_never_split(condition):
    with pytest.raises(jaxapc.DataError, match="cannot be split"):
        jaxapc.aggregate(AGES, where=condition)


def test_units(counts):
    ages = ["1-5 months", "2 to 4", "0-6 days", "12-23 months", "5-9 years", "7-27 days", "6-11 months"]
    table = {"age": ages, "n": [1, 2, 4, 8, 16, 32, 64]}
    assert counts(table, by="age:1,2,5", weight="n") == [("<1", 101), ("1", 8), ("2-4", 2), ("5+", 16)]
    assert [n for _, n in counts(table, by="age", weight="n")] == [4, 32, 1, 64, 8, 2, 16]
    assert counts(table, where="age < '28 days'", weight="n") == [(36,)]
    assert counts({"age": ["0-6 days", "7-27 days"]}, by="age:7") == [("<7", 1), ("7+", 1)]
    for mixed in (["0-6 days", "1-11 months"], ["500-999 g", "2 kg"]):
        with pytest.raises(jaxapc.DataError, match="different units"):
            jaxapc.aggregate({"age": mixed}, by="age:1")


def test_files_in_different_units_are_not_cut_as_one(saved):
    with pytest.raises(jaxapc.DataError, match="days in some places and in years"):
        jaxapc.aggregate([saved("age,x; 0-6 days,1; 7-27 days,1"), saved("age,x; 1-4 years,1", "b.csv")], by="age:7")


def test_words_among_ranges(saved, counts, advised):
    source = saved("age,x; 15-19,1; Not Stated,1; 20+,1; adult?!,1")
    with pytest.raises(jaxapc.DataError) as refusal:
        jaxapc.aggregate(source, by="age:20")
    found = counts(source, by="age:20", **advised(str(refusal.value), "--missing"))
    assert found == [("<20", 1), ("20+", 1), (None, 2)]
    assert counts(source, where="age != 'adult?!' and age >= 20") == [(1,)]


def test_pandas_groups_and_periods(counts, tmp_path):
    frame = pd.DataFrame({"age": [16, 20, 21, 34], "born": pd.to_datetime(["1999-12-31", *["2001-03-05"] * 3])})
    frame["right"], frame["left"] = (pd.cut(frame.age, [15, 20, 25, 35], right=r) for r in (True, False))
    assert counts(frame, by="right") == [("(15, 20]", 2), ("(20, 25]", 1), ("(25, 35]", 1)]
    assert (counts(frame, where="right > 20"), counts(frame, by="left:20")) == ([(2,)], [("<20", 1), ("20+", 3)])
    for frequency in "YQMWD":
        periods = pd.DataFrame({"born": frame.born.dt.to_period(frequency)})
        periods.to_parquet(tmp_path / "p.parquet")
        for source in (periods, tmp_path / "p.parquet"):
            assert counts(source, by="born:2000,2002") == [("<2000", 1), ("2000-2001", 3)]
        if frequency != "Y":
            assert counts(periods, by="born")[0][0] == periods.born[0].start_time.date()
