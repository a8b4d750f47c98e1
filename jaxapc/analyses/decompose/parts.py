"""The parts of the difference between two groups, overall and by term, with delta-method errors."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxapc.analyses.decompose.kitagawa import Kitagawa
from jaxapc.analyses.decompose.pair import Pair
from jaxapc.analyses.decompose.result import PARTS, SET_ASIDE
from jaxapc.analyses.decompose.sides import Decomposition, Group, Side, on_common_levels
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, bucket, padded, ratio
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.formula import term_text
from jaxapc.models.regression import not_converged
from jaxapc.results.tables import free_name
from jaxapc_kernels.oaxaca import detailed


def _through_weights(part: float, means: Floats, effects: Floats) -> Floats:
    """Return the derivatives by the `means` of part * means * effects / (means @ effects), as (terms, means)."""
    total = means @ effects
    return ratio(part * (np.diag(effects) - np.outer(ratio(means * effects, total), effects)), total)


class _Comparison:
    """One direction, in which the group `first` is A. Its parts are quantities: see pair.py."""

    def __init__(self, pair: Pair, first: int) -> None:
        self.pair, self.order = pair, (first, 1 - first)
        self.sides = a, _ = [pair.sides[i] for i in self.order]
        self.key: dict[str, Any] = {"group_a": a.group.key, "group_b": self.sides[1].group.key}
        self.names: list[tuple[str, str | None]] = [("intercept", None)]
        self.names += [(name, a.patterns.factors[name].labels[i]) for name, some in pair.levels.items() for i in some]
        self.names += [(name, None) for name in a.model.curves]
        self.codings = [side.coded(pair.levels) for side in self.sides]
        self.means = np.array([pair.covariate_means[i] for i in self.order])
        self.coefficients = np.array([c @ s.fit.coefficients for c, s in zip(self.codings, self.sides, strict=True)])
        of_a, of_b = (pair.risks[i] for i in self.order)
        parts, shared = (np.array([of_a[i] - of_b[i + 1], of_b[i + 1] - of_b[i]]) for i in (0, 2))
        self.overall = np.vstack([parts, of_a[0] - of_b[0]])
        self.terms = self._terms(shared)
        if pair.has_set_aside:
            self.names.append((SET_ASIDE, None))
            self.terms = np.concatenate([self.terms, (parts - shared)[:, None]], axis=1)

    def _terms(self, parts: Floats) -> Floats:
        """Each part by term. The two parts enter the kernel as one more coefficient each."""
        count = self.means.shape[1]
        size = bucket(count + 1, 32)
        through = np.zeros((2, 2, size))
        through[0, 0, -1] = through[1, 1, -1] = 1
        found = detailed(padded(self.coefficients, size), padded(self.means, size), parts[:, 0], through)
        values, jacobian = (array[:, :count] for array in jax.device_get(found))
        terms = np.asarray(jacobian[..., -1] @ parts)
        terms[..., 0] = values
        a, b = places = [self.pair.places[i] for i in self.order]
        for g, coding in enumerate(self.codings):
            terms[..., places[g].coefficients] += jacobian[:, :, g, :count] @ coding
        if self.pair.decomposition.with_make_up:
            gap = np.where(
                np.isclose(self.means[0], self.means[1], rtol=1e-13, atol=0), 0, self.means[0] - self.means[1]
            )
            by_gap = _through_weights(parts[0, 0], gap, self.coefficients[0])
            by_mean = _through_weights(parts[1, 0], self.means[1], self.coefficients[0] - self.coefficients[1])
            terms[0, :, a.covariates] += by_gap
            terms[0, :, b.covariates] -= by_gap
            terms[1, :, b.covariates] += by_mean
        return terms

    def add_to(self, findings: Findings, kitagawa: dict[str, Floats]) -> None:
        pair, key, (a, b) = self.pair, self.key, self.sides
        summary = pair.estimates(self.overall, self.overall[2]) | kitagawa
        converged = a.fit.converged and b.fit.converged
        findings.add("summary", key, summary, rate_a=a.rate, rate_b=b.rate, part=PARTS, converged=converged)
        terms, levels = (list(column) for column in zip(*self.names, strict=True))
        sets = {**{name: [name] for name in terms}, **pair.decomposition.sets}
        is_set = [name in pair.decomposition.sets for name in sets]
        for part, whole, own in zip(PARTS, self.overall, (*self.terms, self.terms.sum(axis=0)), strict=True):
            findings.add("terms", key, pair.estimates(own, whole), part=part, term=terms, level=levels)
            summed = np.array([own[np.isin(terms, names)].sum(axis=0) for names in sets.values()])
            findings.add("variables", key, pair.estimates(summed, whole), part=part, term=list(sets), is_set=is_set)
        effects, count = a.uncertainty.inference.estimates(a.uncertainty.fit, self.codings[0]), self.means.shape[1]
        findings.add("coefficients", key, effects, term=terms[:count], level=levels[:count], mean=self.means[0])


def _add_kitagawa(both: Sequence[_Comparison], findings: Findings) -> list[dict[str, Floats]]:
    """Add the table by level, and return the summary's columns of its sums for each direction."""
    pair = both[0].pair
    if not pair.levels:
        return [{}, {}]

    def named(columns: dict[str, Floats]) -> dict[str, Floats]:
        return {free_name(name, pair.decomposition.keys): column for name, column in columns.items()}

    table = Kitagawa(pair.sides)
    columns = table.columns(np.max([pair.quantiles(each.overall[:2]) for each in both], axis=0))
    by_level = {"share_a": table.shares[0], "share_b": table.shares[1]}
    by_level |= {name: column[:-1] for name, column in columns.items()}
    rates = {"rate_a": table.observed[0], "rate_b": table.observed[1]}
    findings.add("kitagawa", both[0].key, named(by_level), rates, level=table.labels)
    value, low, high = (
        np.array([columns[f"composition{end}"][-1], columns[f"coefficients{end}"][-1], np.nan])
        for end in ("", "_low", "_high")
    )
    return [
        named({"kitagawa": value, "kitagawa_low": low, "kitagawa_high": high}),
        named({"kitagawa": -value, "kitagawa_low": -high, "kitagawa_high": -low}),
    ]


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
        if errors := side.regression.errors:
            errors.in_use().check_several()  # without the units of the other group
        side.uncertainty.check_errors(found)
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
    fitted = Pair(sides)
    both = [_Comparison(fitted, first) for first in range(2)]
    for comparison, kitagawa in zip(both, _add_kitagawa(both, findings), strict=True):
        comparison.add_to(findings, kitagawa)
