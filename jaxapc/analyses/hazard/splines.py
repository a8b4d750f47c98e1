"""Run the spline kernel on all life tables in one call, and bootstrap it."""

import math
import warnings
from functools import partial

import jax
import numpy as np

from jaxapc.analyses.hazard.ends import mostly_followed
from jaxapc.analyses.hazard.life_tables import SPLINED, SPLINED_COMPETING, Columns
from jaxapc.analyses.hazard.options import HazardOptions
from jaxapc.analyses.hazard.support import ExitsByAge, support_of, with_support
from jaxapc.base.arrays import Floats, Ints, bucket, padded, ratio
from jaxapc.base.progress import progress
from jaxapc.engine.running.runner import Runner
from jaxapc.models.inference import critical_value
from jaxapc.models.shares import fieller
from jaxapc_kernels.hazard import Split, Tables, analyse, resampled

CURVE_POINTS = 64
_FEW_STRATA = 64
_REPLICATES_PER_TASK = 25


def _share(split: Split) -> Floats:
    return ratio(np.asarray(split.selection), np.asarray(split.direct) + np.asarray(split.selection))


def _replicates(
    tables: Tables, hours: Floats, log_scale: bool, variables: int, seed: int, numbers: range
) -> list[tuple[Floats, Floats]]:
    tables = jax.device_put(tables)
    drawn = (resampled(tables, hours, log_scale, variables, np.array([seed % 2**63, 0, i])) for i in numbers)
    return [(np.asarray(hazard), _share(split)) for hazard, split in drawn]


def _percentiles(draws: Floats, confidence: float) -> Floats:
    """nanquantile loops in Python, so it is kept for the places where some replicate has no value."""
    ends = [(1 - confidence) / 2, (1 + confidence) / 2]
    limits = np.quantile(draws, ends, axis=0)
    partly = np.isnan(limits[0]) & ~np.isnan(draws).all(axis=0)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        limits[:, partly] = np.nanquantile(draws[:, partly], ends, axis=0)
    return np.asarray(limits)


def _kernel_tables(knots: Floats, variable: Ints, columns: Columns, variables: int) -> Tables:
    counts = [columns["at_risk"][:, 0], columns["deaths"], columns["censored"], columns[SPLINED]]
    if columns["competing_deaths"].any():
        among_spared = np.nan_to_num(ratio(columns[SPLINED_COMPETING], 1 - columns[SPLINED]))
        counts += [columns["competing_deaths"], among_spared.clip(0, 1)]
    size = bucket(len(variable), _FEW_STRATA)
    arrays = knots, padded(variable.astype(np.int32), size, variables - 1), *(padded(a.T, size).T for a in counts)
    return Tables(*arrays)  # type: ignore[arg-type]


def spline_tables(
    knots: Floats,
    variable: Ints,
    columns: Columns,
    ends: Floats,
    exits: ExitsByAge,
    hours: Floats,
    options: HazardOptions,
    runner: Runner,
) -> tuple[Columns, Columns]:
    """Return columns of the hazard table, each (strata, hours), and of the selection table, each (variables, hours)."""
    strata, count, ages = len(variable), int(variable.max()) + 1, len(hours)
    variables, log_scale = bucket(count + 1, 16), options.scale == "log"
    tables = _kernel_tables(knots, variable, columns, variables)
    # With few strata, compiling is all the cost, so the ages that are asked for take the shape of those that are drawn.
    fewest = CURVE_POINTS if strata <= _FEW_STRATA else 16
    at = padded(hours, min(bucket(ages, fewest), 256 * math.ceil(ages / 256)), knots[0])
    curves, split, errors = jax.device_get(analyse(tables, at, log_scale, variables))
    survival, hazard, slope, error = (a[:strata, :ages] for a in (*curves[:3], np.sqrt(errors.hazard)))

    z = critical_value(options.confidence)
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(z * ratio(error, hazard))
        limits = hazard / factor, hazard * factor
        slopes = split.direct + split.selection
        shares = fieller(split.selection, slopes, errors.selection, errors.covariance, errors.slope, z)
        share_limits = np.array([shares["share_low"], shares["share_high"]])
    if options.bootstrap:
        tasks = [
            range(i, min(i + _REPLICATES_PER_TASK, options.bootstrap))
            for i in range(0, options.bootstrap, _REPLICATES_PER_TASK)
        ]
        draws: list[tuple[Floats, Floats]] = []
        with progress("Bootstrap", options.bootstrap) as show:
            for some in runner.map(partial(_replicates, tables, at, log_scale, variables, options.seed), tasks):
                draws += [(rates[:strata, :ages].copy(), share[:count, :ages].copy()) for rates, share in some]
                show(len(draws), "")
        hazards, share_limits = (_percentiles(np.array(each), options.confidence) for each in zip(*draws, strict=True))
        limits = hazards[0], hazards[1]

    own = {"hazard": hazard, "hazard_slope": slope, "hazard_std_error": error}
    support = support_of(knots, columns, hours, own, exits, options.confidence)
    own = with_support(own | {"hazard_low": limits[0], "hazard_high": limits[1]}, support)
    known = hours <= ends[:, None]
    # The spline takes survival to stay level once follow-up has ended, which bends it in the last whole interval too.
    last_sound = np.append(-np.inf, knots)[np.searchsorted(knots, ends, side="right") - 1]
    is_bent = np.isfinite(ends)[:, None] & (hours > last_sound[:, None])
    own = {name: np.where(known & np.isfinite(hazard), amounts, np.nan) for name, amounts in own.items()}
    own["survival"] = np.where(known, survival, np.nan)
    own["from_shape"] = (support.from_shape | is_bent) & np.isfinite(own["hazard"])

    mixed = {**split._asdict(), "hazard_slope": slopes, "selection_share": _share(split)}
    mixed |= {
        "selection_share_low": share_limits[0],
        "selection_share_high": share_limits[1],
        "selection_noise": -errors.noise,
    }
    followed = mostly_followed(variable, columns["at_risk"][:, 0], ends, hours)
    return own, {name: np.where(followed, amounts[:count, :ages], np.nan) for name, amounts in mixed.items()}
