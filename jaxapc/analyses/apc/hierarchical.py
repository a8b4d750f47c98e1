"""Age as a fixed effect, and period and cohort as crossed random intercepts."""

import numpy as np

from jaxapc.analyses.apc.identify import Solution
from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import INTERCEPT, SCALES
from jaxapc.analyses.strata import Findings
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.algebra import identity
from jaxapc.models.design import Term
from jaxapc.models.inference import Inference, fit_statistics
from jaxapc.models.multilevel import fit_multilevel

_MOST_CELL_EFFECTS = 2500


def _cell_term(model: ApcModel) -> Term:
    cells, codes = model.patterns.summed(("age", "period"))
    if len(cells) > _MOST_CELL_EFFECTS:
        raise ModelError(
            Message(
                "{--cell-effect} takes up to {most:,} cells of age and period, and there are {cells:,}. Use wider "
                "groups, or {--method spline} with {--dispersion pearson}.",
                most=_MOST_CELL_EFFECTS,
                cells=len(cells),
            )
        )
    return Term((model.groups[0], "cell"), codes, identity(len(cells)))


def hierarchical_inference(model: ApcModel) -> Inference:
    """The cells' variance is an estimated dispersion. It has the degrees of freedom that fixed effects would leave."""
    if not model.options.cell_effect:
        return Inference().at(model.options.confidence)
    spent = sum(len(model.levels(None, name)) - 1 for name in SCALES)
    return Inference(1.0, max(len(model.table) - spent, 1)).at(model.options.confidence)


def hierarchical(model: ApcModel, findings: Findings) -> Solution:
    (g,), regression = model.groups, model.regression
    terms = {name: model.term(g, name, model.basis(g, name)) for name in SCALES}
    fixed = regression.design([terms.pop("age")])
    regression.check_identified(fixed)
    if model.options.cell_effect:
        terms["cell"] = _cell_term(model)
    found = fit_multilevel(regression.fit(fixed), list(terms.values()))
    for name, spread, error in zip(terms, found.std_deviations, found.std_errors, strict=True):
        if spread >= 0.01 * error:
            findings.add("variances", term=name, std_deviation=spread, std_error=error)
            continue
        findings.add("variances", term=name, std_deviation=0.0)
        if name in SCALES:
            findings.notices.append(
                Notice(
                    "zero-variance",
                    "The {term} variance is estimated as zero, so all {term} effects are zero.",
                    term=name,
                )
            )
    design = found.fit.design
    curves = {name: design.levels((g, name)) for name in SCALES} | {INTERCEPT: np.zeros((1, design.size))}
    statistics = fit_statistics(found.fit, regression.data.log_likelihood(found.value), found.parameters)
    statistics["dispersion_df"] = hierarchical_inference(model).df or np.nan
    return Solution(found.fit, {g: curves}, {}, True, statistics)
