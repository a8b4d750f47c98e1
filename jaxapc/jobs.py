"""A job is the counts that a command needs and what it then does with them. Jobs can share one scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Generic, TypeVar

from jaxapc.cells.tally import Tally
from jaxapc.counting.options import CountingOptions
from jaxapc.counting.plan import Count, Counted, Opener, Plan, Planner
from jaxapc.errors import JaxapcError
from jaxapc.options import OutPath, Switch
from jaxapc.output.result import Result, check_folder

if TYPE_CHECKING:
    from jaxapc.runner import Runner

Product = TypeVar("Product")


@dataclass(frozen=True)
class Job(Generic[Product]):
    plans: Sequence[Plan]
    make: Callable[[list[Counted], "Runner"], Product]

    @property
    def counts(self) -> list[Count]:
        return [count for plan in self.plans for count in plan.counts]

    def finish(self, outcomes: Sequence[Tally | JaxapcError], runner: "Runner") -> Product:
        tallies = []
        for outcome in outcomes:
            if isinstance(outcome, JaxapcError):
                raise outcome
            tallies.append(outcome)
        return self.make([plan.counted([tallies.pop(0) for _ in plan.counts]) for plan in self.plans], runner)

    def run(self, options: CountingOptions) -> Product:
        from jaxapc.counting.counts import count_all
        from jaxapc.runner import running

        with running(options) as runner:
            return self.finish(count_all(self.counts, runner)[0], runner)


@dataclass(frozen=True, kw_only=True)
class AnalysisOptions(CountingOptions):
    heading = "output"
    fits_rates = True

    out: Annotated[
        OutPath, "A folder for the tables, figures and report. A rerun replaces an earlier result there."
    ] = None
    figures: Annotated[Switch, "Figures go in the folder and the report. Without them a run is faster."] = True

    def job(self, planner: Planner) -> Job[Result]:
        """Check the options against the sources' columns. No record is read yet."""
        raise NotImplementedError

    def run(self) -> Result:
        if self.out is not None:
            check_folder(Path(self.out))
        result = self.job(Planner(self, Opener())).run(self)
        if self.out is not None:
            result.save(self.out, figures=self.figures)
        return result
