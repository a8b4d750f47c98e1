"""Follow the units of robust, clustered or survey errors through the intervals in which their births are at risk."""

from dataclasses import replace

import numpy as np

from jaxapc.analyses.follow_up.times import HOURS
from jaxapc.base.arrays import Floats, Ints, ratio
from jaxapc.models.risk_sets import Exits
from jaxapc.models.sampling import Errors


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
