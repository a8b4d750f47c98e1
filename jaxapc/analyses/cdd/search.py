"""Find the maximum of the mixture's likelihood, and say honestly whether it was found."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from jaxapc.analyses.cdd.cells import Births, quantiles
from jaxapc.analyses.cdd.terms import COMPONENTS, NAMES, Standardisation, free_parameters, places, polynomial, swapped
from jaxapc.base import runtime
from jaxapc.base.arrays import Flags, Floats
from jaxapc.base.threads import Spread
from jaxapc.models.lbfgs import climb
from jaxapc_kernels.mixture import Tiles, derivatives, level_quadratics, level_sums

_STALLED = "the search stopped short of a maximum"
_MOST_STEPS = 80
_LAST_GAIN = 1e-6  # in log-likelihood
_LAST_STEP = 1e-3  # in any parameter. On a slope that rises without end the gain vanishes, but the step does not.
_NARROWEST = 0.02  # of a component, in standard deviations of all the weights
_FEWEST_BIRTHS = 5  # in a component
_LARGEST = 200.0  # parameter, beyond which mortality is a step function
_DISPLACED = 4.0  # standard errors
# The primary share, then the secondary component's distance below the median and its spread, in robust deviations.
_STARTS = ((0.92, 1.5, 2.2), (0.9, 3.0, 1.0), (0.8, 0.5, 1.7), (0.97, 4.0, 1.5))


class Estimate(NamedTuple):
    parameters: Floats
    value: float
    gradient: Floats
    hessian: Floats
    problem: str | None = _STALLED  # None at a maximum
    steps: int = 0


class Likelihood:
    def __init__(self, tiles: Tiles, births: Births, units: Standardisation) -> None:
        on_gpu = runtime.is_remote(runtime.current_device())
        self.tiles: Tiles = jax.device_put(tiles._replace(blocks=None) if on_gpu else tiles)
        self.z, self.births = units.z(births.covariates), births.by_level
        # Without an outcome the kernel sees each birth die with a probability of a half.
        for_no_outcome = np.log(2) if births.deaths is None else 0
        self.constant = self.births.sum() * (for_no_outcome - np.log(units.grams_scale))

    def at(self, parameters: Floats) -> Estimate:
        if not self.narrowest(parameters) > 0:
            return Estimate(parameters, -np.inf, np.zeros(0), np.zeros(0))
        fixed = self.tiles.z, self.tiles.truncation
        found = np.asarray(
            derivatives(parameters, *fixed, level_sums(level_quadratics(parameters, *fixed), self.tiles))
        )
        value = found[0, 0] + self.constant if np.isfinite(found).all() else -np.inf
        return Estimate(parameters, float(value), found[0, 1:], found[1:, 1:])

    def narrowest(self, parameters: Floats) -> float:
        """Return the least standard deviation over the covariate's range."""
        found = []
        low, high = self.z[0], self.z[-1]
        for a, b, c in parameters[6:9].tolist(), parameters[18:21].tolist():
            turn = min(max(-b / (2 * c), low), high) if c > 0 else low
            found += [a + z * (b + z * c) for z in (low, turn, high)]
        return float(min(found))

    def primary_births(self, parameters: Floats) -> float:
        return float(special.expit(polynomial(parameters, "mixing", "logit_share", self.z)) @ self.births)

    def degeneracy(self, parameters: Floats, at_end: bool) -> str | None:
        primary = self.primary_births(parameters)
        if min(primary, self.births.sum() - primary) < _FEWEST_BIRTHS:
            return "a component collapsed: it holds almost no births"
        # One birth at the edge of the covariate's range is enough to pull a quadratic deviation to zero.
        if self.narrowest(parameters) < (_NARROWEST if at_end else _NARROWEST / 20):
            return (
                "a component collapsed: its standard deviation went to zero, as it does on heaped weights or "
                "a lone birth"
            )
        if np.abs(parameters).max() > _LARGEST:
            return "a parameter grew without end, as when a component has too few deaths"
        return None


def newton(likelihood: Likelihood, start: Floats, free: Flags, last_gain: float = _LAST_GAIN) -> Estimate:
    """Take damped Newton steps on the exact Hessian.

    Directions of the wrong curvature are climbed as if it were right.
    """
    here, damping = likelihood.at(start), 0.0
    if not np.isfinite(here.value):
        return here
    block = np.ix_(free, free)
    for steps in range(_MOST_STEPS):
        gradient, information = here.gradient[free], -here.hessian[block]
        scale = np.sqrt(np.abs(np.diag(information)) + 1e-3)
        curvatures, axes = np.linalg.eigh(information / np.outer(scale, scale))
        along = axes.T @ (gradient / scale)
        sizes = np.abs(curvatures) + 1e-12
        step = axes @ (along / sizes) / scale
        if (gain := gradient @ step / 2) < last_gain:
            if curvatures[0] > 1e-9 and np.abs(step).max() < _LAST_STEP * (last_gain / _LAST_GAIN) ** 0.5:
                parameters = here.parameters.copy()
                parameters[free] += step
                return Estimate(
                    parameters,
                    here.value + gain,
                    here.gradient,
                    here.hessian,
                    likelihood.degeneracy(parameters, True),
                    steps,
                )
            if gain < 1e-3 * _LAST_GAIN:
                flat = "the likelihood is flat in some direction, as when a component has too few deaths"
                return here._replace(problem=likelihood.degeneracy(here.parameters, True) or flat, steps=steps)
        for _ in range(14):
            step = axes @ (along / (sizes + damping)) / scale
            parameters = here.parameters.copy()
            parameters[free] += step / max(np.abs(step).max() / 2, 1)
            trial = likelihood.at(parameters)
            if trial.value > here.value - 1e-14 * abs(here.value):
                break
            damping = max(6 * damping, 0.02)
        else:
            break
        here, damping = trial, damping / 8 if damping > 1e-4 else 0.0
        if problem := likelihood.degeneracy(here.parameters, False):
            return here._replace(problem=problem, steps=steps)
    return here._replace(problem=likelihood.degeneracy(here.parameters, True) or here.problem, steps=_MOST_STEPS)


