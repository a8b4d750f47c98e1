"""Inputs that repeat other inputs: copies, in whatever format, and jaxapc's own exports of their counts."""

import datetime
import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress

import pyarrow as pa

from jaxapc.base.notices import Notice
from jaxapc.errors import JaxapcError, OptionError
from jaxapc.language.events import EXPOSURE
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.parquet import ParquetFile
from jaxapc.sources.source import Input, naming
from jaxapc.sources.text.delimited import TextFile

_GLANCE_ROWS = 1000
_MOST_COMPARED_VALUES = 2_000_000


def _names(item: Input) -> dict[str, str]:
    """Return the usable columns, by their names in lower case. Row numbers that pandas or R added have no name."""
    columns = item.reader.columns
    return {name.casefold(): name for name in columns if name and not name.startswith("__index_level_")}


def _spelling(value: object) -> str:
    """Return a text that is the same for a value whichever format held it."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    text = "" if value is None else str(value).strip().casefold()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text
    if math.isnan(number):
        return ""
    return f"{number:.0f}" if number.is_integer() else f"{number:.6g}"


def _spelt(array: pa.Array) -> pa.Array:
    if pa.types.is_nested(array.type):
        return pa.repeat("", len(array))
    encoded = array.dictionary_encode()
    entries = pa.array([_spelling(value) for value in encoded.dictionary.to_pylist()], pa.string())
    return entries.take(encoded.indices).fill_null("")


def _first_rows(item: Input, most: int) -> pa.Table | None:
    """Return an input's first rows as plain text, sorted if they are all there are.

    None if it has none, or a fault for counting to tell.
    """
    names = dict(sorted(_names(item).items()))
    parts, rows = [], 0
    try:
        with suppress(JaxapcError, ValueError, OverflowError), naming(item.name):
            for batch in (batch for piece in item.reader.pieces(list(names.values()), most) for batch in piece.read()):
                parts.append(pa.table({key: _spelt(batch.columns[name][: most - rows]) for key, name in names.items()}))
                if (rows := rows + batch.rows) >= most:
                    return pa.concat_tables(parts)
            return pa.concat_tables(parts).sort_by([(key, "ascending") for key in names]) if rows else None
        return None
    finally:
        item.reader.take_notices()  # counting will make them again


def _glance(item: Input) -> Hashable:
    rows = _first_rows(item, _GLANCE_ROWS)
    return item.name if rows is None else hashlib.sha256(repr(rows.to_pydict()).encode()).digest()


def _known_without_reading(item: Input) -> Hashable:
    """Return something that copies in one format share."""
    if isinstance(item.reader, TextFile) and item.reader.dialect:
        return item.reader.dialect.checksum
    return item.reader.rows if isinstance(item.reader, ParquetFile) else item.size


def _same_bytes(first: Input, second: Input) -> bool:
    assert first.path and second.path
    with naming(second.name), open_bytes(first.path) as (one, _), open_bytes(second.path) as (other, _):
        while (block := one.read(1 << 20)) == other.read(1 << 20):
            if not block:
                return True
    return False


def _is_copy(first: Input, second: Input) -> bool:
    """Say whether two inputs that begin alike are copies."""
    assert first.path and second.path
    if first.path.samefile(second.path):
        return True
    if (first.size, first.reader.format) == (second.size, second.reader.format) and first.size > 1 << 20:
        return _same_bytes(first, second)
    most = max(_MOST_COMPARED_VALUES // len(_names(first)), _GLANCE_ROWS)
    one, other = _first_rows(first, most), _first_rows(second, most)
    return one is not None and other is not None and bool(one.equals(other))


def _alike(items: Sequence[Input], key: Callable[[Input], Hashable]) -> list[list[Input]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return [group for group in groups.values() if len(group) > 1]


def _copies(inputs: Sequence[Input]) -> Iterator[list[Input]]:
    """Yield the groups of files that hold the same rows.

    Each test is dearer than the one before, and is put only to the files that passed that one.
    """
    files = [item for item in inputs if item.path and _names(item)]
    for tables in _alike(files, lambda item: (frozenset(_names(item)), frozenset(item.partitions.items()))):
        one_format = len({item.reader.format for item in tables}) == 1
        for candidates in _alike(tables, _known_without_reading) if one_format else [tables]:
            for first, *others in _alike(candidates, _glance):
                while others:
                    copies = [other for other in others if _is_copy(first, other)]
                    if copies:
                        yield [first, *copies]
                    first, *others = [other for other in others if other not in copies] or [first]


def copies_among(inputs: Sequence[Input]) -> list[Notice]:
    return [
        Notice(
            "files-are-copies",
            "{files:list} look like copies of each other, and each was counted. If they hold the same records, give "
            "only one of them.",
            files=[item.name for item in group],
        )
        for group in _copies(inputs)
    ]


def check_exports(inputs: Sequence[Input]) -> list[Notice]:
    """Look for exported cells among files of records.

    An export of cells bears no mark, but it ends in the column `exposure`, and has its source's variables.
    """
    notices = []
    for item in inputs:
        columns = item.reader.columns
        if item.reader.format != "delimited text" or columns[-1] != EXPOSURE:
            continue
        variables = set(_names(item)) - {"events", EXPOSURE}
        for other in inputs:
            if b"jaxapc-cells" in other.reader.metadata.get(b"jaxapc", b"") or other.reader.columns == columns:
                continue
            theirs = {name.casefold() for name in other.columns}
            text = f"{item.name} looks like cells that jaxapc exported, since its last column is {EXPOSURE!r}"
            if EXPOSURE not in theirs and (variables & theirs or not variables):
                raise OptionError(
                    f"{text}, and {other.name} holds records. Give one kind at a time: move the export, or name the "
                    "files of records."
                )
            if variables < theirs - {"events", EXPOSURE}:
                notices.append(
                    Notice(
                        "export-counted-twice",
                        "{reason}. If it sums up {other}, those counts are now counted twice: leave it out.",
                        reason=text,
                        other=other.name,
                        file=item.name,
                    )
                )
                break
    return notices
