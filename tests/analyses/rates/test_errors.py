"""Robust, clustered and survey errors: one problem posed in two ways, awkward designs, and refusals."""

import numpy as np
import pandas as pd
import pytest

import jaxapc
from jaxapc.models import sandwich, units
from tests.helpers import REFERENCE, close, one, rows, same_tables, warned

BIRTHS = pd.read_csv(REFERENCE / "sampled.csv")
SURVEY = {"survey_weight": "weight", "survey_strata": "stratum", "cluster": "psu"}


def apc(source=BIRTHS, **options):
    return jaxapc.fit_apc(source, **{"age": "age", "period": "period", "event": "died"} | options)


def rates(source=BIRTHS, **options):
    return jaxapc.rates(source, **{"event": "died"} | options)


def errors_of(result):
    return result.effects["std_error"].to_numpy()


@pytest.mark.parametrize("options", [{"errors": "robust"}, {"cluster": "village"}, {"survey_weight": "stratum"}])
def test_records_counts_frequencies_and_cells_agree(options):
    by = ["age", "period", "stratum", "village"]
    table = BIRTHS.groupby(by).agg(died=("died", "sum"), n=("died", "size")).reset_index()
    wanted = errors_of(apc(**options))
    close(errors_of(apc(table, exposure="n", **options)), wanted)
    close(errors_of(apc(BIRTHS.value_counts([*by, "died"]).reset_index(), weight="count", **options)), wanted)
    close(errors_of(apc(jaxapc.aggregate(BIRTHS, event="died", by=by), **options)), wanted)


def test_the_scale_of_survey_weights_changes_nothing():
    same_tables(apc(compare="sex", **SURVEY), apc(BIRTHS.assign(weight=BIRTHS.weight / 3e8), compare="sex", **SURVEY))


def test_a_stratum_is_a_domain_and_observed_rates_follow_the_design():
    by, where = (apc(family="logistic", **SURVEY, **domain) for domain in ({"by": "urban"}, {"where": "urban == 1"}))
    close(rows(by.effects, urban=1).std_error, errors_of(where))
    assert one(by.summary, urban=1).design_df == 24 and by.summary["aic"].null_count == 2
    plain = rates(where="urban == 1", by=["age", "period"], **SURVEY)
    close(where.observed["rate_high"], plain.rates["rate_high"])
    adjusted = rates(where="urban == 1", by="period", standardise="age", **SURVEY)
    close(where.standardised["rate_low"], adjusted.standardised["rate_low"])


def test_cells_that_are_set_aside_leave_their_clusters_counted():
    marked = BIRTHS.assign(safe=(BIRTHS.village == 11) & (BIRTHS.died == 0), village=BIRTHS.village * (BIRTHS.died + 1))
    marked.loc[marked.safe, "village"] = 1
    whole, rest = apc(marked, adjust="safe", cluster="village"), apc(marked, where="not safe", cluster="village")
    count = one(whole.summary).units
    factor = np.sqrt(count / (count - 1) * (count - 2) / (count - 1))
    close(rows(whole.effects, term="age").std_error, factor * rows(rest.effects, term="age").std_error)


@pytest.mark.parametrize("most_pairs", [0, 1e9])
def test_blocks_and_sizes_of_units_change_nothing(most_pairs, monkeypatch):
    wanted = errors_of(apc(linear="x", **SURVEY))
    monkeypatch.setattr(units, "_MOST_PAIRS", most_pairs)
    monkeypatch.setattr(sandwich, "_MOST_BLOCK_ENTRIES", 100)
    monkeypatch.setattr(sandwich, "_MOST_SMALL_UNITS", 7)
    close(errors_of(apc(linear="x", **SURVEY)), wanted)


