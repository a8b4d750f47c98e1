"""What every analysis returns."""

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

import pyarrow as pa

from jaxapc.base.notices import Notice, notices_from_json
from jaxapc.base.paths import user_path
from jaxapc.engine.cells.rows import Rows
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.wording import Wording
from jaxapc.results.document import Chart, Document
from jaxapc.results.narrative import Narrative
from jaxapc.results.printing import summary_text
from jaxapc.results.report import summary_html
from jaxapc.results.saving import EQUATIONS, save_document
from jaxapc.results.tables import Layout, build_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """The tables of one analysis, each a `pyarrow.Table` attribute, with the record of how they were made."""

    __module__ = "jaxapc"

    _tables: Mapping[str, pa.Table]
    _record: Mapping[str, Any]  # result.json
    _equations: pa.Table | None  # the fits of a regression, packed. They arrive among the tables.

    _command: ClassVar[str]
    _title: ClassVar[str]
    _layouts: ClassVar[Mapping[str, Layout]]
    _narrative: ClassVar[type[Narrative]]

    def __init__(self, tables: Mapping[str, pa.Table], record: Mapping[str, Any]) -> None:
        self.__setstate__({"_tables": tables, "_record": record})

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """A table that was added after the result was saved or pickled is empty."""
        stored = dict(state["_tables"])
        equations = stored.pop(EQUATIONS, state.get("_equations"))
        tables = {n: stored[n] if n in stored else build_table(layout, [], {}) for n, layout in self._layouts.items()}
        vars(self).update(state, _tables={**tables, **stored}, _equations=equations)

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
    def notices(self) -> tuple[Notice, ...]:
        """What a reader of this result should know, each with its `code`, `message`, `facts` and `remedies`."""
        return notices_from_json(self._record)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The message of each notice."""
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
        """It is False if the fit of any stratum failed or did not converge."""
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
        """Write report.html, the figures, the tables as CSV, Markdown and LaTeX, and result.zip for `jaxapc.load`."""
        save_document(self._document(), user_path(folder), figures)

    @property
    def _keys(self) -> list[str]:
        """The columns that tell strata, groups and outcomes apart."""
        return list(self._record["keys"])

    @property
    def _wording(self) -> Wording:
        """`.label(column)` is what to call a column, and `.level` is the intervals' level, as in "95%"."""
        return Wording.of(self._record["settings"])

    def _charts(self) -> Sequence[Chart]:
        raise NotImplementedError

    def _methods(self) -> str:
        """Return a paragraph for the methods section of a paper."""
        raise NotImplementedError

    def _document(self) -> Document:
        told = self._narrative(self._tables, self._record)
        return Document(
            title=self._title,
            record=self._record,
            tables=self._tables,
            layouts=self._layouts,
            finding=told.finding(),
            sections=told.sections(),
            notes=told.notes(),
            groups=told.groups(),
            account=str(self.rows),
            methods=" ".join(filter(None, [self._methods(), self._record["details"].get("errors")])),
            charts=self._charts,
            equations=self._equations,
        )

    def __repr__(self) -> str:
        return summary_text(self._document())

    def _repr_html_(self) -> str:
        return summary_html(self._document())


class DeclaredResult(Result):
    """To a type checker a `Result` may have any table, and one of these only those that its class declares."""

    if TYPE_CHECKING:
        __getattr__: None  # type: ignore[assignment, misc]