def maximise(likelihood: Likelihood, start: Floats, free: Flags, last_gain: float = _LAST_GAIN) -> Estimate:
    """Where Newton's steps stall, L-BFGS takes over for a while, and Newton finishes."""
    found = newton(likelihood, start, free, last_gain)
    if found.problem != _STALLED or not np.isfinite(found.value):
        return found
    scale = free / np.sqrt(np.abs(np.diag(found.hessian)) + 1)

    def objective(change: Floats) -> tuple[float, Floats]:
        there = likelihood.at(found.parameters + scale * change)
        return there.value, scale * there.gradient if np.isfinite(there.value) else scale

    return newton(
        likelihood, found.parameters + scale * climb(objective, np.zeros(len(scale)), 60, 1e-4), free, last_gain
    )


def _starts(births: Births, units: Standardisation) -> Iterator[Floats]:
    low, middle, high = quantiles(units.weight(births.grams), births.births, [0.25, 0.5, 0.75])
    spread = max((high - low) / 1.349, 0.2)
    for share, distance, width in _STARTS:
        start = np.zeros(len(NAMES))
        start[[0, 3, 6, 15, 18]] = (
            special.logit(share),
            middle,
            0.9 * spread,
            middle - distance * spread,
            width * spread,
        )
        if births.deaths is not None:
            level = special.logit(births.deaths.sum() / births.births.sum())
            for component, terms in zip(COMPONENTS, ((level - 1.3, -0.5, 0.2), (level + 0.5, -1.5, 0.5)), strict=True):
                start[places(component, "mortality", "1", "x", "x^2")] = terms
        yield start


def _best_first(estimates: list[Estimate]) -> list[Estimate]:
    """Order the end points with maxima before failures, and give each only once."""
    ranked = sorted(estimates, key=lambda estimate: (estimate.problem is not None, -estimate.value))
    return [e for i, e in enumerate(ranked) if not i or not abs(e.value - ranked[i - 1].value) < 1e-2]


def _displaced(likelihood: Likelihood, best: Estimate, free: Flags) -> Iterator[Floats]:
    """Yield starts in search of rival maxima, which arise where the components can trade the deaths of light births.

    Each moves one mortality term of the smaller component either way, and the rest as the curvature has them follow.
    """
    covariance = np.zeros_like(best.hessian)
    covariance[np.ix_(free, free)] = np.linalg.pinv(-best.hessian[np.ix_(free, free)])
    smaller = COMPONENTS[int(2 * likelihood.primary_births(best.parameters) >= likelihood.births.sum())]
    for i in places(smaller, "mortality", "1", "x", "x^2", "z", "x*z"):
        if covariance[i, i] > 0:
            step = _DISPLACED * covariance[i] / np.sqrt(covariance[i, i])
            yield from (best.parameters - step, best.parameters + step)


def _larger_first(likelihood: Likelihood, end: Estimate) -> Estimate:
    if 2 * likelihood.primary_births(end.parameters) >= likelihood.births.sum():
        return end
    return likelihood.at(swapped(end.parameters))._replace(problem=end.problem, steps=end.steps)


def search(
    exact: Likelihood, coarse: Likelihood, births: Births, units: Standardisation, free: Flags, spread: Spread
) -> list[Estimate]:
    """Return every distinct end point, the best maximum first.

    The starts are tried on coarse cells, at first without the covariate, and what they find is finished on exact ones.
    """
    constant = free & free_parameters(0, True)
    starts = list(_starts(births, units))
    rough = _best_first([*spread(lambda start: newton(coarse, start, constant, 1e-3), starts)])
    if (free != constant).any():
        origins = [estimate.parameters for estimate in rough if not estimate.problem]
        rough = _best_first([*spread(lambda origin: maximise(coarse, origin, free, 1e-3), [*origins, starts[0]])])
    if not rough[0].problem:
        probes = spread(lambda start: newton(coarse, start, free, 1e-3), list(_displaced(coarse, rough[0], free)))
        rough = _best_first([*rough, *probes])
    near = [e.parameters for e in rough if not e.problem and e.value > rough[0].value - 10]
    ends = [maximise(exact, origin, free) for origin in near]
    if all(end.problem for end in ends):
        ends += [maximise(exact, start, free) for start in starts]
    return [_larger_first(exact, end) for end in _best_first(ends)]
