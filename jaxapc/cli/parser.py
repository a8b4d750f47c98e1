"""A command's flags, made from its options."""

import argparse
import dataclasses
import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

from jaxapc.base.paths import user_path
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.options import Option, Options, options_of, refusal

FORMAT_HELP = "text prints a summary, and csv the first table. Default: text."
STRICT_HELP = "Write everything, then exit with 4 if a warning remains."


class Invocation(NamedTuple):
    """A command line holds a command's options, and two that no function or study has."""

    options: Options
    output: str  # the format to print in
    strict: bool


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def flag_of(option: Option) -> str:
    """Return an option's flag. For a switch that is on by default, that is the `--no-` flag that turns it off."""
    return option.flag.replace("--", "--no-") if option.default is True else option.flag


def help_of(option: Option) -> str:
    kind, required = option.kind, option.default is dataclasses.MISSING
    text = option.help
    if kind.repeatable and not option.positional and kind.placeholder != "NUMBERS":
        text += " Repeatable."
    if not (required or option.default is None or isinstance(option.default, bool)):
        text += f" Default: {option.default}."
    return text


def shared_heading(declaration: type[Options], option: Option) -> str | None:
    """Return an option's heading if several commands share it."""
    owner = next(c for c in declaration.__mro__ if option.name in inspect.get_annotations(c))
    return vars(owner).get("heading")


def _add(group: Any, option: Option) -> None:
    kind, required = option.kind, option.default is dataclasses.MISSING
    text = help_of(option).replace("%", "%%")
    if option.positional:
        group.add_argument(option.name, nargs="+" if kind.repeatable else None, metavar=kind.placeholder, help=text)
    elif isinstance(option.default, bool):
        group.add_argument(flag_of(option), dest=option.name, action="store_const", const=not option.default, help=text)
    else:
        group.add_argument(
            option.flag, action="append", type=kind.parse, metavar=kind.placeholder, required=required, help=text
        )


def _usage(option: Option) -> str:
    if not option.positional:
        return f"{option.flag} {option.kind.placeholder}"
    return f"{option.kind.placeholder}..." if option.kind.repeatable else option.kind.placeholder


def parser_for(command: str, declaration: type[Options], prints_tables: bool) -> argparse.ArgumentParser:
    options = [option for option in options_of(declaration) if option.kind.placeholder]
    needed = [_usage(option) for option in options if option.default is dataclasses.MISSING]
    parser = _Parser(
        f"jaxapc {command}",
        " ".join(["%(prog)s", *needed, "[options]"]),
        inspect.getdoc(declaration),
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    groups: dict[str, Any] = {}
    for option in options:
        heading = "arguments" if option.positional else shared_heading(declaration, option) or f"{command} options"
        if heading not in groups:
            groups[heading] = parser.add_argument_group(heading)
        _add(groups[heading], option)
    if "warnings" in groups:
        groups["warnings"].add_argument("--strict", action="store_true", help=STRICT_HELP)
    if prints_tables:
        groups.get("output", parser).add_argument("--format", choices=("text", "csv"), help=FORMAT_HELP)
    return parser


def parse(command: str, declaration: type[Options], words: Sequence[str], prints_tables: bool) -> Invocation:
    parser = parser_for(command, declaration, prints_tables)
    flags = list(parser._option_string_actions)
    for word in words[: words.index("--") if "--" in words else None]:
        if word.startswith("--") and (flag := word.partition("=")[0]) not in flags and " " not in flag:
            hint = refusal(declaration, flag[2:].replace("-", "_")) or suggestion(flag, flags)
            raise OptionError(f"jaxapc {command} has no flag {flag}. {hint}")
    given = vars(parser.parse_intermixed_args(words))
    for option in options_of(declaration):
        if isinstance(value := given.get(option.name), list) and not option.kind.repeatable:
            if len(value) > 1:
                raise OptionError(f"{option.flag} is given {len(value)} times, and takes one value.")
            given[option.name] = value[0]
        if option.kind.placeholder == "PATH" and option.name in given:
            user_path(given[option.name])  # refuses `~results` before any work is done
    output = given.pop("format", "text") if prints_tables else "text"
    strict = given.pop("strict", False)
    return Invocation(declaration(**given), output, strict)
