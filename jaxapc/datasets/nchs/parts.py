"""One file, or one member of a zip, whose kind and year are known."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from jaxapc.base.notices import Notice
from jaxapc.datasets.nchs.extracts import columns_to_read, table_block
from jaxapc.datasets.nchs.fixed_width import RUN_BYTES, Lines, runs
from jaxapc.datasets.nchs.raw import RawBlock
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Piece, Reader
from jaxapc.sources.zips import zip_members
from jaxapc_schema.layouts import KINDS, Layout

_TABLE_ROWS = 1 << 17


class Member(NamedTuple):
    path: Path
    inner: str | None = None

    def __str__(self) -> str:
        return f"{self.path} ({self.inner})" if self.inner else str(self.path)

    @property
    def name(self) -> str:
        return Path(self.inner or self.path).name.lower()


def members_of(path: Path) -> list[Member]:
    with path.open("rb") as file:
        if file.read(4) != b"PK\3\4":
            return [Member(path)]
    with zipfile.ZipFile(path) as archive:
        return [Member(path, member.filename) for member in zip_members(archive)]


@dataclass(frozen=True, eq=False)
class NchsFile:
    member: Member
    layout: Layout
    year: int
    names: tuple[str, ...]  # the fields that are read
    table: Reader | None = None
    columns: Mapping[str, list[str]] = field(default_factory=dict)  # of each field, in a table
    notices: tuple[Notice, ...] = ()

    @property
    def kind(self) -> str:
        return self.layout.kind

    @property
    def is_joined(self) -> bool:
        """Say whether deaths are joined to births by a key. From 2016 they are, being filed by year of death."""
        return "death_id" in self.layout.spans

    @property
    def birth_years(self) -> tuple[int, ...]:
        return (self.year - 1, self.year) if self.kind == "deaths" and self.is_joined else (self.year,)

    def __str__(self) -> str:
        return f"{KINDS[self.kind]} of {self.year}"

    def _of_table(self, piece: Piece) -> list[RawBlock]:
        return [table_block(batch, self.columns) for batch in piece.read() if batch.rows]

    def _of_run(self, run: bytes) -> list[RawBlock]:
        (lines := Lines(run)).check_overlong(max(self.layout.lengths))
        block = lines.block({name: self.layout.spans[name] for name in self.names}, self.layout.needed)
        return [block] if block.rows else []

    def tasks(self) -> Iterator[Callable[[], list[RawBlock]]]:
        """Read the file, and yield tasks that slice its records into fields. Any thread can run them."""
        if self.table:
            wanted = columns_to_read(self.columns)
            yield from (partial(self._of_table, piece) for piece in self.table.pieces(wanted, _TABLE_ROWS))
            return
        with open_bytes(*self.member) as (stream, _):
            yield from (partial(self._of_run, run) for run in runs(stream, RUN_BYTES))
