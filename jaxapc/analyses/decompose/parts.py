"""The parts of the difference between two groups, overall and by term, with delta-method errors."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy import linalg

from jaxapc.analyses.decompose.result import PARTS, SET_ASIDE
from jaxapc.analyses.decompose.sides import Covariates, Sample, Side, on_common_levels
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, Ints, bucket, padded, sums
from jaxapc.errors import ModelError
from jaxapc.models.continuous import OnCells
from jaxapc.models.dispersion import Dispersion
from jaxapc.models.inference import critical_value, interval
from jaxapc.models.sandwich import joint_covariance
from jaxapc.models.shares import fieller
from jaxapc_kernels.oaxaca import detailed


def _overall(sides: Sequence[Side], samples: Sequence[Sample]) -> Floats:
    """(2, 1 + coefficients of both fits): the composition and the coefficient part, each followed by its gradient.

    Quantities stay in this form from here on, so that sums of them carry their errors along.
    """
    a, b = sides

    def rate(side: Side, sample: Sample) -> Floats:
        value, gradient = side.mean_rate(sample)
        return np.concatenate([[value], *(gradient if s is side else np.zeros(s.fit.design.size) for s in sides)])

    counterfactual = rate(a, samples[1])
    return np.array([rate(a, samples[0]) - counterfactual, counterfactual - rate(b, samples[1])])


def _covariate_means(sample: Sample, levels: Sequence[Ints], family: str) -> Floats:
    """In the order of the terms: 1 for the intercept, the share of each level, and the mean of each covariate."""
    totals = [np.array([sample.mass.sum()])]
    for codes, wanted in zip(sample.codes, levels, strict=True):
        totals.append(sums(codes, sample.mass, wanted[-1] + 1)[wanted])
    if isinstance(sample.linear, OnCells):
        totals.append(sample.linear.values @ sample.mass)
    else:  # where the mass is the exposure
        totals.append(sample.data(family)[0].centre * sample.mass.sum())
    return np.asarray(np.concatenate(totals) / sample.mass.sum())


class _Comparison:
    def __init__(self, sides: Sequence[Side], covariates: Covariates, joint: Floats, confidence: float) -> None:
        """`joint` is the covariance of both fits' coefficients."""
        self.sides, self.covariates, self.joint = sides, covariates, joint
        self.quantile = critical_value(confidence, sides[0].errors.df if sides[0].errors else None)
        self.overall = _overall(sides, [side.sample for side in sides])
        # Infinite coefficients would take all the weight, so the terms share out only what the other cells give.
        finite = [
            s.sample.take(np.isnan(sides[0].at_limits(s.sample)) & np.isnan(sides[1].at_limits(s.sample)))
            for s in sides
        ]
        if not all(len(sample.events) for sample in finite):
            raise ModelError(f"No cell has events in both {sides[0].sample.label} and {sides[1].sample.label}.")
        levels = [np.intersect1d(first, second) for first, second in zip(sides[0].levels, sides[1].levels, strict=True)]
        self.names: list[tuple[str, str | None]] = [("intercept", None)]
        self.names += [(f.name, f.labels[i]) for f, some in zip(covariates.factors, levels, strict=True) for i in some]
        self.names += [(name, None) for name in covariates.linear]
        self.codings = [side.coded(levels) for side in sides]
        self.means = np.array([_covariate_means(sample, levels, covariates.family) for sample in finite])
        self.coefficients = np.array(
            [coding @ side.fit.coefficients for coding, side in zip(self.codings, sides, strict=True)]
        )
        limited = any(side.limits for side in sides)
        shared = _overall(sides, finite) if limited else self.overall
        self.terms = self._terms(shared)
        if limited:
            self.names.append((SET_ASIDE, None))
            self.terms = np.concatenate([self.terms, (self.overall - shared)[:, None]], axis=1)

    def _terms(self, parts: Floats) -> Floats:
        """(2, terms, 1 + coefficients of both fits). The two parts enter the kernel as one more coefficient each."""
        count = self.means.shape[1]
        size = bucket(count + 1, 32)
        through = np.zeros((2, 2, size))
        through[0, 0, -1] = through[1, 1, -1] = 1
        found = detailed(padded(self.coefficients, size), padded(self.means, size), parts[:, 0], through)
        values, jacobian = (array[:, :count] for array in jax.device_get(found))
        direct = np.concatenate([jacobian[:, :, g, :count] @ coding for g, coding in enumerate(self.codings)], axis=-1)
        return np.concatenate([values[..., None], direct + jacobian[..., -1] @ parts[:, 1:]], axis=-1)

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """Of two quantities, row by row."""
        return np.asarray(((first[..., 1:] @ self.joint) * second[..., 1:]).sum(axis=-1))

    def estimates(self, parts: Floats, whole: Floats) -> dict[str, Floats]:
        """Of each part, and of its share of the whole."""
        variance = np.maximum(self.covariance(parts, parts), 0)
        covariances = variance, self.covariance(parts, whole), self.covariance(whole, whole)
        shares = fieller(parts[:, 0], whole[0], *covariances, self.quantile)
        return interval(parts[:, 0], np.sqrt(variance), self.quantile) | shares

    def add_to(self, findings: Findings) -> None:
        key: dict[str, Any] = {"group_a": self.sides[0].sample.key, "group_b": self.sides[1].sample.key}
        overall = np.vstack([self.overall, self.overall.sum(axis=0)])
        rates = {
            f"rate_{name}": side.sample.events.sum() / side.sample.exposure.sum()
            for name, side in zip("ab", self.sides, strict=True)
        }
        converged = all(side.fit.converged for side in self.sides)
        findings.add("summary", key, self.estimates(overall, overall[2]), rates, part=PARTS, converged=converged)
        terms, levels = (list(column) for column in zip(*self.names, strict=True))
        sets = {**{name: [name] for name in terms}, **self.covariates.sets}
        members = np.array([np.isin(terms, names) for names in sets.values()])
        for part, whole, own in zip(PARTS, overall, (*self.terms, self.terms.sum(axis=0)), strict=True):
            findings.add("terms", key, self.estimates(own, whole), part=part, term=terms, level=levels)
            summed = self.estimates(members @ own, whole)
            is_set = [name in self.covariates.sets for name in sets]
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


