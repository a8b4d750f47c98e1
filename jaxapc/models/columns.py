"""The continuous columns of a model, described so that either the host or the record kernel can compute them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, padded
from jaxapc.models.splines import natural_basis
from jaxapc_kernels.records import Curve, Product, spline_terms


class Function(NamedTuple):
    """A covariate as it is, or with knots, function `place` of its natural spline basis."""

    covariate: str
    knots: tuple[float, ...] = ()
    place: int = 0


class Column(NamedTuple):
    """The product of some functions, in the patterns of `mask`, and zero in the others."""

    functions: tuple[Function, ...]
    mask: Flags | None = None


def evaluate(columns: Sequence[Column], covariates: Mapping[str, Floats], pattern: Ints) -> Floats:
    """(columns, cells)."""
    splines = {(f.covariate, f.knots) for column in columns for f in column.functions if f.knots}
    bases = {(name, knots): natural_basis(covariates[name], np.array(knots)) for name, knots in splines}
    linear = np.ones((len(columns), len(pattern)))
    for values, column in zip(linear, columns, strict=True):
        for name, knots, place in column.functions:
            values *= bases[name, knots][:, place] if knots else covariates[name]
        if column.mask is not None:
            values *= column.mask[pattern]
    return linear


@lru_cache(maxsize=64)
def _weights(knots: tuple[float, ...]) -> Floats:
    """(terms, functions): the basis in the kernel's terms. Four points of each piece settle a cubic."""
    ends = np.array([2 * knots[0] - knots[-1], *knots, 2 * knots[-1] - knots[0]])
    x = np.linspace(ends[:-1], ends[1:], 4).ravel()
    at: Any = np.array(knots)
    terms = np.array(spline_terms(x, at)).T  # type: ignore[arg-type]
    return np.asarray(np.linalg.lstsq(terms, natural_basis(x, at), rcond=0)[0])


def for_kernel(columns: Sequence[Column], covariates: Sequence[str], patterns: int) -> tuple[Product, ...]:
    def curve(function: Function) -> Curve:
        name, knots, place = function
        spline: Any = (np.array(knots), _weights(knots)[:, place]) if knots else ()
        return Curve(covariates.index(name), *spline)

    masks: list[Any] = [None if mask is None else padded(1.0 * mask, patterns) for _, mask in columns]
    return tuple(Product(tuple(map(curve, c.functions)), mask) for c, mask in zip(columns, masks, strict=True))
