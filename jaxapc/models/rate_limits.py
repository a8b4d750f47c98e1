"""Limits that hold for small counts: of a rate, and of the ratio and the difference of two."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, ratio


class Limited(NamedTuple):
    """Estimates with their limits."""

    estimate: Floats
    low: Floats
    high: Floats


def exact_limits(events: Floats, exposure: Floats, binomial: bool, tail: float) -> tuple[Floats, Floats]:
    """Clopper and Pearson's for births, and Garwood's for person-time. `tail` lies beyond each limit."""
    some = np.where(events > 0, events, 1)
    if binomial:
        spared = np.maximum(exposure - events, 0)
        high = np.where(spared > 0, special.betaincinv(events + 1, np.where(spared > 0, spared, 1), 1 - tail), 1)
        return np.where(events > 0, special.betaincinv(some, spared + 1, tail), 0), high
    low = np.where(events > 0, special.gammaincinv(some, tail), 0)
    return ratio(low, exposure), ratio(special.gammaincinv(events + 1, 1 - tail), exposure)


def fay_feuer(rate: Floats, variance: Floats, largest: Floats, tail: float) -> tuple[Floats, Floats]:
    """Gamma limits for a weighted sum of counts. `largest` is the most that one more event could add."""
    low = special.gammaincinv(ratio(rate**2, variance), tail) * ratio(variance, rate)
    top, spread = rate + largest, variance + largest**2
    return np.where(rate == 0, 0, low), special.gammaincinv(ratio(top**2, spread), 1 - tail) * ratio(spread, top)


def difference_limits(own: Limited, base: Limited) -> tuple[Floats, Floats]:
    """Return limits of `own - base` from those of each, by recovering their variances (Zou and Donner 2008)."""
    difference = own.estimate - base.estimate
    return (
        difference - np.hypot(own.estimate - own.low, base.high - base.estimate),
        difference + np.hypot(own.high - own.estimate, base.estimate - base.low),
    )


def ratio_limits(own: Limited, base: Limited) -> tuple[Floats, Floats]:
    """Return the ratios R at which a limit of `own - R * base` is zero (Donner and Zou 2012)."""
    product = own.estimate * base.estimate

    def root(own_limit: Floats, base_limit: Floats) -> tuple[Floats, Floats, Floats]:
        """R solves a R^2 - 2 product R + c = 0. Its two roots are c / q and q / a, without cancellation."""
        a, c = base_limit * (2 * base.estimate - base_limit), own_limit * (2 * own.estimate - own_limit)
        return a, c, product + np.sqrt(np.maximum(product**2 - a * c, 0))

    with np.errstate(all="ignore"):
        _, c, q = root(own.low, base.high)
        low = np.where(own.low == 0, 0, c / q)
        a, _, q = root(own.high, base.low)
        known = np.where((base.estimate > 0) & (base.high >= 0), 1, np.nan)
        return low * known, q / a * known
