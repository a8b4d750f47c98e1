"""The saved form of cells: a Parquet or Arrow table, with a JSON description in its schema's metadata."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from jaxapc.base.atomic import replacing
from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice, notices_as_json, notices_from_json
from jaxapc.base.versions import check_format
from jaxapc.engine.cells.rows import Rows
from jaxapc.errors import DataError, OptionError
from jaxapc.language.events import EXPOSURE
from jaxapc.language.variables import Variable
from jaxapc.sources.writers.csv import write_csv
from jaxapc.version import __version__

FORMAT = "jaxapc-cells"
FORMAT_VERSION = 2  # which only suppressed cells have, so that no earlier release takes their blanks for unknowns
METADATA_KEY = b"jaxapc"


class Description(NamedTuple):
    rows: Rows
    notices: tuple[Notice, ...]
    variables: tuple[Variable, ...]
    origins: tuple[Mapping[str, Any], ...]


def suppressed_below(origins: Sequence[Mapping[str, Any]]) -> int | None:
    """Return the --suppress that some cells were made with, if any."""
    return origins[0].get("suppress") if origins else None


def check_whole(origins: Sequence[Mapping[str, Any]]) -> None:
    if suppressed_below(origins):
        raise DataError(
            Message(
                "These cells were made with {--suppress}, so they lack counts, and cannot be added up or analysed. "
                "Use cells that were counted without it, and suppress the last step."
            )
        )


def metadata_of(table: pa.Table, description: Description) -> dict[bytes, bytes]:
    stored = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if suppressed_below(description.origins) else 1,
        "jaxapc_version": __version__,
        "columns": table.column_names,
        "variables": [vars(variable) for variable in description.variables],
        "origins": description.origins,
        "rows": description.rows.as_dict(),
        **notices_as_json(description.notices),
    }
    return {METADATA_KEY: json.dumps(stored).encode()}


def describe(metadata: Mapping[bytes, bytes], columns: list[str]) -> Description | None:
    """Return the description of saved cells, or None for any other table.

    Tools pass metadata on to tables they derive, so the columns must match.
    """
    if METADATA_KEY not in metadata:
        return None
    try:
        stored = json.loads(metadata[METADATA_KEY])
        if stored["format"] != FORMAT:
            return None
        check_format(stored, FORMAT_VERSION)
        if stored["columns"] != columns or EXPOSURE not in columns:
            return None
        variables = tuple(Variable(v["name"], v["column"], tuple(map(float, v["edges"]))) for v in stored["variables"])
        return Description(Rows(**stored["rows"]), notices_from_json(stored), variables, tuple(stored["origins"]))
    except (ValueError, KeyError, TypeError):
        raise DataError("The description of these cells is corrupt.") from None


def check_suffix(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in (".parquet", ".arrow", ".csv"):
        raise OptionError(f"Cells are written as .parquet, .arrow or .csv, and {os.fspath(path)!r} is none of these.")
    return suffix


def write_cells(table: pa.Table, description: Description, path: str | os.PathLike[str]) -> None:
    suffix = check_suffix(path)
    table = table.replace_schema_metadata(metadata_of(table, description))
    with replacing(Path(path)) as draft:
        if suffix == ".parquet":
            pq.write_table(table, draft, write_page_checksum=True)
        elif suffix == ".arrow":
            with pa.OSFile(str(draft), "wb") as file, pa.ipc.new_file(file, table.schema) as writer:
                writer.write_table(table)
        else:
            with draft.open("wb") as file:
                write_csv(table, file)


def read_cells(path: Path) -> tuple[pa.Table, Description]:
    with path.open("rb") as file:
        head = file.read(6)
    table = None
    if head.startswith(b"PAR1"):
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            table = file.read() if METADATA_KEY in (file.schema_arrow.metadata or {}) else None
    elif head == b"ARROW1":
        with pa.OSFile(str(path)) as file:
            reader = pa.ipc.open_file(file)
            table = reader.read_all() if METADATA_KEY in (reader.schema.metadata or {}) else None
    if table is None or (description := describe(table.schema.metadata, table.column_names)) is None:
        raise DataError("This is not a .parquet or .arrow file of cells saved by jaxapc.")
    table.validate(full=True)
    return table.replace_schema_metadata(), description
