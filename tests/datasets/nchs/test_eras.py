"""Records of every era, from the zip to a fitted model."""

import warnings

import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxapc
from tests.datasets.nchs import records as nchs
from tests.helpers import close, codes, one

SAME = {"age": "mother_age", "sex": "sex", "grams": "birth_weight", "weeks": "gestation"}


def same_people(frame, people, fields):
    def listed(rows):
        return sorted((tuple(None if pd.isna(value) else value for value in row) for row in rows), key=repr)

    found = frame[list(fields.values())].astype(object).itertuples(index=False)
    assert listed(found) == listed([getattr(b, name) for name in fields] for b in people)


@pytest.mark.parametrize("year", [1983, 1988, 1989, 1991, 1995, 1999, 2003, 2005, 2013, 2014, 2017, 2021])
def test_linked_cohort(year, tmp_path, convert):
    people = nchs.births(200, year)
    frame, warnings = convert(nchs.cohort_zip(tmp_path, year, people))
    assert (tmp_path / "out" / f"linked_{year}.parquet").exists()
    same_people(frame, people, SAME | {"race": "race", "apgar": "apgar5", "hours": "age_at_death_hours"})
    same_people(frame[frame.died], [b for b in people if b.hours], {"grams": "birth_weight", "cause": "cause"})
    assert frame.cause[~frame.died].isna().all()
    constant = {"year": year, "education": 2, "married": True, "parity": 1, "gravidity": 2, "late_care": False}
    constant |= {"plurality": 1, "sample_weight": 1, "stillbirth": False}
    assert {name: frame[name].unique().tolist() for name in constant} == {k: [v] for k, v in constant.items()}
    assert "[codes-outside-lists]" not in warnings


@pytest.mark.parametrize(
    ("kind", "year"),
    [("natality", y) for y in (1981, 1984, 1987, 1993, 2003, 2004, 2010, 2014, 2024)]
    + [("fetal", y) for y in (1982, 1995, 2003, 2022)],
)
def test_natality_and_fetal_deaths_are_told_apart_by_their_records(kind, year, tmp_path, convert):
    people = nchs.births(200, year, deaths=0)
    content = nchs.text(getattr(nchs, kind)(b, year) for b in people)
    frame, _ = convert(nchs.write_zip(tmp_path / "download.zip", {"VS.PUB": content}))
    assert (tmp_path / "out" / f"{kind}_{year}.parquet").exists()
    same_people(frame, people, SAME | ({"race": "race"} if year >= 1989 else {}))
    assert (frame.stillbirth == (kind == "fetal")).all() and frame.died.isna().all()
    assert (frame.education == 2).all() and not frame.late_care.any()


def test_zips_of_five_eras_give_the_fit_of_their_people(tmp_path, command):
    frames = []
    for year in (1985, 1990, 1995, 2000, 2005):
        nchs.cohort_zip(tmp_path, year, people := nchs.births(1500, year))
        frames += [(b.age // 5 * 5, year, b.hours is not None) for b in people]
    assert command("convert", tmp_path / "*.zip", "--out", tmp_path / "out")[0] == 0
    result = jaxapc.fit_apc(tmp_path / "out", age="mother_age:15..45/5", period="year", event="died")
    frame = pd.DataFrame(frames, columns=["age", "year", "died"])
    cells = frame.groupby(["age", "year"]).died.agg(deaths="sum", births="size").reset_index()
    with warnings.catch_warnings(action="ignore"):  # that the design is singular
        formula = "deaths ~ C(age) + C(year) + C(year - age)"
        fit = smf.glm(formula, cells, family=sm.families.Poisson(), exposure=cells.births).fit()
    close(one(result.summary).deviance, fit.deviance)
    close(result.fitted["fitted"], fit.fittedvalues)


def test_natality_and_fetal_deaths_make_the_stillbirth_cohort(tmp_path, command):
    (tmp_path / "a.txt").write_bytes(nchs.text(nchs.natality(b, 1995) for b in nchs.births(300)))
    losses = [*nchs.births(7), nchs.birth(early=True, weeks=15, grams=200)]
    (tmp_path / "b.txt").write_bytes(nchs.text((nchs.fetal(b, 1995) for b in losses), b"\n"))
    out = tmp_path / "out"
    assert command("convert", tmp_path / "*.txt", "--out", out)[0] == 0
    cells = jaxapc.aggregate(out, event="stillbirth")
    assert cells.table.to_pylist() == [{"events": 7, "exposure": 307}]
    assert cells.rows.left_out == {"stillbirth is missing": 1}
    assert "no-fetal-deaths" in codes(jaxapc.aggregate(out / "natality*", event="stillbirth"))
    with pytest.raises(jaxapc.DataError, match="fetal deaths alone"):
        jaxapc.fit_apc(out / "fetal*", age="mother_age", period="year", event="stillbirth")
