"""The functions that every solution shares (Holford 1983; Rosenberg, Check and Anderson 2014), with Wald tests."""

import numpy as np

from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.trends import Trends, typical_covariates
from jaxapc.analyses.strata import Findings
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.language.labels import plain
from jaxapc.models.inference import Inference
from jaxapc.models.solver import Fit


def _local_drifts(model: ApcModel, trends: Trends) -> tuple[Ints, Floats]:
    """The ages seen in two periods or more, and the unweighted slope of each one's fitted log rates over period."""
    g, cells = trends.g, model.lexis[trends.g]
    age, period, cohort = (np.searchsorted(model.levels(g, name), cells.codes[name]) for name in SCALES)
    years = trends.of["period"].x[period]
    years = years - (sums(age, years) / sums(age, None))[age]
    spread = sums(age, years**2)
    seen = spread > 1e-12
    rows = np.zeros((len(spread), trends.design.size))
    weights = years / np.where(seen, spread, 1)[age]
    for name, codes in (("period", period), ("cohort", cohort)):
        columns = trends.of[name].effects[:, trends.design.places[g, name]].T
        rows[:, trends.design.places[g, name]] = np.array([sums(age, weights * column[codes]) for column in columns]).T
    return model.levels(g, "age")[seen], rows[seen] / trends.pace["period"]


def _as_reported(model: ApcModel, name: str, position: float) -> float:
    scale = model.setup.scales[name]
    return float(np.interp(position, scale.positions, scale.values)) if model.options.cohort == "diagonal" else position


def add_estimable(model: ApcModel, full: Fit, inference: Inference, findings: Findings) -> None:
    for g in model.groups:
        _add_group(model, full, inference, Trends(model, full.design, g), findings)


def _add_group(model: ApcModel, full: Fit, inference: Inference, trends: Trends, findings: Findings) -> None:
    g, key = trends.g, model.setup.groups[trends.g]

    def add(function: str, rows: Floats, name: str = "", levels: Ints | None = None, **more: str) -> None:
        described = model.setup.described(name, model.levels(g, name) if levels is None else levels) if name else {}
        findings.add("estimable", key, described, inference.estimates(full, rows), more, function=function)

    def test(hypothesis: str, rows: Floats, term: str | None = None) -> None:
        if (result := inference.wald(full, rows))["df"]:
            findings.add(
                "tests", key, result, hypothesis=hypothesis, term=term, kind="wald", depends_on_constraint=False
            )

    add("net_drift", trends.drift)
    across_ages = (trends.of["age"].slope - trends.of["cohort"].slope) / trends.pace["age"]
    add("longitudinal_age_slope", across_ages + trends.drift)
    add("cross_sectional_age_slope", across_ages)
    test("net drift is zero", trends.drift)
    ages, local = _local_drifts(model, trends)
    add("local_drift", local, "age", ages)
    test("local drifts equal the net drift", local - trends.drift)
    for name, trend in trends.of.items():
        add("deviation", trend.deviations, name)
        even = np.abs(np.diff(trend.x, 2)) < 1e-6
        add("second_difference", np.diff(trend.effects, 2, axis=0)[even], name, model.levels(g, name)[1:-1][even])
        test("deviations are zero", trend.deviations, name)

    references, typical = trends.references(), typical_covariates(model, full.design)
    at = {name: f"{name} {plain(round(_as_reported(model, name, x), 4))}" for name, x in references.items()}
    add("longitudinal_age", trends.age_curve("cohort", references["cohort"]) + typical, "age", reference=at["cohort"])
    add(
        "cross_sectional_age", trends.age_curve("period", references["period"]) + typical, "age", reference=at["period"]
    )
    add("temporal_trend", trends.time_curve(references["age"]) + typical, "period", reference=at["age"])
    for name in ("period", "cohort"):
        add(f"{name}_ratio", ratios := trends.ratios(name, references[name]), name, reference=at[name])
        test("rate ratios are all one", ratios, name)
