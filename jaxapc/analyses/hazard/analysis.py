"""From the options of `jaxapc hazard` to its result."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxapc.analyses.follow_up.exits import cell_hours, exits_of, timed_plan
from jaxapc.analyses.follow_up.times import hours_of, time_text, users_unit
from jaxapc.analyses.hazard import checks
from jaxapc.analyses.hazard.ends import follow_up_ends, within_follow_up
from jaxapc.analyses.hazard.life_tables import SPLINED, SPLINED_COMPETING, Columns, Steps
from jaxapc.analyses.hazard.names import ALL, MOST_DRAWN
from jaxapc.analyses.hazard.narrative import from_shape_notice
from jaxapc.analyses.hazard.options import HazardOptions
from jaxapc.analyses.hazard.result import HazardResult
from jaxapc.analyses.hazard.splines import CURVE_POINTS, spline_tables
from jaxapc.analyses.hazard.support import ExitsByAge
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.strata import Findings, key_types, outcome_key, result_of
from jaxapc.base.arrays import Floats, Ints, ratio
from jaxapc.base.messages import Message
from jaxapc.base.notices import about
from jaxapc.engine.labels import combinations, key_text, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import OptionError
from jaxapc.language.events import UNNAMED
from jaxapc.language.labels import label_text
from jaxapc.language.variables import Variable
from jaxapc.models.risk_sets import Exits
from jaxapc.results.result import Result

MOST_STRATA = 1_000_000
MOST_VALUES = 2_000_000  # strata times ages, where there are more ages than the kernel's smallest size
MOST_DRAWS = 200_000_000  # strata times ages times replicates, which are all held at once
_FEW_AGES = 16
_EACH_PER_COUNT = 10  # their cross costs less to count than its parts would, and is then summed for each


class _LifeTables(NamedTuple):
    names: list[str]  # of the variables, with the population first
    variable: Ints  # of each stratum
    levels: list[str]
    columns: Columns
    ends: Floats  # of each stratum's follow-up; infinite if it is not cut short

    def keys(self, repeats: int) -> dict[str, Any]:
        names = np.array(self.names, object)[self.variable]
        return {"variable": names.repeat(repeats), "level": np.array(self.levels, object).repeat(repeats)}

    def named(self, rows: Ints) -> list[str]:
        return [f"{self.names[self.variable[i]]} {self.levels[i]}" if i else "the population" for i in rows]

    def only(self, rows: Ints) -> "_LifeTables":
        columns = {name: amounts[rows] for name, amounts in self.columns.items()}
        return _LifeTables(self.names, self.variable[rows], [self.levels[i] for i in rows], columns, self.ends[rows])


def hazard_job(options: HazardOptions, planner: Planner) -> Job[Result]:
    by, each = planner.variables(options.by, "by"), planner.variables(options.each, "each")
    names = [ALL, *filter(None, [_name(by)]), *(variable.column for variable in each)]
    if twice := [name for i, name in enumerate(names) if name in names[:i]]:
        raise OptionError(
            Message(
                "{variable!r} is named twice among the strata. Give it once, to {--by} or to {--each}.",
                variable=twice[0],
            )
        )
    end = options.chosen_knots[-1]
    plans = [timed_plan(options, planner, some, (), end, options.competing) for some in _together(options, by, each)]
    crosses: list[list[Variable]] = [[]]  # the population
    if by:
        crosses.append(by)
    crosses += [[variable] for variable in each]
    return Job(plans, partial(_result, options, crosses))


def _together(options: HazardOptions, by: list[Variable], each: list[Variable]) -> list[list[Variable]]:
    """Return the sets of variables to count together."""
    # A ready-made table can be read only when all that tells its strata apart is counted together.
    # Blanks must allow for variables that nest, as counties do in states.
    if options.at_risk or options.suppress or len(by) + len(each) <= _EACH_PER_COUNT:
        return [by + each]
    parts = math.ceil(len(each) / _EACH_PER_COUNT)
    sets = [each[start::parts] for start in range(parts)]
    return [by, *sets] if by else sets


def _name(cross: Sequence[Variable]) -> str:
    return " x ".join(variable.column for variable in cross)


def _stratum_text(keys: Sequence[dict[str, Any]], stratum: int) -> str:
    return key_text(keys[stratum]) or "the population"


def _check_size(strata: int, ages: int, replicates: int) -> None:
    if ages > _FEW_AGES and strata * ages > MOST_VALUES:
        raise OptionError(
            Message(
                "{strata:,} strata at {ages:,} ages make {hazards:,} hazards, and the limit is {most:,}. Give fewer "
                "ages with {--at} and {--knots}, or cut the strata into groups.",
                strata=strata,
                ages=ages,
                hazards=strata * ages,
                most=MOST_VALUES,
            )
        )
    if strata * ages * replicates > MOST_DRAWS:
        raise OptionError(
            Message(
                "{replicates:,} replicates of {strata:,} strata at {ages:,} ages make {hazards:,} hazards, and the "
                "limit is {most:,}. Lower {--bootstrap}, or give fewer ages with {--at}.",
                replicates=replicates,
                strata=strata,
                ages=ages,
                hazards=strata * ages * replicates,
                most=MOST_DRAWS,
            )
        )


def _life_tables(
    crosses: list[list[Variable]], crosstabs: list[Crosstab], every: list[Exits], ages: int, confidence: float
) -> _LifeTables:
    steps = []
    for crosstab, exits in zip(crosstabs, every, strict=True):
        variables = [v for v in crosstab.variables if any(v.name == w.name for cross in crosses for w in cross)]
        steps.append(([v.name for v in variables], Steps(exits, [labelled(crosstab, v) for v in variables])))
    levels: list[list[str]] = []
    tables, ends = [], []
    for cross in crosses:
        names, own = next((names, own) for names, own in steps if all(v.name in names for v in cross))
        stratum, keys = combinations({v.column: own.factors[names.index(v.name)] for v in cross}, len(own.step))
        if len(keys) > MOST_STRATA:
            raise OptionError(f"{_name(cross)} has {len(keys):,} strata, and the limit is {MOST_STRATA:,}.")
        levels.append([" x ".join(map(label_text, key.values())) if cross else ALL for key in keys])
        _check_size(sum(map(len, levels)), max(ages, len(every[0].knots)), 0)
        tables.append(own.life_tables(stratum, len(keys), confidence, partial(_stratum_text, keys)))
        ends.append(follow_up_ends(every[0].knots, tables[-1], own.last_exits(stratum, len(keys))))
    variable = np.repeat(np.arange(len(crosses)), list(map(len, levels)))
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    names = [_name(cross) or ALL for cross in crosses]
    return _LifeTables(names, variable, [level for some in levels for level in some], columns, np.concatenate(ends))


def _ages(options: HazardOptions, knots: Floats, unit: str) -> Floats:
    hours = np.unique(hours_of(options.at, "at") or knots)
    if len(outside := hours[(hours < knots[0]) | (hours > knots[-1])]):
        raise OptionError(
            Message(
                "{--at} {age} lies outside the ages that the data show, which run from {start} to {end}.",
                age=time_text(outside[0], unit),
                start=time_text(knots[0], unit),
                end=time_text(knots[-1], unit),
            )
        )
    return hours


def _add_life_tables(knots: Floats, tables: _LifeTables, key: dict[str, str], findings: Findings) -> None:
    shown = {name: amounts for name, amounts in tables.columns.items() if name not in (SPLINED, SPLINED_COMPETING)}
    findings.add("life_table", key, tables.keys(len(knots) - 1), _flat(within_follow_up(knots, shown, tables.ends)))
    findings.add("descriptive", key, tables.keys(1), _descriptive(tables.columns, tables.ends))


def _result(options: HazardOptions, crosses: list[list[Variable]], crosstabs: list[Crosstab], runner: Runner) -> Result:
    findings, unit = Findings(), users_unit(options.settings())
    findings.notices += checks.bare_ages(options)
    later_deaths, cut_short = {}, {}
    for outcome in crosstabs[0].outcomes or [UNNAMED]:
        key = outcome_key(crosstabs[0], outcome)
        every = exits_of(crosstabs, outcome, options, options.chosen_knots, findings.notices)
        knots = every[0].knots
        hours = _ages(options, knots, unit)
        tables = _life_tables(crosses, crosstabs, every, len(hours), options.confidence)
        few = tables.only(np.flatnonzero(np.bincount(tables.variable)[tables.variable] <= MOST_DRAWN))
        _check_size(len(tables.levels), len(hours), options.bootstrap)
        _check_size(len(few.levels), CURVE_POINTS, options.bootstrap)
        _add_life_tables(knots, tables, key, findings)

        by_age = ExitsByAge(every[0])
        own, mixed = spline_tables(knots, tables.variable, tables.columns, tables.ends, by_age, hours, options, runner)
        findings.add("hazard", key, tables.keys(len(hours)), _flat(own), hours=np.tile(hours, len(tables.levels)))
        for i, name in enumerate(tables.names[1:], 1):
            findings.add(
                "selection", key, {column: amounts[i] for column, amounts in mixed.items()}, variable=name, hours=hours
            )
        later = every[0].deaths * (every[0].hours >= knots[-1])
        later_deaths[outcome] = float(later.sum())
        if np.isfinite(tables.ends[0]):
            cut_short[outcome] = float(tables.ends[0])
        later_ages = cell_hours(crosstabs[0], options, knots)[later > 0]
        shaped = hours[np.flatnonzero(own["from_shape"][0])]  # a note in the summary, unless they were asked for
        found = [
            *([] if options.at_risk else checks.censored_are_deaths(every[0], crosstabs[0], outcome)),
            *([from_shape_notice(shaped, unit)] if len(shaped) and options.at is not None else []),
            *checks.noisy_strata(tables.names, mixed),
            *checks.nobody_left(tables.named(np.flatnonzero(np.isfinite(tables.ends))), tables.ends[0], unit),
            *checks.deaths_at_last_knot(every[0], later.sum(), later_ages, options),
        ]
        findings.notices += about(found, outcome=outcome) if key else found

        end = min(knots[-1], tables.ends[0])
        hours = np.expm1(np.linspace(np.log1p(knots[0]), np.log1p(end), CURVE_POINTS)).clip(knots[0], end)
        own = spline_tables(knots, few.variable, few.columns, few.ends, by_age, hours, options, runner)[0]
        findings.add("curves", key, few.keys(len(hours)), _flat(own), hours=np.tile(hours, len(few.levels)))
    keys, completed = key_types(crosstabs[0], ()), every[0].completed
    spread = bool(every[0].spread and tables.columns["censored"].any())
    details: dict[str, Any] = {"later_deaths": later_deaths, "follow_up_ends": cut_short}
    details |= {"completed": completed, "spread": spread}
    result = result_of(HazardResult, options, crosstabs[0], runner, findings, keys, **details)
    if not options.suppress:
        return result
    from jaxapc.analyses.hazard.blanks import with_blanks  # which imports SciPy's solvers

    return with_blanks(result, crosstabs[0], crosses, options.suppress)


def _flat(columns: Columns) -> Columns:
    return {name: amounts.ravel() for name, amounts in columns.items()}


def _descriptive(columns: Columns, ends: Floats) -> Columns:
    """Return the columns of Table 1 in Schöley et al. (2017). The first stratum is the population."""
    births, deaths = columns["at_risk"][:, 0], columns["deaths"].sum(axis=1)
    probability = np.where(np.isfinite(ends), np.nan, columns["incidence"][:, -1])
    return {
        "births": births,
        "birth_share": ratio(births, births[0]),
        "deaths": deaths,
        "death_share": ratio(deaths, deaths[0]),
        "probability": probability,
        "frailty": ratio(probability, probability[0]),
    }
