"""What a result says first must be true of its numbers, whatever became of the fits."""

import math

import pandas as pd
import pyarrow as pa
import pytest

import jaxapc
from jaxapc.base.display.grids import Grid, as_text
from jaxapc.base.display.numbers import decimals_of, interval_text, p_text
from tests.helpers import COUNTS, ROOT, powers, prose

TABLE = {"event": "events", "exposure": "exposure"}
SAMPLES = sorted(ROOT.glob("tests/compatibility/version_*/*.zip"))


def fits_a_screen(result):
    lines = repr(result).splitlines()
    return len(lines) <= 50 and max(map(len, lines)) <= 80


def test_a_comparison_gives_each_trend_and_the_ratio_on_one_screen():
    result = jaxapc.fit_apc(powers(), compare="race", label={"race": "mother's race", "events": "deaths"}, **COUNTS)
    text = prose(result)
    assert "How did the rate of deaths vary with age, period and cohort, and differ by mother's race?" in text
    assert "fell by 2.1% a year (95% CI 1.9 to 2.3) for mother's race black" in text
    assert "ratio was 2.11 (95% CI 2.09 to 2.12) for mother's race black against mother's race white" in text
    assert "Counted: 504,014 deaths in 61,822,273" in text and fits_a_screen(result)
    assert not any("(missing)" in row for grid in result._document().grids for row in grid.rows)


@pytest.mark.parametrize(
    ("yearly", "said"),
    [(1.02, "rose by 2.0% a year"), (0.98, "fell by 2.0% a year"), (1.0, "showed no clear trend, at 0.0% a year")],
)
def test_a_trend_that_was_put_in_is_read_out(yearly, said):
    frame = powers("white").assign(events=lambda f: f.exposure * 0.01 * yearly ** (f.period - 1985))
    text = prose(jaxapc.fit_apc(frame, confidence=0.9, **COUNTS))
    assert f"the rate {said} (90% CI" in text and "95%" not in text
    assert "no clear evidence of cohort effects (p > 0.99)" in text


def test_a_steep_trend_with_age_is_not_tabulated_as_no_effect():
    frame = powers("white").assign(events=lambda f: f.exposure * 0.001 * 1.1**f.age)
    (tests,) = (g for g in jaxapc.fit_apc(frame, **COUNTS)._document().grids if g.title == "Tests of the terms")
    assert (*tests.rows[0][:2], tests.rows[0][-1]) == ("Age", "no effect beyond a steady trend", ">0.99")


def test_cohort_ratios_name_their_reference():
    result = jaxapc.fit_apc(powers("white"), method="median-polish", **COUNTS)
    (base,) = (row["level"] for row in result.effects.to_pylist() if (row["term"], row["std_error"]) == ("cohort", 0))
    assert f"the rate ratio against cohort {base} ranged" in prose(result)


def test_fits_without_an_effect_are_not_called_evidence():
    result = jaxapc.load(next(path for path in SAMPLES if path.stem == "cdd"))
    test = {"hypothesis": "no indirect effect", "component": "both", "kind": "wald", "p_value": 0.5}
    tables = {"tests": pa.Table.from_pylist([test]), "summary": pa.concat_tables([result.summary] * 2)}
    text = prose(type(result)(result._tables | tables, result._record))
    assert "no clear evidence of an indirect effect, through birth weight (p >= 0.05) in any fit" in text


def test_a_stratum_that_failed_is_named_and_has_no_estimates():
    frame = powers().assign(events=lambda f: f.events * (f.race == "white"))
    text = prose(jaxapc.fit_apc(frame, by="race", **COUNTS))
    assert "There are no estimates for race black, where the fit failed" in text
    assert "the rate fell by 3.0% a year (95% CI 2.9 to 3.2) for race white." in text


@pytest.mark.parametrize("path", [p for p in SAMPLES if p.stem not in ("rates", "hazard")], ids=lambda p: p.stem)
def test_the_numbers_of_a_fit_that_did_not_converge_are_not_told(path):
    result = jaxapc.load(path)
    summary = result.summary
    failed = summary.set_column(summary.column_names.index("converged"), "converged", [[False] * len(summary)])
    text = prose(type(result)(result._tables | {"summary": failed}, result._record))
    assert "The fit failed or did not converge, so it gives no estimates." in text and "% CI " not in text


