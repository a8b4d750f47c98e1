"""`jaxapc rates` on small tables whose answers can be worked out. R's answers are in tests/reference."""

import pickle

import pandas as pd
import pytest
from scipy import stats

import jaxapc
from tests.helpers import close, one, same_tables, warned

TABLE = pd.DataFrame(
    {
        "year": [2000] * 4 + [2001] * 4,
        "race": ["black", "black", "white", "white"] * 2,
        "age": ["young", "old"] * 4,
        "deaths": [30, 10, 20, 40, 0, 0, 10, 30],
        "births": [2000, 1000, 3000, 9000, 100, 50, 3000, 9000],
    }
)


def rates(table=TABLE, **options):
    return jaxapc.rates(table, event="deaths", exposure="births", **options)


def test_rates_contrasts_and_totals():
    result = rates(by=["year", "race"], reference="race=white")
    assert not result.warnings
    assert result.rates.column_names[:7] == ["year", "race", "events", "exposure", "rate", "rate_low", "rate_high"]
    for year, events, births in ((2000, 40, 3000), (2001, 0, 150)):
        found = one(result.rates, year=year, race="black")
        close(found[["rate_low", "rate_high"]] / 1000, stats.binomtest(events, births).proportion_ci())
    contrast = one(result.contrasts, year=2000)
    assert contrast.base == "year 2000, race white"
    limits = stats.contingency.relative_risk(40, 3000, 60, 12000).confidence_interval()
    close(contrast[["ratio", "ratio_low", "ratio_high", "difference"]], [8 / 3, *limits, 40 / 3 - 5])
    assert one(result.contrasts, year=2001).ratio_low == 0 and 6 < one(result.contrasts, year=2001).ratio_high < 9
    close(one(result.totals, variable=None)[["events", "exposure"]], [140, 27150])
    close(one(result.totals, variable="race", level="white").rate, 100 / 24)


def test_the_largest_group_is_the_default_reference():
    assert rates(by="race").contrasts["base"].to_pylist() == ["race white"]


@pytest.mark.parametrize("standard, young", [(None, 8100 / 27150), ([1, 3], 0.75)])
def test_standardised(standard, young):
    found = one(rates(by="race", standardise="age", standard=standard).standardised, race="white")
    weights = young / 6000, (1 - young) / 18000
    rate, variance = 30 * weights[0] + 70 * weights[1], 30 * weights[0] ** 2 + 70 * weights[1] ** 2
    close(found[["rate", "rate_low"]] / 1000, [rate, stats.gamma.ppf(0.025, rate**2 / variance, scale=variance / rate)])


def test_a_group_that_lacks_a_level_or_its_reference():
    result = rates(TABLE[:5], by=["year", "race"], reference="race=white", standardise="age")
    assert result.standardised["rate"].is_null().to_pylist() == [False, False, True]
    warned(result, "no-standardised-rate", groups=["year 2001, race black"], levels=["old"])
    warned(result, "reference-absent")


def test_events_from_another_source_are_poisson_counts():
    result = jaxapc.rates(
        TABLE.drop(columns="deaths"), events_from=TABLE.drop(columns="births"), event="deaths", exposure="births"
    )
    close(one(result.rates).rate_low, stats.chi2.ppf(0.025, 280) / 2 / 27.15)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"by": "race", "reference": "age=old"}, "not in `by`"),
        ({"by": "race", "reference": "race=blue"}, "no level 'blue'"),
        ({"by": "race", "reference": "race=black,white"}, "one level of race"),
        ({"by": "age", "standardise": "age"}, "both to `by` and to `standardise`"),
        ({"standardise": "age", "standard": "1,2,3"}, "2 levels of age: old, young"),
        ({"standard": "1,2"}, "goes with `standardise`"),
        ({"per": 0}, "above zero"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxapc.OptionError, match=message):
        rates(**options)


def test_in_a_study_saved_and_drawn(tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'source = "table.csv"\nevent = "deaths"\nexposure = "births"\n'
        '[[analysis]]\ncommand = "rates"\nby = "race"\nstandardise = "age"\n'
    )
    jaxapc.run_study(tmp_path / "study.toml", out=tmp_path / "out", figures=False, cache=tmp_path / "cache")
    result = pickle.loads(pickle.dumps(jaxapc.load(tmp_path / "out")["rates"]))
    same_tables(result, rates(by="race", standardise="age"))
    assert "Rates per 1,000 births" in repr(result)
    assert [result.plot(name).axes[0].get_xlabel() for name in result.figures] == [
        "Rate per 1,000 births",
        "Ratio to white, log scale",
        "Standardised rate per 1,000 births",
    ]
    by_year = rates(pd.concat([TABLE, TABLE.assign(year=TABLE.year + 2)]), by=["year", "race"])
    assert list(by_year.plot().axes[0].entries) == ["black", "white"]
