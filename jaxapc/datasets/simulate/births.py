"""The default scenario: births like those of the US in 1983 to 2002. Benchmarks rest on it, so it never changes."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.base.threads import in_order, usable_cores
from jaxapc.datasets.simulate.truth import CENTER, SCALE, draw_mixture

YEARS = tuple(year for year in range(1983, 2003) if not 1992 <= year <= 1994)  # NCHS linked no files for those three
DEATH_HOURS = np.array([0, 1, *range(24, 169, 24), 336, 504, 672, 8760])
DEATH_SHARES = (95, 280, 45, 32, 22, 15, 13, 11, 58, 40, 32, 357)
CAUSES = {"congenital": 21, "rds": 7, "sids": 13, "short_gestation": 11, "maternal": 4, "other": 44}
_BATCH_ROWS = 1 << 20
_MOST_THREADS = 8

Maker = Callable[[np.random.Generator, int, int], pa.RecordBatch]


class Draws:
    """This draws random columns of one length from one generator."""

    def __init__(self, rng: np.random.Generator, rows: int) -> None:
        self.rng, self.rows = rng, rows

    def chance(self, probability: float | Floats) -> Flags:
        return np.asarray(self.rng.random(self.rows) < probability)

    def code(self, shares: Sequence[float], first: int = 0) -> Ints:
        uniform = self.rng.random(self.rows, np.float32) * np.float32(sum(shares))
        codes = np.full(self.rows, first, np.int8)
        for edge in np.cumsum(shares)[:-1].tolist():
            codes += uniform >= edge  # a code is the number of edges that its draw has passed
        return codes

    def label(self, shares: dict[str, int], absent: Flags | None = None) -> pa.Array:
        return pa.DictionaryArray.from_arrays(pa.array(self.code(list(shares.values())), mask=absent), list(shares))

    def noisy(self, mean: Floats, spread: float, low: int, high: int) -> Ints:
        return np.asarray((mean + spread * self.rng.standard_normal(self.rows)).round().clip(low, high), np.int8)

    def with_gaps(self, values: Ints, share: float) -> pa.Array:
        return pa.array(values, mask=self.chance(share))

    def mother_age(self, year: int) -> Floats:
        return np.minimum(12 + self.rng.gamma(6.5, 2.2 + 0.008 * (year - 1983), self.rows).round(), 49)

    def gestation(self, grams: Floats) -> Ints:
        return self.noisy(40 - (3200 - grams).clip(0) / 170, 1.5, 17, 47)

    def apgar(self, risk: Floats, died: Flags) -> Ints:
        return self.noisy(9.2 - 7 * risk**0.5 - np.where(died, 2, 0), 0.6, 0, 10)


def births(rng: np.random.Generator, year: int, rows: int) -> pa.RecordBatch:
    draw = Draws(rng, rows)
    age = draw.mother_age(year)
    grams, logit = draw_mixture(rng, (age - CENTER) / SCALE)
    risk = 1 / (1 + np.exp(-logit))
    died = draw.chance(risk)

    interval = Draws(rng, int(died.sum())).code(DEATH_SHARES)
    sooner = rng.integers(len(DEATH_SHARES), size=len(interval))
    interval = np.where(grams[died] < 1000, np.minimum(interval, sooner), interval)
    hours = np.zeros(rows, np.float32)
    hours[died] = rng.uniform(DEATH_HOURS[interval], DEATH_HOURS[interval + 1])
    columns = {
        "year": np.full(rows, year, np.int16),
        "mother_age": age.astype(np.int8),
        "race": draw.label({"white": 62, "black": 15, "hispanic": 18, "other": 5}),
        "sex": draw.label({"female": 488, "male": 512}),
        "education": draw.with_gaps(draw.code((22, 35, 22, 21), first=1), 0.05),
        "married": draw.chance(0.7),
        "gravidity": draw.code((33, 30, 37), first=1),
        "late_care": draw.chance(0.2),
        "plurality": draw.code((973, 26, 1), first=1),
        "birth_weight": draw.with_gaps(grams.astype(np.int16), 0.001),
        "gestation": draw.with_gaps(draw.gestation(grams), 0.01),
        "apgar5": draw.with_gaps(draw.apgar(risk, died), 0.05),
        "died": died,
        "age_at_death_hours": pa.array(hours, mask=~died),
        "cause": draw.label(CAUSES, absent=~died),
    }
    return pa.record_batch(columns)


def batches(make: Maker, years: Sequence[int], rows: int, seed: int) -> Iterator[pa.RecordBatch]:
    """Yield simulated records in batches.

    Each batch has a seed of its own, so the records do not depend on the number of threads.
    """
    sizes = [(year, (rows + len(years) - 1 - i) // len(years)) for i, year in enumerate(years)]
    tasks = [
        (year, start, min(_BATCH_ROWS, size - start)) for year, size in sizes for start in range(0, size, _BATCH_ROWS)
    ]
    return in_order(
        lambda t: make(np.random.default_rng([seed, *t[:2]]), t[0], t[2]), tasks, min(usable_cores(), _MOST_THREADS)
    )
