"""From a result's table to one for people, a column at a time."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import median_low
from typing import Any, Self, TypeAlias

import pyarrow as pa

from jaxapc.base.display.grids import Grid
from jaxapc.base.display.numbers import (
    ABSENT,
    Estimate,
    count_text,
    decimals_for,
    decimals_of,
    fixed,
    interval_text,
    p_text,
    resolving,
)
from jaxapc.language.display import one_line
from jaxapc.language.labels import label_text
from jaxapc.language.wording import Wording

MOST_ROWS = 1000
_MOST_SIDE_BY_SIDE = 3

Row: TypeAlias = Mapping[str, Any]
Scale: TypeAlias = float | Callable[[float], float]  # a factor, or a rising function


def value(row: Row, name: str) -> float:
    """Return a row's number, or NaN if it is null or the release that saved the result had no such column."""
    return math.nan if row.get(name) is None else float(row[name])


def estimate_in(row: Row, name: str, scale: Scale = 1) -> Estimate:
    """Return a value with its lower and upper limit."""
    stem = "conf" if name == "estimate" else name
    middle, low, high = (
        scale(value(row, each)) if callable(scale) else scale * value(row, each)
        for each in (name, f"{stem}_low", f"{stem}_high")
    )
    return middle, low, high


def exp(log: float) -> float:
    return math.inf if log > 700 else math.exp(log)


def percent_change(log_ratio: float) -> float:
    return 100 * (exp(log_ratio) - 1)


def capital(text: str) -> str:
    """A word such as pH keeps its case."""
    return text[:1].upper() + text[1:] if text[1:2] == text[1:2].lower() else text


def level_name(variable: str, label: str) -> str:
    """Put a variable's name before its level, unless the level holds it already, as `Census Region 3: South` does."""
    words = re.escape(variable.replace("_", " "))
    is_named = len(variable) > 1 and re.search(rf"(?<![^\W_]){words}(?![^\W\d_])", label.replace("_", " "), re.I)
    return label if is_named else f"{variable} {label}"


