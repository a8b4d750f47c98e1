"""Warn of an age or period group whose records do not lie where the model places it.

An open group is placed as if it were as wide as its neighbour, and a closed one as if its records filled it.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.apc.options import ApcOptions
from jaxapc.analyses.apc.scales import Scale, commonest
from jaxapc.base.arrays import Flags, Floats, Ints, sums
from jaxapc.base.messages import Mention, Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.checks.evidence import excluding
from jaxapc.engine.counting.spread import Spread, unit_of
from jaxapc.errors import OptionError
from jaxapc.language.conditions import column_text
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


class _Placed(NamedTuple):
    """The groups that hold records, and where the model places them."""

    numbers: Ints  # among the labels of the cut
    lows: Floats  # as the model places them
    widths: Floats
    offsets: Floats  # in widths


def _grain(spread: Spread) -> float:
    """The step between the values: 1 for single years, and 5 for a table with a row for every fifth."""
    return commonest(np.diff(spread.values))


def _groups(edges: Sequence[float], spread: Spread) -> _Placed:
    inner = np.diff(edges) if len(edges) > 1 else np.ones(1)
    numbers, group = np.unique(np.searchsorted(edges, spread.values + 1e-9, side="right"), return_inverse=True)
    lows, widths = np.r_[edges[0] - inner[0], edges][numbers], np.r_[inner[0], inner, inner[-1]][numbers]
    means = sums(group, spread.weights * spread.values) / sums(group, spread.weights)
    grain = _grain(spread)
    offsets = (means + np.minimum(grain, widths) / 2 - lows) / widths - 0.5
    if grain > 1.5 * unit_of(edges):  # such values may be first years or middles, so only their spacing counts
        closed = (numbers > 0) & (numbers < len(edges))
        offsets -= np.median(offsets[closed] if closed.any() else offsets)
    return _Placed(numbers, lows, widths, offsets)


def _misplaced(name: str, groups: _Placed) -> Flags:
    sizes, shifts = np.abs(groups.offsets), groups.offsets * groups.widths
    if len(sizes) < 2:
        return np.zeros(len(sizes), bool)
    if name == "age":
        return (sizes > _MOST_OFFSET[name]) & (np.abs(shifts) > _HARMLESS_YEARS_OF_AGE)
    far = sizes > _MOST_OFFSET[name]
    if not far.any() and abs(np.polyfit(groups.lows, shifts, 1)[0]) > _MOST_STRETCH:
        return np.asarray(sizes > sizes.max() / 2)
    return far


def _cut(column: str, first: float, last: float, step: float) -> str:
    return f"{column}:{plain(first)}..{plain(last)}/{plain(step)}"


def _advice(options: ApcOptions, scale: str, **changes: str) -> Message:
    """A new cut runs as it stands unless other options name the old groups, or do not go with it."""
    named = [name for option in ("reference", "equal", "attribute") for name, _ in options.named(option)]
    suits = not {scale, "cohort"}.intersection(named) and not (scale == "age" and options.standard is not None)
    try:
        replace(options, **changes)  # type: ignore[arg-type]
    except OptionError:
        suits = False
    if suits:
        return Message("Use {cut}.", cut=remedy(**changes))
    return Message("Use {cut}, and change the other options to suit.", cut=Mention(changes))


def _remedy(options: ApcOptions, name: str, variable: Variable, spread: Spread) -> Message:
    """A cut is offered only once it has passed the same check."""
    column, edges, grain = variable.column, variable.edges, _grain(spread)
    step, (low, high) = max(commonest(np.diff(edges)), grain), spread.values[[0, -1]]
    start = low if name == "period" else low - (low - edges[0]) % step
    whole = (high + grain - start) / step
    for count in dict.fromkeys([int(np.ceil(whole - 1e-9)), int(whole + 1e-9)]):
        end, wider = start + count * step, (start + step * np.arange(1, count)).tolist()
        kept = spread.values < end
        within = spread._replace(values=spread.values[kept], weights=spread.weights[kept])
        if count >= 3 and not _misplaced(name, _groups(wider, within)).any():
            cut = {name: _cut(column, wider[0], wider[-1], step)}
            if kept.all():
                return _advice(options, name, **cut)
            return _advice(options, name, **cut, where=f"{column_text(column)} < {plain(end)}")
    if high - low < 2 * grain:
        return Message("There are too few years to group.")
    return _advice(options, name, **{name: _cut(column, low + grain, high, grain)}, method="spline")


def _described(name: str, variable: Variable, spread: Spread, groups: _Placed, i: int) -> str:
    own = spread.values[np.searchsorted(variable.edges, spread.values + 1e-9, side="right") == groups.numbers[i]]
    unit, about = unit_of(variable.edges), "" if spread.exact else "about "
    last = own[-1] + _grain(spread) - unit if name == "age" else own[-1]  # in a table, 45 stands for 45 to 49
    real, placed = (
        plain(low) if low == high else f"{plain(low)} to {plain(high)}"
        for low, high in ((own[0], last), (groups.lows[i], groups.lows[i] + groups.widths[i] - unit))
    )
    label = variable.labels()[groups.numbers[i]]
    if real == placed:
        mean = np.average(own, weights=spread.weights[np.isin(spread.values, own)])
        return f"{label!r} holds {real} unevenly, with a mean of {mean:.1f}"
    return f"{label!r} holds {about}{real} but is placed as if it held {placed}"


def _of_located(options: ApcOptions, name: str, variable: Variable, spread: Spread) -> Iterator[Notice]:
    groups = _groups(variable.edges, spread)
    if len(wrong := np.flatnonzero(_misplaced(name, groups))):
        described = "; ".join(_described(name, variable, spread, groups, i) for i in wrong[:4])
        yield Notice(
            "misplaced-group",
            "The {scale} group {groups}. {harm} {advice}",
            scale=name,
            groups=described,
            harm=_HARM[name],
            advice=_remedy(options, name, variable, spread),
        )


def _of_events(variable: Variable, exposure: Spread, events: Spread) -> Iterator[Notice]:
    """A population given for every fifth year stands for the years around it, so the events may reach that far."""
    column, (low, high) = variable.column, exposure.values[[0, -1]]
    slack = _grain(exposure) - unit_of(variable.edges) / 2
    ends = (events.values < low - slack, low), (events.values > high + slack, high)
    for outside, end in ends if not exposure.labelled else ():
        number = int(np.searchsorted(variable.edges, end + 1e-9, side="right"))
        own = np.searchsorted(variable.edges, events.values + 1e-9, side="right") == number
        if events.weights[own & outside].sum() > 0.05 * events.weights[own].sum():
            first, last = map(plain, events.values[own][[0, -1]])
            latest = high + _grain(exposure) - unit_of(variable.edges)
            yield Notice(
                "events-beyond-exposure",
                "The period group {group!r} holds events of {first} to {last}, and the exposure covers only {low} to "
                "{high}, so its rates are too high. Add {shared}.",
                group=variable.labels()[number],
                first=first,
                last=last,
                low=plain(low),
                high=plain(high),
                shared=remedy(where=f"{plain(low)} <= {column_text(column)} <= {plain(latest)}"),
            )


def _of_labels(period: Scale, exposure: Floats) -> Iterator[Notice]:
    """Judge open groups that are known only by their labels. Exposure changes slowly, so it tells their length."""
    is_open = np.array([span is not None and np.isinf(span.high - span.low) for span in map(span_of, period.labels)])
    closed = exposure[~is_open]
    for i in np.flatnonzero(is_open) if len(closed) and closed.all() else ():
        if not 0.5 * closed.min() <= exposure[i] <= 1.75 * closed.max():
            times = exposure[i] / closed[0 if i == 0 else -1]
            yield Notice(
                "open-period-group",
                "The period group {group!r} has {times:.2g} times the exposure of its neighbour, so it seems to hold "
                "{compared} years, but it is placed as if it were as wide. {harm} Count the records again in groups of "
                "equal length, or add {leave_out}.",
                group=period.labels[i],
                times=times,
                compared="more" if times > 1 else "fewer",
                harm=_HARM["period"],
                leave_out=remedy(where=excluding(period.column, [period.labels[i]])),
            )


def spacing_notices(
    options: ApcOptions,
    variables: Mapping[str, Variable],
    spreads: Sequence[Mapping[Variable, Spread]],
    period: Scale,
    exposure: Floats,
) -> list[Notice]:
    """Check the groups of age and period, given the `spreads` of each source and the `exposure` of each period."""
    known = {name: own for name, v in variables.items() if (own := spreads[0].get(v)) and len(own.values)}
    found = {name: list(_of_located(options, name, variables[name], spread)) for name, spread in known.items()}
    notices = [notice for some in found.values() for notice in some]
    if "period" in known and len(spreads) > 1:
        notices += _of_events(variables["period"], known["period"], spreads[1][variables["period"]])
    if "period" not in known or (known["period"].labelled and not found["period"]):
        notices += _of_labels(period, exposure)
    return notices
