"""The quick way through text gives what the careful one does, or leaves the run to it."""

import csv
import io

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxapc
from jaxapc.errors import DataError
from jaxapc.sources.reader import Reading
from jaxapc.sources.text import bitmaps, fields
from jaxapc.sources.text import delimited as text

PLAIN = ["", "0", "1", "25", "3.5", "007", "NA", " 4 ", "white", "12345678", "123456789", "a long label", "été", "1,5"]
QUOTED = ['"black"', '""', '"a,b;c"', '"say ""no"""', '"12345678"', '" x"', '""' * 2]
ODD = ['5" 2', '"open', ' "late"', '"a"b', '"two\nlines"', "a\rb", "\0", "\udce9", " ", "\t"]
LINES = ["", ",,", ";;", ' ,"",', "a,b,c", "a;b;c", "\ufeffa,b,c", "1,2", "1,2,3,4"]


def outcome(reader, parse, run, header, columns):
    try:
        batches = parse(run, header, lambda: 2, columns)
    except (DataError, pa.ArrowException) as error:
        reader.take_notices()
        return str(error)
    values = {name: [value for batch in batches for value in batch.columns[name].to_pylist()] for name in columns}
    return sum(batch.rows for batch in batches), values, reader.take_notices()


@pytest.fixture(scope="module")
def readers(tmp_path_factory):
    found = {}
    for delimiter in ",;":
        (path := tmp_path_factory.mktemp("text") / "a.csv").write_text("a,b,c\n1,2,3\n4,5,6\n".replace(",", delimiter))
        found[delimiter] = text.TextFile(path, Reading(text=("b",)))
    return found


@settings(max_examples=600)
@given(st.data(), st.sampled_from(",;"), st.sampled_from(["\n", "\r\n"]))
def test_the_quick_reader_equals_the_careful_one(readers, data, delimiter, ending):
    odd = data.draw(st.lists(st.sampled_from(ODD), max_size=1))
    values = [value for value in PLAIN if delimiter not in value] + QUOTED * data.draw(st.booleans()) + odd
    rows = data.draw(st.lists(st.tuples(*[st.sampled_from(values)] * 3).map(delimiter.join), min_size=1, max_size=12))
    for line in data.draw(st.lists(st.sampled_from(LINES), max_size=1)):
        rows.insert(data.draw(st.integers(0, len(rows))), line)
    run = "".join(row + ending for row in rows).encode(errors="surrogateescape")
    columns, reader = data.draw(st.lists(st.sampled_from("abc"), unique=True)), readers[delimiter]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fields, "_SAMPLED_LINES", 2)
        patch.setattr(fields, "_CHUNK_FIELDS", 16)
        patch.setattr(fields, "MOST_BYTES", data.draw(st.sampled_from([60, fields.MOST_BYTES])))
        patch.setattr(bitmaps, "_MOST_SUSPECTS", data.draw(st.sampled_from([0, 50])))
        arguments = run, delimiter.join("abc").encode(), columns
        quickly = outcome(reader, reader._parse_quickly, *arguments)
        assert quickly == outcome(reader, reader._parse_carefully, *arguments)


def test_ordinary_lines_go_the_quick_way():
    run = b'1,"white, not Hispanic",3300\r\n,"say ""no""",\r\n"2",,12345678\r\n'
    (columns,) = fields.cut_fields(run, b",", 3, b"a,b,c", [0, 1, 2])
    assert [column.to_pylist() for column in columns] == [
        [b"1", None, b"2"],
        [b"white, not Hispanic", b'say "no"', None],
        [b"3300", None, b"12345678"],
    ]


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("width", [3, 70])
def test_many_lines_equal_what_the_csv_module_wrote(quoting, width):
    """With more spellings than a code of 16 bits can number, and a long one that no sample meets."""
    rng = np.random.default_rng(width)
    many = rng.integers(0, 10 ** rng.integers(1, 9, 120_000)).astype(str).tolist()
    few = rng.choice(["a", "", "12345678", 'a,"b"'], len(many)).tolist()
    late = [*few[:-2], "x" * 100, "a"]
    written = io.StringIO()
    lines = ([a, *[""] * (width - 3), b, c] for a, b, c in zip(many, few, late, strict=True))
    csv.writer(written, quoting=quoting).writerows(lines)
    parts = fields.cut_fields(written.getvalue().encode(), b",", width, b"x,y,z", [0, width - 2, width - 1])
    for expected, found in zip([many, few, late], zip(*parts, strict=True), strict=True):
        assert [(value or b"").decode() for part in found for value in part.to_pylist()] == expected


@pytest.mark.parametrize("fault", ["1,2,3", "1,\0"])
def test_a_fault_in_a_later_run_is_given_its_line(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(text, "RUN_BYTES", 100_000)
    monkeypatch.setattr(text, "_LEAST_QUICK_BYTES", 0)
    (path := tmp_path / "a.csv").write_text("\n".join(["a,b", *["10,20"] * 432_000, fault, *["10,20"] * 900, ""]))
    with pytest.raises(DataError, match="Line 432,002 "):
        jaxapc.aggregate(path, by="a")
