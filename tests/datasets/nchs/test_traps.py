"""The ways in which NCHS's files mislead."""

import gzip
import json
import zipfile

import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxapc
from jaxapc.datasets.nchs import command as nchs_command
from jaxapc.datasets.nchs import parts
from tests.datasets.nchs import records as nchs
from tests.datasets.nchs.records import changed, written
from tests.helpers import damaged, warned


@pytest.mark.parametrize(("year", "deaths"), [(1987, 1), (1990, 1), (1996, 0)])
def test_match_code_2_means_died_until_1991_and_survived_later(year, deaths, tmp_path, convert):
    lines = [nchs.linked(b, year) for b in nchs.births(30, deaths=0)]
    frame, _ = convert(written(tmp_path, [changed(lines[0], 1, "2"), *lines[1:]]))
    assert frame.died.sum() == deaths


def test_the_half_samples_of_1983_carry_their_weight(tmp_path, convert):
    people = [nchs.birth(weight=2)] * 10 + [nchs.birth()] * 20 + [nchs.birth(hours=36)]
    convert(nchs.cohort_zip(tmp_path, 1983, people))
    weighted = jaxapc.aggregate(tmp_path / "out", event="died", weight="sample_weight")
    assert weighted.table.to_pylist() == [{"events": 1, "exposure": 41}]
    warned(jaxapc.aggregate(tmp_path / "out", event="died"), "sample-not-weighted", years=[1983])


def test_byte_91_of_1988_is_no_weight(tmp_path, convert):
    frame, _ = convert(written(tmp_path, [nchs.linked(nchs.birth(race="black"), 1988)] * 30))
    assert set(frame.sample_weight) == set(frame.record_weight) == {1}


@pytest.mark.parametrize(("year", "age"), [(2003, 30), (2004, 17)])
def test_the_same_bytes_of_age_are_a_recode_in_2003_only(year, age, tmp_path, convert):
    frame, _ = convert(written(tmp_path, [changed(nchs.linked(nchs.birth(), year), 89, "17")] * 30))
    assert set(frame.mother_age) == {age}


@pytest.mark.parametrize(("year", "start", "races"), [(2013, 149, "hispanic black"), (2014, 117, "white hispanic")])
def test_race_codes_change_their_meaning_in_2014(year, start, races, tmp_path, convert):
    frame, _ = convert(written(tmp_path, [changed(nchs.natality(nchs.birth(), year), start, code) for code in "17"]))
    assert list(frame.race) == races.split()


def test_unknown_and_stray_codes_become_null(tmp_path, convert):
    unknown = nchs.linked(nchs.birth(grams=9999, weeks=99, apgar=99), 1996)
    frame, warnings = convert(written(tmp_path, [changed(unknown, 39, "7X"), *[nchs.linked(nchs.birth(), 1996)] * 30]))
    assert frame[["birth_weight", "gestation", "apgar5", "education"]].isna().sum().tolist() == [1, 1, 1, 1]
    assert "became null: mother_education_years 1." in warnings


def test_anomalies_take_the_most_severe_class(tmp_path, convert):
    flags = ["2" * 22, "1" + "2" * 20 + "1", "21" + "2" * 20, "2" * 21 + "1", "9" * 22]
    frame, _ = convert(written(tmp_path, [changed(nchs.linked(nchs.birth(), 1996), 165, each) for each in flags]))
    assert frame.anomaly.tolist()[:4] == ["none", "severe", "less_severe", "least_severe"]
    assert frame.anomaly.isna().tolist() == frame.any_anomaly.isna().tolist() == [False] * 4 + [True]


@pytest.mark.parametrize(("kind", "year"), [("linked", 2005), ("linked", 2006), ("natality", 2006)])
def test_the_old_certificate_keeps_its_items_until_2006(kind, year, tmp_path, convert):
    plain = changed(changed(changed(getattr(nchs, kind)(nchs.birth(), year), 295, "2"), 484, "2"), 504, "2" * 22)
    revised_smoker = changed(getattr(nchs, kind)(nchs.birth(age=31), year), 294, "Y")
    lines = [plain, changed(plain, 295, "1"), changed(plain, 484, "1"), changed(plain, 509, "1"), revised_smoker]
    frame, _ = convert(written(tmp_path, lines))
    assert frame.tobacco_or_alcohol.tolist() == [False, True, False, False, None] and frame.tobacco[4]
    assert frame.birth_injury.tolist() == [False, False, True, False, None]
    assert frame.anomaly.tolist()[:4] == ["none", "none", "none", "severe"]


def test_from_2007_the_old_certificate_keeps_the_flags_that_both_have(tmp_path, convert):
    flags = ["22       2    2    2", "12       2    2    2", "22       1    2    2", "22       2    1    2"]
    frame, _ = convert(written(tmp_path, [changed(nchs.linked(nchs.birth(), 2008), 504, each) for each in flags]))
    assert frame.anomaly.tolist() == ["none", "severe", "less_severe", "least_severe"]


