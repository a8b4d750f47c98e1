"""The analyses, by the name of their command. A new one needs a line here, and is then a command and a study's part."""

from jaxapc.aggregation import AggregateOptions
from jaxapc.apc.options import ApcOptions
from jaxapc.apc.result import ApcResult
from jaxapc.cdd.options import CddOptions
from jaxapc.cdd.result import CddResult
from jaxapc.decomposition.options import DecomposeOptions
from jaxapc.decomposition.result import DecomposeResult
from jaxapc.hazard.options import HazardOptions
from jaxapc.hazard.result import HazardResult
from jaxapc.jobs import AnalysisOptions

ANALYSES: dict[str, type[AggregateOptions | AnalysisOptions]] = {
    "aggregate": AggregateOptions,
    "apc": ApcOptions,
    "hazard": HazardOptions,
    "decompose": DecomposeOptions,
    "cdd": CddOptions,
}
RESULTS = ApcResult, HazardResult, DecomposeResult, CddResult
