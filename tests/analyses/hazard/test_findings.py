"""What a hazard analysis may and may not say."""

import numpy as np
import pytest

import jaxapc
from tests.helpers import close, codes, one, prose, rows, warned

YEAR = 8766
IN_YEARS = {"event": "died", "time": "years", "time_unit": "years"}


def followed(rng, rate, until):
    dying = rng.exponential(1 / rate, len(until))
    return {"died": dying < until, "years": np.minimum(dying, until)}


def test_nothing_is_estimated_past_the_last_birth_at_risk(tmp_path):
    rng = np.random.default_rng(0)
    cohort = followed(rng, 0.04, np.append(rng.uniform(5, 5.5, 2999), 5.5)) | {"sex": np.arange(3000) % 2}
    result = jaxapc.fit_hazard(cohort, **IN_YEARS, knots="0,1y,5y,10y,15y", at="2y,5y,6y,15y", each="sex")
    warned(result, "follow-up-ends-early", end="5.5 years")
    table = rows(result.life_table)
    assert table.end_hours[table.incidence.notna() | table.survival_end.notna()].max() == 5.5 * YEAR
    assert table[table.start_hours > 5.5 * YEAR].filter(regex="survival|incidence|probab|rate").isna().all(axis=None)
    last = one(result.life_table, variable="all", start_hours=5 * YEAR)
    assert last.incidence_low < -np.expm1(-0.04 * 5.5) < last.incidence_high
    for name, column in (("hazard", "hazard"), ("hazard", "survival"), ("selection", "direct"), ("curves", "hazard")):
        found = rows(result.tables[name])
        assert 5 * YEAR <= found.hours[found[column].notna()].max() <= 5.5 * YEAR
    assert one(result.hazard, variable="all", hours=5 * YEAR).from_shape
    assert result.descriptive["probability"].null_count == 3
    assert "From birth to 5.5 years, when follow-up ended" in prose(result) and "risk at 5 years was" in prose(result)
    assert "--competing" not in prose(result)
    result.save(tmp_path)


def test_a_stratum_has_its_own_end_of_follow_up():
    group = np.arange(4000) % 2
    cohort = followed(np.random.default_rng(1), 0.1, np.where(group, 3.0, 10.0)) | {"group": group}
    result = jaxapc.fit_hazard(cohort, **IN_YEARS, knots="0,1y,5y,10y", each="group")
    warned(result, "follow-up-ends-early", levels=["group 1"])
    assert rows(result.life_table, level="1").end_hours[1] == 3 * YEAR
    assert rows(result.descriptive).probability.isna().tolist() == [False, False, True]
    assert rows(result.selection).selection.isna().tolist() == [False, False, True, True]


def test_365_days_of_follow_up_reach_a_year():
    cohort = followed(np.random.default_rng(2), 0.1, np.full(2000, 365 / 365.25))
    result = jaxapc.fit_hazard(cohort, **IN_YEARS, knots="0,6m,1y")
    assert not result.warnings
    close(one(result.descriptive).probability, cohort["died"].mean())


def test_deaths_past_the_last_knot_are_told_and_only_a_near_miss_warns():
    hours = [12.5] * 20 + [300.5] + [3000.5] * 17 + [8772.0] * 2 + [None] * 960
    infants = {"died": [age is not None for age in hours], "hours": hours}
    result = jaxapc.fit_hazard(infants, event="died", time="hours", knots="0,1d,28d,1y")
    (advice,) = warned(result, "deaths-at-last-knot", deaths=2).remedies
    whole = jaxapc.fit_hazard(infants, event="died", time="hours", **advice)
    assert one(whole.descriptive).deaths == 40 and not whole.warnings and "Another" not in prose(whole)
    neonatal = jaxapc.fit_hazard(infants, event="died", time="hours", knots="0,1d,28d")
    assert not neonatal.warnings and "Another 19 deaths came at 28 days or later" in prose(neonatal)


@pytest.mark.parametrize("scale", ["log", "plain"])
@pytest.mark.parametrize("knots", ["0,1y,5y,15y", "0,1m,1y,5y,15y"])
def test_a_hazard_is_near_the_truth_or_marked(knots, scale):
    years = (-np.log1p(-(np.arange(100_000) + 0.5) / 100_000) / 0.085) ** 2.5
    cohort, ages = {"died": years < 15, "years": np.minimum(years, 15)}, np.array([0.5, 1, 2, 3, 5, 10, 15])
    found = rows(jaxapc.fit_hazard(cohort, **IN_YEARS, knots=knots, scale=scale, at=YEAR * ages).hazard)
    to_truth = found.hazard * YEAR / (0.085 * 0.4 * ages**-0.6)
    assert to_truth[~found.from_shape].between(0.88, 1.12).all()
    assert scale == "plain" or not found.from_shape[3:].any()


def test_selection_is_spoken_of_only_where_strata_can_show_it():
    rng = np.random.default_rng(3)
    frail = rng.random(100_000) < 0.1
    strata = {"frail": frail, "country": np.zeros(100_000), "county": rng.integers(0, 3000, 100_000)}

    def finding(power, **options):
        years = (rng.exponential(size=100_000) / np.where(frail, 1, 0.01)) ** (1 / power)
        cohort = {"died": years < 4, "years": np.minimum(years, 4)} | strata
        told = jaxapc.fit_hazard(cohort, **IN_YEARS, knots="1m,6m,1y,2y,4y", **options)._document()
        return " ".join([told.title, told.finding.question, *told.finding.answers]).lower()

    assert "was clearest by frail" in finding(0.5, each=["county", "frail"])
    for power, options in ((0.5, {}), (0.5, {"each": "country"}), (0.5, {"each": "county"}), (3, {"each": "frail"})):
        assert "selection" not in finding(power, **options)


def test_a_stillbirth_table_speaks_of_gestation():
    table = {"x": np.arange(28, 44), "fd": np.full(16, 30), "f": np.linspace(90_000, 1000, 16).round()}
    options = {"time_unit": "weeks", "at_risk": "f", "event": "fd", "knots": "28w..43w"}
    result = jaxapc.fit_hazard(table, time="x", **options)
    assert all(words in prose(result) for words in ("change with gestation?", "fetuses at risk", "fetus-weeks"))
    assert result.plot().axes[0].get_xlabel() == "Gestation in weeks"
    assert "gestation" not in prose(jaxapc.fit_hazard(table | {"age": table["x"]}, time="age", **options))


def test_a_stratum_without_deaths_has_an_upper_limit():
    cohort = {"died": [1] * 30 + [0] * 170, "hours": [5.5] * 30 + [None] * 170, "group": [0] * 180 + [1] * 20}
    result = jaxapc.fit_hazard(cohort, event="died", time="hours", knots="0,1d", each="group")
    close(one(result.life_table, level="1").incidence_high, 0.1684335)  # R's binom.test(0, 20)
    assert "follow-up-ends-early" not in codes(result)
