"""The raw fields, and what their codes are worth."""

import functools
import re
from dataclasses import dataclass
from typing import TypeAlias

from jaxapc_schema.files import load

Code: TypeAlias = int | str
BLANK = "blank"


def code_of(text: str) -> Code:
    """Return the code that a field's text stands for, ignoring leading zeros, spaces and letter case."""
    text = text.strip().upper()
    return int(match[1]) if (match := re.fullmatch(r"([0-9]{1,9})(\.0*)?", text)) else text or BLANK


@functools.cache
def _parsed(codes: str) -> tuple[frozenset[Code], tuple[range, ...]]:
    spans = [word.split("..") for word in codes.split() if ".." in word]
    single = frozenset(word if word == BLANK else code_of(word) for word in codes.split() if ".." not in word)
    return single, tuple(range(int(low), int(high) + 1) for low, high in spans)


def is_among(code: Code, codes: str) -> bool:
    """Say whether a code is in a list that is written like "0 4..10 Y"."""
    single, ranges = _parsed(codes)
    return code in single or (isinstance(code, int) and any(code in span for span in ranges))


@dataclass(frozen=True, eq=False)
class Field:
    name: str
    codes: str = ""
    unknown: str = ""
    pattern: str = ""
    names: str = ""
    flags: dict[str, str] | None = None
    lacking: str = ""
    core: bool = False
    any_year: bool = False
    optional: bool = False

    def is_known(self, text: str) -> bool:
        if self.pattern:
            return bool(re.fullmatch(self.pattern, text.strip().upper(), re.ASCII))
        return is_among(code_of(text), self.codes)

    def is_listed(self, text: str) -> bool:
        """Say whether a text is one of the field's known codes, or one of its codes for unknown."""
        return all(
            self.is_known(part) or is_among(code_of(part), f"{self.unknown} {BLANK}")
            for part in (text if self.flags else [text])
        )


@functools.cache
def fields() -> dict[str, Field]:
    return {name: Field(name, **entry) for name, entry in load("fields").items()}
