"""Limits for estimates that rest on a level with very few events, where Wald's are wrong.

Each such level's part of the Wald variance is replaced by the distance to its exact limit (Zou and Donner 2008).
"""

from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Floats

FEW_EVENTS = 5  # or births without the event. With this many, Wald's limits for a ratio cover well.
_NEGLIGIBLE = 0.05  # a share by which an interval's reach may change and be left as it is


class RareLevels(NamedTuple):
    """The levels with few events. Each has a column of `directions`, and a value in the other arrays."""

    directions: Floats  # how the coefficients move as the level's own rate does, on the link scale
    std_errors: Floats  # of that rate, by Wald
    below: Floats  # the distances to its exact limits
    above: Floats
    rates: Floats  # on the link scale

    @classmethod
    def none(cls, size: int) -> "RareLevels":
        return cls(np.empty((size, 0)), *np.empty((4, 0)))

    def reach(self, loadings: Floats, half: Floats, quantile: float) -> tuple[Floats, Floats]:
        """How far intervals reach below and above their estimates, in place of the Wald half-widths `half`.

        `loadings` are the estimates' rows times the `directions`, and `quantile` is that of the normal.
        """
        rest = np.maximum(half**2 - loadings**2 @ (quantile * self.std_errors) ** 2, 0)
        rising, falling = np.maximum(loadings, 0) ** 2, np.minimum(loadings, 0) ** 2
        below = np.sqrt(rest + rising @ self.below**2 + falling @ self.above**2)
        above = np.sqrt(rest + rising @ self.above**2 + falling @ self.below**2)
        return where_it_matters(half, below, above)

    def for_test(self, loadings: Floats, estimates: Floats, covariance: Floats, quantile: float) -> Floats | None:
        """The covariance under which a Wald test agrees with those limits, or None if the plain one nearly does."""
        must_fall = np.linalg.solve(covariance, estimates) @ loadings > 0  # for the estimates to come nearer to zero
        excess = np.maximum((np.where(must_fall, self.below, self.above) / quantile) ** 2 - self.std_errors**2, 0)
        added = (loadings * excess) @ loadings.T
        return covariance + added if (added.diagonal() > 2 * _NEGLIGIBLE * covariance.diagonal()).any() else None


def where_it_matters(half: Floats, below: Floats, above: Floats) -> tuple[Floats, Floats]:
    """The corrected reach of each interval, or its Wald half-width where the two hardly differ."""
    matters = np.maximum(np.abs(below - half), np.abs(above - half)) > _NEGLIGIBLE * half
    return np.where(matters, below, half), np.where(matters, above, half)
