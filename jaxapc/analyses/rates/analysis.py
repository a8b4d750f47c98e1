"""From the options of `jaxapc rates` to its result."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxapc.analyses.jobs import Job
from jaxapc.analyses.rates.groups import RateGroups
from jaxapc.analyses.rates.options import RatesOptions
from jaxapc.analyses.rates.result import RatesResult
from jaxapc.analyses.sampling_plan import with_errors
from jaxapc.analyses.strata import Findings, key_types, outcome_key, result_of
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.keys import group
from jaxapc.engine.labels import find_level, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import label_text
from jaxapc.language.options import numbers_of
from jaxapc.language.variables import Variable
from jaxapc.models.exposure import exposure_column, holds_births
from jaxapc.models.levels import levels_of
from jaxapc.models.rates import Rates, standard_shares
from jaxapc.models.sampling import sample_of
from jaxapc.results.result import Result
from jaxapc.results.tables import check_free

_MOST_NAMED = 1000  # groups in the facts of a notice. The tables show them all.


def rates_job(options: RatesOptions, planner: Planner) -> Job[Result]:
    by, standardise = planner.variables(options.by, "by"), planner.variables(options.standardise, "standardise")
    names = [variable.column for variable in by]
    check_free(names, RatesResult._layouts)
    for name, _ in options.references:
        if name not in names:
            raise OptionError(
                Message(
                    "{--reference} names {name!r}, which is not in {--by}. {hint}",
                    name=name,
                    hint=suggestion(name, names),
                )
            )
    if any(replace(variable, name=other.name) == other for variable in by for other in standardise):
        raise OptionError(
            Message(
                "{column!r} is given both to {--by} and to {--standardise}. Leave out one.",
                column=standardise[0].column,
            )
        )
    plan = planner.plan([*by, *standardise])
    return Job([with_errors(plan, rescale=False)], partial(_result, options, by, standardise))


def _result(
    options: RatesOptions, by: list[Variable], standardise: list[Variable], crosstabs: list[Crosstab], runner: Runner
) -> Result:
    crosstab, findings = crosstabs[0], Findings()
    if sample := sample_of(crosstab):
        binomial = sample.births
    else:  # events from another source are not known to be among the births
        binomial = holds_births(crosstab, options.exposure_is or ("time" if crosstab.two_sources else None))
    for outcome in crosstab.outcomes:
        tables = _RateTables(options, crosstab, by, outcome, binomial, findings)
        tables.add_rates()
        tables.add_totals()
        for variable in standardise:
            tables.add_standardised(variable)
    keys, unit = key_types(crosstab, by), "births" if binomial else exposure_column(crosstab) or "births"
    return result_of(RatesResult, options, crosstab, runner, findings, keys, binomial=binomial, unit=unit)


class _RateTables:
    """This fills the tables of one outcome."""

    def __init__(
        self,
        options: RatesOptions,
        crosstab: Crosstab,
        by: list[Variable],
        outcome: str,
        binomial: bool,
        findings: Findings,
    ) -> None:
        self.options, self.crosstab, self.binomial, self.findings = options, crosstab, binomial, findings
        self.key, self.per, cells = outcome_key(crosstab, outcome), options.per or 1, len(crosstab.tally)
        self.events, self.exposure = (crosstab.tally.measures[name].astype(np.float64) for name in (outcome, EXPOSURE))
        sample = sample_of(crosstab)
        self.errors = sample.errors(np.arange(cells), outcome) if sample else None
        if self.errors:
            self.errors.check(findings.notices)
        self.factors = {variable.column: labelled(crosstab, variable) for variable in by}
        self.groups = RateGroups(self.factors, cells)
        references = {}
        for name, (text,) in options.references:
            levels = levels_of(crosstab, next(variable for variable in by if variable.column == name))[0]
            references[name] = find_level(text, levels.labels, name, levels.values.tolist())
        self.bases = self.groups.bases(references, self.exposure)

    def _rates(self, of_cell: Ints) -> Rates:
        errors = self.errors and self.errors.merged(of_cell)
        events, exposure = sums(of_cell, self.events), sums(of_cell, self.exposure)
        return Rates(events, exposure, self.binomial, self.options.confidence, errors)

    def _columns(self, rates: Rates) -> dict[str, Floats]:
        return rates.columns(self.per) | {"std_error": self.per * np.sqrt(rates.variance)}

    def _crude(self, rates: Rates) -> dict[str, Floats]:
        columns = {"events": rates.events, "exposure": rates.exposure} | self._columns(rates)
        if self.options.error_kind == "survey":
            columns["sampled_events"], columns["sampled_exposure"] = rates.counted
        return columns

    def _in_groups(self, groups: Ints) -> Message:
        names = self.groups.names(groups[:_MOST_NAMED])
        shown = "; ".join(names if len(names) <= 3 else [*names[:3], "..."])
        return Message("In {count:# group} ({shown})", count=len(groups), shown=shown, groups=names)

    def _add_contrasts(self, table: str, rates: Rates) -> None:
        others = np.flatnonzero((self.bases >= 0) & (self.bases != np.arange(self.groups.count)))
        if len(others):
            columns: dict[str, Any] = {name: a[others] for name, a in rates.against(self.bases, self.per).items()}
            columns["base"] = self.groups.names(self.bases[others])
            self.findings.add(table, self.groups.keys(others), self.key, columns)

    def add_rates(self) -> None:
        rates = self._rates(self.groups.of_cell)
        self.findings.add("rates", self.groups.keys(), self.key, self._crude(rates))
        self._add_contrasts("contrasts", rates)
        notices = self.findings.notices
        if len(groups := np.flatnonzero((rates.exposure == 0) & (rates.events > 0))):
            notices.append(
                Notice(
                    "events-without-exposure",
                    "{where}, there are events but no exposure, and so no rate. Those events are in the totals.",
                    where=self._in_groups(groups),
                )
            )
        if len(groups := np.flatnonzero(np.isnan(rates.variance) & (rates.exposure > 0))):
            notices.append(
                Notice(
                    "group-in-one-unit",
                    "{where}, all the births lie in one unit, so there are no {kind} errors or limits.",
                    where=self._in_groups(groups),
                    kind=self.options.error_kind,
                )
            )
        if len(groups := np.flatnonzero(self.bases < 0)):
            notices.append(
                Notice(
                    "reference-absent",
                    "{where}, the reference does not occur, so there are no contrasts.",
                    where=self._in_groups(groups),
                )
            )

    def add_totals(self) -> None:
        cells = len(self.events)
        self.findings.add("totals", self.key, self._crude(self._rates(np.zeros(cells, np.int64))))
        for name, factor in self.factors.items() if len(self.factors) > 1 else ():
            margin = RateGroups({name: factor}, cells)
            levels = list(map(label_text, margin.keys()[name]))
            self.findings.add("totals", self.key, self._crude(self._rates(margin.of_cell)), variable=name, level=levels)

    def _standard(self, variable: Variable) -> tuple[Floats, list[str]]:
        """Return the share of each level, and its label. An unknown value has no share."""
        codes, levels, _ = labelled(self.crosstab, variable)
        known, labels = np.asarray(levels.is_valid()), list(map(label_text, levels.to_pylist()))
        standard = sums(codes, self.exposure, len(levels))
        if not standard[known].any():
            raise OptionError(f"{variable.column!r} is missing in every row, so it cannot standardise the rates.")
        if unknown := standard[~known].sum() / standard.sum():
            self.findings.notices.append(
                Notice(
                    "standard-level-unknown",
                    "{column} is unknown for {share:.1%} of the exposure, which is in the crude rates but not in the "
                    "standardised ones.",
                    column=variable.column,
                    share=unknown,
                )
            )
        if given := numbers_of(self.options.standard, "standard"):
            if len(given) != known.sum():
                raise OptionError(
                    Message(
                        "{--standard} has {count:# number}, and needs one for each of the {levels} levels of {column}: "
                        "{labels:list 30}.",
                        count=len(given),
                        levels=known.sum(),
                        column=variable.column,
                        labels=np.array(labels)[known],
                    )
                )
            standard[known] = given
        return standard * known / standard[known].sum(), labels

    def add_standardised(self, variable: Variable) -> None:
        (standard, labels), codes = self._standard(variable), self.crosstab.tally.factors[variable.name].codes
        of_cell, examples = group([self.groups.of_cell, codes], [self.groups.count, len(standard)], len(codes))
        specific, owner, level = self._rates(of_cell), self.groups.of_cell[examples], codes[examples]
        lenient = not numbers_of(self.options.standard, "standard")
        shares = standard_shares(standard, level, owner, specific.events, specific.exposure, lenient)
        rates = replace(specific, part_of=owner, shares=shares)
        crude = self.per * self._rates(self.groups.of_cell).rate
        self.findings.add("standardised", self.groups.keys(), self.key, self._columns(rates), crude_rate=crude)
        self._add_contrasts("standardised_contrasts", rates)
        lacking = np.flatnonzero(np.isnan(rates.rate))
        seen = sums(level, np.isnan(shares) & (specific.exposure > 0), len(standard))
        absent = [labels[i] for i in np.flatnonzero((standard > 0) & (seen < len(lacking)))]
        if len(lacking):
            self.findings.notices.append(
                Notice(
                    "no-standardised-rate",
                    "{where}, a level of {column} has no exposure ({levels:list}), so there is no standardised rate. "
                    "Use wider groups, or give {--standard} with a weight of 0 there.",
                    where=self._in_groups(lacking),
                    column=variable.column,
                    levels=absent,
                )
            )
        if lost := specific.events[(specific.exposure == 0) & (standard[level] > 0)].sum():
            self.findings.notices.append(
                Notice(
                    "events-not-standardised",
                    "{events:# event} fall in levels of {column} without exposure, and are not in the standardised "
                    "rates.",
                    events=lost,
                    column=variable.column,
                )
            )
