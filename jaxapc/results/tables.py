"""Build result tables from the pieces that each stratum contributes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.errors import OptionError

_KINDS = {"float": pa.float64(), "text": pa.string(), "int": pa.int64(), "flag": pa.bool_()}


class Layout(NamedTuple):
    """One table of a result."""

    columns: str  # names, each a float unless marked as in `term:text`, `df:int` or `converged:flag`
    about: str
    always: bool = False  # written even when it has no rows
    added: str = ""  # further columns, which came after a release that let users' variables have these names

    def fields(self, keys: Collection[str] = ()) -> dict[str, pa.DataType]:
        """An added column gives way to a key of the same name: see `free_name`."""
        return _fields(self.columns) | {free_name(name, keys): kind for name, kind in _fields(self.added).items()}


def _fields(columns: str) -> dict[str, pa.DataType]:
    return {name: _KINDS[kind or "float"] for name, _, kind in (column.partition(":") for column in columns.split())}


def free_name(name: str, keys: Collection[str]) -> str:
    """Return what an added column is called: `share`, but `share_` where the user's own variable is `share`."""
    while name in keys:
        name += "_"
    return name


Part = dict[str, Any]  # columns of equal length, or single values that stand for a whole column


def _is_column(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _column(parts: Sequence[Part], lengths: Sequence[int], name: str, kind: pa.DataType) -> pa.Array:
    """NaN means that there is no value, and becomes null."""
    given: list[Any] = [part.get(name) for part in parts]
    if pa.types.is_floating(kind):
        numbers, start = np.empty(sum(lengths)), 0
        for value, length in zip(given, lengths, strict=True):
            numbers[start : (start := start + length)] = value
        return pa.array(numbers + 0.0, from_pandas=True).cast(kind)
    items: list[Any] = []
    for value, length in zip(given, lengths, strict=True):
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        items += value if _is_column(value) else [value] * length
    return pa.array(items, kind)


def build_table(layout: Layout, parts: Sequence[Part], keys: Mapping[str, pa.DataType]) -> pa.Table:
    """Join some parts into one table.

    `keys` are the columns that come first. One that no part has is left out, unless there are no parts.

    Where strata are named by `variable` and `level`, those two lead.
    """
    fields = {name: kind for name, kind in keys.items() if not parts or any(name in part for part in parts)}
    own = layout.fields(keys)
    fields = {name: own[name] for name in ("variable", "level") if "variable" in own and name in own} | fields | own
    if stray := {name for part in parts for name in part} - set(fields):
        raise AssertionError(f"Columns {stray} are not in the table's layout.")
    lengths = [next((len(value) for value in part.values() if _is_column(value)), 1) for part in parts]
    return pa.table({name: _column(parts, lengths, name, kind) for name, kind in fields.items()})


def check_free(names: Iterable[str], layouts: Mapping[str, Layout]) -> None:
    taken = {"outcome": "result"} | {name: table for table, own in layouts.items() for name in _fields(own.columns)}
    for name in names:
        if name in taken:
            raise OptionError(f"{name!r} is also a column of the {taken[name]} table. Rename it in the source.")
        taken[name] = "result"


def select(table: pa.Table, **wanted: Any) -> pa.Table:
    """Return the rows with the given values, where None matches null. Names that the table lacks are passed over."""
    keep = np.ones(table.num_rows, bool)
    for name, value in wanted.items():
        if name not in table.column_names:
            continue
        if isinstance(value, str) and pa.types.is_string(table[name].type):  # of which there may be millions
            keep &= pc.equal(table[name], value).fill_null(False).to_numpy()
        else:
            keep &= np.array([item == value for item in table[name].to_pylist()], bool)
    return table.filter(keep)


def split(table: pa.Table, names: Sequence[str]) -> list[tuple[dict[str, Any], pa.Table]]:
    """Return the distinct values of some columns, in order of appearance, each with its rows."""
    names = [name for name in names if name in table.column_names]
    rows: dict[tuple[Any, ...], list[int]] = {}
    for i, key in enumerate(zip(*(table[name].to_pylist() for name in names), strict=True)):
        rows.setdefault(key, []).append(i)
    if not names:
        return [({}, table)] if table.num_rows else []
    return [(dict(zip(names, key, strict=True)), table.take(found)) for key, found in rows.items()]


def floats(table: pa.Table, name: str) -> np.ndarray[Any, np.dtype[np.float64]]:
    return np.asarray(table[name].to_numpy(), np.float64)
