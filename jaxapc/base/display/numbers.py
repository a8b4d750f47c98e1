"""Numbers as a journal prints them."""

import math
from collections.abc import Iterable, Sequence
from statistics import median, median_low
from typing import TypeAlias

ABSENT = "-"
_MOST_DECIMALS = 8
_NOTHING = 1e-11  # what rounding leaves of a zero

Estimate: TypeAlias = tuple[float, float, float]  # with its lower and upper limit


def decimals_for(values: Iterable[float]) -> int:
    """Return enough decimals for three significant digits in a typical value, and for two in small
    ones within reason.
    """
    sizes = [abs(value) for value in values if math.isfinite(value) and abs(value) > _NOTHING]
    if not sizes:
        return 2
    typical, least = (math.floor(math.log10(size)) for size in (median(sizes), min(sizes)))
    return min(max(2 - typical, min(1 - least, 3 - typical), 0), _MOST_DECIMALS)


def fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return ABSENT
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    return f"{value:.1e}" if abs(value) >= 1e12 else f"{value if abs(value) > _NOTHING else 0:,.{decimals}f}"


def count_text(value: float) -> str:
    """Write a count as text. A weighted count below 1,000 keeps one decimal if it is not whole."""
    return fixed(value, 0 if abs(value) >= 1000 or float(value).is_integer() else 1)


def resolving(estimates: Sequence[Estimate], decimals: int, most: int = 1) -> int:
    """Return up to `most` more decimals, until no estimate looks equal to one of its limits."""

    def blurred(places: int) -> bool:
        pairs = (pair for middle, low, high in estimates for pair in ((low, middle), (middle, high)))
        return any(upper - lower > _NOTHING and fixed(lower, places) == fixed(upper, places) for lower, upper in pairs)

    return next((places for places in range(decimals, decimals + most) if not blurred(places)), decimals + most)


def decimals_of(estimates: Sequence[Estimate]) -> int:
    """Return the decimals that the values call for, but no more than two digits of a typical interval's width."""
    decimals = decimals_for([middle for middle, _, _ in estimates if middle] or [high for _, _, high in estimates])
    if widths := [high - low for _, low, high in estimates if _NOTHING < high - low < math.inf]:
        by_width = max(1 - math.floor(math.log10(median_low(widths))), 0)
        if by_width < decimals:
            return by_width
    return resolving(estimates, decimals)


def with_limits(estimate: Estimate, decimals: int, is_ratio: bool = False) -> list[str]:
    """Write an estimate and its limits, with more decimals if the limits would look equal or a ratio like zero."""
    middle, low, high = estimate
    if low > 0 and (fixed(low, decimals) == fixed(high, decimals) or round(middle, decimals) == 0):
        finer = resolving([estimate], decimals, most=4)
        if fixed(low, finer) != fixed(high, finer) or round(middle, decimals) == 0:
            decimals = finer
    if is_ratio and middle > 0 and round(middle, decimals) == 0:  # a tiny ratio is no rounding error
        return [f"{value:.1e}" for value in estimate]
    return [fixed(value, decimals) for value in estimate]


def interval_text(estimate: Estimate, decimals: int, signed: bool = False, is_ratio: bool = False) -> str:
    """Write `1.42 (1.31-1.54)`, or `-0.20 (-0.31 to -0.09)` where a hyphen could be taken for a minus."""
    texts = [fixed(value, decimals) for value in estimate] if signed else with_limits(estimate, decimals, is_ratio)
    middle, low, high = texts
    if any(map(math.isnan, estimate)):
        return middle
    return f"{middle} ({low}{' to ' if signed or '-' in low else '-'}{high})"


def p_text(p: float) -> str:
    """Write a p-value for a table. Three decimals are kept up to 0.1, so that the side of 0.05 shows."""
    if p < 0.001:
        return "<0.001"
    return ">0.99" if p > 0.99 else fixed(p, 3 if p < 0.0995 else 2)


def p_phrase(p: float) -> str:
    text = p_text(p)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"
