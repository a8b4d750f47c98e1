"""Apply the rules of the schema to blocks of raw fields."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.notices import Notice
from jaxapc.base.threads import in_order, usable_cores
from jaxapc.datasets.nchs.parts import NchsFile
from jaxapc.datasets.nchs.raw import Audit, Memo, Raw, RawBlock
from jaxapc.errors import DataError
from jaxapc.sources.source import naming
from jaxapc_schema.columns import Column, Rule, columns
from jaxapc_schema.fields import code_of, is_among

KEYS = ("death_id", "cohort_death_year")  # carried beside the schema's columns until the deaths are joined
_MOST_THREADS = 4


@functools.lru_cache(maxsize=256)
def _values(rule: Rule) -> Memo:
    return Memo(rule.value)


def _applied(rule: Rule, raw: Raw, kind: pa.DataType, levels: tuple[str, ...] = ()) -> pa.Array:
    """Return the column that a rule makes of a field. The rule runs once for each distinct text."""
    found = _values(rule).of(raw.texts)
    if levels:
        found = [None if value is None else levels.index(value) for value in found]
    entries = pa.array(found).cast(kind)
    if pa.types.is_string(kind):
        return entries.take(raw.codes)
    known, values = np.asarray(entries.is_valid()), np.asarray(entries.fill_null(pa.scalar(0).cast(kind)))
    values = values.repeat(len(raw.codes)) if len(values) == 1 else values.take(raw.codes)
    data, valid = (
        np.packbits(a, bitorder="little") if a.dtype == bool else a
        for a in (values, values if known.all() else known.take(raw.codes))
    )
    return pa.Array.from_buffers(kind, len(values), [None if known.all() else pa.py_buffer(valid), pa.py_buffer(data)])


def _of_rule(rule: Rule, block: RawBlock, kind: pa.DataType, levels: tuple[str, ...]) -> pa.Array:
    array = _applied(rule, block.fields[rule.field], kind, levels)
    for name, codes in (rule.given or {}).items():
        raw = block.fields[name]
        holds = np.array([is_among(code_of(text), codes) for text in raw.texts])
        array = pc.if_else(holds.take(raw.codes), array, pa.scalar(None, kind))
    return array


def _column(column: Column, block: RawBlock, part: NchsFile) -> pa.Array:
    kind = pa.int8() if column.levels else column.arrow_type
    rules = [rule for rule in column.rules if {rule.field, *(rule.given or ())} <= set(block.fields)]
    rules = rules if part.kind in column.kinds else []
    rules = rules[: next((i + 1 for i, rule in enumerate(rules) if rule.final), None)]
    default = column.default if part.kind in column.kinds else None
    if column.name == "year":
        default = part.year
    elif column.name == "died" and part.kind == "deaths":
        rules, default = [], True
    found = [_of_rule(rule, block, kind, column.levels) for rule in rules]
    if column.either:
        unasked = [pa.nulls(block.rows, kind)] * (len(column.rules) - len(rules))
        array = functools.reduce(pc.or_kleene, found + unasked)
    elif not found:
        array = pa.repeat(pa.scalar(default).cast(kind), block.rows)
    else:
        array = pc.coalesce(*found) if len(found) > 1 and found[0].null_count else found[0]
        if default is not None and not rules[-1].final and array.null_count:
            array = array.fill_null(pa.scalar(default).cast(kind))
    return pa.DictionaryArray.from_arrays(array, pa.array(column.levels), safe=False) if column.levels else array


def harmonised(block: RawBlock, part: NchsFile) -> pa.RecordBatch:
    made = {column.name: _column(column, block, part) for column in columns()}
    for name in KEYS if part.is_joined else ():
        made[name] = (
            _applied(Rule(name), block.fields[name], pa.int32())
            if name in block.fields
            else pa.nulls(block.rows, pa.int32())
        )
    return pa.record_batch(made)


def records(part: NchsFile, notices: list[Notice]) -> Iterator[pa.RecordBatch]:
    """Yield a part's records in order, checked as they are read."""

    def convert(task: Callable[[], list[RawBlock]]) -> tuple[Audit, list[pa.RecordBatch]]:
        blocks = task()
        return Audit(blocks), [harmonised(block, part) for block in blocks]

    whole = Audit()
    with naming(str(part.member)):
        for audit, batches in in_order(convert, part.tasks(), min(usable_cores(), _MOST_THREADS)):
            whole.add(audit)
            # A stretch on its own too, so that a file which changes its layout half way is caught.
            for some in (whole, audit) if audit.rows >= 1000 else (whole,):
                if problem := some.misfit(part.birth_years, blanks_allowed=part.table is not None):
                    raise DataError(f"The layout does not fit. Read as {part}, {problem}.")
            yield from batches
    notices += [*part.notices, *whole.notices(), *(part.table.take_notices() if part.table else ())]
