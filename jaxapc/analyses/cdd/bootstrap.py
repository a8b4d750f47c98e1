"""Refit resampled counts, and make bias-corrected percentile intervals."""

import copy
from functools import partial

import numpy as np
from scipy import special

from jaxapc.analyses.cdd.cells import Births
from jaxapc.analyses.cdd.curves import Curves
from jaxapc.analyses.cdd.search import Likelihood, newton
from jaxapc.analyses.cdd.terms import Standardisation, swapped
from jaxapc.base.arrays import Flags, Floats
from jaxapc.base.progress import progress
from jaxapc.engine.running.runner import Runner
from jaxapc.models.inference import critical_value
from jaxapc_kernels.mixture import Tiles, resampled

_REPLICATES_PER_TASK = 20
_LAST_GAIN = 1e-3  # one more Newton step follows, which leaves an error of about a thousandth of a standard error


def _refit(
    cells: tuple[Tiles, Births, Standardisation],
    start: Floats,
    free: Flags,
    curves: Curves,
    stream: tuple[int, int],
    numbers: range,
) -> list[Floats]:
    """Return the parameters and curves of each replicate that converged."""
    whole, found = Likelihood(*cells), []
    for number in numbers:
        likelihood = copy.copy(whole)
        likelihood.tiles = whole.tiles._replace(births=resampled(whole.tiles, np.array([*stream, number])))
        estimate = newton(likelihood, start, free, _LAST_GAIN)
        if not estimate.problem:
            larger = 2 * whole.primary_births(estimate.parameters) >= whole.births.sum()
            parameters = estimate.parameters if larger else swapped(estimate.parameters)
            found.append(np.concatenate([parameters, curves(parameters)]))
    return found


def replicates(
    cells: tuple[Tiles, Births, Standardisation],
    start: Floats,
    free: Flags,
    curves: Curves,
    stream: tuple[int, int],
    count: int,
    runner: Runner,
) -> Floats:
    tasks = [range(i, min(i + _REPLICATES_PER_TASK, count)) for i in range(0, count, _REPLICATES_PER_TASK)]
    found: list[Floats] = []
    with progress("Bootstrap", count) as show:
        for task, some in zip(
            tasks, runner.map(partial(_refit, cells, start, free, curves, stream), tasks), strict=True
        ):
            found += some
            show(task.stop, f"{task.stop - len(found)} failed")
    return np.array(found)


def bias_corrected(draws: Floats, estimates: Floats, confidence: float) -> tuple[Floats, Floats]:
    """Return Efron's (1981) limits for each column of `draws`."""
    count, ordered = len(draws), np.sort(draws, axis=0)
    below = ((draws < estimates).sum(axis=0) + (draws <= estimates).sum(axis=0)) / (2 * count)
    bias = special.ndtri(np.clip(below, 0.5 / count, 1 - 0.5 / count))

    def limit(normal: float) -> Floats:
        place = np.clip((count + 1) * special.ndtr(2 * bias + normal) - 1, 0, count - 1)
        low, high = (np.take_along_axis(ordered, side(place).astype(int)[None], 0)[0] for side in (np.floor, np.ceil))
        return np.asarray(low + (place % 1) * (high - low))

    z = critical_value(confidence)
    return limit(-z), limit(z)
