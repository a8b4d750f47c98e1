"""A Wald test for each term."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxapc.models.algebra import Matrix, compact, identity, independent, stacked
from jaxapc.models.formula import Names, term_text
from jaxapc.models.inference import Inference
from jaxapc.models.model import Model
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


def term_tests(model: Model, fit: Fit, inference: Inference) -> Iterator[dict[str, Any]]:
    """A term is tested together with its interactions, since alone it would be tested only at their references."""
    for term in model.terms[1:]:
        hypotheses = {"no effect": _rows(model, term)}
        if len(term) == 1 and term[0] in model.curves and len(knots := model.curves[term[0]].knots) > 2:
            secants = np.diff(model.curves[term[0]].at(*knots), axis=0) / np.diff(knots)[:, None]
            hypotheses["linear"] = _rows(model, term, **{term[0]: np.diff(secants, axis=0) * np.ptp(knots)})
        jointly = ", with its interactions" if len(model.containing(term)) > 1 else ""
        for hypothesis, rows in hypotheses.items():
            if rows.shape[0] and (found := inference.wald(fit, _testable(fit, rows)))["df"]:
                yield found | {"term": term_text(term), "hypothesis": hypothesis + jointly, "kind": "wald"}
