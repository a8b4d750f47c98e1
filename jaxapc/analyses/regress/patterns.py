"""The combinations of the factors' levels, and the setting aside of those that no finite estimate could fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxapc.analyses.regress.formula import Names, term_text
from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.errors import ModelError, listing
from jaxapc.models.boundaries import Boundary, find_boundaries, size_text
from jaxapc.models.covariates import Levels


@dataclass(frozen=True)
class Patterns:
    """One stratum, added up over its continuous covariates. Levels are numbered over the whole source."""

    factors: Mapping[str, Levels]
    codes: Mapping[str, Ints]
    events: Floats
    exposure: Floats

    def __len__(self) -> int:
        return len(self.events)

    def take(self, keep: Flags) -> "Patterns":
        codes = {name: codes[keep] for name, codes in self.codes.items()}
        return Patterns(self.factors, codes, self.events[keep], self.exposure[keep])

    def _shape(self, term: Names) -> list[int]:
        return [len(self.factors[name].labels) for name in term]

    def combined(self, term: Names) -> Ints:
        """Each pattern's combination of the levels of some factors, as one number."""
        return np.asarray(np.ravel_multi_index([self.codes[name] for name in term], self._shape(term)))

    def of_factors(self, terms: Sequence[Names]) -> dict[str, Names]:
        """The terms that have only factors, by their text."""
        return {term_text(term): term for term in terms if term and all(name in self.factors for name in term)}

    def labels(self, term: Names, combined: Ints) -> list[str]:
        levels = zip(term, np.unravel_index(combined, self._shape(term)), strict=True)
        return list(map(":".join, zip(*([self.factors[n].labels[i] for i in own] for n, own in levels), strict=True)))


def set_aside(
    patterns: Patterns, terms: Sequence[Names], family: str, births: bool, survey: bool, warnings: list[str]
) -> tuple[list[tuple[Names, Boundary]], Flags]:
    """The levels and combinations with no events or only events, and the patterns that are left without them."""
    named = patterns.of_factors(terms)
    codes = {text: patterns.combined(term) for text, term in named.items()}
    boundaries, keep = find_boundaries(codes, patterns.events, patterns.exposure, family)
    if not keep.any():
        raise ModelError(
            "Nothing is left to fit once the levels with no events, or only events, are left out. Use wider groups."
        )
    for boundary in boundaries:
        labels, exposure = (
            patterns.labels(named[boundary.term], boundary.levels),
            patterns.exposure[boundary.cells].sum(),
        )
        has, its, it = ("has", "its effect has", "it") if len(labels) == 1 else ("have", "their effects have", "them")
        size = size_text(exposure, births, survey)
        warnings.append(
            f"{boundary.term} {listing(labels)} {has} {boundary.problem} in {size}, so {its} no finite estimate. "
            f"The fit leaves {it} out; wider groups would keep {it}."
        )
    return [(named[boundary.term], boundary) for boundary in boundaries], keep
