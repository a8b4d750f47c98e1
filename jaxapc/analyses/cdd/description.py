"""The births as observed, beside what the fit expects of them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxapc.analyses.cdd.cells import Births, moments
from jaxapc.analyses.cdd.checks import rounding_step
from jaxapc.analyses.cdd.curves import below, by_weight
from jaxapc.analyses.cdd.terms import COMPONENTS, Standardisation
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, sums
from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice

_BIN_GRAMS = 100
_MOST_LEVELS = 60
_LOW_GRAMS = 2500
_HEAVY_GRAMS = 5000  # beyond it the normal tails fit too roughly to tell whether births are missing


def add_descriptive(births: Births, has_covariate: bool, findings: Findings) -> None:
    total = births.births.sum()
    part = dict(zip(("mean_weight", "sd_weight"), moments(births.grams, births.births), strict=True))
    if births.deaths is not None:
        part |= {"deaths": births.deaths.sum(), "deaths_per_1000": 1000 * births.deaths.sum() / total}
    if has_covariate:
        part |= dict(zip(("mean_covariate", "sd_covariate"), moments(births.covariates, births.by_level), strict=True))
        part |= {"min_covariate": births.covariates[0], "max_covariate": births.covariates[-1]}
    findings.add(
        "descriptive", part, births=total, low_weight_share=births.births[births.grams < _LOW_GRAMS].sum() / total
    )


def add_fit(
    births: Births,
    units: Standardisation,
    parameters: Floats,
    truncation: float,
    has_covariate: bool,
    findings: Findings,
) -> None:
    """Expected deaths are given the observed weights, so that they test the mortality terms alone."""
    floor = float(units.weight(truncation))
    fine = births.binned(10, 1000)
    grouped = births.levels(_MOST_LEVELS)
    bins = (fine.grams // _BIN_GRAMS).astype(int)
    edges = _BIN_GRAMS * np.arange(bins.max() + 2.0)
    z = units.z(fine.covariates)
    expected = {
        f"expected_{c}": np.diff(below(parameters, c, floor, units.weight(edges), z) @ fine.by_level)
        for c in COMPONENTS
    }
    by_bin: dict[str, Any] = {
        "start": edges[:-1],
        "end": edges[1:],
        "births": sums(bins, fine.births),
        "expected_births": sum(expected.values()),
    } | expected
    level = np.searchsorted((grouped.covariates[1:] + grouped.covariates[:-1]) / 2, fine.covariates)[fine.level]
    by_level: dict[str, Any] = {
        "start": grouped.covariates,
        "births": sums(level, fine.births, len(grouped.covariates)),
    }
    if fine.deaths is not None:
        chances, members = by_weight(parameters, floor, units.weight(fine.grams), z[fine.level])
        deaths = fine.births * (chances[0] * members[0] + chances[1] * members[1])
        for part, codes in ((by_bin, bins), (by_level, level)):
            part |= {
                "deaths": sums(codes, fine.deaths, len(part["start"])),
                "expected_deaths": sums(codes, deaths, len(part["start"])),
            }
    findings.add("fit", by_bin, axis="birth_weight")
    if has_covariate:
        findings.add("fit", by_level, axis="covariate")
    findings.notices += _cut_tails(births, fine, units, parameters, truncation)


def _cut_tails(
    births: Births, fine: Births, units: Standardisation, parameters: Floats, truncation: float
) -> Iterator[Notice]:
    """A rounded weight stands for those up to half a step beyond it."""
    lightest, heaviest, half = births.grams.min(), births.grams.max(), rounding_step(births) / 2
    floor, z = float(units.weight(truncation)), units.z(fine.covariates)
    ends = units.weight(np.array([lightest - half, heaviest + half]))
    lighter, within = np.sum([below(parameters, c, floor, ends, z) for c in COMPONENTS], axis=0) @ fine.by_level
    heavier = fine.by_level.sum() - within
    if lightest - int(half) >= max(truncation + 100, 400) and lighter > 10:
        yield Notice(
            "light-births-absent",
            "No birth weighs under {lightest:g} g, where the fit expects {expected:,.0f}. If the file excludes light "
            "births, say so with {advice}.",
            lightest=lightest,
            expected=lighter,
            advice=remedy(truncation=int(lightest // 50 * 50)),
        )
    if heaviest <= _HEAVY_GRAMS and heavier > max(10, 0.001 * within):
        yield Notice(
            "heavy-births-absent",
            "No birth weighs over {heaviest:g} g, where the fit expects {expected:,.0f}. The model does not allow for "
            "leaving out or capping heavy births, which biases the means and deviations. Fit it with them.",
            heaviest=heaviest,
            expected=heavier,
        )