def test_an_unknown_cluster_is_one_birth():
    pairs = np.where(BIRTHS.urban == 1, BIRTHS.index // 2, -1 - BIRTHS.index)
    unknown = apc(BIRTHS.assign(pair=np.where(pairs < 0, np.nan, pairs)), cluster="pair")
    close(errors_of(unknown), errors_of(apc(BIRTHS.assign(pair=pairs), cluster="pair")))
    warned(unknown, "cluster-unknown")
    warned(rates(BIRTHS.assign(pair=np.maximum(pairs, -9)), cluster="pair"), "one-large-cluster")


def test_codes_that_differ_in_a_leading_zero_are_two_clusters(tmp_path):
    codes = BIRTHS.psu.astype(str).where(BIRTHS.sex == "f", "0" + BIRTHS.psu.astype(str))
    BIRTHS.assign(psu=codes).to_csv(tmp_path / "births.csv", index=False)
    assert one(apc(tmp_path / "births.csv", cluster="psu").summary).units == 12


def test_too_few_clusters():
    warned(rates(cluster="stratum"), "few-clusters")
    result = apc(cluster="sex")
    warned(result, "fewer-clusters-than-parameters", parameters=8)
    assert np.isnan(one(result.models, model="A").p_value)
    assert rates(by="village", cluster="village").rates["rate_low"].null_count == 48
    with pytest.raises(jaxapc.ModelError, match="one cluster"):
        apc(cluster="sex", where="sex == 'f'")


def test_clusters_with_events_from_another_source():
    two = apc(event=None, events_from=BIRTHS[BIRTHS.died == 1], cluster="village")
    close(errors_of(two), errors_of(apc(cluster="village")))


def test_the_output_names_the_unit():
    whole = BIRTHS.assign(size=(BIRTHS.years * 100).round())
    assert "one row is the unit" in " ".join(repr(rates(whole, exposure="size", errors="robust")).split())
    assert "one birth as the unit" in repr(rates(whole, exposure="size", errors="robust", exposure_is="births"))


def test_few_rows_of_person_time():
    table = BIRTHS.groupby(["age", "period", "sex", "urban"])[["died", "years"]].sum().reset_index()
    drift = one(apc(table, exposure="years", errors="robust").estimable, function="net_drift")
    assert drift.conf_high - drift.estimate > 2.3 * drift.std_error  # 36 rows for 8 parameters


def test_intervals_in_completed_days():
    """A death counts at the middle of its day, so exact times there give the same errors."""
    days = np.where(BIRTHS.died == 1, BIRTHS.index % 6, np.where(BIRTHS.x > 4, 4, np.nan))
    options = {"event": "died", "time": "t", "time_unit": "days", "intervals": "0,3d,6d", "adjust": "sex", **SURVEY}
    completed, exact = (jaxapc.decompose(BIRTHS.assign(t=t), **options) for t in (days, days + 0.5 * BIRTHS.died))
    close(completed.summary["std_error"], exact.summary["std_error"])


@pytest.mark.parametrize(
    "options, message",
    [
        ({"cluster": "psu", "errors": "model"}, 'Leave out errors="model"'),
        ({"cluster": "psu", "method": "ridge"}, "plain maximum likelihood"),
        ({"errors": "robust", "dispersion": "pearson"}, "Give one of them"),
        ({"survey_weight": "weight", "events_from": BIRTHS}, "without `events_from`"),
        ({"survey_weight": "x", "derive": "x = x - 3"}, "cannot be negative"),
        ({"survey_strata": "hours"}, "hours is not null"),
        ({"errors": "robust", "exposure": "years", "events_from": BIRTHS}, "belong to a known birth"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        apc(**options)


@pytest.mark.parametrize("name", ["hazard", "cdd"])
def test_hazard_and_cdd_refuse(name, command, tmp_path):
    reason = "no robust, clustered or survey errors"
    with pytest.raises(jaxapc.OptionError, match=reason):
        getattr(jaxapc, f"fit_{name}")(BIRTHS, event="died", cluster="psu")
    status, _, errors = command(name, "births.csv", "--survey-weight", "weight")
    assert status and reason in " ".join(errors.split())
    lines = [f'[[analysis]]\ncommand = "{name}"', 'survey-weight = "weight"']
    for order in (lines, lines[::-1]):
        (tmp_path / "study.toml").write_text("\n".join(['source = "births.csv"', *order]))
        with pytest.raises(jaxapc.OptionError, match=reason):
            jaxapc.run_study(tmp_path / "study.toml")
