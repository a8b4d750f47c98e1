"""How far counts vary beyond chance, estimated on cells in which that can be seen.

Covariates split a unit, such as the births of one age and period, into many cells. A shock that those cells share
hardly shows in any one of them, so the residuals are also summed over each unit, and the larger estimate stands.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.inference import Inference
from jaxapc.models.solver import Fit

_MOST_SPARSE_SHARE = 0.2  # of cells that expect less than one event
_MANY_DEATHS = 10
_NOTABLE, _UNLIKELY = 1.1, 0.01  # a dispersion worth a warning, and how seldom chance alone may give it
_SUSPECT = 1.25  # a lower one would warn on more clean tables, and a higher one miss a dispersion of 3 on 10 df


class Residuals(NamedTuple):
    """The size of the residuals on one set of cells."""

    pearson: float
    deviance: float
    df: float
    sparse: bool
    events: float  # in a cell, on average
    summed: bool = False  # over units, and not cell by cell

    @property
    def statistic(self) -> float:
        """In sparse cells either one can be large by chance, and seldom both."""
        return min(self.pearson, self.deviance) if self.sparse else self.pearson


def is_plainly_above_one(chi_square: float, df: float) -> bool:
    """Whether the dispersion is both large enough to matter and beyond chance."""
    return bool(chi_square > _NOTABLE * df and special.chdtrc(df, chi_square) < _UNLIKELY)


def _sparse(variances: Floats) -> bool:
    return bool(np.mean(variances < 1) > _MOST_SPARSE_SHARE)


def _of_cells(fit: Fit, count: float) -> Residuals:
    data, point = fit.data, fit.point
    if data.family.is_least_squares:
        sparse = False
    elif len(data) > data.events.sum():
        sparse = True
    else:
        sparse = _sparse(data.variances(point))
    return Residuals(point.pearson, fit.deviance, count - fit.parameters, sparse, data.events.sum() / count)


def _parameters_spent(fit: Fit, units: Ints, variance: Floats) -> float:
    """The units' total leverage. A covariate that varies within units costs them next to nothing."""
    point, weighted = fit.point, fit.design.matrix * fit.point.curvature[:, None]
    slopes = np.array([sums(units, column) for column in point.cross * fit.data.scale[:, None]])
    slopes = slopes.reshape(-1, len(variance)).T
    if isinstance(weighted, np.ndarray):
        rows = np.column_stack([*(sums(units, column) for column in weighted.T), slopes])
    else:
        from scipy import sparse

        terms = sparse.csr_array((np.ones(len(units)), (units, np.arange(len(units))))) @ weighted
        rows = sparse.hstack([terms, sparse.csr_array(slopes)], format="csr")
    if len(variance) < fit.design.size:  # the same trace, from the smaller side
        return float(((rows * (rows @ fit.covariance)).sum(axis=1) / variance).sum())
    return float((rows.T @ (rows * (1 / variance)[:, None]) * fit.covariance).sum())


def _of_units(fit: Fit, units: Ints) -> Residuals:
    data = fit.data
    residual, variance = sums(units, fit.point.score), sums(units, fit.point.curvature)
    pearson = float((residual**2 / variance).sum())
    df = round(len(variance) - _parameters_spent(fit, units, variance))
    if data.family.is_least_squares:
        return Residuals(pearson, pearson, df, False, np.inf, summed=True)
    events, expected = sums(units, data.events), sums(units, data.fitted(fit.point))
    halves = special.kl_div(events, expected)
    if data.family.is_binomial:
        births = sums(units, data.exposure)
        halves += special.kl_div(np.maximum(births - events, 0), births - expected)
        if data.family.is_canonical:  # births of unlike risk vary less than a binomial
            halves *= expected * (1 - expected / births) / variance
    return Residuals(pearson, 2 * float(halves.sum()), df, _sparse(variance), events.mean(), summed=True)


