"""Set aside the levels whose effects are infinite: those with no events, and for a probability those with only events.

Such a level says nothing of the other effects. A fit would reach its rate of 0 or 1 only in the limit.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints, ratio, sums
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError, number, plural
from jaxapc.language.conditions import column_text
from jaxapc.language.labels import label_text
from jaxapc.models.families import Family
from jaxapc.models.formula import Names, term_text
from jaxapc.models.levels import Levels
from jaxapc.models.observations import Observations

_MOST_MERGED = 4  # levels in a formula that is offered as the remedy


class Boundary(NamedTuple):
    """Some levels of one term, whose rate is 0 or 1."""

    term: Names
    by_group: bool  # each group has its own effects of the term
    levels: Ints  # as `Observations.combined` numbers them
    rate: float
    patterns: Flags  # those that it takes out, and no earlier boundary had


class Boundaries:
    """The boundaries of some `terms` among `patterns`, and the patterns to `keep`."""

    def __init__(
        self, patterns: Observations, terms: Sequence[Names], family: Family, by_group: Collection[Names] = ()
    ) -> None:
        self.patterns, self.terms = patterns, terms
        self.found: list[Boundary] = []
        self.keep = np.ones(len(patterns), bool)
        codes = {term: patterns.combined(term, term in by_group) for term in terms}
        away = family.away_from_limits(patterns.events, patterns.exposure)
        known = -1
        while known < len(self.found):  # taking out one level can leave another at a boundary
            known = len(self.found)
            for term, own in codes.items():
                for rate, amounts in away.items():
                    infinite = (sums(own, self.keep) > 0) & (sums(own, np.where(self.keep, amounts, 0)) == 0)
                    if infinite.any():
                        taken = self.keep & infinite[own]
                        self.found.append(Boundary(term, term in by_group, np.flatnonzero(infinite), rate, taken))
                        self.keep = self.keep & ~taken
        if not self.keep.any():
            raise ModelError(
                "Nothing is left to fit once the levels with no events, or only events, are left out. Use fewer "
                "covariates, or wider groups."
            )

    def limits(self, patterns: Observations) -> Floats:
        """The rate of 0 or 1 that the fit gives each of some patterns in the limit, or NaN if its rate is finite."""
        limits = np.full(len(patterns), np.nan)
        if not self.found:
            return limits
        own = self.patterns
        for name in (term[0] for term in self.terms if len(term) == 1):
            # A level may occur only among the patterns that other levels took out.
            size = len(own.factors[name].labels)
            kept, events, exposure = (
                sums(own.codes[name], each, size) for each in (self.keep, own.events, own.exposure)
            )
            lost = kept[patterns.codes[name]] == 0
            limits[lost] = ratio(events, exposure).round()[patterns.codes[name][lost]]
        for boundary in reversed(self.found):
            limits[np.isin(patterns.combined(boundary.term, boundary.by_group), boundary.levels)] = boundary.rate
        return limits

    def notices(self, births: bool, survey: bool) -> Iterator[Notice]:
        """One notice for each boundary, and for each group that has its own."""
        patterns = self.patterns
        for boundary in self.found:
            codes = patterns.combined(boundary.term, boundary.by_group)
            for g in np.unique(patterns.group[boundary.patterns]) if boundary.by_group else [None]:
                taken = boundary.patterns if g is None else boundary.patterns & (patterns.group == g)
                labels = patterns.labels(boundary.term, np.unique(codes[taken]))
                factor = patterns.factors[boundary.term[0]] if len(boundary.term) == 1 else None
                yield Notice(
                    "level-set-aside",
                    "{term} {levels:list}{within} {levels:has|have} {problem} in {size}, so {levels:its|their} "
                    "{levels:effect has|effects have} no finite estimate. The fit leaves {levels:it|them} out; "
                    "{advice}.",
                    term=factor.title if factor else term_text(boundary.term),
                    levels=labels,
                    within="" if g is None else patterns.within(g),
                    problem="only events" if boundary.rate else "no events",
                    size=_size_text(patterns.exposure[taken].sum(), births, survey),
                    advice=_way_to_keep(factor, labels),
                )


def _size_text(exposure: float, births: bool, survey: bool) -> str:
    """A survey's exposure is in rescaled weights, which the user would not recognise."""
    if survey:
        return "the sample"
    return plural(exposure, "birth") if births else f"an exposure of {number(exposure)}"


def _way_to_keep(factor: Levels | None, lost: list[str]) -> Message:
    """Ranges can be cut more widely. Other levels have to be merged by name."""
    if factor is None or factor.can_be_widened or len(lost) > _MOST_MERGED:
        return Message("wider groups would keep {lost:it|them}", lost=lost)
    unknown, column = label_text(None), column_text(factor.name)
    others = [label for label in factor.labels if label not in (*lost, unknown)]
    if len(factor.labels) - len(lost) < 2:
        return Message("leaving {name} out of the model would keep the births", name=factor.name)

    def literal(label: str) -> str:
        is_number = label == label_text(factor.values[factor.labels.index(label)])
        return label if is_number else repr(label)

    tests = [f"{column} is null" if label == unknown else f"{column} == {literal(label)}" for label in lost]
    formula = f"{column} = {literal(others[0])} if {' or '.join(tests)} else {column}"
    return Message(
        "merging with a level of like meaning would keep {lost:it|them}, in the manner of {merge}",
        lost=lost,
        merge=remedy(derive=formula),
    )
