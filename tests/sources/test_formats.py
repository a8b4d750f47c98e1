"""R, dBase, NCI and wide tables are read, and valid files of other kinds are named."""

import datetime
import gzip
import io
import pickle
import sqlite3
import struct
import tarfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxapc
from jaxapc.sources.formats import open_file
from jaxapc.sources.reader import Reading
from tests.helpers import warned
from tests.sources.test_shapes import workbook
from tests.sources.test_tables import saved

R = Path(__file__).parent / "saved_by_r"


def read(path, columns):
    (batch,) = [batch for piece in open_file(path, Reading()).pieces(columns, 100) for batch in piece.read()]
    return pa.table(batch.columns)


@pytest.mark.parametrize("name", ["births.rds", "births_ascii.rds", "births.rda"])
def test_r_keeps_types_order_and_missing_values(name):
    wanted = {
        "place": ["Umeå", "Umeå", "NA", None],
        "school": ["low", "high", None, "middle"],
        "born": [datetime.date(1989, 12, 31), datetime.date(1990, 1, 1), None, datetime.date(1969, 6, 1)],
        "seen": [datetime.datetime(1989, 12, 31, 23, 30), datetime.datetime(1990, 1, 1, 0, 30), None, None],
        "died": [True, False, None, True],
        "grams": [3000.5, None, None, 900],
        "id": [1, 2, 3, 4],
        "order": [1, None, 2, 2],
    }
    table = read(R / name, list(wanted))
    assert table.to_pydict() == wanted
    assert table["school"].type.ordered and table["school"].chunk(0).dictionary.to_pylist() == ["low", "middle", "high"]
    assert jaxapc.aggregate(R / name).rows.read == 4


def test_variables_labelled_by_haven_answer_to_codes_and_labels():
    def counts(**options):
        return [tuple(row.values()) for row in jaxapc.aggregate(R / "labelled.rds", **options).table.to_pylist()]

    assert counts(by="place") == [("urban", 2), ("rural", 1), ("3", 1), (None, 1)]
    assert counts(where="place == 1") == counts(where="place == 'urban'") == [(2,)]
    assert counts(by="grams:2500") == [("<2500", 1), ("2500+", 1), (None, 3)]


def test_r_files_without_one_plain_data_frame(tmp_path):
    with pytest.raises(jaxapc.OptionError, match=r"births, two.*`sheet`"):
        jaxapc.aggregate(R / "two.RData")
    assert jaxapc.aggregate(R / "two.RData", sheet="two", event="died").table.to_pylist() == [
        {"events": 2, "exposure": 2}
    ]
    with pytest.raises(jaxapc.DataError, match="no data frame"):
        jaxapc.aggregate(R / "matrix.rds")
    content = gzip.decompress((R / "births.rds").read_bytes())
    for end in range(10, len(content), 37):
        with pytest.raises(jaxapc.DataError, match="R file"):
            open_file(saved(tmp_path, content[:end], "cut.rds"), Reading())


def test_dbase(tmp_path):
    fields = [(b"PLACE", b"C", 6), (b"GRAMS", b"N", 5), (b"BORN", b"D", 8), (b"DIED", b"L", 1), (b"MEMO", b"M", 2)]
    records = [
        " Umeå   300019891231T  ",
        "*Gone   100019891231T  ",
        "       *****        ?  ",
        " Lund    90019900101F  ",
    ]
    header = struct.pack("<4BIHH17xB2x", 3, 99, 1, 1, len(records), 33 + 32 * len(fields), 23, 2)
    header += b"".join(struct.pack("<11sc4xB15x", *field) for field in fields) + b"\r"
    path = saved(tmp_path, content := header + "".join(records).encode("cp850") + b"\x1a", "t.dbf")
    assert read(path, ["PLACE", "GRAMS", "BORN", "DIED"]).to_pydict() == {
        "PLACE": ["Umeå", None, "Lund"],
        "GRAMS": ["3000", None, "900"],
        "BORN": ["1989-12-31", None, "1990-01-01"],
        "DIED": ["true", None, "false"],
    }
    assert jaxapc.aggregate(path, by="born:1990", event="died").table["events"].to_pylist() == [1, 0]
    with pytest.raises(jaxapc.DataError, match="truncated"):
        jaxapc.aggregate(saved(tmp_path, content[:-9], "t.dbf"))


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_delta_encoded_parquet(encoding, tmp_path):
    table = pa.table({"race": ["a", "b", "a", None], "sex": list("FFMM")})
    pq.write_table(table, tmp_path / "t.parquet", use_dictionary=["sex"], column_encoding={"race": encoding})
    found = jaxapc.aggregate(tmp_path / "t.parquet", by="race", where="sex != 'U'").table
    assert found.to_pydict() == {"race": ["a", "b", None], "exposure": [2, 1, 1]}


NCI = [
    ["Title: Made up"],
    ["Start Year: 2000"],
    ["Start Age: 15"],
    ["Interval (Years): 2"],
    [1, 10, 2, 20],
    [3, 30, 4, 40],
]


