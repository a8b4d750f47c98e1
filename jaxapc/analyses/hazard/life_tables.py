"""Life tables with Kaplan-Meier survival and Aalen-Johansen incidence, for any number of strata at once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.follow_up.times import HOURS
from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.levels import Factor
from jaxapc.models.inference import critical_value
from jaxapc.models.risk_sets import AMOUNTS, Exits, by_interval

Columns = dict[str, Floats]  # each (strata, intervals)

# Columns for the spline alone: the chances of dying in an interval of the cause, and of another.
SPLINED, SPLINED_COMPETING = "splined", "splined_competing"


class _RiskSets(NamedTuple):
    """One entry for each step of each stratum in which anyone leaves, in order of stratum and then time."""

    place: Ints  # the stratum times the number of knots, plus the interval
    shape: tuple[int, int]  # strata, knots
    at_risk: Floats
    deaths: Floats
    competing: Floats
    censored: Floats

    def per_interval(self, amounts: Floats) -> Floats:
        return sums(self.place, amounts, self.shape[0] * self.shape[1]).reshape(self.shape)[:, :-1]


def _earlier(amounts: Floats, owner: Ints) -> Floats:
    """Return the sum of the entries before each that have the same owner. The owners ascend."""
    before = np.cumsum(amounts) - amounts
    return np.asarray(before - before[np.searchsorted(owner, owner)])


def _greenwood(deaths: Floats, at_risk: Floats) -> tuple[Floats, Floats]:
    """Return each step's log(1 - d / n), and its term d / (n (n - d)) of Greenwood's variance."""
    spared = np.where(at_risk - deaths > 1e-12 * at_risk, at_risk - deaths, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.where(deaths > 0, np.where(spared > 0, np.log1p(-deaths / at_risk), -np.inf), 0)
    return logs, np.nan_to_num(ratio(deaths, at_risk * spared))


def _surviving(logs: Floats, owner: Ints) -> Floats:
    """Return the chance of surviving up to each step. One that nobody survives is its owner's last."""
    return np.asarray(np.exp(_earlier(np.where(np.isfinite(logs), logs, 0), owner)))


def _chances(sets: _RiskSets, at_risk: Floats) -> tuple[Floats, Floats]:
    """Return the chances of dying in each interval of the cause, and of another, for those alive at its start."""
    logs = _greenwood(sets.deaths + sets.competing, at_risk)[0]
    if not sets.competing.any():
        chance = -np.expm1(sets.per_interval(logs))
        return chance, np.zeros_like(chance)
    each = np.nan_to_num(ratio(_surviving(logs, sets.place), at_risk))
    return sets.per_interval(each * sets.deaths), sets.per_interval(each * sets.competing)


def _aalen_johansen(sets: _RiskSets) -> tuple[Floats, Floats]:
    """Return the cumulative incidence F at each interval's end, and its variance by the delta method.

    A step with d deaths of the cause among n, and survival S before it, adds to the variance at any later age
    (F - F_step)^2 * its term of Greenwood's sum + S^2 d (n - d) / n^3 - 2 (F - F_step) S d / n^2.
    """
    stratum = sets.place // sets.shape[1]
    logs, greenwood = _greenwood(sets.deaths + sets.competing, sets.at_risk)
    each = np.nan_to_num(ratio(_surviving(logs, stratum), sets.at_risk))
    rise = each * sets.deaths
    reached, cross = _earlier(rise, stratum) + rise, each * np.nan_to_num(ratio(sets.deaths, sets.at_risk))
    own = each * cross * (sets.at_risk - sets.deaths)
    terms = rise, greenwood, greenwood * reached + cross, own + reached * (greenwood * reached + 2 * cross)
    incidence, square, linear, constant = (sets.per_interval(term).cumsum(axis=1) for term in terms)
    return incidence, np.maximum(square * incidence**2 - 2 * linear * incidence + constant, 0)


class _Chance(NamedTuple):
    estimate: Floats
    std_error: Floats
    low: Floats
    high: Floats


def _with_limits(log_chance: Floats, log_error: Floats, z: float) -> _Chance:
    """Give a probability limits on the log(-log) scale, so that they stay between 0 and 1."""
    chance = np.exp(log_chance)
    with np.errstate(invalid="ignore", over="ignore"):
        power = np.exp(z * np.nan_to_num(ratio(log_error, -log_chance)))
    return _Chance(chance, chance * log_error, chance**power, chance ** (1 / power))


def _with_exact_limits(chance: _Chance, spared: Floats, struck: Floats, confidence: float) -> _Chance:
    """Give a chance of 1 or 0, which has no variance, the exact binomial limit for the births that show it."""
    tail = (1 - confidence) / 2
    low = np.where(chance.estimate == 1, tail ** (1 / np.maximum(spared, 1)), chance.low)
    high = np.where(chance.estimate == 0, 1 - tail ** (1 / np.maximum(struck, 1)), chance.high)
    return chance._replace(low=low, high=high)