@pytest.mark.parametrize(("year", "length", "wanted"), [(2003, 1350, [1, 4, 4]), (2010, 3338, [1, 4, 0])])
def test_plurality_5_is_unknown_in_the_fetal_deaths_of_2005_to_2013(year, length, wanted, tmp_path, convert):
    record = changed(nchs.fetal(nchs.birth(age=44), 2003), 15, str(year)).ljust(length)
    frame, warnings = convert(written(tmp_path, [changed(record, 423, code) for code in "145"]))
    assert frame.plurality.fillna(0).tolist() == wanted and "[codes-outside-lists]" not in warnings


def test_unfilled_columns_are_named_as_the_schema_names_them(tmp_path, command):
    table = {"dob_yy": 2016, "mager": 30, "dbwt": [3000, 3000, 3000, 9999], "ca_anen": "N"}
    pd.DataFrame(table).to_csv(tmp_path / "births.csv", index=False)
    for _ in range(2):  # the second run skips the file, and says the same
        _, printed, errors = command("convert", tmp_path / "births.csv", "--out", tmp_path / "out")
        assert "alcohol, tobacco_or_alcohol, sex" in printed and "birth_injury; 25% of birth_weight" in printed
        assert "late_care (from precare or recare)" in errors and "anomaly (from" in errors and "alcohol" not in errors


def test_foreign_residents_are_dropped_and_counted(tmp_path, convert):
    path = written(tmp_path, [nchs.natality(nchs.birth(resident=1 + 3 * (i < 4)), 1995) for i in range(30)])
    frame, warnings = convert(path)
    report = json.loads((tmp_path / "out" / "_natality_1995.parquet.json").read_text())
    assert (len(frame), report["totals"]["foreign_residents"]) == (26, 4)
    assert "[totals-differ]" in warnings and report["notices"][-1]["code"] == "totals-differ"
    assert len(convert(path, "--keep-foreign")[0]) == 30


def test_python_is_given_the_files_and_warned_of_those_that_failed(tmp_path):
    path = written(tmp_path, [nchs.natality(nchs.birth(), 1995)] * 30)
    (tmp_path / "notes.txt").write_text("These are not records.\n")
    with pytest.warns(jaxapc.JaxapcWarning, match="NOT CONVERTED.*notes.txt"):
        done = jaxapc.convert([path, tmp_path / "notes.txt"], out=tmp_path / "out")
    assert done.files == [tmp_path / "out" / "natality_1995.parquet"] and len(done.errors) == 1
    assert done.table["written"].to_pylist() == [pq.read_metadata(done.files[0]).num_rows] == [30]


@pytest.mark.parametrize("year", [1985, 1990, 1996, 2015])
def test_deaths_alone_never_pass_for_a_cohort(year, tmp_path, convert, refusal):
    path = written(tmp_path, [nchs.linked(b, year, numerator=True) for b in nchs.births(60, deaths=1)])
    assert "every record is a death" in refusal(path, "--kind", "linked")
    assert "deaths alone" in convert(path)[1]
    with pytest.raises(jaxapc.DataError, match="infant deaths alone"):
        jaxapc.fit_hazard(tmp_path / "out", event="died", time="age_at_death_hours")
    cells = jaxapc.aggregate(tmp_path / "out", by=["mother_age", "year"], event="died")
    with pytest.raises(jaxapc.DataError, match="infant deaths alone"):
        jaxapc.fit_apc(cells, age="mother_age", period="year")


def test_a_denominator_of_1985_alone_says_that_its_deaths_have_no_age(tmp_path, convert):
    frame, warnings = convert(written(tmp_path, [nchs.linked(b, 1985) for b in nchs.births(60)]))
    assert frame.died.any() and "Convert the numerator together" in warnings


def test_a_death_number_that_matches_twice_is_refused(tmp_path, refusal):
    people = [nchs.birth(hours=36, number=n) for n in (1, 2, 2)] + nchs.births(30, deaths=0)
    assert "occurs twice" in refusal(nchs.cohort_zip(tmp_path, 2017, people))


def test_unlinked_deaths_are_passed_over(tmp_path, convert):
    content = nchs.text(nchs.linked(b, 1996) for b in nchs.births(40))
    frame, warnings = convert(
        nchs.write_zip(tmp_path / "a.zip", {"LinkCO96USDen.dat": content, "LinkCO96USUnl.dat": b"3"})
    )
    assert len(frame) == 40 and "[files-passed-over]" in warnings and "not linked" in warnings


@pytest.mark.parametrize("method", ["deflate64", "ppmd", "lzma", "gzip"])
def test_every_compression_streams(method, tmp_path, convert, monkeypatch):
    monkeypatch.setattr(parts, "RUN_BYTES", 1 << 20)
    people = nchs.births(30_000, deaths=0)
    content, path = nchs.text(nchs.natality(b, 1995) for b in people), tmp_path / "packed"
    if method == "gzip":
        path.write_bytes(gzip.compress(content, 1))
    elif method == "lzma":
        nchs.write_zip(path, {"Nat.PUB": content}, zipfile.ZIP_LZMA)
    else:
        nchs.write_rare_zip(path, "Nat.PUB", content, method)
    assert convert(path)[0].birth_weight.tolist() == [b.grams for b in people]


