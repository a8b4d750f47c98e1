"""How options are declared.

Each command is one frozen dataclass. Its fields are at once the keyword arguments of the public function, the flags
of the command and the keys of a study file. A field's annotation carries its kind and its help text.
"""

import dataclasses
import functools
import inspect
import math
import numbers
import os
import re
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pyarrow.compute as pc

from jaxapc.base.messages import Message, mention
from jaxapc.errors import OptionError, shell_word, suggestion
from jaxapc.language.variables import number_list


class Kind(NamedTuple):
    placeholder: str  # in --help; empty for an option that only Python can give
    parse: Callable[[str], Any] = str
    accepts: tuple[type, ...] = (str,)
    repeatable: bool = False
    least: float | None = None


Test: TypeAlias = str | pc.Expression
_TESTS = (str, pc.Expression)

Sources: TypeAlias = Annotated[Any, Kind("SOURCE", accepts=(object,), repeatable=True)]
OneVariable: TypeAlias = Annotated[str, Kind("VARIABLE")]
MaybeVariable: TypeAlias = Annotated[str | None, Kind("VARIABLE")]
Variables: TypeAlias = Annotated[str | Sequence[str] | None, Kind("VARIABLE", repeatable=True)]
ColumnName: TypeAlias = Annotated[str | None, Kind("COLUMN")]
ColumnNames: TypeAlias = Annotated[str | Sequence[str] | None, Kind("COLUMN", repeatable=True)]
Name: TypeAlias = Annotated[str | None, Kind("NAME")]
Conditions: TypeAlias = Annotated[Test | Sequence[Test] | None, Kind("CONDITION", accepts=_TESTS, repeatable=True)]
Events: TypeAlias = Annotated[
    Test | Sequence[Test] | Mapping[str, Test] | None, Kind("EVENT", accepts=(*_TESTS, Mapping), repeatable=True)
]
Assignments: TypeAlias = Annotated[
    str | Sequence[str] | Mapping[str, Any] | None, Kind("NAME=VALUES", accepts=(str, Mapping), repeatable=True)
]
Positive: TypeAlias = Annotated[int | None, Kind("N", int, (numbers.Integral,), least=1)]
Whole: TypeAlias = Annotated[int, Kind("N", int, (numbers.Integral,), least=0)]
Number: TypeAlias = Annotated[float | None, Kind("NUMBER", float, (numbers.Real,))]
Numbers: TypeAlias = Annotated[
    str | float | Sequence[float | str] | None, Kind("NUMBERS", str, (str, numbers.Real), True)
]
Definitions: TypeAlias = Annotated[
    str | Sequence[str] | Mapping[str, str] | None, Kind("NAME=FORMULA", accepts=(str, Mapping), repeatable=True)
]
Texts: TypeAlias = Annotated[str | Sequence[str] | None, Kind("TEXT", repeatable=True)]
Switch: TypeAlias = Annotated[bool, Kind("SWITCH", accepts=(bool,))]
OutPath: TypeAlias = Annotated[str | os.PathLike[str] | None, Kind("PATH", accepts=(str, os.PathLike))]
DeviceName: TypeAlias = Annotated[
    Literal["auto", "cpu", "gpu"], "Where the computing is done. auto takes a GPU if there is one."
]


class Option(NamedTuple):
    name: str
    kind: Kind
    help: str
    default: Any  # dataclasses.MISSING if the option is required
    choices: tuple[str, ...]
    positional: bool

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    def coerced(self, value: object) -> object:
        """Return a whole float as an int where the option takes one, since R's 20 arrives as 20.0."""
        if self.kind.parse is int and isinstance(value, float) and value.is_integer():
            return int(value)
        return value

    def check(self, value: object) -> None:
        if value is None and self.default is None:
            return
        if self.choices and not (isinstance(value, str) and value in self.choices):
            raise OptionError(
                Message(
                    "{option} cannot be {value!r}. {hint}",
                    option=mention(self.name),
                    value=value,
                    hint=suggestion(str(value), self.choices),
                )
            )
        for item in as_list(value) if self.kind.repeatable else [value]:
            stray_switch = isinstance(item, bool) and self.kind.parse in (int, float)
            if (
                not isinstance(item, self.kind.accepts)
                or stray_switch
                or (isinstance(item, float) and not math.isfinite(item))
            ):
                raise OptionError(
                    Message(
                        "{option} cannot be {value!r}. {help}", option=mention(self.name), value=item, help=self.help
                    )
                )
            if self.kind.least is not None and not typing.cast(float, item) >= self.kind.least:
                raise OptionError(
                    Message(
                        "{option} must be at least {least}, not {value!r}.",
                        option=mention(self.name),
                        least=self.kind.least,
                        value=item,
                    )
                )


