"""A model's design as a list of terms. Factors, constraints and smooths differ only in a term's basis and prior."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Floats, Ints
from jaxapc.errors import ModelError
from jaxapc.models.algebra import LARGE, Matrix, compact, dense, in_columns, stacked
from jaxapc.models.data import LinearPredictor, Point
from jaxapc.models.priors import Prior

MOST_COEFFICIENTS = 10_000  # whose covariance takes 800 MB
MOST_DENSE = 3000  # levels or coefficients that the algebra cannot eliminate, so that its time goes with their cube
_MOST_DENSE_ENTRIES = 1 << 18


class Term(NamedTuple):
    """A part of the linear predictor that depends on the pattern alone: `basis[codes] @ coefficients`."""

    name: Hashable
    codes: Ints  # each pattern's level, or -1 where the term does not apply
    basis: Matrix  # (levels, coefficients), and sparse where it is large
    prior: Prior | None = None


def check_size(coefficients: int, most: int = MOST_DENSE) -> None:
    if coefficients > most:
        raise ModelError(
            f"The model has {coefficients:,} coefficients or more, and the limit is {most:,}. Cut "
            "continuous variables into groups, as in age:15..45/5, or fit them as lines or splines."
        )


class Design:
    """The coefficients are those of the terms in order, and then the slopes of the continuous covariates."""

    def __init__(self, terms: Sequence[Term], slopes: int = 0) -> None:
        self.terms = {term.name: term for term in terms}
        ends = list(accumulate((term.basis.shape[1] for term in terms), initial=0))
        self.places = {term.name: slice(start, end) for term, start, end in zip(terms, ends, ends[1:], strict=False)}
        self.width = ends[-1]
        self.size = self.width + slopes
        check_size(self.size, MOST_COEFFICIENTS)

    def with_priors(self, priors: Mapping[Hashable, Prior]) -> "Design":
        """The same design, with these priors on the terms that they name."""
        other = copy(self)
        other.matrix = self.matrix
        other.terms = {name: term._replace(prior=priors.get(name, term.prior)) for name, term in self.terms.items()}
        return other

    @property
    def priors(self) -> list[Prior]:
        return [term.prior for term in self.terms.values() if term.prior]

    def precision(self) -> Matrix:
        """The priors' precision of all the coefficients, which is zero for those without one."""
        places, blocks, rows = np.arange(self.size), [], []
        for name, term in self.terms.items():
            if term.prior:
                rows.append(places[self.places[name]])
                blocks.append(in_columns(term.prior.precision(len(rows[-1])), rows[-1], self.size))
        return compact(in_columns(stacked(blocks).T, np.concatenate(rows), self.size))

    def levels(self, name: Hashable) -> Floats:
        """The matrix that takes the coefficients to a term's effect at each of its levels."""
        return self.placed(name, self.terms[name].basis)

    def placed(self, name: Hashable, basis: Matrix) -> Floats:
        rows = np.zeros((basis.shape[0], self.size))
        rows[:, self.places[name]] = dense(basis)
        return rows

    def slopes(self) -> Floats:
        return np.eye(self.size - self.width, self.size, self.width)

    @cached_property
    def matrix(self) -> Matrix:
        """The design matrix of the patterns by the terms' coefficients. It is sparse if it is large."""
        terms = list(self.terms.values())
        if len(terms[0].codes) * self.width <= _MOST_DENSE_ENTRIES:
            return np.hstack([np.vstack([dense(t.basis), np.zeros(t.basis.shape[1])])[t.codes] for t in terms])
        from scipy import sparse

        bases = [sparse.csr_array(term.basis, copy=True) for term in terms]
        for basis in bases:
            basis.resize(basis.shape[0] + 1, basis.shape[1])  # a row of zeros for the code -1
        return sparse.hstack([basis[term.codes] for basis, term in zip(bases, terms, strict=True)], format="csr")

    def predictor(self, coefficients: Floats) -> LinearPredictor:
        return LinearPredictor(self.matrix @ coefficients[: self.width], coefficients[self.width :])

    def score(self, point: Point) -> Floats:
        return np.concatenate([self.matrix.T @ point.score, point.slope_score])

    def information(self, point: Point) -> Floats:
        return dense(self.compact_information(point))

    def compact_information(self, point: Point) -> Matrix:
        inner = self.matrix.T @ (self.matrix * point.curvature[:, None])
        cross = self.matrix.T @ point.cross.T
        if self.size <= LARGE:
            return np.block([[dense(inner), cross], [cross.T, point.slope_information]])
        from scipy import sparse

        blocks = [[inner, cross], [cross.T, point.slope_information]]
        return compact(sparse.block_array([[sparse.csr_array(block) for block in row] for row in blocks], format="csr"))

    def moments(self, point: Point) -> Floats:
        """X'W eta, for a predictor that need not be one of this model's."""
        by_pattern = point.curvature * point.by_pattern + point.slopes @ point.cross
        return np.concatenate(
            [self.matrix.T @ by_pattern, point.cross @ point.by_pattern + point.slope_information @ point.slopes]
        )
