"""Read the package's data files."""

import functools
import hashlib
import tomllib
from importlib.resources import files
from typing import Any

_NAMES = ("columns", "fields", "layouts", "totals")


def _content(name: str) -> bytes:
    return files("jaxapc_schema").joinpath(f"{name}.toml").read_bytes()


@functools.cache
def load(name: str) -> dict[str, Any]:
    return tomllib.loads(_content(name).decode())


def digest() -> str:
    """Return a hash of the conversion rules, which changes whenever a file would convert differently."""
    return hashlib.sha256(b"".join(map(_content, _NAMES))).hexdigest()[:16]


def published_totals(kind: str, year: int) -> dict[str, int]:
    totals = load("totals")
    measures = dict(totals[kind])
    if kind == "deaths":
        measures |= {
            name: years for name, years in totals["linked"].items() if name.endswith("deaths") and "resident" in name
        }
    return {name: years[str(year)] for name, years in measures.items() if str(year) in years}
