"""The studies scenario: a folder as `jaxapc convert` would leave it, and a table of deaths and population."""

import json
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import expit

from jaxapc.base.arrays import Flags, Floats
from jaxapc.base.atomic import replacing
from jaxapc.base.progress import progress
from jaxapc.datasets.simulate import effects
from jaxapc.datasets.simulate.births import CAUSES, DEATH_HOURS, DEATH_SHARES, YEARS, Draws, batches
from jaxapc.datasets.simulate.truth import CENTER, SCALE, draw_mixture, logit_grid
from jaxapc.errors import DataError, OutputError
from jaxapc.sources.converted import FORMAT, FORMAT_VERSION, METADATA_KEY, description_of
from jaxapc.sources.formats import open_file
from jaxapc.sources.reader import Reading
from jaxapc.sources.source import naming
from jaxapc.sources.writers.batches import record_writer
from jaxapc.sources.writers.csv import write_csv
from jaxapc_schema.columns import columns, schema

_YEARS_OF = {"linked": (*YEARS, *range(2005, 2011)), "natality": range(1981, 2001), "fetal": range(1981, 2001)}
_AGES = np.arange(50)
_TABLE = "mortality_table.csv"
_TABLE_COLUMNS = "year", "age", "race", "sex", "deaths", "population", "simulated"


def _shifts(year: int) -> Floats:
    """Return what to add to the mixture's logits, by (is black, age), for the chance of death to be
    that of `INFANT`.
    """
    logits, shares = logit_grid((_AGES - CENTER) / SCALE)
    wanted = effects.INFANT.at(_AGES, year, np.array([[0], [1]]))
    shifts = np.zeros_like(wanted)
    for _ in range(30):
        risk = expit(logits + shifts[..., None])
        mean, slope = ((shares * amounts).sum(axis=-1) for amounts in (risk, risk * (1 - risk)))
        shifts += ((wanted - np.log(mean)) * mean / slope).clip(-1, 1)
    return shifts


def _anomalies(rng: np.random.Generator, died: Flags, rate: Floats) -> Any:
    """Draw anomalies given the outcome, by Bayes' rule, so that each class has exactly its frailty."""
    uniform, codes = rng.random(len(died)), np.zeros(len(died), np.int8)
    births, deaths = effects.ANOMALY_SHARES.cumsum(), (effects.ANOMALY_SHARES * effects.ANOMALY_FRAILTY).cumsum()
    for of_births, of_deaths in zip(births[:-1], deaths[:-1], strict=True):
        codes += uniform >= np.where(died, of_deaths, (of_births - rate * of_deaths) / (1 - rate))
    return codes


