"""The effects behind the studies scenario. Each model is exactly the one that its packaged study fits."""

from typing import Any, NamedTuple

import numpy as np

from jaxapc.base.arrays import Floats


class Surface(NamedTuple):
    """A surface holds age, period and cohort effects on a link scale, with cohorts from the oldest to the youngest."""

    intercept: float
    black: float
    age_edges: tuple[int, ...]
    age: tuple[float, ...]
    period_edges: tuple[int, ...]
    period: tuple[float, ...]
    cohort: tuple[float, ...]

    def at(self, age: Any, year: Any, is_black: Any) -> Floats:
        a, p = np.digitize(age, self.age_edges), np.digitize(year, self.period_edges)
        timed = np.take(self.age, a) + np.take(self.period, p) + np.take(self.cohort, p - a + len(self.age) - 1)
        return np.asarray(self.intercept + np.where(is_black, self.black, 0.0) + timed)


# The log of the chance of dying in infancy.
INFANT = Surface(
    -4.9,
    0.7,
    (15, 20, 25, 30, 35, 40),
    (0.45, 0.2, 0.0, -0.2, -0.25, -0.15, 0.05),
    (1986, 1991, 1996),
    (0.25, 0.12, -0.1, -0.3),
    (0.0, 0.05, 0.1, 0.05, -0.05, -0.1, -0.05, 0.0, 0.05, 0.1),
)
# The log odds of stillbirth. Cohorts 1951 and 1981 are equal, as the study assumes.
STILLBIRTH = Surface(
    -5.6,
    0.65,
    (20, 25, 30, 35, 40, 45),
    (0.15, 0.03, 0.0, 0.12, 0.4, 0.75, 1.0),
    (1986, 1991, 1996),
    (0.6, 0.4, 0.18, 0.0),
    (0.2, 0.15, 0.08, 0.0, -0.06, -0.1, -0.1, -0.06, -0.03, 0.0),
)
STILLBIRTH_LATE_CARE, STILLBIRTH_MARRIED = 0.3, -0.25
# The log death rate of adults. The first two periods are equal, as the study assumes.
ADULT = Surface(
    -8.3,
    0.35,
    tuple(range(40, 90, 5)),
    (0.0, 0.7, 1.3, 1.9, 2.4, 2.9, 3.3, 3.75, 4.2, 4.7, 5.3),
    tuple(range(1978, 2013, 5)),
    (0.0, 0.0, -0.08, -0.2, -0.28, -0.4, -0.58, -0.75),
    (0.3, 0.28, 0.25, 0.2, 0.15, 0.1, 0.05, 0.0, -0.06, -0.13, -0.2, -0.26, -0.3, -0.32, -0.3, -0.27, -0.25, -0.25),
)
ADULT_MALE = 0.55

# Each class of anomaly has this share of the births, and this chance of death relative to all births, at every age.
ANOMALY_SHARES = np.array([0.985, 0.01, 0.004, 0.001])
ANOMALY_FRAILTY = np.array([0.897 / 0.985, 3, 12, 25])
