"""The families of likelihood. Everything that differs between them is here, so no other code asks which one it has.

Options and saved results read this module too, so it imports JAX and SciPy only where a fit needs them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from jaxapc.base.arrays import Floats, ratio

# The families that each command offers.
RegressFamily: TypeAlias = Literal["poisson", "logistic", "negative-binomial"]
ApcFamily: TypeAlias = Literal["poisson", "logistic", "gaussian"]
DecomposeFamily: TypeAlias = Literal["poisson", "logistic"]

FAMILIES: dict[str, "Family"] = {}  # by name. A class joins by having one.


@dataclass(frozen=True)
class Family(ABC):
    """A likelihood for the events of a cell, given its exposure and a linear predictor `eta`.

    A method that takes `xp` serves the host with NumPy, and the kernels with jax.numpy.
    """

    name: ClassVar[str]
    method: ClassVar[str]  # completes "Events were modelled by"
    ratio_name: ClassVar[str]  # what exp(effect) is
    is_canonical: ClassVar[bool] = False  # the score is then the events less those expected
    is_binomial: ClassVar[bool] = False  # the exposure is births, and the mean a probability
    has_log_link: ClassVar[bool] = False
    is_least_squares: ClassVar[bool] = False  # the variance is estimated from the residuals
    needs_rows: ClassVar[bool] = False  # the likelihood is that of a table's rows, which cannot be added up

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            FAMILIES[cls.name] = cls()

    @abstractmethod
    def link(self, mean: Any) -> Floats:
        """The predictor at which one unit of exposure expects `mean` events."""

    @abstractmethod
    def mean(self, eta: Any, xp: ModuleType = np) -> Any:
        """The events that one unit of exposure expects."""

    @abstractmethod
    def slope(self, eta: Any, xp: ModuleType = np) -> Any:
        """The derivative of `mean`."""

    @abstractmethod
    def variance(self, mean: Any) -> Any:
        """The variance of the events of one unit of exposure."""

    @abstractmethod
    def log_likelihood(self, eta: Any, events: Any, exposure: Any) -> Any:
        """Each cell's log-likelihood in JAX, without the terms that hold no parameter."""

    @abstractmethod
    def constants(self, events: Floats, exposure: Floats) -> tuple[float, float]:
        """The sum of `log_likelihood` for a perfect fit, and the sum of the terms that it leaves out."""

    def inverse_link(self, eta: Any) -> Floats:
        """`mean` on the host, where a limit far out may overflow."""
        with np.errstate(over="ignore"):
            return np.asarray(self.mean(np.asarray(eta)))

    def scores(self, eta: Floats, events: Floats, exposure: Floats) -> Floats:
        """The derivative of each cell's log-likelihood by its predictor."""
        mean = self.inverse_link(eta)
        residuals = events - exposure * mean
        if self.is_canonical:
            return residuals
        return residuals * np.nan_to_num(ratio(self.slope(eta), self.variance(mean)))

    def starting_predictor(self, events: Floats, exposure: Floats) -> Floats:
        """Each cell's own rate on the link scale, shrunk a little towards the overall rate so that it is finite."""
        overall = events.sum() / exposure.sum()
        return self.link((events + 0.5) / (exposure + 0.5 / overall))

    def away_from_limits(self, events: Any, exposure: Any) -> dict[float, Any]:
        """For each mean that needs an infinite predictor, the amount that keeps a cell's estimate from it."""
        return {0.0: events}

    def moves(self, change: Floats, events: Any, exposure: Any, least: float) -> tuple[float, float, int]:
        """How a change in the cells' predictors bears on separation.

        Returns its largest size; its largest size in a cell whose likelihood would fall in the end; and the number of
        other cells that it moves by more than `least`.
        """
        free = np.zeros(len(change), bool)
        for limit, amounts in self.away_from_limits(events, exposure).items():
            towards = change > 0 if limit else change < 0
            free |= towards & (amounts == 0)
        size = np.abs(change)
        return float(size.max()), float(size[~free].max(initial=0)), int((free & (size > least)).sum())


