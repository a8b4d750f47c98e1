"""The table is found among titles, notes, merged cells and stray marks, or the doubt is said."""

import io
import zipfile

import openpyxl
import pytest

import jaxapc
from jaxapc.sources.text import delimited as text
from tests.helpers import codes, warned
from tests.sources.test_tables import saved

CELLS = [{"area": "north", "events": 5, "exposure": 700}, {"area": "south", "events": 4, "exposure": 150}]
ROWS = "north,1990,2,300\nnorth,1991,3,400\nsouth,1990,4,150\n"
HEADER = "area,year,deaths,births\n"
SPACED = "".join("  ".join(f"{field:>8}" for field in line.split(",")) + "\n" for line in (HEADER + ROWS).split())


def counted(path, **more):
    return jaxapc.aggregate(path, **{"by": "area", "event": "deaths", "exposure": "births"} | more)


def workbook(folder, rows, merged=(), **cells):
    sheet = (book := openpyxl.Workbook()).active
    for row in rows:
        sheet.append(row)
    for span in merged:
        sheet.merge_cells(span)
    for place, value in cells.items():
        sheet[place] = value
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


SHAPES = {
    "comment as wide as the table": "# one, two, three, four\n" + HEADER + ROWS,
    "header after a hash": "# made today\n#id," + HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(ROWS.split())),
    "title one field short": "Deaths, by area, by year\n" + HEADER + ROWS,
    "R's row names": HEADER + "".join(f'"{i}",{row}\n' for i, row in enumerate(ROWS.split())),
    "trailing delimiters": HEADER + ROWS.replace("\n", ",\n"),
    "headings over names": "area,year,Counts,\n,,deaths,births\n" + ROWS,
    "headings over a full row": ",,Counts,\n" + HEADER + ROWS,
    "aligned": SPACED,
    "aligned under titles": "Utopia, Deaths, \tLast modified: 2024\nIt has four words\n\n"
    + SPACED
    + "\nSource: a b c\n",
    "aligned with a rule": SPACED.replace("\n", "\n-------- ------ ----- ----\n", 1).replace("\n", "\r\n"),
    "aligned with decimal commas": SPACED.replace("00\n", "00,0\n").replace("50\n", "50,0\n"),
    "single spaces": (HEADER + ROWS).replace(",", " "),
    "write.table": '"area" "year" "deaths" "births"\n"1" "north" 1990 5 700\n"2" "south" 1990 4 150\n',
    "a note over two lines": 'area,deaths,births,note\nnorth,5,700,"one,\ntwo"\nsouth,4,150,\n',
    "inch marks": 'area,deaths,births,note\nnorth,5,700,12" long\n\nsouth,4,150,3" wide\n',
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_that_are_plain(name, tmp_path):
    found = counted(saved(tmp_path, SHAPES[name]))
    assert found.table.to_pylist() == CELLS
    assert set(codes(found)) <= {"footer-skipped"}


def test_aligned_labels_keep_their_spaces_and_a_dot_is_missing(tmp_path):
    path = saved(tmp_path, "area        deaths   births\nNew York    1    10\nOhio    .    20\nNew York    2    30\n")
    assert counted(path).table.to_pylist() == [{"area": "New York", "events": 3, "exposure": 40}]


@pytest.mark.parametrize(
    "lines",
    [
        ["age group", "15 years", "20 years"],
        ["age in years", "15 to 19", "20 to 24"],
        ["census region", "Region 1", "Region 2"],
        ["cause", "sids", "Disorders related to short gestation and low birth weight"],
        ["status", "known", "(not stated)"],
    ],
)
def test_one_column_of_labels_stays_whole(lines, tmp_path):
    found = jaxapc.aggregate(saved(tmp_path, "\n".join(lines)), by=f"`{lines[0]}`")
    assert sorted(found.table[0].to_pylist()) == sorted(lines[1:])