@pytest.mark.parametrize("delimiter", [",", ";", None])
def test_the_nci_web_tools_table(delimiter, tmp_path):
    lines = [(delimiter or ",").join(map(str, row)) for row in NCI]
    path = saved(tmp_path, "\r\n".join(lines)) if delimiter else workbook(tmp_path, NCI)
    found = jaxapc.aggregate(path, by=["age", "period"], event="events", exposure="exposure").table.to_pydict()
    assert list(found.values()) == [[15, 15, 17, 17], [2000, 2002] * 2, [1, 2, 3, 4], [10, 20, 30, 40]]
    with pytest.raises(jaxapc.DataError, match="age 19 has 3 numbers"):
        jaxapc.aggregate(saved(tmp_path, "\n".join([*lines, (delimiter or ",").join("123")])))


WIDE = pd.DataFrame({"age": ["15-19", "20-24"], 1990: [100, 200], 1995: [300.5, 400], "Total": [400.5, 600]})
LONG = {"year": [1990, 1990, 1995], "age": ["15-19", "20-24", "20-24"], "value": [1, 2, 4]}


@pytest.mark.parametrize("kind", ["frame", "csv", "xlsx", "parquet", "aligned", "R's names"])
def test_wide_exposure_with_long_events(kind, tmp_path):
    source = tmp_path / ("t.xlsx" if kind == "xlsx" else "t")
    writers = {
        "csv": lambda: WIDE.to_csv(source, index=False),
        "xlsx": lambda: WIDE.to_excel(source, index=False, startrow=2),
        "parquet": lambda: WIDE.rename(columns=str).to_parquet(source),
        "aligned": lambda: WIDE.to_string(source, index=False),
        "R's names": lambda: WIDE.rename(columns={1990: "X1990", 1995: "X1995"}).to_csv(source),
    }
    source = WIDE if kind == "frame" else writers[kind]() or source
    found = jaxapc.aggregate(source, events_from=LONG, wide="year", by="year", event="value", exposure="value")
    assert found.table.to_pydict() == {"year": [1990, 1995], "events": [3, 4], "exposure": [300, 700.5]}
    with pytest.raises(jaxapc.OptionError, match='wide="year"'):
        jaxapc.aggregate(source, by="year")


def test_wide_ranges_a_blank_corner_and_what_is_left_out(tmp_path):
    path = saved(tmp_path, ",<20,20-29,30+,Not stated,Other\n1990,1,2,4,8,16\n1991,1,2,4,8,16\n")
    found = jaxapc.aggregate(path, wide="age", by="age", exposure="value", where="row == 1990")
    assert found.table.to_pydict() == {"age": ["<20", "20-29", "30+", "Not stated"], "exposure": [1, 2, 4, 8]}
    warned(found, "wide-columns-left-out", columns=["Other"])
    assert warned(jaxapc.aggregate(path, wide="age", by="age"), "wide-values-unused").remedies == [
        {"exposure": "value"}
    ]
    path = saved(tmp_path, ",1990,1991\n15,1,2\n16,3,4\n")
    assert jaxapc.aggregate(path, wide="year", by="row", exposure="value").table["exposure"].to_pylist() == [3, 7]


def test_valid_files_of_other_kinds_are_named(tmp_path):
    frame = pd.DataFrame({"sex": ["F", "M"], "died": [0, 1]})
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        frame.to_sql("t", database)
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.add(tmp_path / "db", "db")
    kinds = [
        ("JSON", frame.to_json()),
        ("JSON", frame.to_json(orient="records", indent=2)),
        ("JSON", gzip.compress(frame.to_json(orient="records", lines=True).encode())),
        ("SQLite", (tmp_path / "db").read_bytes()),
        ("pickle", pickle.dumps(frame)),
        ("ORC", frame.to_orc()),
        ("HTML", frame.to_html()),
        ("tar archive", tar.getvalue()),
        ("PDF", b"%PDF-1.7\n"),
        ("HDF5", b"\x89HDF\r\n\x1a\n\0"),
        ("7z", b"7z\xbc\xaf\x27\x1c\0"),
        ("Avro", b"Obj\x01\x04"),
        ("fst", b"\x12\x34\0\0"),
    ]
    for kind, content in kinds:
        with pytest.raises(jaxapc.DataError, match=f"{kind}.*does not read") as caught:
            jaxapc.aggregate(saved(tmp_path, content, "t.fst" if kind == "fst" else "t.csv"))
        assert "corrupt" not in str(caught.value)


@pytest.mark.parametrize("name", ["ORCID", "ORC", "PARENT", "[1-4]", "{a}", "X", "A"])
def test_a_header_is_not_taken_for_a_signature(name, tmp_path):
    for content in (f"{name}\tn\n2\t1\n3\t1\n", f"{name}\n2\n3\n"):
        assert open_file(saved(tmp_path, content), Reading()).columns[0] == name
