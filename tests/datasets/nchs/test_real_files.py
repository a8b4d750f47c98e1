"""The layouts against their sources, and real files against their control totals."""

import zipfile

import pandas as pd
import pytest

import jaxapc
from jaxapc_schema.files import published_totals
from jaxapc_schema.layouts import layout_of
from tests.helpers import one, shared, warned

KINDS = {"denominator": "linked", "numerator": "deaths", "natality": "natality", "death": "fetal"}
RENAMED = {
    "year": ("birth_year", "birth_year_last_digit", "delivery_year", "delivery_year_2digit"),
    "match_status_early": ("match_status",),
    "sample_weight": ("record_weight",),
    "anomalies_12": ("anomalies_12", "anomalies_first6", "anomalies_last6"),
    "fetal_cause_icd10": ("cause_icd10",),
    "mother_age_recode41": ("mother_age_recode41", "mother_age"),
    "plurality_to_4": ("plurality",),
}
# Not transcribed for every year that has them. They must lie where the other years of 2003-13 have them.
CARRIED_OVER = {"alcohol", "birth_injury", "birth_injury_revised", "anomalies_22", "anomalies_12"}
CARRIED_OVER |= {"gestation_clinical_weeks"}
# Known from real records, or for natality before 1989 from the guide of 1978.
NOT_TRANSCRIBED = {"place_of_birth", "anomalies_6", "anomaly_none"}
FROM_1978 = {"anomaly_any": [(141, 142)], "apgar5": [(183, 185)], "mother_origin_descent": [(186, 188)]}


def test_every_position_is_that_of_the_transcribed_guides():
    table = pd.read_csv(shared("nchs/layouts.csv")).query("not file_kind.str.startswith('linked_period_')")
    for (kind, first, last), rows in table.groupby(["file_kind", "first_year", "last_year"]):
        for layout in {layout_of(KINDS[kind.split("_")[-1]], year) for year in range(first, last + 1)}:
            for name, spans in layout.spans.items():
                own = rows[rows.field.isin(RENAMED.get(name, [name]))]
                if own.empty and name in CARRIED_OVER:
                    own = table.query("field == @name and 2003 <= first_year <= 2013").drop_duplicates(["start", "end"])
                wanted = list(zip(own.start - 1, own.end, strict=True)) or FROM_1978.get(name)
                assert name in NOT_TRANSCRIBED or [(s.start, s.stop) for s in spans] == wanted, (kind, first, name)


def test_the_published_totals():
    names = {"resident_deaths_20_weeks_plus": "resident_stillbirths", "denominator_records": "records"}
    for row in pd.read_csv(shared("nchs/control_totals.csv")).itertuples():
        kind = "deaths" if row.measure == "numerator_records" else row.file_kind.split("_")[0]
        assert row.value in published_totals(kind, row.year).values(), row
        if row.measure in names:
            assert published_totals(kind, row.year)[names[row.measure]] == row.value


def test_the_deaths_of_2015(convert):
    frame, warnings = convert(shared("data/linked_2015_deaths/linkco2015usnum.zip"))
    assert (len(frame), (frame.age_at_death_hours < 672).sum()) == (23_326, 15_554)
    causes = {"congenital": 4863, "short_gestation": 4041, "sids": 1524, "maternal": 1513, "rds": 450}
    assert causes.items() <= frame.cause.value_counts().to_dict().items()
    assert "[totals-differ]" not in warnings
    frame, _ = convert(shared("data/linked_2015_deaths/linkco2015usnum.zip"), "--keep-foreign")
    assert pd.cut(frame.age_at_death_hours, [0, 1, 24, 168, 672, 9000]).value_counts(sort=False).tolist() == [
        3377,
        6035,
        3077,
        3088,
        7780,
    ]
    assert (round(frame.record_weight.sum(), 3), round(frame.birth_weight.mean(), 3)) == (23_492.999, 1671.616)


def test_blanks_that_the_table_of_2015_filled_are_null(convert):
    path = shared("data/linked_2015_deaths/linkco2015usnum.zip")
    frame, warnings = convert(path, "--keep-foreign")
    with zipfile.ZipFile(path) as archive, archive.open(archive.namelist()[0]) as member:
        raw = pd.read_csv(member, usecols=["cig_rec", "mracehisp", "dmar"], dtype=str)
    filled = raw.cig_rec.str.isdigit()
    assert filled.sum() == 357 and raw.mracehisp[filled].equals(raw.dmar[filled])
    assert frame.loc[filled, ["race", "hispanic", "education", "late_care", "tobacco"]].isna().all(axis=None)
    assert frame.mother_race[filled].notna().all()
    assert (frame.race == "black").sum() == (raw.mracehisp[~filled] == "2").sum()
    assert "In 357 records the table has filled blanks" in warnings


