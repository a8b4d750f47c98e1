"""A test of each term: Wald's, or a likelihood ratio where levels that the fit set aside bear on it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxapc.base.arrays import sums
from jaxapc.errors import ModelError
from jaxapc.models.algebra import Matrix, compact, identity, independent, stacked
from jaxapc.models.formula import Names, term_text
from jaxapc.models.inference import Inference
from jaxapc.models.model import Model
from jaxapc.models.regression import Regression
from jaxapc.models.solver import Fit


def _testable(fit: Fit, rows: Matrix) -> Matrix:
    """The combinations of `rows` that the fit determines. An interaction loses one for each empty combination."""
    if not fit.null.shape[1] or fit.is_estimable(rows).all():
        return rows
    from scipy import sparse

    rows = sparse.csr_array(rows * (1 / fit.units))
    rows = sparse.csr_array(rows * (1 / abs(rows).max(axis=1).toarray().reshape(-1, 1)))
    directions, sizes, _ = np.linalg.svd(rows @ fit.null, full_matrices=False)
    directions = directions[:, sizes > 1e-6]
    kept = independent(directions, np.ones(len(directions)))
    spent = np.setdiff1d(np.arange(len(directions)), kept)
    weights = np.linalg.solve(directions[spent].T, directions[kept].T).T
    weights[np.abs(weights) < 1e-10] = 0
    return compact((rows[kept] - sparse.csr_array(weights) @ rows[spent]) * fit.units)


def _rows(model: Model, term: Names, **instead: Matrix) -> Matrix:
    """The coefficients of a term and of its interactions, or `instead` some weights on those of one variable."""
    parts = [
        model.rows({name: instead.get(name, identity(model.codings[name].size)) for name in larger})
        for larger in model.containing(term)
    ]
    return stacked(parts)


def _likelihood_ratio(regression: Regression, fit: Fit, term: Names, dispersion: float) -> tuple[float, int] | None:
    """The deviance that a term explains and the degrees of freedom that Wald's test lacks, or None if that will do.

    Wald's test cannot see a level without events. That matters if chance alone would seldom have left any level so.
    """
    containing, formula = regression.model.containing(term), regression.specification.formula
    boundaries = [boundary for boundary in regression.boundaries.found if boundary.term in containing]
    if not boundaries or regression.family.needs_rows:
        return None
    rest = replace(formula, terms=[other for other in formula.terms if other not in containing])
    try:
        smaller = Regression(replace(regression.specification, formula=rest), regression.present, notices=[])
        null = smaller.fit(smaller.design())
    except ModelError:
        return None
    patterns = regression.present.patterns
    expected = patterns.events.copy()
    expected[smaller.boundaries.keep] = smaller.data.fitted(null.point)
    chances = []
    for boundary in boundaries:
        codes = patterns.combined(boundary.term)
        lacking = np.abs(sums(codes, expected - patterns.events))[boundary.levels].max()
        chances.append(len(np.unique(codes)) * np.exp(-lacking / dispersion))
    if min(chances) > 0.05:
        return None
    crossed = [other for other in formula.factor_terms if other in containing]
    largest = [other for other in crossed if not any(set(other) < set(each) for each in crossed)]
    lost = sum(len(np.setdiff1d(patterns.combined(each), regression.patterns.combined(each))) for each in largest)
    return 2 * (fit.point.value - null.point.value), lost


def term_tests(regression: Regression, fit: Fit, inference: Inference) -> Iterator[dict[str, Any]]:
    """A term is tested together with its interactions, since alone it would be tested only at their references."""
    model = regression.model
    for term in model.terms[1:]:
        jointly = ", with its interactions" if len(model.containing(term)) > 1 else ""
        rows = _rows(model, term)
        found: dict[str, Any] = inference.wald(fit, _testable(fit, rows)) if rows.shape[0] else {"df": 0}
        found["kind"] = "wald"
        is_settled = found.get("p_value", 1) < 0.05  # the other levels show an effect by themselves
        if not is_settled and (change := _likelihood_ratio(regression, fit, term, inference.dispersion)):
            if regression.errors and regression.errors.units:  # a likelihood ratio knows nothing of clusters
                found["p_value"] = np.nan
            else:
                found = inference.test(change[0], found["df"] + change[1]) | {"kind": "likelihood ratio"}
        if found["df"]:
            yield found | {"term": term_text(term), "hypothesis": "no effect" + jointly}
        if len(term) == 1 and term[0] in model.curves and len(knots := model.curves[term[0]].knots) > 2:
            secants = np.diff(model.curves[term[0]].at(*knots), axis=0) / np.diff(knots)[:, None]
            bends = _rows(model, term, **{term[0]: np.diff(secants, axis=0) * np.ptp(knots)})
            if (found := inference.wald(fit, _testable(fit, bends)))["df"]:
                yield found | {"term": term_text(term), "hypothesis": "linear" + jointly, "kind": "wald"}
