"""Whether some groups' observed rates differ at all."""

from typing import Any

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, Ints
from jaxapc.models.inference import chi_square_test
from jaxapc.models.rates import Rates

_FEWEST_EXPECTED = 5  # events and survivors in every group, for the chi-square distribution to hold
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWN_COUNTS = 1999, 39, 2_000_000  # tables, and the counts in all of them
_MOST_HYPERGEOMETRIC = 10**9 - 1  # NumPy's limit
_MOST_COVARIANCES = 1000  # groups


def equal_rates(rates: Rates) -> dict[str, Any] | None:
    """Test that the crude rates which have limits are all the same. It needs two, and some events."""
    used = np.flatnonzero(rates.limits.high > 0)
    exposure = rates.counted[1][used]
    events = rates.rate[used] * exposure  # in a survey, those of a simple sample with the same rates
    if len(used) < 2 or not events.any() or (rates.binomial and (rates.rate[used] >= 1).all()):
        return None
    pooled = events.sum() / exposure.sum()
    is_sparse = exposure.min() * (min(pooled, 1 - pooled) if rates.binomial else pooled) < _FEWEST_EXPECTED
    statistic = float(_deviance(events, exposure, rates.binomial))
    test: dict[str, Any] = {"kind": "likelihood ratio", **chi_square_test(statistic, len(used) - 1)}
    if is_sparse:
        test |= {"kind": "simulated likelihood ratio", "p_value": _simulated_p(events, exposure, rates.binomial)}
    if rates.errors and rates.errors.units:
        by_design = _rao_scott(rates, used)
        # A few events show too little of how units vary, and cannot be surer than if they were independent.
        if by_design and not (is_sparse and test["p_value"] > by_design["p_value"]):
            test = by_design
    return test | {"groups": len(used)}


def _deviance(events: Floats | Ints, exposure: Floats | Ints, binomial: bool) -> Floats:
    """Return the likelihood ratio statistic of each table along the last axis."""
    expected = exposure * (events.sum(axis=-1, keepdims=True) / exposure.sum())
    terms = special.rel_entr(events, expected)
    if binomial:
        terms += special.rel_entr(np.maximum(exposure - events, 0), exposure - expected)
    return np.asarray(2 * terms.sum(axis=-1))


def _simulated_p(events: Floats, exposure: Floats, binomial: bool) -> float:
    """Deal the events out at random, from a fixed seed, and see how often the groups differ as much."""
    rng, counts = np.random.default_rng(0), np.rint(events).astype(np.int64)
    draws = int(np.clip(_DRAWN_COUNTS // len(counts), _FEWEST_DRAWS, _MOST_DRAWS))
    binomial = binomial and exposure.sum() + len(exposure) < _MOST_HYPERGEOMETRIC
    births = np.maximum(np.rint(exposure), 1).astype(np.int64)
    sizes = births if binomial else exposure

    def drawn(count: int) -> Ints:
        if binomial:
            return rng.multivariate_hypergeometric(births, int(counts.sum()), count)
        return rng.multinomial(counts.sum(), exposure / exposure.sum(), count)

    step = max(_DRAWN_COUNTS // len(counts), 1)
    simulated = np.hstack([_deviance(drawn(min(step, draws - i)), sizes, binomial) for i in range(0, draws, step)])
    observed = _deviance(counts, sizes, binomial)
    p = (1 + int((simulated >= observed - 1e-7).sum())) / (1 + draws)
    if draws < _MOST_DRAWS and observed > simulated.max() > simulated.min():  # over so many groups it is nearly normal
        return min(p, float(special.stdtr(draws - 1, (simulated.mean() - observed) / simulated.std(ddof=1))))
    return p


def _rao_scott(rates: Rates, used: Ints) -> dict[str, Any] | None:
    """Divide Pearson's sum of squares by what the design expects of it, and refer that to F (Rao and Scott 1984).

    It is None if the units show no variance.
    """
    from scipy import sparse

    assert rates.errors
    share, rate = rates.exposure[used] / rates.exposure[used].sum(), rates.rate[used]
    inflation, df = (each[used] for each in rates.leverage.of_rates())
    working = share * rates.leverage.totals()[0][used]
    own = working * (1 - share)
    df_groups = own.sum() ** 2 / (working**2 @ (1 - 2 * share) + (working @ share) ** 2)
    if len(used) <= _MOST_COVARIANCES:
        units, influence = rates.influence()
        units = units.within(used)
        covariance = units.covariance(units.totals(influence, len(used), 1 << 12), sparse.eye_array(len(used)).tocsr())
        lift = np.sqrt(share)[:, None] * (np.eye(len(used)) - share) * np.sqrt(inflation)
        centred = lift @ covariance @ lift.T
        expected = centred.trace()
        df_groups = min(df_groups, expected**2 / max((centred**2).sum(), 1e-300))
    else:
        expected = (share * (1 - share)) @ (rates.variance[used] * inflation)
    if expected < 1e-12 * own.sum():
        return None
    df_design = df_groups * (rates.errors.df or max((rates.errors.count or 0) - 1, 1))
    df_units = 1 / max((own**2 / df).sum() / own.sum() ** 2, 1 / df_design)
    statistic = share @ (rate - share @ rate) ** 2 / expected
    p = float(special.fdtrc(df_groups, df_units, statistic))
    return {"kind": "Rao-Scott F", "statistic": statistic, "df": df_groups, "df_denominator": df_units, "p_value": p}
