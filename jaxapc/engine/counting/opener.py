"""Open what the user gave as sources."""

import os
from dataclasses import replace
from typing import Any

from jaxapc.engine.cells.cells import Cells, declared_in, description_of
from jaxapc.engine.cells.storage import describe, metadata_of
from jaxapc.engine.counting.options import ReadingOptions
from jaxapc.language.options import as_list
from jaxapc.sources.memory import InMemory
from jaxapc.sources.opening import open_source
from jaxapc.sources.source import Input, Source, naming


class Opener:
    """An opener opens each file once, so that the analyses of a study share its inputs, and so their scan."""

    def __init__(self) -> None:
        self._opened: dict[tuple[object, ...], Source] = {}
        self._files: dict[tuple[object, ...], Input] = {}

    def __call__(self, items: Any, options: ReadingOptions) -> Source:
        reading = options.reading()
        names = (os.fspath(item) if isinstance(item, str | os.PathLike) else id(item) for item in as_list(items))
        if (key := (*names, repr(reading))) not in self._opened:
            source = open_source([_readable(item) for item in as_list(items)], reading)
            shared = (
                self._files.setdefault((i.path, key[-1]), i) if i.path else i for i in map(_knowing, source.inputs)
            )
            self._opened[key] = replace(source, inputs=tuple(shared))
        return self._opened[key]


def _knowing(item: Input) -> Input:
    """Return an input with what saved cells record: their labels' codes, and the formulas already applied."""
    with naming(item.name):
        saved = describe(item.reader.metadata, item.reader.columns)
    if not (saved and saved.origins):
        return item
    applied = set.intersection(*(set(origin.get("derive", ())) for origin in saved.origins))
    cut = {variable.name for variable in saved.variables if variable.edges}
    codes = {name: own for name, own in declared_in(saved.origins, "codes").items() if name not in cut}
    return replace(item, already=frozenset(applied), codes=codes)


def _readable(item: Any) -> Any:
    if not isinstance(item, Cells):
        return item
    reader = InMemory(item.table)
    reader.format, reader.metadata = "cells", metadata_of(item.table, description_of(item))
    return reader
