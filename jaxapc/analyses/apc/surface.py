"""Rates by single years of age and period, smoothed as in Figure 1 of Powers (2013).

The paper names no smoother. This one is a Poisson P-spline (Currie, Durban and Eilers 2004), tuned by BIC.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, Ints
from jaxapc.base.messages import Message
from jaxapc.engine.labels import key_text
from jaxapc.errors import ModelError
from jaxapc.models.cell_data import CellData
from jaxapc.models.data import Data
from jaxapc.models.design import Design, Term
from jaxapc.models.families import POISSON
from jaxapc.models.inference import Inference, as_ratio, fit_statistics, interval
from jaxapc.models.priors import RandomWalk
from jaxapc.models.solver import Fit, fit_glm

AGES, YEARS = tuple(map(float, range(131))), tuple(map(float, range(1500, 2201)))
_MOST_SEGMENTS = 12
_SMOOTHING = (0.3, 10.0, 300.0, 10_000.0)


class SingleYears(NamedTuple):
    group: Ints
    age: Floats
    year: Floats
    events: Floats
    exposure: Floats
    groups: list[dict[str, Any]]
    bases: list[int | None]
    per: float
    confidence: float


def _basis(x: Floats, every: Floats) -> Floats:
    """Cubic B-splines on even knots over the range of `every`."""
    segments = int(np.clip(np.ptp(every) // 3, 1, _MOST_SEGMENTS))
    distance = np.abs((x[:, None] - every.min()) * segments / max(np.ptp(every), 1) - np.arange(-1, segments + 2))
    return np.asarray((np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6)


def _smoothed(data: Data, tensor: Floats, shape: tuple[int, int]) -> Fit:
    design = Design([Term("surface", np.arange(len(data)), tensor)])
    # The least precision keeps a group with very few events finite.
    priors = (RandomWalk(shape, precisions, least=1e-6) for precisions in product(_SMOOTHING, repeat=2))
    fits = (fit_glm(data, design.with_priors({"surface": prior})) for prior in priors)
    return min(fits, key=lambda fit: fit_statistics(fit)["bic"])


def add_surface(cells: SingleYears, findings: Findings) -> None:
    if not (
        cells.age.min() >= AGES[0]
        and cells.age.max() < AGES[-1]
        and YEARS[0] <= cells.year.min() <= cells.year.max() < YEARS[-1]
    ):
        raise ModelError(Message("{--surface} needs ages in years and periods as calendar years."))
    usable = cells.exposure > 0
    age, year = (
        grid.ravel()
        for grid in np.meshgrid(*(np.arange(x.min(), x.max() + 1) for x in (cells.age, cells.year)), indexing="ij")
    )
    bases = _basis(age, age), _basis(year, year)
    tensor = (bases[0][:, :, None] * bases[1][:, None, :]).reshape(len(age), -1)
    place = ((cells.age - age[0]) * (np.ptp(year) + 1) + cells.year - year[0]).astype(int)
    found, inference = {}, Inference().at(cells.confidence)
    for g in np.unique(cells.group[usable & (cells.events > 0)]).tolist():
        own = usable & (cells.group == g)
        fit = _smoothed(
            CellData(POISSON, cells.events[own], cells.exposure[own]),
            tensor[place[own]],
            (bases[0].shape[1], bases[1].shape[1]),
        )
        findings.converged &= fit.converged
        found[g] = inference.estimates(fit, tensor)
    for g, own_rates in found.items():
        rates = {
            name.replace("ratio", "rate"): cells.per * value
            for name, value in as_ratio(own_rates).items()
            if "ratio" in name
        }
        against: dict[str, Any] = {}
        if (base := cells.bases[g]) is not None and base in found:
            difference = interval(
                own_rates["estimate"] - found[base]["estimate"],
                np.hypot(own_rates["std_error"], found[base]["std_error"]),
                inference.quantile,
            )
            against = {name: value for name, value in as_ratio(difference).items() if "ratio" in name}
            against["base"] = key_text(cells.groups[base])
        exposure = np.bincount(place[cells.group == g], cells.exposure[cells.group == g], len(age))
        findings.add("surface", cells.groups[g], rates, against, age_value=age, period_value=year, exposure=exposure)
