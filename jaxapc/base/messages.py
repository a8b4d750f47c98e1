"""Sentences that name options, and so read differently on the command line, in Python and in a study file."""

import json
import re
import shlex
from collections.abc import Mapping, Sized
from dataclasses import dataclass
from enum import Enum
from typing import Any

from jaxapc.errors import listing, number, plural, shell_word

_FIELD = re.compile(r"\{([^{}]+)\}")


class Style(Enum):
    """How options are written."""

    FLAGS = "--time-unit days"
    KEYWORDS = 'time_unit="days"'
    KEYS = 'time_unit = "days"'


@dataclass(frozen=True)
class Mention:
    """Options in a sentence, by keyword. A value of None names the option alone, and a list repeats its flag."""

    options: Mapping[str, Any]
    is_remedy: bool = False

    def text(self, style: Style) -> str:
        if style is Style.FLAGS:
            return " ".join(_as_flag(name, value) for name, value in self.options.items())
        return ", ".join(_as_keyword(name, value, style) for name, value in self.options.items())


def mention(name: str, value: Any = None) -> Mention:
    """An option whose name or value is known only at run time."""
    return Mention({name: value})


def remedy(**options: Any) -> Mention:
    """Options that put a matter right if they are given as they stand. Those that can be repeated are added."""
    return Mention(options, is_remedy=True)


def _as_flag(name: str, value: Any) -> str:
    flag = name.replace("_", "-")
    if value is None or value is True:
        return f"--{flag}"
    if value is False:
        return f"--no-{flag}"
    values = value if isinstance(value, list) else [value]
    return " ".join(f"--{flag} {shell_word(str(each))}" for each in values)


def _as_keyword(name: str, value: Any, style: Style) -> str:
    literal = json.dumps(value, ensure_ascii=False)
    if style is Style.KEYS:
        return f"'{name}'" if value is None else f"{name} = {literal}"
    if value is None:
        return f"`{name}`"
    return f"{name}={value if isinstance(value, bool) else literal}"


def _typed_mention(field: str) -> Mention:
    """Read `--time-unit days` or `--by`."""
    flag, *values = shlex.split(field)
    typed = [json.loads(value) if re.fullmatch(r"(0|[1-9]\d*)(\.\d+)?", value) else value for value in values]
    return mention(flag.removeprefix("--").replace("-", "_"), *typed)


def _formatted(value: Any, form: str) -> str:
    if form == "list":
        return listing(value)
    if form == "number":
        return number(value)
    if form.startswith("# "):
        return plural(len(value) if isinstance(value, Sized) else value, form.removeprefix("# "))
    if "|" in form:
        singular, several = form.split("|")
        count = len(value) if isinstance(value, Sized) else value
        return singular if count == 1 else several
    return format(value, form)


class Message:
    """A template with its facts filled in. It is the argument of any error that names an option.

    The template is a constant. Whatever comes from the user or the data is a fact:

        {column}, {column!r}, {share:.1%}   as str.format gives them
        {births:number}                     1,204
        {deaths:# event}                    1 event; 3 events. A list stands for its length.
        {levels:list}                       a, b, c and 4 more
        {levels:is|are}                     the first word for one, and the second for any other number
        {--by}, {--time-unit days}          an option, in the reader's style
        {advice}                            a fact that is a `remedy`, a `mention` or another message
    """

    def __init__(self, template: str, /, **facts: Any) -> None:
        self.facts = facts
        self.templates = [template]  # with those of the messages inside it. They are equal in like messages.
        self.parts: list[str | Mention] = []
        for place, piece in enumerate(_FIELD.split(template)):
            is_field = place % 2 == 1
            self.parts += self._filled(piece) if is_field else [piece]

    def _filled(self, field: str) -> list[str | Mention]:
        if field.startswith("--"):
            return [_typed_mention(field)]
        if field.endswith("!r"):
            return [repr(self.facts[field.removesuffix("!r")])]
        name, _, form = field.partition(":")
        value = self.facts[name]
        if isinstance(value, Message):
            self.templates += value.templates
            return value.parts
        return [value if isinstance(value, Mention) else _formatted(value, form)]

    def text(self, style: Style) -> str:
        return "".join(part if isinstance(part, str) else part.text(style) for part in self.parts)

    def __str__(self) -> str:
        return self.text(Style.FLAGS)

    def __repr__(self) -> str:
        return repr(str(self))


def message_of(error: BaseException) -> Message:
    """What an error says, for use inside another message."""
    if error.args and isinstance(error.args[0], Message):
        return error.args[0]
    message = Message("{text}", text=str(error))
    message.templates = [str(error)]
    return message