def test_lines_of_mixed_lengths(tmp_path, convert):
    people = nchs.births(50)
    frame, _ = convert(written(tmp_path, [nchs.natality(b, 1981) + b" " * (b.age % 2) for b in people]))
    assert frame.birth_weight.tolist() == [b.grams for b in people]


def test_a_layout_that_does_not_fit_stops_with_the_reason(tmp_path, refusal):
    lines = [nchs.natality(b, 1995) for b in nchs.births(50)]
    assert "outside its code list" in refusal(written(tmp_path, [x[:60] + x[61:] + b" " for x in lines]))
    assert "year field holds 1995, not 1996" in refusal(written(tmp_path, lines), "--year", 1996)
    assert "may be truncated" in refusal(written(tmp_path, [*lines, lines[0][:100]]))
    assert "no layout for linked births of 1993" in refusal(
        written(tmp_path, lines), "--kind", "linked", "--year", 1993
    )


def test_records_that_an_editor_joined_or_shifted_are_refused(tmp_path, refusal, convert):
    first, *rest = (nchs.natality(b, 1995) for b in nchs.births(50))
    for spoilt in (first + first, first[:20] + "\u00a0".encode() + first[21:]):
        assert "where the others have at most 350" in refusal(written(tmp_path, [*rest, spoilt]))
    for content in (nchs.text(rest[:5], b"\r"), nchs.text(rest).decode().encode("utf-16")):
        (tmp_path / "again.dat").write_bytes(content)
        assert "saved again" in refusal(tmp_path / "again.dat")
    assert len(convert(written(tmp_path, [first + b"  ", b"   ", *rest]))[0]) == 50


def test_a_rerun_skips_what_is_finished_and_one_bad_file_loses_nothing(tmp_path, command):
    files = [written(tmp_path, [nchs.natality(b, y) for b in nchs.births(40)], f"{y}.txt") for y in (1995, 1996)]
    words = ["convert", tmp_path / "*.txt", "--out", tmp_path / "out", "--format", "arrow"]
    assert command(*words)[1].count("converted") == 2
    assert command(*words)[1].count("skipped") == 2
    files[0].write_bytes(files[0].read_bytes() * 2)
    files[1].write_bytes(files[1].read_bytes()[:-200])
    status, printed, errors = command(*words)
    assert status == 2 and "converted" in printed and "1996.txt" in errors
    assert jaxapc.aggregate(tmp_path / "out", by="year").table["exposure"].to_pylist() == [80, 40]


@pytest.mark.parametrize("suffix", ["csv", "dta"])
@pytest.mark.parametrize(("year", "ages"), [(2003, [15, 30, 44]), (2005, [12, 27, 44])])
def test_nber_tables_whose_mager41_changes_meaning(suffix, year, ages, tmp_path, convert):
    frame = pd.DataFrame({"mager41": [age - 13 * (year == 2003) for age in ages], "dbwt": [3000, 9999, 800]})
    frame = frame.assign(dob_yy=year, restatus=1, sex=list("MFM"), mracehisp=[6, 7, 1], aged=[None, None, 3.0])
    frame, path = frame.assign(ucod=["", "", "P072"]), tmp_path / f"linkco{year}us_den.{suffix}"
    frame.to_csv(path, index=False) if suffix == "csv" else frame.to_stata(path, write_index=False)
    found, _ = convert(path)
    assert found.mother_age.tolist() == ages and found.died.tolist() == [False, False, True]
    assert (found.cause[2], found.age_at_death_hours[2], found.race[1]) == ("short_gestation", 84, "black")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    content = nchs.text(nchs.linked(b, 1996) for b in nchs.births(40))
    packed = [nchs.write_rare_zip(folder / method, "a.dat", content, method) for method in ("deflate64", "ppmd")]
    packed += [nchs.cohort_zip(folder, year, nchs.births(40)) for year in (1984, 2017)]
    table = b"dob_yy,restatus,mager,dbwt,sex,aged\n" + b"2015,1,30,3000,M,\n2015,1,20,900,F,3\n" * 9
    return folder, [content, table, *(path.read_bytes() for path in packed)]


@settings(max_examples=250)
@given(data=st.data())
def test_damaged_files_give_a_result_or_a_clear_error(samples, data):
    folder, contents = samples
    (path := folder / "damaged").write_bytes(data.draw(st.sampled_from(contents).flatmap(damaged)))
    try:
        assert nchs_command.convert(nchs_command.NchsOptions(path, out=folder / "out")).rows
    except jaxapc.JaxapcError as error:
        assert "damaged" in str(error)
