"""Detect a covariate that all but tells the outcome. Its estimate is finite, but Wald's limits mean nothing."""

import numpy as np

from jaxapc.base.notices import Notice
from jaxapc.models.data import LinearPredictor
from jaxapc.models.formula import term_text
from jaxapc.models.model import Model
from jaxapc.models.solver import Fit

_EXTREME = 12.0  # a predictor this far from the overall rate's has odds or a rate 160,000 times as high or low
_STEP = 2.0  # standard errors to either side, where a quadratic log-likelihood has fallen by 2
_MOST_MISFIT = 3.0  # the factor by which the true fall may differ from that


def near_separation(model: Model, fit: Fit) -> list[Notice]:
    """Name the terms along whose slopes the likelihood is far from quadratic, if some fitted rates are extreme."""
    data, design = fit.data, fit.design
    slopes = np.arange(design.width, design.size)
    errors = np.sqrt(fit.covariance.diagonal()[slopes])
    # A slope that moves no predictor by much within its limits cannot matter, and costs no pass over the data.
    doubtful = np.flatnonzero(errors * data.scale * data.reach > 1)
    if data.family.is_least_squares or not len(doubtful):
        return []
    overall = data.family.link(data.events.sum() / data.exposure.sum())
    if data.moves(LinearPredictor(fit.point.by_pattern - overall, fit.point.slopes), np.inf)[0] < _EXTREME:
        return []
    terms = []
    for j in doubtful:
        step = _STEP * fit.covariance[slopes[j]] / errors[j]  # the other coefficients follow
        ends = (data.at(*design.predictor((fit.coefficients + side * step) * fit.units)) for side in (-1, 1))
        falls = np.array([fit.point.value - end.value for end in ends]) / (_STEP**2 / 2)
        if not (falls < _MOST_MISFIT).all():
            terms.append(term_text(model.slope_terms[j]))
    if not terms:
        return []
    notice = Notice(
        "near-separation",
        "{terms:list} almost {terms:separates|separate} the births with the event from the others, or "
        "{terms:rests|rest} on a few extreme values: some fitted rates are next to 0 or 1. The estimates are then far "
        "too large, and their limits and p-values must not be reported. Cut {terms:it|them} into groups with "
        "{--adjust}, or leave {terms:it|them} out.",
        terms=list(dict.fromkeys(terms)),
    )
    return [notice]
