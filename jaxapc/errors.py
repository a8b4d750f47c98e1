"""What jaxapc raises, and the helpers that word it."""

import difflib
import re
import shlex
import sys
from collections.abc import Iterable
from typing import Any

ON_WINDOWS = sys.platform == "win32"


class JaxapcError(Exception):
    """The input is bad. The message names the cause; the command line prints it and exits with 2."""

    __module__ = "jaxapc"


class OptionError(JaxapcError):
    """An argument or flag is wrong, or asks for something that is not there."""

    __module__ = "jaxapc"


class DataError(JaxapcError):
    """A source cannot be read, or holds values that cannot mean what was asked."""

    __module__ = "jaxapc"


class NoFileError(DataError):
    """A path or pattern matches nothing."""


class NoTableError(DataError):
    """The file is not one table, but may hold NCHS's records, which `convert` reads."""


class ModelError(JaxapcError):
    """The cells do not determine the model."""

    __module__ = "jaxapc"


class OutputError(JaxapcError):
    """The output cannot be written. Earlier output is left as it was."""

    __module__ = "jaxapc"


class JaxapcWarning(UserWarning):
    """This is something that the reader of a result should know. It has a `code`, and the whole notice as `notice`."""

    __module__ = "jaxapc"

    code: str | None = None
    notice: Any = None


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggestion(name: str, choices: Iterable[str]) -> str:
    """Return a sentence that offers the nearest choice, or else lists them."""
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=0.55):
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"The choices are {listing(folded.values(), 20)}." if folded else "There are none."


def number(value: float) -> str:
    """Return a count for a message: thousands separated, with decimals only where it has them."""
    return f"{int(value):,}" if float(value).is_integer() else f"{value:,.10g}"


def plural(count: float, noun: str) -> str:
    return f"{number(count)} {noun}{'' if count == 1 else 's'}"


def shell_word(word: str) -> str:
    """Quote a word as it must be typed in this system's shell.

    Conditions are full of single quotes, which read better inside double ones.
    """
    if ON_WINDOWS:
        return _windows_word(word)
    plain_inside = "'" in word and not re.search(r'["$`\\]|!(?!=)', word)
    return f'"{word}"' if plain_inside else shlex.quote(word)


def _windows_word(word: str) -> str:
    """Quote a word for the Command Prompt, where single quotes are plain text.

    PowerShell reads it alike, but for $ and `.
    """
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    # Backslashes are special only before a quote. A doubled quote, unlike \", keeps < and > from being redirections.
    word = re.sub(r'(\\+)(?="|$)', r"\1\1", word)
    return '"' + word.replace('"', '""') + '"'


def change_folder(folder: object) -> str:
    """Return the shell's command to go there. On Windows, cd would not change the drive."""
    return f"{'pushd' if ON_WINDOWS else 'cd'} {shell_word(str(folder))}"
