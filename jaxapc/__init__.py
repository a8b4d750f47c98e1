"""Exact cell counts, age-period-cohort models, hazard splines and birth-weight mixtures from birth records."""

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from jaxapc import legacy
from jaxapc.base import forks as _forks

if TYPE_CHECKING:
    from jaxapc.analyses.apc.result import ApcResult
    from jaxapc.analyses.cdd.result import CddResult
    from jaxapc.analyses.decompose.result import DecomposeResult
    from jaxapc.analyses.hazard.result import HazardResult
    from jaxapc.analyses.rates.result import RatesResult
    from jaxapc.analyses.regress.result import RegressResult
    from jaxapc.api import (
        aggregate,
        convert,
        decompose,
        fit_apc,
        fit_cdd,
        fit_hazard,
        fit_regression,
        inspect,
        load,
        rates,
        run_study,
        simulate,
    )
    from jaxapc.engine.cells.cells import Cells
    from jaxapc.errors import DataError, JaxapcError, JaxapcWarning, ModelError, OptionError, OutputError
    from jaxapc.results.result import Result
    from jaxapc.study.result import StudyResult
    from jaxapc.version import __version__

__all__ = [
    "ApcResult",
    "CddResult",
    "Cells",
    "DataError",
    "DecomposeResult",
    "HazardResult",
    "JaxapcError",
    "JaxapcWarning",
    "ModelError",
    "OptionError",
    "OutputError",
    "RatesResult",
    "RegressResult",
    "Result",
    "StudyResult",
    "__version__",
    "aggregate",
    "convert",
    "decompose",
    "fit_apc",
    "fit_cdd",
    "fit_hazard",
    "fit_regression",
    "inspect",
    "load",
    "rates",
    "run_study",
    "simulate",
]
# Public objects give "jaxapc" as their module, so that pickles do not depend on the layout. These are returned by
# public functions and so can be pickled too, though no program needs to import them.
_RETURNED = {
    "Conversion": "datasets.nchs.command",
    "Inspection": "datasets.inspect",
    "Notice": "base.notices",
    "Rows": "engine.cells.rows",
}
_HOMES = ("version", "errors", "api", "engine.cells.cells", "results.result", "study.result", "study.analyses")

# First, or the empty folders that an upgrade leaves in a clone would pass for the old modules.
sys.meta_path.insert(0, legacy.OldModules())

_forks.watch_for_forks()


def __getattr__(name: str) -> Any:
    """Everything is loaded when first used: the command must be ready for Ctrl-C before any library is imported."""
    if name in _RETURNED:
        return getattr(importlib.import_module(f"jaxapc.{_RETURNED[name]}"), name)
    if name in __all__:
        for home in _HOMES:
            if name in vars(module := importlib.import_module(f"jaxapc.{home}")):
                globals()[name] = vars(module)[name]
                return globals()[name]
    elif name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"jaxapc.{name}"):
        return importlib.import_module(f"jaxapc.{name}")
    raise AttributeError(f"module 'jaxapc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
