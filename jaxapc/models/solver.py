"""Maximum likelihood by Moore-Penrose Newton steps, so that a model may have any number of null directions."""

from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np

from jaxapc.base.arrays import Flags, Floats
from jaxapc.errors import ModelError
from jaxapc.models.algebra import Lift, Matrix, compact, dense, independent, inverse, null_space, solve
from jaxapc.models.data import Data, LinearPredictor, Point
from jaxapc.models.design import Design
from jaxapc.models.few_events import RareLevels
from jaxapc.models.small_sample import ClusterLeverage
from jaxapc_kernels.glm import derivatives

MOST_ITERATIONS = 100
_LAST_MOVE = 1e-8  # of any cell's predictor. Under separation some predictor moves by about 1 at every step.
_LAST_ERROR = 1e-7  # of the log-likelihood, which errs by less than the last step's gain times its move

Found = TypeVar("Found")
# A fit in progress. It yields each predictor that it needs the likelihood at, so that fits can share their passes.
Steps: TypeAlias = Generator[LinearPredictor, Point, Found]


class SeparationError(ModelError):
    """The likelihood rises without end along `direction`, which takes the rates of so many `cells` to a boundary."""

    def __init__(self, direction: Floats, cells: int) -> None:
        super().__init__("The likelihood has no finite maximum: the model can fit some cells perfectly.")
        self.direction, self.cells = direction, cells

    def __reduce__(self) -> tuple[type, tuple[Floats, int]]:
        return SeparationError, (self.direction, self.cells)


@dataclass(frozen=True)
class Fit:
    """The maximum of a likelihood. Slopes are per unit of their covariate, which is centred at `data.centre`."""

    data: Data
    design: Design
    coefficients: Floats  # of all solutions, the shortest
    covariance: Floats
    null: Floats  # (coefficients, directions), orthonormal in `units`: the changes that leave every fitted value
    point: Point
    rank: int
    parameters: float  # the rank, or under a penalty the effective number
    converged: bool
    # What limits and tests need where the numbers are small. `Uncertainty` adds them.
    clusters: ClusterLeverage | None = None
    rare: RareLevels | None = None

    @property
    def deviance(self) -> float:
        return self.data.deviance(self.point.value)

    @property
    def df_residual(self) -> float:
        return len(self.data) - self.parameters

    @property
    def units(self) -> Floats:
        """What the coefficients are multiplied by in the solver, where covariates are standardised."""
        return np.concatenate([np.ones(self.design.width), self.data.scale])

    def is_estimable(self, rows: Matrix) -> Flags:
        rows = rows * (1 / self.units)
        largest = dense(abs(rows).max(axis=1)).ravel()
        return np.asarray(np.abs(rows @ self.null).max(axis=1, initial=0) <= 1e-6 * largest + 1e-12)

    def pinned(self, constraints: Floats, values: Floats | float = 0.0) -> "Fit":
        """The solution on which `constraints @ coefficients == values`. There is one for each null direction."""
        shift = self.null @ np.linalg.inv(constraints @ self.null)
        projected = self.covariance - shift @ (constraints @ self.covariance)
        return replace(
            self,
            coefficients=self.coefficients - shift @ (constraints @ self.coefficients - values),
            covariance=projected - (projected @ constraints.T) @ shift.T,
            null=self.null[:, :0],
        )


class _Newton:
    """Solves on independent columns and projects off the null space, which gives the Moore-Penrose solution."""

    def __init__(self, data: Data, design: Design, penalty: Matrix | None, null: Floats, start: Point) -> None:
        self.data, self.design, self.penalty = data, design, penalty
        self._latest = start.curvature, design.compact_information(start)
        self.columns = independent(null, self._latest[1].diagonal())
        self.lift = Lift(null, self.columns)
        if penalty is not None:
            self.penalty = compact(self.lift.transposed(self.lift.transposed(penalty).T))

    def predictor(self, reduced: Floats) -> LinearPredictor:
        return self.design.predictor(self.lift @ reduced)

    def at(self, reduced: Floats) -> Steps[tuple[Point, float]]:
        point = yield self.predictor(reduced)
        return point, point.value - float(reduced @ self.pull(reduced)) / 2

    def pull(self, reduced: Floats) -> Floats:
        return np.zeros(len(reduced)) if self.penalty is None else np.asarray(self.penalty @ reduced)

    def information(self, point: Point) -> Matrix:
        if point.curvature is not self._latest[0]:
            self._latest = point.curvature, self.design.compact_information(point)
        return self._latest[1][self.columns][:, self.columns]

    def curvature(self, point: Point) -> Matrix:
        information = self.information(point)
        return information if self.penalty is None else information + self.penalty

    def solve(self, point: Point, right: Floats) -> Floats:
        return solve(self.curvature(point), right)

    def first(self, start: Point) -> Steps[tuple[Floats, Point, float]]:
        """A weighted least-squares step from `start`, unless that is worse than the overall rate."""
        reduced = self.solve(start, (self.design.moments(start) + self.design.score(start))[self.columns])
        point, objective = yield from self.at(reduced)
        if self.data.family.is_least_squares or point.value >= self.data.null_value:
            return reduced, point, objective
        overall = self.data.at_overall_rate
        reduced = self.solve(overall, self.design.moments(overall)[self.columns])
        return reduced, *(yield from self.at(reduced))

    def largest_move(self, step: Floats) -> float:
        by_pattern, slopes = self.predictor(step)
        return float(np.abs(by_pattern).max() + np.abs(slopes) @ self.data.reach)

    def check_separation(self, step: Floats) -> None:
        """A step that moves only cells without events downwards, or cells of only events upwards, proves it."""
        change = self.predictor(step)
        largest, resisted, _ = self.data.moves(change, least=np.inf)
        if largest > 0.1 and resisted < 1e-6 * largest:
            raise SeparationError(self.lift @ step, self.data.moves(change, least=1e-4 * largest)[2])


