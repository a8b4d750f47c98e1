"""What --suppress does to any result, once `models/disclosure.py` has chosen the blanks of its tables."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Flags
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice, catalogue, distinct, notices_as_json, notices_from_json, wording_of
from jaxapc.engine.cells.rows import WITHHELD, Rows
from jaxapc.errors import DataError
from jaxapc.language.options import Options, Positive
from jaxapc.results.result import Result

_NO_COUNTS = ("column", "outcome", "source", "last")  # facts of notices that are names or ages


@dataclass(frozen=True, kw_only=True)
class SuppressionOptions(Options):
    suppress: Annotated[
        Positive, "Blank the counts from 1 to one less than this, such as 10, and whatever would give them away."
    ] = None


def blanked(table: pa.Table, blank: Flags, names: Iterable[str]) -> pa.Table:
    """Return a table with some columns null in the `blank` rows."""
    for name in names if blank.any() else ():
        column = table[name].combine_chunks().take(pa.array(np.arange(len(table)), mask=blank))
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def without_counts(notices: Iterable[Notice]) -> tuple[Notice, ...]:
    """Reduce each notice that holds a number to its meaning and its remedies. Even a percentage gives a count away."""
    meanings = {code: meaning for section in catalogue().values() for code, meaning in section.items()}
    kept: list[Notice] = []
    for notice in notices:
        if notice.code in ("total-among-levels", "groups-overlap"):
            raise DataError(
                Message(
                    "A level that holds others would give back what {--suppress} blanks. {reason} If it holds none, "
                    "add {ignored}.",
                    reason=wording_of(notice),
                    ignored=remedy(ignore=notice.code),
                )
            )
        (stored,) = notices_as_json([notice])["notices"]
        if re.search(r"\d", stored["message"] + json.dumps(stored["facts"], ensure_ascii=False)):
            facts = {name: fact for name, fact in stored["facts"].items() if name in _NO_COUNTS}
            subject = "".join(f"{facts[name]}: " for name in ("outcome", "column") if name in facts)
            parts: list[Any] = [f"{subject}{meanings[notice.code]} The details are withheld under "]
            parts += [{"options": {"suppress": None}, "is_remedy": False}, "."]
            for options in notice.remedies:
                parts += [" A remedy is ", {"options": options, "is_remedy": True}, "."]
            stored = {"code": notice.code, "message": "", "facts": facts | {"withheld": True}, "parts": parts}
        kept += notices_from_json({"notices": [stored]})
    return distinct(kept)


def safe_account(rows: Rows, least: int, totals_are_shown: bool) -> Rows:
    """The account balances, and its rows may be the births or the deaths, so it is given whole or not at all."""
    counts = [rows.counted, *rows.filtered.values(), *rows.left_out.values(), *rows.undecided.values()]
    counts += [rows.counted - count for count in rows.undecided.values()]
    return rows if totals_are_shown and not any(0 < count < least for count in counts) else WITHHELD


def without_sizes(described: Any) -> Any:
    """Take the sizes of files out of a description of inputs. That of a few records tells their number."""
    if isinstance(described, Mapping):
        return {key: without_sizes(item) for key, item in described.items() if key != "bytes"}
    return [without_sizes(item) for item in described] if isinstance(described, list | tuple) else described


def suppressed(
    result: Result, blank_totals: Iterable[str], tables: Mapping[str, pa.Table] = {}, **details: Any
) -> Result:
    """Return a result whose record gives nothing away, and with these blanked `tables` and `details`."""
    record, blank = dict(result._record), set(blank_totals)
    record["totals"] = {name: None if name in blank else total for name, total in record["totals"].items()}
    record["rows"] = safe_account(result.rows, record["settings"]["suppress"], not blank).as_dict()
    record["details"] = record["details"] | details
    record |= {key: without_sizes(record[key]) for key in ("inputs", "counted_from")}
    return type(result)({**result._tables, **tables}, record | notices_as_json(without_counts(result.notices)))
