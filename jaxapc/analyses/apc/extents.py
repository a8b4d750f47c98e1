"""Find out where the records of each age and period group lie, in the pass that counts them.

The groups are counted finer than the user cut them. A large source is counted once, in as few extra groups as will
do, and the finer groups are then added up. Otherwise a second request counts age and period alone.
"""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.analyses.apc.scales import commonest
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.sampling_plan import SampledPlan
from jaxapc.base.arrays import Floats, sums
from jaxapc.engine.cells.tally import Tally, merge
from jaxapc.engine.counting.request import Query
from jaxapc.engine.planner import Planner
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import JaxapcError
from jaxapc.language.events import EXPOSURE
from jaxapc.language.variables import Variable
from jaxapc.results.result import Result

_LARGE_BYTES, _LARGE_ROWS = 1 << 26, 1 << 22
_MOST_VARIABLES = 8  # in a request that also carries the finer groups
_REACH = 130  # units beyond the outer edges
_MOST_UNITS = 1000  # between the outer edges
# In fifths of a group beyond an outer edge. The kernel is fastest with up to 32 edges.
_FEW_STEPS = {"age": (2, 5, 7, 10, 15, 25, 50), "period": (1, 2, 3, 4, 5, 7, 10, 15, 25)}


def unit_of(edges: Sequence[float]) -> float:
    """The resolution at which records are located: a year, for the usual cuts."""
    narrowest = min(np.diff(edges), default=1.0)
    return 1.0 if narrowest <= 50 and all(edge.is_integer() for edge in edges) else float(narrowest / 5)


@dataclass(frozen=True)
class Finer(Variable):
    """A cut within the user's own. A label such as `15-19` need not be split: it counts at its lower edge."""

    coarse: tuple[float, ...] = ()

    def numbers_to_cut(self, array: pa.Array, stored: Variable | None = None) -> pa.Array:
        return Variable(self.name, self.column, self.coarse).numbers_to_cut(array, stored)


def finer(variable: Variable, scale: str, few: bool) -> Finer:
    edges, unit = variable.edges, unit_of(variable.edges)
    beyond = np.arange(1.0, _REACH + 1)
    if few:
        fifth = min(np.diff(edges), default=5.0) / unit / 5
        beyond = np.append(np.ceil(fifth * np.array(_FEW_STEPS[scale])), _REACH)
    units = round((edges[-1] - edges[0]) / unit)
    # Within a closed group, ages cannot lie far enough from its middle to matter.
    inside = np.arange(0 if units > _MOST_UNITS or (few and scale == "age") else units)
    added = np.concatenate([edges[0] - unit * beyond, edges[0] + unit * inside, edges[-1] + unit * beyond])
    return Finer(variable.name, variable.column, tuple(sorted({*edges, *added.round(9).tolist()})), edges)


class Extent(NamedTuple):
    """How one source's exposure, or its rows, are spread over a scale."""

    values: Floats  # ascending, and whole units apart
    weights: Floats
    exact: bool  # false if the ends are known only roughly
    labelled: bool  # the source holds open groups itself, whose records cannot be located


def _extent(variable: Finer, tally: Tally, stored: bool) -> Extent:
    codes, levels, _ = tally.factors[variable.name]
    edges, unit = np.array(variable.edges), unit_of(variable.coarse)
    weights = sums(levels.to_numpy()[codes], tally.measures[EXPOSURE], len(edges) + 1)
    below, weights = weights[0], weights[1:]  # a label such as `<20` falls below every edge
    units = np.clip(np.round(np.diff(edges, append=edges[-1]) / unit), 1, _MOST_UNITS).astype(int)
    found = np.flatnonzero(weights)
    # A wide group's weight is spread evenly, over every fifth year if the narrow ones show only every fifth.
    narrow = edges[found[units[found] == 1]]
    places = [edges[i] + unit * np.arange(units[i]) for i in found]
    if len(narrow) > 2 and (grain := commonest(np.diff(narrow))) > unit:
        places = [own[on] if (on := (own - narrow[0]) % grain == 0).any() else own for own in places]
    counts = np.array([len(own) for own in places], int)
    spread = np.repeat(weights[found] / counts, counts)
    exact = not weights[-1] and (units[found] == 1).all()
    return Extent(np.concatenate([[], *places]), spread, bool(exact), stored or bool(below))


def _added_up(tally: Tally, variables: Sequence[Finer]) -> Tally:
    """The tally that the user's own cuts would have given."""
    factors = dict(tally.factors)
    for variable in variables:
        groups = np.searchsorted(variable.coarse, [-np.inf, *variable.edges], side="right")
        factor = factors[variable.name]
        factors[variable.name] = factor._replace(levels=pa.array(groups).take(factor.levels))
    return merge([replace(tally, factors=factors)])


def is_large(planner: Planner) -> bool:
    source = planner.options.source
    rows = len(source) if isinstance(source, Sized) else 0
    return rows > _LARGE_ROWS or sum(item.size for item in planner.source.inputs) > _LARGE_BYTES


@dataclass(frozen=True)
class LocatingJob(Job[Result]):
    """`make` is also given `extents`: for each scale that is cut, one for the source and one for any of events."""

    make: Callable[..., Result]
    cuts: Mapping[str, Finer]
    in_one_request: bool

    @classmethod
    def of(cls, job: Job[Result], scales: Mapping[str, Variable], large: bool, continuous: bool) -> Job[Result]:
        cuts = {name: finer(scales[name], name, large) for name in ("age", "period") if scales[name].edges}
        small_table = not continuous and len(job.queries[0].request.variables) <= _MOST_VARIABLES
        small_table = small_table and not isinstance(job.plans[0], SampledPlan)
        return cls(job.plans, job.make, cuts, large and small_table) if cuts else job

    @property
    def _own(self) -> tuple[Query, ...]:
        plan = self.plans[0]
        return (plan.plain if isinstance(plan, SampledPlan) else plan).queries

    def _locating(self, query: Query) -> Query:
        request, cuts = query.request, {cut.name: cut for cut in self.cuts.values()}
        if self.in_one_request:
            request = replace(request, variables=tuple(cuts.get(v.name, v) for v in request.variables))
        else:
            request = replace(request, variables=tuple(cuts.values()), required=frozenset(cuts), bounded=False)
        return query._replace(request=request)

    @property
    def queries(self) -> list[Query]:
        return [*map(self._locating, self._own), *super().queries[len(self._own) if self.in_one_request else 0 :]]

    def finish(self, outcomes: Sequence[Tally | JaxapcError], runner: Runner) -> Result:
        located, rest = outcomes[: len(self._own)], outcomes[len(self._own) :]
        extents: dict[str, list[Extent]] = {name: [] for name in self.cuts}
        coarse = []
        for query, outcome in zip(self._own, located, strict=True):
            if isinstance(outcome, Tally) and len(outcome):
                for name, cut in self.cuts.items():
                    extents[name].append(_extent(cut, outcome, cut.column in query.request.stored_cuts))
                outcome = _added_up(outcome, list(self.cuts.values())) if self.in_one_request else outcome
            coarse.append(outcome)
        job = Job(self.plans, lambda crosstabs, runner: self.make(crosstabs, runner, extents))
        return job.finish([*coarse, *rest] if self.in_one_request else rest, runner)
