"""What every analysis returns."""

import os
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import pyarrow as pa

from jaxapc.cells.rows import Rows
from jaxapc.errors import OptionError, suggestion
from jaxapc.output.atomic import check_writable
from jaxapc.output.tables import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Chart(NamedTuple):
    name: str
    title: str
    reading: str  # a sentence on how to read it
    draw: Callable[[], "Figure"]


class Result:
    """The tables of one analysis, each a `pyarrow.Table` attribute, with the record of how they were made."""

    _tables: Mapping[str, pa.Table]
    _record: Mapping[str, Any]  # result.json

    _command: ClassVar[str]
    _title: ClassVar[str]
    _layouts: ClassVar[Mapping[str, Layout]]

    def __init__(self, tables: Mapping[str, pa.Table], record: Mapping[str, Any]) -> None:
        vars(self).update(_tables=tables, _record=record)

    def __getattr__(self, name: str) -> pa.Table:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._tables:
            raise AttributeError(f"This result has no table {name!r}. {suggestion(name, self._tables)}")
        return self._tables[name]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A result cannot be changed.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._tables]

    @property
    def tables(self) -> Mapping[str, pa.Table]:
        """Every table by name."""
        return MappingProxyType(dict(self._tables))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._record["warnings"])

    @property
    def rows(self) -> Rows:
        """How many rows were read, counted, filtered and left out."""
        return Rows(**deepcopy(self._record["rows"]))

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the analysis."""
        return deepcopy(dict(self._record["settings"]))

    @property
    def converged(self) -> bool:
        """False if the fit of any stratum failed or did not converge."""
        return bool(self._record["converged"])

    @property
    def figures(self) -> tuple[str, ...]:
        """The names that `plot` takes."""
        return tuple(chart.name for chart in self._charts())

    def plot(self, name: str | None = None) -> "Figure":
        """Draw the main figure, or the one of that name."""
        charts = {chart.name: chart for chart in self._charts()}
        if (name := name or next(iter(charts), "")) not in charts:
            raise OptionError(f"This result has no figure {name!r}. {suggestion(name, charts)}")
        return charts[name].draw()

    def save(self, folder: str | os.PathLike[str], *, figures: bool = True) -> None:
        """Write the tables as CSV, the figures, report.html, result.json, and result.zip for `jaxapc.load`."""
        from jaxapc.output.saving import save_result

        save_result(self, Path(folder).expanduser(), figures)

    @property
    def _keys(self) -> list[str]:
        """The columns that tell strata, groups and outcomes apart."""
        return list(self._record["keys"])

    def _shown(self, table: pa.Table, *names: str) -> pa.Table:
        return table.select([name for name in (*self._keys, *names) if name in table.column_names])

    def _sections(self) -> Sequence[tuple[str, pa.Table | str]]:
        """The printed summary: headings, each with a table or a paragraph."""
        raise NotImplementedError

    def _charts(self) -> Sequence[Chart]:
        raise NotImplementedError

    def _methods(self) -> str:
        """A paragraph for the methods section of a paper."""
        raise NotImplementedError

    def __repr__(self) -> str:
        from jaxapc.output.report import summary_text

        return summary_text(self)

    def _repr_html_(self) -> str:
        from jaxapc.output.report import summary_html

        return summary_html(self)


def check_folder(folder: Path) -> None:
    from jaxapc.output.saving import earlier_files

    check_writable(folder, folder=True)
    earlier_files(folder.expanduser())
