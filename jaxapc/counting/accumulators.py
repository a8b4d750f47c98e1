"""Tables that stay on the device while blocks are counted into them: dense, hashed, or none at all."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxapc.cells.levels import Codes
from jaxapc.counting.staging import Staging
from jaxapc_kernels.dense import Totals, count_dense, empty_totals
from jaxapc_kernels.hashed import NO_KEY, count_known, count_new, empty_keys
from jaxapc_kernels.keys import Block, block_codes

DENSE_BYTES = 1 << 26
MOST_ROWS = 2**31 - 1  # the tables count in int32
_FIRST_HASH_SLOTS = 1 << 22
_MOST_HASH_SLOTS = 1 << 24


class Counts(NamedTuple):
    """The combinations that occurred."""

    codes: list[Codes]
    rows: NDArray[np.int64]
    sums: list[NDArray[Any]]


class Accumulator(ABC):
    def __init__(self, radices: Sequence[int]) -> None:
        self.radices = radices
        self.rows = 0

    def has_room(self, rows: int) -> bool:
        return self.rows + rows <= MOST_ROWS

    @abstractmethod
    def add(self, block: Block, rows: int, staging: Staging) -> None:
        """Count a block, and wait for it, since its buffers are about to be reused."""

    @abstractmethod
    def counts(self) -> Counts: ...

    def _decoded(self, keys: NDArray[Any], totals: Totals, slots: NDArray[Any]) -> Counts:
        keys = keys.astype(np.uint32 if math.prod(self.radices) < 2**32 else np.uint64)
        codes: list[Codes] = []
        for radix in reversed(self.radices):
            higher = keys // radix
            codes.insert(0, (keys - higher * radix).astype(np.int32))
            keys = higher
        rows = np.asarray(totals.rows)[slots].astype(np.int64)
        return Counts(codes, rows, [np.asarray(total)[slots] for total in totals.sums])


class Dense(Accumulator):
    def __init__(self, radices: Sequence[int], dtypes: tuple[str, ...]) -> None:
        super().__init__(radices)
        # Few distinct sizes, since each is compiled.
        self.totals = empty_totals(max(1 << 18, 1 << math.prod(radices).bit_length()), dtypes)

    def add(self, block: Block, rows: int, staging: Staging) -> None:
        self.totals = count_dense(self.totals, block)
        self.totals.rows.block_until_ready()
        self.rows += rows

    def counts(self) -> Counts:
        keys = np.flatnonzero(np.asarray(self.totals.rows)[: math.prod(self.radices)] != 0)
        return self._decoded(keys, self.totals, keys)


class Hashed(Accumulator):
    def __init__(self, radices: Sequence[int], dtypes: tuple[str, ...], slots: int) -> None:
        super().__init__(radices)
        self.slots, self.taken = slots, 0
        self.totals, self.keys = empty_totals(slots + 1, dtypes), empty_keys(slots)

    def has_room(self, rows: int) -> bool:
        return super().has_room(rows) and self.taken + rows <= 0.6 * self.slots

    def add(self, block: Block, rows: int, staging: Staging) -> None:
        self.totals, missed = count_known(self.totals, self.keys, block)
        keys = np.asarray(missed)[:rows]
        if len(new := np.flatnonzero(keys != NO_KEY)):
            amounts = tuple(staging.numbers(("new", i), np.asarray(a)[new]) for i, a in enumerate(block.amounts))
            pending = staging.numbers("new", keys[new])
            self.totals, self.keys, taken = count_new(self.totals, self.keys, pending, amounts, np.int32(len(new)))
            self.taken += int(taken)
        self.rows += rows

    def counts(self) -> Counts:
        keys = np.asarray(self.keys)
        slots = np.flatnonzero(keys != NO_KEY)
        return self._decoded(keys[slots], self.totals, slots)


class Unkeyed(Accumulator):
    """For combinations too many for a 64-bit key: each row goes to the merge as a cell of its own."""

    def has_room(self, rows: int) -> bool:
        return self.rows == 0

    def add(self, block: Block, rows: int, staging: Staging) -> None:
        codes: list[Codes] = [np.asarray(column)[:rows].astype(np.int32) for column in block_codes(block)]
        self._counts = Counts(codes, np.ones(rows, np.int64), [np.array(amount[:rows]) for amount in block.amounts])
        self.rows = rows

    def counts(self) -> Counts:
        return self._counts


def new_accumulator(radices: Sequence[int], dtypes: tuple[str, ...], last: Accumulator | None) -> Accumulator:
    keys = math.prod(radices)
    if keys * (4 + 8 * len(dtypes)) < DENSE_BYTES:
        return Dense(radices, dtypes)
    if keys >= 2**63:
        return Unkeyed(radices)
    slots = _FIRST_HASH_SLOTS
    if isinstance(last, Hashed):
        slots = min(last.slots * (4 if last.taken > last.slots // 4 else 1), _MOST_HASH_SLOTS)
    return Hashed(radices, dtypes, slots)
