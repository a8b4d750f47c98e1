"""The limits and ticks of a figure's axes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, Locator, MaxNLocator, NullLocator

from jaxapc.base.arrays import Floats
from jaxapc.results.figure_layout import Panel, inert, text_width

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_MOST_TICKS = 7
_VAGUE_FOLD = 1000  # an interval's upper end over its lower
_BAND_ROOM, _WHISKER_ROOM = 0.4, 1.0  # beyond the estimates, as a share of their range


@lru_cache(maxsize=1024)
def _round_numbers(low: float, high: float, log: bool, whole: bool) -> list[float]:
    def inside(ticks: Any) -> list[float]:
        slack = 1e-9 * (low if log else high - low)
        return [float(tick) for tick in ticks if low - slack <= tick <= high + slack]

    if log and low > 0 and high > 2.5 * low:
        powers = np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for steps in [(1,)] if low < 1e-4 and high > 30 * low else [(1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)]:
            if len(ticks := inside(np.outer(10.0**powers, steps).ravel())) <= _MOST_TICKS:
                return ticks
        return inside(10.0 ** powers[powers % math.ceil(len(ticks) / _MOST_TICKS) == 0])
    return inside(MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole).tick_values(low, high))


class RoundTicks(Locator):
    """This places a few round numbers, and none out of view, since every tick is five artists.

    A log axis reads 0.5, 1, 2.
    """

    def __init__(self, log: bool = False, whole: bool = False) -> None:
        self.log, self.whole = log, whole

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        return _round_numbers(low, high, self.log, self.whole)


class PlainNumbers(Formatter):
    """This writes ticks without an offset or `1e-05`. Even steps have equal decimals, and years no comma."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        sizes = [abs(value) for value in values if abs(value) > 1e-12 * max(map(abs, values))] or [1]
        if min(sizes) < 1e-4 * 0.99 or max(sizes) > 1e7:
            return [_as_power(value) if abs(value) >= min(sizes) else "0" for value in values]
        comma = "," if max(sizes) >= 10_000 else ""
        decimals = [len(f"{value:.8f}".rstrip("0").partition(".")[2]) for value in values]
        if len(values) > 2 and math.isclose(values[1] - values[0], values[-1] - values[-2]):
            decimals = [max(decimals)] * len(values)
        return [self.fix_minus(f"{round(v, 8) + 0:{comma}.{d}f}") for v, d in zip(values, decimals, strict=True)]


def _as_power(value: float) -> str:
    digits, power = f"{value:.3e}".split("e")
    factor = "" if float(digits) == 1 else f"{float(digits):g}\N{MULTIPLICATION SIGN}"
    return f"{factor}10{str(int(power)).translate(_SUPERSCRIPTS)}"


def round_ticks(axis: Axis, log: bool = False, whole: bool = False) -> None:
    axis.set_major_locator(RoundTicks(log, whole))
    axis.set_major_formatter(PlainNumbers())
    axis.set_minor_locator(NullLocator())


def named_ticks(panel: Panel, places: Any, names: Sequence[str]) -> None:
    """Label the foot with every name, or every second or third, so that none touches the next."""
    places, names = np.asarray(places, float), [inert(name, 14) for name in names]
    widths = np.array([text_width(name) for name in names])
    low, high = panel.get_xlim()
    inches = places * panel.inches[0] / (high - low)
    step = 1
    while (np.diff(inches[::step]) < (widths[::step][1:] + widths[::step][:-1]) / 2 + 0.06).any():
        step += 1
    panel.set_xticks(places[::step], names[::step])


def limits_of(
    estimates: Floats, log: bool, including: Sequence[float] = (), room: float = _BAND_ROOM
) -> tuple[float, float]:
    """Return the range of the estimates, with some room for their intervals. `estimates` has the three as rows.

    On a log axis, one whose interval spans several powers of ten says next to nothing, and does not count.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        middle, low, high = np.log(estimates) if log else estimates
        fixed = np.log(including) if log else np.asarray(including, float)
        known, width = np.isfinite(middle), high - low
    vague = width > (math.log(_VAGUE_FOLD) if log else np.inf)
    if (known & ~vague).any():
        known &= ~vague
    if not len(core := np.concatenate([middle[known], fixed])):
        return (0.5, 2) if log else (0, 1)
    widths = width[known & np.isfinite(width) & (width > 0)]
    reach = max(room * np.ptp(core), np.median(widths) if len(widths) else 0)
    ends = np.concatenate([core, low[known], high[known]])
    bottom, top = max(np.nanmin(ends), core.min() - reach), min(np.nanmax(ends), core.max() + reach)
    size = max(abs(top), 1) if log else abs(top)
    if top - bottom > 1e-9 * size:
        pad = 0.05 * (top - bottom)
    elif log:  # all the values are the same
        pad = 0.1
    else:
        pad = 0.1 * (size or 1)
    bottom, top = bottom - pad, top + pad
    return (math.exp(max(bottom, -600)), math.exp(min(top, 600))) if log else (bottom, top)


def value_axis(
    panels: Sequence[Panel],
    label: str,
    *,
    log: bool = False,
    null: float | None = None,
    from_zero: bool = False,
    limits: tuple[float, float] | None = None,
    along: Literal["x", "y"] = "y",
) -> None:
    """Call after drawing. The panels get one scale, named at the left of each row, and a line at `null`."""
    if limits is None:
        estimates = np.hstack([np.empty((3, 0)), *(each for panel in panels for each in panel.estimates)])
        including = [value for value in (null, 0 if from_zero else None) if value is not None]
        limits = limits_of(estimates, log, including, _WHISKER_ROOM if along == "x" else _BAND_ROOM)
    low, high = 0 if from_zero else limits[0], limits[1]
    for panel in panels:
        axis = panel.xaxis if along == "x" else panel.yaxis
        panel.set(**{f"{along}lim": (low, high)})
        if log:
            (panel.set_xscale if along == "x" else panel.set_yscale)("log", nonpositive="clip")
            round_ticks(axis, log=True)
        if null is not None:
            (panel.axvline if along == "x" else panel.axhline)(null, color="#555555", linewidth=0.8, zorder=1.5)
        if along == "x" or panel is panels[0] or panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axis.set_label_text(f"{label}, log scale" if log else label)
        else:
            panel.tick_params(axis="y", labelleft=False)


def ratio_axis(panels: Sequence[Panel], label: str, along: Literal["x", "y"] = "y") -> None:
    """Make an axis logarithmic, so that halving and doubling look alike, with a line at 1."""
    value_axis(panels, label, log=True, null=1, along=along)


def mark_beyond(panel: Panel, values: Floats, rows: Floats, colour: Any) -> None:
    """Draw arrowheads where estimates or the ends of their whiskers lie left or right of the panel."""
    low, high = panel.get_xlim()
    for edge, beyond, marker in ((low, values < low, "<"), (high, values > high, ">")):
        if len(at := rows[beyond.any(axis=0)]):
            panel.plot(np.full(len(at), edge), at, marker, color=colour, markersize=4, clip_on=False)
