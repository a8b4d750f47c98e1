"""What a term can be told about its coefficients b. The solver takes b' precision b / 2 from the log-likelihood."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from jaxapc.models.algebra import Matrix, identity, kronecker


class Prior(Protocol):
    # A distribution settles what the data leave open, and the covariance is the posterior one. A mere penalty only
    # shrinks the estimates, and the covariance is that of the shrunken estimator.
    is_distribution: ClassVar[bool]

    def precision(self, size: int) -> Matrix: ...


@dataclass(frozen=True)
class Independent:
    """The coefficients are independent and normal around zero, as random intercepts are."""

    std_deviation: float = 1.0
    is_distribution: ClassVar[bool] = True

    def precision(self, size: int) -> Matrix:
        return identity(size) / self.std_deviation**2


@dataclass(frozen=True)
class RandomWalk:
    """The coefficients lie on a line or a grid, and their differences along each axis are independent and normal."""

    shape: tuple[int, ...]
    precisions: tuple[float, ...]  # of the differences along each axis
    order: int = 2
    least: float = 0.0  # a precision for every coefficient, which keeps them finite where the data would not
    is_distribution: ClassVar[bool] = True

    def precision(self, size: int) -> Matrix:
        assert size == math.prod(self.shape)
        total = self.least * identity(size)
        for axis, precision in enumerate(self.precisions):
            differences = np.diff(np.eye(self.shape[axis]), self.order, axis=0)
            parts = [identity(length) for length in self.shape]
            parts[axis] = differences.T @ differences
            total = total + precision * kronecker(parts)
        return total


@dataclass(frozen=True)
class Ridge:
    """A penalty on the sum of the squared coefficients."""

    penalty: float
    is_distribution: ClassVar[bool] = False

    def precision(self, size: int) -> Matrix:
        return self.penalty * identity(size)
