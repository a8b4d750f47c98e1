"""Sandwich covariances (White 1982; Binder 1983), and the tests that hold under them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxapc.base.arrays import Floats
from jaxapc.models.algebra import dense
from jaxapc.models.cell_data import CellData
from jaxapc.models.inference import Inference
from jaxapc.models.small_sample import ClusterLeverage
from jaxapc.models.solver import Fit
from jaxapc.models.units import Units

_MOST_BLOCK_ENTRIES = 1 << 22
_MOST_SMALL_UNITS = 1 << 19


def _unit_scores(fit: Fit, units: Units, most: int) -> Iterator[tuple[slice, Any]]:
    """Yield the units' scores by pattern and slope in sparse blocks. Cells are numbered as the fit's data hold them."""
    from scipy import sparse

    data = fit.data
    assert isinstance(data, CellData)
    eta = data.cell_predictors(fit.point.by_pattern, fit.point.slopes)
    residuals = data.family.scores(eta[units.cell], units.events, units.exposure)
    covariates = np.ascontiguousarray(data.linear.T * data.scale)
    for some, by_cell in units.totals(residuals, len(data), most):
        entries = by_cell.data, data.pattern[by_cell.indices], by_cell.indptr
        block = sparse.csr_array(entries, shape=(by_cell.shape[0], data.patterns))
        if len(data.linear):
            block = sparse.hstack([block, sparse.csr_array(by_cell @ covariates)], format="csr")
        yield some, block


def _meat_of_units(fits: Sequence[Fit], units: Sequence[Units]) -> Floats:
    from scipy import sparse

    most = _MOST_BLOCK_ENTRIES // sum(fit.design.size for fit in fits) if units[0].are_large else _MOST_SMALL_UNITS
    streams = [_unit_scores(fit, own, most) for fit, own in zip(fits, units, strict=True)]
    blocks = ((both[0][0], sparse.hstack([b for _, b in both], format="csr")) for both in zip(*streams, strict=True))
    parts = [sparse.csr_array(part) for fit in fits for part in (fit.design.matrix, np.eye(len(fit.data.scale)))]
    return units[0].covariance(blocks, sparse.block_diag(parts, format="csr"))


def meat(fit: Fit, units: Units | None) -> Floats:
    """The variance of the score. Without `units`, each birth is one."""
    if units is not None:
        return _meat_of_units([fit], [units])
    return np.asarray(fit.design.information(fit.data.squared_scores(fit.point)) * np.outer(fit.units, fit.units))


def with_sandwich(fit: Fit, units: Units | None, df: float | None) -> Fit:
    """An unpenalised fit with the sandwich covariance in place of the model's own. `df` are those of a survey."""
    clusters = None
    if units is not None:
        assert isinstance(fit.data, CellData)
        clusters = ClusterLeverage.of(fit.data, fit.design, fit.point, fit.covariance, units, df)
    return replace(fit, covariance=fit.covariance @ meat(fit, units) @ fit.covariance, clusters=clusters)


def joint_covariance(fits: Sequence[Fit], units: Sequence[Units]) -> Floats:
    """The covariance of the coefficients of several fits, whose births lie in the same units."""
    from scipy import linalg

    bread = linalg.block_diag(*(fit.covariance for fit in fits))
    return np.asarray(bread @ _meat_of_units(fits, units) @ bread)


def restrictions(smaller: Fit, larger: Fit) -> Floats:
    """The rows that are zero at just those coefficients of `larger` that `smaller` can match. Both have one `Data`."""
    count = larger.rank - smaller.rank
    small, large = smaller.design.matrix, larger.design.matrix
    cross = dense(small.T @ large)
    explained = cross.T @ np.linalg.pinv(dense(small.T @ small), 1e-11, hermitian=True) @ cross
    directions = np.linalg.eigh(dense(large.T @ large) - explained)[1]
    rows = np.zeros((count, larger.design.size))
    rows[:, : larger.design.width] = directions[:, ::-1][:, :count].T
    return rows


@dataclass(frozen=True)
class WaldInference(Inference):
    """Models are compared by Wald tests, since under a sandwich covariance a likelihood ratio is not chi-square."""

    comparison = "wald"

    def compare(self, smaller: Fit, larger: Fit) -> dict[str, float]:
        """Only `larger` needs its sandwich."""
        if larger.rank <= smaller.rank:
            return self.test(np.nan, 0)
        return self.wald(larger, restrictions(smaller, larger))