def _last_at_risk(exits: Exits) -> Floats:
    """Return the age up to which each cell's exits were at risk, which for a row or a whole unit is its end."""
    ages = exits.hours
    if exits.completed:
        ages = np.where(exits.spread | (exits.censored < exits.leaving), ages + HOURS[exits.completed], ages)
    elif exits.spread:  # a life table's exits lived to the middle of their row
        ages = 2 * ratio(exits.lived, exits.leaving) - ages
    return np.where((exits.leaving > 0) & (exits.hours < exits.knots[-1]), ages, -np.inf)


def _greatest(owner: Ints, amounts: Floats, owners: int) -> Floats:
    greatest = np.full(owners, -np.inf)
    np.maximum.at(greatest, owner, amounts)
    return greatest


class Steps:
    """Exits added up within steps of time that leave Kaplan and Meier's estimate as it is.

    A step ends at each knot and after each time at which anyone is censored. Without censoring the steps are the
    intervals, and hundreds of thousands of exact times shrink to a dozen.
    """

    def __init__(self, exits: Exits, factors: Sequence[Factor]) -> None:
        censored = np.unique(exits.hours[(exits.censored > 0) & (exits.hours < exits.knots[-1])])
        starts = np.union1d(exits.knots, np.nextafter(censored, np.inf))
        if exits.spread:  # the censored share a step only with the deaths of their own row
            starts = np.union1d(starts, censored)
        step = np.searchsorted(starts, exits.hours, side="right") - 1
        sizes = [*(len(factor.levels) for factor in factors), len(starts)]
        ranks, examples = group([*(factor.codes for factor in factors), step], sizes, len(step))
        summed = {name: sums(ranks, own) for name in AMOUNTS if (own := getattr(exits, name)) is not None}
        self.exits = replace(exits, hours=starts[step[examples]], **summed)  # type: ignore[arg-type]
        self.factors = [factor.take(examples) for factor in factors]
        self.step, self.count = step[examples], len(starts)
        self._last = _greatest(ranks, _last_at_risk(exits), len(examples))

    def last_exits(self, stratum: Ints, strata: int) -> Floats:
        """Return the age of each stratum's last exit before the last knot."""
        return _greatest(stratum, self._last, strata)

    @cached_property
    def interval(self) -> Ints:
        return self.exits.interval

    def _risk_sets(self, stratum: Ints, strata: int) -> _RiskSets:
        exits = self.exits
        ranks, examples = group([stratum, self.step], [strata, self.count], len(stratum))
        owner, deaths = stratum[examples].astype(np.int64), sums(ranks, exits.deaths)
        return _RiskSets(
            place=owner * len(exits.knots) + self.interval[examples],
            shape=(strata, len(exits.knots)),
            at_risk=sums(stratum, exits.births, strata)[owner] - _earlier(sums(ranks, exits.leaving), owner),
            deaths=deaths,
            competing=np.zeros_like(deaths) if exits.competing is None else sums(ranks, exits.competing),
            censored=sums(ranks, exits.censored),
        )

    def life_tables(self, stratum: Ints, strata: int, confidence: float, named: Callable[[int], str]) -> Columns:
        z = critical_value(confidence)
        columns = by_interval(self.exits, self.interval, stratum, strata, named)
        sets = self._risk_sets(stratum, strata)
        chances = _chances(sets, sets.at_risk)
        columns |= {"rate": ratio(columns["deaths"], columns["person_hours"]), "probability": chances[0]}
        if self.exits.spread:
            # Counting as at risk for all of a row those who leave during it would understate the hazard.
            chances = _chances(sets, sets.at_risk - sets.censored / 2)
        columns[SPLINED], columns[SPLINED_COMPETING] = chances

        logs, variance = (
            sets.per_interval(amounts).cumsum(axis=1)
            for amounts in _greenwood(sets.deaths + sets.competing, sets.at_risk)
        )
        died = (columns["deaths"] + columns["competing_deaths"]).cumsum(axis=1)
        followed = columns["at_risk"][:, :1] - columns["censored"].cumsum(axis=1) + columns["censored"] / 2
        survival = _with_exact_limits(_with_limits(logs, np.sqrt(variance), z), followed, died, confidence)
        for suffix, at_start, amounts in zip(("", "_std_error", "_low", "_high"), (1, 0, 1, 1), survival, strict=True):
            columns[f"survival{suffix}"] = np.hstack([np.full((strata, 1), at_start), amounts[:, :-1]])
            columns[f"survival_end{suffix}"] = amounts

        incidence, variance = _aalen_johansen(sets)
        incidence = np.minimum(incidence, 1)
        with np.errstate(divide="ignore"):
            spared = _with_limits(np.log1p(-incidence), np.nan_to_num(ratio(np.sqrt(variance), 1 - incidence)), z)
        spared = _with_exact_limits(spared, followed, died, confidence)
        return columns | {
            "incidence": incidence,
            "incidence_std_error": spared.std_error,
            "incidence_low": 1 - spared.high,
            "incidence_high": 1 - spared.low,
        }
