"""Every command, by name."""

from jaxapc.aggregation import AggregateOptions
from jaxapc.apc.options import ApcOptions
from jaxapc.apc.result import ApcResult
from jaxapc.cdd.options import CddOptions
from jaxapc.cdd.result import CddResult
from jaxapc.decomposition.options import DecomposeOptions
from jaxapc.decomposition.result import DecomposeResult
from jaxapc.demo.command import DemoOptions
from jaxapc.hazard.options import HazardOptions
from jaxapc.hazard.result import HazardResult
from jaxapc.inspection import InspectOptions
from jaxapc.jobs import AnalysisOptions
from jaxapc.nchs.command import ConvertOptions
from jaxapc.options import Options
from jaxapc.synthetic.command import SimulateOptions

ANALYSES: dict[str, type[AggregateOptions | AnalysisOptions]] = {
    "aggregate": AggregateOptions,
    "apc": ApcOptions,
    "hazard": HazardOptions,
    "decompose": DecomposeOptions,
    "cdd": CddOptions,
}
RESULTS = ApcResult, HazardResult, DecomposeResult, CddResult
COMMANDS: dict[str, type[Options]] = {
    "demo": DemoOptions,
    **ANALYSES,
    "convert": ConvertOptions,
    "inspect": InspectOptions,
    "simulate": SimulateOptions,
}
