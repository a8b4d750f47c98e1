"""Where the levels of age, period and cohort stand in a figure. The tables give groups by their lower edges."""

import re
from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Floats
from jaxapc.language.labels import spans_of
from jaxapc.results.figure_axes import named_ticks, round_ticks
from jaxapc.results.figure_layout import Panel
from jaxapc.results.result import Result
from jaxapc.results.tables import floats

_TITLES = {"age": "Age (years)", "period": "Period (year)", "cohort": "Cohort (year of birth)"}
_MOST_NAMED = 24


class DrawnScale(NamedTuple):
    title: str
    values: Floats  # as in the tables, ascending
    labels: list[str]
    starts: Floats
    ends: Floats
    is_grouped: bool  # the labels are ranges, such as 20-24 and <15

    def places(self, values: Floats) -> Floats:
        """Return where values are drawn: ages 20-24 at 22.5, and the single age 20 at 20."""
        if not self.is_grouped:
            return values
        return np.asarray(values + np.interp(values, self.values, (self.ends - self.starts) / 2))

    def mark(self, panel: Panel) -> None:
        """Label the horizontal axis of a panel that has been drawn."""
        panel.set_xlabel(self.title)
        if self.is_grouped and len(self.values) <= _MOST_NAMED:
            named_ticks(panel, self.places(self.values), self.labels)
        else:
            round_ticks(panel.xaxis, whole=not (self.values % 1).any())


def extents(values: Floats, widths: Floats) -> tuple[Floats, Floats]:
    """Return where each level starts and ends. `widths` are NaN for open groups and bare numbers."""
    gaps = np.diff(values)
    step = float(np.median(gaps)) if len(gaps) else 1.0
    to_next = np.append(gaps, step)
    if np.isfinite(widths).any():
        open_widths = np.append(gaps, np.nanmedian(widths))
        return values, values + np.where(np.isfinite(widths), np.minimum(widths, np.append(gaps, np.inf)), open_widths)
    if step == 1:  # single years, of which some may be absent
        to_next = np.minimum(to_next, 1)
    starts = values - step / 2 if (values % 1).any() else values  # 42.5 is a middle already
    return starts, starts + to_next


def _brief(label: str) -> str:
    """Shorten `15-19 years` as 15-19 and `1981-1985` as 1981-85, so that more of them fit along an axis."""
    return re.sub(r"^(\d\d)(\d\d)-\1(\d\d)$", r"\1\2-\3", label.removesuffix(" years"))


def drawn_scale(result: Result, name: str) -> DrawnScale:
    cells = result.observed if len(result.observed) else result.fitted
    values, rows = np.unique(floats(cells, f"{name}_value"), return_index=True)
    labels = cells[name].take(rows).to_pylist()
    spans = spans_of(labels)
    widths = np.array([spans[label].high - spans[label].low if label in spans else 0 for label in labels], float)
    is_grouped = bool((widths > 0).any())
    widths[np.isinf(widths)] = np.nan
    widths[widths == 0] = 1 if is_grouped else np.nan  # among ranges, a single value is a group of one
    given = result.settings[name]
    is_labelled = isinstance(given, str) and result._wording.label(given) != given
    title = result._wording.label(given) if is_labelled else _TITLES[name]
    return DrawnScale(title, values, list(map(_brief, labels)), *extents(values, widths), is_grouped)
