"""The counts behind one table, and the way from their tallies to a checked crosstab."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from jaxapc.base.notices import Notice, distinct
from jaxapc.engine.amendments.spellings import settle_spellings
from jaxapc.engine.cells.cells import declared_in
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.levels import Factor
from jaxapc.engine.cells.order import in_declared_order
from jaxapc.engine.cells.storage import Description
from jaxapc.engine.cells.tally import MOST_CELLS, Tally, merge
from jaxapc.engine.checks import CHECKS
from jaxapc.engine.checks.evidence import CountedSource, Evidence, only_in_last
from jaxapc.engine.checks.labels import never_met
from jaxapc.engine.counting.options import CountingOptions
from jaxapc.engine.counting.request import TIME, Query
from jaxapc.engine.counting.spread import Spread, spread_of
from jaxapc.errors import DataError
from jaxapc.language.events import EXPOSURE, internal_name
from jaxapc.language.variables import Variable

# With a clock and --events-from, these are the rows of the second source, who all leave at their time.
EXITS = internal_name("exits")


@dataclass(frozen=True)
class Crosstab:
    """A crosstab is what an analysis starts from: a merged tally, with what is known of where it came from."""

    tally: Tally
    variables: tuple[Variable, ...]
    outcomes: tuple[str, ...]
    origins: tuple[Mapping[str, Any], ...]
    two_sources: bool
    # Where continuous covariates were left with the records.
    left_in: CountedSource | None = field(default=None, kw_only=True)
    # For each source, where its records lie within the groups of the variables that were to be located.
    spreads: Sequence[Mapping[Variable, Spread]] = field(default=(), kw_only=True)
    # The variables that only the source of events has. Each combination of their levels repeats all the exposure.
    dividing: tuple[str, ...] = field(default=(), kw_only=True)

    def codes(self, column: str) -> dict[str, float]:
        """Return the code of each label, if the column is a labelled variable."""
        return declared_in(self.origins, "codes").get(column, {})


@dataclass(frozen=True)
class Plan:
    queries: tuple[Query, ...]  # the source, then any source of events
    saved: tuple[Description, ...]
    notices: tuple[Notice, ...]
    lacks_births: str | None
    options: CountingOptions

    def crosstab(self, tallies: Sequence[Tally]) -> Crosstab:
        sides = [
            CountedSource(_as_counted(query, tally), tally) for query, tally in zip(self.queries, tallies, strict=True)
        ]
        for side in sides:
            _check_some(side, sides)
        request = sides[0].query.request
        dividing = only_in_last(sides)
        variables = (*request.variables, *dividing)
        tally = tallies[0] if len(tallies) == 1 else self._joined(*tallies)
        tally, spellings = settle_spellings(tally, sides)
        origins = self._origins(tally)
        ranks = declared_in(origins, "ranks")
        tally = in_declared_order(tally, {v.name: ranks[v.column] for v in variables if v.column in ranks})
        evidence = Evidence(tally, sides, self.options, bool(self.saved))
        inherited = [notice for description in self.saved for notice in description.notices]
        found = [notice for check in CHECKS for notice in check(evidence)]
        tally = replace(tally, notices=distinct([*self.notices, *inherited, *tally.notices, *spellings, *found]))
        outcomes = tuple(event.name for event in evidence.events)
        left_in = sides[0] if request.measured else None
        spreads = [{v: spread_of(v, side.query.request, side.tally) for v in request.located} for side in sides]
        crosstab = Crosstab(tally, variables, outcomes, origins, len(tallies) > 1, left_in=left_in, spreads=spreads)
        return replace(crosstab, dividing=tuple(variable.name for variable in dividing))

    def _joined(self, births: Tally, deaths: Tally) -> Tally:
        if self.queries[1].request.clock:
            untimed = Factor(np.zeros(len(births), np.int32), pa.nulls(1, pa.float64()))
            births = replace(births, factors=births.factors | {TIME: untimed})
            deaths = replace(deaths, measures=deaths.measures | {EXITS: deaths.measures[EXPOSURE]})
        births = _repeated(births, {name: f for name, f in deaths.factors.items() if name not in births.factors})
        nothing = {name: np.zeros(len(births), np.int64) for name in deaths.measures}
        births = replace(births, measures=nothing | {EXPOSURE: births.measures[EXPOSURE]})
        return merge([births, replace(deaths, measures=deaths.measures | {EXPOSURE: np.zeros(len(deaths), np.int64)})])

    def _origins(self, tally: Tally) -> tuple[Mapping[str, Any], ...]:
        own = self.queries[0].request.describe()
        own["events"] = self.queries[-1].request.describe()["events"]
        own["inputs"] = [item.describe() for query in self.queries for item in query.source.inputs]
        own["lacks_births"] = self.lacks_births
        own["derive"] = [str(derived) for derived in self.queries[0].source.inputs[0].reading.derive]
        own |= _declared(tally)
        if not self.saved:
            return (own,)
        # Cells made from cells still answer to the events, weight and conditions of the records behind them.
        return tuple(
            {
                **own,
                "events": {name: first["events"].get(text, text) for name, text in own["events"].items()},
                "exposure": first["exposure"],
                "weight": first["weight"],
                "where": [*first["where"], *own["where"]],
                "derive": [*first.get("derive", ()), *own["derive"]],
                **{key: declared_in([first, own], key) for key in ("ranks", "codes")},
                "made_from": first,
            }
            for description in self.saved
            for first in description.origins
        )


def _repeated(births: Tally, causes: Mapping[str, Factor]) -> Tally:
    """Give the births once for each combination of some factors of the deaths."""
    if not causes:
        return births
    codes, sizes = [f.codes for f in causes.values()], [len(f.levels) for f in causes.values()]
    examples = group(codes, sizes, len(codes[0]))[1]
    if len(births) * len(examples) > MOST_CELLS:
        raise DataError(f"There are more than {MOST_CELLS:,} cells. Cut the continuous variables into groups.")
    cell, cause = np.divmod(np.arange(len(births) * len(examples)), len(examples))
    factors = {name: factor.take(cell) for name, factor in births.factors.items()}
    factors |= {name: factor.take(examples[cause]) for name, factor in causes.items()}
    return replace(births, factors=factors, measures={EXPOSURE: births.measures[EXPOSURE][cell]})


def _as_counted(query: Query, tally: Tally) -> Query:
    if query.request.continuous <= set(tally.factors):
        return query
    return query._replace(request=query.request.on_records())


def _declared(tally: Tally) -> dict[str, Any]:
    """Return for each column the declared order of its labels, and their codes if they have any."""
    codes: dict[str, dict[str, float]] = {}
    ranks: dict[str, dict[str, float]] = {}
    for note, _ in tally.noted("code"):
        codes.setdefault(note.column, {}).setdefault(note.value, note.detail)
    for note, _ in tally.noted("rank"):
        own = ranks.setdefault(note.column, {})
        own[note.value] = max(own.get(note.value, 0), note.detail)  # a file that lacks some levels ranks them lower
    return {"ranks": ranks | codes, "codes": codes}


def _check_some(side: CountedSource, sides: Sequence[CountedSource]) -> None:
    if not side.tally.rows.read:
        raise DataError(f"{side.name} has no rows.")
    if not side.tally.rows.counted:
        account = "; ".join(line.strip() for line in str(side.tally.rows).splitlines())
        where = f" in {side.name}" if len(sides) > 1 else ""
        raise DataError(" ".join([f"No rows are left to count{where}. {account}.", *map(str, never_met(side.tally))]))
