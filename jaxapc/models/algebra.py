"""Linear algebra on information matrices.

No cell is in two levels of one factor, so a factor's block of the information is diagonal. In a large matrix that block
is eliminated first, which leaves a dense problem only as large as the other terms.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxapc.base.arrays import Floats, Ints

Matrix: TypeAlias = Any  # an array, or a sparse array of SciPy's

LARGE = 400  # rows or columns, past which it pays to leave out the zeros
_NULL_EIGENVALUE = 1e-11  # of the unweighted Gram matrix with a unit diagonal, relative to the largest
_LEAST_PIVOT = 1e-6  # of a matrix that had a unit diagonal
_MOST_FILLED = 0.1


def dense(matrix: Matrix) -> Floats:
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def compact(matrix: Matrix) -> Matrix:
    """The matrix as a sparse one if it is large and mostly zeros, and otherwise as a dense one."""
    if max(matrix.shape) <= LARGE:
        return dense(matrix)
    filled = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    if filled >= _MOST_FILLED * matrix.shape[0] * matrix.shape[1]:
        return dense(matrix)
    from scipy import sparse

    return sparse.csr_array(matrix)


def identity(size: int) -> Matrix:
    if size <= LARGE:
        return np.eye(size)
    from scipy import sparse

    return sparse.eye_array(size, format="csr")


def kronecker(parts: Sequence[Matrix]) -> Matrix:
    """The Kronecker product of any number of matrices. Small ones spare the import of SciPy's sparse arrays."""
    rows, columns = (math.prod(part.shape[axis] for part in parts) for axis in (0, 1))
    if max(rows, columns) <= LARGE:
        product: Any = np.ones((1, 1))
        for part in parts:
            product = np.kron(product, dense(part))
        return product
    from scipy import sparse

    return sparse.csr_array(reduce(sparse.kron, map(sparse.coo_array, parts)))


def in_columns(matrix: Matrix, places: Ints, width: int) -> Matrix:
    """A matrix of `width` columns, which has those of `matrix` at `places` and zeros elsewhere."""
    if max(matrix.shape[0], width) <= LARGE:
        wide = np.zeros((matrix.shape[0], width))
        wide[:, places] = dense(matrix)
        return wide
    from scipy import sparse

    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (entries.row, places[entries.col])), (matrix.shape[0], width))


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """The matrices one above another."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.vstack(parts)
    from scipy import sparse

    return sparse.vstack(list(map(sparse.csr_array, parts)), format="csr")


def _with_unit_diagonal(matrix: Matrix) -> tuple[Matrix, Floats]:
    matrix = compact(matrix)
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    if isinstance(matrix, np.ndarray):
        return matrix / np.outer(scale, scale), scale
    return (matrix * (1 / scale) * (1 / scale)[:, None]).tocsr(), scale


class _Elimination(NamedTuple):
    """What is left of the matrix [[D, B], [B', C]] once its diagonal block D is eliminated."""

    first: Ints
    rest: Ints
    diagonal: Floats
    ratios: Matrix  # B / D
    complement: Matrix  # C - B' B / D, which is Schur's


def _eliminate(matrix: Matrix) -> _Elimination | None:
    if isinstance(matrix, np.ndarray):
        return None
    diagonal = matrix.diagonal()
    free, chosen = diagonal > _LEAST_PIVOT, np.zeros(len(diagonal), bool)
    for row in np.argsort(np.diff(matrix.indptr), kind="stable").tolist():
        if free[row]:
            chosen[row] = True
            free[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]] = False
    if chosen.mean() < 0.1:
        return None
    first, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    border = compact(matrix[first][:, rest])
    ratios = compact(border * (1 / diagonal[first])[:, None])
    return _Elimination(first, rest, diagonal[first], ratios, compact(matrix[rest][:, rest] - border.T @ ratios))


def _solve(matrix: Matrix, right: Floats) -> Floats:
    if (parts := _eliminate(matrix)) is None:
        return np.asarray(np.linalg.solve(dense(matrix), right))
    solution = np.empty_like(right)
    solution[parts.rest] = _solve(parts.complement, right[parts.rest] - parts.ratios.T @ right[parts.first])
    solution[parts.first] = (right[parts.first].T / parts.diagonal).T - parts.ratios @ solution[parts.rest]
    return solution


def solve(matrix: Matrix, right: Floats) -> Floats:
    """Solve `matrix @ x == right` for a symmetric, positive definite matrix."""
    matrix, scale = _with_unit_diagonal(matrix)
    return np.asarray((_solve(matrix, (right.T / scale).T).T / scale).T)


def _inverse(matrix: Matrix) -> Floats:
    if (parts := _eliminate(matrix)) is None:
        return np.asarray(np.linalg.inv(dense(matrix)))
    from scipy import sparse

    order = np.argsort(np.concatenate([parts.first, parts.rest]))
    spread = compact(sparse.vstack([-sparse.csr_array(parts.ratios), sparse.eye_array(len(parts.rest))], "csr")[order])
    found = np.asarray(spread @ (spread @ _inverse(parts.complement)).T)
    found[parts.first, parts.first] += 1 / parts.diagonal
    return found


def inverse(matrix: Matrix) -> Floats:
    matrix, scale = _with_unit_diagonal(matrix)
    found = _inverse(matrix)
    found /= scale
    found /= scale[:, None]
    return found


def _null_vectors(matrix: Matrix, largest: float = 1.0) -> Floats:
    """`largest` is no more than the largest eigenvalue of the matrix that this one is a complement in."""
    if (parts := _eliminate(matrix)) is None:
        values, vectors = np.linalg.eigh(dense(matrix))
        return np.asarray(vectors[:, values <= _NULL_EIGENVALUE * values.max(initial=largest)])
    within = _null_vectors(parts.complement, max(largest, matrix.sum() / matrix.shape[0]))
    vectors = np.empty((matrix.shape[0], within.shape[1]))
    vectors[parts.rest], vectors[parts.first] = within, -(parts.ratios @ within)
    return vectors


def null_space(gram: Matrix) -> Floats:
    """An orthonormal basis of the null space, as (coefficients, directions)."""
    gram, scale = _with_unit_diagonal(gram)
    return np.asarray(np.linalg.qr(_null_vectors(gram) / scale[:, None]).Q)


def independent(null: Floats, weights: Floats) -> Ints:
    """Columns that span the model. The heaviest are the ones left out, which keeps the rest well conditioned."""
    rest, keep = np.where(np.abs(null) > 1e-7, null, 0), np.ones(len(null), bool)
    while rest.shape[1]:
        direction, rest = rest[:, 0], rest[:, 1:]
        sizes = np.abs(direction)
        row = int(np.argmax((sizes > 0.1 * sizes.max()) * (weights + 1e-300)))
        keep[row] = False
        moved = np.flatnonzero(direction)
        rest[moved] -= np.outer(direction[moved], rest[row] / direction[row])
    return np.flatnonzero(keep)


class Lift(NamedTuple):
    """The matrix that takes coefficients of the independent columns to the shortest ones that fit the same."""

    null: Floats
    columns: Ints

    def __matmul__(self, reduced: Floats) -> Floats:
        if not self.null.shape[1]:
            return reduced
        whole = -self.null @ (self.null[self.columns].T @ reduced)
        whole[self.columns] += reduced
        return whole

    def transposed(self, whole: Floats) -> Floats:
        """The transpose of this matrix, times `whole`."""
        if not self.null.shape[1]:
            return whole
        return np.asarray(whole[self.columns] - self.null[self.columns] @ (self.null.T @ whole))
