"""Every real file fills every column that its year has, and `convert` names the rest."""

import json
import zipfile

import pandas as pd
import pyarrow.parquet as pq
import pytest

from jaxapc.datasets.nchs.command import NchsOptions, convert
from jaxapc_schema.columns import schema
from tests.datasets.nchs.real import converted_deaths
from tests.helpers import codes, shared

pytestmark = pytest.mark.xdist_group("real_records")

RESIDENT_DEATHS = [28_594, 27_618, 27_342, 27_720, 27_231, 27_690, 27_159, 27_508, 27_826, 27_698]
RESIDENT_DEATHS += [27_893, 28_278, 28_725, 27_492, 25_793, 24_156, 23_547, 23_378, 23_142]
OF_DEATHS = {"died", "age_at_death_hours", "icd", "cause"}
# The years in which the first rows of natality have no such item. Until 2012 they come from states that had the old
# certificate, and until 1987 from one that did not ask about origin.
LACKING_IN_NATALITY = {
    "hispanic": range(1981, 1988),
    "education": range(2009, 2013),
    "late_care": range(2009, 2013),
    "tobacco": [*range(1981, 1989), *range(2009, 2013)],
    "alcohol": [*range(1981, 1989), *range(2007, 2021)],
    "tobacco_or_alcohol": [*range(1981, 1989), *range(2009, 2021)],
    "gestation_clinical": range(1981, 1989),
    "anomaly": [*range(1981, 1989), 2019],
    "birth_injury": [*range(1981, 1989), *range(2007, 2013), *range(2014, 2021)],
}
LACKING_IN_DEATHS = {
    "alcohol": range(2007, 2014),
    "birth_injury": range(2007, 2014),
    "tobacco_or_alcohol": range(2011, 2014),
}


@pytest.fixture(scope="module")
def natality(tmp_path_factory):
    folder = tmp_path_factory.mktemp("natality")
    return folder, convert(NchsOptions(shared("data/natality_heads_1968_2020/truncated.zip"), out=folder))


@pytest.fixture
def real_deaths():
    return converted_deaths()


def empty_columns(path):
    table = pq.read_table(path)
    return {name for name in table.column_names if table[name].null_count == len(table)}


def test_natality_of_1981_to_2020_converts_and_no_earlier_year_does(natality):
    folder, done = natality
    assert sorted(path.stem for path in folder.glob("*.parquet")) == [f"natality_{y}" for y in range(1981, 2021)]
    assert [f"natl{year}" in error for year, error in enumerate(done.errors, 1968)] == [True] * 13
    others = [notice.message for notice in done.notices if notice.code != "totals-differ"]
    assert others == [
        "natality_2019.parquet: The table lacks the columns that would fill anomaly (from ca_anen and the rest)."
    ]
    for year, grams, age in [(1982, 3326, 24.0), (1989, 3309, 25.0), (1995, 3299, 25.0), (2003, 3404, 27.3)]:
        frame = pd.read_parquet(folder / f"natality_{year}.parquet")
        assert abs(frame.birth_weight.mean() - grams) < 1 and abs(frame.mother_age.mean() - age) < 0.06


def test_natality_lacks_only_what_its_year_lacks_and_says_so(natality):
    folder, done = natality
    lines = dict(line.strip().split(": ") for line in str(done).splitlines() if line.startswith("  natality"))
    for year in range(1981, 2021):
        lacking = [name for name in schema().names if year in LACKING_IN_NATALITY.get(name, ())]
        assert empty_columns(path := folder / f"natality_{year}.parquet") == {*lacking, *OF_DEATHS}, year
        assert not lacking or lines[path.name].split(";")[0] == f"all of {', '.join(lacking)}"


@pytest.mark.parametrize(
    ("year", "column", "counts"),
    [
        (1985, "late_care", {False: 715, True: 274}),
        (1985, "any_anomaly", {False: 995, True: 4}),
        (1988, "hispanic", {False: 982, True: 8}),
        (2006, "birth_injury", {False: 979, True: 5}),
        (2016, "mother_race", {"white": 654, "black": 37, "other": 308}),
        (2019, "any_anomaly", {False: 992, True: 7}),
    ],
)
def test_counts_of_the_raw_codes(natality, year, column, counts):
    assert pd.read_parquet(natality[0] / f"natality_{year}.parquet")[column].value_counts().to_dict() == counts


