"""The parts of the difference between two groups, overall and by term, with delta-method errors."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxapc.analyses.decompose.result import PARTS, SET_ASIDE
from jaxapc.analyses.decompose.sides import Decomposition, Group, Side, on_common_levels
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Flags, Floats, bucket, padded
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.formula import term_text
from jaxapc.models.inference import interval
from jaxapc.models.regression import not_converged
from jaxapc.models.sandwich import joint_covariance
from jaxapc.models.shares import fieller
from jaxapc.models.uncertainty import Uncertainty
from jaxapc_kernels.oaxaca import detailed


def _overall(sides: Sequence[Side], among: Sequence[Flags]) -> Floats:
    """The composition and the coefficient part of some patterns, each followed by its gradient in both fits.

    Quantities stay in this form from here on, so that sums of them carry their errors along.
    """
    a, b = sides

    def rate(side: Side, population: int) -> Floats:
        value, gradient = side.mean_rate(sides[population], among[population])
        return np.concatenate([[value], *(gradient if s is side else np.zeros(s.fit.design.size) for s in sides)])

    counterfactual = rate(a, 1)
    return np.array([rate(a, 0) - counterfactual, counterfactual - rate(b, 1)])


class _Comparison:
    def __init__(self, sides: Sequence[Side], decomposition: Decomposition, joint: Floats) -> None:
        """`joint` is the covariance of both fits' coefficients."""
        self.sides, self.sets, self.joint = sides, decomposition.sets, joint
        a, b = sides
        self.quantile = a.uncertainty.inference.quantile
        self.overall = _overall(sides, [np.ones(len(side.patterns), bool) for side in sides])
        # Infinite coefficients would take all the weight, so the terms share out only what the other cells give.
        finite = [a.finite(side.patterns) & b.finite(side.patterns) for side in sides]
        if not all(among.any() for among in finite):
            raise ModelError(f"No cell has events in both {a.group.label} and {b.group.label}.")
        levels = {
            name: np.intersect1d(own.fitted, b.model.factors[name].fitted) for name, own in a.model.factors.items()
        }
        self.names: list[tuple[str, str | None]] = [("intercept", None)]
        self.names += [(name, a.patterns.factors[name].labels[i]) for name, some in levels.items() for i in some]
        self.names += [(name, None) for name in a.model.curves]
        self.codings = [side.coded(levels) for side in sides]
        self.means = np.array([side.covariate_means(among, levels) for side, among in zip(sides, finite, strict=True)])
        self.coefficients = np.array(
            [coding @ side.fit.coefficients for coding, side in zip(self.codings, sides, strict=True)]
        )
        limited = any(side.regression.boundaries.found for side in sides)
        shared = _overall(sides, finite) if limited else self.overall
        self.terms = self._terms(shared)
        if limited:
            self.names.append((SET_ASIDE, None))
            self.terms = np.concatenate([self.terms, (self.overall - shared)[:, None]], axis=1)

    def _terms(self, parts: Floats) -> Floats:
        """Each part by term, followed by its gradient. The two parts enter the kernel as one more coefficient each."""
        count = self.means.shape[1]
        size = bucket(count + 1, 32)
        through = np.zeros((2, 2, size))
        through[0, 0, -1] = through[1, 1, -1] = 1
        found = detailed(padded(self.coefficients, size), padded(self.means, size), parts[:, 0], through)
        values, jacobian = (array[:, :count] for array in jax.device_get(found))
        direct = np.concatenate([jacobian[:, :, g, :count] @ coding for g, coding in enumerate(self.codings)], axis=-1)
        return np.concatenate([values[..., None], direct + jacobian[..., -1] @ parts[:, 1:]], axis=-1)

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """The covariance of two quantities, row by row."""
        return np.asarray(((first[..., 1:] @ self.joint) * second[..., 1:]).sum(axis=-1))

    def estimates(self, parts: Floats, whole: Floats) -> dict[str, Floats]:
        """The estimate and limits of each part, and of its share of the whole."""
        variance = np.maximum(self.covariance(parts, parts), 0)
        covariances = variance, self.covariance(parts, whole), self.covariance(whole, whole)
        shares = fieller(parts[:, 0], whole[0], *covariances, self.quantile)
        return interval(parts[:, 0], np.sqrt(variance), self.quantile) | shares

    def add_to(self, findings: Findings) -> None:
        key: dict[str, Any] = {"group_a": self.sides[0].group.key, "group_b": self.sides[1].group.key}
        overall = np.vstack([self.overall, self.overall.sum(axis=0)])
        rates = {
            f"rate_{name}": side.patterns.events.sum() / side.patterns.exposure.sum()
            for name, side in zip("ab", self.sides, strict=True)
        }
        converged = all(side.fit.converged for side in self.sides)
        findings.add("summary", key, self.estimates(overall, overall[2]), rates, part=PARTS, converged=converged)
        terms, levels = (list(column) for column in zip(*self.names, strict=True))
        sets = {**{name: [name] for name in terms}, **self.sets}
        members = np.array([np.isin(terms, names) for names in sets.values()])
        for part, whole, own in zip(PARTS, overall, (*self.terms, self.terms.sum(axis=0)), strict=True):
            findings.add("terms", key, self.estimates(own, whole), part=part, term=terms, level=levels)
            summed = self.estimates(members @ own, whole)
            is_set = [name in self.sets for name in sets]
            findings.add("variables", key, summed, part=part, term=list(sets), is_set=is_set)
        size, coding = self.sides[0].fit.design.size, self.codings[0]
        errors = np.sqrt(np.maximum(((coding @ self.joint[:size, :size]) * coding).sum(axis=1), 0))
        count = len(errors)
        findings.add(
            "coefficients",
            key,
            interval(self.coefficients[0], errors, self.quantile),
            term=terms[:count],
            level=levels[:count],
            mean=self.means[0],
        )


