"""Follow births, or the units of clustered or survey errors, through the intervals in which they are at risk."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxapc.analyses.decompose.sides import Group
from jaxapc.analyses.follow_up.times import HOURS
from jaxapc.base.arrays import Floats, Ints, ratio, sums
from jaxapc.models.risk_sets import Exits
from jaxapc.models.sampling import Errors
from jaxapc.models.units import Units


def _hours_lived(exits: Exits) -> tuple[Floats, Floats]:
    """The hours lived by one birth of each cell who dies, and by one who does not, which matter where they leave."""
    dying = np.minimum(exits.hours, exits.knots[-1])
    if exits.completed:
        width = HOURS[exits.completed]
        dying = width * (np.floor(dying / width + 1e-9) + 0.5)
    return dying, np.nan_to_num(ratio(exits.lived - exits.deaths * dying, exits.censored))


def errors_by_interval(errors: Errors, exits: Exits, rows: Ints, in_hours: bool) -> list[Errors]:
    """The `errors` of the cells `rows` in each interval, where the exposure is person-hours or the number at risk."""
    assert errors.units
    units, found = errors.units, []
    cell = rows[units.cell]
    last, (dying, leaving) = exits.interval[cell], (hours[cell] for hours in _hours_lived(exits))
    deaths = np.where(exits.deaths[cell] > 0, units.events, 0)  # not those before the first interval, or without a time
    others = np.where(exits.births[cell] > 0, units.exposure - units.events, 0)
    for i, (start, width) in enumerate(zip(exits.knots, np.diff(exits.knots), strict=False)):
        exposure = np.where(last >= i, deaths + others, 0)
        if in_hours:
            exposure = np.where(last == i, deaths * (dying - start) + others * (leaving - start), exposure * width)
        found.append(replace(errors, units=replace(units, events=np.where(last == i, deaths, 0), exposure=exposure)))
    return found


def spread_of_exits(exits: Exits, cell: Ints, cells: int) -> Floats:
    """Return the standard deviation of the times of exit, as (cells, intervals)."""
    count, hours = len(exits.knots), np.nan_to_num(ratio(exits.lived, exits.leaving))
    place = cell.astype(np.int64) * count + exits.interval
    leaving, total, squares = (sums(place, exits.leaving * hours**power, cells * count) for power in range(3))
    variance = np.nan_to_num(ratio(squares, leaving) - ratio(total, leaving) ** 2)
    return np.sqrt(np.maximum(variance, 0)).reshape(cells, count)[:, :-1]


def _fates(group: Group, cells: Ints, in_hours: bool) -> tuple[Ints, Floats, Floats]:
    """Return, for each of `cells`, its place in an interval's group or -1, and two arrays of (5, cells).

    They hold the births who die (twice), are censored (twice) and stay, and the exposure of one of each. Half of those
    who leave do so a standard deviation before their mean time, and half as long after, which keeps the variance.
    """
    leaving, own = group.leaving, group.cells
    assert leaving
    births = np.array([own.events / 2, own.events / 2, leaving.censored / 2, leaving.censored / 2, leaving.staying])
    each = np.ones_like(births)
    if in_hours:  # a life table's own person-time may be less than those who stay would live
        each[4] = np.fmin(leaving.hours, ratio(own.exposure, leaving.staying))
        mean = np.nan_to_num(ratio(own.exposure - each[4] * leaving.staying, own.events + leaving.censored))
        each[:4] = mean + np.outer([-1, 1, -1, 1], leaving.spread)
    place = np.full(len(cells), -1)
    place[np.searchsorted(cells, leaving.cell)] = np.arange(len(own))
    return place, np.pad(births, ((0, 0), (0, 1)))[:, place], np.pad(each, ((0, 0), (0, 1)))[:, place]


def followed_together(pair: Sequence[Group], in_hours: bool) -> list[Group]:
    """Give two neighbouring intervals the units that they share, since the same births are at risk in both.

    A cell has nine kinds of birth: four that leave in the first interval, and the five of the second.
    """
    cells = np.unique(np.concatenate([group.leaving.cell for group in pair if group.leaving]))
    (first, early, first_each), (second, late, second_each) = (_fates(group, cells, in_hours) for group in pair)
    copies, kinds = np.vstack([early[:4], late]), np.arange(9)
    kept = copies > 0
    exposures = first_each[np.minimum(kinds, 4)], np.vstack([np.zeros((4, len(cells))), second_each])
    count, found = int(kept.sum()), []
    for group, place, exposure, dying in zip(pair, (first, second), exposures, ((0, 1), (4, 5)), strict=True):
        units = Units(
            cell=np.broadcast_to(place, copies.shape)[kept],
            events=(copies * np.isin(kinds, dying)[:, None])[kept],
            exposure=(copies * exposure)[kept],
            weight=np.ones(count),
            unit=np.arange(count),
            copies=copies[kept],
            stratum=np.zeros(count, np.int64),
            sampled=np.array([np.inf]),
        )
        found.append(Group(group.key, group.label, replace(group.cells, errors=Errors("robust", units))))
    return found
