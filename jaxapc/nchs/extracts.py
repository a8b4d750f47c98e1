"""Find NCHS's fields among the columns of NBER's CSV and Stata files."""

from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.language import values
from jaxapc.nchs.raw import Raw, RawBlock, raw_of
from jaxapc.sources.reader import Batch
from jaxapc_schema.fields import fields


def find_columns(names: Iterable[str], columns: Sequence[str]) -> dict[str, list[str]]:
    """For each field that is present, its column, or one for each of its flags."""
    folded = {column.casefold(): column for column in columns}
    found = {}
    for name in names:
        field = fields()[name]
        choices = field.flags.values() if field.flags else [field.names]
        own = [next((folded[choice] for choice in some.split() if choice in folded), "") for some in choices]
        if all(own):
            found[name] = own
    return found


def _text(array: pa.Array, name: str) -> pa.Array:
    return values.per_value(values.simplify(array, name), lambda entries: values.without_nan(entries).cast(pa.string()))


def _raw(batch: Batch, columns: list[str]) -> Raw:
    texts = [_text(batch.columns[name], name) for name in columns]
    if len(texts) == 1:
        return raw_of(texts[0])
    flags = (pc.utf8_slice_codeunits(pc.utf8_rpad(text.fill_null(""), 1), 0, 1) for text in texts)
    return raw_of(pc.binary_join_element_wise(*flags, ""))


def table_block(batch: Batch, found: Mapping[str, list[str]]) -> RawBlock:
    return RawBlock(batch.rows, {name: _raw(batch, columns) for name, columns in found.items()})
