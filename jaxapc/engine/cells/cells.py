"""The public form of the counts."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxapc.base.messages import Message, Style, worded_as
from jaxapc.base.notices import Notice, notices_from_json
from jaxapc.base.threads import in_order, usable_cores
from jaxapc.engine.cells.levels import Factor, factor_of, typed
from jaxapc.engine.cells.order import in_declared_order
from jaxapc.engine.cells.rows import Rows
from jaxapc.engine.cells.storage import (
    Description,
    check_whole,
    describe,
    metadata_of,
    read_cells,
    suppressed_below,
    write_cells,
)
from jaxapc.engine.cells.tally import Tally, merge
from jaxapc.errors import OptionError, plural
from jaxapc.language.display import html_table, text_table
from jaxapc.language.events import EXPOSURE, UNNAMED
from jaxapc.language.variables import Variable


@dataclass(frozen=True, eq=False, repr=False)
class Cells:
    """Events and exposure per distinct combination of variables. Cells add up with `+`, and are a source for any fit.

    Attributes:
        table: The variables, then the events, then `exposure`.
        rows: How many rows were read, counted, filtered and left out.
        notices: What a reader of these counts should know, each with its `code` and `message`.
    """

    __module__ = "jaxapc"

    table: pa.Table
    rows: Rows
    notices: tuple[Notice, ...]
    _variables: tuple[Variable, ...]
    _origins: tuple[Mapping[str, Any], ...]  # how each summand was counted, and from what

    @property
    def warnings(self) -> tuple[str, ...]:
        """The message of each notice."""
        return tuple(notice.message for notice in self.notices)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the description as a saved file does, with its version."""
        return {"table": self.table, "metadata": metadata_of(self.table, description_of(self))}

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Earlier releases pickled the fields themselves."""
        if "metadata" in state:
            description = describe(state["metadata"], state["table"].column_names)
            assert description
            state = vars(Cells(state["table"], *description))
        else:
            state = {**state, "notices": notices_from_json(state)}
            del state["warnings"]
        vars(self).update(state)

    def __len__(self) -> int:
        return int(self.table.num_rows)

    def __add__(self, other: "Cells") -> "Cells":
        if not isinstance(other, Cells):
            return NotImplemented
        with worded_as(Style.KEYWORDS):
            _check_addable(self, other)
        total = merge([tally_of(self), tally_of(other)])
        origins = self._origins + other._origins
        return cells_from(in_declared_order(total, declared_in(origins, "ranks")), self._variables, origins)

    def __radd__(self, other: int) -> "Cells":
        """Lets `sum` start from its 0."""
        return self if other == 0 else NotImplemented

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cells) and self._variables == other._variables and self.table.equals(other.table)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.table.__arrow_c_stream__(requested_schema)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `.parquet` or `.arrow`, which `jaxapc.load` reads back, or export `.csv`."""
        write_cells(self.table, description_of(self), path)

    def __repr__(self) -> str:
        least = suppressed_below(self._origins)
        blanks = f", without the counts below {least:,} and those that would give them away" if least else ""
        return f"{self.rows}\n\n{plural(len(self), 'cell')}{blanks}\n{text_table(self.table, most=60)}"

    def _repr_html_(self) -> str:
        return html_table(self.table, most=60)


def description_of(cells: Cells) -> Description:
    return Description(cells.rows, cells.notices, cells._variables, cells._origins)


def load_cells(path: Path) -> Cells:
    table, description = read_cells(path)
    return Cells(table, *description)


def declared_in(origins: Sequence[Mapping[str, Any]], key: str) -> dict[str, dict[str, float]]:
    """Return the "ranks" or the "codes" of each column's labels."""
    found: dict[str, dict[str, float]] = {}
    for origin in origins:
        for column, own in origin.get(key, {}).items():
            found[column] = own | found.get(column, {})
    return found


def outcomes_of(cells: Cells) -> list[str]:
    return [name for name in cells.table.column_names[len(cells._variables) :] if name != EXPOSURE]


def _check_addable(first: Cells, second: Cells) -> None:
    def variables(cells: Cells) -> list[str]:
        return sorted(map(str, cells._variables))

    def unnamed(cells: Cells) -> list[str]:
        """Return the conditions of unnamed events.

        A column of counts is passed over, since it may be the sum of any event.
        """
        return sorted({o["events"][UNNAMED] for o in cells._origins if UNNAMED in o["events"] and not o["exposure"]})

    check_whole(first._origins)
    check_whole(second._origins)
    if set(first._variables) != set(second._variables):
        raise OptionError(f"Cells by {variables(first)} cannot be added to cells by {variables(second)}.")
    if set(outcomes_of(first)) != set(outcomes_of(second)):
        raise OptionError(f"Cells that count {outcomes_of(first)} cannot be added to ones of {outcomes_of(second)}.")
    if unnamed(first) and unnamed(second) and unnamed(first) != unnamed(second):
        raise OptionError(
            Message(
                "These cells count different events, {first} and {second}. If both mean the same, give them the same "
                'name, as in {--event "died: ..."}.',
                first=unnamed(first),
                second=unnamed(second),
            )
        )


def _whole_if_possible(amounts: NDArray[Any]) -> NDArray[Any]:
    whole = amounts.dtype.kind == "f" and bool((amounts == np.rint(amounts)).all() and amounts.max() < 2.0**53)
    return amounts.astype(np.int64) if whole else amounts


def settled(tally: Tally) -> Tally:
    """Return a merged tally with its text from delimited files given a type."""
    if not any(factor.untyped for factor in tally.factors.values()):
        return tally
    return merge([replace(tally, factors={name: typed(factor) for name, factor in tally.factors.items()})])


def cells_from(tally: Tally, variables: Sequence[Variable], origins: Sequence[Mapping[str, Any]]) -> Cells:
    """Make the public cells from a merged tally, which holds each cut variable as the number of its group."""
    tally = settled(tally)

    def column(variable: Variable) -> pa.Array:
        codes, levels, _ = tally.factors[variable.name]
        return pc.take(pa.array(variable.labels()).take(levels) if variable.edges else levels, codes, boundscheck=False)

    made = in_order(column, variables, usable_cores()) if len(tally) > 100_000 else map(column, variables)
    columns = {variable.name: array for variable, array in zip(variables, made, strict=True)}
    columns |= {name: _whole_if_possible(amounts) for name, amounts in tally.measures.items()}
    return Cells(pa.table(columns), tally.rows, tally.notices, tuple(variables), tuple(origins))


def tally_of(cells: Cells) -> Tally:
    factors = {}
    for variable in cells._variables:
        codes, levels, _ = factor_of(cells.table[variable.name])
        factors[variable.name] = Factor(
            codes, pc.index_in(levels, pa.array(variable.labels())) if variable.edges else levels
        )
    measures = {name: cells.table[name].to_numpy() for name in (*outcomes_of(cells), EXPOSURE)}
    return Tally(factors, measures, cells.rows, cells.notices)
