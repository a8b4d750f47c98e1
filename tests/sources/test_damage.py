"""Whatever is thrown at a parser, the outcome is a result or a JaxapcError."""

import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxapc
from jaxapc.engine.counting.prepare import prepare
from jaxapc.engine.counting.request import Request
from jaxapc.language.conditions import parse_condition
from jaxapc.language.variables import parse_variable
from jaxapc.sources.opening import open_source
from jaxapc.sources.reader import Batch, Reading
from tests.helpers import damaged, simulated
from tests.sources.test_tables import CLEAN, FRAME, VARIANTS

RECORDS = simulated(170).combine_chunks().to_batches()[0]
WORDS = (
    "race mother_age died cause ` ' \" ( ) [ ] , == != < >= and or not in is null 1 -2.5 1e999 'white' . : .. / \\ f"
)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    FRAME.to_excel(folder / "a.xlsx", index=False)
    FRAME.to_parquet(folder / "a.parquet")
    FRAME.to_feather(folder / "a.arrow", compression="uncompressed")
    FRAME.to_stata(folder / "a.dta", version=118)
    texts = [value.encode() if isinstance(value, str) else value for value in VARIANTS.values()]
    return folder, [
        *texts,
        gzip.compress(CLEAN.encode()),
        *[path.read_bytes() for path in sorted(folder.iterdir())] * 4,
    ]


@settings(max_examples=600)
@given(data=st.data())
def test_damaged_files(samples, data):
    folder, contents = samples
    (path := folder / "damaged").write_bytes(data.draw(st.sampled_from(contents).flatmap(damaged)))
    try:
        (item,) = open_source([path], Reading()).inputs
        for batch in (batch for piece in item.pieces(["place", "deaths"], 1000) for batch in piece.read()):
            assert all(len(array) == batch.rows for array in batch.columns.values())
    except jaxapc.JaxapcError as error:
        assert "damaged" in str(error)


@settings(max_examples=1000)
@given(st.lists(st.sampled_from(WORDS.split()), max_size=7).map(" ".join) | st.text(max_size=12))
def test_garbled_conditions_and_variables(text):
    try:
        request = (
            Request((parse_variable(f"mother_age:{text}"),))
            if ".." in text
            else Request((), where=(parse_condition(text),))
        )
        if set(request.columns) <= set(RECORDS.column_names):
            batch = Batch(len(RECORDS), {name: RECORDS[name] for name in request.columns})
            assert prepare(request, batch, ()).rows <= batch.rows
    except jaxapc.JaxapcError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "not " * 60 + "died"}, "nested more than 50"),
        ({"where": "(" * 5000 + "died" + ")" * 5000}, "Cannot read the condition"),
        ({"where": "died or " * 20_000 + "died"}, "longer than 100,000"),
        ({"by": "mother_age:0..1e9/1"}, "more than 100,000 groups"),
    ],
)
def test_limits(options, message):
    with pytest.raises(jaxapc.OptionError, match=message):
        jaxapc.aggregate(RECORDS, **options)


LINES = b"".join(b"%d,%d\n" % (i % 7, i * i % 1009) for i in range(300_000))
GZIPPED = gzip.compress(b"group,value\n" + LINES, 1)


@pytest.mark.parametrize(
    "content",
    [GZIPPED[:-3], GZIPPED[:-90_000], GZIPPED[:-8] + bytes(4) + GZIPPED[-4:], GZIPPED[:10] + b"\xff" + GZIPPED[11:]],
    ids=["no trailer", "cut short", "wrong checksum", "bad block"],
)
def test_damaged_gzip_is_refused(content, tmp_path):
    (path := tmp_path / "a.csv.gz").write_bytes(content)
    with pytest.raises(jaxapc.DataError, match="truncated or corrupt"):
        jaxapc.aggregate(path, by="group")


def test_gzip_files_joined_end_to_end_are_read_whole(tmp_path):
    (path := tmp_path / "a.csv.gz").write_bytes(GZIPPED + gzip.compress(LINES, 1) + bytes(512))
    assert jaxapc.aggregate(path, by="group").table["exposure"].to_numpy().sum() == 600_000
