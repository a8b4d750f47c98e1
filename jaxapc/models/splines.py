"""Natural cubic splines and their knots, after Carstensen (2007)."""

import numpy as np

from jaxapc.base.arrays import Floats
from jaxapc.base.messages import Message, mention
from jaxapc.errors import OptionError
from jaxapc.language.options import numbers_of

DEFAULT_KNOTS = 5
_MOST_ROUNDS = 200


def natural_basis(x: Floats, knots: Floats) -> Floats:
    """The basis as (x, knots). A coefficient is the curve's value at its knot; beyond the outer knots it is linear."""
    count, gaps, values = len(knots), np.diff(knots), np.eye(len(knots))
    secants = np.diff(values, axis=0) / gaps[:, None]
    second = np.zeros((count, count))
    if count > 2:
        band = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
        second[1:-1] = np.linalg.solve(band, np.diff(secants, axis=0))
    inside = np.clip(x, knots[0], knots[-1])
    i = np.clip(np.searchsorted(knots, inside, side="right") - 1, 0, count - 2)
    gap, t = gaps[i, None], (inside - knots[i])[:, None]
    start, third = secants[i] - gap * (2 * second[i] + second[i + 1]) / 6, (second[i + 1] - second[i]) / gap
    value = values[i] + t * (start + t * (second[i] / 2 + t * third / 6))
    return np.asarray(value + (x - inside)[:, None] * (start + t * (second[i] + t * third / 2)))


def event_quantiles(x: Floats, events: Floats, probabilities: Floats) -> Floats:
    """R's default quantiles of `x`, which ascends, with each value repeated once for each of its events."""
    if not np.allclose(events, np.round(events)):
        events = events * max(1.0, 100 / events.sum())  # weights of any scale stand for at least 100 events
    ends = np.cumsum(events)
    place = (ends[-1] - 1) * probabilities
    place = np.where(np.abs(place - place.round()) < 1e-7, place.round(), place)  # or a knot misses its value by a hair
    below, above = (x[np.minimum(np.searchsorted(ends, np.floor(place) + k, side="right"), len(x) - 1)] for k in (0, 1))
    return np.asarray(below + (place % 1) * (above - below))


def _untied(x: Floats, events: Floats, probabilities: Floats) -> Floats:
    """The quantiles of the events. A value that holds several, as no cigarettes does, counts less until it has one."""
    if np.count_nonzero(events) < len(probabilities):  # too few values have events to hold a knot each
        knots = np.unique(event_quantiles(x, events, probabilities))
        return knots if len(knots) == len(probabilities) else np.quantile(x, probabilities)
    for _ in range(_MOST_ROUNDS):
        knots = event_quantiles(x, events, probabilities)
        tied = np.isin(x, knots[1:][np.diff(knots) == 0])
        if not tied.any():
            break
        events = np.where(tied, 0.8 * events, events)
    return np.unique(knots)


def choose_knots(name: str, given: list[str], x: Floats, events: Floats, tail: float | None = None) -> Floats:
    """The knots for a variable with the distinct values `x`.

    By default equal numbers of events lie between them, and beyond each outer one half as many, or the share `tail`.
    """
    numbers = numbers_of(given, "knots") or [DEFAULT_KNOTS]
    if len(numbers) > 1:
        if (np.diff(numbers) <= 0).any():
            raise OptionError(f"The knots of {name} must rise, and {','.join(given)} do not.")
        return np.array(numbers)
    if numbers[0] < 2 or numbers[0] % 1:
        raise OptionError(
            Message(
                "{given} is read as a number of knots, which must be whole and at least 2.",
                given=mention("knots", f"{name}={given[0]}"),
            )
        )
    if numbers[0] >= len(x):
        return x
    probabilities = (np.arange(numbers[0]) + 0.5) / numbers[0]
    if tail is not None:
        return _untied(x, events, np.linspace(tail, 1 - tail, len(probabilities)))
    knots = event_quantiles(x, events, probabilities)
    # A time scale has no long tail, so where its quantiles coincide the knots are spread over its levels.
    return knots if (np.diff(knots) > 0).all() else np.quantile(x, probabilities)
