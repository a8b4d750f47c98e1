"""The effects of a model's terms: each level or knot against the reference, with all other variables at theirs."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats, Ints
from jaxapc.language.labels import plain
from jaxapc.models.algebra import Matrix, compact, dense, in_columns, stacked
from jaxapc.models.equations import ABSENT, ZERO, Effect, Equation
from jaxapc.models.few_events import RareLevels
from jaxapc.models.formula import Names, term_text
from jaxapc.models.inference import Inference, as_ratio
from jaxapc.models.model import Model
from jaxapc.models.observations import Observations
from jaxapc.models.solver import Fit
from jaxapc.models.terms import LevelCoding

_POINTS = 101  # on a spline's curve
_MOST_CURVES = 100  # of one spline


class TermEffects(NamedTuple):
    """One term's rows of the table of effects."""

    term: Names
    levels: list[str | None]
    values: Floats
    rows: Matrix  # that take the coefficients to the effects
    finite: Flags  # false for a level that was set aside

    @property
    def described(self) -> dict[str, Any]:
        return {"term": term_text(self.term), "level": self.levels, "value": self.values}


def _listed_levels(coding: LevelCoding, term: Names, present: Observations) -> Ints:
    """A main effect lists its reference and the levels that were set aside too."""
    if len(term) == 1:
        return np.unique(present.codes[coding.levels.name])
    return np.asarray(coding.fitted[coding.fitted != coding.reference])


def _of_variable(model: Model, name: str, term: Names, present: Observations) -> TermEffects:
    """What a term lists of one of its variables. The rows apply to that variable's own coefficients."""
    if name in model.factors:
        coding = model.factors[name]
        levels = _listed_levels(coding, term, present)
        finite = coding.places[levels] >= 0
        rows = in_columns(coding.basis[coding.places[levels[finite]]].T, np.flatnonzero(finite), len(levels)).T
        return TermEffects(
            (name,), [coding.levels.labels[i] for i in levels], coding.levels.values[levels], rows, finite
        )
    curve = model.curves[name]
    if not curve.knots:
        return TermEffects((name,), [None], np.array([np.nan]), np.ones((1, 1)), np.ones(1, bool))
    rows = curve.at(*curve.knots) - curve.at(curve.reference)
    return TermEffects((name,), list(map(plain, curve.knots)), np.array(curve.knots), rows, np.ones(len(rows), bool))


def _of_term(model: Model, term: Names, present: Observations) -> TermEffects:
    variables = [_of_variable(model, name, term, present) for name in term]
    own = {name: variable.rows for name, variable in zip(term, variables, strict=True)}
    rows = model.rows(own)
    for larger in model.containing(term)[1:]:
        others = [name for name in larger if name not in term]
        if all(name in model.curves for name in others):  # a factor at its reference adds nothing
            rows += model.rows(own | {name: model.curves[name].at(model.curves[name].reference) for name in others})
    if len(term) == 1:
        return variables[0]._replace(rows=rows)
    combinations = product(*(variable.levels for variable in variables))
    levels = [":".join(label for label in labels if label is not None) or None for labels in combinations]
    return TermEffects(term, levels, np.full(len(levels), np.nan), rows, np.ones(len(levels), bool))


def effects_of(model: Model, fit: Fit, present: Observations) -> list[TermEffects]:
    """The effects of every term. `present` are the stratum's patterns before any was set aside."""
    intercept, *others = (_of_term(model, term, present) for term in model.terms)
    uncentred = dense(intercept.rows) - fit.data.centre @ fit.design.slopes()
    return [intercept._replace(rows=uncentred), *others]


def without_rounding(directions: Floats, sizes: Floats | float) -> Floats:
    """The directions, with zeros in the rows that are negligible beside the `sizes` of what cancelled in them."""
    matters = np.abs(directions).max(axis=1, initial=0) > 1e-7 * sizes
    return np.where(matters[:, None], directions, 0.0)


def equation_of(fit: Fit, inference: Inference, rows: Matrix, finite: Flags, **described: Any) -> Equation:
    """The fit as a result keeps it. `rows` give the effects, and `finite` is false for those that were set aside."""
    rows = compact(rows)
    null = without_rounding(fit.null, 1.0) / fit.units[:, None]
    unknown = without_rounding(rows @ null, (abs(rows) @ np.abs(null)).max(axis=1, initial=0))
    covariance = rows @ (rows @ fit.covariance).T
    covariance *= inference.dispersion
    assert inference.confidence
    widening, rare = inference.widening(fit, rows), fit.rare or RareLevels.none(fit.design.size)
    return Equation(
        family=fit.data.family.name,
        quantile=inference.quantile,
        df=inference.df and float(inference.df),
        estimates=np.where(finite, rows @ fit.coefficients, np.nan),
        covariance=covariance,
        unknown=unknown if unknown.any() else unknown[:, :0],
        widening=np.column_stack([widening.quantiles(inference.confidence), widening.df]),
        rare=rare._replace(directions=rows @ rare.directions),
        **described,
    )


def _places(model: Model, term: Names, present: Observations, start: int) -> Ints:
    """The term's effect at each combination of levels and knots. Its effects are numbered from `start`."""
    sizes, listed = [], []
    for name in term:
        if name in model.factors:
            sizes.append(len(model.factors[name].levels.labels))
            listed.append(_listed_levels(model.factors[name], term, present))
        else:
            sizes.append(len(model.curves[name].knots) or 1)
            listed.append(np.arange(sizes[-1]))
    places, shape = np.full(sizes, ZERO if len(term) > 1 else ABSENT), list(map(len, listed))
    places[np.ix_(*listed)] = start + np.arange(int(np.prod(shape))).reshape(shape)
    return places


def model_equation(
    model: Model, fit: Fit, inference: Inference, listed: Sequence[TermEffects], present: Observations
) -> Equation:
    effects: list[Effect] = []
    terms = []
    for own in listed:
        terms.append((list(own.term), _places(model, own.term, present, len(effects))))
        effects += [Effect(term_text(own.term), level) for level in own.levels]
    return equation_of(
        fit,
        inference,
        stacked([own.rows for own in listed]),
        np.concatenate([own.finite for own in listed]),
        effects=effects,
        groups=[],
        terms=terms,
        knots={name: list(curve.knots) for name, curve in model.curves.items() if curve.knots},
        origins={name: curve.reference for name, curve in model.curves.items() if not curve.knots},
        choice=np.empty((len(effects), 0)),
    )


def spline_curves(model: Model, equation: Equation) -> Iterator[dict[str, Any]]:
    """Each spline against its reference, at each level of the factors that it interacts with."""
    references: dict[str, Floats | Ints] = {n: np.full(_POINTS, c.reference) for n, c in model.factors.items()}
    references |= {name: np.full(_POINTS, curve.reference) for name, curve in model.curves.items()}
    for name in equation.knots:
        x = np.linspace(*model.curves[name].ends, _POINTS)
        partners = dict.fromkeys(other for term in model.containing((name,)) for other in term)
        factors = {other: model.factors[other] for other in partners if other in model.factors}
        combinations = product(*(coding.fitted for coding in factors.values()))
        for _, levels in zip(range(_MOST_CURVES), combinations, strict=False):
            chosen = dict(zip(factors, levels, strict=True))
            base = references | {other: np.full(_POINTS, level) for other, level in chosen.items()}
            found = equation.evaluate(equation.predictor(base | {name: x}, _POINTS) - equation.predictor(base, _POINTS))
            within = ", ".join(f"{other} {factors[other].levels.labels[level]}" for other, level in chosen.items())
            yield {"term": name, "within": within or None, "value": x, **as_ratio(found)}