def test_the_anomalies_of_2020_agree_with_the_summary_of_nchs(natality):
    with zipfile.ZipFile(shared("data/natality_heads_1968_2020/truncated.zip")) as archive:
        raw = pd.read_csv(archive.open(next(name for name in archive.namelist() if "2020" in name)))
    found = pd.read_parquet(natality[0] / "natality_2020.parquet").anomaly
    assert (found == "none").tolist() == (raw.NO_CONGEN[raw.RESTATUS != 4] == 1).tolist() and found.notna().all()


def test_the_two_digit_race_codes_stand_in_for_the_bridged_ones(tmp_path):
    raw = pd.read_csv(shared("cases/nchs/nber-mrace6-two-digits/natl2016.csv"))
    raw.drop(columns="mbrace").to_csv(tmp_path / "natl2016.csv", index=False)
    convert(NchsOptions(tmp_path / "natl2016.csv", out=tmp_path / "out", keep_foreign=True))
    found = pd.read_parquet(tmp_path / "out" / "natality_2016.parquet").mother_race
    assert found.tolist() == [{1: "white", 2: "black"}.get(code // 10, "other") for code in raw.mrace6]


def test_the_deaths_of_1995_to_2013_give_their_totals_and_lack_only_what_their_year_lacks(real_deaths):
    for year, deaths in enumerate(RESIDENT_DEATHS, 1995):
        report = json.loads((real_deaths / f"_deaths_{year}.parquet.json").read_text())
        assert report["totals"]["resident_deaths"] == deaths
        assert not {notice["code"] for notice in report["notices"]} & {
            "totals-differ",
            "columns-unfilled",
            "deaths-unlinked",
        }
        lacking = {name for name, years in LACKING_IN_DEATHS.items() if year in years}
        assert empty_columns(real_deaths / f"deaths_{year}.parquet") == lacking
        assert {name for name, share in report["null_shares"].items() if share == 1} == lacking


def test_the_infants_of_2013_who_died_in_2014_keep_their_race(real_deaths):
    frame = pd.read_parquet(real_deaths / "deaths_2013.parquet")
    counts = {"white": 9341 + 1262, "black": 5674 + 726, "hispanic": 4495, "other": 1111 + 146}
    assert frame.race.value_counts().to_dict() == counts and frame.race.isna().sum() == 404


def test_the_recodes_and_flags_of_2007_under_the_names_of_nber(real_deaths):
    frame = pd.read_parquet(real_deaths / "deaths_2007.parquet")
    assert ((frame.parity == 0).sum(), (frame.parity == 7).sum(), frame.parity.isna().sum()) == (11_592, 213, 395)
    assert ((frame.gravidity == 1).sum(), frame.anomaly.isna().sum()) == (8997, 1080)


def test_raw_natality_of_2013_from_the_territories(tmp_path):
    (path := tmp_path / "births.gz").write_bytes(
        shared("data/territories_2013/Nat2013PublicPS.rebuilt.txt.gz").read_bytes()
    )
    done = convert(NchsOptions(path, out=tmp_path / "out", keep_foreign=True))
    frame = pd.read_parquet(tmp_path / "out" / "natality_2013.parquet")
    assert (len(frame), round(frame.birth_weight.mean(), 3), (frame.sex == "male").sum()) == (41_969, 3125.529, 21_724)
    assert codes(done)[0] == "births-in-territories" and "codes-outside-lists" not in codes(done)


def test_the_raw_deaths_of_2013_fit_their_layout_and_are_known_for_a_period_file(tmp_path, refusal):
    lines = shared("data/territories_2013/VS13LINK.PSNUMPUB").read_bytes().splitlines(keepends=True)
    (path := tmp_path / "deaths.dat").write_bytes(b"".join(lines))
    assert "This is a period linked file" in refusal(path)
    path.write_bytes(b"".join(born := [line for line in lines if line[14:18] == b"2013"]))
    done = convert(NchsOptions(path, out=tmp_path / "out", keep_foreign=True))
    frame = pd.read_parquet(tmp_path / "out" / "deaths_2013.parquet")
    assert len(frame) == len(born) == 259 and "codes-outside-lists" not in codes(done)
    assert empty_columns(tmp_path / "out" / "deaths_2013.parquet") == {"alcohol", "tobacco_or_alcohol"}
