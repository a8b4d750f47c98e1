"""Where each field lies, by kind of file and year."""

import functools
from dataclasses import dataclass
from typing import Any

from jaxapc_schema.fields import fields
from jaxapc_schema.files import load

KINDS = {
    "linked": "linked births",
    "deaths": "linked infant deaths",
    "natality": "natality",
    "fetal": "fetal deaths",
}


@dataclass(frozen=True, eq=False)
class Layout:
    kind: str
    years: range
    lengths: tuple[int, ...]
    spans: dict[str, tuple[slice, ...]]  # bytes counted from 0

    @property
    def needed(self) -> int:
        """Return the least length of a record that holds every required field."""
        return max(int(spans[-1].stop) for name, spans in self.spans.items() if not fields()[name].optional)


def _spans(position: Any) -> tuple[slice, ...]:
    if isinstance(position, int):
        return (slice(position - 1, position),)
    return tuple(slice(start - 1, end) for start, end in (position if isinstance(position[0], list) else [position]))


@functools.cache
def layouts() -> tuple[Layout, ...]:
    blocks, found = load("layouts")["blocks"], []
    for entry in load("layouts")["layouts"]:
        years = range(entry["years"][0], entry["years"][1] + 1)
        variants: list[tuple[str, list[int], list[str]]] = [(entry["kind"], entry["lengths"], [])]
        if "death_lengths" in entry:
            variants.append(("deaths", entry["death_lengths"], entry.get("death_blocks", [])))
        for kind, lengths, more in variants:
            parts = [*(blocks[name] for name in (*entry.get("blocks", []), *more)), entry.get("fields", {})]
            spans = {
                name: _spans(at) for part in parts for name, at in part.items() if name not in entry.get("without", [])
            }
            found.append(Layout(kind, years, tuple(lengths), spans))
    return tuple(found)


def layout_of(kind: str, year: int) -> Layout | None:
    return next((layout for layout in layouts() if layout.kind == kind and year in layout.years), None)
