"""A model's time scales and covariates read labels as counting does, and its advice works when followed."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from tests.helpers import COUNTS, close, rows, warned


def grid(ages, **more):
    levels = {"age": ages, "period": [1990, 1995, 2000], **more}
    cells = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    return cells.assign(exposure=10_000, events=np.random.default_rng(0).poisson(80, len(cells)))


def fit(table, **options):
    return jaxapc.fit_apc(table, **COUNTS | options)


def same_fit(result, other):
    close(rows(result.effects).estimate, rows(other.effects).estimate)
    close(rows(result.effects).value, rows(other.effects).value)


@pytest.mark.parametrize("ages", [["0-59 months", "5-9 years", "10-14 years"], ["0-5", "5-10", "10-15"]])
def test_ages_in_other_spellings_give_the_same_fit(ages):
    same_fit(fit(grid(ages)), fit(grid(["0-4", "5-9", "10-14"])))


def test_units_without_years_are_refused():
    with pytest.raises(jaxapc.DataError, match="different units"):
        fit(grid(["0-6 days", "2-3 weeks", "1-11 months"]))


def test_periods_labelled_with_words_stand_at_their_codes(tmp_path):
    table = grid([0, 5, 10])
    table.to_stata(tmp_path / "t.dta", value_labels={"period": {1990: "first", 1995: "second", 2000: "third"}})
    same_fit(fit(tmp_path / "t.dta"), fit(table))


def test_groups_that_overlap_between_periods_are_refused(advised):
    table = grid(["0-4", "5-9", "10-14", "15-19"]).query("not (period == 1990 and age in ('10-14', '15-19'))")
    table = table.assign(age=table.age.mask((table.period == 1990) & (table.age == "5-9"), "7+"))
    with pytest.raises(jaxapc.DataError, match=r"'5-9' and '7\+' of 'age' overlap") as error:
        fit(table)
    same_fit(fit(table, **advised(str(error.value), "--where")), fit(table.query("age != '7+'")))


@pytest.mark.parametrize("levels", [["a", "b", "c"], [1, 2, 3], ["a", "b", None]])
def test_a_covariate_level_without_events_can_be_merged(levels):
    table = grid([0, 5, 10], region=levels)
    lost = ~table.region.isin(levels[:2])
    table.loc[lost, "events"] = 0
    notice = warned(fit(table, adjust="region"), "level-set-aside")
    merged = fit(table, adjust="region", **notice.remedies[0])
    same = fit(table.assign(region=table.region.mask(lost, levels[0])), adjust="region")
    close(rows(merged.effects).estimate, rows(same.effects).estimate)
    assert not warned(fit(table[table.region != levels[1]], adjust="region"), "level-set-aside").remedies
