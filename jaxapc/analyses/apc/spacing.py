"""Warn of an age or period group whose records do not lie where the model places it.

An open group is placed as if it were as wide as its neighbour, and a closed one as if its records filled it.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.apc.extents import Extent, unit_of
from jaxapc.analyses.apc.scales import Scale, commonest
from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.language.labels import plain, span_of
from jaxapc.language.variables import Variable

# How far the mean of a group's records may lie from its place, in widths of the group. A period that is out of place
# biases the drift. An age has an effect of its own, and matters only once most of it belongs to other cohorts.
_MOST_OFFSET = {"period": 0.25, "age": 0.6}
_HARMLESS_YEARS_OF_AGE = 2.0
_MOST_STRETCH = 0.075  # of the time axis by all the periods' offsets, and so of the drift
_HARM = {
    "age": "Its records are given to the wrong cohorts, which distorts the cohort effects and the drift.",
    "period": "That biases the drift, and can show period and cohort effects that are not there.",
}


class Groups(NamedTuple):
    """Those that hold records."""

    numbers: Ints  # among the labels of the cut
    lows: Floats  # as the model places them
    widths: Floats
    offsets: Floats  # in widths


def _grain(extent: Extent) -> float:
    """1 for single years, and 5 for a table with a row for every fifth."""
    return commonest(np.diff(extent.values))


def _groups(edges: Sequence[float], extent: Extent) -> Groups:
    inner = np.diff(edges) if len(edges) > 1 else np.ones(1)
    numbers, group = np.unique(np.searchsorted(edges, extent.values + 1e-9, side="right"), return_inverse=True)
    lows, widths = np.r_[edges[0] - inner[0], edges][numbers], np.r_[inner[0], inner, inner[-1]][numbers]
    means = sums(group, extent.weights * extent.values) / sums(group, extent.weights)
    grain = _grain(extent)
    offsets = (means + np.minimum(grain, widths) / 2 - lows) / widths - 0.5
    if grain > 1.5 * unit_of(edges):  # such values may be first years or middles, so only their spacing counts
        closed = (numbers > 0) & (numbers < len(edges))
        offsets -= np.median(offsets[closed] if closed.any() else offsets)
    return Groups(numbers, lows, widths, offsets)


def _misplaced(name: str, groups: Groups) -> Flags:
    sizes, shifts = np.abs(groups.offsets), groups.offsets * groups.widths
    if len(sizes) < 2:
        return np.zeros(len(sizes), bool)
    if name == "age":
        return (sizes > _MOST_OFFSET[name]) & (np.abs(shifts) > _HARMLESS_YEARS_OF_AGE)
    far = sizes > _MOST_OFFSET[name]
    if not far.any() and abs(np.polyfit(groups.lows, shifts, 1)[0]) > _MOST_STRETCH:
        return np.asarray(sizes > sizes.max() / 2)
    return far


def _cut(name: str, column: str, first: float, last: float, step: float) -> str:
    return f"--{name} {column}:{plain(first)}..{plain(last)}/{plain(step)}"


def _remedy(name: str, variable: Variable, extent: Extent) -> str:
    """A cut is offered only once it has passed the same check."""
    column, edges, grain = variable.column, variable.edges, _grain(extent)
    step, (low, high) = max(commonest(np.diff(edges)), grain), extent.values[[0, -1]]
    start = low if name == "period" else low - (low - edges[0]) % step
    whole = (high + grain - start) / step
    for count in dict.fromkeys([int(np.ceil(whole - 1e-9)), int(whole + 1e-9)]):
        end, wider = start + count * step, (start + step * np.arange(1, count)).tolist()
        kept = extent.values < end
        within = extent._replace(values=extent.values[kept], weights=extent.weights[kept])
        if count >= 3 and not _misplaced(name, _groups(wider, within)).any():
            cut = _cut(name, column, wider[0], wider[-1], step)
            if kept.all():
                return f"Use {cut}."
            dates = f" (for dates, write '{plain(end)}-01-01')" if name == "period" else ""
            return f'Use {cut} with --where "{column} < {plain(end)}"{dates}.'
    if high - low < 2 * grain:
        return "There are too few years to group."
    return f"Use {_cut(name, column, low + grain, high, grain)} with --method spline."


def _described(name: str, variable: Variable, extent: Extent, groups: Groups, i: int) -> str:
    own = extent.values[np.searchsorted(variable.edges, extent.values + 1e-9, side="right") == groups.numbers[i]]
    unit, about = unit_of(variable.edges), "" if extent.exact else "about "
    last = own[-1] + (_grain(extent) - unit) * (name == "age")  # in a table, 45 stands for 45 to 49
    real, placed = (
        plain(low) if low == high else f"{plain(low)} to {plain(high)}"
        for low, high in ((own[0], last), (groups.lows[i], groups.lows[i] + groups.widths[i] - unit))
    )
    label = variable.labels()[groups.numbers[i]]
    if real == placed:
        mean = np.average(own, weights=extent.weights[np.isin(extent.values, own)])
        return f"{label!r} holds {real} unevenly, with a mean of {mean:.1f}"
    return f"{label!r} holds {about}{real} but is placed as if it held {placed}"


def _of_located(name: str, variable: Variable, extent: Extent) -> Iterator[str]:
    groups = _groups(variable.edges, extent)
    if len(wrong := np.flatnonzero(_misplaced(name, groups))):
        described = "; ".join(_described(name, variable, extent, groups, i) for i in wrong[:4])
        yield f"The {name} group {described}. {_HARM[name]} {_remedy(name, variable, extent)}"


def _of_events(variable: Variable, exposure: Extent, events: Extent) -> Iterator[str]:
    """A population given for every fifth year stands for the years around it, so the events may reach that far."""
    column, (low, high) = variable.column, exposure.values[[0, -1]]
    slack = _grain(exposure) - unit_of(variable.edges) / 2
    ends = (events.values < low - slack, low), (events.values > high + slack, high)
    for outside, end in ends if not exposure.labelled else ():
        number = int(np.searchsorted(variable.edges, end + 1e-9, side="right"))
        own = np.searchsorted(variable.edges, events.values + 1e-9, side="right") == number
        if events.weights[own & outside].sum() > 0.05 * events.weights[own].sum():
            first, last = map(plain, events.values[own][[0, -1]])
            yield (
                f"The period group {variable.labels()[number]!r} holds events of {first} to {last}, and the exposure "
                f"covers only {plain(low)} to {plain(high)}, so its rates are too high. Add --where "
                f'"{plain(low)} <= {column} <= {plain(high + _grain(exposure) - unit_of(variable.edges))}".'
            )


def _of_labels(period: Scale, exposure: Floats) -> Iterator[str]:
    """Where only labels are known. Births and populations change slowly, so exposure tells of the number of years."""
    is_open = np.array([span is not None and np.isinf(span.high - span.low) for span in map(span_of, period.labels)])
    closed = exposure[~is_open]
    for i in np.flatnonzero(is_open) if len(closed) and closed.all() else ():
        if not 0.5 * closed.min() <= exposure[i] <= 1.75 * closed.max():
            times = exposure[i] / closed[0 if i == 0 else -1]
            yield (
                f"The period group {period.labels[i]!r} has {times:.2g} times the exposure of its neighbour, so it "
                f"seems to hold {'more' if times > 1 else 'fewer'} years, but it is placed as if it were as wide. "
                f"{_HARM['period']} Count the records again in groups of equal length, or add --where "
                f'"{period.column} != {period.labels[i]!r}".'
            )


def spacing_warnings(
    variables: Mapping[str, Variable], extents: Mapping[str, Sequence[Extent]], period: Scale, exposure: Floats
) -> list[str]:
    """`exposure` is that of each period."""
    known = {name: some for name, some in extents.items() if some and len(some[0].values)}
    found = {name: list(_of_located(name, variables[name], some[0])) for name, some in known.items()}
    warnings = [warning for some in found.values() for warning in some]
    located = known.get("period", ())
    if len(located) > 1:
        warnings += _of_events(variables["period"], *located)
    if not located or (located[0].labelled and not found["period"]):
        warnings += _of_labels(period, exposure)
    return warnings
