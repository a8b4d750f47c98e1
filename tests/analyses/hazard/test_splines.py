import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, interpolate

import jaxapc
from jaxapc import kernels
from jaxapc_kernels import spline
from tests.helpers import REFERENCE, SPLINE, close, one, rows, shared, warned

TABLES = {"time": "hours", "at_risk": "survivors"}
KNOTS = np.array([0, 1, 24, 48, 72, 96, 120, 144, 168, 336, 504, 672.0])


def synthetic(name, scale, at):
    source = REFERENCE / "life_tables_synthetic.csv"
    return jaxapc.fit_hazard(source, **TABLES, where=f"set == '{name}'", each="stratum", scale=scale, at=at.unique())


@pytest.mark.parametrize("scale", ["log", "plain"])
@pytest.mark.parametrize("name", ["birthweight", "apgar5", "edge"])
def test_curves_match_r(name, scale):
    wanted = pd.read_csv(REFERENCE / "hazard_curves.csv").query("set == @name and scale == @scale")
    result = synthetic(name, scale, wanted.hours)
    for level, own in wanted.groupby("stratum"):
        found = rows(result.hazard, level=level)
        close(found.survival, own.S, SPLINE)
        close(found.hazard, own.hazard, SPLINE)
        close(found.hazard_slope, (own.dhazard_left + own.dhazard_right) / 2, SPLINE)
    assert rows(result.selection)[["hazard", "direct", "selection"]].notna().all(axis=None)


@pytest.mark.parametrize("scale", ["log", "plain"])
@pytest.mark.parametrize("name", ["birthweight", "apgar5"])
def test_vaupel_zhang_terms_match_r(name, scale):
    wanted = pd.read_csv(REFERENCE / "vaupel_zhang.csv").query("set == @name and scale == @scale")
    result, wanted = synthetic(name, scale, wanted.hours), wanted.groupby("hours").mean(numeric_only=True)
    for ours, theirs in {
        "hazard": "hazard",
        "direct": "direct",
        "selection": "selection",
        "hazard_slope": "dhazard_of_mixture",
    }.items():
        close(result.selection[ours], wanted[theirs], SPLINE)
    close(rows(result.hazard, variable="all").hazard, wanted.hazard_of_pooled_spline, SPLINE)


def test_knot_slopes_match_r():
    wanted = pd.read_csv(REFERENCE / "hazard_knot_slopes.csv").query("scale == 'plain'")
    alive = pd.read_csv(REFERENCE / "life_tables_synthetic.csv").set_index(["set", "stratum"]).survivors
    survival = np.array(
        [alive[alive.index == key] for key in dict.fromkeys(zip(wanted["set"], wanted.stratum, strict=True))]
    )
    with jax.enable_x64(True):
        for function, column in ((spline.fmm_slopes, "slope_unfiltered"), (spline.hyman_slopes, "slope_filtered")):
            close(function(jax.numpy.array(KNOTS), survival / survival[:, :1]).ravel(), wanted[column], SPLINE)


@pytest.mark.parametrize("count", [2, 3, 4, 9])
def test_the_spline_reproduces_polynomials(count):
    x, at = np.linspace(1, 3, count) ** 1.5, np.linspace(1, 5, 30)
    y = x + 0.2 * x**2 + 0.03 * x**3
    with jax.enable_x64(True):
        close(kernels.monotone_spline(x, y, at), interpolate.BarycentricInterpolator(x[:4], y[:4])(at), SPLINE)


def test_the_spline_never_rises():
    rng = np.random.default_rng(0)
    survival = np.cumprod(1 - rng.random((200, 12)) ** 8 * (rng.random((200, 12)) < 0.7), axis=1)
    with jax.enable_x64(True):
        assert np.diff(kernels.monotone_spline(KNOTS, survival, np.linspace(0, 672, 2000))).max() < 1e-15


def frail_cohort(rng, births):
    """Three classes with hazards of frailty * 0.004 / (hours + 1)."""
    frailty = rng.choice([0.5, 4, 60], births, p=[0.8, 0.17, 0.03])
    hours = np.expm1(np.minimum(rng.exponential(size=births) / (0.004 * frailty), 20))
    return {
        "frailty": frailty,
        "died": hours < 8760,
        "hours": np.ma.masked_array(hours.astype(np.float32), hours >= 8760),
    }


def test_a_cohort_with_known_frailties_gives_back_its_selection_share():
    at = np.array([6, 60, 130])
    result = jaxapc.fit_hazard(
        frail_cohort(np.random.default_rng(1), 3_000_000),
        time="hours",
        event="died",
        each="frailty",
        at=at,
        bootstrap=200,
        knots="0,1,3,12,36,100,250,672",
    )
    frailty = np.array([0.5, 4, 60])[:, None]
    shares = np.array([0.8, 0.17, 0.03])[:, None] * (at + 1) ** (-0.004 * frailty)
    shares, hazards = shares / shares.sum(axis=0), 0.004 * frailty / (at + 1)
    mean = (shares * hazards).sum(axis=0)
    variance = (shares * (hazards - mean) ** 2).sum(axis=0)
    found, truth = rows(result.selection), variance / (variance + mean / (at + 1))
    close(found.selection_share, truth, {"rtol": 0.05})
    close(found.hazard, mean, {"rtol": 0.02})
    assert (found.selection_share_low < truth).all() and (truth < found.selection_share_high).all()
    assert not result.warnings


def test_the_bootstrap_is_seeded_and_agrees_with_the_delta_method():
    cohort, options = (
        frail_cohort(np.random.default_rng(2), 400_000),
        {"time": "hours", "event": "died", "at": [0.5, 12, 250]},
    )
    first, again, other = (
        jaxapc.fit_hazard(cohort, **options, bootstrap=600, seed=s, threads=t) for s, t in ((5, 1), (5, 2), (6, 1))
    )
    assert first.hazard == again.hazard != other.hazard
    found = rows(first.hazard)
    close(found.hazard_high - found.hazard_low, 2 * 1.96 * found.hazard_std_error, {"rtol": 0.15})


def test_noise_in_small_strata_is_flagged():
    cohort = frail_cohort(np.random.default_rng(3), 40_000) | {"nothing": np.arange(40_000) % 1000}
    result = jaxapc.fit_hazard(cohort, time="hours", event="died", each="nothing", at=0.5)
    warned(result, "selection-noisy", variables=["nothing"])
    close(one(result.selection).selection_noise, one(result.selection).selection, {"rtol": 0.3})


def test_the_real_table_as_25_million_records():
    table = pd.read_csv(shared("data/us_infant_life_tables/ilt_complete.csv"))
    hours = np.full(table.Nx[0], np.nan, np.float32)
    hours[: table.nDx.sum()] = np.repeat(24 * (table.x + table.nx / 2), table.nDx)
    at = np.expm1(np.linspace(0, np.log(673), 4000)).clip(0, 672)
    result = jaxapc.fit_hazard(pd.DataFrame({"hours": hours, "died": hours > 0}), time="hours", event="died", at=at)
    life = rows(result.life_table)
    assert (life.at_risk[0], life.deaths[0], life.deaths.sum()) == (25_143_288, 23_683, 107_050)
    close(integrate.simpson(result.hazard["hazard"], x=at), -np.log1p(-107_050 / 25_143_288))
    close(life.person_hours.sum(), 24 * table.nEx[:29].sum())
