"""A result as plain data, which is all that reports and saving need to know of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from jaxapc.base.display.grids import Grid
from jaxapc.results.tables import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Chart(NamedTuple):
    name: str
    title: str
    reading: str  # a sentence on how to read it
    draw: Callable[[], "Figure"]


class Finding(NamedTuple):
    """What a report opens with."""

    question: str
    answers: Sequence[str]  # paragraphs
    counted: str
    caveat: str  # what the answers rest on


class Section(NamedTuple):
    heading: str
    grids: Sequence[Grid]
    charts: Sequence[str] = ()  # by name
    text: str = ""


class Document(NamedTuple):
    title: str
    record: Mapping[str, Any]  # result.json
    tables: Mapping[str, pa.Table]
    layouts: Mapping[str, Layout]
    finding: Finding
    sections: Sequence[Section]
    notes: Sequence[str]  # printed under the summary's tables
    groups: int  # how many models or groups there are, over all outcomes
    account: str  # what became of the rows
    methods: str
    charts: Callable[[], Sequence[Chart]]  # called only when figures are wanted, since it imports Matplotlib
    equations: pa.Table | None = None  # saved for contrasts and predictions, and never shown

    @property
    def grids(self) -> list[Grid]:
        return [grid for section in self.sections for grid in section.grids if grid.rows]