def options_of(declaration: type) -> tuple[Option, ...]:
    """List a command's options: the source first, then its own, then those that it shares with others."""
    return _options_of(declaration)


@functools.cache
def _options_of(declaration: type) -> tuple[Option, ...]:
    found = []
    for field in dataclasses.fields(declaration):
        base, *notes = typing.get_args(field.type)
        literals = [t for t in (base, *typing.get_args(base)) if typing.get_origin(t) is Literal]
        choices = typing.get_args(literals[0]) if literals else ()
        kind = next((note for note in reversed(notes) if isinstance(note, Kind)), Kind("|".join(choices)))
        found.append(Option(field.name, kind, notes[-1], field.default, choices, not field.kw_only))
    order = [name for owner in declaration.__mro__ for name in inspect.get_annotations(owner)]
    return tuple(sorted(found, key=lambda option: (not option.positional, order.index(option.name))))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Options are plain data. Every value is checked against its declared kind, before any data are read."""

    def __post_init__(self) -> None:
        for option in options_of(type(self)):
            value = option.coerced(getattr(self, option.name))
            option.check(value)
            object.__setattr__(self, option.name, value)

    def settings(self) -> dict[str, Any]:
        """Return the options as JSON can hold them."""
        shown = [option for option in options_of(type(self)) if option.kind.placeholder]
        return {o.name: _as_json(getattr(self, o.name), o.kind.placeholder != "SOURCE") for o in shown}


def refusal(declaration: object, name: str) -> str | None:
    """Say why a command lacks an option that others have, if its `refuses` says so."""
    reasons: Mapping[str, str] = getattr(declaration, "refuses", {})
    return reasons.get(name)


def _as_json(value: object, mappings: bool = True) -> Any:
    """Return an option's value in a form that JSON can hold.

    Records held in memory are named by their type, never copied.
    """
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_as_json(item, mappings) for item in value]
    if isinstance(value, os.PathLike | pc.Expression):
        return str(value)
    if isinstance(value, Mapping) and mappings:
        return {str(key): _as_json(item) for key, item in value.items()}
    return f"<{type(value).__name__}>"


def as_list(value: object) -> list[Any]:
    if value is None:
        return []
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return list(value.tolist())
    return list(value) if isinstance(value, list | tuple | range) else [value]


def numbers_of(value: Numbers, option: str) -> list[float]:
    """Read `0,1,24`, `0..168/24` or a list of numbers."""
    found: list[float] = []
    for item in as_list(value):
        try:
            found += map(float, number_list(item)) if isinstance(item, str) else [float(item)]
        except (ArithmeticError, ValueError):
            raise OptionError(
                Message(
                    "Cannot read {option} {item!r}. Write numbers like 0,1,24 or 0..168/24.",
                    option=mention(option),
                    item=item,
                )
            ) from None
    if not all(map(math.isfinite, found)):
        raise OptionError(Message("{option} takes finite numbers.", option=mention(option)))
    return found


def _items(text: str) -> list[str]:
    """Split at commas, but for those in a quoted item."""
    found = re.findall(r"""\s*(?:'([^']*)'\s*|"([^"]*)"\s*|([^,]*))(?:,|$)""", text + ",")[:-1]
    return ["".join(groups).strip() for groups in found]


def assignments(value: Assignments, option: str, example: str) -> list[tuple[str, list[str]]]:
    """Read `name=a,b` texts, or a mapping of names to values, as (name, values) pairs."""
    pairs = []
    for item in as_list(value):
        if isinstance(item, Mapping):
            pairs += [(str(name), [str(v) for v in as_list(given)]) for name, given in item.items()]
            continue
        name, equals, given = item.partition("=")
        if not (equals and name.strip() and given.strip()):
            raise OptionError(
                Message(
                    "Cannot read {option} {item!r}. Write it like {example}.",
                    option=mention(option),
                    item=item,
                    example=mention(option, example),
                )
            )
        pairs.append((name.strip(), _items(given)))
    return pairs


def command_line(command: str, options: Options) -> str:
    """Return the command that gives the same options."""
    words = ["jaxapc", command]
    settings = options.settings()
    for option in options_of(type(options)):
        value = settings.get(option.name, option.default)
        if value == option.default:
            continue
        if isinstance(value, bool):
            words.append(option.flag if value else option.flag.replace("--", "--no-"))
            continue
        mark = ": " if option.name == "event" else "="
        for item in as_list(value):
            pairs = item.items() if isinstance(item, dict) else ()
            for text in [f"{name}{mark}{','.join(map(str, as_list(given)))}" for name, given in pairs] or [str(item)]:
                flagged = [f"{option.flag}={text}"] if text.startswith("-") else [option.flag, text]
                words += [text] if option.positional else flagged
    return " ".join(map(shell_word, words))
