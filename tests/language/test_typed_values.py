"""A value means the same in every format."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxapc
from tests.helpers import warned

GROUPS = {"5-9 years": 5, "10-14 years": 10, "30-34 years": 30, "100+ years": 100}
CONDITIONS = {  # beside each, the same in pandas
    "grams < 2500": lambda f: f.grams < 2500,
    "grams >= '900'": lambda f: f.grams >= 900,
    "kilos >= 2.3": lambda f: f.kilos >= 2.3,
    "kilos in (0.7, 2.3)": lambda f: f.kilos.isin([0.7, 2.3]),
    "born >= '1990-06-01'": lambda f: f.born >= "1990-06-01",
    "born == '1990-06-01'": lambda f: f.born == "1990-06-01",
    "married": lambda f: f.married,
    "married == false": lambda f: ~f.married,
    "band >= 10": lambda f: f.band.map(GROUPS) >= 10,
    "band < '30-34 years'": lambda f: f.band.map(GROUPS) < 30,
    "place != 'Zürich'": lambda f: f.place.notna() & (f.place != "Zürich"),
    "place is null or grams / 1000 > kilos": lambda f: f.place.isna() | (f.grams / 1000 > f.kilos),
}
CUTS = ["grams:1000,2500", "kilos:0.7,2.3", "born:1990,1991", "band:10,30", "band", "place", "grams", "kilos"]


@settings(max_examples=20)
@given(
    st.integers(0, 10**6), st.lists(st.sampled_from(list(CONDITIONS)), max_size=2, unique=True), st.sampled_from(CUTS)
)
def test_four_formats_give_the_same_cells(tmp_path_factory, seed, conditions, by):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("formats")
    choices = {
        "grams": [500, 900, 1200, 2500, 3100, np.nan],
        "kilos": [0.7, 1.25, 2.3, 3.0],
        "born": pd.to_datetime(["1989-12-31", "1990-06-01", "1990-01-15", "1995-02-05"]),
        "married": [True, False],
        "band": list(GROUPS),
        "place": ["Zürich", "Bern", None],
        "died": [0, 1],
    }
    frame = pd.DataFrame({name: rng.choice(values, 200) for name, values in choices.items()})
    narrow = frame.astype({"kilos": "float32"})
    frame.to_csv(folder / "t.csv", index=False)
    frame.to_excel(folder / "t.xlsx", index=False)
    narrow.to_parquet(folder / "t.parquet")
    labelled = narrow.assign(band=pd.Categorical(frame.band, list(GROUPS)), place=frame.place.fillna(""))
    labelled.to_stata(folder / "t.dta", write_index=False, version=118, convert_dates={"born": "td"})
    kept = frame[np.all([np.ones(200, bool), *(CONDITIONS[text](frame) for text in conditions)], axis=0)]
    if kept.empty:
        return
    first, *rest = (jaxapc.aggregate(path, by=by, event="died", where=conditions) for path in sorted(folder.iterdir()))
    assert [sum(first.table[name].to_pylist()) for name in ("events", "exposure")] == [kept.died.sum(), len(kept)]
    assert [(cells.table.to_pylist(), cells.rows) for cells in rest] == [(first.table.to_pylist(), first.rows)] * 3


@pytest.fixture(params=["dta", "sav"])
def survey(request, tmp_path):
    frame = pd.DataFrame(
        {"school": [0, 1, 2, 2, 9, 5], "alive": [1, 0, 1, 1, 0, 1], "grams": [900, 3000, 9998, 3100, 9996, 2000]}
    )
    labels = {
        "school": {0: "none", 1: "primary", 2: "higher", 9: "unknown"},
        "alive": {0: "no", 1: "yes"},
        "grams": {9996: "not weighed", 9998: "don't know"},
    }
    getattr(pyreadstat, f"write_{request.param}")(
        frame, path := tmp_path / f"s.{request.param}", variable_value_labels=labels
    )
    return path


def test_a_labelled_variable_answers_to_codes_and_labels(survey, counts):
    assert counts(survey, by="school") == [("none", 1), ("primary", 1), ("higher", 2), ("5", 1), ("unknown", 1)]
    for condition in (
        "school in (1, 2)",
        "school in ('primary', 2)",
        "'primary' <= school <= 'higher'",
        "0 < school < 3",
    ):
        assert counts(survey, where=condition, event="not alive") == [(1, 3)]
    for code in (9, "unknown"):
        assert counts(survey, by="school:1", missing={"school": code}) == [("<1", 1), ("1+", 4), (None, 1)]
    assert counts(survey, by="grams", where="grams < 2500") == [(900, 1), (2000, 1)]
    assert (
        warned(jaxapc.aggregate(survey, by="grams:2500"), "possible-missing-code", values=[9996, 9998])
        .facts["shown"]
        .startswith("9996 (labelled 'not weighed') in 1 row")
    )
    warned(
        jaxapc.aggregate(survey, where="school != 'Primary'"),
        "value-never-occurs",
        shown=["'Primary' (the nearest is 'primary')"],
    )


def test_the_order_outlives_saving_and_adding(survey, counts, tmp_path):
    cells = jaxapc.aggregate(survey, by=["school", "alive"], out=tmp_path / "c.parquet")
    for source in (tmp_path / "c.parquet", cells + cells):
        assert [row[0] for row in counts(source, by="school")] == ["none", "primary", "higher", "5", "unknown"]
        assert counts(source, by="school", where="school == 2")[0][0] == "higher"
    assert (cells + cells).table["school"][0].as_py() == "none"


def test_a_labelled_covariate_is_its_codes(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"g": rng.integers(0, 2, 900), "wealth": rng.integers(1, 4, 900), "died": rng.integers(0, 2, 900)}
    )
    labels = {"g": {0: "town", 1: "country"}, "wealth": {1: "poor", 2: "middle", 3: "rich"}}
    pyreadstat.write_dta(frame, tmp_path / "s.dta", variable_value_labels=labels)
    found, wanted = (
        jaxapc.decompose(s, between="g=1,0", event="died", linear="wealth").summary for s in (tmp_path / "s.dta", frame)
    )
    assert found["estimate"].to_pylist() == pytest.approx(wanted["estimate"].to_pylist(), rel=1e-9)


def test_sas_transport(tmp_path, counts):
    pyreadstat.write_xport(pd.DataFrame({"age": [19.0, 25, 31], "died": [1.0, 0, 1]}), tmp_path / "b.xpt")
    assert counts(tmp_path / "b.xpt", by="AGE:20", event="died") == [("<20", 1, 1), ("20+", 1, 2)]


def test_sas_data_take_their_labels_from_the_catalogue(counts):
    """Four made-up rows, written by ReadStat 1.1.8. The two files spell the format's name in different cases."""
    path = Path(__file__).parent / "sas" / "births.sas7bdat.gz"
    assert counts(path, by="place", event="died") == [("urban", 1, 2), ("rural", 0, 1), ("3", 1, 1)]
    assert counts(path, where="place == 1") == counts(path, where="place == 'urban'") == [(2,)]