class Tabulation:
    """A tabulation builds a table for people, starting with the columns that tell strata apart.

    A column that turns out empty is left out.
    """

    def __init__(self, table: pa.Table, keys: Sequence[str], wording: Wording) -> None:
        self.rows: list[Row] = table[:MOST_ROWS].to_pylist()
        self.more, self.wording = len(table) - len(self.rows), wording
        self.columns: list[tuple[str, list[str], bool]] = []
        for name in (name for name in keys if name in table.column_names):
            shown = wording.words if name == "outcome" else label_text
            self._add(capital(wording.words(name)), [shown(row[name]) for row in self.rows], numeric=False)
        self.keys, self.decimals = len(self.columns), 2

    def _add(self, heading: str, cells: Iterable[str], numeric: bool = True) -> Self:
        texts = self._last = list(map(one_line, cells))
        if (not numeric and any(texts)) or set(texts) - {ABSENT, ""}:
            self.columns.append((one_line(heading), texts, numeric))
        return self

    def text(self, heading: str, cell: str | Callable[[Row], str]) -> Self:
        cells = (cell(row) if callable(cell) else row.get(cell) or "" for row in self.rows)
        return self._add(heading, cells, numeric=False)

    def count(self, heading: str, name: str) -> Self:
        return self._add(heading, (count_text(value(row, name)) for row in self.rows))

    def number(self, heading: str, name: str, scale: float = 1, decimals: int | None = None) -> Self:
        values = [scale * value(row, name) for row in self.rows]
        places = decimals_for(values) if decimals is None else decimals
        return self._add(heading, (fixed(each, places) for each in values))

    def test(self, statistic: str = "Chi-square") -> Self:
        self.number(statistic, "statistic", decimals=1).count("df", "df")
        return self._add("p", (p_text(value(row, "p_value")) for row in self.rows))

    def estimate(
        self, heading: str, name: str, scale: Scale = 1, decimals: int | None = None, reference: float | None = None
    ) -> Self:
        """`reference` is what a reference row has for its value and both its limits."""
        found = [estimate_in(row, name, scale) for row in self.rows]
        self.decimals = decimals_of(found) if decimals is None else decimals
        signed, has_limits = any(low < -1e-11 for _, low, _ in found), any(low <= high for _, low, high in found)

        def cell(three: Estimate) -> str:
            if reference is not None and all(abs(each - reference) < 1e-9 for each in three):
                return f"{fixed(reference, self.decimals)} (reference)"
            lacks_limits = has_limits and not math.isnan(three[0]) and any(map(math.isnan, three))
            text = interval_text(three, self.decimals, signed, is_ratio=reference == 1)
            return f"{text} (no CI)" if lacks_limits else text

        return self._add(f"{heading} ({self.wording.level} CI)" if has_limits else heading, map(cell, found))

    def ratio(self, heading: str, name: str = "ratio", scale: Scale = 1) -> Self:
        """Add a ratio with two decimals, or three if most of the intervals are too narrow for two."""
        decimals = median_low([resolving([estimate_in(row, name, scale)], 2) for row in self.rows] or [2])
        return self.estimate(heading, name, scale, decimals, reference=1)

    def marked(self, flag: str) -> Self:
        """Put an asterisk before the last column's numbers in the rows that have this flag."""
        for i, row in enumerate(self.rows):
            if row.get(flag) and self._last[i] != ABSENT:
                self._last[i] = f"*{self._last[i]}"
        return self

    def like_last(self, heading: str, name: str, scale: float = 1) -> Self:
        """Add a column with the decimals of the last column of estimates."""
        return self.number(heading, name, scale, self.decimals)

    def unlike(self, heading: str, name: str) -> Self:
        """Add estimates in different units, each with decimals of its own."""
        found = (estimate_in(row, name) for row in self.rows)
        cells = (interval_text(three, decimals_of([three]), signed=True) for three in found)
        return self._add(f"{heading} ({self.wording.level} CI)", cells)

    def significant(self, heading: str, name: str, scale: float) -> Self:
        """Add values that span many powers of ten."""
        values = (scale * value(row, name) for row in self.rows)
        return self._add(heading, (ABSENT if math.isnan(each) else f"{each + 0:.2e}" for each in values))

    def grid(self, title: str, note: str = "", printed: bool = True) -> Grid:
        if not any(numeric for _, _, numeric in self.columns):
            return Grid(title, [], [], [])
        headings, cells, numeric = zip(*self.columns, strict=True)
        return Grid(
            one_line(title), headings, list(zip(*cells, strict=True)), numeric, one_line(note), self.more, printed
        )

    def side_by_side(self, title: str, note: str = "", printed: bool = True) -> Grid:
        """Give a table with one column of numbers one for each stratum instead, if they are few."""
        grid, keys = self.grid(title, note, printed), self.keys
        strata = list(dict.fromkeys(tuple(row[:keys]) for row in grid.rows))
        cells = {tuple(row[:-1]): row[-1] for row in grid.rows}
        is_simple = sum(grid.numeric) == 1 and len(cells) == len(grid.rows) and len(grid.headings) > keys + 1
        if not (is_simple and 1 < len(strata) <= _MOST_SIDE_BY_SIDE) or grid.more:
            return grid
        labels = _merged([[tuple(row[keys:-1]) for row in grid.rows if tuple(row[:keys]) == key] for key in strata])
        names = [", ".join(map(level_name, grid.headings, key)) for key in strata]
        return grid._replace(
            title=f"{grid.title}. {grid.headings[-1]}",
            headings=[*grid.headings[keys:-1], *names],
            rows=[[*label, *(cells.get(key + label, ABSENT) for key in strata)] for label in labels],
            numeric=[*grid.numeric[keys:-1], *[True] * len(strata)],
        )


def _merged(orders: list[list[tuple[str, ...]]]) -> list[tuple[str, ...]]:
    """Return the labels of all strata. One that an earlier stratum lacks goes after its neighbour."""
    merged: list[tuple[str, ...]] = []
    for order in orders:
        place = 0
        for label in order:
            if label not in merged:
                merged.insert(place, label)
            place = merged.index(label) + 1
    return merged
