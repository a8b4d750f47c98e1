"""--suppress, tried by a reader who bounds every blank with a linear program on the records' own cells."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import jaxapc
from tests.helpers import REFERENCE, codes, one, prose, rows, warned

COUNTS = {"event": "deaths", "exposure": "births", "suppress": 10}
PLACES = pd.DataFrame({"place": list("abcd"), "deaths": [7, 0, 23, 611], "births": [1234, 800, 4000, 90_000]})


def check_unrecoverable(claims, truth):
    """Each claim is a mask of the cells that a published count adds up, with that count, or NaN for a blank."""
    masks, shown = np.array([mask for mask, _ in claims], float), np.array([count for _, count in claims], float)
    blank, true = np.isnan(shown), masks @ truth
    assert (shown[~blank] == true[~blank]).all() and not ((shown > 0) & (shown < 10)).any()
    assert (true[blank] > 0).all()
    known = {"A_eq": masks[~blank], "b_eq": shown[~blank], "A_ub": -masks[blank], "b_ub": -np.ones(blank.sum())}
    for mask in np.unique(masks[blank], axis=0):
        low, high = (linprog(sign * mask, **known) for sign in (1, -1))
        assert low.success and (not high.success or -high.fun - low.fun > 0.49)
    return blank.sum()


def random_records(seed):
    """Cells by three variables and a fate, with counties nested in states. Some cells have few births."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(rng.integers(3, 6)), range(rng.integers(2, 4))], names=["county", "race"])
    cells = index.to_frame(index=False).assign(state=lambda f: f.county // 2)
    cells = cells.merge(pd.DataFrame({"fate": ["early", "late", "alive"]}), "cross")
    scale = np.where(
        cells.fate == "alive", rng.choice([2, 30, 900], len(cells), p=[0.1, 0.2, 0.7]), rng.choice([4, 40])
    )
    return cells.assign(n=rng.geometric(1 / (1 + scale)) - 1).query("n > 0").reset_index(drop=True)


FATES = {"early": ["early"], "late": ["late"], "infant": ["early", "late"]}
EVENTS = {"early": "fate == 'early'", "late": "fate == 'late'", "infant": "fate != 'alive'"}


def in_group(cells, key):
    return np.all([cells[name].astype(str) == str(level) for name, level in key.items()] + [cells.n > 0], axis=0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "options",
    [{"by": ["county", "race"]}, {"each": ["county", "state", "race"]}, {"by": ["race"], "each": "county"}],
    ids=str,
)
def test_no_blank_of_rates_can_be_recovered(options, seed):
    cells = random_records(seed)
    result = jaxapc.rates(
        cells, weight="n", event=EVENTS if seed % 2 else {"late": EVENTS["late"]}, suppress=10, **options
    )
    claims = [
        (cells.fate.isin(FATES[name]) if name in FATES else cells.n > 0, total)
        for name, total in result._record["totals"].items()
    ]
    for row in [*result.rates.to_pylist(), *result.totals.to_pylist()]:
        key = (
            {row["variable"]: row["level"]}
            if row.get("variable")
            else {n: row[n] for n in options.get("by", ()) if n in row}
        )
        group = in_group(cells, key)
        claims += [(group & cells.fate.isin(FATES[row["outcome"]]), row["events"]), (group, row["exposure"])]
        if row["events"] is None or row["exposure"] is None:
            assert [row[name] for name in ("rate", "rate_low", "rate_high", "std_error", "unreliable")] == [None] * 5
        else:
            assert not 0 < row["exposure"] - row["events"] < 10
    check_unrecoverable(claims, cells.n.to_numpy())


@pytest.mark.parametrize("seed", range(6))
def test_no_blank_of_cells_can_be_recovered_even_from_true_margins(seed):
    cells = random_records(seed)
    found = jaxapc.aggregate(cells, weight="n", event=EVENTS["early"], by=["county", "race"], suppress=10)
    claims, early = [], cells.fate == "early"
    for row in found.table.to_pylist():
        group = in_group(cells, {name: row[name] for name in ("county", "race")})
        claims += [(group & early, row["events"]), (group, row["exposure"])]
    totals = jaxapc.rates(cells, weight="n", event=EVENTS["early"], by=["county", "race"], suppress=10).totals
    for row in totals.to_pylist():
        group = in_group(cells, {row["variable"]: row["level"]} if row["variable"] else {})
        claims += [(group & early, row["events"]), (group, row["exposure"])]
    check_unrecoverable(claims, cells.n.to_numpy())


@pytest.mark.parametrize("seed", range(3))
def test_no_blank_of_a_life_table_can_be_recovered(seed):
    rng = np.random.default_rng(seed)
    fates = ["own", "other", "lost"][: 1 + seed % 3]
    exits = pd.DataFrame([(t, fate) for t in (0.5, 1.5, 2.5) for fate in fates] + [(9, "alive")], columns=["t", "fate"])
    cells = pd.DataFrame({"county": range(4), "state": [0, 0, 1, 1]}).merge(exits, "cross")
    cells["n"] = rng.geometric(np.where(cells.fate == "alive", 1 / 200, 1 / 40))
    competing = "fate in ('own', 'other')" if "other" in fates else None
    options = {"time": "t", "knots": "0,1,2,3", "weight": "n", "event": "fate == 'own'", "competing": competing}
    result = jaxapc.fit_hazard(cells, each=["county", "state"], suppress=10, **options)
    claims = []
    for row in result.life_table.to_pylist():
        group = in_group(cells, {} if row["variable"] == "all" else {row["variable"]: row["level"]})
        inside = group & cells.t.between(row["start_hours"], row["end_hours"])
        own = [(group & (cells.t > row["start_hours"]), row["at_risk"])]
        own += [
            (inside & (cells.fate == fate), row[name])
            for fate, name in (("own", "deaths"), ("other", "competing_deaths"), ("lost", "censored"))
        ]
        if any(count is None for _, count in own):
            assert row["person_hours"] is row["rate"] is row["probability"] is None
            assert rows(result.curves, variable=row["variable"], level=row["level"]).survival.isna().all()
        if row["survival_end"] is not None and fates == ["own"]:  # it gives those who are left
            births = one(result.descriptive, variable=row["variable"], level=row["level"]).births
            own.append((group & (cells.t > row["end_hours"]), round(births * row["survival_end"])))
        claims += own
    for row in result.descriptive.to_pylist():
        group = in_group(cells, {} if row["variable"] == "all" else {row["variable"]: row["level"]})
        claims += [(group, row["births"]), (group & (cells.fate == "own"), row["deaths"])]
    assert check_unrecoverable(claims, cells.n.to_numpy()) and "nan" not in prose(result).split()


def test_one_small_count_takes_the_next_smallest_with_it():
    result = jaxapc.rates(PLACES, by="place", **COUNTS)
    assert result.rates["events"].to_pylist() == [None, 0, None, 611] and one(result.totals).events == 641
    assert result.rates["exposure"].null_count == 0 and not len(result.tests)
    assert result.contrasts["ratio_high"].is_null().to_pylist() == [True, False, True]


def test_two_ones_do_not_hide_each_other():
    assert jaxapc.rates(PLACES.assign(deaths=[1, 1, 23, 611]), by="place", **COUNTS).rates["events"].null_count == 3


def test_large_counts_stay_as_they_are():
    table = PLACES.assign(deaths=[10, 0, 23, 611])
    assert (
        jaxapc.rates(table, by="place", **COUNTS).tables
        == jaxapc.rates(table, by="place", **COUNTS | {"suppress": None}).tables
    )


def test_births_by_cause_are_blank_together():
    births = pd.DataFrame({"place": list("abc"), "births": [8, 700, 5000]})
    deaths = pd.DataFrame({"place": list("abbcc"), "cause": list("xxyxy"), "deaths": [2, 30, 40, 50, 60]})
    result = jaxapc.rates(births, events_from=deaths, by=["place", "cause"], **COUNTS)
    assert result.rates["exposure"].to_pylist() == [None, None, None, None, 5000, 5000]
    assert result.rates["events"].to_pylist() == [None, 0, None, 40, 50, 60]
    assert np.isnan(one(result.totals, level="b")[["events", "exposure", "share"]].astype(float)).all()


def test_standardised_rates_and_pooled_weights():
    table = {"g": list("aabb"), "age": [1, 2, 1, 2], "deaths": [3, 40, 50, 60], "births": [500, 900, 800, 700]}
    result = jaxapc.rates(table, by="g", standardise="age", **COUNTS)
    assert result.standardised["rate"].is_null().to_pylist() == [True, False] and not result.rates["rate"].null_count
    table["births"], table["deaths"] = [3, 900, 4, 700], [0, 40, 0, 60]
    assert jaxapc.rates(table, by="g", standardise="age", **COUNTS).standard["weight"].null_count == 2


def test_a_survey_is_suppressed_by_the_numbers_sampled():
    records = pd.read_csv(REFERENCE / "sampled.csv")
    result = jaxapc.rates(records.assign(w=1000), event="died", by="village", survey_weight="w", suppress=10)
    is_small = records.groupby("village").died.sum().between(1, 9).to_numpy()
    assert is_small.any() and rows(result.rates)[is_small][["events", "sampled_events", "rate"]].isna().all(axis=None)


@pytest.mark.parametrize("fit", ["rates", "fit_hazard"])
def test_nothing_that_is_saved_holds_a_small_count(fit, tmp_path):
    """There are 17 deaths, and 13 births without an outcome."""
    records = pd.DataFrame({"died": [1] * 17 + [0] * 400 + [None] * 13, "sex": ["f", "m"] * 215})
    timed = {"time": "t", "derive": "t = 900 - 890 * died"} if fit == "fit_hazard" else {}
    result = getattr(jaxapc, fit)(records, event="died", by="sex", suppress=20, out=tmp_path, **timed)
    assert warned(result, "rows-left-out").facts == {"withheld": True} and result.rows.read is None
    record = json.loads(zipfile.ZipFile(tmp_path / "result.zip").read("result.json"))
    texts = [repr(jaxapc.load(tmp_path)), json.dumps(record | {"versions": None, "settings": None, "reproduce": None})]
    texts += [path.read_text() for path in tmp_path.iterdir() if path.suffix in (".csv", ".md")]
    assert [text for text in texts if re.search(r"(?<![\d.])(17|13|430|9|8)(\.0)?(?![\d.]*\d| days)", text)] == []


def test_suppressed_cells_cannot_be_added_or_fitted(tmp_path):
    cells = jaxapc.aggregate(PLACES, by="place", out=tmp_path / "cells.parquet", **COUNTS)
    whole = jaxapc.aggregate(PLACES, by="place", **COUNTS | {"suppress": None})
    assert jaxapc.load(tmp_path / "cells.parquet").table["events"].to_pylist() == [None, 0, None, 611]
    for use in (
        lambda: whole + cells,
        lambda: jaxapc.rates(cells),
        lambda: jaxapc.fit_regression(tmp_path / "cells.parquet"),
        lambda: jaxapc.rates(whole, events_from=cells),
    ):
        with pytest.raises(jaxapc.DataError, match="made with `suppress`"):
            use()
    assert codes(jaxapc.rates(cells.table, event="events", exposure="exposure")) == [
        "rows-left-out",
        "exposure-left-out",
    ]


def test_a_total_among_the_levels_is_refused():
    table = pd.concat([PLACES, pd.DataFrame([{"place": "Total", **PLACES[["deaths", "births"]].sum()}])])
    with pytest.raises(jaxapc.DataError, match="level that holds others"):
        jaxapc.rates(table, by="place", **COUNTS)


def test_in_a_study(tmp_path):
    PLACES.to_csv(tmp_path / "t.csv", index=False)
    top = 'source = "t.csv"\nevent = "deaths"\nexposure = "births"\nsuppress = 10\nby = "place"\n'
    (tmp_path / "s.toml").write_text(top + '[[analysis]]\ncommand = "rates"\n[[analysis]]\ncommand = "aggregate"\n')
    study = jaxapc.run_study(tmp_path / "s.toml", out=tmp_path / "out", figures=False)
    assert study["rates"].rates["events"].null_count == study["aggregate"].table["events"].null_count == 2
    assert "withheld" in repr(jaxapc.load(tmp_path / "out"))
    (tmp_path / "s.toml").write_text(top + '[[analysis]]\ncommand = "rates"\n[[analysis]]\ncommand = "regress"\n')
    with pytest.raises(jaxapc.OptionError, match="cannot blank its small counts"):
        jaxapc.run_study(tmp_path / "s.toml")