def together(data: Data, fits: Sequence[Steps[Fit]]) -> list[Fit]:
    """Take fits of the same data to their ends, with one pass over the data for each round of steps."""
    done: dict[int, Fit] = {}
    wanted = {i: next(steps) for i, steps in enumerate(fits)}
    while wanted:
        for i, point in zip(list(wanted), data.sums(derivatives, list(wanted.values())), strict=True):
            try:
                wanted[i] = fits[i].send(point)
            except StopIteration as end:
                done[i] = end.value
                del wanted[i]
    return [done[i] for i in range(len(fits))]


def _start(data: Data, design: Design) -> Point:
    """Start from the fit to a sample, if there is one, so that few passes over all the records remain."""
    if data.sample is not None:
        with suppress(ModelError):
            rough = fit_glm(data.sample, design, deviance_only=True)
            if rough.converged:
                return data.at(rough.point.by_pattern, rough.point.slopes)
    return data.at_own_rates


def fit_glm(data: Data, design: Design, start: Point | None = None, deviance_only: bool = False) -> Fit:
    return together(data, [newton_steps(data, design, start, deviance_only)])[0]


def newton_steps(data: Data, design: Design, start: Point | None = None, deviance_only: bool = False) -> Steps[Fit]:
    """Maximise the log-likelihood, less the penalty of any priors that the design's terms carry.

    Priors that are distributions settle null directions. A ridge's solution lies in the row space already.
    """
    start = start or _start(data, design)
    gram = design.compact_information(data.unweighted)
    penalty = design.precision() if design.priors else None
    is_posterior = penalty is not None and all(prior.is_distribution for prior in design.priors)
    if penalty is not None and is_posterior:
        gram = gram + penalty / abs(penalty).max()
    null = null_space(gram)
    newton = _Newton(data, design, penalty, null, start)
    try:
        reduced, point, converged = yield from _iterate(newton, start, deviance_only)
        covariance = inverse(newton.curvature(point))
    except np.linalg.LinAlgError:
        raise ModelError(
            "Some fitted rates are so close to 0 or 1 that the model has no standard errors. Merge the levels with few "
            "events, or fit fewer terms."
        ) from None
    parameters = float(len(reduced))
    if penalty is not None:
        hat = covariance @ newton.information(point)
        parameters = float(np.trace(hat))
        if not is_posterior:
            covariance = hat @ covariance
    coefficients, covariance = newton.lift @ reduced, newton.lift @ (newton.lift @ covariance).T
    coefficients[design.width :] /= data.scale
    covariance[design.width :] /= data.scale[:, None]
    covariance[:, design.width :] /= data.scale
    return Fit(data, design, coefficients, covariance, null, point, len(reduced), parameters, converged)


def _iterate(newton: _Newton, start: Point, deviance_only: bool) -> Steps[tuple[Floats, Point, bool]]:
    reduced, point, objective = yield from newton.first(start)
    for iteration in range(MOST_ITERATIONS):
        gradient = newton.design.score(point)[newton.columns] - newton.pull(reduced)
        step = newton.solve(point, gradient)
        move, gain = newton.largest_move(step), float(gradient @ step) / 2
        if move < _LAST_MOVE or (deviance_only and gain * move < _LAST_ERROR):
            if newton.penalty is None:
                point = point._replace(value=point.value + gain)
            return reduced + step, point, True
        if iteration >= 8 and newton.penalty is None and not newton.data.family.is_least_squares:
            newton.check_separation(step)
        for _ in range(40):
            trial, reached = yield from newton.at(reduced + step)
            if reached >= objective - 1e-12 * abs(objective):  # false for NaN
                break
            step = step / 2
        else:
            break
        reduced, point, objective = reduced + step, trial, reached
    return reduced, point, False
