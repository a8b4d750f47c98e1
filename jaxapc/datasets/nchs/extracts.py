"""Find NCHS's fields among the columns of NBER's CSV and Stata files."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.datasets.nchs.raw import Raw, RawBlock, raw_of
from jaxapc.language import values
from jaxapc.sources.reader import Batch
from jaxapc_schema.fields import Field, fields

_NOT_ON_THE_OLD_CERTIFICATE = (
    "mother_race_hispanic_8",
    "mother_education_level",
    "prenatal_care_month_revised",
    "tobacco_cigs_by_trimester",
)


def find_columns(names: Iterable[str], columns: Sequence[str]) -> dict[str, list[str]]:
    """Find each present field's column, or one for each of its flags, with "" for a flag that it may lack."""
    folded = {column.casefold(): column for column in columns}

    def first_present(choices: str) -> str:
        return next((folded[choice] for choice in choices.split() if choice in folded), "")

    found = {}
    for name in names:
        field = fields()[name]
        flags = {flag: first_present(choices) for flag, choices in (field.flags or {}).items()}
        if flags and all(column or flag in field.lacking.split() for flag, column in flags.items()):
            found[name] = list(flags.values())
        elif column := first_present(field.names):
            found[name] = [column]
    return found


def columns_to_read(found: Mapping[str, list[str]]) -> list[str]:
    return list(dict.fromkeys(column for columns in found.values() for column in columns if column))


def _text(array: pa.Array, name: str) -> pa.Array:
    return values.per_value(values.simplify(array, name), lambda entries: values.without_nan(entries).cast(pa.string()))


def _raw(batch: Batch, field: Field, columns: list[str]) -> Raw:
    texts = [_text(batch.columns[name], name) if name else pa.nulls(batch.rows, pa.string()) for name in columns]
    if field.flags and len(texts) == 1:  # a whole run of letters, with the digits of reporting flags among them
        return raw_of(pc.replace_substring_regex(texts[0], "[0-9]", ""))
    if len(texts) == 1:
        return raw_of(texts[0])
    flags = (pc.utf8_slice_codeunits(pc.utf8_rpad(text.fill_null(""), 1), 0, 1) for text in texts)
    return raw_of(pc.binary_join_element_wise(*flags, ""))


def _with_blanks_restored(block: RawBlock) -> RawBlock:
    """Blank the fields that were wrongly filled from their neighbours.

    In NBER's linked table of 2015 a blank holds the next field's value, so that race can be marital status.

    That befalls the births on the older certificate. They show by a digit where smoking should have Y, N or U.
    """
    smoking = block.fields.get("tobacco_revised")
    if smoking is None or "mother_race_hispanic_8" not in block.fields:
        return block
    is_digit = np.array([text.strip().isdigit() for text in smoking.texts], bool)
    if not is_digit.any():
        return block
    filled, restored = is_digit.take(smoking.codes), dict(block.fields)
    for name in restored.keys() & _NOT_ON_THE_OLD_CERTIFICATE:
        codes, texts = restored[name]
        restored[name] = Raw(np.where(filled, len(texts), codes), [*texts, ""])
    return RawBlock(block.rows, restored, int(filled.sum()))


def table_block(batch: Batch, found: Mapping[str, list[str]]) -> RawBlock:
    raws = {name: _raw(batch, fields()[name], columns) for name, columns in found.items()}
    return _with_blanks_restored(RawBlock(batch.rows, raws))