def test_a_last_record_with_empty_fields_is_no_note(tmp_path):
    label = "Native Hawaiian or Other Pacific Islander"
    found = jaxapc.aggregate(saved(tmp_path, f"race,grams\n{label},3000\nwhite,3100\n{label},\n"), by="race")
    assert found.table["exposure"].to_pylist() == [2, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("area,deaths,births\nnorth,1,2,5\nnorth,1,3,5\n", "Line 2 has 4 field.*header has 3.*needs quotes"),
        ("area,deaths,births\nnorth,1,2,5,6\nsouth,1,3,5,6\n", "Line 2 has 5 field.*header has 3"),
        ("area,deaths,births,a,b\nnorth,1,2\nsouth,1,3\nwest,1,3,x,y\n", "Line 2 has 3 field.*header has 5"),
        (HEADER + ROWS * 9 + "x" * (1 << 20) + ",1,1,1\n" + ROWS, "longer than the limit"),
    ],
    ids=["one more", "two more", "two fewer", "long line"],
)
def test_rows_that_do_not_fit_the_header(content, message, tmp_path):
    with pytest.raises(jaxapc.DataError, match=message):
        counted(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "code", "facts"),
    [
        ("area,deaths,births\nnorth,1,2,5\nsouth,1,3,5\n", "row-names-assumed", {}),
        ("area,deaths,births,\nnorth,1,20,\nsouth,1,3,5\n", "values-past-last-column", {}),
        (HEADER + "north,1990,1,9\n,1991,1,9\nsouth,1990,1,9\n,1991,1,9\n", "labels-written-once", {}),
        (
            'area,deaths,births,x\nn,1,9,"a\ns,1,9,b\nn,1,9,c"\ns,1,9,d\n',
            "quote-swallows-lines",
            {"line": 2, "lines": 2},
        ),
        ('area,deaths,births\n"n\ns,1,9\ns,1,9\nn",1,9\ns,1,9\n', "quote-swallows-lines", {"line": 2, "lines": 3}),
        (
            "area,deaths,births\n" + "north,1,700\n" * 3000 + "south,1,1.500\n",
            "decimal-point-assumed",
            {"column": "births"},
        ),
        ("area,deaths,births\nnorth,1,2.100\nsouth,1,950\n", "decimal-point-assumed", {"column": "births"}),
        ("area\tdeaths\tbirths\nnorth\t1\t2.100\nsouth\t1\t1.950\n", "decimal-point-assumed", {"column": "births"}),
    ],
)
def test_doubts_are_said(content, code, facts, tmp_path):
    warned(counted(saved(tmp_path, content)), code, **facts)


def test_a_stray_quote_late_in_a_long_file(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "RUN_BYTES", 1 << 12)
    content = "area,x\n" + "n,a\n" * 5000 + 'n,"a\ns,b\ns,c"\n' + "n,a\n" * 10
    warned(jaxapc.aggregate(saved(tmp_path, content)), "quote-swallows-lines", line=5002)


@pytest.mark.parametrize("late", ['"north,\nby the sea",1,9\n', "south,1,1.500\nsouth,1,2.25\n", "St. Louis,1,9\n"])
def test_a_label_on_two_lines_or_a_true_decimal_draws_no_doubt(late, tmp_path):
    assert not counted(saved(tmp_path, "area,deaths,births\n" + "north,1,700\n" * 3000 + late)).warnings


def test_a_decimal_mark_is_proved_by_its_own_column(tmp_path):
    path = saved(tmp_path, "area;icd;deaths;births\nnorth;765.1;5;1.700\nsouth;798.0;4;150\n")
    with pytest.raises(jaxapc.DataError, match="decimal="):
        counted(path)
    assert counted(path, decimal="comma").table["exposure"].to_pylist() == [1700, 150]
    path = saved(tmp_path, "area;icd;deaths;births\nnorth;765.1;5;1.700\nsouth;798.0;4;150,5\n")
    assert counted(path).table["exposure"].to_pylist() == [1700, 150.5]
    assert counted(path, by="icd").table["icd"].to_pylist() == [765.1, 798]
    assert not jaxapc.aggregate(saved(tmp_path, "kg,died\n3.250,0\n2.125,1\n"), by="kg:2.5").warnings


def test_an_export_reads_back_with_its_labels(tmp_path):
    labels = ["'-x", "'tis", "+ more", "-", "-9 unknown", "=a", "@b"]
    jaxapc.aggregate({"label": labels}, by="label", out=tmp_path / "cells.csv")
    again = jaxapc.aggregate(tmp_path / "cells.csv", by="label", exposure="exposure")
    assert sorted(again.table["label"].to_pylist()) == labels


def test_text_columns_are_kept_as_written(tmp_path):
    path = saved(tmp_path, 'Code,n\nNA,1\n.,1\n"1,500",1\n,1\n')
    assert set(jaxapc.aggregate(path, by="code", text="code").table[0].to_pylist()) == {"NA", ".", "1,500", None}
    path = workbook(tmp_path, [["code", "n"], ["NA", 1], [1.234, 1], [7, 1]])
    assert set(jaxapc.aggregate(path, by="code", text="code").table[0].to_pylist()) == {"NA", "1.234", "7"}


WONDER = [
    ["Notes", "area", "deaths", "births"],
    ["", "north", 5, 700],
    ["", "south", 4, 150],
    ["", "west", "Suppressed", 20],
    ["Total", "", 10, 870],
    ["---"],
    ["Show Suppressed: False"],
]


@pytest.mark.parametrize("delimiter", [",", ";", "\t", None])
def test_a_wonder_export_saved_again(delimiter, tmp_path):
    if delimiter:
        padded = ([*row, "", "", ""][:4] for row in WONDER)
        path = saved(tmp_path, "".join(delimiter.join(map(str, row)) + "\n" for row in padded))
    else:
        path = workbook(tmp_path, WONDER)
    found = counted(path)
    assert found.table.to_pylist() == CELLS and "wonder-rows-hidden" not in codes(found)
    warned(found, "counts-withheld", word="Suppressed")