def test_ordered_categories_and_lazy_frames(counts, tmp_path):
    order, seen = ["low", "middle", "high"], ["high", "low", "middle", "high"]
    frame = pd.DataFrame({"level": pd.Categorical(seen, order, ordered=True)})
    frame.to_parquet(tmp_path / "t.parquet")
    for source in (
        frame,
        tmp_path / "t.parquet",
        pl.DataFrame({"level": pl.Series(seen, dtype=pl.Enum(order))}).lazy(),
    ):
        assert counts(source, by="level", where="level > 'low'") == [("middle", 1), ("high", 2)]


def test_codes_that_would_merge(saved, counts):
    source = saved("cause,x; 0381,1; 381,1; 038,1")
    cells = jaxapc.aggregate(source, by="cause")
    assert cells.table["cause"].to_pylist() == ["038", "0381", "381"]
    assert counts(source, by="cause", **cells.notices[0].remedies[0]) == [(38, 1), (381, 2)]
    two = [saved("month,x; 01,1"), saved("month,x; 1,1; 1,1", "b.csv")]
    cells = jaxapc.aggregate(two, by="month")
    assert cells.table["exposure"].to_pylist() == [3]
    assert counts(two, by="month", **cells.notices[0].remedies[0]) == [("01", 1), ("1", 2)]
    assert counts(saved("county,x; 01001,1; 6037,1"), by="county", text="county") == [("01001", 1), ("6037", 1)]
    assert not jaxapc.aggregate(saved("x,y; 2,1; 2.0,1"), by="x").warnings


