"""Age fixed, period and cohort as crossed random intercepts, by Laplace's approximation to maximum likelihood."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxapc.analyses.apc.identify import Solution
from jaxapc.analyses.apc.model import Model
from jaxapc.analyses.apc.names import INTERCEPT, SCALES
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, Ints, bucket, padded
from jaxapc.errors import ModelError
from jaxapc.models.design import Design, Term
from jaxapc.models.inference import Inference, fit_statistics
from jaxapc.models.lbfgs import climb
from jaxapc.models.solver import Fit, fit_glm
from jaxapc_kernels.laplace import Crossed, log_marginal_and_gradient

_CROSSED = ("period", "cohort")
_MOST_CELL_EFFECTS = 2500
_MOST_ENTRIES = 1 << 27  # patterns times coefficients, which this kernel holds densely


def _cell_term(model: Model) -> Term:
    cells, codes = model.patterns.summed(("age", "period"))
    if (count := len(cells.events)) > _MOST_CELL_EFFECTS:
        raise ModelError(
            f"--cell-effect takes up to {_MOST_CELL_EFFECTS:,} cells of age and period, and there are {count:,}. Use "
            "wider groups, or --method spline with --dispersion pearson."
        )
    return Term((model.groups[0], "cell"), codes, np.eye(count))


def hierarchical_inference(model: Model) -> Inference:
    """The cells' variance is an estimated dispersion. It has the degrees of freedom that fixed effects would leave."""
    if not model.options.cell_effect:
        return Inference().at(model.options.confidence)
    spent = sum(len(model.levels(None, name)) - 1 for name in SCALES)
    return Inference(1.0, max(len(model.patterns.lexis.events) - spent, 1)).at(model.options.confidence)


class _Problem:
    def __init__(self, model: Model) -> None:
        self.model, self.g, self.data = model, model.groups[0], model.data
        self.fixed = Design(
            [model.term(self.g, "age", model.basis(self.g, "age")), *model.covariates()], len(model.setup.linear)
        )
        model.check_covariates(self.fixed)
        self.start = model.fit(self.fixed)
        self.indicators = [model.term(self.g, name, model.basis(self.g, name)) for name in _CROSSED]
        if self.data.patterns * (self.fixed.size + sum(len(term.basis) for term in self.indicators)) > _MOST_ENTRIES:
            raise ModelError("The covariates have too many combinations for the hierarchical model. Use fewer.")
        if model.options.cell_effect:
            self.indicators.append(_cell_term(model))
        self.names = [*_CROSSED, "cell"][: len(self.indicators)]

    def given(self, spreads: Floats) -> Fit:
        """The joint mode of the fixed and the standardised random effects."""
        random = [
            term._replace(basis=term.basis * spread) for term, spread in zip(self.indicators, spreads, strict=True)
        ]
        design = Design([*self.fixed.terms.values(), *random], len(self.model.setup.linear))
        places = np.arange(design.size)
        penalty = np.diag((places >= self.fixed.width) & (places < design.width)).astype(float)
        return fit_glm(self.data, design, self.start.point, penalty, penalty_identifies=True)

    def effects(self, fit: Fit) -> list[Floats]:
        return [fit.design.levels((self.g, name)) for name in self.names]

    def first_spreads(self) -> tuple[Floats, Fit]:
        """A few EM steps, which bring the standard deviations to the right order."""
        spreads = np.full(len(self.names), 0.2)
        for _ in range(6):
            fit = self.given(spreads)
            moments = [
                (rows @ fit.coefficients) ** 2 + ((rows @ fit.covariance) * rows).sum(axis=1)
                for rows in self.effects(fit)
            ]
            spreads = np.sqrt([moment.mean() for moment in moments])
        return spreads, self.given(spreads)

    def crossed(self) -> Crossed:
        patterns = bucket(self.data.patterns, 64)
        matrices = [
            np.hstack([t.basis[t.codes] for t in self.fixed.terms.values()]),
            *(t.basis[t.codes] for t in self.indicators[:2]),
        ]
        units = [padded(term.codes.astype(np.int32), patterns) for term in self.indicators[2:]]
        on_device = jax.device_put([*(padded(matrix.T, patterns).T for matrix in matrices), *units])
        size = bucket(len(self.data), 64) if len(self.data) < 1 << 16 else len(self.data)
        return Crossed(self.data.block(0, size), *on_device)


class _Maximum(NamedTuple):
    estimates: Floats  # the fixed coefficients, and then the standard deviations
    covariance: Floats
    value: float
    converged: bool


