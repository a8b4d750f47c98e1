"""Every command, by name."""

from jaxapc.analyses import ANALYSES
from jaxapc.demo.command import DemoOptions
from jaxapc.inspection import InspectOptions
from jaxapc.nchs.command import ConvertOptions
from jaxapc.options import Options
from jaxapc.study.command import RunOptions
from jaxapc.synthetic.command import SimulateOptions

COMMANDS: dict[str, type[Options]] = {
    "demo": DemoOptions,
    "inspect": InspectOptions,
    **ANALYSES,
    "run": RunOptions,
    "convert": ConvertOptions,
    "simulate": SimulateOptions,
}