def test_outcomes_are_told_apart_and_many_strata_by_their_ends():
    frame = pd.concat(powers("white").assign(region=i, events=lambda f, i=i: f.events * i) for i in range(1, 6))
    events = ["early: events", "late: few"]
    text = prose(jaxapc.rates(frame.assign(few=0), by="region", event=events, exposure="exposure", per=100))
    early, late = text.split("Early: ")[1].split("Counted")[0].split("Late: ")
    assert "ranged from 0.678 (95% CI 0.676 to 0.681) for region 1 to 3.392" in early and "for region 5." in early
    assert "ratio" not in late and "5 rest on fewer than 20 events, and are unreliable" in late


def test_saved_cells_keep_their_outcome_and_their_condition():
    cells = jaxapc.aggregate(
        powers().assign(deaths=lambda f: f.events),
        by="age",
        where="race == 'white'",
        event="deaths",
        exposure="exposure",
    )
    assert "Counted: 351,221 deaths in 51,767,845 births, where race == 'white'." in prose(jaxapc.rates(cells))


def test_person_time_is_not_called_births():
    result = jaxapc.rates(
        {"deaths": [30, 10], "person_years": [2000.5, 1999.5]}, event="deaths", exposure="person_years"
    )
    assert "was 10.0 per 1,000 person years" in prose(result) and "births" not in prose(result)


def test_a_decomposition_gives_both_rates_and_both_directions():
    """A has twice the risk of B at each level, and 3/4 against 1/4 of its births at the level of threefold risk."""
    table = {"g": list("AABB"), "x": list("uvuv"), "exposure": [1e4, 3e4, 3e4, 1e4], "events": [200, 1800, 300, 300]}
    text = prose(jaxapc.decompose(table, between="g=A,B", adjust="x", **TABLE))
    assert "for g A and 15.0 for g B, a difference of 35.0" in text
    assert f"accounts for {100 * 20 / 35:.1f}%" in text and f"and for {100 * 10 / 35:.1f}%" in text
    fixed = prose(jaxapc.decompose(table, between="g=A,B", adjust="x", fixed_covariates=True, **TABLE))
    assert "The intervals leave out chance in the make-up." in fixed and "leave out chance" not in text


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_saved_results_have_a_finding(path):
    text = prose(result := jaxapc.load(path))
    assert "?" in text and "(95% CI " in text and "nan" not in text.split() and fits_a_screen(result)


def test_a_model_with_many_terms_is_cut_to_the_screen():
    frame = powers().assign(cell=lambda f: [f"a rather long name for the level {i}, " * 2 for i in range(len(f))])
    result = jaxapc.fit_regression(frame, adjust="cell", **TABLE)
    assert fits_a_screen(result) and "more rows" in repr(result)


def test_a_label_for_no_column_is_refused():
    with pytest.raises(jaxapc.OptionError, match=r"'rase', which is no column or outcome\. Did you mean 'race'"):
        jaxapc.rates(powers(), by="race", label="rase=Race", **TABLE)
    with pytest.raises(jaxapc.OptionError, match="Cannot read `label`"):
        jaxapc.rates(powers(), label="race", **TABLE)


@pytest.mark.parametrize(
    ("estimate", "decimals", "text"),
    [
        ((1.4249, 1.3102, 1.5351), 2, "1.42 (1.31-1.54)"),
        ((-0.2, -0.31, 0.09), 2, "-0.20 (-0.31 to 0.09)"),
        ((0.99852, 0.99841, 0.99863), 2, "0.9985 (0.9984-0.9986)"),
        ((0.004, 0.001, 0.016), 2, "0.004 (0.001-0.016)"),
        ((2.0, math.nan, math.nan), 2, "2.00"),
        ((math.nan, math.nan, math.nan), 2, "-"),
        ((3.0, 0.0, math.inf), 1, "3.0 (0.0-infinity)"),
    ],
)
def test_intervals(estimate, decimals, text):
    assert interval_text(estimate, decimals) == text