def _joint_covariance(sides: Sequence[Side], warnings: list[str]) -> Floats:
    """The two fits are independent, unless a cluster or a survey's stratum has births in both."""
    fits = [side.errors.applied(side.fit) if side.errors and not side.errors.units else side.fit for side in sides]
    units = []
    for side in sides:
        if side.errors and side.errors.units:
            units.append(side.errors.units)
            try:
                side.errors.in_use().check(found := list[str](), side.fit.rank)
            except ModelError as error:
                raise ModelError(f"In {side.sample.label}: {error}") from None
            side.errors.check_levels(found, side.fit, side.codes, side.labels)
            warnings += [f"In {side.sample.label}: {warning}" for warning in found]
    return joint_covariance(fits, units) if units else np.asarray(linalg.block_diag(*(f.covariance for f in fits)))


def _overdispersed(side: Side) -> list[str]:
    if not (excess := Dispersion.of(side.fit, np.arange(side.fit.data.patterns)).excess()):
        return []
    return [
        f"The counts of {side.sample.label} are overdispersed (Pearson chi-square / df = {excess:.3g}), so the limits "
        "may be too narrow. The covariates may interact or bend. If risks vary for other reasons, --cluster allows "
        "for it, given a column that names the areas or rows."
    ]


def add_pair(pair: list[Sample], covariates: Covariates, confidence: float, findings: Findings) -> None:
    for sample in pair:
        if sample.events[sample.exposure == 0].any():
            raise ModelError(
                f"{sample.label} has events in cells without exposure. Use wider groups of the covariates."
            )
        if covariates.family == "logistic" and (sample.events > sample.exposure * (1 + 1e-12)).any():
            raise ModelError(f"{sample.label} has a cell with more events than births. Use --family poisson.")
        if not sample.exposure.any():
            raise ModelError(f"{sample.label} does not occur.")
    pair = on_common_levels([sample.take(sample.exposure > 0) for sample in pair], covariates, findings.notices)
    sides = [Side(sample, covariates) for sample in pair]
    for side in sides:
        findings.converged &= side.fit.converged
        if not side.fit.converged:
            findings.notices.append(
                f"The fit in {side.sample.label} did not converge. Its numbers must not be reported."
            )
        if covariates.of_counts and not (side.errors and side.errors.units):
            findings.notices += _overdispersed(side)
        for k, level, rate in side.limits:
            factor = covariates.factors[k]
            findings.notices.append(
                f"{factor.name} {factor.labels[level]} has {'only' if rate else 'no'} events in {side.sample.label}, "
                f"whose model predicts {rate:g} for it. The overall parts include it; among the terms, its cells are "
                f"in the row '{SET_ASIDE}'."
            )
    joint, cut = _joint_covariance(sides, findings.notices), sides[0].fit.design.size
    _Comparison(sides, covariates, joint, confidence).add_to(findings)
    _Comparison(sides[::-1], covariates, np.roll(joint, (-cut, -cut), (0, 1)), confidence).add_to(findings)