class Poisson(Family):
    name = "poisson"
    method = "Poisson regression, with the log of the exposure as an offset"
    ratio_name = "rate ratio"
    is_canonical = True
    has_log_link = True

    def link(self, mean: Any) -> Floats:
        return np.asarray(np.log(mean))

    def mean(self, eta: Any, xp: ModuleType = np) -> Any:
        return xp.exp(eta)

    def slope(self, eta: Any, xp: ModuleType = np) -> Any:
        return xp.exp(eta)

    def variance(self, mean: Any) -> Any:
        return mean

    def log_likelihood(self, eta: Any, events: Any, exposure: Any) -> Any:
        from jaxapc_kernels import glm

        return glm.poisson(eta, events, exposure)

    def constants(self, events: Floats, exposure: Floats) -> tuple[float, float]:
        from scipy import special

        y, n = events[events != 0], exposure[events != 0]
        return (y * np.log(y / n) - y).sum(), (y * np.log(n) - special.gammaln(y + 1)).sum()


class NegativeBinomial(Poisson):
    """At its maximum it is a weighted Poisson model, and negative_binomial.py finds the weights."""

    name = "negative-binomial"
    method = (
        "negative binomial regression on the rows of the table, with the log of the exposure as an offset and a "
        "variance of mean + mean^2 / theta"
    )
    needs_rows = True


class Gaussian(Poisson):
    """Least squares on log rates. In its likelihood the events are the observations, and the exposure their weights."""

    name = "gaussian"
    method = "least squares on log rates"
    is_least_squares = True

    def log_likelihood(self, eta: Any, events: Any, exposure: Any) -> Any:
        from jaxapc_kernels import glm

        return glm.gaussian(eta, events, exposure)

    def constants(self, events: Floats, exposure: Floats) -> tuple[float, float]:
        return 0.0, 0.0

    def starting_predictor(self, events: Floats, exposure: Floats) -> Floats:
        return np.zeros(len(events))


class Binomial(Family):
    """What all models of a probability share. A subclass gives `link`, `mean` and `slope`."""

    is_binomial = True

    def variance(self, mean: Any) -> Any:
        return mean * (1 - mean)

    def log_likelihood(self, eta: Any, events: Any, exposure: Any) -> Any:
        import jax.numpy as jnp

        risk = jnp.clip(self.mean(eta, jnp), 1e-150, 1 - 1e-16)
        return events * jnp.log(risk) + (exposure - events) * jnp.log1p(-risk)

    def constants(self, events: Floats, exposure: Floats) -> tuple[float, float]:
        from scipy import special

        y, n = events[events != 0], exposure[events != 0]
        saturated = y * np.log(y / n) + special.xlog1py(n - y, -y / n)
        return saturated.sum(), (-np.log1p(n) - special.betaln(y + 1, n - y + 1)).sum()

    def away_from_limits(self, events: Any, exposure: Any) -> dict[float, Any]:
        return {0.0: events, 1.0: np.abs(exposure - events)}


class Logistic(Binomial):
    name = "logistic"
    method = "logistic regression"
    ratio_name = "odds ratio"
    is_canonical = True

    def link(self, mean: Any) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(mean) - np.log1p(-mean))

    def mean(self, eta: Any, xp: ModuleType = np) -> Any:
        return 1 / (1 + xp.exp(-eta))

    def slope(self, eta: Any, xp: ModuleType = np) -> Any:
        small = xp.exp(-xp.abs(eta))
        return small / (1 + small) ** 2

    def log_likelihood(self, eta: Any, events: Any, exposure: Any) -> Any:
        from jaxapc_kernels import glm

        return glm.logistic(eta, events, exposure)


POISSON, LOGISTIC, GAUSSIAN = FAMILIES["poisson"], FAMILIES["logistic"], FAMILIES["gaussian"]
