"""Which estimates a sentence of a finding gives, and how it names them."""

import pyarrow as pa
import pytest

from jaxapc.results.narrative import Narrative, years_of
from jaxapc.results.tabulation import level_name


def across(values, column="place", levels=None, limited=None, **options):
    limited = limited or [True] * len(values)
    table = {column: levels or [f"p{i}" for i in range(len(values))], "rate": values}
    table["rate_low"] = [value - 1.0 if has else None for value, has in zip(values, limited, strict=True)]
    table["rate_high"] = [value + 1.0 for value in values]
    record = {"settings": {}, "totals": {}, "keys": [column]}
    return Narrative({}, record).across(pa.table(table), "rate", decimals=0, **options)


def test_a_few_by_their_ends_and_many_by_their_quartiles():
    assert across([5, 9, 3, 4]) == "ranged from 3 (95% CI 2 to 4) for place p2 to 9 (95% CI 8 to 10) for place p1"
    assert across([*range(1, 21), 900]) == "had a median of 11 over 21 estimates (quartiles 6 and 16)"


def test_years_by_the_first_and_the_last():
    told = across([5, 9, 3, 4], "year", [2001, 2002, 2003, 2000])
    assert told == "went from 4 (95% CI 3 to 5) for year 2000 to 3 (95% CI 2 to 4) for year 2003"


@pytest.mark.parametrize("levels", [[1500, 2000, 2500], ["2000", None], ["15-19", "20-24"], ["1800 g", "1900 g"]])
def test_what_are_no_years(levels):
    assert years_of(levels) is None


def test_periods_are_years():
    assert years_of(["1995-1999", "2000-04", "2005+"]) == [1995, 2000, 2005]


def test_doubted_estimates_and_those_without_limits_are_only_counted():
    wanted = "was 5 (95% CI 4 to 6) for place p0, with no reliable estimate for 1 other"
    assert across([5, 90], limited=[True, False]) == across([5, 90], doubted=lambda row: row["place"] == "p1") == wanted
    assert across([5], doubted=lambda row: True) == "could not be estimated reliably"


@pytest.mark.parametrize(
    "variable, label, name",
    [
        ("Census Region", "Census Region 3: South", "Census Region 3: South"),
        ("county", "Kent County", "Kent County"),
        ("age", "aged 20", "age aged 20"),
        ("g", "g", "g g"),
    ],
)
def test_a_label_is_not_doubled(variable, label, name):
    assert level_name(variable, label) == name
