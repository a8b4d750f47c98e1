"""From fits to what a result keeps of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxapc.analyses.strata import OUTCOME, Findings, key_types, outcome_key
from jaxapc.base.arrays import Flags, Floats
from jaxapc.engine.labels import labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.language.labels import label_text
from jaxapc.language.variables import Variable
from jaxapc.models.algebra import Matrix, compact
from jaxapc.models.equations import Equation, Equations, Predictor
from jaxapc.models.inference import Inference
from jaxapc.models.solver import Fit
from jaxapc.results.model_result import MOST_LISTED
from jaxapc.results.saving import EQUATIONS
from jaxapc.results.tables import Layout, build_table


def without_rounding(directions: Floats, sizes: Floats | float) -> Floats:
    """With zeros for the rows that are negligible beside `sizes`, which are those of what cancelled in them."""
    return np.asarray(directions * (np.abs(directions).max(axis=1, initial=0) > 1e-7 * sizes)[:, None])


def equation_of(fit: Fit, inference: Inference, rows: Matrix, finite: Flags, **described: Any) -> Equation:
    """`rows` take the coefficients to the effects, and `finite` is false for the effects that were set aside."""
    rows = compact(rows)
    null = without_rounding(fit.null, 1.0) / fit.units[:, None]
    unknown = without_rounding(rows @ null, (abs(rows) @ np.abs(null)).max(axis=1, initial=0))
    covariance = rows @ (rows @ fit.covariance).T
    covariance *= inference.dispersion
    return Equation(
        logistic=fit.data.family == "logistic",
        quantile=inference.quantile,
        df=inference.df and float(inference.df),
        estimates=np.where(finite, rows @ fit.coefficients, np.nan),
        covariance=covariance,
        unknown=unknown[:, : unknown.shape[1] * bool(unknown.any())],
        **described,
    )


def _predictor(crosstab: Crosstab, variable: Variable) -> Predictor:
    labels = [label_text(level) for level in labelled(crosstab, variable).levels.to_pylist()]
    edges = next(v.edges for v in crosstab.variables if v.name == variable.name)  # saved cells may have cut it
    return Predictor(variable.column, labels, list(edges), crosstab.codes(variable.column))


def kept_fits(
    crosstab: Crosstab,
    findings: Findings,
    factors: Mapping[str, Variable],
    continuous: Sequence[Variable],
    by: Sequence[Variable],
    compare: Sequence[Variable] = (),
) -> dict[str, pa.Table]:
    """The tables that hold the strata's equations, for `result_of`."""
    if not (parts := findings.parts["equations"]):
        return {}
    predictors = {name: _predictor(crosstab, variable) for name, variable in factors.items()}
    predictors |= {v.column: Predictor(v.column, codes=crosstab.codes(v.column)) for v in continuous}
    keyed = {variable.column: _predictor(crosstab, variable) for variable in (*by, *compare)}
    if outcome_key(crosstab, "") and len(crosstab.outcomes) > 1:
        keyed[OUTCOME] = Predictor(OUTCOME, list(crosstab.outcomes))
    types = key_types(crosstab, by)
    keys = build_table(Layout("", ""), [{name: part[name] for name in types} for part in parts], types)
    equations = Equations(keys, [part["equation"] for part in parts], predictors, keyed)
    listed = {"covariance": equations.covariance()} if equations.entries <= MOST_LISTED else {}
    return {EQUATIONS: equations.packed(), **listed}
