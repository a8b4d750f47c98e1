"""Exact cell counts, age-period-cohort models, hazard splines and birth-weight mixtures from birth records."""

import importlib.util
from typing import TYPE_CHECKING, Any

from jaxapc.base import forks as _forks

if TYPE_CHECKING:
    from jaxapc.apc.result import ApcResult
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
    from jaxapc.cdd.result import CddResult
    from jaxapc.cells.cells import Cells
    from jaxapc.decomposition.result import DecomposeResult
    from jaxapc.errors import DataError, JaxapcError, JaxapcWarning, ModelError, OptionError, OutputError
    from jaxapc.hazard.result import HazardResult
    from jaxapc.output.result import Result
    from jaxapc.rate_tables.result import RatesResult
    from jaxapc.regression.result import RegressResult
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
_HOMES = ("version", "errors", "api", "cells.cells", "output.result", "study.result", "study.analyses")

_forks.watch_for_forks()


def __getattr__(name: str) -> Any:
    """Everything is loaded when first used: the command must be ready for Ctrl-C before any library is imported."""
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
