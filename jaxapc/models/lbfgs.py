"""Climb a compiled objective with optax's L-BFGS.

The line search runs out here rather than in optax, where it would trace the objective again and compile for seconds.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxapc.base.arrays import Floats


@functools.cache
def _optimiser() -> tuple[Any, Any]:
    import optax

    transform = optax.scale_by_lbfgs(memory_size=20)
    return jax.jit(transform.init), jax.jit(transform.update)


def climb(objective: Callable[[Floats], tuple[float, Floats]], start: Floats, steps: int, flat: float) -> Floats:
    """Stop after `steps`, or once no entry of the gradient exceeds `flat`. Scale the parameters to a unit curvature."""
    begin, update = _optimiser()
    point, state = start, begin(start)
    value, gradient = objective(point)
    for _ in range(steps):
        if not np.abs(gradient).max() > flat:
            break
        direction, state = update(-gradient, state, point)
        step = -np.asarray(direction)
        if not step @ gradient > 0:  # the curvature seen so far is not that of a maximum
            step, state = gradient / max(float(np.linalg.norm(gradient)), 1.0), begin(point)
        for _ in range(30):
            reached, slope = objective(point + step)
            if reached >= value + 1e-4 * step @ gradient - 1e-14 * abs(value) and np.isfinite(slope).all():
                break
            step = step / 3
        else:
            break
        point, value, gradient = point + step, reached, slope
    return point
