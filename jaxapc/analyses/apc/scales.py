"""The three time scales: their levels, and where those stand on the number line."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from jaxapc.base.arrays import Floats, Ints
from jaxapc.base.messages import Message, mention, remedy
from jaxapc.engine.cells.keys import group
from jaxapc.engine.checks.evidence import excluding
from jaxapc.engine.labels import labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import DataError, OptionError
from jaxapc.language import values
from jaxapc.language.labels import SLACK, mixed_units, plain, spans_of
from jaxapc.language.variables import Variable
from jaxapc.models.levels import Levels, levels_of

DECIMALS = 7  # differences of times that agree this far are the same cohort


@dataclass(frozen=True)
class Scale(Levels):
    """The levels of age, period or cohort."""

    column: str
    positions: Floats  # as used in trends and splines
    widths: Floats  # of groups; NaN for single values and open groups

    @property
    def title(self) -> str:
        return self.name.capitalize()

    @property
    def can_be_widened(self) -> bool:
        return True

    @property
    def step(self) -> float:
        """The commonest distance between neighbours."""
        return commonest(np.diff(self.values))

    @property
    def usual_width(self) -> float:
        """Whole numbers stand for the years up to the next. Others, such as 42.5, are middles already."""
        if np.isfinite(self.widths).any():
            return commonest(self.widths)
        return 0.0 if (self.values % 1).any() else self.step

    @property
    def middles(self) -> Floats:
        return self.values + np.where(np.isfinite(self.widths), self.widths, self.usual_width) / 2

    @property
    def is_uneven(self) -> bool:
        return len(set(self.widths[np.isfinite(self.widths)].round(DECIMALS))) > 1


def commonest(numbers: Floats) -> float:
    counts = Counter(numbers[np.isfinite(numbers)].round(DECIMALS).tolist())
    return float(max(counts, key=lambda number: (counts[number], -number), default=1.0))


def _widths(name: str, levels: Levels) -> Floats:
    """The widths of labels that are ranges, in the unit of the levels' values."""
    column, spans = levels.name, spans_of(levels.labels)
    if any(label not in spans for label in levels.labels):  # words, which stand at their codes
        return np.full(len(levels.labels), np.nan)
    if units := mixed_units(spans):
        raise DataError(f"The labels {units} of {column!r} are in different units. Write them all in one.")
    for first, second in pairwise(levels.labels):
        if spans[first].low >= spans[second].low or spans[first].high > spans[second].low + SLACK:
            wider = max(first, second, key=lambda label: spans[label].high - spans[label].low)
            raise DataError(
                Message(
                    "The labels {first!r} and {second!r} of {column!r} overlap, so they give no order of {scale}. Cut "
                    "{column!r} into groups that hold both, or add {leave_out}.",
                    first=first,
                    second=second,
                    column=column,
                    scale=name,
                    leave_out=remedy(where=excluding(column, [wider])),
                )
            )
    widths = np.array([spans[label].high - spans[label].low for label in levels.labels])
    widths[~np.isfinite(widths)] = np.nan
    # Among ranges, a single value is a group of one.
    single = np.minimum(1, np.diff(levels.values, append=np.inf)) if (widths > 0).any() else np.nan
    return np.where(widths == 0, single, widths)


def scale_of(name: str, crosstab: Crosstab, variable: Variable) -> tuple[Scale, Ints]:
    column, kind = variable.column, labelled(crosstab, variable).levels.type
    if values.is_date(kind):
        cut = mention(name, f"{column}:1985..2005/5")
        raise OptionError(
            Message("Column {column!r} holds dates. Cut them into years, as in {cut}.", column=column, cut=cut)
        )
    levels, codes = levels_of(crosstab, variable)
    if not np.isfinite(levels.values).all():
        odd = levels.labels[int(np.argmin(np.isfinite(levels.values)))]
        raise DataError(
            Message(
                "Column {column!r} holds {odd!r}, which gives no number for the {scale}. If it means unknown, add "
                "{unknown}. If these are dates, cut them into years, as in {column}:1985..2005/5.",
                column=column,
                odd=odd,
                scale=name,
                unknown=values.declaring_unknown(column, odd),
            )
        )
    widths = _widths(name, levels) if values.is_text(kind) else np.full(len(levels.values), np.nan)
    # Groups stand at their lower edges. One that is wider than the rest moves up, to keep the midpoints' distances.
    positions = levels.values + np.nan_to_num(widths - commonest(widths)) / 2
    return Scale(name, levels.labels, levels.values, column, positions, widths), codes


def at_lower_edges(scale: Scale) -> Scale:
    return replace(scale, positions=scale.values)


def on_diagonals(age: Scale, period: Scale) -> tuple[Scale, Scale]:
    """Space both scales evenly by the age step. Ages keep a gap that is a whole number of absent groups."""
    step = age.step
    gaps = np.diff(age.values) - np.where(np.isfinite(age.widths[:-1]), age.widths[:-1], np.diff(age.values))
    ranks = np.concatenate([[0], np.cumsum(1 + np.round(gaps / step))])
    return (
        replace(age, positions=age.values[0] + step * ranks),
        replace(period, positions=period.values[0] + step * np.arange(len(period.values))),
    )


def cohort_of(age: Scale, period: Scale, age_codes: Ints, period_codes: Ints) -> tuple[Scale, Ints]:
    pairs, examples = group([age_codes, period_codes], [len(age.labels), len(period.labels)], len(age_codes))
    born = period.positions[period_codes[examples]] - age.positions[age_codes[examples]]
    order = np.argsort(born)
    new = np.diff(born[order], prepend=-np.inf) > 10.0**-DECIMALS
    codes = np.empty(len(born), np.int32)
    codes[order] = np.cumsum(new) - 1
    born = born[order][new]
    labels = [plain(round(year, DECIMALS)) for year in born.tolist()]
    return Scale("cohort", labels, born, "cohort", born, np.full(len(born), np.nan)), codes[pairs]


def between_middles(cohort: Scale, age: Scale, period: Scale) -> Scale:
    """Ages 30-39 in 1990 were born around 1955.5, not 1960. Two scales of bare numbers are taken as they are."""
    if not (np.isfinite(age.widths).any() or np.isfinite(period.widths).any()):
        return cohort
    born = cohort.values + (period.usual_width - age.usual_width) / 2
    return replace(cohort, labels=[plain(round(year, DECIMALS)) for year in born.tolist()], values=born, positions=born)


def in_calendar_years(cohort: Scale, age: Scale, period: Scale) -> Scale:
    """Name each diagonal by the mean year of birth of its cells, where the age step would make up other years."""
    places = np.subtract.outer(period.positions, age.positions).ravel()
    born = np.subtract.outer(period.middles, age.middles).ravel()
    years = np.array([born[np.abs(places - place) < 1e-6].mean() for place in cohort.positions]).round(2)
    return replace(cohort, labels=[plain(year) for year in years.tolist()], values=years)
