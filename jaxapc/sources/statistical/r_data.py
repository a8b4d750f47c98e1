"""Data frames saved by R, as .rds or .rda. The `rdata` package parses the file, and nothing in it is run."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import Message
from jaxapc.errors import DataError, OptionError, suggestion
from jaxapc.language.labelled import Labelled
from jaxapc.language.words import tidy
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Piece, Reader, Reading, even_pieces
from jaxapc.sources.text.dialect import lenient_text, marked_encoding

_LATIN1 = 1 << 2  # among the flags of a string
_UTF8 = 1 << 3


def is_r_data(head: bytes) -> bool:
    return bool(
        re.match(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n", head)
    )


def _kind(node: Any) -> str:
    return str(node.info.type.name)


def _pairs(node: Any) -> dict[str, Any]:
    """Return the items of a pairlist, which is how R holds attributes and a workspace."""
    found = {}
    while node is not None and _kind(node) == "LIST":
        symbol = node.tag.referenced_object or node.tag
        item, node = node.value
        found[lenient_text(symbol.value.value)] = item.referenced_object or item
    return found


def _strings(node: Any, encoding: str | None = None) -> list[str | None]:
    def decoded(string: Any) -> str | None:
        if string.value is None:
            return None
        if encoding and not string.info.gp & (_LATIN1 | _UTF8):
            return str(string.value.decode(encoding))
        return lenient_text(string.value)

    return [] if node is None else [decoded(string) for string in node.value]


def _frames(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the data frame that the object is, or those in it if it is a list."""
    if _kind(node) == "VEC":
        attributes = _pairs(node.attributes)
        if "data.frame" in _strings(attributes.get("class")):
            yield name, node
            return
        names = _strings(attributes.get("names")) or [None] * len(node.value)
        for i, (inner, item) in enumerate(zip(names, node.value, strict=True)):
            yield from _frames(item, f"{name}${inner or i + 1}".lstrip("$"))


def _with_labels(array: pa.Array, attributes: dict[str, Any], encoding: str | None) -> pa.Array:
    """Return a variable that haven brought from Stata, SPSS or SAS. SPSS's declared missing values are missing."""
    if "na_values" in attributes:
        array = pc.if_else(pc.is_in(array, _column(attributes["na_values"], encoding)), None, array)
    if "na_range" in attributes:
        low, high = attributes["na_range"].value
        array = pc.if_else(pc.and_(pc.greater_equal(array, low), pc.less_equal(array, high)), None, array)
    codes = _column(attributes["labels"], encoding) if "labels" in attributes else None
    if codes is None:
        return array
    names = _strings(_pairs(attributes["labels"].attributes).get("names"), encoding)
    pairs = zip(codes.to_pylist(), names, strict=True)
    labels = {code: tidy(name) for code, name in pairs if code is not None and name}
    return pa.ExtensionArray.from_storage(Labelled(array.type, labels), array) if labels else array


def _column(node: Any, encoding: str | None) -> pa.Array | None:
    """Convert one column, or return None for a column of lists, a matrix or the like."""
    attributes = _pairs(node.attributes)
    classes = _strings(attributes.get("class"))
    if _kind(node) == "STR":
        text = pa.array(_strings(node, encoding), pa.string())
        return _with_labels(text, attributes, encoding) if "haven_labelled" in classes else text
    if _kind(node) not in ("LGL", "INT", "REAL"):
        return None
    data = np.ma.getdata(node.value)
    data, absent = data.astype(data.dtype.newbyteorder("=")), np.ma.getmaskarray(node.value)
    if "integer64" in classes:
        return pa.array(data.view(np.int64), mask=data.view(np.int64) == np.iinfo(np.int64).min)
    array = pa.array(data, mask=np.isnan(data) if _kind(node) == "REAL" else absent)
    if "factor" in classes:
        levels = pa.array(_strings(attributes["levels"], encoding), pa.string())
        codes = pc.subtract(array, pa.scalar(1, array.type))
        return pa.DictionaryArray.from_arrays(codes, levels, ordered="ordered" in classes)
    if "Date" in classes or "POSIXct" in classes:
        whole = pc.floor(pc.if_else(pc.is_finite(array), array, None)).cast(pa.int64())
        if "Date" in classes:
            return whole.cast(pa.int32()).cast(pa.date32())
        zone = next(iter(_strings(attributes.get("tzone"))), None) or "UTC"
        return pc.local_timestamp(whole.cast(pa.timestamp("s", zone)))
    return _with_labels(array, attributes, encoding) if "haven_labelled" in classes else array


def _parsed(path: Path) -> Any:
    import rdata  # which imports pandas

    with open_bytes(path) as (stream, _):
        content = stream.read()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return rdata.parser.parse_data(content).object


def _table(path: Path, reading: Reading) -> pa.Table:
    top = _parsed(path)
    if _kind(top) == "LIST":  # a workspace
        frames = {name: frame for outer, node in _pairs(top).items() for name, frame in _frames(node, outer)}
    else:
        frames = dict(_frames(top, ""))
    if not frames:
        raise DataError("This R file holds no data frame. In R, make one with as.data.frame, and save it with saveRDS.")
    if len(frames) > 1 and reading.sheet is None:
        raise OptionError(
            Message(
                "{file} holds the data frames {frames:list}. Choose one with {--sheet}.", file=path.name, frames=frames
            )
        )
    if len(frames) > 1 and reading.sheet not in frames:
        raise OptionError(f"{path.name} has no data frame {reading.sheet!r}. {suggestion(str(reading.sheet), frames)}")
    frame = frames[str(reading.sheet)] if len(frames) > 1 else next(iter(frames.values()))
    attributes, encoding = _pairs(frame.attributes), marked_encoding(b"", reading.encoding)
    row_names = attributes["row.names"].value
    counted = len(row_names) == 2 and np.ma.is_masked(row_names)  # R writes 1..n as NA and -n
    rows = abs(int(row_names[1])) if counted else len(row_names)
    columns = [_column(node, encoding) for node in frame.value]
    nested = pa.nulls(rows, pa.list_(pa.null()))
    names = [name or "" for name in _strings(attributes.get("names"), encoding)]
    return pa.table([nested if column is None or len(column) != rows else column for column in columns], names=names)


class RFile(Reader):
    format = "R data frame"

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__()
        try:
            self.table = _table(path, reading)
        except (NotImplementedError, RecursionError):
            raise DataError(
                "This R file holds a kind of object that jaxapc cannot read. In R, save the data frame alone with "
                "saveRDS(x, 'x.rds', version = 2)."
            ) from None
        except (ValueError, LookupError, TypeError, AttributeError, AssertionError, OverflowError) as error:
            raise DataError(f"This R file cannot be read, and may be truncated or corrupt: {error}.") from None
        self.columns = self.table.column_names

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        parts = self.table.select(list(columns)).to_batches()
        return even_pieces(((part, part.num_rows / max(len(self.table), 1)) for part in parts), columns, rows)