def test_extra_decimals_come_only_where_they_tell_something():
    assert interval_text((100, 100 - 2e-6, 100 + 2e-6), 1) == "100.0 (100.0-100.0)"
    assert interval_text((2e-18, 1e-23, 4e-13), 2, is_ratio=True) == "2.0e-18 (1.0e-23 to 4.0e-13)"
    assert interval_text((2e-18, 1e-18, 3e-18), 2) == "0.00 (0.00-0.00)"


@pytest.mark.parametrize(("reference", "ratio"), [({}, "5.0e-17"), ({"year": 2000}, "8.00")])
def test_a_main_effect_says_where_it_holds(reference, ratio):
    """Men's rate is 8 times women's in 2000, and gains 2% a year on it. 8 / 1.02^2000 is 5.0e-17."""
    rows = [(sex, year) for sex in ("men", "women") for year in range(1990, 2011, 5)]
    frame = pd.DataFrame(rows, columns=["sex", "year"]).assign(exposure=1e8)
    frame["events"] = [round(1e6 * (8 * 1.02 ** (year - 2000) if sex == "men" else 1)) for sex, year in rows]
    options = {"adjust": "sex", "linear": "year", "interact": "sex,year", "reference": {"sex": "women"} | reference}
    text, year = prose(jaxapc.fit_regression(frame, **options, **TABLE)), reference.get("year", 0)
    assert f"By sex, where year is {year}, the adjusted rate ratio was {ratio} (" in text
    assert "By year, where sex is women, the" in text
    assert f"Sex, where year is {year} men {ratio} (" in text and "Sex x year men, per unit 1.02" in text


def test_weighted_sums_are_not_passed_off_as_the_sample():
    births = {"died": [1, 0, 0, 1, 0, 0], "sex": list("fffmmm"), "w": [300, 100, 100, 300, 100, 100]}
    options = {"event": "died", "survey_weight": "w"}
    assert "in 1,000 births, weighted by w (the sample had 6 births)" in prose(jaxapc.rates(births, **options))
    text = prose(jaxapc.fit_regression(births, adjust="sex", **options))
    assert "3.6 events (died) in 6 births, weighted by w (survey weights scaled to a mean of 1)" in text


def test_a_hazard_speaks_only_of_the_ages_and_the_columns_that_it_examined():
    hours = [0.5, 5.5, 30.5, 100.5] * 2 + [None] * 192
    causes = ["a"] * 6 + ["b"] * 2 + [None] * 192
    births = {"died": [1] * 8 + [0] * 192, "cause": causes, "hours": hours, "sex": list("ffffmmmm") * 25}
    options = {"time": "hours", "by": "sex", "knots": "0,1h,1d,7d", "at": "1h,1d"}
    text = prose(jaxapc.fit_hazard(births, event="cause == 'a'", competing="died", **options))
    assert "that selection" not in text  # six deaths cannot show it
    many = {name: values * 500 for name, values in births.items()} | {"sex": list("f" * 200 + "m" * 200) * 250}
    told = prose(jaxapc.fit_hazard(many, event="cause == 'a'", competing="died", **options))
    assert "At the ages examined (1 hour" in told and "it was not clear that selection" in told
    assert "missing value in --event died" not in text and "missing value in --event or --competing died" in text


def test_digits():
    assert list(map(p_text, [0, 0.00099, 0.001, 0.049, 0.3, 1])) == [
        "<0.001",
        "<0.001",
        "0.001",
        "0.049",
        "0.30",
        ">0.99",
    ]
    assert [decimals_of([three]) for three in [(7.85, 7.5, 8.2), (400, 120, 740), (0, 0, 0.037)]] == [2, 0, 3]


@pytest.mark.parametrize("numbers", [1, 3, 9])
def test_a_wide_table_fits_and_cuts_no_number(numbers):
    cell = "1,234.56 (1,000.00-2,000.00)"
    rows = [[f"stratum {i} " * 5, "x" * 100, *[cell] * numbers] for i in range(2)]
    lines = as_text(Grid("Title", ["A", "B", *["Rate (95% CI)"] * numbers], rows, [False, False, *[True] * numbers]))
    shown = "\n".join(lines).count(cell) // 2
    assert max(map(len, lines)) <= 80 and shown == min(numbers, 2)
    assert (f"... and {numbers - shown} more column" in lines[-1]) == (numbers > 2)
