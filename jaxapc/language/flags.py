"""Messages are written with flags. This rewords them for Python, which has keywords, and for study files."""

import json
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxapc.errors import from_shell_word
from jaxapc.language.options import Option

_FLAG = re.compile(r"(?<![^\s(])--[a-z]+(?:-[a-z]+)*(?![\w/=-]|\.\w)")
_IN_COMMAND = re.compile(
    r"jaxapc [a-z]+ (?:--\S+ (?:\S*[^\s.,;] )?)*$"
)  # a whole command is for the shell, and is kept
_SHELL_WORD = re.compile(r""" ((?:"[^"]*"|'[^']*'|[^\s"'])+)""")
_JOINING = "a|after|again|alone|and|as|at|for|go|if|in|instead|is|it|of|on|or|so|the|then|there|to|too|which|with"
_ADVICE = re.compile(r"(?i)(?:\b(?:add|and|as in|by|give|like|or|out|try|use|with|without|write)|:) $")
_ENDS_ADVICE = re.compile(rf"$|[.,;:)?]| --| (?:{_JOINING})\b(?<! a)(?<! the)")


class _Mention(NamedTuple):
    name: str
    values: list[str | bool]  # each as it is written in both Python and TOML, but for True and False
    start: int
    end: int


def _literal(option: Option, text: str) -> str:
    is_number = option.kind.parse in (int, float) and re.fullmatch(r"-?\d+(\.\d+)?(e[-+]?\d+)?", text)
    return text if is_number else json.dumps(text, ensure_ascii=False)


def _value(option: Option, message: str, flag: re.Match[str], in_a_row: bool) -> str:
    """The shell word after a flag, if that is its value and not the rest of a sentence."""
    if not (found := _SHELL_WORD.match(message, flag.end())) or found[1].startswith("--"):
        return ""
    word = found[1] if found[1].endswith("...") else re.sub(r"\)?[.,;:?]?$", "", found[1])
    if not re.fullmatch(r"[a-z]+", word) or word in option.choices or word == "diagonal":
        return word
    if option.choices or option.kind.parse is not str or re.fullmatch(_JOINING, word):
        return ""
    # A plain word may be a column's name, as in "give --event deaths.", or a verb, as in "that --event picks."
    is_advice = in_a_row or _ADVICE.search(message, 0, flag.start())
    return word if is_advice and _ENDS_ADVICE.match(message, flag.end() + 1 + len(word)) else ""


def _mentions(message: str, options: Iterable[Option]) -> list[_Mention]:
    by_flag = {option.flag: option for option in options}
    by_flag |= {flag.replace("--", "--no-"): option for flag, option in by_flag.items() if option.default is True}
    found: list[_Mention] = []
    for flag in _FLAG.finditer(message):
        last = found[-1] if found else None
        if flag[0] not in by_flag or (last and flag.start() < last.end) or _IN_COMMAND.search(message, 0, flag.start()):
            continue
        option, end = by_flag[flag[0]], flag.end()
        in_a_row = last is not None and flag.start() == last.end + 1
        values: list[str | bool] = []
        if isinstance(option.default, bool):
            values = [flag[0] == option.flag]
        elif word := _value(option, message, flag, in_a_row):
            values, end = [_literal(option, from_shell_word(word))], end + 1 + len(word)
        if last and in_a_row and last.name == option.name and last.values and values:
            found[-1] = last._replace(values=last.values + values, end=end)
        else:
            found.append(_Mention(option.name, values, flag.start(), end))
    return found


def _reworded(message: str, options: Iterable[Option], bare: str, given: str, switch: Callable[[bool], str]) -> str:
    parts, done = [], 0
    for name, values, start, end in _mentions(message, options):
        between = message[done:start]
        parts.append(", " if done and between == " " else between)
        texts = [value if isinstance(value, str) else switch(value) for value in values]
        value = texts[0] if len(texts) == 1 else f"[{', '.join(texts)}]"
        parts.append(given.format(name, value) if texts else bare.format(name))
        done = end
    return "".join(parts) + message[done:]


def with_keywords(message: str, options: Iterable[Option]) -> str:
    """`give --time-unit days, or leave out --at` becomes ``give time_unit="days", or leave out `at` ``."""
    return _reworded(message, options, "`{}`", "{}={}", str)


def with_keys(message: str, options: Iterable[Option]) -> str:
    """The same becomes `give time_unit = "days", or leave out 'at'`."""
    return _reworded(message, options, "'{}'", "{} = {}", json.dumps)
