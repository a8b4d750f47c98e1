"""The continuous columns of a model, described so that either the host or the record kernel can compute them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxapc.base.arrays import Floats, Ints, padded
from jaxapc.models.splines import natural_basis
from jaxapc.models.terms import CovariateFunction
from jaxapc_kernels.records import ColumnProduct, CovariateTransform, spline_terms


class ContinuousColumn(NamedTuple):
    """The product of some functions of covariates, and in an interaction with factors, of a number for each pattern."""

    functions: tuple[CovariateFunction, ...]
    times: Floats | None = None


def evaluate(columns: Sequence[ContinuousColumn], covariates: Mapping[str, Floats], pattern: Ints) -> Floats:
    """The value of each column in each cell, as (columns, cells)."""
    splines = {(f.covariate, f.knots) for column in columns for f in column.functions if f.knots}
    bases = {(name, knots): natural_basis(covariates[name], np.array(knots)) for name, knots in splines}
    linear = np.ones((len(columns), len(pattern)))
    for values, column in zip(linear, columns, strict=True):
        for name, knots, place in column.functions:
            values *= bases[name, knots][:, place] if knots else covariates[name]
        if column.times is not None:
            values *= column.times[pattern]
    return linear


@lru_cache(maxsize=64)
def _weights(knots: tuple[float, ...]) -> Floats:
    """The basis in the kernel's terms, as (terms, functions). Four points of each piece settle a cubic."""
    ends = np.array([2 * knots[0] - knots[-1], *knots, 2 * knots[-1] - knots[0]])
    x = np.linspace(ends[:-1], ends[1:], 4).ravel()
    at: Any = np.array(knots)
    terms = np.array(spline_terms(x, at)).T  # type: ignore[arg-type]
    return np.asarray(np.linalg.lstsq(terms, natural_basis(x, at), rcond=0)[0])


def for_kernel(
    columns: Sequence[ContinuousColumn], covariates: Sequence[str], patterns: int
) -> tuple[ColumnProduct, ...]:
    def curve(function: CovariateFunction) -> CovariateTransform:
        name, knots, place = function
        spline: Any = (np.array(knots), _weights(knots)[:, place]) if knots else ()
        return CovariateTransform(covariates.index(name), *spline)

    times: list[Any] = [None if column.times is None else padded(column.times, patterns) for column in columns]
    return tuple(ColumnProduct(tuple(map(curve, c.functions)), own) for c, own in zip(columns, times, strict=True))
