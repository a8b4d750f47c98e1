"""The covariates of one stratum's model: where each term's coefficients stand, and the design that goes with them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Ints, sums
from jaxapc.base.messages import Message
from jaxapc.errors import ModelError
from jaxapc.language.labels import label_text
from jaxapc.language.options import numbers_of
from jaxapc.language.words import means_unknown
from jaxapc.models.algebra import Matrix, dense, in_columns, kronecker
from jaxapc.models.columns import ContinuousColumn
from jaxapc.models.design import MOST_COEFFICIENTS, Design, Term, check_size
from jaxapc.models.formula import Formula, Names, term_text
from jaxapc.models.observations import Observations
from jaxapc.models.terms import Coding, Curve, LevelCoding

MOST_COLUMNS = 100  # that are continuous. Every cell costs their number squared.


class References(NamedTuple):
    """What each covariate is measured against. It is chosen on all strata together, so that they can be compared."""

    levels: Mapping[str, Ints]  # in order of preference
    values: Mapping[str, float]

    @classmethod
    def of(cls, formula: Formula, whole: Observations, largest: bool) -> "References":
        """Where the user names none, a factor's reference is its `largest` known level, or else its first."""
        levels, values = {}, {}
        for name, kind in formula.kinds.items():
            given = formula.references.get(name)
            if issubclass(kind, Curve):
                default = partial(kind.default_reference, partial(whole.distribution, name))
                values[name] = default() if given is None else numbers_of(given, "reference")[0]
            elif given is not None:
                levels[name] = np.array([whole.factors[name].find(given)])
            elif largest:
                labels = whole.factors[name].labels
                exposure = sums(whole.codes[name], whole.exposure, len(labels))
                unknown = np.array([label == label_text(None) or means_unknown(label) for label in labels])
                levels[name] = np.lexsort([-exposure, unknown])
            else:
                levels[name] = np.arange(len(whole.factors[name].labels))
        return cls(levels, values)


def _coding(name: str, formula: Formula, references: References, cells: Observations) -> Coding:
    kind = formula.kinds[name]
    if issubclass(kind, Curve):
        return kind(name, references.values[name], formula.knots.get(name, []), partial(cells.distribution, name))
    levels, preferred = cells.factors[name], references.levels[name]
    fitted = np.unique(cells.patterns.codes[name])
    usable = preferred[np.isin(preferred, fitted)]
    if not len(usable):
        label = levels.labels[preferred[0]]
        raise ModelError(f"{name} {label} is the reference, but has no estimate. Choose another level.")
    return kind(levels, fitted, int(usable[0]))


class Model:
    """A term has a coefficient for each combination of its variables' own. Those of factors alone come first."""

    def __init__(self, formula: Formula, references: References, cells: Observations) -> None:
        self.terms = formula.terms
        self.codings = {name: _coding(name, formula, references, cells) for name in formula.kinds}
        self.factors = {name: coding for name, coding in self.codings.items() if isinstance(coding, LevelCoding)}
        self.curves = {name: coding for name, coding in self.codings.items() if isinstance(coding, Curve)}
        self.of_factors = [(), *formula.factor_terms]
        self.of_curves = [term for term in self.terms if term not in self.of_factors]
        self._places: dict[frozenset[str], tuple[Names, Ints]] = {}
        self.size = 0
        for term in (*self.of_factors, *self.of_curves):
            shape = [self.codings[name].size for name in term]
            start, self.size = self.size, self.size + math.prod(shape)
            check_size(self.size, MOST_COEFFICIENTS)
            self._places[frozenset(term)] = term, np.arange(start, self.size).reshape(shape)
        self.slope_terms = [term for term in self.of_curves for _ in range(self.places(term).size)]
        if len(self.slope_terms) > MOST_COLUMNS:
            raise ModelError(
                Message(
                    "The lines and splines have {count:,} coefficients, most of them for {largest}, and the limit is "
                    "{most}. Use fewer knots or levels, or {--by} in place of {--interact}.",
                    count=len(self.slope_terms),
                    largest=term_text(max(self.slope_terms, key=self.slope_terms.count)),
                    most=MOST_COLUMNS,
                )
            )

    def places(self, names: Iterable[str]) -> Ints:
        """A term's coefficients, with an axis for each variable in the order of `names`."""
        names = list(names)
        term, places = self._places[frozenset(names)]
        return places.transpose([term.index(name) for name in names])

    def containing(self, term: Names) -> list[Names]:
        """The term itself, and its interactions with others."""
        return [other for other in self.terms if set(term) <= set(other)]

    def rows(self, parts: Mapping[str, Matrix]) -> Matrix:
        """Weights on a term's coefficients: the Kronecker product of weights on those of each of its variables."""
        return in_columns(kronecker(list(parts.values())), self.places(parts).ravel(), self.size)

    def _term(self, names: Names, patterns: Observations) -> Term:
        """The product of some factors. It does not apply to a pattern with a level that the fit lacks."""
        codings = [self.factors[name] for name in names]
        codes, applies = np.zeros(len(patterns), np.int64), np.ones(len(patterns), bool)
        for name, coding in zip(names, codings, strict=True):
            places = coding.places[patterns.codes[name]]
            codes, applies = codes * len(coding.fitted) + places, applies & (places >= 0)
        prior = codings[0].prior if len(codings) == 1 else None
        return Term(names, np.where(applies, codes, -1), kronecker([coding.basis for coding in codings]), prior)

    def design(self, patterns: Observations, own_terms: Sequence[Term] | None = None) -> Design:
        """The design for some patterns. An analysis's `own_terms` come first, and take the place of the intercept."""
        intercept, *covariates = (self._term(term, patterns) for term in self.of_factors)
        first = [intercept] if own_terms is None else own_terms
        return Design([*first, *covariates], len(self.slope_terms))

    def columns(self, patterns: Observations) -> list[ContinuousColumn]:
        """The continuous columns, in the order of their coefficients."""
        columns: dict[int, ContinuousColumn] = {}
        for term in self.of_curves:
            factors = tuple(name for name in term if name in self.factors)
            curves = [name for name in term if name in self.curves]
            functions = list(product(*(self.curves[name].functions for name in curves)))
            of_factors = self._term(factors, patterns)
            basis = dense(of_factors.basis)
            for j, places in enumerate(self.places([*factors, *curves]).reshape(-1, len(functions))):
                times = np.append(basis[:, j], 0)[of_factors.codes] if factors else None
                for place, own in zip(places, functions, strict=True):
                    columns[place] = ContinuousColumn(own, times)
        return [columns[place] for place in sorted(columns)]
