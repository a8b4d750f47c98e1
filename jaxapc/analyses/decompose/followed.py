"""Follow the units of robust, clustered or survey errors through the intervals in which their births are at risk."""

from dataclasses import replace

import numpy as np

from jaxapc.analyses.follow_up.times import HOURS
from jaxapc.base.arrays import Floats, Ints, ratio
from jaxapc.models.risk_sets import Exits
from jaxapc.models.sampling import Errors


def _hours_lived(exits: Exits) -> tuple[Floats, Floats]:
    """By one birth of each cell who dies, and by one who does not. Both matter only in the interval of their exit."""
    dying = np.minimum(exits.hours, exits.knots[-1])
    if exits.completed:
        width = HOURS[exits.completed]
        dying = width * (np.floor(dying / width + 1e-9) + 0.5)
    return dying, np.nan_to_num(ratio(exits.lived - exits.deaths * dying, exits.censored))


def errors_by_interval(errors: Errors, exits: Exits, rows: Ints, in_hours: bool) -> list[Errors]:
    """`errors` are those of the cells `rows`. The exposure becomes person-hours, or the number at risk."""
    assert errors.units
    units, found = errors.units, []
    cell = rows[units.cell]
    last, (dying, leaving) = exits.interval[cell], (hours[cell] for hours in _hours_lived(exits))
    deaths = units.events * (exits.deaths[cell] > 0)  # not those before the first interval, or without a time
    others = (units.exposure - units.events) * (exits.births[cell] > 0)
    for i, (start, width) in enumerate(zip(exits.knots, np.diff(exits.knots), strict=False)):
        exposure = (deaths + others) * (last >= i)
        if in_hours:
            exposure = np.where(last == i, deaths * (dying - start) + others * (leaving - start), exposure * width)
        found.append(replace(errors, units=replace(units, events=deaths * (last == i), exposure=exposure)))
    return found
