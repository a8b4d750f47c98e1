"""The fit as its result keeps it, and the splines' curves, which follow from that."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from jaxapc.analyses.kept_fits import equation_of
from jaxapc.analyses.regress.codings import Indicators
from jaxapc.analyses.regress.effects import Listed, listed_levels
from jaxapc.analyses.regress.formula import Names, term_text
from jaxapc.analyses.regress.model import Model
from jaxapc.analyses.regress.patterns import Patterns
from jaxapc.base.arrays import Floats, Ints
from jaxapc.models.equations import ABSENT, ZERO, Effect, Equation
from jaxapc.models.inference import Inference, as_ratio
from jaxapc.models.solver import Fit

_POINTS = 101
_MOST_CURVES = 100  # of one spline


def _places(model: Model, term: Names, present: Patterns, start: int) -> Ints:
    """The term's effect at each combination of levels and knots. Its effects are numbered from `start`."""
    sizes, listed = [], []
    for name in term:
        coding = model.codings[name]
        sizes.append(len(coding.levels.labels) if isinstance(coding, Indicators) else len(coding.knots) or 1)
        listed.append(listed_levels(coding, term, present) if isinstance(coding, Indicators) else np.arange(sizes[-1]))
    places, shape = np.full(sizes, ZERO if len(term) > 1 else ABSENT), list(map(len, listed))
    places[np.ix_(*listed)] = start + np.arange(int(np.prod(shape))).reshape(shape)
    return places


def regression_equation(
    model: Model, fit: Fit, inference: Inference, listed: Sequence[Listed], present: Patterns
) -> Equation:
    effects: list[Effect] = []
    terms = []
    for own in listed:
        terms.append((list(own.term), _places(model, own.term, present, len(effects))))
        effects += [Effect(term_text(own.term), level) for level in own.levels]
    return equation_of(
        fit,
        inference,
        sparse.vstack([own.rows for own in listed], format="csr"),
        np.concatenate([np.asarray(own.finite, bool) for own in listed]),
        effects=effects,
        groups=[],
        terms=terms,
        knots={name: list(curve.knots) for name, curve in model.curves.items() if curve.knots},
        origins={name: curve.reference for name, curve in model.curves.items() if not curve.knots},
        choice=np.empty((len(effects), 0)),
    )


def spline_curves(model: Model, equation: Equation) -> Iterator[dict[str, Any]]:
    """Each spline against its reference, at each level of the factors that it interacts with."""
    references: dict[str, Floats | Ints] = {n: np.full(_POINTS, c.reference) for n, c in model.codings.items()}
    for name in equation.knots:
        x = np.linspace(*model.curves[name].ends, _POINTS)
        partners = dict.fromkeys(other for term in model.containing((name,)) for other in term)
        factors = {other: model.factors[other] for other in partners if other in model.factors}
        combinations = product(*(np.sort([coding.reference, *coding.others]) for coding in factors.values()))
        for _, levels in zip(range(_MOST_CURVES), combinations, strict=False):
            chosen = dict(zip(factors, levels, strict=True))
            base = references | {other: np.full(_POINTS, level) for other, level in chosen.items()}
            found = equation.evaluate(equation.predictor(base | {name: x}, _POINTS) - equation.predictor(base, _POINTS))
            within = ", ".join(f"{other} {factors[other].levels.labels[level]}" for other, level in chosen.items())
            yield {"term": name, "within": within or None, "value": x, **as_ratio(found)}
