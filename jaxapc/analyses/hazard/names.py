"""What the analysis, its tables and its figures share."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxapc.analyses.follow_up.times import HOURS, hours_of, users_unit
from jaxapc.base.arrays import Flags, Floats

ALL = "all"  # the variable and the level of the whole population
MOST_DRAWN = 21  # strata of one variable

_NAMES_GESTATION = re.compile(r"(?i)(?<![a-z])(comb|oe|ob)?gest|(?<![a-z])ga(?![a-z])")
_NAMES_STILLBIRTH = re.compile(r"(?i)still_?b|fo?etal|miscarr")


def is_noisy(noise: Floats, selection: Floats, slope: Floats) -> Flags:
    """Say where chance in small strata makes up over a fifth of the selection, and over 1% of the hazard's slope."""
    return np.asarray((np.abs(noise) > 0.2 * np.abs(selection)) & (np.abs(noise) > 0.01 * np.abs(slope)))


def is_gestation(settings: Mapping[str, Any]) -> bool:
    """Guess from the knots and the columns' names whether time is gestation. Only words depend on it."""
    weeks = np.array(hours_of(settings["knots"], "knots")) / HOURS["weeks"]
    if not len(weeks) or not 20 <= weeks[-1] <= 52:
        return False
    if _NAMES_GESTATION.search(str(settings["time"])) or _NAMES_STILLBIRTH.search(str(settings["event"])):
        return True
    in_weeks = users_unit(settings) == "weeks"
    return bool(in_weeks and weeks[0] >= 16 and weeks[-1] <= 48 and "age" not in str(settings["time"]).lower())
