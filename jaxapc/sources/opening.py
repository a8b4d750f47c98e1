"""From what the user named to a source."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxapc.base.notices import Notice
from jaxapc.errors import DataError
from jaxapc.sources.copies import check_exports, copies_among
from jaxapc.sources.formats import open_file
from jaxapc.sources.memory import InMemory
from jaxapc.sources.paths import expand, partition_values
from jaxapc.sources.reader import Reader, Reading
from jaxapc.sources.source import IN_MEMORY, Input, Source, Stamp, naming
from jaxapc.sources.wide import WideTable, headings


def open_source(items: Sequence[Any], reading: Reading) -> Source:
    """Read every input's header, so that a missing column or a truncated file stops a run before it starts."""
    paths, notices = expand(item for item in items if isinstance(item, str | os.PathLike))
    inputs = []
    for path in paths:
        with naming(str(path)):
            stamp, reader = Stamp.of(path), open_file(path.absolute(), reading)
        partitions = {key: value for key, value in partition_values(path).items() if key not in reader.columns}
        if reader.columns:
            inputs.append(Input(str(path), reader, reading, path.absolute(), partitions, stamp))
        else:
            notices.append(Notice("file-empty", "{file} is empty.", file=path))
    for item in items:
        if not isinstance(item, str | os.PathLike):
            with naming(IN_MEMORY):
                inputs.append(Input(IN_MEMORY, item if isinstance(item, Reader) else InMemory(item), reading))
    if not inputs:
        raise DataError(" ".join(["There are no records to read.", *map(str, notices)]))
    notices += check_exports(inputs) + copies_among(inputs)
    return Source(tuple(map(_lengthened, inputs)), tuple(notices))


def _lengthened(item: Input) -> Input:
    name = item.reading.wide
    if name is None or item.matches(name) or not headings(item.reader.columns):
        return item
    with naming(item.name):
        return replace(item, reader=WideTable(item.reader, name, item.reading))
