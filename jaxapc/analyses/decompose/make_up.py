"""The covariance of two groups' coefficients together with their make-up, which is a matter of chance too.

Both are functions of totals over the births. The coefficients move with the total of the scores. A mean, such as a
level's share or the mean predicted risk, moves with the total of the births' distances from it. So one covariance of
totals serves for both: over single births, or over the units of clustered and survey errors.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import linalg, sparse

from jaxapc.analyses.decompose.sides import Side
from jaxapc.base import runtime
from jaxapc.base.arrays import Flags, Floats, Ints, bucket, padded
from jaxapc.engine.records.passes import Selection
from jaxapc.models.cell_data import CellData
from jaxapc.models.families import Family
from jaxapc.models.record_data import RecordData
from jaxapc_kernels.glm import CellBlock
from jaxapc_kernels.make_up import Products, TwoFits, cell_products, record_products
from jaxapc_kernels.records import RecordLayout

RISKS = 4  # the mean risks under a group's own fit and under the other's: of all its births, then of the finite ones
_MOST_BLOCK_CELLS = 1 << 16
_MOST_BLOCK_ENTRIES = 1 << 22
_MOST_SMALL_UNITS = 1 << 19


def _over_records(
    selection: Selection,
    family: Family,
    expected: bool,
    sums: Products,
    fits: TwoFits,
    layout: RecordLayout,
    blocks: Iterator[Any],
) -> Products:
    fits, layout = jax.device_put((fits, layout))
    is_remote = runtime.is_remote(runtime.current_device())
    for block, chunks, _ in selection.among(blocks):
        sums = record_products(family, expected, sums, block, fits, layout, None if is_remote else chunks)
        sums.overall.block_until_ready()  # or blocks from the file would pile up in the queue
    return Products(*jax.device_get(sums))


class MakeUp:
    """One group's totals, which are each pattern's residuals, each pattern's births, and the kernel's features.

    `means` are its `RISKS` mean risks and then its covariates' means, as `Side.covariate_means` orders them.
    """

    def __init__(self, side: Side, other: Side, finite: Flags, levels: Mapping[str, Ints], means: Floats) -> None:
        self.side, self.data, self.finite, self.levels = side, side.regression.present_data, finite, levels
        self.means = means
        by_pattern, slopes = zip(*(fitted.predictor(side) for fitted in (side, other)), strict=True)
        self.fits = TwoFits(np.array(by_pattern), np.array(slopes), 1.0 * finite)

    def lift(self) -> Any:
        """Return the sparse matrix that takes the totals to the scores, the sums behind the means, and the births."""
        side, data, patterns = self.side, self.data, self.side.patterns
        design = side.model.design(patterns).matrix
        shift = np.tile(data.centre - side.fit.data.centre, (len(patterns), 1))
        members = [sparse.csr_array(self.fits.finite[:, None])]
        for name, wanted in self.levels.items():
            size = len(patterns.factors[name].labels)
            entries = self.fits.finite, (np.arange(len(patterns)), patterns.codes[name])
            members.append(sparse.csr_array(entries, (len(patterns), size))[:, wanted])
        scale, ones = np.diag(data.scale), np.ones((len(patterns), 1))
        blocks = [
            [design, shift, None, None, None, None],
            [None, None, None, sparse.hstack(members), np.outer(self.finite, data.centre), ones],
            [None, scale, None, None, None, None],
            [None, None, np.eye(RISKS), None, None, None],
            [None, None, None, None, scale, None],
        ]
        return sparse.block_array([[b if b is None else sparse.csr_array(b) for b in row] for row in blocks]).tocsr()

    def influence(self) -> Floats:
        """Return how the coefficients and the means move with what `lift` gives."""
        exposure, count = self.side.patterns.exposure, len(self.means)
        of_all = np.arange(count) < 2
        moves = np.eye(count, count + 1)
        moves[np.arange(count), np.where(of_all, count, RISKS)] -= self.means  # the intercept's sum is the births
        moves /= np.where(of_all, exposure.sum(), exposure[self.finite].sum())[:, None]
        cells = self.side.group.cells
        if cells.rows is not None and not np.allclose(cells.rows, cells.exposure):
            moves[RISKS:] = 0  # means over the rows of a table follow its layout, and not chance
        return np.asarray(linalg.block_diag(self.side.fit.covariance, moves))

    def _products(self, expected: bool) -> Products:
        data, features = self.data, 2 * len(self.data.scale) + RISKS
        width = bucket(data.patterns + 1)
        fits = TwoFits(padded(self.fits.by_pattern, width), self.fits.slopes, padded(self.fits.finite, width))
        sums = Products(np.zeros((width, 2 + 2 * features)), np.zeros((features, features)))
        if isinstance(data, RecordData):
            parts = data.records.each(
                partial(_over_records, data.selection, data.family, expected, sums, fits, data.layout)
            )
            return Products(*map(sum, zip(*parts, strict=True)))
        assert isinstance(data, CellData)
        size = min(bucket(len(data)), _MOST_BLOCK_CELLS)
        columns = data.pattern.astype(np.int32), data.linear, data.cell_events, data.cell_exposure
        for start in range(0, len(data), size):
            block = CellBlock(*(padded(column[..., start : start + size], size) for column in columns))  # type: ignore[arg-type]
            sums = cell_products(data.family, expected, sums, block, fits)
        return Products(*jax.device_get(sums))

    def over_births(self) -> Floats:
        """Return the covariance of the coefficients and the means, where births are independent.

        The logistic model's own errors take the events as it expects them. A Poisson model's variance is too large for
        a birth, which can die only once, so there the events are taken as observed.
        """
        found = self._products(self.data.family.is_binomial and self.side.regression.errors is None)
        table = found.by_pattern[: self.data.patterns]
        squares, residuals, births = map(sparse.diags_array, (table[:, 0], table[:, 1], self.data.exposure))
        with_residuals, with_births = map(sparse.csr_array, np.split(table[:, 2:], 2, axis=1))
        products = sparse.block_array(
            [
                [squares, residuals, with_residuals],
                [residuals, births, with_births],
                [with_residuals.T, with_births.T, sparse.csr_array(found.overall)],
            ]
        )
        lift, influence = self.lift(), self.influence()
        return np.asarray(influence @ (lift.T @ (products @ lift)).toarray() @ influence.T)

    def by_unit(self, most: int) -> Iterator[tuple[slice, Any]]:
        """Yield the totals of up to `most` units at a time."""
        data, units = self.data, self.side.units
        assert isinstance(data, CellData) and units
        units = units.within(np.argsort(self.side.group.cells.pattern, kind="stable"))  # the order of the data
        predictors = map(data.cell_predictors, self.fits.by_pattern, self.fits.slopes)
        risks = np.array(list(map(data.family.inverse_link, predictors)))
        finite = self.fits.finite[data.pattern]
        features = np.vstack([risks, finite * risks, finite * data.linear]).T
        entries = np.ones(len(data)), (np.arange(len(data)), data.pattern)
        patterns = sparse.csr_array(entries, (len(data), data.patterns))
        amounts = units.events - units.exposure * risks[0][units.cell], units.exposure
        streams = (units.totals(amount, len(data), most) for amount in amounts)
        for (some, residuals), (_, births) in zip(*streams, strict=True):
            blocks = residuals @ patterns, births @ patterns, residuals @ data.linear.T, births @ features
            yield some, sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")


def joint_with_make_up(groups: Sequence[MakeUp]) -> Floats:
    """Return the covariance of the first group's coefficients and means, followed by the second's."""
    if (units := groups[0].side.units) is None:
        return np.asarray(linalg.block_diag(*(group.over_births() for group in groups)))
    lift = sparse.block_diag([group.lift() for group in groups], format="csr")
    most = _MOST_BLOCK_ENTRIES // lift.shape[1] if units.are_large else _MOST_SMALL_UNITS
    streams = zip(*(group.by_unit(most) for group in groups), strict=True)
    blocks = ((first[0], sparse.hstack([first[1], second[1]], format="csr")) for first, second in streams)
    influence = linalg.block_diag(*(group.influence() for group in groups))
    return np.asarray(influence @ units.covariance(blocks, lift) @ influence.T)
