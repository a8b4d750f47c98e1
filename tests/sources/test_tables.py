"""A table as people save it gives the same cells as a clean one, or a message that names the cause."""

import bz2
import gzip
import io
import lzma

import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import jaxapc
from jaxapc.sources.text import delimited as text
from tests.datasets.nchs.records import write_rare_zip, write_zip
from tests.helpers import warned

CLEAN = """place,born,deaths,births
Umeå,1985-03-01,12,1500.5
Skellefteå,1985-12-31,7,2100
Umeå,1991-01-02,3,1200
,1991-06-15,1,80.25
"""
CELLS = [
    {"place": "Skellefteå", "born": "<1990", "events": 7, "exposure": 2100},
    {"place": "Umeå", "born": "<1990", "events": 12, "exposure": 1500.5},
    {"place": "Umeå", "born": "1990+", "events": 3, "exposure": 1200},
    {"place": None, "born": "1990+", "events": 1, "exposure": 80.25},
]
FRAME = pd.read_csv(io.StringIO(CLEAN), parse_dates=["born"])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def cells(path, **more):
    return jaxapc.aggregate(path, by=["place", "born:1990"], event="deaths", exposure="births", **more)


def saved(folder, content, name="table.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def dated(spelling):
    return FRAME.to_csv(index=False, date_format=spelling)


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "loose accents": CLEAN.replace("Umeå,1991", "Umea\u030a,1991"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1500", "1.500").replace("2100", "2.100"),
    "thousands commas": CLEAN.replace("1500.5", '"1,500.5"').replace("2100", '"2,100"'),
    "thousands spaces": EUROPEAN.replace("2100", "2\u00a0100"),
    "excel's hint": "sep=;\n" + EUROPEAN,
    "title and notes": "Table 1. Deaths\n\n" + CLEAN + "\nSource: parish registers\n",
    "padded title": "Deaths by place,,,\n,,,\n" + CLEAN + ",,,\n",
    "total": CLEAN + "Total,,23,4880.75\n",
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "header": CLEAN.replace("place,born,deaths", " Place ,BORN, Deaths"),
    "spaces": CLEAN.replace(",", " , "),
    "NA": CLEAN.replace("\n,", "\nNA,"),
    "dot": CLEAN.replace("\n,", "\n.,"),
    "two files in one": CLEAN.replace("\nUmeå,1991", "\nplace,born,deaths,births\nUmeå,1991"),
    "us dates": dated("%m/%d/%Y"),
    "german dates": dated("%d.%m.%Y"),
    "stata dates": dated("%d%b%Y"),
    "timestamps": dated("%Y-%m-%d %H:%M:%S"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_text(name, tmp_path):
    assert cells(saved(tmp_path, VARIANTS[name])).table.to_pylist() == CELLS


def test_zips(tmp_path):
    plain = write_zip(tmp_path / "a.zip", {"t.csv": CLEAN, "__MACOSX/._t.csv": "x"})
    for path in (plain, *(write_rare_zip(tmp_path / m, "t.csv", CLEAN.encode(), m) for m in ("deflate64", "ppmd"))):
        assert cells(path).table.to_pylist() == CELLS
    with pytest.raises(jaxapc.DataError, match=r"holds a\.csv, b\.csv"):
        cells(write_zip(tmp_path / "two.zip", {"a.csv": CLEAN, "b.csv": CLEAN}))


def test_a_workbook_with_a_title_and_two_sheets(tmp_path):
    FRAME.to_excel(path := tmp_path / "t.xlsx", index=False, startrow=2, sheet_name="data")
    book = openpyxl.load_workbook(path)
    book["data"]["A1"], book["data"]["A9"] = "Deaths by place", "Source: parish registers"
    book.save(path)
    assert cells(path).table.to_pylist() == CELLS
    book.create_sheet("notes")["A1"] = "About these data"
    book.save(path)
    with pytest.raises(jaxapc.OptionError, match="`sheet`"):
        cells(path)
    assert cells(path, sheet="data").table.to_pylist() == CELLS


@pytest.mark.parametrize("version", [114, 118])
def test_stata_with_labels_and_dates(version, tmp_path):
    frame = FRAME.assign(place=FRAME.place.astype("category"))
    frame.to_stata(path := tmp_path / "t.dta", write_index=False, version=version, convert_dates={"born": "td"})
    assert cells(path).table.to_pylist() == CELLS
    assert cells(saved(tmp_path, gzip.compress(path.read_bytes()), "t.dta.gz")).table.to_pylist() == CELLS


@pytest.mark.parametrize("words", ["yes no", "Y N", "TRUE FALSE", "1.0 0.0"])
def test_spellings_of_an_event(words, tmp_path):
    yes, no = words.split()
    found = jaxapc.aggregate(saved(tmp_path, f"id,died\n1,{yes}\n2,{no}\n3,{no}\n4,\n"), event="died")
    assert found.table.to_pylist() == [{"events": 1, "exposure": 3}]
    assert found.rows.left_out == {"died is missing": 1}


def test_a_mark_that_could_be_either_is_refused_until_declared(tmp_path):
    path = saved(tmp_path, "place;births\na;1.500\nb;2.100\n")
    with pytest.raises(jaxapc.DataError, match=r"'1\.500'.*decimal="):
        jaxapc.aggregate(path, exposure="births")
    totals = [
        jaxapc.aggregate(path, exposure="births", decimal=mark).table[0][0].as_py() for mark in ("point", "comma")
    ]
    assert totals == [3.6, 3600]


def test_another_code_page(tmp_path):
    path = saved(tmp_path, "place,n\nŁódź,1\n".encode("cp1250"))
    warned(jaxapc.aggregate(path, by="place"), "text-not-unicode")
    assert jaxapc.aggregate(path, by="place", encoding="cp1250").table["place"].to_pylist() == ["Łódź"]


@pytest.mark.parametrize(("late", "levels"), [("20.5", [20, 20.5]), ("unknown", ["20", "unknown"])])
def test_a_fraction_or_a_word_late_in_a_long_file(late, levels, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "RUN_BYTES", 1 << 14)
    found = jaxapc.aggregate(saved(tmp_path, "age,n\n" + "20,1\n" * 300_000 + f"{late},1\n"), by="age")
    assert found.table.to_pydict() == {"age": levels, "exposure": [300_000, 1]}


def test_a_declared_code_is_unknown(tmp_path):
    path = saved(tmp_path, "grams,n\n3000,1\n9999,1\n9999.0,1\n")
    found = jaxapc.aggregate(path, by="grams:2500", missing="grams=9999")
    assert found.table.to_pydict() == {"grams": ["2500+", None], "exposure": [1, 2]}


def test_a_wonder_export(tmp_path):
    rows = [
        '"Notes"\t"State"\t"Year"\tDeaths\tBirths',
        '\t"Ohio"\t"2020"\t120\t9000',
        '\t"Ohio"\t"2021"\tSuppressed\t800',
        '"Total"\t"Ohio"\t\t125\t9800',
        '\t"Utah"\t"2020"\t30\tNot Available',
        '"Total"\t\t\t155\t9800',
        '"---"',
        '"Dataset: Linked Birth / Infant Death Records"',
    ]
    found = jaxapc.aggregate(saved(tmp_path, "\r\n".join(rows)), by="State", event="Deaths", exposure="Births")
    assert found.table.to_pylist() == [{"State": "Ohio", "events": 120, "exposure": 9000}]
    assert found.rows.left_out == {"Births is missing": 1, "Deaths is missing": 1}
    warned(found, "counts-withheld", column="Deaths", word="Suppressed", rows=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "Umeå,1991-0", "Line 6 has 2 field"),
        ((CLEAN + "Umeå,1991-0").encode("cp1252"), "Line 6 has 2 field.*Umeå"),
        (CLEAN.replace("Skell", '"Skell'), "quote"),
        (CLEAN.replace(",7,", ",seven,"), "'seven'"),
        (gzip.compress(CLEAN.encode())[:-12], "truncated"),
        ("a," * 600_000, "longer than the limit"),
        ("a," * 30_000 + "a\n", "limit is 20,000"),
        ("1,2\n3,4\n", "no row of column names"),
        (CLEAN.replace("births", "deaths"), "2 columns named"),
    ],
    ids=lambda value: value[:20] if len(value) < 30 else "",
)
def test_what_cannot_be_read_is_named(content, message, tmp_path):
    with pytest.raises(jaxapc.JaxapcError, match=message) as caught:
        cells(saved(tmp_path, content))
    assert "table.csv" in str(caught.value) or "no column" in str(caught.value)


def test_inspect_points_at_codes_for_unknown(tmp_path, command):
    path = saved(tmp_path, "grams,sex\n" + "".join(f"{3000 + i},F\n" for i in range(8)) + "9999,U\n,M\n")
    status, printed, _ = command("inspect", path)
    assert status == 0 and "10 rows, 2 columns" in printed and "--missing grams=9999" in printed
    table = pd.read_csv(io.StringIO(command("inspect", path, "--format", "csv", "--missing", "grams=9999")[1]))
    assert table.loc[0, ["missing_share", "min", "max", "mean"]].tolist() == [0.2, 3000, 3007, 3003.5]
    assert table.possible_codes[1] == "U (1)"


def test_a_no_break_space_does_not_split_a_label(tmp_path):
    table = jaxapc.aggregate(saved(tmp_path, "place,n\nSão Paulo,1\nSão\u00a0Paulo,1\n"), by="place").table
    assert table.to_pylist() == [{"place": "São Paulo", "exposure": 2}]


def test_day_numbers_do_not_pass_for_years(tmp_path):
    path = saved(tmp_path, FRAME.assign(born=[31107, 31412, 33240, 33404]).to_csv(index=False))
    warned(cells(path), "all-in-one-group", column="born", group="1990+")
    assert not cells(saved(tmp_path, CLEAN), where="born > '1990-01-01'").warnings
