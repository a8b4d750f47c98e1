"""Write any table that can be read as Arrow or Parquet with narrow types, so that later runs need not parse it."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pyarrow as pa

from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice, about
from jaxapc.base.threads import in_order, usable_cores
from jaxapc.datasets.convert.narrowing import Survey
from jaxapc.errors import DataError, JaxapcError, OutputError
from jaxapc.sources.converted import METADATA_KEY, TABLE_FORMAT, TABLE_VERSION, format_of
from jaxapc.sources.formats import open_file
from jaxapc.sources.paths import partition_values
from jaxapc.sources.reader import Batch, Reading
from jaxapc.sources.source import Input, naming
from jaxapc.sources.writers.batches import record_writer

_BATCH_ROWS = 1 << 20
_MOST_BATCH_BYTES = 1 << 27
_GLANCED_ROWS = 1 << 10
_PACKINGS = ".gz", ".bz2", ".xz", ".zst", ".zip"


def output_name(item: Input, suffix: str) -> str:
    """Return the name of a converted file: year=1985/births.csv becomes births_1985.parquet.

    The folders' values are added because the files of such folders tend to share a name.
    """
    name = Path(item.name)
    stem = (name.with_suffix("") if name.suffix.lower() in _PACKINGS else name).stem
    folders = partition_values(item.path) if item.path else {}
    return "_".join([stem, *(quote(value or "null", safe="") for value in folders.values())]) + f".{suffix}"


def check_replaceable(path: Path, inputs: Sequence[Input]) -> None:
    """Refuse to write over any file but an earlier conversion."""
    if not path.exists():
        return
    if any(item.path and path.samefile(item.path) for item in inputs):
        raise OutputError(
            Message("{path} is among the inputs, and would be lost. Choose another folder with {--out}.", path=path)
        )
    try:
        with naming(str(path)):
            earlier = format_of(open_file(path, Reading()).metadata) == TABLE_FORMAT
    except JaxapcError:
        earlier = False
    if not earlier:
        raise OutputError(
            Message(
                "{path} exists, and convert did not write it. Move it, or choose another folder with {--out}.",
                path=path,
            )
        )


def _batches(item: Input, names: Sequence[str], advance: Callable[[float], None]) -> Iterator[Batch]:
    pieces = item.pieces(names, _BATCH_ROWS)
    for batches, share in in_order(lambda piece: (list(piece.read()), piece.share), pieces, usable_cores()):
        yield from batches
        advance(share / 2)


def _readable(item: Input, notices: list[Notice]) -> list[str]:
    named = [name for name in item.columns if name.strip()]
    if len(named) < len(item.columns):
        notices.append(Notice("columns-unnamed", "{file}: columns without a name were left out.", file=item.name))
    found = list(next(item.glance(named, (), _GLANCED_ROWS), Batch(0, {})).columns)
    if not found:
        raise DataError(f"{item.name} has no rows.")
    for name in dict.fromkeys(name for name in named if name not in found):
        notices.append(
            Notice(
                "column-unreadable",
                "Column {column!r} was left out. {reason}",
                column=name,
                reason=item.why_unreadable(name, _GLANCED_ROWS),
            )
        )
    item.reader.take_notices()
    return found


def survey_table(item: Input, notices: list[Notice], advance: Callable[[float], None]) -> dict[str, Survey]:
    """Read a table for the first of two times, to learn its types. `advance` is told each share that is done."""
    if format_of(item.reader.metadata) not in (None, TABLE_FORMAT):
        raise DataError(f"jaxapc wrote {item.name}, which is quick to read already and would lose its description.")
    surveys = {name: Survey(item.is_untyped(name)) for name in _readable(item, notices)}
    for batch in _batches(item, list(surveys), advance):
        for name, survey in surveys.items():
            survey.look(batch.columns[name])
    notices += about(item.reader.take_notices(), file=item.name)
    return surveys


def write_table(
    item: Input, surveys: Mapping[str, Survey], path: Path, advance: Callable[[float], None]
) -> dict[str, Any]:
    """Read a table again and write it, once the surveys are settled."""
    untyped = [name for name, own in surveys.items() if own.untyped and own.stays_text()]
    about = json.dumps({"format": TABLE_FORMAT, "format_version": TABLE_VERSION, "untyped": untyped})
    schema = pa.schema([(name, survey.type) for name, survey in surveys.items()], {METADATA_KEY: about})
    rows, held = 0, list[pa.RecordBatch]()
    with record_writer(path, schema) as writer:
        for batch in _batches(item, list(surveys), advance):
            if held and (
                sum(map(len, held)) + batch.rows > _BATCH_ROWS or sum(some.nbytes for some in held) > _MOST_BATCH_BYTES
            ):
                writer.write_batch(pa.concat_batches(held))
                held = []
            held.append(pa.record_batch([own.converted(batch.columns[n]) for n, own in surveys.items()], schema))
            rows += batch.rows
        writer.write_batch(pa.concat_batches(held))
        item.check_unchanged()
    return {"file": str(path), "written": rows, "columns": len(schema), "bytes": path.stat().st_size}
