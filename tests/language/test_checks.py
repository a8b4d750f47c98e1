"""Each check speaks where it should, its advice works when followed, and it is quiet on clean data."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from tests.helpers import codes, simulated, warned

TABLE = {"event": "deaths", "exposure": "births"}


def grid(**levels):
    frame = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    rng = np.random.default_rng(len(frame))
    return frame.assign(births=rng.integers(5000, 9000, len(frame)), deaths=rng.integers(40, 90, len(frame)))


def with_total(frame, column, label):
    keys = [name for name in frame if name not in (column, "births", "deaths")]
    return pd.concat([frame, frame.groupby(keys, as_index=False)[["births", "deaths"]].sum().assign(**{column: label})])


def sums(frame):
    return [(frame.deaths.sum(), frame.births.sum())]


def test_clean_data_draw_no_warning():
    births = simulated(200_000)
    by = ["mother_age:20..35/5", "birth_weight:1500,2500", "apgar5:7", "gestation:37", "race"]
    assert not jaxapc.aggregate(births, by=by, event="died", where=["plurality == 1", "race != 'other'"]).warnings
    deaths = births.filter(births["died"])
    assert not jaxapc.aggregate(births, events_from=deaths, by=["mother_age:20..35/5", "year:1990", "sex"]).warnings
    table = grid(year=range(2000, 2010), age=["<20", "20-29", "30+"], state=["a", "b", "c"], code=[1, 2, 3])
    assert not jaxapc.aggregate(table, by="age:30", **TABLE).warnings
    two = jaxapc.aggregate(
        table.drop(columns="deaths"), events_from=table.drop(columns="births"), by="year:2005", **TABLE
    )
    assert not two.warnings


@pytest.mark.parametrize("batch_size", [None, 1])
def test_values_that_never_occur(batch_size):
    table = {"n": [1, 2, 5, 2], "race": ["white", "black", "white", "other"]}
    options = {"where": "n in (1, 2, 4)", "event": "race == 'blak'", "missing": ["race=Other", "n=5"]}
    assert jaxapc.aggregate(table, **options, batch_size=batch_size).warnings[:2] == (
        "Column 'n' never holds 4 (the nearest is 2).",
        "Column 'race' never holds 'Other' (the nearest is 'other'), 'blak' (the nearest is 'black').",
    )


def test_a_value_in_any_file_occurs_and_kept_counts_remember_that(saved, tmp_path):
    saved("race,x; a,1"), saved("race,x; b,1; b,2", "u.csv")
    (tmp_path / "s.toml").write_text(
        """[[analysis]]\ncommand = "aggregate"\nsource = "*.csv"\nwhere = "race in ('a', 'b', 'bb')" """
    )
    for _ in range(2):
        assert jaxapc.run_study(tmp_path / "s.toml").warnings == (
            "aggregate: Column 'race' never holds 'bb' (the nearest is 'b').",
        )


@pytest.mark.parametrize("kind", ["int8", "float32", "float64", "str"])
@pytest.mark.parametrize("batch_size", [None, 7])
def test_codes_in_open_groups(kind, batch_size, counts):
    table = pd.DataFrame({"age": [*range(15, 46), 99, 99, 98, -9], "keep": [1] * 32 + [0, 1, 1]}).astype({"age": kind})
    options = {"by": "age:20,35", "where": "keep", "batch_size": batch_size}
    (notice,) = jaxapc.aggregate(table, **options).notices
    assert notice.facts["shown"] == "-9 in 1 row, 98 in 1 row, 99 in 1 row"
    assert counts(table, **options, **notice.remedies[0])[-2:] == [("35+", 11), (None, 3)]
    assert not jaxapc.aggregate(table, by="age:20,35", where="0 < age < 90").warnings
    warned(
        jaxapc.aggregate(table, where="age >= 35"),
        "possible-missing-code",
        values=[98, 99],
        fate="pass the conditions on it",
    )


def test_real_nineties_are_no_codes():
    assert not jaxapc.aggregate({"age": [*range(100)], "apgar": [*range(10)] * 10}, by=["age:85", "apgar:7"]).warnings


def test_codes_in_a_continuous_covariate():
    rng = np.random.default_rng(0)
    table = {
        "g": rng.integers(0, 2, 999),
        "weeks": rng.choice([*range(30, 43), 99], 999),
        "died": rng.integers(0, 2, 999),
    }
    warned(
        jaxapc.decompose(table, between="g=1,0", linear="weeks", event="died"),
        "possible-missing-code",
        column="weeks",
        values=[99],
    )


@pytest.mark.parametrize(
    ("column", "label"), [("sex", "Both sexes"), ("age", "All ages"), ("sex", "T"), ("age", "TOTAL")]
)
def test_named_totals_are_left_out(column, label, counts):
    table = grid(year=[2000, 2001], sex=["F", "M"], age=["15-19", "20-24", "25+"])
    doubled = with_total(table, column, label)
    assert (
        counts(doubled, **TABLE)
        == counts(with_total(doubled, "year", "Total").astype({"year": str}), **TABLE)
        == sums(table)
    )
    assert counts(doubled, by="age:20", where="age < 25", **TABLE) == counts(
        table, by="age:20", where="age < 25", **TABLE
    )
    warned(jaxapc.aggregate(doubled, **TABLE), "total-left-out", column=column, level=label)
    warned(jaxapc.aggregate(doubled, by=column, **TABLE), "total-among-levels", column=column, level=label)
    assert not jaxapc.aggregate(doubled, where=f"{column} == '{label}'", **TABLE).warnings


@pytest.mark.parametrize(("levels", "label"), [(["North", "South", "East"], "Ruritania"), ([1, 2], 3), ([1, 2], 0)])
def test_totals_without_a_telling_name(levels, label, counts):
    table = grid(year=range(2000, 2004), place=levels)
    doubled = with_total(table, "place", label)
    (notice,) = jaxapc.aggregate(doubled, by="year", **TABLE).notices
    assert counts(doubled, **TABLE, **notice.remedies[0]) == sums(table)


@pytest.mark.parametrize("by", [None, "year", "age:5"])
def test_overlapping_ranges_are_never_added(by, counts, advised):
    table = grid(year=[2000, 2001], age=["<1 year", "1-4 years", "5-9 years", "<5 years", "0-6 days"])
    with pytest.raises(jaxapc.DataError, match="overlaps") as refusal:
        jaxapc.aggregate(table, by=by, **TABLE)
    assert len(counts(table, by="age", **TABLE, **advised(str(refusal.value), "--where"))) == 3


def test_groups_may_differ_between_years(counts):
    table = pd.concat([grid(year=[2000], age=["<40", "40+"]), grid(year=[2001], age=["<40", "40-44", "45+"])])
    assert not jaxapc.aggregate(table, by="age:40", **TABLE).warnings


def test_unlike_measures_and_rows_taken_for_events(counts):
    people = {"year": [2019], "val": [50_000]}
    deaths = {"metric": ["Number", "Rate"], "year": [2019] * 2, "val": [70, 140]}
    options = {"events_from": deaths, "exposure": "val", "by": "year"}
    (notice,) = jaxapc.aggregate(people, event="val", **options).notices
    assert counts(people, event="val", **options, **notice.remedies[0]) == [(2019, 70, 50_000)]
    with pytest.raises(jaxapc.OptionError, match="where_events="):
        jaxapc.aggregate(people, event="val", where="metric == 'Number'", **options)
    assert warned(
        jaxapc.aggregate(people, event="metric == 'Number'", **options), "rows-as-events", column="val"
    ).remedies == [{"event": "val", "where_events": "metric == 'Number'"}]


@pytest.mark.parametrize("by", ["year:2004", "year", None, "state"])
@pytest.mark.parametrize("side", ["--where-exposure", "--where-events"])
def test_years_that_one_source_lacks(by, side, counts):
    table = grid(year=range(2000, 2008), state=["a", "b"])
    rest = table[~table.year.isin([2001, 2002, 2006])]
    births, deaths = (table, rest) if side == "--where-exposure" else (rest, table)
    births, options = births.drop(columns="deaths"), {"events_from": deaths.drop(columns="births"), **TABLE}
    notice = jaxapc.aggregate(births, by=by, **options).notices[0]
    assert notice.facts["levels"] == ["2001", "2002", "2006"] and list(notice.remedies[0]) == [
        side[2:].replace("-", "_")
    ]
    assert counts(births, **options, **notice.remedies[0]) == sums(rest)


def test_records_of_deaths_that_lack_a_year(counts):
    births = pd.DataFrame({"born": pd.to_datetime([f"{year}-06-01" for year in range(2000, 2004)] * 500)})
    deaths = births[births.born.dt.year != 2001][:90]
    (notice,) = jaxapc.aggregate(births, events_from=deaths, by="born:2002").notices
    found = counts(births, events_from=deaths, by="born:2002", **notice.remedies[0])
    assert found == [("<2002", 30, 500), ("2002+", 60, 1000)]


def test_one_state_that_lacks_one_year():
    table = grid(year=range(2000, 2004), state=["a", "b", "c"])
    for by in (["year", "state"], "year", None):
        cells = jaxapc.aggregate(
            table.drop(columns="deaths"), events_from=table.drop(columns="births")[1:], by=by, **TABLE
        )
        assert [n.facts["example"] for n in cells.notices if n.code in ("cells-not-covered", "rows-not-covered")][
            :1
        ] == ["year 2000, state a"]


@pytest.mark.parametrize("hidden", ["deaths", "births"])
def test_a_suppressed_count_takes_its_counterpart_along(hidden, counts):
    table = grid(year=[2000, 2001], state=["a", "b"], age=["15-19", "20-24"])
    marked = table.astype({hidden: str})
    marked.loc[[1, 6], hidden] = "Suppressed"
    births, deaths = marked.drop(columns="deaths"), marked.drop(columns="births")
    assert counts(births, events_from=deaths, **TABLE) == sums(table.drop([1, 6]))


def test_a_suppressed_group_takes_the_single_ages_within_it(counts):
    births = {"age": [*range(15, 25)], "births": [100] * 10}
    deaths = {"age": ["15-19", "20-24"], "deaths": [None, 12]}
    assert counts(births, events_from=deaths, **TABLE) == [(12, 500)]


def test_unknown_values_among_the_events():
    table = grid(age=[20, 25, 30], year=[1980, 1985, 1990], married=["yes", "no", None], school=[8, 12, 16])
    model = {"age": "age", "period": "year", **TABLE}
    assert "unknown-among-events" not in codes(jaxapc.fit_apc(table, adjust="married", **model))
    table["births"] = table.births.where(table.married.notna(), table.deaths)
    table["school"] = table.school.where(table.married.notna())
    for covariate in ({"adjust": "married"}, {"linear": "school"}):
        warned(jaxapc.fit_apc(table, **covariate, **model), "unknown-among-events")


def test_survey_weights(advised):
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"q7": rng.integers(500_000, 1_500_000, 400), "died": rng.random(400) < 0.1})
    (notice,) = jaxapc.aggregate(sample, event="died", weight="q7").notices
    rescaled = jaxapc.aggregate(sample, event="died", **notice.remedies[0])
    assert not rescaled.warnings and rescaled.table["exposure"][0].as_py() == pytest.approx(400, rel=1e-5)
    collapsed = simulated(50_000).to_pandas().groupby(["mother_age", "died"]).size().reset_index(name="q7")
    assert not jaxapc.aggregate(collapsed, event="died", weight="q7").warnings
