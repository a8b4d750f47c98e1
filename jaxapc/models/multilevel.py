"""Crossed random intercepts beside fixed effects, by Laplace's approximation to maximum likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxapc.base.arrays import Floats, bucket, padded
from jaxapc.errors import ModelError
from jaxapc.models.algebra import dense
from jaxapc.models.cell_data import CellData
from jaxapc.models.design import Design, Term
from jaxapc.models.lbfgs import climb
from jaxapc.models.priors import Independent
from jaxapc.models.solver import Fit, fit_glm
from jaxapc_kernels.laplace import Crossed, log_marginal_and_gradient

_MOST_ENTRIES = 1 << 27  # patterns times coefficients, which the kernel holds densely


class MultilevelFit(NamedTuple):
    fit: Fit  # with the random effects at their modes, and errors that allow for the standard deviations
    std_deviations: Floats  # of each random term
    std_errors: Floats
    value: float  # the approximate log-likelihood, without its constants
    parameters: int


class _Maximum(NamedTuple):
    estimates: Floats  # the fixed coefficients, and then the standard deviations
    covariance: Floats
    value: float
    converged: bool


class _Problem:
    def __init__(self, start: Fit, random: Sequence[Term]) -> None:
        assert isinstance(start.data, CellData)
        self.start, self.data, self.fixed, self.random = start, start.data, start.design, random
        self.sizes = np.array([term.basis.shape[1] for term in random])
        if self.data.patterns * (self.fixed.size + self.sizes[:2].sum()) > _MOST_ENTRIES:
            raise ModelError("The covariates have too many combinations for the hierarchical model. Use fewer.")
        self.design = self._design(random)
        # The random effects lie between the fixed terms and the slopes.
        self.fixed_places = np.r_[: self.fixed.width, self.design.width : self.design.size]

    def _design(self, random: Sequence[Term]) -> Design:
        return Design([*self.fixed.terms.values(), *random], len(self.data.scale))

    def given(self, spreads: Floats) -> Fit:
        """The joint mode of the fixed and the random effects. Those are standardised, so that a spread may be zero."""
        pairs = zip(self.random, spreads, strict=True)
        standardised = [term._replace(basis=term.basis * spread, prior=Independent()) for term, spread in pairs]
        return fit_glm(self.data, self._design(standardised), self.start.point)

    def link_scale(self, spreads: Floats) -> Floats:
        """What the coefficients of `given` are multiplied by to become effects."""
        return np.concatenate(
            [np.ones(self.fixed.width), np.repeat(spreads, self.sizes), np.ones(len(self.data.scale))]
        )

    def first_spreads(self) -> Floats:
        """A few EM steps, which bring the standard deviations to the right order."""
        spreads = np.full(len(self.random), 0.2)
        for _ in range(6):
            fit = self.given(spreads)
            moments = (fit.coefficients**2 + fit.covariance.diagonal()) * self.link_scale(spreads) ** 2
            spreads = np.sqrt([moments[self.design.places[term.name]].mean() for term in self.random])
        return spreads

    def on_device(self) -> Crossed:
        patterns = bucket(self.data.patterns, 64)
        matrices = [dense(self.fixed.matrix), *(dense(term.basis)[term.codes] for term in self.random[:2])]
        units = [padded(term.codes.astype(np.int32), patterns) for term in self.random[2:]]
        arrays = jax.device_put([*(padded(matrix.T, patterns).T for matrix in matrices), *units])
        size = bucket(len(self.data), 64) if len(self.data) < 1 << 16 else len(self.data)
        return Crossed(self.data.block(0, size), *arrays)

    def maximum(self, spreads: Floats) -> _Maximum:
        """Climb from the joint mode at `spreads`."""
        near, crossed, fixed = self.given(spreads), self.on_device(), self.fixed_places
        modes = (near.coefficients * self.link_scale(spreads))[self.fixed.width : self.design.width]
        units = np.concatenate([self.start.units, np.ones(len(spreads))])  # the kernel's slopes are scaled
        origin = np.concatenate([near.coefficients[fixed], spreads])
        # The search is in z, where parameters = origin + root @ z and the curvature is near the identity. In the
        # natural coordinates it spans eight orders of magnitude.
        root = np.zeros((len(origin), len(origin)))
        root[: len(fixed), : len(fixed)] = np.linalg.cholesky(near.covariance[np.ix_(fixed, fixed)])
        root[len(fixed) :, len(fixed) :] = np.diag(spreads / np.sqrt(2 * self.sizes))

        def objective(z: Floats) -> tuple[float, Floats]:
            value, gradient = log_marginal_and_gradient(self.data.family, (origin + root @ z) * units, modes, crossed)
            return float(value), root.T @ (np.asarray(gradient) * units)

        z = climb(objective, np.zeros(len(origin)), steps=300, flat=1e-4)
        information = np.array([objective(z - h)[1] - objective(z + h)[1] for h in 1e-3 * np.eye(len(z))]) / 2e-3
        information = (information + information.T) / 2
        covariance = np.linalg.pinv(information, hermitian=True)
        curved = np.linalg.eigvalsh(information)[0] > 0
        if curved:
            z = z + covariance @ objective(z)[1]
        value, gradient = objective(z)
        converged = bool(curved and gradient @ covariance @ gradient < 1e-6)
        return _Maximum(origin + root @ z, root @ covariance @ root.T, value, converged)

    def final(self, estimates: Floats, spreads: Floats, uncertainty: Floats) -> Fit:
        """The modes given the estimates, with errors that allow for the standard deviations (Kass and Steffey 1989)."""

        def effects(spreads: Floats) -> Floats:
            return self.given(spreads).coefficients * self.link_scale(spreads)

        fit, scale, fixed = self.given(spreads), self.link_scale(spreads), self.fixed_places
        steps = 1e-3 * np.maximum(spreads, 1e-6)
        jacobian = np.array([effects(spreads + h) - effects(spreads - h) for h in np.diag(steps)]).T / (2 * steps)
        # Laplace's estimates differ a little from the joint mode, and the random effects follow them.
        follow = np.linalg.solve(fit.covariance[np.ix_(fixed, fixed)], estimates - fit.coefficients[fixed])
        coefficients = (fit.coefficients + fit.covariance[:, fixed] @ follow) * scale
        by_pattern, slopes = self.design.predictor(coefficients)
        point = self.data.at(by_pattern, slopes * self.data.scale)
        covariance = fit.covariance * np.outer(scale, scale) + jacobian @ uncertainty @ jacobian.T
        return replace(fit, design=self.design, coefficients=coefficients, covariance=covariance, point=point)


def fit_multilevel(start: Fit, random: Sequence[Term]) -> MultilevelFit:
    """Add random intercepts to the fixed effects of `start`.

    `random` are two crossed terms of indicators, and perhaps a third with many levels, which costs little.
    """
    problem = _Problem(start, random)
    estimates, covariance, value, converged = problem.maximum(problem.first_spreads())
    count = start.design.size
    signs, spreads = np.sign(estimates[count:]), np.abs(estimates[count:])
    uncertainty = covariance[count:, count:] * np.outer(signs, signs)
    fit = problem.final(estimates[:count], spreads, uncertainty)
    errors = np.sqrt(np.maximum(covariance.diagonal()[count:], 0))
    return MultilevelFit(replace(fit, converged=converged and fit.converged), spreads, errors, value, len(estimates))