def _joint_covariance(sides: Sequence[Side]) -> Floats:
    """The two fits are independent, unless a cluster or a survey's stratum has births in both."""
    units = [errors.units for side in sides if (errors := side.regression.errors) and errors.units]
    if units:
        return joint_covariance([side.fit for side in sides], units)
    return np.asarray(linalg.block_diag(*(side.uncertainty.fit.covariance for side in sides)))


def _usable(group: Group, decomposition: Decomposition, notices: list[Notice]) -> Group:
    if not group.cells.exposure.any():
        raise ModelError(f"{group.label} does not occur.")
    specification, found = decomposition.specification, list[Notice]()
    try:
        cells = group.cells.usable(specification.family, specification.two_sources, found)
    except ModelError as error:
        raise group.failure(error) from None
    notices += group.about(found)
    return group._replace(cells=cells)


def _check_fit(side: Side, notices: list[Notice]) -> None:
    found = [] if side.fit.converged else [not_converged()]
    if side.decomposition.of_counts:
        advice = Message(
            "The covariates may interact or bend. If risks vary for other reasons, {--cluster} allows for it, given a "
            "column that names the areas or rows."
        )
        side.uncertainty.check_dispersion(found, advice=advice)
    try:
        own = side.regression.errors and side.regression.errors.in_use()  # without the units of the other group
        Uncertainty(side.regression, side.fit, errors=own).check_errors(found)
    except ModelError as error:
        raise side.group.failure(error) from None
    notices += side.group.about(found)
    for boundary in side.regression.boundaries.found:
        notices.append(
            Notice(
                "level-at-a-limit",
                "{term} {levels:list} {levels:has|have} {problem} in {group}, whose model predicts {rate:g} for "
                "{levels:it|them}. The overall parts include those cells; among the terms, they are in the row "
                "{row!r}.",
                term=term_text(boundary.term),
                levels=side.patterns.labels(boundary.term, boundary.levels),
                problem="only events" if boundary.rate else "no events",
                group=side.group.label,
                rate=boundary.rate,
                row=SET_ASIDE,
            )
        )


def add_pair(pair: Sequence[Group], decomposition: Decomposition, findings: Findings) -> None:
    """Decompose the difference between two groups, in both directions."""
    usable = [_usable(group, decomposition, findings.notices) for group in pair]
    sides = [Side(group, decomposition) for group in on_common_levels(usable, findings.notices)]
    for side in sides:
        findings.converged &= side.fit.converged
        _check_fit(side, findings.notices)
    joint, cut = _joint_covariance(sides), sides[0].fit.design.size
    _Comparison(sides, decomposition, joint).add_to(findings)
    _Comparison(sides[::-1], decomposition, np.roll(joint, (-cut, -cut), (0, 1))).add_to(findings)
