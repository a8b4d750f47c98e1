"""A file is not taken for another year or place, and does not silently take another's place."""

import pandas as pd
import pytest

from jaxapc.datasets.nchs import cohorts, totals
from tests.datasets.nchs import records as nchs
from tests.datasets.nchs.records import changed, written


def table(folder, name, digit, **columns):
    frame = pd.DataFrame({"datayear": digit, "restatus": 1, "dmage": [20, 30], "dbirwt": 3000, "recwt": 1} | columns)
    frame.to_csv(folder / name, index=False)
    return folder / name


@pytest.mark.parametrize(
    ("name", "digit", "columns", "reason"),
    [
        ("natl1975.csv", 5, {}, "Its name says 1975"),
        ("natl72.csv", 2, {}, "Its name says 1972"),
        ("births.csv", 1, {"dlegit": 1}, "before 1981"),
        ("births.csv", 8, {"shipnum": 1}, "before 1981"),
        ("births.csv", 6, {"recwt": [1, 2]}, "before 1981"),
        ("births.csv", 9, {}, "before 1981"),
    ],
)
def test_a_table_of_the_1970s_is_not_taken_for_the_1980s(name, digit, columns, reason, tmp_path, refusal):
    assert reason in refusal(table(tmp_path, name, digit, **columns))


def test_a_decade_that_nothing_confirms_is_said_to_be_a_guess(tmp_path, convert):
    assert "which was taken as 1985" in convert(table(tmp_path, "births.csv", 5))[1]
    assert "last digit" not in convert(table(tmp_path, "natl1985.csv", 5))[1]


@pytest.mark.parametrize(
    "name",
    [
        "Nat2013PublicPS.r20141016",
        "Nat2018PublicPS.c20190509.r20190710.txt",
        "natl2013ps.csv",
        "linkco2012ps_num.csv",
        "LinkCO95PRDen.dat",
        "VS14FETL.DETAILPSPUB",
        "nat2013_territories.txt",
    ],
)
def test_the_territories_are_passed_over(name, tmp_path, refusal):
    assert "covers the territories" in refusal(written(tmp_path, [nchs.natality(nchs.birth(), 2013)] * 30, name))


def test_the_territories_are_known_by_their_zip_or_their_records(tmp_path, refusal, convert):
    record = nchs.natality(nchs.birth(), 2013)
    assert "covers the territories" in refusal(nchs.write_zip(tmp_path / "Nat2013ps.zip", {"a": nchs.text([record])}))
    assert "territories" not in convert(written(tmp_path, [record] * 30, "terry.txt"))[1]
    assert "occurred in the territories" in convert(written(tmp_path, [changed(record, 30, "PR")] * 30))[1]


@pytest.mark.parametrize("name", ["VS13LINK.USNUMPUB", "deaths.dat"])
def test_a_period_numerator_is_refused_for_what_it_is(name, tmp_path, refusal):
    lines = [nchs.linked(nchs.birth(hours=36), year, True) for year in [2013] * 35 + [2012] * 5]
    assert "This is a period linked file" in refusal(written(tmp_path, lines, name))


def test_a_period_numerator_of_nber_is_too(tmp_path, refusal):
    frame = pd.DataFrame({"dob_yy": [2013, 2013, 2012], "mager41": 30, "dbwt": 900, "aged": 3})
    frame.to_csv(tmp_path / "deaths.csv", index=False)
    assert "This is a period linked file" in refusal(tmp_path / "deaths.csv")


def test_another_file_of_the_same_year_never_replaces_the_first_in_silence(tmp_path, command):
    def converted(name, count):
        path = written(tmp_path, [nchs.natality(nchs.birth(), 1995)] * count, name)
        status, _, errors = command("convert", path, "--out", tmp_path / "out")
        return status, errors, len(pd.read_parquet(tmp_path / "out" / "natality_1995.parquet"))

    assert "replace" not in converted("first.dat", 60)[1] + converted("first.dat", 60)[1]
    status, errors, rows = converted("small.dat", 8)
    assert (status, rows) == (2, 60) and "already holds 60 records from first.dat" in errors
    status, errors, rows = converted("second.dat", 50)
    assert (status, rows) == (0, 50) and "60 records from first.dat, which were replaced by 50 from second" in errors
    assert "replace" not in converted("second.dat", 50)[1]


def test_adding_the_numerator_replaces_nothing(tmp_path, convert):
    people = nchs.births(60)
    births = written(tmp_path, [nchs.linked(b, 1985) for b in people], "den.dat")
    convert(births)
    frame, warnings = convert(births, written(tmp_path, [nchs.linked(b, 1985, True) for b in people if b.hours]))
    assert frame.age_at_death_hours.notna().any() and "[output-replaced]" not in warnings


def test_the_known_difference_between_the_two_files_of_1983_draws_no_warning(tmp_path, command, monkeypatch):
    dead = [nchs.birth(hours=36)] * 11
    members = {
        "LinkCO83USden.dat": nchs.text(nchs.linked(b, 1983) for b in dead + [nchs.birth()] * 189),
        "LinkCO83USnum.dat": nchs.text(nchs.linked(b, 1983, True) for b in dead[1:]),
    }
    path = nchs.write_zip(tmp_path / "LinkCO83.zip", members)
    errors = command("convert", path, "--out", tmp_path / "excerpt")[2]
    assert "whole files have 39,737 and 39,704" in errors and "records 200 against 3,341,274" in errors
    whole = {
        "linked": {"records": 200, "resident_births": 200, "marked_deaths": 11, "resident_deaths": 10},
        "deaths": {"records": 10},
    }
    for module in (cohorts, totals):
        monkeypatch.setattr(module, "published_totals", lambda kind, year: dict(whole[kind]))
    assert command("convert", path, "--out", tmp_path / "whole")[::2] == (0, "")
