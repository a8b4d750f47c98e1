"""The rows of each table of rates, and the notices that go with them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxapc.analyses.rates.breakdowns import Breakdown
from jaxapc.analyses.rates.groups import RateGroups
from jaxapc.analyses.rates.options import FEWEST_RELIABLE, UNRELIABLE, RatesOptions
from jaxapc.analyses.strata import Findings, outcome_key
from jaxapc.base.arrays import Flags, Floats, Ints, ratio, sums
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.cells import declared_in
from jaxapc.engine.cells.keys import group
from jaxapc.engine.labels import find_level, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import OptionError
from jaxapc.language import values
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import label_text
from jaxapc.language.options import as_list
from jaxapc.language.variables import Variable
from jaxapc.models.levels import levels_of
from jaxapc.models.rate_tests import equal_rates
from jaxapc.models.rates import Rates, standard_shares
from jaxapc.models.sampling import sample_of
from jaxapc.models.standards import given_shares
from jaxapc.results.tables import Part, free_name

if TYPE_CHECKING:
    from jaxapc.analyses.rates.blanks import RateBlanks

_MOST_SOLVED = 3  # levels with events, up to which a standardised rate, its error and its limits give their counts
_MOST_NAMED = 1000  # groups in the facts of a notice. The tables show them all.


def _in_groups(groups: RateGroups, among: Ints) -> Message:
    names = groups.names(among[:_MOST_NAMED])
    shown = "; ".join(names if len(names) <= 3 else [*names[:3], "..."])
    return Message("In {count:# group} ({shown})", count=len(among), shown=shown, groups=names)


def _are_few(rates: Rates) -> Flags:
    return (rates.effective_events < FEWEST_RELIABLE) & np.isfinite(rates.rate)


def _without(columns: Part, blank: Flags) -> Part:
    """Return columns of numbers or flags, with no value in the `blank` rows."""
    if not blank.any():
        return columns
    return {name: np.where(blank, None if column.dtype == bool else np.nan, column) for name, column in columns.items()}


class RateTables:
    """This fills the tables of one outcome."""

    def __init__(
        self, options: RatesOptions, outcome: str, binomial: bool, findings: Findings, blanks: "RateBlanks | None"
    ) -> None:
        self.blanks = blanks
        self.options, self.outcome, self.binomial, self.findings = options, outcome, binomial, findings
        self.per, self.notices = options.per or 1, findings.notices
        self._known: dict[object, Rates] = {}

    def _rates_of_cells(self, crosstab: Crosstab, of_cell: Ints) -> Rates:
        """`of_cell` numbers each cell's group, and is -1 for a cell that is in none."""
        sample, measures = sample_of(crosstab), crosstab.tally.measures
        errors = sample.errors(np.arange(len(of_cell)), self.outcome).merged(of_cell) if sample else None
        events, exposure = (sums(of_cell + 1, measures[name])[1:] for name in (self.outcome, EXPOSURE))
        return Rates(events, exposure, self.binomial, self.options.confidence, errors)

    def _rates(self, breakdown: Breakdown) -> Rates:
        key = id(breakdown.crosstab), *breakdown.variables
        if key not in self._known:
            self._known[key] = self._rates_of_cells(breakdown.crosstab, breakdown.of_cell)
        return self._known[key]

    def _bases(self, breakdown: Breakdown) -> Ints:
        references, wanted = {}, dict(self.options.references)
        for variable in breakdown.variables:
            if variable.column in wanted:
                levels, name = levels_of(breakdown.crosstab, variable)[0], variable.column
                references[name] = find_level(wanted[name][0], levels.labels, name, levels.values.tolist())
        return breakdown.groups.bases(references, breakdown.crosstab.tally.measures[EXPOSURE], breakdown.causes)

    def _columns(self, rates: Rates) -> Part:
        return rates.columns(self.per) | {"std_error": self.per * np.sqrt(rates.variance)}

    def _blank(self, breakdown: Breakdown, *measures: str) -> Flags:
        """Say of each group whether its events or exposure, or just the measures named, are suppressed."""
        if not self.blanks:
            return np.zeros(breakdown.groups.count, bool)
        blanks = [self.blanks.of(breakdown, name) for name in measures or (self.outcome, EXPOSURE)]
        return np.asarray(np.any(blanks, axis=0))

    def _crude(self, breakdown: Breakdown) -> Part:
        rates = self._rates(breakdown)
        events, exposure = {"events": rates.events}, {"exposure": rates.exposure}
        if self.options.error_kind == "survey":
            events["sampled_events"], exposure["sampled_exposure"] = rates.counted
        columns = _without(events, self._blank(breakdown, self.outcome))
        columns |= _without(exposure, self._blank(breakdown, EXPOSURE))
        return columns | _without(self._columns(rates), self._blank(breakdown))

    def _key(self, breakdown: Breakdown) -> Part:
        return outcome_key(breakdown.crosstab, self.outcome)

    def _add_groups(
        self, tables: tuple[str, str], breakdown: Breakdown, rates: Rates, columns: Part, blank: Flags
    ) -> None:
        """Add the groups' own rows to one table, and their contrasts to the other."""
        groups, bases, few = breakdown.groups, self._bases(breakdown), _are_few(rates)
        (table, contrasts), flag = tables, free_name(UNRELIABLE, groups.factors)
        self.findings.add(table, groups.keys(), self._key(breakdown), columns, _without({flag: few}, blank))
        if len(others := np.flatnonzero((bases >= 0) & (bases != np.arange(groups.count)))):
            against = _without(rates.against(bases, self.per) | {flag: few | few[bases]}, blank | blank[bases])
            columns = {name: column[others] for name, column in against.items()}
            self.findings.add(
                contrasts, groups.keys(others), self._key(breakdown), columns, base=groups.names(bases[others])
            )

    def add_rates(self, breakdown: Breakdown) -> None:
        rates = self._rates(breakdown)
        if rates.errors:
            rates.errors.check(self.notices)
        self._add_groups(("rates", "contrasts"), breakdown, rates, self._crude(breakdown), self._blank(breakdown))
        self.check(breakdown)
        if len(lacking := np.flatnonzero(self._bases(breakdown) < 0)):
            self.notices.append(
                Notice(
                    "reference-absent",
                    "{where}, the reference does not occur, so there are no contrasts.",
                    where=_in_groups(breakdown.groups, lacking),
                )
            )

    def check(self, breakdown: Breakdown) -> None:
        """Warn of groups that have no rate, or no limits."""
        rates, groups = self._rates(breakdown), breakdown.groups
        is_bare = (rates.exposure == 0) & (rates.events > 0)
        is_left_out = sums(groups.of_cell, breakdown.orphans) > 0
        for which, fate in ((is_bare & is_left_out, "were left out of"), (is_bare & ~is_left_out, "are in")):
            if which.any():
                self.notices.append(
                    Notice(
                        "events-without-exposure",
                        "{where}, there are events but no exposure, and so no rate. Those events {fate} the totals.",
                        where=_in_groups(groups, np.flatnonzero(which)),
                        fate=fate,
                    )
                )
        if len(alone := np.flatnonzero(np.isnan(rates.limits.high) & (rates.exposure > 0))):
            self.notices.append(
                Notice(
                    "group-in-one-unit",
                    "{where}, all or nearly all the births lie in one unit, so there are no {kind} limits.",
                    where=_in_groups(groups, alone),
                    kind=self.options.error_kind,
                )
            )

    def add_totals(self, overall: Breakdown, margins: Sequence[Breakdown]) -> None:
        for breakdown in (overall, *margins):
            rates, blank = self._rates(breakdown), self._blank(breakdown)
            whole = self._rates(overall).exposure if breakdown.causes else rates.exposure.sum()
            has_no_share = self._blank(breakdown, EXPOSURE) | self._blank(overall, EXPOSURE)
            columns = self._crude(breakdown) | _without({UNRELIABLE: _are_few(rates)}, blank)
            columns |= _without({"share": ratio(rates.exposure, whole)}, has_no_share)
            self.findings.add("totals", self._key(breakdown), columns, self._levels(breakdown, blank))

    def _levels(self, margin: Breakdown, blank: Flags) -> Part:
        """Return the names of one variable's levels, with their contrasts."""
        if not margin.variables:
            return {}
        column, bases = margin.variables[0].column, self._bases(margin)
        levels, is_base = np.array(list(map(label_text, margin.groups.keys()[column]))), bases == np.arange(len(bases))
        if is_base.all():
            return {"variable": column, "level": levels}
        against = _without(self._rates(margin).against(bases, self.per), blank | blank[bases])
        against = {name: np.where(is_base, float(name.startswith("ratio")), each) for name, each in against.items()}
        return {"variable": column, "level": levels, "base": levels[bases], **against}

    def add_tests(self, breakdowns: Sequence[Breakdown]) -> None:
        """Causes are not tested against each other, since nobody supposes them to be equally common.

        A statistic would give blank counts away.
        """
        for breakdown in {tuple(each.variables): each for each in breakdowns if not each.causes}.values():
            if not self._blank(breakdown).any() and (test := equal_rates(self._rates(breakdown))):
                variable = ", ".join(variable.column for variable in breakdown.variables)
                self.findings.add("tests", self._key(breakdown), test, variable=variable)

    def _standard(self, crosstab: Crosstab, variable: Variable) -> tuple[Floats, list[str]]:
        """Return the share of each level, and its label. An unknown value has no share."""
        (codes, levels, _), column = labelled(crosstab, variable), variable.column
        known, labels = np.asarray(levels.is_valid()), list(map(label_text, levels.to_pylist()))
        standard = sums(codes, crosstab.tally.measures[EXPOSURE], len(levels))
        if not standard[known].any():
            raise OptionError(f"{column!r} is missing in every row, so it cannot standardise the rates.")
        if unknown := standard[~known].sum() / standard.sum():
            self.notices.append(
                Notice(
                    "standard-level-unknown",
                    "{column} is unknown for {share:.1%} of the exposure, which is in the crude rates but not in the "
                    "standardised ones.",
                    column=column,
                    share=unknown,
                )
            )
        named = np.array(labels)[known].tolist()
        ordered = not values.is_text(levels.type) or column in declared_in(crosstab.origins, "ranks")
        given = given_shares(self.options.standard, column, named, self.notices, ordered)
        shares = np.zeros(len(levels))
        shares[known] = standard[known] / standard[known].sum() if given is None else given
        if not self.findings.parts["standard"]:
            blank = np.zeros(len(named), bool)
            if self.blanks and given is None:  # the pooled shares are counts
                blank[:] = self.blanks.any(EXPOSURE) or self.blanks.has_small(crosstab, codes, EXPOSURE).any()
            self.findings.add("standard", _without({"weight": shares[known]}, blank), variable=column, level=named)
        return shares, labels

    def _blank_standardised(self, breakdown: Breakdown, variable: Variable, specific: Rates, owner: Ints) -> Flags:
        """A standardised rate is a weighted sum of its levels' counts, and so one more equation in them."""
        blank = self._blank(breakdown)
        if not self.blanks:
            return blank
        if self.blanks.could_solve(variable, self.outcome):
            return np.ones_like(blank)
        events, exposure = specific.counted
        is_small = np.any([self.blanks.are_small(counts) for counts in (events, exposure, exposure - events)], axis=0)
        return np.asarray(blank | ((sums(owner, is_small) > 0) & (sums(owner, events > 0) <= _MOST_SOLVED)))

    def add_standardised(self, breakdown: Breakdown, variable: Variable) -> None:
        crosstab, groups = breakdown.crosstab, breakdown.groups
        (standard, labels), codes = self._standard(crosstab, variable), crosstab.tally.factors[variable.name].codes
        of_cell, examples = group([groups.of_cell, codes], [groups.count, len(standard)], len(codes))
        specific, owner, level = self._rates_of_cells(crosstab, of_cell), groups.of_cell[examples], codes[examples]
        lenient = not as_list(self.options.standard)
        shares = standard_shares(standard, level, owner, specific.events, specific.exposure, lenient)
        rates = replace(specific, part_of=owner, shares=shares)
        columns = self._columns(rates) | {"crude_rate": self.per * self._rates(breakdown).rate}
        blank = self._blank_standardised(breakdown, variable, specific, owner)
        self._add_groups(("standardised", "standardised_contrasts"), breakdown, rates, _without(columns, blank), blank)
        lacking = np.flatnonzero(np.isnan(rates.rate))
        seen = sums(level, np.isnan(shares) & (specific.exposure > 0), len(standard))
        absent = [labels[i] for i in np.flatnonzero((standard > 0) & (seen < len(lacking)))]
        if len(lacking):
            self.notices.append(
                Notice(
                    "no-standardised-rate",
                    "{where}, a level of {column} has no exposure ({levels:list}), so there is no standardised rate. "
                    "Use wider groups, or give {--standard} with a weight of 0 there.",
                    where=_in_groups(groups, lacking),
                    column=variable.column,
                    levels=absent,
                )
            )
        has_crude_limits = self._rates(breakdown).limits.high > 0
        if len(alone := np.flatnonzero(np.isfinite(rates.rate) & np.isnan(rates.limits.high) & has_crude_limits)):
            self.notices.append(
                Notice(
                    "group-in-one-unit",
                    "{where}, levels of {column} that carry much of the standard lie in one unit, so the standardised "
                    "rates have no {kind} limits. Use wider groups.",
                    where=_in_groups(groups, alone),
                    column=variable.column,
                    kind=self.options.error_kind,
                )
            )
        if lost := specific.events[(specific.exposure == 0) & (standard[level] > 0)].sum():
            self.notices.append(
                Notice(
                    "events-not-standardised",
                    "{events:# event} fall in levels of {column} without exposure, and are not in the standardised "
                    "rates.",
                    events=lost,
                    column=variable.column,
                )
            )
