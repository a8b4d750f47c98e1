"""Read assumptions such as `period trend does not rise` and `age never falls from 30`."""

import math
import re
from typing import NamedTuple

from jaxapc.base.messages import Message, mention
from jaxapc.errors import OptionError

_N = r"(-?\d*\.?\d+(?:e-?\d+)?)"
_SCALE = r"(?:the )?(age|period|cohort)(?: effects?)?"
_RANGE = rf"(?: from {_N})?(?: to {_N})?"
_TREND = re.compile(rf"{_SCALE} (?:trend|slope) ?(?:([<>])=? ?{_N}|does not (rise|fall)){_RANGE}")
_MONOTONE = re.compile(rf"{_SCALE} never (rise|fall)s?{_RANGE}")


class Assumption(NamedTuple):
    """sign * slope <= sign * limit, for the trend from `start` to `end` or for each step between them."""

    text: str
    scale: str
    every_step: bool
    sign: int
    limit: float
    start: float
    end: float


def parse_assumption(text: str) -> Assumption:
    words = " ".join(text.lower().split())
    if match := _TREND.fullmatch(words):
        scale, operator, limit, verb, start, end = match.groups()
    elif match := _MONOTONE.fullmatch(words):
        (scale, verb, start, end), operator, limit = match.groups(), None, None
    else:
        raise OptionError(
            Message(
                "Cannot read {given}. Write it like 'period trend does not rise', 'cohort trend >= -0.01' "
                "or 'age never falls from 30 to 45'.",
                given=mention("assume", text),
            )
        )
    sign = 1 if operator == "<" or verb == "rise" else -1
    ends = float(start or -math.inf), float(end or math.inf)
    return Assumption(text, scale, match.re is _MONOTONE, sign, float(limit or 0), *ends)
