"""Every command, by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxapc.datasets.convert.command import ConvertOptions, convert
from jaxapc.datasets.inspect import InspectOptions, inspect_source
from jaxapc.datasets.simulate.command import SimulateOptions, simulate_and_say
from jaxapc.demo.command import DemoOptions, demo
from jaxapc.language.options import Options
from jaxapc.study.analyses import ANALYSES
from jaxapc.study.command import RunOptions, run_study


class Command(NamedTuple):
    options: type[Options]
    run: Callable[[Any], Any]


COMMANDS = {
    "demo": Command(DemoOptions, demo),
    "inspect": Command(InspectOptions, inspect_source),
    **{name: Command(analysis.declaration, analysis.run) for name, analysis in ANALYSES.items()},
    "run": Command(RunOptions, run_study),
    "convert": Command(ConvertOptions, convert),
    "simulate": Command(SimulateOptions, simulate_and_say),
}