@dataclass(frozen=True)
class Dispersion:
    fit: Fit
    seen: tuple[Residuals, ...]  # where there are any, with the units first
    sparse: bool  # the cells of the fit are
    scaling: tuple[Residuals, ...]  # those of them that --dispersion goes by

    @classmethod
    def of(cls, fit: Fit, units: Ints | None = None, rows: float | None = None) -> "Dispersion":
        """The dispersion of a fit, whose cells may stand for a larger number of `rows`.

        `units` numbers the unit of each pattern from 0, without gaps. Without them, the patterns are the units, and
        --dispersion goes by the cells alone unless they are sparse, as R's quasi-likelihood does.
        """
        cells, own = _of_cells(fit, rows or len(fit.data)), np.arange(fit.data.patterns) if units is None else units
        seen: tuple[Residuals, ...] = (cells,) if cells.df >= 0.5 else ()
        if own.max() + 1 < len(fit.data) and (summed := _of_units(fit, own)).df >= 1:
            seen = (summed,) if cells.sparse else (summed, cells)
        return cls(fit, seen, cells.sparse, seen[-1:] if units is None else seen)

    @property
    def pearson(self) -> float:
        return max((each.pearson / each.df for each in self.seen), default=np.nan)

    @property
    def has_many_deaths(self) -> bool:
        """Whether the cells that --dispersion goes by would be like counts even in survival records."""
        return all(each.events >= _MANY_DEATHS for each in self.scaling)

    def excess(self, summed_only: bool = False, survival: bool = False) -> float | None:
        """How many times too small the model's own variances are, if they plainly are.

        In `survival` records a death ends its own exposure, so only the cells that hold many deaths are like counts.
        """
        assumed = self.inference("none", []).dispersion if self.fit.data.family.is_least_squares else 1.0
        for each in self.seen if assumed > 1e-20 else ():
            if (summed_only and not each.summed) or (survival and each.events < _MANY_DEATHS):
                continue
            statistic = min(each.pearson, each.deviance) if survival else each.statistic
            if is_plainly_above_one(statistic / assumed, each.df):
                return each.pearson / each.df / assumed
        return None

    def overturns(self, test: Mapping[str, Any]) -> bool:
        """Whether a chi-square test rejects at 5% only because a dispersion that may be real is left out.

        On few degrees of freedom `excess` misses even a dispersion of 3, which makes most tests reject.
        """
        if self.fit.data.family.is_least_squares or not any(
            each.statistic > _SUSPECT * each.df for each in self.scaling
        ):
            return False
        statistic, df = test["statistic"], test["df"]
        plain, scaled = (self.inference(kind, []).test(statistic, df)["p_value"] for kind in ("none", "pearson"))
        return plain < 0.05 <= scaled

    def inference(self, kind: str, notices: list[Notice]) -> Inference:
        """The inference under --dispersion none, pearson or deviance. Least squares estimates its variance anyway."""
        least_squares = self.fit.data.family.is_least_squares
        if kind == "none" and not least_squares:
            return Inference()
        if not self.seen:
            raise ModelError("The model fits every cell exactly, which leaves nothing to estimate a dispersion from.")
        if kind == "none":
            return Inference(self.fit.deviance / self.fit.df_residual, self.fit.df_residual)
        units = self.scaling[0]
        if kind == "deviance" and (units.sparse or self.sparse):
            notices.append(
                Notice(
                    "deviance-on-sparse-cells",
                    "Many cells expect less than one event, and then the deviance misjudges the dispersion. Pearson's "
                    "chi-square was used in its place, as with {used}.",
                    used=remedy(dispersion="pearson"),
                )
            )
            kind = "pearson"
        estimate = max((each.pearson if kind == "pearson" else each.deviance) / each.df for each in self.scaling)
        if estimate >= 1 or least_squares:
            return Inference(estimate, units.df)
        if units.sparse or special.chdtr(units.df, estimate * units.df) > 0.001:
            return Inference(1.0, units.df)  # below 1 by chance, which is no reason for smaller errors
        notices.append(
            Notice(
                "underdispersed",
                "The counts vary far less than chance would make them (dispersion {dispersion:.3g}), so {--dispersion} "
                "has made the standard errors smaller. That is right only if the counts were rescaled, as to "
                "thousands. If they were smoothed or modelled, give {plain}.",
                dispersion=estimate,
                plain=remedy(dispersion="none"),
            )
        )
        return Inference(estimate, units.df)
