"""The registry of analyses. An entry serves the Python function, the command, the study key and loading."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Generic, ParamSpec, TypeVar, cast

from jaxapc.analyses.aggregate import AggregateOptions
from jaxapc.analyses.apc.names import SCALES
from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.analyses.apc.result import ApcResult
from jaxapc.analyses.cdd.options import CddOptions
from jaxapc.analyses.cdd.result import CddResult
from jaxapc.analyses.decompose.options import DecomposeOptions
from jaxapc.analyses.decompose.result import DecomposeResult
from jaxapc.analyses.hazard.options import HazardOptions
from jaxapc.analyses.hazard.result import HazardResult
from jaxapc.analyses.jobs import Job
from jaxapc.analyses.options import AnalysisOptions
from jaxapc.analyses.rates.options import RatesOptions
from jaxapc.analyses.rates.result import RatesResult
from jaxapc.analyses.regress.options import RegressOptions
from jaxapc.analyses.regress.result import RegressResult
from jaxapc.base.messages import Message, Style, message_of
from jaxapc.base.notices import held_back, issue
from jaxapc.engine.cells.cells import Cells
from jaxapc.engine.counting.opener import Opener
from jaxapc.engine.planner import Planner
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.events import UNNAMED, parse_events
from jaxapc.language.options import Options
from jaxapc.language.wording import parse_labels
from jaxapc.results.narrative import OUTCOME
from jaxapc.results.result import Result
from jaxapc.results.saving import check_folder, read_archive

Arguments = ParamSpec("Arguments")
Product = TypeVar("Product", bound=Result | Cells)


@dataclass(frozen=True)
class Analysis(Generic[Arguments, Product]):
    options: Callable[Arguments, AggregateOptions | AnalysisOptions]  # the class; typed so that its fields are known
    result: type[Product]
    job_maker: str  # "module:function". It imports JAX, so it is loaded only when there is work to do.

    @property
    def declaration(self) -> type[Options]:
        return cast(type[Options], self.options)

    def job(self, options: AggregateOptions | AnalysisOptions, opener: Opener) -> Job[Product]:
        """Check the options against the sources' columns. No record is read yet."""
        job: Job[Product] = resolve_name(self.job_maker)(options, Planner(options, opener))
        return job

    def run(self, options: AggregateOptions | AnalysisOptions) -> Product:
        """Run the analysis on its own, and save it. A study runs the jobs of several analyses on one pass instead."""
        product = self.fit(options)
        save(product, options)
        return product

    def fit(self, options: AggregateOptions | AnalysisOptions) -> Product:
        """Run the analysis without saving it."""
        from jaxapc.engine.running.choice import running
        from jaxapc.engine.running.passes import count_all

        opener = Opener()
        if isinstance(options, AnalysisOptions):
            if options.out is not None:
                check_folder(Path(options.out))
            if options.label:
                _check_labels(options, Planner(options, opener))
        job = self.job(options, opener)
        with running(options) as runner:
            return job.finish(count_all(job.queries, runner)[0], runner)


def _check_labels(options: AnalysisOptions, planner: Planner) -> None:
    """Refuse a label for no column.

    Studies are not checked, since their analyses share labels and may read different sources.
    """
    events = [event.name for event in parse_events(options.event, planner.columns, planner.reading.text)]
    names = [*planner.columns, *events, UNNAMED, OUTCOME, *SCALES]
    for name in parse_labels(options.label):
        if name not in names and not any(
            source is not None and source.has(name) for source in (planner.source, planner.second)
        ):
            raise OptionError(
                Message(
                    "{--label} names {name!r}, which is no column or outcome. {hint}",
                    name=name,
                    hint=suggestion(name, names),
                )
            )


def save(product: Result | Cells, options: AggregateOptions | AnalysisOptions) -> None:
    """Save a product to --out, if that was given."""
    if options.out is None:
        return
    if isinstance(product, Result) and isinstance(options, AnalysisOptions):
        with held_back() as of_drawing:
            product.save(options.out, figures=options.figures)
        issue(options.heeded(of_drawing))
    else:
        product.save(options.out)


AGGREGATE = Analysis(AggregateOptions, Cells, "jaxapc.analyses.aggregate:aggregate_job")
RATES = Analysis(RatesOptions, RatesResult, "jaxapc.analyses.rates.analysis:rates_job")
APC = Analysis(ApcOptions, ApcResult, "jaxapc.analyses.apc.analysis:apc_job")
HAZARD = Analysis(HazardOptions, HazardResult, "jaxapc.analyses.hazard.analysis:hazard_job")
DECOMPOSE = Analysis(DecomposeOptions, DecomposeResult, "jaxapc.analyses.decompose.analysis:decompose_job")
CDD = Analysis(CddOptions, CddResult, "jaxapc.analyses.cdd.analysis:cdd_job")
REGRESS = Analysis(RegressOptions, RegressResult, "jaxapc.analyses.regress.analysis:regress_job")

ANALYSES: dict[str, Analysis[..., Any]] = {
    "aggregate": AGGREGATE,
    "rates": RATES,
    "regress": REGRESS,
    "apc": APC,
    "hazard": HAZARD,
    "decompose": DECOMPOSE,
    "cdd": CDD,
}
RESULTS: dict[str, type[Result]] = {name: a.result for name, a in ANALYSES.items() if issubclass(a.result, Result)}


def in_keys(error: Exception) -> str:
    """Word an error about an analysis of a study, which has keys and not flags."""
    return message_of(error).text(Style.KEYS)


def load_result(path: Path) -> Result:
    tables, record = read_archive(path, RESULTS)
    return RESULTS[record["command"]](tables, record)
