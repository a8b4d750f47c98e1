"""Median polish of log rates, and the regression of its residuals on cohort (Kramer et al. 2015)."""

from typing import NamedTuple

import numpy as np

from jaxapc.analyses.apc.setup import Setup
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, Ints
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import ModelError
from jaxapc.models.cell_data import CellData
from jaxapc.models.design import Design, Term, check_size
from jaxapc.models.families import GAUSSIAN
from jaxapc.models.inference import Inference, as_ratio, fit_statistics
from jaxapc.models.observations import Observations
from jaxapc.models.solver import fit_glm


class Polish(NamedTuple):
    overall: float
    rows: Floats
    columns: Floats
    residuals: Floats
    sweeps: int
    converged: bool


def median_polish(table: Floats, tolerance: float, most_sweeps: int) -> Polish:
    """Tukey's median polish, with the order and the stopping rule of R's medpolish. NaN is a missing cell."""
    residuals, overall, before = table.copy(), 0.0, 0.0
    effects = [np.zeros(size) for size in table.shape]
    for sweep in range(1, most_sweeps + 1):
        for side in (0, 1):
            medians = np.nanmedian(residuals, axis=1 - side, keepdims=True)
            residuals -= medians
            effects[side] += medians.ravel()
            effects[1 - side] -= (shift := float(np.median(effects[1 - side])))
            overall += shift
        total = float(np.nansum(np.abs(residuals)))
        if total == 0 or abs(total - before) < tolerance * total:
            return Polish(overall, effects[0], effects[1], residuals, sweep, True)
        before = total
    return Polish(overall, effects[0], effects[1], residuals, most_sweeps, tolerance == 0)


def add_polish(table: Observations, setup: Setup, findings: Findings) -> None:
    added = 0.0 if table.events.all() else 0.5
    if added:
        findings.notices.append(
            Notice("half-added", "Some cells have no events, so 0.5 was added to every count before taking logarithms.")
        )
    for g in table.groups:
        _add_group(table.of_group(g), g, added, setup, findings)


def _add_group(cells: Observations, g: int, added: float, setup: Setup, findings: Findings) -> None:
    options, key = setup.options, setup.groups[g]
    (ages, age), (periods, period), (cohorts, cohort) = (
        np.unique(cells.codes[n], return_inverse=True) for n in setup.scales
    )
    check_size(len(ages) + len(periods) + len(cohorts))
    if min(len(ages), len(periods)) < 2:
        raise ModelError("There are too few ages or periods: median polish needs two of each.")
    if len(cells.summed(("age", "period"))[0].events) < len(age):
        raise ModelError(
            Message("Median polish needs one cohort in each cell of age and period. Leave out {--cohort}.")
        )
    grid = np.full((len(ages), len(periods)), np.nan)
    grid[age, period] = np.log((cells.events + added) / cells.exposure)
    by_age = options.polish_first == "age"
    polish = median_polish(grid if by_age else grid.T, options.polish_tolerance or 0, options.polish_sweeps or 1)
    effects = dict(zip(("age", "period") if by_age else ("period", "age"), (polish.rows, polish.columns), strict=True))
    residuals = (polish.residuals if by_age else polish.residuals.T)[age, period]
    if not polish.converged:
        findings.converged = False
        findings.notices.append(
            Notice(
                "polish-not-settled",
                "Median polish did not settle in {sweeps} sweeps. Raise {--polish-sweeps}.",
                sweeps=polish.sweeps,
            )
        )

    def reference(name: str, levels: Ints, default: int) -> int:
        if name in setup.references and setup.references[name] not in levels:
            raise ModelError(f"The reference {name} has no cells{setup.within(g)}.")
        return int(np.searchsorted(levels, setup.references[name])) if name in setup.references else default

    shifts = {"age": 0.0, "period": 0.0}
    for name, levels in (("age", ages), ("period", periods)):
        if name in setup.references:
            shifts[name] = effects[name][reference(name, levels, 0)]
    findings.add("effects", key, term="intercept", estimate=polish.overall + sum(shifts.values()))
    for name, levels in (("age", ages), ("period", periods)):
        findings.add("effects", key, setup.described(name, levels), estimate=effects[name] - shifts[name])

    basis = np.delete(np.eye(len(cohorts)), reference("cohort", cohorts, (len(cohorts) - 1) // 2), axis=1)
    design = Design([Term("intercept", np.zeros_like(cohort), np.ones((1, 1))), Term("cohort", cohort, basis)])
    fit = fit_glm(CellData(GAUSSIAN, residuals, np.ones(len(age))), design)
    inference = Inference(fit.deviance / fit.df_residual, fit.df_residual) if fit.df_residual else Inference(np.nan)
    inference = inference.at(options.confidence)
    found, described = inference.estimates(fit, design.levels("cohort")), setup.described("cohort", cohorts)
    findings.add("effects", key, described, found)
    findings.add("contrasts", key, described, as_ratio(found), kind="within")
    test = inference.wald(fit, design.levels("cohort"))
    findings.add(
        "tests",
        key,
        test,
        hypothesis="residuals do not differ",
        term="cohort",
        kind="wald",
        depends_on_constraint=False,
    )
    rate = np.exp(grid[age, period] - residuals)
    counts = {"events": cells.events, "exposure": cells.exposure}
    findings.add(
        "fitted",
        key,
        setup.cell_labels(cells.codes),
        counts,
        fitted=rate * cells.exposure,
        rate=(options.per or 1) * rate,
        residual=residuals,
    )
    totals = {name: amounts.sum() for name, amounts in counts.items()}
    findings.add(
        "summary",
        key,
        fit_statistics(fit),
        totals,
        cells=len(age),
        dispersion=inference.dispersion,
        sweeps=polish.sweeps,
        converged=polish.converged,
    )
