"""An input for every notice that offers a remedy. `warned` fails on such a notice until it has one here."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxapc import aggregate, convert, decompose, fit_apc, fit_cdd, fit_hazard, fit_regression, rates
from tests.datasets.nchs import records as nchs
from tests.helpers import REFERENCE


class Case(NamedTuple):
    code: str
    function: Any
    source: Any  # a text is the content of a CSV file, and a function makes the source in a folder
    options: dict
    stays: bool = False  # a remedy may confirm or soften the matter, and leave its warning


def lexis(ages=range(20, 45, 5), periods=range(1980, 2005, 5), spread=0.0, births=100_000):
    table = pd.DataFrame([(age, period) for age in ages for period in periods], columns=["age", "period"])
    risks = 0.01 * np.random.default_rng(4).lognormal(0, spread, len(table))
    return table.assign(births=births, deaths=np.random.default_rng(1).poisson(births * risks))


def half_sample(folder):
    people = [nchs.birth(weight=2)] * 10 + [nchs.birth()] * 20 + [nchs.birth(hours=36)]
    return convert(nchs.cohort_zip(folder, 1983, people), out=folder / "out").files[0].parent


COUNTS, DIED = {"event": "deaths", "exposure": "births"}, {"event": "died"}
APC = COUNTS | {"age": "age", "period": "period"}
CUT = APC | {"period": "period:1985..2000/5"}
FACTORS = COUNTS | {"adjust": ["age", "period"]}
TIMED = {"time": "age in days", "event": "died", "time_unit": "days"}
DAYS = {"age in days": [*range(1, 60)] * 10 + [None] * 900, "died": [1] * 590 + [0] * 900}
HOURS = {"hours": [0.5, 5, 30, 100, 900, 8772] * 5 + [None] * 900, "died": [1] * 30 + [0] * 900, "sex": [*"fm"] * 465}
AGES = {"age": [20, 25, 30, 35, 99] * 40, "died": [1, 0, 0, 0] * 50}
SAMPLE = {"died": [1, 0, 0, 0] * 50, "v005": np.linspace(800, 1200, 200)}
YEARS = pd.DataFrame({"year": range(2000, 2004), "deaths": [50, 70, 60, 55], "births": 9000})
SEXES = pd.DataFrame({"sex": ["f", "m", "Total"], "deaths": [50, 70, 120], "births": [9000, 9500, 18_500]})
WARDS = {"ward": [*"abcd"], "deaths": [30, 25, 35, 0], "births": [3000, 3000, 3000, 50]}
TWINS = pd.DataFrame({"died": [1, 0, 0, 0, 0] * 120, "pair": np.arange(600) // 2})
SURVIVAL = {"x": np.arange(200) / 7, "died": [1, 0, 0, 0] * 50, "days": [2, 365, 365, 365] * 50}
SINGLE_YEARS = lexis(periods=range(1980, 2005))
LABELS = lexis().assign(period=["<1985", "1985-1989", "1990-1994", "1995-1999", "2000+"] * 5)
WEIGHTS = pd.read_csv(REFERENCE / "made_up_weights.csv")

CASES = [
    # Reading and counting
    Case("possible-missing-code", aggregate, AGES, DIED | {"by": "age:22,32"}),
    Case("missing-integer-from-r", aggregate, "parity,died\n1,0\n2,1\n-2147483648,0\n", DIED | {"by": "parity"}),
    Case("kept-as-codes", aggregate, "code,died\n0381,0\n381,1\n", DIED | {"by": "code"}),
    Case("label-spelt-twice", aggregate, {"race": ["white", "White", "black"] * 9}, {"by": "race"}),
    Case("weight-not-frequency", rates, SAMPLE, DIED | {"weight": "v005"}),
    Case(
        "weight-not-frequency",
        fit_hazard,
        SAMPLE | {"t": [5.0, 30, 200, 400] * 50},
        DIED | {"weight": "v005", "time": "t"},
    ),
    Case("rows-as-events", aggregate, YEARS, {"event": "year == 2000", "exposure": "births"}),
    Case("measures-added", aggregate, YEARS.assign(unit=["number", "rate"] * 2), COUNTS),
    Case(
        "exposure-not-covered",
        rates,
        YEARS[["year", "births"]][:3],
        COUNTS | {"events_from": YEARS[["year", "deaths"]]},
    ),
    Case(
        "events-not-covered",
        rates,
        YEARS[["year", "births"]],
        COUNTS | {"events_from": YEARS[["year", "deaths"]][:3]},
    ),
    Case("outcome-unknown", rates, {"status": [1, 0, 0, None] * 50}, {"event": "status == 1"}),
    Case("total-among-levels", aggregate, SEXES, COUNTS | {"by": "sex"}),
    Case("total-added", aggregate, SEXES.replace("Total", None), COUNTS),
    Case("groups-overlap", aggregate, SEXES.assign(sex=["15-19", "20-24", "15-24"]), COUNTS | {"by": "sex"}),
    Case("merged-as-numbers", aggregate, "code,died\n1.5,0\n1.50,1\n", DIED | {"by": "code"}),
    Case("decimal-point-assumed", aggregate, "area,deaths,births\nnorth,1,2.100\nsouth,1,950\n", COUNTS),
    Case("wide-values-unused", aggregate, "sex,2000,2001\nf,900,800\nm,950,850\n", {"wide": "year", "by": "year"}),
    Case("sample-not-weighted", aggregate, half_sample, DIED),
    # Rates and errors
    Case("standard-by-position", rates, WARDS, COUNTS | {"standardise": "ward", "standard": "4,3,2,1"}),
    Case("cluster-unknown", rates, TWINS.assign(pair=TWINS.pair.where(TWINS.pair > 9)), DIED | {"cluster": "pair"}),
    Case("one-large-cluster", rates, TWINS.assign(pair=TWINS.pair.clip(150)), DIED | {"cluster": "pair"}, stays=True),
    # Models
    Case("level-set-aside", fit_regression, WARDS, COUNTS | {"adjust": "ward"}),
    Case("level-set-aside", fit_regression, WARDS | {"ward": [1, 2, 3, 4]}, COUNTS | {"adjust": "ward"}),
    Case("level-set-aside", fit_regression, WARDS | {"ward": [*"abc", None]}, COUNTS | {"adjust": "ward"}),
    Case("overdispersed", fit_regression, lexis(spread=0.2), FACTORS),
    Case("overdispersed", fit_regression, lexis(spread=0.2), FACTORS | {"errors": "robust"}),
    Case("overdispersed", fit_apc, lexis(spread=0.2), APC),
    Case("overdispersed", fit_apc, lexis(spread=0.2), APC | {"method": "hierarchical"}),
    Case("overdispersed-rows", fit_regression, lexis(spread=0.2), COUNTS | {"adjust": "age", "family": "logistic"}),
    Case(
        "maybe-overdispersed", fit_regression, lexis(spread=0.025).eval("deaths = deaths + 25 * (age == 20)"), FACTORS
    ),
    Case(
        "underdispersed", fit_apc, lexis(births=10**7).eval("deaths = deaths / 1000"), APC | {"dispersion": "pearson"}
    ),
    Case(
        "deviance-on-sparse-cells",
        fit_regression,
        lexis(births=80),
        COUNTS | {"linear": "age", "adjust": "period", "dispersion": "deviance"},
    ),
    Case(
        "odds-of-person-time",
        fit_apc,
        lexis().eval("years = births / 20"),
        APC | {"exposure": "years", "family": "logistic"},
    ),
    Case(
        "dispersion-not-estimable",
        fit_regression,
        SURVIVAL,
        DIED | {"exposure": "days", "linear": "x", "dispersion": "pearson"},
    ),
    Case("more-events-than-births", rates, {"deaths": [12], "births": [10]}, COUNTS),
    Case("uneven-groups", fit_apc, lexis(range(20, 45)), APC | {"age": "age:25,30,40"}),
    Case("misplaced-group", fit_apc, lexis(periods=range(1970, 2011)), CUT),
    Case("open-period-group", fit_apc, LABELS.eval("births = births * (1 + 3 * (period == '2000+'))"), APC),
    Case(
        "events-beyond-exposure",
        fit_apc,
        SINGLE_YEARS.drop(columns="deaths"),
        CUT | {"events_from": lexis(periods=range(1980, 2010)).drop(columns="births")},
    ),
    Case(
        "unequal-intervals",
        decompose,
        HOURS,
        DIED | {"time": "hours", "intervals": "0,1d,7d", "adjust": "sex", "family": "logistic"},
    ),
    # Times and weights
    Case("times-start-at-one", fit_hazard, DAYS, TIMED),
    Case("ages-not-resolved", fit_hazard, DAYS, TIMED),
    Case("ages-without-unit", fit_hazard, DAYS, TIMED | {"knots": "0,24,50"}),
    Case("time-unit-misnamed", fit_hazard, DAYS, TIMED | {"time_unit": "hours"}),
    Case("deaths-at-last-knot", fit_hazard, HOURS, DIED | {"time": "hours", "knots": "0,1d,28d,1y"}),
    Case("light-births-absent", fit_cdd, WEIGHTS.query("birth_weight > 1000"), {"covariate": "z", "weight": "births"}),
]
