"""`jaxapc demo`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from jaxapc.base.atomic import check_writable
from jaxapc.demo.powers import run_demo
from jaxapc.engine.counting.options import WarningOptions
from jaxapc.language.options import DeviceName, OutPath, Switch, as_list


@dataclass(frozen=True, kw_only=True)
class DemoOptions(WarningOptions):
    """Rebuild the 61.8 million births of Powers (2013) from his tables, count them, and fit his model."""

    out: Annotated[OutPath, "A folder for what the demo leaves. By default the current one."] = None
    studies: Annotated[
        Switch, "Run the five packaged studies instead, and compare them with the papers. It takes a few minutes."
    ] = False
    device: DeviceName = "auto"


def demo(options: DemoOptions) -> Any:
    folder = Path(options.out or "").expanduser()
    check_writable(folder, folder=True)
    if options.studies:
        from jaxapc.demo.studies import run_studies

        return run_studies(options.device, folder / "jaxapc-demo-studies", as_list(options.ignore))

    return run_demo(options.device, folder / "jaxapc-demo.png")
