"""The effects: each level or knot against the reference, with all other variables at theirs."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxapc.analyses.regress.codings import Coding, Indicators
from jaxapc.analyses.regress.formula import Names, term_text
from jaxapc.analyses.regress.model import Model
from jaxapc.analyses.regress.patterns import Patterns
from jaxapc.base.arrays import Floats, Ints
from jaxapc.language.labels import plain
from jaxapc.models.algebra import Matrix
from jaxapc.models.solver import Fit


class _Shown(NamedTuple):
    """What the table lists of one variable."""

    labels: list[str | None]
    values: Floats
    weights: Matrix  # (labels, the variable's coefficients)
    finite: Any  # for each label


class Listed(NamedTuple):
    """One term's rows of the table."""

    term: Names
    levels: list[str | None]
    values: Floats
    rows: Matrix  # that take the coefficients to the effects
    finite: Any  # false for a level that was set aside

    @property
    def described(self) -> dict[str, Any]:
        return {"term": term_text(self.term), "level": self.levels, "value": self.values}


def listed_levels(coding: Indicators, term: Names, present: Patterns) -> Ints:
    """A main effect lists its reference and the levels that were set aside too."""
    return np.unique(present.codes[coding.levels.name]) if len(term) == 1 else coding.others


def _shown(coding: Coding, term: Names, present: Patterns) -> _Shown:
    if isinstance(coding, Indicators):
        levels = listed_levels(coding, term, present)
        places = coding.places[levels]
        own = np.flatnonzero(places >= 0)
        weights = sparse.coo_array((np.ones(len(own)), (own, places[own])), (len(levels), coding.size))
        finite = (places >= 0) | (levels == coding.reference)
        return _Shown([coding.levels.labels[i] for i in levels], coding.levels.values[levels], weights, finite)
    if not coding.knots:
        return _Shown([None], np.array([np.nan]), np.ones((1, 1)), [True])
    weights = coding.at(*coding.knots) - coding.at(coding.reference)
    return _Shown(list(map(plain, coding.knots)), np.array(coding.knots), weights, [True] * len(weights))


def _listed(model: Model, term: Names, present: Patterns) -> Listed:
    shown = {name: _shown(model.codings[name], term, present) for name in term}
    own = {name: each.weights for name, each in shown.items()}
    rows = model.rows(own)
    for larger in model.containing(term)[1:]:
        others = [name for name in larger if name not in term]
        if all(name in model.curves for name in others):  # a factor at its reference adds nothing
            rows += model.rows(own | {name: model.curves[name].at(model.curves[name].reference) for name in others})
    combinations = product(*(each.labels for each in shown.values()))
    levels = [":".join(label for label in labels if label is not None) or None for labels in combinations]
    values = shown[term[0]].values if len(term) == 1 else np.full(len(levels), np.nan)
    return Listed(term, levels, values, rows, shown[term[0]].finite if len(term) == 1 else [True] * len(levels))


def effects_of(model: Model, fit: Fit, present: Patterns) -> list[Listed]:
    """`present` are the stratum's patterns before any was set aside."""
    intercept, *others = (_listed(model, term, present) for term in model.terms)
    uncentred = intercept.rows - sparse.csr_array((fit.data.centre @ fit.design.slopes())[None])
    return [intercept._replace(rows=uncentred), *others]