def test_digits_as_text(saved, counts):
    assert counts(saved("icd,x; 0381,1; 7400,1; 7599,1; 7650,1; E800,1"), where="'740' <= icd < '760'") == [(2,)]
    declared = {"icd": ["7400", "798", "500"]}
    with pytest.raises(jaxapc.DataError, match='text="icd"'):
        jaxapc.aggregate(declared, where="icd < '760'")
    assert counts(declared, where="icd < '760'", text="icd") == [(2,)]


def test_labels_are_tidied_in_every_format(counts):
    table = {"race": ["White ", "White", "Que\u0301bec", "Québec", None, "white", "QUEBEC"]}
    assert counts(table, where="race in ('White', 'Que\u0301bec')") == [(4,)]
    cells = jaxapc.aggregate(table, by="race")
    assert counts(table, by="race", **cells.notices[0].remedies[0]) == [
        ("QUEBEC", 3),
        ("White", 3),
        (None, 1),
    ]
    warned(jaxapc.aggregate(table, where="race == 'white'"), "label-spelt-twice", spellings=[["White", "white"]])


@pytest.mark.parametrize("dates", ["31121999 01012000", "12311999 1012000", "19991231 20000101", "199912 200001"])
def test_dates_written_as_digits(dates, saved, counts):
    assert counts(saved("born,x; {},1; {},1".format(*dates.split())), by="born:2000") == [("<2000", 1), ("2000+", 1)]


@pytest.mark.parametrize("spelling", ["%d.%m.%Y", "%d%b%Y", "%d-%b-%Y", "%d %B %Y", "%B %d, %Y"])
def test_dates_that_can_be_read_in_one_way(counts, spelling):
    days = [datetime.date(1990, 2, 11), datetime.date(1990, 11, 2), datetime.date(1989, 12, 31)]
    table = pa.table({"born": [*(day.strftime(spelling) for day in days), "Unknown"], "n": [1, 2, 4, 8]})
    assert counts(table, by="n", where="born >= '1990-02-11'") == [(1, 1), (2, 1)]
    assert counts(table, by="n", where="born == '1990-11-02'") == [(2, 1)]
    assert counts(table, by="next", derive="next = born + 1", where="n == 4") == [(datetime.date(1990, 1, 1), 1)]


def test_the_advice_on_a_date_leads_somewhere(saved, counts):
    with pytest.raises(jaxapc.DataError, match=r"Column 'born'.*born:1990\.\.2000/1"):
        counts(saved("born,x; 12/05/1985,1"), where="born >= '06/01/1990'")
    with pytest.raises(jaxapc.DataError, match="Write the date '06/01/1990' with its year first"):
        counts(saved("born,x; 1985-12-05,1"), where="born >= '06/01/1990'")


def test_dates(saved, counts, command, tmp_path):
    with pytest.raises(jaxapc.DataError, match="year first"):
        jaxapc.aggregate(saved("born,x; 12/05/1985,1"), where="born >= '06/01/1990'")
    table = pa.table({"born": pa.array([10**18 + 1], pa.timestamp("ns")), "causes": [["a"]]})
    assert counts(table, by="born", where="born > '2001-09-09 01:00'") == [
        (datetime.datetime(2001, 9, 9, 1, 46, 40), 1)
    ]
    pl.from_arrow(table).write_parquet(tmp_path / "t.parquet")
    status, out, errors = command("inspect", tmp_path / "t.parquet")
    assert (status, "2001-09-09" in out, "'causes' has the type" in errors) == (0, True, True)
