"""From fits to what a result keeps of them."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from jaxapc.analyses.strata import OUTCOME, Findings, key_types
from jaxapc.engine.labels import labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.language.labels import label_text
from jaxapc.language.variables import Variable
from jaxapc.models.equations import Equations, Predictor
from jaxapc.results.model_result import MOST_LISTED
from jaxapc.results.saving import EQUATIONS
from jaxapc.results.tables import Layout, build_table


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
    if len(crosstab.outcomes) > 1:
        keyed[OUTCOME] = Predictor(OUTCOME, list(crosstab.outcomes))
    types = key_types(crosstab, by)
    keys = build_table(Layout("", ""), [{name: part[name] for name in types} for part in parts], types)
    equations = Equations(keys, [part["equation"] for part in parts], predictors, keyed)
    listed = {"covariance": equations.covariance()} if equations.entries <= MOST_LISTED else {}
    return {EQUATIONS: equations.packed(), **listed}
