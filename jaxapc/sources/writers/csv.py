"""CSV at full precision, safe to open in a spreadsheet."""

import csv
import io
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxapc.language.values import is_text

_FORMULA = r"^'*[=+\-@\t\r]"  # with a label's own apostrophes, so that reading can take off just the one added
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\+?$"


def _inert(text: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Put an apostrophe before any text that a spreadsheet would otherwise run as a formula."""
    risky = pc.and_not(pc.match_substring_regex(text, _FORMULA), pc.match_substring_regex(text, _NUMBER))
    return pc.if_else(risky, pc.replace_substring_regex(text, "(?s)^(.)", r"'\1"), text)


def write_csv(table: pa.Table, file: IO[bytes]) -> None:
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(_inert(pa.array(table.column_names, pa.string())).to_pylist())
    file.write(header.getvalue().encode())
    columns = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in table.columns]
    columns = [_inert(column) if is_text(column.type) else column for column in columns]
    special = any(pc.any(pc.match_substring_regex(c, '[,"\r\n]|^$')).as_py() for c in columns if is_text(c.type))
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="needed" if special else "none")
    pyarrow.csv.write_csv(pa.table(columns, names=table.column_names), file, options)