@pytest.mark.parametrize(
    ("columns", "message", "warns"),
    [
        ("Deaths\tBirths", "Rows with suppressed Deaths are hidden.", True),
        ("Deaths\tBirths", "Rows with zero Deaths are hidden.", True),
        ("Year\tBirths", "Rows with zero Births are hidden.", False),
    ],
)
def test_hidden_rows_are_passed_on_if_they_matter(columns, message, warns, tmp_path):
    path = saved(tmp_path, f'"Notes"\t{columns}\n\t20\t900\n"---"\n"1. {message}"\n')
    assert ("wonder-rows-hidden" in codes(jaxapc.aggregate(path, exposure="Births"))) == warns


def test_merged_labels_fill_their_rows_and_merged_counts_count_once(tmp_path):
    rows = [["Deaths by area"], ["area", "year", "sex", "Counts"], [None, None, None, "deaths", "births"]]
    rows += [["north", 1990, "F", 2, 700], [None, None, "M", 3], ["south", 1991, "F", 4, 150]]
    path = workbook(tmp_path, rows, ["A1:E1", "A2:A3", "B2:B3", "C2:C3", "D2:E2", "A4:A5", "B4:B5", "E4:E5"])
    assert counted(path, by="year", event=None, exposure="deaths").table["exposure"].to_pylist() == [5, 4]
    found = counted(path, event=None)
    assert found.table.to_pydict() == {"area": ["north", "south"], "exposure": [700, 150]}
    warned(found, "numbers-merged", cells=["E4"])


def test_names_that_repeat_under_two_headings(tmp_path):
    rows = [[None, "Boys", None, "Girls"], ["area", "deaths", "births", "deaths", "births"]]
    path = workbook(tmp_path, [*rows, ["north", 1, 1, 5, 700], ["south", 1, 1, 4, 150]], ["B1:C1", "D1:E1"])
    assert counted(path, event="`Girls deaths`", exposure="Girls births").table.to_pylist() == CELLS


def test_a_table_that_starts_in_column_b(tmp_path):
    rows = [["Table 1"], [None, "area", "deaths", "births"], [None, "north", 5, 700], [None, "south", 4, 150]]
    rows += [[None, "Total", 9, 850], [], [None, "Provisional figures"]]
    found = counted(workbook(tmp_path, rows, K3000="x"))
    assert found.table.to_pylist() == CELLS and found.rows.read == 2


def test_text_cells_with_points_between_thousands(tmp_path):
    path = workbook(tmp_path, [["area", "deaths", "births"], ["north", 1, "2.100"], ["south", 1, 950]])
    warned(counted(path), "decimal-point-assumed", column="births")
    assert counted(path, decimal="comma").table["exposure"].to_pylist() == [2100, 950]


def ods(folder, rows):
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))

    def cell(value):
        if value.startswith("<"):
            return value
        value, _, span = value.partition("|")
        marks = f'office:value-type="string" table:number-rows-spanned="{span or 1}"'
        return f"<table:table-cell {marks}><text:p>{value}</text:p></table:table-cell>"

    body = "".join(
        r if isinstance(r, str) else f"<table:table-row>{''.join(map(cell, r))}</table:table-row>" for r in rows
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="a">{body}'
            "</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    return saved(folder, content.getvalue(), "t.ods")


def test_merged_and_far_cells_in_either_kind_of_workbook(tmp_path):
    rows = [["area", "deaths", "births"], ["north|2", "2", "300"], ["<table:covered-table-cell/>", "3", "400"]]
    rows += [["south", "4", "150"], '<table:table-row table:number-rows-repeated="999995"/>']
    assert counted(ods(tmp_path, rows)).table.to_pylist() == CELLS
    far = ods(tmp_path, [*rows, ['<table:table-cell table:number-columns-repeated="26"/>', "x"]])
    with pytest.raises(jaxapc.DataError, match="AA1000000"):
        counted(far)
    with pytest.raises(jaxapc.DataError, match=r"XFD1048576.*limit"):
        counted(workbook(tmp_path, [["area"], ["north"]], XFD1048576="x"))


def test_a_hexadecimal_code_is_not_a_number(tmp_path):
    (path := tmp_path / "a.csv").write_text("code,n\n0x10,1\n16,1\n")
    assert sorted(jaxapc.aggregate(path, by="code").table["code"].to_pylist()) == ["0x10", "16"]


@pytest.mark.parametrize("first", ["1,2,3,4", "white,2,3,4"])
def test_a_record_of_rising_numbers_is_no_second_row_of_names(tmp_path, first):
    (path := tmp_path / "a.csv").write_text(f"a,b,c,c\n{first}\n4,5,9,1\n7,1,1,1\n")
    assert jaxapc.aggregate(path, weight="b").table["exposure"].to_pylist() == [8]
