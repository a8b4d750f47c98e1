"""Where each term's coefficients stand, and the design and the columns that go with them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import product

import numpy as np
from scipy import sparse

from jaxapc.analyses.regress.codings import Coding, Curve, Indicators
from jaxapc.analyses.regress.formula import Names, term_text
from jaxapc.analyses.regress.patterns import Patterns
from jaxapc.base.arrays import Floats, Ints
from jaxapc.errors import ModelError, listing, shell_word
from jaxapc.language.labels import plain
from jaxapc.models.algebra import Matrix, null_space
from jaxapc.models.columns import Column
from jaxapc.models.covariates import check_collinear, involved, separated
from jaxapc.models.data import Data, Point
from jaxapc.models.design import MOST_COEFFICIENTS, Design, Term, check_size
from jaxapc.models.solver import Fit, SeparationError, fit_glm

MOST_COLUMNS = 100  # that are continuous. Every cell costs their number squared.


class Model:
    """A term has a coefficient for each combination of its variables' own. Those of factors alone come first."""

    def __init__(self, terms: Sequence[Names], codings: Mapping[str, Coding]) -> None:
        self.terms, self.codings = list(terms), codings
        self.factors = {name: coding for name, coding in codings.items() if isinstance(coding, Indicators)}
        self.curves = {name: coding for name, coding in codings.items() if isinstance(coding, Curve)}
        self.of_factors = [term for term in terms if all(name in self.factors for name in term)]
        self.of_curves = [term for term in terms if term not in self.of_factors]
        self._places: dict[frozenset[str], tuple[Names, Ints]] = {}
        self.size = 0
        for term in (*self.of_factors, *self.of_curves):
            shape = [codings[name].size for name in term]
            start, self.size = self.size, self.size + math.prod(shape)
            check_size(self.size, MOST_COEFFICIENTS)
            self._places[frozenset(term)] = term, np.arange(start, self.size).reshape(shape)
        self.slope_names = [term_text(term) for term in self.of_curves for _ in range(self.places(term).size)]
        if len(self.slope_names) > MOST_COLUMNS:
            largest = max(self.slope_names, key=self.slope_names.count)
            raise ModelError(
                f"The lines and splines have {len(self.slope_names):,} coefficients, most of them for {largest}, "
                f"and the limit is {MOST_COLUMNS}. Use fewer knots or levels, or --by in place of --interact."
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
        own = reduce(sparse.kron, map(sparse.coo_array, parts.values()), sparse.coo_array([[1.0]])).tocoo()
        return sparse.csr_array((own.data, (own.row, self.places(parts).ravel()[own.col])), (own.shape[0], self.size))

    def _codes(self, names: Iterable[str], patterns: Patterns) -> Ints:
        """Each pattern's place among the combinations of some factors' coefficients, or -1."""
        codes, applies = np.zeros(len(patterns), np.int64), np.ones(len(patterns), bool)
        for name in names:
            own = self.factors[name].places[patterns.codes[name]]
            codes, applies = codes * self.factors[name].size + own, applies & (own >= 0)
        return np.where(applies, codes, -1)

    def design(self, patterns: Patterns) -> Design:
        terms = [
            Term(("covariate", term_text(term)), self._codes(term, patterns), np.eye(self.places(term).size))
            for term in self.of_factors
        ]
        return Design(terms, len(self.slope_names))

    def columns(self, patterns: Patterns) -> list[Column]:
        columns: dict[int, Column] = {}
        for term in self.of_curves:
            factors = [name for name in term if name in self.factors]
            curves = [name for name in term if name in self.curves]
            functions = list(product(*(self.curves[name].functions for name in curves)))
            codes = self._codes(factors, patterns)
            for code, places in enumerate(self.places([*factors, *curves]).reshape(-1, len(functions))):
                mask = codes == code if factors else None
                columns |= {place: Column(own, mask) for place, own in zip(places, functions, strict=True)}
        return [columns[place] for place in sorted(columns)]

    def check_main_effects(self, data: Data, design: Design) -> None:
        """An interaction may lack some combinations, and is estimated in the others. Main effects must be whole."""
        main = np.concatenate([self.places(term).ravel() for term in self.terms if len(term) < 2])
        found = null_space(design.compact_information(data.unweighted)[main][:, main])
        null: Floats = np.zeros((self.size, found.shape[1]))
        null[main] = found
        try:
            check_collinear(null, design, self.slope_names, self._factor_names)
        except ModelError as error:
            raise self._with_knots_advice(error, null, design) from None

    def _with_knots_advice(self, error: ModelError, direction: Floats, design: Design) -> ModelError:
        """A spline fails where its knots leave a stretch without births or events, and then need not be left out."""
        for name in involved(direction, design, self.slope_names, {}):
            if name in self.curves and len((curve := self.curves[name]).knots) > 2:
                return ModelError(
                    f"{error} Or the knots are the cause: {name} runs from {' to '.join(map(plain, curve.ends))}, and "
                    f"has them at {listing(map(plain, curve.knots))}. Try fewer, as in --knots "
                    f"{shell_word(f'{name}={min(len(curve.knots) - 1, 3)}')}."
                )
        return error

    @property
    def _factor_names(self) -> list[str]:
        return [term_text(term) for term in self.of_factors if term]

    def fit(self, data: Data, design: Design, start: Point | None = None) -> Fit:
        try:
            return fit_glm(data, design, start)
        except SeparationError as error:
            cause = separated(error, design, self.slope_names, self._factor_names)
            raise self._with_knots_advice(cause, error.direction, design) from None