def _hours(rng: np.random.Generator, grams: Floats, died: Flags) -> pa.Array:
    """Give ages as NCHS records them: the middle of the first hour, of the rest of day 0, or of a later day."""
    interval = Draws(rng, int(died.sum())).code(DEATH_SHARES)
    sooner = np.minimum(interval, rng.integers(len(DEATH_SHARES), size=len(interval)))
    interval = np.where(grams[died] < 1000, sooner, interval)
    exact, hours = rng.uniform(DEATH_HOURS[interval], DEATH_HOURS[interval + 1]), np.zeros(len(died), np.float32)
    hours[died] = np.where(exact < 1, 0.5, np.where(exact < 24, 12.5, exact // 24 * 24 + 12))
    return pa.array(hours, mask=~died)


def deliveries(rng: np.random.Generator, year: int, rows: int) -> pa.RecordBatch:
    draw = Draws(rng, rows)
    # Heavier tails than in life, so that a small simulation has deaths in every cell.
    age = np.where(draw.chance(0.1), rng.integers(12, 50, rows), draw.mother_age(year)).astype(np.int8)
    race = draw.code((62, 15, 18, 5))
    is_black, married, late_care = (race == 1).astype(np.int8), draw.chance(0.7), draw.chance(0.2)
    grams, logit = draw_mixture(rng, (age - CENTER) / SCALE)
    risk = expit(logit + _shifts(year)[is_black, age])
    still_logit = effects.STILLBIRTH.at(_AGES, year, np.array([[0], [1]]))[is_black, age]
    stillborn = draw.chance(
        expit(still_logit + effects.STILLBIRTH_LATE_CARE * late_care + effects.STILLBIRTH_MARRIED * married)
    )
    died = draw.chance(risk) & ~stillborn
    anomaly = _anomalies(rng, died, np.exp(effects.INFANT.at(_AGES, year, np.array([[0], [1]])))[is_black, age])
    parity, tobacco, alcohol = draw.code((41, 32, 16, 7, 4)), draw.chance(0.14), draw.chance(0.015)
    gestation = draw.with_gaps(draw.gestation(grams), 0.01)
    made = {
        "year": np.full(rows, year, np.int16),
        "mother_age": age,
        "race": race,
        "mother_race": np.array([0, 1, 0, 2], np.int8)[race],
        "hispanic": race == 2,
        "education": draw.with_gaps(draw.code((22, 35, 22, 21), first=1), 0.05),
        "married": married,
        "residence": draw.code((75, 23, 2)),
        "parity": parity,
        "gravidity": np.minimum(parity + 1 + draw.chance(0.2), 3),
        "late_care": late_care,
        "tobacco": tobacco,
        "alcohol": alcohol,
        "tobacco_or_alcohol": tobacco | alcohol,
        "sex": draw.code((488, 512)),
        "plurality": draw.code((973, 26, 1), first=1),
        "gestation": gestation,
        "gestation_clinical": gestation,
        "birth_weight": draw.with_gaps(grams.astype(np.int16), 0.001),
        "apgar5": draw.with_gaps(draw.apgar(risk, died & draw.chance(0.6)), 0.05),
        "any_anomaly": anomaly > 0,
        "anomaly": anomaly,
        "birth_injury": draw.chance(0.003),
        "sample_weight": np.ones(rows, np.int8),
        "record_weight": np.ones(rows),
        "stillbirth": stillborn,
        "died": died,
        "age_at_death_hours": _hours(rng, grams, died),
        "icd": pa.nulls(rows, pa.string()),
        "cause": draw.label(CAUSES, absent=~died).indices,
    }
    arrays = [
        pa.DictionaryArray.from_arrays(made[c.name], list(c.levels)) if c.levels else made[c.name] for c in columns()
    ]
    return pa.record_batch(arrays, schema=schema())


def _as_filed(batch: pa.RecordBatch, kind: str) -> pa.RecordBatch:
    batch = batch.filter(np.asarray(batch["stillbirth"]) == (kind == "fetal"))
    for name in () if kind == "linked" else ("died", "age_at_death_hours", "cause"):
        field = batch.schema.field(name)
        batch = batch.set_column(batch.schema.get_field_index(name), field, pa.nulls(len(batch), field.type))
    return batch


def mortality_table(seed: int) -> pa.Table:
    year, age, black, male = (a.ravel() for a in np.meshgrid(range(1973, 2011), range(35, 90, 5), (0, 1), (0, 1)))
    population = (7e6 * np.exp(-(((age - 35) / 38) ** 2) + 0.008 * (year - 1973)) / (1 + 7 * black)).round()
    rate = np.exp(effects.ADULT.at(age, year, black) + effects.ADULT_MALE * male)
    deaths = np.random.default_rng([seed, 0]).poisson(population * rate)
    labels = np.where(black, "black", "white"), np.where(male, "male", "female")
    made = year, age, *labels, deaths, population.astype(np.int64), np.ones(len(year), bool)
    return pa.table(list(made), names=_TABLE_COLUMNS)


def _check_ours(path: Path) -> None:
    """Refuse to overwrite a file that was not simulated, since real converted records have the same names."""
    try:
        with naming(str(path)):
            reader = open_file(path, Reading())
            if "simulated" in (*reader.columns, *(description_of(reader.metadata) or ())):
                return
    except DataError:
        pass
    raise OutputError(f"{path} was not written by jaxapc simulate, and would be lost. Choose another folder.")


def write_studies(folder: Path, rows: int, seed: int) -> None:
    """Write the simulated files that the five studies read.

    As at NCHS, a live birth is in the linked file of its year and in the natality file too.
    """
    paths = {(kind, year): folder / f"{kind}_{year}.parquet" for kind, years in _YEARS_OF.items() for year in years}
    for path in filter(Path.exists, (*paths.values(), folder / _TABLE)):
        _check_ours(path)
    years, done = sorted({year for _, year in paths}), 0
    with progress("Simulating", rows) as show:
        for year, some in groupby(batches(deliveries, years, rows, seed), lambda batch: batch["year"][0].as_py()):
            with ExitStack() as stack:
                writers = {}
                for kind in (kind for kind in _YEARS_OF if (kind, year) in paths):
                    about = {"format": FORMAT, "format_version": FORMAT_VERSION, "kind": kind, "year": year}
                    metadata = {METADATA_KEY: json.dumps(about | {"sampled": False, "simulated": True})}
                    writers[kind] = stack.enter_context(
                        record_writer(paths[kind, year], schema().with_metadata(metadata))
                    )
                for batch in some:
                    for kind, writer in writers.items():
                        writer.write_batch(_as_filed(batch, kind))
                    show(done := done + len(batch), "")
    with replacing(folder / _TABLE) as draft, draft.open("wb") as file:
        write_csv(mortality_table(seed), file)
