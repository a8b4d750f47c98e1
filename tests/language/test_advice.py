"""A message names the cause, and its advice gives the right count when followed."""

import pandas as pd
import pytest

import jaxapc
from tests.helpers import warned

TABLE = {"event": "deaths", "exposure": "births"}


def refusal(*source, **options):
    with pytest.raises(jaxapc.JaxapcError) as error:
        jaxapc.aggregate(*source, **options)
    return str(error.value)


@pytest.mark.parametrize("mark", ["<5", "withheld by the office", "1-9"])
def test_a_count_that_is_withheld(saved, counts, advised, mark):
    path = saved(f"place,births,deaths; north,700,{mark}; south,900,14")
    assert counts(path, **TABLE, **advised(refusal(path, **TABLE), "--missing")) == [(14, 900)]


@pytest.mark.parametrize("mark", ["[x]", "[c]", "[z]", "..", ":"])
def test_the_marks_of_statistical_offices_are_missing(saved, mark):
    cells = jaxapc.aggregate(saved(f"place,births,deaths; north,700,{mark}; south,900,14"), **TABLE)
    assert cells.table.to_pylist() == [{"events": 14, "exposure": 900}]
    warned(cells, "rows-left-out", rows=1)


def test_a_condition_that_only_one_source_can_answer(saved, counts, advised):
    births = saved("year,births; 2011,400; 2012,500", "births.csv")
    options = {**TABLE, "events_from": saved("cause,deaths; injury,3; other,8", "deaths.csv")}
    exposure = advised(refusal(births, where="year == 2012", **options), "--where-exposure")
    events = advised(refusal(births, where="cause == 'injury'", **options), "--where-events")
    assert counts(births, **options, **exposure, **events) == [(3, 500)]


def test_a_formula_in_place_of_a_column(saved, counts, advised):
    path = saved("born,mother_born; 1300,1080; 1300,1000; 1310,950")
    formula = advised(refusal(path, by="(born-mother_born)/12:20"), "--derive")
    assert counts(path, by="x:20", **formula) == [("<20", 1), ("20+", 2)]


def test_a_range_that_a_spreadsheet_took_for_a_date(saved):
    path = saved("age,births,deaths; 44113,50,1; 15-19,700,9; 20-24,900,14")
    warned(jaxapc.aggregate(path, by="age:15,20", **TABLE), "date-among-ranges", value="44113")


def test_files_that_label_different_codes(tmp_path, counts):
    labels = {"place": {1: "town", 2: "country"}}
    for name, codes in {"a.dta": [1, 2, 2], "b.dta": [1, 7]}.items():
        pd.DataFrame({"place": codes}).to_stata(tmp_path / name, value_labels=labels)
    assert counts(tmp_path, by="place") == [("town", 2), ("country", 2), ("7", 1)]


def test_limits_are_stated(saved):
    assert "1,048,576 bytes" in refusal(saved(f"a,b; 1,2; 3,{'x' * 2**20}"), by="a")
    assert "100,000 groups" in refusal(saved("a,b; 1,2"), by="a:0..100001/1")
    assert "ordinary size" in refusal(saved("a,b; 1,2"), by="a:0..1e99999999")
    assert "50 deep" in refusal(saved("a,b; 1,2"), where="not " * 60 + "a > 0")