def test_the_raw_records_of_2018(convert):
    frame, _ = convert(shared("data/natality_2018_raw/Nat2018Head.txt"))
    assert (frame.birth_weight.sum(), frame.mother_age.sum(), (frame.sex == "male").sum()) == (33_256, 301, 3)
    first = frame.loc[0, ["year", "mother_age", "birth_weight", "sex", "gestation", "gestation_clinical"]]
    assert first.tolist() == [2018, 30, 3657, "male", 38, 40]


@pytest.mark.parametrize(
    ("name", "flags", "totals"),
    [
        ("natality_2010_sample/natal2010Sample.tsv.gz", [], (44_176, 3259.615, 3691, 27.6775)),
        ("natality_2014_sample/natality_2014_100k.csv.gz", ["--year", 2014], (100_000, 3273.935, 8008, 28.3449)),
        ("natality_2021_sample/nat2021us_sample_1000.csv", [], (1000, 3241.272, 84, 29.212)),
    ],
)
def test_samples_of_natality(name, flags, totals, convert):
    frame, _ = convert(shared(f"data/{name}"), "--keep-foreign", *flags)
    grams = frame.birth_weight
    assert (len(frame), round(grams.mean(), 3), (grams < 2500).sum(), round(frame.mother_age.mean(), 4)) == totals


@pytest.mark.parametrize(
    ("name", "event", "exposure", "totals"),
    [
        ("linked_2012_deaths/infant.csv", "aged < 28", None, (11_205, 17_024)),
        ("linked_2012_deaths/births.csv", None, "births", (2_132_442 + 582_587,)),
        ("linked_2012_deaths/births07-13_bysex.csv", None, "births", (22_300_387,)),
        ("twins_1989_1991/twin_pairs_Y_3years_samesex.csv", "mort_0", None, (2816, 71_345)),
        ("twins_1989_1991/twin_pairs_T_3years_samesex.csv", None, None, (71_345,)),
        ("twins_1989_1991/Twin_data.csv.gz", "`outcome(t=0)` < 9999", None, (2017, 11_400)),
        ("near_1500g/births_near_1500g.csv", "Y", None, (11_715, 202_256)),
        ("natality_2014_sample/natality_2014_100k.csv.gz", "dplural == 1", None, (96_532, 100_000)),
        ("natality_2021_sample/nat2021us_sample_1000.csv", "dbwt < 2500", None, (84, 1000)),
        ("sweden_1850_1884/child.csv", "event", None, (5616, 26_574)),
        ("us_infant_life_tables/ilt_cohort_sex_apgar.csv", None, "nDx", (238_603,)),
        ("us_infant_life_tables/ilt_doc_sex.csv", None, "Dx", (299_987,)),
        ("us_infant_life_tables/filt_doc_sex.csv", None, "fd", (269_038,)),
        ("wonder/Linked_Birth_Infant_Death_Records_2017-2022_Expanded.txt", "Deaths", "Births", (10_249, 1_862_913)),
        ("wonder/natality_age_year_census_07_22.txt", None, "Births", (62_596_581,)),
        ("wonder/natality_age_year_census_07_22.txt", None, "Female Population", (885_177_153,)),
        ("wonder/fetal_mortality_yearly_05_22.txt", None, "Fetal Deaths", (426_442,)),
        ("wonder/infant_mortality_race_00_10.txt", None, "Deaths", (276_725,)),
        ("wonder/Natality, 2003-2006.txt", None, "Births", (16_605_906,)),
    ],
)
def test_control_totals(name, event, exposure, totals):
    cells = jaxapc.aggregate(shared(f"data/{name}"), event=event, exposure=exposure)
    assert tuple(cells.table.to_pylist()[0].values()) == totals


def test_a_wonder_export_fits_with_splines():
    result = jaxapc.fit_apc(
        shared("data/wonder/natality_age_year_census_07_22.txt"),
        age="Age of Mother 9",
        period="Year",
        event="Births",
        exposure="Female Population",
        method="spline",
    )
    assert result.converged and one(result.summary).exposure == 885_177_153
    assert result.rows.left_out == {"Female Population is missing": 48}
    warned(result, "counts-withheld", word="Not Available", rows=48)
