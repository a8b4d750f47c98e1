"""Let pickles of earlier releases find their classes, whose modules have since moved.

Every class that a pickle can hold is an attribute of the package itself, so an old module only passes names on to it.
"""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_OLD_MODULES = {
    "apc": ["result"],
    "cdd": ["result"],
    "cells": ["cells", "rows"],
    "decomposition": ["result"],
    "hazard": ["result"],
    "inspection": ["command"],
    "nchs": ["command"],
    "output": ["result"],
    "rate_tables": ["result"],
    "regression": ["result"],
}
_OLD_NAMES = {f"jaxapc.{folder}" for folder in _OLD_MODULES}
_OLD_NAMES |= {f"jaxapc.{folder}.{module}" for folder, modules in _OLD_MODULES.items() for module in modules}


def _class_named(name: str) -> object:
    if not name[0].isupper():
        raise AttributeError(name)
    return getattr(sys.modules["jaxapc"], name)


class OldModules:
    """An importer for `sys.meta_path`, which makes the old modules when they are asked for."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in _OLD_NAMES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Python makes an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _class_named
