"""Sentences that name options, and so read differently on the command line, in Python and in a study file."""

import json
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from typing import Any

from jaxapc.errors import JaxapcError, listing, number, plural, shell_word

FIELD = re.compile(r"\{([^{}]+)\}")
_LIST = re.compile(r"(?P<quoted>quoted )?list( (?P<most>\d+))?")


class Style(Enum):
    """A style is a way to write options: as flags, as Python's keywords or as a study's keys."""

    FLAGS = "--time-unit days"
    KEYWORDS = 'time_unit="days"'
    KEYS = 'time_unit = "days"'


@dataclass(frozen=True)
class Mention:
    """A mention names options within a message, by their keywords.

    A value of None names the option alone, and a list repeats its flag.
    """

    options: Mapping[str, Any]
    is_remedy: bool = False

    def text(self, style: Style) -> str:
        shown = self.options
        if self.is_remedy:  # the sentence around it says which options are to be left out
            shown = {name: value for name, value in shown.items() if value is not None} or shown
        if style is Style.FLAGS:
            return " ".join(_as_flag(name, value) for name, value in shown.items())
        return ", ".join(_as_keyword(name, value, style) for name, value in shown.items())

    def __str__(self) -> str:
        return self.text(Style.FLAGS)


def mention(name: str, value: Any = None) -> Mention:
    """Name an option whose name or value is known only at run time."""
    return Mention({name: _unboxed(value)})


def remedy(**options: Any) -> Mention:
    """Advise options that put a matter right if they are given as they stand.

    Conditions, formulas and codes for unknown add to the user's own. Other options replace them, and None removes one.
    """
    return Mention({name: _unboxed(value) for name, value in options.items()}, is_remedy=True)


def _unboxed(value: Any) -> Any:
    """Return NumPy's scalars and arrays as Python's own values, and an iterator as a list."""
    if isinstance(value, list | Iterator):
        return [_unboxed(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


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


def written_mention(field: str) -> Mention:
    """Read `--time-unit days` or `--by`."""
    flag, *values = shlex.split(field)
    typed = [json.loads(value) if re.fullmatch(r"(0|[1-9]\d*)(\.\d+)?", value) else value for value in values]
    return mention(flag.removeprefix("--").replace("-", "_"), *typed)


def _formatted(value: Any, form: str) -> str:
    if listed := _LIST.fullmatch(form):
        return listing(map(repr, value) if listed["quoted"] else value, int(listed["most"] or 8))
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
    """A message is a template with its facts filled in. It is the argument of any error that names an option.

    The template is a constant. Whatever comes from the user or the data is a fact:

        {column}, {column!r}, {share:.1%}   as str.format gives them
        {births:number}                     1,204
        {deaths:# event}                    1 event; 3 events. A list stands for its length.
        {levels:list}                       a, b, c and 4 more. {levels:list 3} shows three, and not eight.
        {levels:quoted list}                'a', 'b', 'c' and 4 more
        {levels:is|are}                     the first word for one, and the second for any other number
        {--by}, {--time-unit days}          an option, in the reader's style
        {advice}                            a fact that is a `remedy`, a `mention` or another message

    A fact that the template does not use is kept all the same, for programs to read.
    """

    def __init__(self, template: str, /, **facts: Any) -> None:
        self.facts = {name: _unboxed(value) for name, value in facts.items()}
        self.templates = [template]  # with those of the messages inside it. They are equal in like messages.
        self.parts: list[str | Mention] = []
        for place, piece in enumerate(FIELD.split(template)):
            is_field = place % 2 == 1
            self.parts += self._filled(piece) if is_field else [piece]

    def _filled(self, field: str) -> list[str | Mention]:
        if field.startswith("--"):
            return [written_mention(field)]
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
    """Return what an error says, for use inside another message."""
    if error.args and isinstance(error.args[0], Message):
        return error.args[0]
    message = Message("{text}", text=str(error))
    message.templates = [str(error)]
    return message


def joined(sentences: Iterable[Message | str], separator: str = " ") -> Message:
    """Make one message of several."""
    whole = Message("")
    for place, sentence in enumerate(sentences):
        if place:
            whole.parts.append(separator)
        if isinstance(sentence, str):
            whole.parts.append(sentence)
            whole.templates.append(sentence)
        else:
            whole.parts += sentence.parts
            whole.templates += sentence.templates
            whole.facts = sentence.facts | whole.facts
    return whole


@contextmanager
def worded_as(style: Style) -> Iterator[None]:
    """Give an error that leaves the block a plain string for its argument, with options written in this style."""
    try:
        yield
    except JaxapcError as error:
        error.args = (message_of(error).text(style),)
        raise
