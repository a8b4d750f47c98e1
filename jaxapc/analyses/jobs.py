"""A job is the counts that a command needs and what it then does with them. Jobs can share one scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting.request import Query
from jaxapc.engine.plan import Crosstab, Plan
from jaxapc.errors import JaxapcError

if TYPE_CHECKING:
    from jaxapc.engine.running.runner import Runner

Product = TypeVar("Product")


@dataclass(frozen=True)
class Job(Generic[Product]):
    plans: Sequence[Plan]
    make: Callable[[list[Crosstab], "Runner"], Product]

    @property
    def queries(self) -> list[Query]:
        return [query for plan in self.plans for query in plan.queries]

    def finish(self, outcomes: Sequence[Tally | JaxapcError], runner: "Runner") -> Product:
        tallies = []
        for outcome in outcomes:
            if isinstance(outcome, JaxapcError):
                raise outcome
            tallies.append(outcome)
        return self.make([plan.crosstab([tallies.pop(0) for _ in plan.queries]) for plan in self.plans], runner)
