"""Exact cell counts, age-period-cohort models, hazard splines and birth-weight mixtures from birth records."""

import importlib
from types import ModuleType

from jaxapc.api import aggregate, decompose, fit_apc, fit_cdd, fit_hazard, load, run_study
from jaxapc.cells.cells import Cells
from jaxapc.errors import DataError, JaxapcError, JaxapcWarning, ModelError, OptionError, OutputError
from jaxapc.output.result import Result
from jaxapc.study.result import StudyResult
from jaxapc.version import __version__

__all__ = [
    "Cells",
    "DataError",
    "JaxapcError",
    "JaxapcWarning",
    "ModelError",
    "OptionError",
    "OutputError",
    "Result",
    "StudyResult",
    "__version__",
    "aggregate",
    "decompose",
    "fit_apc",
    "fit_cdd",
    "fit_hazard",
    "load",
    "run_study",
]


def __getattr__(name: str) -> ModuleType:
    """`jaxapc.kernels` imports JAX, so it is loaded when first used."""
    if name == "kernels":
        return importlib.import_module("jaxapc.kernels")
    raise AttributeError(f"module 'jaxapc' has no attribute {name!r}")
