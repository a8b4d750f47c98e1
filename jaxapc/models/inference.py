"""Estimates, intervals and tests from a fit, all under one dispersion."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, ratio
from jaxapc.models.algebra import LARGE, Matrix, compact, dense, independent, null_space
from jaxapc.models.small_sample import Widening
from jaxapc.models.solver import Fit

_SINGULAR = 1e-12  # a variance, as a share of what it would be without correlations


def critical_value(confidence: float, df: float | None = None) -> float:
    """How many standard errors an interval reaches to either side: by the normal, or by t with `df`."""
    below = (1 + confidence) / 2
    return float(special.ndtri(below) if df is None else special.stdtrit(df, below))


def interval(estimate: Any, std_error: Any, quantile: float) -> dict[str, Floats]:
    half = quantile * std_error
    return {"estimate": estimate, "std_error": std_error, "conf_low": estimate - half, "conf_high": estimate + half}


def as_ratio(found: Mapping[str, Floats]) -> dict[str, Floats]:
    names = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}
    with np.errstate(over="ignore"):
        return {**found, **{new: np.exp(found[old]) for new, old in names.items()}}


def chi_square_test(statistic: float, df: float) -> dict[str, float]:
    statistic = max(statistic, 0.0) if df > 0 else np.nan
    return {"statistic": statistic, "df": df, "p_value": float(special.chdtrc(df, statistic))}


@dataclass(frozen=True)
class Inference:
    """The rule by which a fit's covariance becomes errors, limits and tests."""

    dispersion: float = 1.0
    df: float | None = None  # of an estimated dispersion, under which limits and tests come from t and F
    confidence: float | None = None  # tests need none. It has no default, so that no interval can miss the user's.
    comparison = "likelihood ratio"  # the kind of test that `compare` makes

    def at(self, confidence: float) -> Self:
        return replace(self, confidence=confidence)

    @property
    def quantile(self) -> float:
        assert self.confidence, "Intervals need a level: use at()."
        return critical_value(self.confidence, self.df)

    def std_errors(self, fit: Fit, rows: Matrix) -> Floats:
        rows = compact(rows)
        variances = np.maximum((rows * (rows @ fit.covariance)).sum(axis=1), 0)
        return np.asarray(np.sqrt(self.dispersion * variances))

    def widening(self, fit: Fit, rows: Matrix) -> Widening:
        return fit.clusters.widening(rows) if fit.clusters else Widening.none(rows.shape[0], self.df)

    def quantiles(self, fit: Fit, rows: Matrix) -> Floats | float:
        """How many standard errors each interval reaches to either side. It is NaN where no limits can be had."""
        assert self.confidence
        return self.widening(fit, rows).quantiles(self.confidence) if fit.clusters else self.quantile

    def estimates(self, fit: Fit, rows: Matrix) -> dict[str, Floats]:
        """The estimates of `rows @ coefficients`. Those that the fit does not determine are NaN."""
        rows = _as_rows(rows)
        known = np.where(fit.is_estimable(rows), 1.0, np.nan)
        estimate, error = rows @ fit.coefficients * known, self.std_errors(fit, rows) * known
        below = above = self.quantiles(fit, rows) * error
        if fit.rare:
            below, above = fit.rare.reach(rows @ fit.rare.directions, above, self.quantile)
        return {"estimate": estimate, "std_error": error, "conf_low": estimate - below, "conf_high": estimate + above}

    def test(self, change: float, df: float) -> dict[str, float]:
        """Test a change in deviance or a Wald statistic, which has not yet been divided by the dispersion."""
        result = chi_square_test(float(ratio(change, self.dispersion)), df)
        if self.df is not None and df > 0:
            result["p_value"] = float(special.fdtrc(df, self.df, result["statistic"] / df))
        return result

    def compare(self, smaller: Fit, larger: Fit) -> dict[str, float]:
        return self.test(2 * (larger.point.value - smaller.point.value), larger.rank - smaller.rank)

    def wald(self, fit: Fit, rows: Matrix) -> dict[str, float]:
        """Test that all of `rows @ coefficients` are zero. Rows that follow from others add no degree of freedom."""
        rows = _as_rows(rows)
        if not (rows.shape[0] and fit.is_estimable(rows).all()):
            return self.test(np.nan, 0)
        sizes = dense(abs(rows).max(axis=1)).ravel()
        rows = rows[np.flatnonzero(sizes > max(1e-8 * sizes.max(), 1e-10))]
        if not rows.shape[0]:
            return self.test(np.nan, 0)
        rows = rows[independent(null_space(rows @ rows.T), np.ones(rows.shape[0]))]
        estimates, covariance = rows @ fit.coefficients, rows @ (rows @ fit.covariance).T
        found = self.test(_distance(estimates, covariance), rows.shape[0])
        if np.isfinite(found["statistic"]):
            found["p_value"] = self._p_value(fit, rows, estimates, covariance, found["statistic"])
        return found

    def _p_value(self, fit: Fit, rows: Matrix, estimates: Floats, covariance: Floats, statistic: float) -> float:
        """A Wald statistic stays as R gives it. Its p-value allows for levels with few events, and for few clusters."""
        if fit.rare:
            widened = fit.rare.for_test(
                rows @ fit.rare.directions, estimates, self.dispersion * covariance, self.quantile
            )
            statistic = statistic if widened is None else _distance(estimates, widened)
        corrected = fit.clusters.p_value(rows, statistic) if fit.clusters else None
        return self.test(statistic * self.dispersion, len(estimates))["p_value"] if corrected is None else corrected


def _as_rows(rows: Matrix) -> Matrix:
    return compact(rows if rows.ndim == 2 else rows[None])


def _distance(estimates: Floats, covariance: Floats) -> float:
    """The squared Mahalanobis distance, or NaN if the covariance is singular, as with too few clusters."""
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.nan
    if (root.diagonal() ** 2 < _SINGULAR * covariance.diagonal()).any():
        return np.nan
    if len(root) <= LARGE:
        solved = np.linalg.solve(root.T, np.linalg.solve(root, estimates))
    else:
        from scipy.linalg import cho_solve  # which takes longer to import than a small model takes to fit

        solved = cho_solve((root, True), estimates)
    distance = float(((root.T @ solved) ** 2).sum())
    # Rounding can hide a zero from the pivots. The distance then comes from a direction that has no variance.
    return np.nan if distance < _SINGULAR * (solved**2 @ covariance.diagonal()) else distance


def fit_statistics(fit: Fit, log_likelihood: float | None = None, parameters: float | None = None) -> dict[str, float]:
    """AIC and BIC count the parameters that can be estimated. BIC takes the number of cells for the sample size."""
    value = fit.data.log_likelihood(fit.point.value) if log_likelihood is None else log_likelihood
    count = fit.parameters if parameters is None else parameters
    if fit.data.family.is_least_squares:
        count += 1  # the variance
    return {
        "deviance": fit.deviance,
        "df_residual": fit.df_residual,
        "log_likelihood": value,
        "aic": 2 * count - 2 * value,
        "bic": np.log(len(fit.data)) * count - 2 * value,
    }
