"""One line of the calibration table, and the bar that it must meet."""

from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import jaxapc

MOST_MISLED = 0.08  # so intervals cover at 92% or more, and tests reject 8% or fewer
MOST_FALSE_ALARMS = 0.1


class Check(NamedTuple):
    data: str
    options: str
    quantity: str
    kind: Literal["interval", "test"]
    runs: int
    wrong: float  # the share of intervals that miss the truth, or of tests that reject it
    warned: float  # the share of runs that warned
    misled: float  # the share that were wrong and did not warn
    is_sound: bool = False  # nothing is amiss in the data, so a warning is a false alarm

    @property
    def passed(self) -> bool:
        return self.misled <= MOST_MISLED and not (self.is_sound and self.warned >= MOST_FALSE_ALARMS)


def _check(
    data: str, options: str, quantity: str, kind: Literal["interval", "test"], right: ArrayLike, warned: ArrayLike
) -> Check:
    wrong, warned = np.broadcast_arrays(~np.asarray(right, bool), np.asarray(warned, bool))
    return Check(data, options, quantity, kind, len(wrong), wrong.mean(), warned.mean(), (wrong & ~warned).mean())


def coverage(
    data: str, options: str, quantity: str, truth: ArrayLike, low: ArrayLike, high: ArrayLike, warned: ArrayLike = False
) -> Check:
    """Each array has one value for each run. An interval that is missing counts as wrong."""
    return _check(data, options, quantity, "interval", np.less_equal(low, truth) & np.less_equal(truth, high), warned)


def size(data: str, options: str, quantity: str, p_values: ArrayLike, warned: ArrayLike = False) -> Check:
    """Of a test whose null hypothesis is true. A p-value that is missing counts as wrong."""
    return _check(data, options, quantity, "test", np.greater_equal(p_values, 0.05), warned)


def warned_strata(result: jaxapc.Result, codes: Collection[str] | None = None) -> set[str]:
    """The strata that have a notice with one of these codes, or with any."""
    notices = [notice for notice in result.notices if codes is None or notice.code in codes]
    return {own["stratum"] for n in notices for own in n.facts.get("strata", [n.facts]) if "stratum" in own}


def markdown(checks: Iterable[Check]) -> str:
    lines = ["| Data | Options | Quantity | Result | Warned | Wrong and silent |", "| --- " * 6 + "|"]
    for check in checks:
        result = f"covers {1 - check.wrong:.1%}" if check.kind == "interval" else f"rejects {check.wrong:.1%}"
        misled = f"{check.misled:.1%}" if check.passed else f"**{check.misled:.1%}**"
        options = f"`{check.options}`" if check.options else ""
        lines.append(f"| {check.data} | {options} | {check.quantity} | {result} | {check.warned:.0%} | {misled} |")
    return "\n".join(lines)