def _laplace_maximum(problem: _Problem, spreads: Floats, near: Fit, fixed: Ints) -> _Maximum:
    """Start from `near`, the joint mode at `spreads`, whose fixed coefficients stand at the places `fixed`."""
    crossed = problem.crossed()
    modes = np.vstack(problem.effects(near)) @ near.coefficients
    # The kernel's slopes are scaled.
    units = np.concatenate([np.ones(problem.fixed.width), problem.data.scale, np.ones(len(spreads))])
    origin = np.concatenate([near.coefficients[fixed], spreads])
    # The search is in z, where parameters = origin + root @ z and the curvature is near the identity. In the natural
    # coordinates it spans eight orders of magnitude.
    levels = np.array([len(term.basis) for term in problem.indicators])
    root = np.zeros((len(origin), len(origin)))
    root[: len(fixed), : len(fixed)] = np.linalg.cholesky(near.covariance[np.ix_(fixed, fixed)])
    root[len(fixed) :, len(fixed) :] = np.diag(spreads / np.sqrt(2 * levels))

    def objective(z: Floats) -> tuple[float, Floats]:
        value, gradient = log_marginal_and_gradient(problem.data.family, (origin + root @ z) * units, modes, crossed)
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


def hierarchical(model: Model, findings: Findings) -> Solution:
    problem = _Problem(model)
    spreads, near = problem.first_spreads()
    fixed = np.r_[: problem.fixed.width, near.design.width : near.design.size]  # the random effects lie between
    estimates, covariance, value, converged = _laplace_maximum(problem, spreads, near, fixed)
    spread_covariance = covariance[len(fixed) :, len(fixed) :]
    errors = np.sqrt(np.maximum(np.diag(spread_covariance), 0))
    signs, spreads = np.sign(estimates[len(fixed) :]), np.abs(estimates[len(fixed) :])
    for name, spread, error in zip(problem.names, spreads, errors, strict=True):
        singular = spread < 0.01 * error
        if singular and name in _CROSSED:
            findings.notices.append(f"The {name} variance is estimated as zero, so all {name} effects are zero.")
        findings.add(
            "variances", term=name, std_deviation=0.0 if singular else spread, std_error=np.nan if singular else error
        )
    fit = _final(problem, spreads, spread_covariance * np.outer(signs, signs), estimates[: len(fixed)], fixed)
    curves = {name: fit.design.levels((problem.g, name)) for name in ("age", *_CROSSED)}
    statistics = fit_statistics(fit, model.data.log_likelihood(value), len(estimates))
    curves[INTERCEPT] = np.zeros((1, fit.design.size))
    return Solution(replace(fit, converged=converged and fit.converged), {problem.g: curves}, {}, True, statistics)


def _final(problem: _Problem, spreads: Floats, uncertainty: Floats, estimates: Floats, fixed: Ints) -> Fit:
    """The modes given the estimates, with errors that allow for the standard deviations (Kass and Steffey 1989)."""

    def on_link_scale(spreads: Floats) -> tuple[Fit, Floats]:
        fit, scale = problem.given(spreads), np.ones(problem.fixed.size + sum(len(t.basis) for t in problem.indicators))
        for name, spread in zip(problem.names, spreads, strict=True):
            scale[fit.design.places[problem.g, name]] = spread
        return fit, scale

    def effects(spreads: Floats) -> Floats:
        fit, scale = on_link_scale(spreads)
        return fit.coefficients * scale

    fit, scale = on_link_scale(spreads)
    steps = 1e-3 * np.maximum(spreads, 1e-6)
    jacobian = np.array([effects(spreads + h) - effects(spreads - h) for h in np.diag(steps)]).T / (2 * steps)
    # Laplace's estimates differ a little from the joint mode, and the random effects follow them.
    follow = np.linalg.solve(fit.covariance[np.ix_(fixed, fixed)], estimates - fit.coefficients[fixed])
    coefficients = (fit.coefficients + fit.covariance[:, fixed] @ follow) * scale
    design = Design([*problem.fixed.terms.values(), *problem.indicators], len(problem.data.scale))
    point = problem.data.at(
        design.matrix @ coefficients[: design.width], coefficients[design.width :] * problem.data.scale
    )
    covariance = fit.covariance * np.outer(scale, scale) + jacobian @ uncertainty @ jacobian.T
    return replace(fit, design=design, coefficients=coefficients, covariance=covariance, point=point)
