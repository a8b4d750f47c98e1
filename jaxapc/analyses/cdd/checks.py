"""Signs that a mixture's estimates are less sure than their standard errors say."""

import copy
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.cdd.cells import Births
from jaxapc.analyses.cdd.search import Estimate, Likelihood
from jaxapc.analyses.cdd.terms import NAMES, Standardisation
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Flags, Floats, ratio, sums
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice

_NEARLY_AS_GOOD = 2.0  # in log-likelihood
_HEAPS = (1, 10, 50, 100, 500)  # grams, each a multiple of the one before
_FINEST_STEP = 35  # grams. Whole ounces, which are 28, move a standard deviation by under 0.1 g.
_MOVED = 0.5  # standard errors


class Reported(NamedTuple):
    """The fit as the user sees it, which is `matrix @ parameters + offset`."""

    best: Estimate
    covariance: Floats
    free: Flags
    matrix: Floats
    offset: Floats

    def values(self, parameters: Floats) -> Floats:
        return np.asarray(self.matrix @ parameters + self.offset)

    @property
    def std_errors(self) -> Floats:
        return np.asarray(np.sqrt(np.diag(self.matrix @ self.covariance @ self.matrix.T)))

    def shifts(self, parameters: Floats) -> Floats:
        """Return how far some parameters lie from the estimates, in standard errors."""
        return np.nan_to_num(ratio(self.matrix @ (parameters - self.best.parameters), self.std_errors))


def _name(i: int) -> str:
    component, part, term = NAMES[i]
    return f"{component} {part}" if term == "1" else f"{component} {part} {term}"


def add_rivals(fit: Reported, others: Sequence[Estimate], findings: Findings) -> None:
    near = [other for other in others if other.value > fit.best.value - _NEARLY_AS_GOOD]
    if failed := next((other for other in near if other.problem), None):
        findings.notices.append(
            Notice(
                "mixture-unstable",
                "The fit was tried from several starting values. One try failed, but fitted about as well as the "
                "result (its log-likelihood differs by {difference:+.2f}), so the estimates may be unstable. In that "
                "try {problem}.",
                difference=failed.value - fit.best.value,
                problem=failed.problem,
            )
        )
    if not (rivals := [other for other in near if not other.problem]):
        return
    names = dict(zip(("component", "part", "term"), np.array(NAMES)[fit.free].T, strict=True))
    for number, optimum in enumerate((fit.best, *rivals), 1):
        findings.add(
            "optima",
            names,
            optimum=number,
            log_likelihood=optimum.value,
            difference=optimum.value - fit.best.value,
            estimate=fit.values(optimum.parameters)[fit.free],
            shift=fit.shifts(optimum.parameters)[fit.free],
        )
    here, there = fit.values(fit.best.parameters), fit.values(rivals[0].parameters)
    most = np.argsort(-np.abs(fit.shifts(rivals[0].parameters)))[:3]
    findings.notices.append(
        Notice(
            "mixture-has-rivals",
            "The likelihood has {maxima} nearly as good as the one reported: the log-likelihood is lower by only "
            "{lower_by:list}. At the nearest, {changes:list}. The standard errors do not allow for this, so report "
            "only what holds at every maximum in the table optima.",
            maxima="another maximum" if len(rivals) == 1 else f"{len(rivals)} other maxima",
            lower_by=[f"{fit.best.value - rival.value:.2f}" for rival in rivals],
            changes=[f"{_name(i)} is {there[i]:.4g} rather than {here[i]:.4g}" for i in most],
        )
    )


def disagreeing(key: Mapping[str, str], wald: Mapping[str, float], ratio_test: Mapping[str, float]) -> list[Notice]:
    """Warn if Wald's test and the likelihood ratio disagree, as they do where the likelihood is far from quadratic.

    Their roots are compared, as z statistics would be.
    """
    gap = abs(np.sqrt(wald["statistic"]) - np.sqrt(ratio_test["statistic"]))
    smaller, larger = sorted((wald["p_value"], ratio_test["p_value"]))
    if not ((gap > 0.3 and smaller < 0.05 <= larger) or (gap > 1 and larger > 0.001)):
        return []
    return [
        Notice(
            "tests-disagree",
            "The tests of {hypothesis} ({component}) disagree: p = {wald_p:.2g} by Wald's test, and {ratio_p:.2g} by "
            "the likelihood ratio. Trust the likelihood ratio; the standard errors and significance codes of those "
            "terms are unreliable.",
            hypothesis=key["hypothesis"],
            component=key["component"],
            wald_p=wald["p_value"],
            ratio_p=ratio_test["p_value"],
        )
    ]


def rounding_step(births: Births) -> float:
    """Return the step in grams that, if every weight were rounded to it, would add as much error as
    these weights show.
    """
    grams, place = np.unique(births.grams, return_inverse=True)
    shares = sums(place, births.births) / births.births.sum()
    gaps = np.diff(grams)
    spacing = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    # Of the weights on multiples of one step, a known part is on those of the next by chance. The rest were rounded.
    heaped = 0.0
    for finer, step in pairwise(_HEAPS):
        if not (grams[grams % finer == 0] % step).any():
            continue  # a grid, such as one of 250 g, and not a heap: the spacing measures it
        by_chance = finer / step
        rounded = (shares[grams % step == 0].sum() - by_chance * shares[grams % finer == 0].sum()) / (1 - by_chance)
        noise = 3 * np.sqrt(shares[grams % step == 0].sum() / births.births.sum())
        heaped += rounded * (step**2 - finer**2) if rounded > noise else 0
    return float(np.sqrt(max(heaped, shares @ spacing**2)))


def coarse_weights(
    fit: Reported, likelihood: Likelihood, births: Births, units: Standardisation, width: float | None
) -> list[Notice]:
    """Warn if rounded weights move the estimates.

    Rounding to a step adds an error of variance step^2 / 12. To first order, as much again moves the fit as far.
    """
    step = width or rounding_step(births)
    if step < _FINEST_STEP:
        return []

    def gradient(grams: float) -> Floats:
        moved = copy.copy(likelihood)
        moved.tiles = likelihood.tiles._replace(weight=likelihood.tiles.weight + grams / units.grams_scale)
        return moved.at(fit.best.parameters).gradient

    error = step / np.sqrt(12)
    pull = (gradient(-error) + gradient(error)) / 2 - gradient(0)
    shifts = np.abs(fit.shifts(fit.best.parameters + fit.covariance @ pull))
    if shifts[most := int(shifts.argmax())] < _MOVED:
        return []
    if width:
        cause, advice = Message("Bins of {step:g} g move", step=width), Message("Use a smaller {--bin}, or none.")
    else:
        cause = Message("The weights are heaped or grouped, as if rounded to about {step:.0f} g. That moves", step=step)
        advice = Message("The intervals do not allow for it. Use exact weights if the source has them.")
    return [
        Notice(
            "weights-coarse",
            "{cause} the estimates: {parameter} most, by about {shift:.2g}, or {std_errors:.1f} standard errors. "
            "{advice}",
            cause=cause,
            parameter=_name(most),
            shift=shifts[most] * fit.std_errors[most],
            std_errors=shifts[most],
            advice=advice,
        )
    ]
