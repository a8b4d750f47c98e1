"""Columns that R has handed to Python through reticulate, which has no missing integer, logical or text."""

import sys

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.notices import Notice
from jaxapc.language.values import is_text
from jaxapc.language.words import R_MISSING_INTEGER


def inside_r() -> bool:
    """Say whether this Python was started by reticulate."""
    return "rpytools" in sys.modules


def with_missing_integers(column: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return a column with R's integer NA as null. R reserves its least integer for NA, so it means nothing else."""
    if column.type not in (pa.int32(), pa.int64()) or pc.min(column).as_py() != R_MISSING_INTEGER:
        return column
    return pc.if_else(pc.equal(column, R_MISSING_INTEGER), pa.scalar(None, column.type), column)


def doubt_about(name: str, column: pa.Array | pa.ChunkedArray) -> Notice | None:
    """Return a warning, if the column may hold an NA that can no longer be told from a real value."""
    if column.null_count:
        return None
    if pa.types.is_boolean(column.type) and pc.any(column).as_py():
        return Notice(
            "na-lost-from-r",
            "Column {column!r} is logical, and reticulate turns R's NA in such a column into TRUE. If it came from R, "
            "pass it through as.integer() first, which keeps NA missing.",
            column=name,
        )
    if is_text(column.type) and pc.any(pc.equal(column, "NA")).as_py():
        return Notice(
            "na-lost-from-r",
            "Column {column!r} holds the text 'NA', which is what reticulate makes of R's NA, and it was counted as a "
            "label. Pass the column through factor() first, which keeps NA missing.",
            column=name,
        )
    return None
