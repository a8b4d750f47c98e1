"""The versions of saved formats, and of the libraries behind a result."""

import platform
import sys
from collections.abc import Mapping
from typing import Any

from jaxapc.errors import DataError
from jaxapc.version import __version__


def check_format(stored: Mapping[str, Any], newest: int, subject: str = "It") -> None:
    if not 1 <= stored["format_version"] <= newest:
        raise DataError(
            f"{subject} is in format version {stored['format_version']}, and jaxapc {__version__} reads up to "
            f"version {newest}. Upgrade jaxapc to open it."
        )


def library_versions() -> dict[str, str]:
    loaded: dict[str, str] = {
        name: sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy", "pyarrow") if name in sys.modules
    }
    return {"jaxapc": __version__, "python": platform.python_version(), **loaded}
