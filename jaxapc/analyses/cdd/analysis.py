"""From the options of `jaxapc cdd` to its result."""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxapc.analyses.cdd.cells import Births, Shape, common_shape, quantiles
from jaxapc.analyses.cdd.inference import Settings, fit_stratum
from jaxapc.analyses.cdd.options import CddOptions
from jaxapc.analyses.cdd.result import CddResult
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.strata import fit_strata, key_types, result_of, strata_of
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.base.messages import Message, remedy
from jaxapc.engine.counting.request import Request
from jaxapc.engine.labels import cell_text
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import DataError, OptionError, plural
from jaxapc.language.conditions import column_text, parse_condition
from jaxapc.language.events import EXPOSURE
from jaxapc.language.options import numbers_of
from jaxapc.language.values import declaring_unknown
from jaxapc.language.variables import Variable
from jaxapc.models.levels import check_uncut, numbers_in
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free

_HEAVIEST = 9900  # grams. NCHS edits out weights above 8,165, and codes for unknown lie above this.


def cdd_job(options: CddOptions, planner: Planner) -> Job[Result]:
    by = planner.variables(options.by, "by")
    covariate, weight = (
        planner.variables(options.covariate, "covariate"),
        planner.variables(options.birth_weight, "weight"),
    )
    check_uncut(covariate, "covariate")
    if weight[0].edges:
        raise OptionError(Message("{--birth-weight} takes a column of grams as it is. To bin them, use {--bin}."))
    check_free((variable.column for variable in by), CddResult._layouts)

    def truncated(request: Request) -> Request:
        name = weight[0].column if weight[0].column.isidentifier() else f"`{weight[0].column}`"
        kept = parse_condition(f"{name} >= {options.truncation:g} or {name} is null", ())
        return replace(request, where=(*request.where, kept)) if options.truncation else request

    plan = planner.plan(
        [*by, *covariate, *weight], [*covariate, *weight], bounded=True, needs_event=False, amend=truncated
    )
    return Job([plan], partial(_result, options, by, covariate, weight[0]))


def _check_weights(grams: Floats, births: Floats, column: str) -> None:
    mean = np.average(grams, weights=births + 1e-300)
    if grams.max() >= _HEAVIEST:
        raise DataError(
            Message(
                "Column {column!r} holds {grams:g}, which is no birth weight in grams. If it is a code for unknown, "
                "add {declare}; otherwise {leave_out}.",
                column=column,
                grams=grams.max(),
                declare=declaring_unknown(column, f"{grams.max():g}"),
                leave_out=remedy(where=f"{column_text(column)} < {_HEAVIEST}"),
            )
        )
    if mean < 200:
        unit = "kilograms" if mean < 5 else "pounds" if mean < 20 else "ounces"
        raise DataError(
            f"Column {column!r} has a mean of {mean:.3g}, which looks like {unit}. Give birth weights in grams."
        )
    if grams.min() <= 0:
        raise DataError(
            Message(
                "Column {column!r} holds {grams:g}. If that is a code for unknown, add {advice}.",
                column=column,
                grams=grams.min(),
                advice=declaring_unknown(column, f"{grams.min():g}"),
            )
        )


def _births(
    grams: Floats, covariate: Floats, births: Floats, deaths: Floats | None, rows: Ints, width: float | None
) -> Births | None:
    if not len(rows := rows[births[rows] > 0]):
        return None
    if (np.diff(covariate[rows]) < 0).any():
        rows = rows[np.argsort(covariate[rows], kind="stable")]
    new = np.diff(covariate[rows], prepend=-np.inf) > 0
    own = None if deaths is None else np.minimum(deaths[rows], births[rows])
    found = Births(grams[rows], np.cumsum(new) - 1, covariate[rows][new], births[rows], own)
    return found.binned(width) if width else found


def _result(
    options: CddOptions,
    by: list[Variable],
    covariate: list[Variable],
    weight: Variable,
    crosstabs: list[Crosstab],
    runner: Runner,
) -> Result:
    each = crosstabs[0]
    births, grams = 1.0 * each.tally.measures[EXPOSURE], numbers_in(each, weight)
    _check_weights(grams, births, weight.column)
    values = numbers_in(each, covariate[0]) if covariate else np.zeros(len(grams))
    deaths = {outcome: 1.0 * each.tally.measures[outcome] for outcome in each.outcomes}
    for amounts in deaths.values():
        if len(over := np.flatnonzero(amounts > births * (1 + 1e-9))):
            raise DataError(
                f"There are more deaths than births in {plural(len(over), 'cell')}, such as "
                f"{cell_text(each, [*by, *covariate, weight], over[0])}, with {plural(amounts[over[0]], 'death')} and "
                f"{plural(births[over[0]], 'birth')}. If the deaths come from a second source, check that both sources "
                "code these columns alike and cover the same years."
            )
    strata = strata_of(each, by)
    cells = [_births(grams, values, births, deaths.get(outcome), rows, options.bin) for _, rows, outcome in strata]

    codes = each.tally.factors[covariate[0].name].codes if covariate else np.zeros(len(grams), int)
    distinct = np.zeros(codes.max() + 1)
    distinct[codes] = values
    low, median, high = quantiles(distinct, sums(codes, births), [0.05, 0.5, 0.95])
    binary = len(distinct) == 2
    settings = Settings(
        degree=(1 if binary else options.degree) if covariate else 0,
        center=options.center or 0,
        scale=options.scale or 1,
        truncation=options.truncation or 0,
        bin=options.bin,
        reference=options.reference if options.reference is not None else distinct.min() if binary else median,
        at=np.array(numbers_of(options.at, "at") or (distinct if binary else [low, median, high])),
        bootstrap=options.bootstrap,
        seed=options.seed,
        confidence=options.confidence,
        shape=common_shape(some) if (some := [c for c in cells if c]) else Shape(0, 0, 0),
    )
    # With a bootstrap its replicates are what is shared out, and otherwise the strata.
    inner, outer = (runner, None) if options.bootstrap or len(strata) == 1 else (None, runner)
    tasks = [(str(stratum), own) for stratum, own in zip(strata, cells, strict=True)]
    findings = fit_strata(strata, tasks, partial(fit_stratum, settings, inner), outer)
    return result_of(CddResult, options, each, runner, findings, key_types(each, by))
