"""The harmonised columns, and the rules that make them from raw fields."""

import functools
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from jaxapc_schema.fields import BLANK, code_of, fields, is_among
from jaxapc_schema.files import load
from jaxapc_schema.layouts import KINDS


@dataclass(frozen=True, eq=False)
class Rule:
    """A rule makes a column's values from one field of the file. columns.toml describes its entries."""

    field: str
    final: bool = False
    given: dict[str, str] | None = None
    only: str = ""
    times: float = 1
    plus: float = 0
    most: float = float("inf")
    map: dict[str, Any] | None = None
    starts: dict[str, Any] | None = None
    flags: dict[str, Any] | None = None
    yes: str = ""
    no: str = ""
    otherwise: Any = None

    def value(self, text: str) -> Any:
        """Return the column's value for a field's text, or None if the text gives none."""
        field, code = fields()[self.field], code_of(text)
        if self.flags:
            return self._of_flags(text)
        if not (field.is_known(text) or code == BLANK):
            return None
        if self.map:
            return next((value for codes, value in self.map.items() if is_among(code, codes)), None)
        if code == BLANK or (self.only and not is_among(code, self.only)):
            return None
        text = text.strip().upper()
        if self.starts:
            return next(
                (value for starts, value in self.starts.items() if text.startswith(tuple(starts.split()))),
                self.otherwise,
            )
        return text if field.pattern else min(float(code) * self.times + self.plus, self.most)

    def _of_flags(self, text: str) -> Any:
        field = fields()[self.field]
        assert self.flags and field.flags
        codes = dict(zip(field.flags, map(code_of, text), strict=False))
        present = {name for name, code in codes.items() if is_among(code, self.yes)}
        for names, value in self.flags.items():
            if present and (names == "*" or present & set(names.split())):
                return value
        doubt = any(not is_among(code, f"{field.codes} {BLANK}") for code in codes.values())
        return self.otherwise if not doubt and any(is_among(code, self.no) for code in codes.values()) else None


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    type: str
    about: str
    rules: tuple[Rule, ...]
    levels: tuple[str, ...]
    kinds: tuple[str, ...]
    either: bool
    default: Any

    @property
    def arrow_type(self) -> pa.DataType:
        if self.type == "label":
            return pa.dictionary(pa.int8(), pa.string())
        return pa.string() if self.type == "text" else pa.type_for_alias(self.type)


@functools.cache
def columns() -> tuple[Column, ...]:
    return tuple(
        Column(
            name,
            entry["type"],
            entry["about"],
            tuple(Rule(**{"flags": entry.get("flags")} | rule) for rule in entry.get("from", ())),
            tuple(entry.get("levels", ())),
            tuple(entry.get("kinds", KINDS)),
            entry.get("either", False),
            entry.get("default"),
        )
        for name, entry in load("columns").items()
    )


def schema() -> pa.Schema:
    return pa.schema([(column.name, column.arrow_type) for column in columns()])
