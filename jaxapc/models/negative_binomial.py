"""Negative binomial regression on the rows of a table, by maximum likelihood for the coefficients and theta.

At the maximum, its score and expected information are those of a Poisson model in which each row is weighted by
1 / (1 + mean / theta). That model is what the rest of the analysis sees.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, bucket, padded
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.cell_data import CellData
from jaxapc.models.families import GAUSSIAN
from jaxapc.models.regression import Regression
from jaxapc.models.sampling import Errors
from jaxapc.models.solver import MOST_ITERATIONS, Fit, fit_glm
from jaxapc.models.units import Units
from jaxapc_kernels.negative_binomial import Derivatives, derivatives

_LEAST_LOG_THETA = -7.0
_POISSON_LIKE = 1e4  # theta over the largest mean, past which no variance differs from the Poisson's by 0.01%
_LAST_MOVE = 1e-8


class NegativeBinomialFit(NamedTuple):
    fit: Fit
    errors: Errors | None
    statistics: dict[str, Any]


class _RowCounts:
    """The cells in the order of the fit's data, each as `copies` equal rows."""

    def __init__(self, data: CellData, copies: Floats) -> None:
        self.data, self.copies = data, copies
        self.count, self.offset = data.cell_events / copies, np.log(data.cell_exposure / copies)

    def at(self, eta: Floats, log_theta: float) -> Derivatives:
        size = bucket(len(eta))
        log_mean, count, copies = (padded(each, size) for each in (eta + self.offset, self.count, self.copies))
        return derivatives(log_mean, np.float64(log_theta), count, copies)  # type: ignore[no-any-return]

    def best_theta(self, eta: Floats, log_theta: float, most: float) -> float:
        """The log of the best theta, by Newton steps from nearby."""
        for _ in range(MOST_ITERATIONS):
            found = self.at(eta, log_theta)
            score, curvature = float(found.theta_score), float(found.theta_curvature)
            step = score / max(curvature, 2 * abs(score), 1e-300)
            log_theta += step
            if abs(step) < 1e-5 or log_theta > most:
                break
        return log_theta

    def better_eta(self, eta: Floats, log_theta: float, poisson: Fit) -> Floats:
        """One Newton step, which is a weighted least-squares fit."""
        found = self.at(eta, log_theta)
        score, curvature = (np.asarray(each)[: len(eta)] for each in (found.score, found.curvature))
        working = CellData(GAUSSIAN, eta + score / curvature, curvature, self.data.pattern, self.data.linear)
        point = fit_glm(working, poisson.design).point
        step, value = working.cell_predictors(point.by_pattern, point.slopes) - eta, float(found.value)
        while np.abs(step).max() > 1e-3 and not float(self.at(eta + step, log_theta).value) >= value:
            step = step / 2
        return np.asarray(eta + step)


def _maximum(rows: _RowCounts, poisson: Fit) -> tuple[Floats, float, bool]:
    """The predictor, the log of theta, and whether they converged. Theta is infinite if the Poisson fits best."""
    start = eta = rows.data.cell_predictors(poisson.point.by_pattern, poisson.point.slopes)
    most = float(np.log(_POISSON_LIKE) + max((eta + rows.offset).max(), 0))
    # Large rows that the model fits closely can make a second maximum at the Poisson, so the search starts on a grid.
    log_theta = float(max(np.arange(most, _LEAST_LOG_THETA, -1.0), key=lambda at: float(rows.at(start, at).value)))
    for _ in range(MOST_ITERATIONS):
        if (log_theta := rows.best_theta(eta, log_theta, most)) > most:
            return start, np.inf, True
        before, eta = eta, rows.better_eta(eta, log_theta, poisson)
        if np.abs(eta - before).max() < _LAST_MOVE:
            return eta, log_theta, True
    return eta, log_theta, False


def _statistics(rows: _RowCounts, eta: Floats, log_theta: float, rank: int) -> dict[str, Any]:
    """AIC and BIC count theta as a parameter, and the rows as the observations."""
    count, mean, theta, total = rows.count, np.exp(eta + rows.offset), np.exp(log_theta), rows.copies.sum()
    if np.isfinite(theta):
        found = rows.at(eta, log_theta)
        value, error = float(found.value), theta / np.sqrt(max(float(found.theta_curvature), 1e-300))
        halves = special.xlogy(count, count / mean) - (count + theta) * np.log1p((count - mean) / (mean + theta))
    else:
        value, error = rows.copies @ (special.xlogy(count, mean) - mean - special.gammaln(count + 1)), np.nan
        halves = special.kl_div(count, mean)
    return {
        "cells": round(total),
        "unit": "row",
        "deviance": 2 * rows.copies @ halves,
        "df_residual": total - rank,
        "log_likelihood": value,
        "aic": 2 * (rank + 1) - 2 * value,
        "bic": np.log(total) * (rank + 1) - 2 * value,
        "pearson_dispersion": rows.copies @ ((count - mean) ** 2 / (mean + mean**2 / theta)) / (total - rank),
        "theta": theta,
        "theta_std_error": error,
    }


def _weighted(errors: Errors, rows: _RowCounts, weights: Floats) -> Errors:
    """Where no cluster is given, each row is a unit."""
    cells = np.arange(len(weights))
    units = errors.units or Units(
        cell=cells,
        events=rows.data.cell_events,
        exposure=rows.data.cell_exposure,
        weight=np.ones(len(cells)),
        unit=cells,
        copies=rows.copies,
        stratum=np.zeros_like(cells),
        sampled=np.array([np.inf]),
    )
    own = weights[units.cell]
    return replace(errors, units=replace(units, events=units.events * own, exposure=units.exposure * own))


def negative_binomial(regression: Regression, poisson: Fit, notices: list[Notice]) -> NegativeBinomialFit:
    """Go on from `poisson`, which is the Poisson fit of the same regression."""
    cells, errors = regression.cells, regression.errors
    assert cells.rows is not None and isinstance(poisson.data, CellData)
    order = np.argsort(cells.pattern, kind="stable")
    rows = _RowCounts(poisson.data, cells.rows[order])
    if rows.count.max() < 1 + 1e-9:
        raise ModelError(
            Message(
                "No row has more than one event, so the rows look like single births, whose counts cannot be "
                "overdispersed. Use {--family poisson}, with {--cluster} if births share risks."
            )
        )
    if rows.copies.sum() < poisson.rank + 0.5:
        raise ModelError("The model fits every row exactly, which leaves nothing to estimate the overdispersion from.")
    eta, log_theta, converged = _maximum(rows, poisson)
    if np.isinf(log_theta):
        notices.append(
            Notice(
                "infinite-theta",
                "The counts vary no more than Poisson counts do, so the fit is Poisson's (theta is infinite).",
            )
        )
    weights = special.expit(log_theta - eta - rows.offset)
    of_cells = weights[np.argsort(order)]
    weighted = replace(cells, events=cells.events * of_cells, exposure=cells.exposure * of_cells)
    fit = fit_glm(regression.data_of(weighted), poisson.design)
    return NegativeBinomialFit(
        replace(fit, converged=converged and fit.converged),
        errors and _weighted(errors, rows, weights),
        _statistics(rows, eta, log_theta, fit.rank),
    )
