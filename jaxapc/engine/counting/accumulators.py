"""Tables that blocks are counted into. Each waits for nothing: `Staging` does, before it reuses its buffers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxapc.base import runtime
from jaxapc.base.threads import in_order
from jaxapc.engine.cells.keys import count_keys, key_type, sum_by_key, unpack
from jaxapc.engine.cells.levels import Codes
from jaxapc.engine.counting.coding import DigitCoding
from jaxapc.engine.counting.staging import Staging
from jaxapc.errors import JaxapcError
from jaxapc_kernels.dense import Totals, count_dense, count_replicated, empty_totals
from jaxapc_kernels.hashed import NO_KEY, count_hashed, empty_keys
from jaxapc_kernels.keys import BLOCK_ROWS, Block, block_codes, block_keys

DENSE_BYTES = 1 << 26
MOST_ROWS = 2**31 - 1  # the tables count in int32
_FEWEST_SLOTS = 1 << 18
_MOST_COPIES = 1024
_SORTED_BYTES = 1 << 26
_HASH_SLOTS = 1 << 23
_MOST_BUNDLED = 1 << 14
_CACHED_SLOTS = 1 << 20  # a larger table is worth narrow counters
_TRIAL_ROWS = 1 << 19  # that show how fast its fullest counter grows
_FEWEST_NARROW_ROWS = 1 << 24  # between emptyings


class WrappedError(JaxapcError):
    """A counter of 16 bits overflowed. The scan is made again with wide ones, so users never see this."""


class Digits(NamedTuple):
    """This holds one digit of many keys, as `table[codes]`. Neighbouring digits share `codes`, which saves passes."""

    codes: Codes
    table: Codes


class Occupied(NamedTuple):
    """This holds the combinations of levels that occurred, with their numbers of rows and their sums."""

    digits: list[Digits]
    rows: NDArray[np.int64]
    sums: list[NDArray[Any]]


class Accumulator(ABC):
    def __init__(self, radices: Sequence[int], dtypes: tuple[str, ...], staging: Staging) -> None:
        self.radices, self.space, self.dtypes, self.staging = radices, math.prod(radices), dtypes, staging
        self.rows = 0
        with jax.default_device(staging.device):
            self.start()

    @abstractmethod
    def start(self) -> None: ...

    def has_room(self, rows: int) -> bool:
        return self.rows + rows <= MOST_ROWS

    @abstractmethod
    def add(self, block: Block, rows: int) -> None: ...

    def count(self, rows: int, digits: Sequence[tuple[DigitCoding, pa.Array]], amounts: Sequence[NDArray[Any]]) -> None:
        with jax.default_device(self.staging.device):
            self.add(self.staging.block(rows, digits, amounts), rows)

    def absorb(self, other: "Accumulator") -> bool:
        """Take over the counts of a table with the same layout, if that is cheaper than merging cells."""
        return False

    @abstractmethod
    def occupied_cells(self) -> Occupied: ...

    def _digits(self, keys: NDArray[Any]) -> list[Digits]:
        bundles: list[list[int]] = []
        for radix in self.radices:
            if bundles and math.prod(bundles[-1]) * radix <= min(_MOST_BUNDLED, len(keys) // 32):
                bundles[-1].append(radix)
            else:
                bundles.append([radix])
        sizes = list(map(math.prod, bundles))
        return [
            Digits(codes, table)
            for codes, bundle, size in zip(unpack(keys, sizes), bundles, sizes, strict=True)
            for table in unpack(np.arange(size), bundle)
        ]


def _wide_sum(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(np.add(first, second, dtype=np.promote_types(first.dtype, np.int32)))


class Dense(Accumulator):
    """This accumulator has a slot for every possible key.

    A GPU keeps copies of a small table, so that its atomic adds seldom collide.

    A CPU is bound by its cache, so a large table that fills evenly goes over to counters of 16 bits, and is emptied
    long before one should wrap. If one does, the counts fall short of the rows, which shows it.
    """

    def start(self) -> None:
        slots = max(_FEWEST_SLOTS, 1 << self.space.bit_length())  # few distinct sizes, since each is compiled
        slots = slots * 3 // 4 if slots * 3 // 4 > self.space > 1 << 21 else slots
        self.totals = empty_totals(slots, self.dtypes)
        self.copies = min(slots // self.space, _MOST_COPIES) if self.staging.is_remote else 1
        self.twins: list[Totals] = []
        self.most = MOST_ROWS
        self.may_narrow = self.staging.may_narrow and not self.dtypes and self.space > _CACHED_SLOTS
        self.shape = self.staging.sent(np.array([self.copies, self.space], np.int32))

    def add(self, block: Block, rows: int) -> None:
        remote = self.staging.is_remote
        self.totals = count_replicated(self.totals, block, self.shape) if remote else count_dense(self.totals, block)
        self.rows += rows
        if self.may_narrow and self.rows >= _TRIAL_ROWS:
            self._narrow()
        self.staging.in_use_until(self.totals.rows)

    def _narrow(self) -> None:
        self.may_narrow, counts = False, np.asarray(self.totals.rows)
        if (most := 2**15 * self.rows // int(counts[: self.space].max())) >= _FEWEST_NARROW_ROWS:
            self.totals, self.most = Totals(jax.device_put(counts.astype(np.uint16)), ()), min(most, MOST_ROWS)

    def has_room(self, rows: int) -> bool:
        return self.rows + rows <= self.most

    def absorb(self, other: Accumulator) -> bool:
        if not (isinstance(other, Dense) and self.copies == other.copies and super().has_room(other.rows)):
            return False
        self.twins.append(other.totals)
        self.rows += other.rows
        return True

    def occupied_cells(self) -> Occupied:
        fetched = [(each.rows, *each.sums) for each in jax.device_get([self.totals, *self.twins])]
        tables = [
            [t[: self.copies * self.space].reshape(self.copies, -1) for t in same]
            for same in zip(*fetched, strict=True)
        ]

        def occupied(start: int) -> list[NDArray[Any]]:
            """Return the slots that were used. The table is searched a stretch at a time, which stays in cache."""
            stretches = ([copy[start : start + _FEWEST_SLOTS] for table in same for copy in table] for same in tables)
            rows, *sums = (reduce(_wide_sum, copies) for copies in stretches)
            found = np.flatnonzero(rows != 0)
            return [(found + start).astype(np.uint32), rows.take(found), *(total.take(found) for total in sums)]

        parts = in_order(occupied, range(0, self.space, _FEWEST_SLOTS), 1 + len(self.twins))
        keys, rows, *sums = map(np.concatenate, zip(*parts, strict=True))
        if rows.sum(dtype=np.int64) != self.rows:
            raise WrappedError
        return Occupied(self._digits(keys), rows.astype(np.int64), sums)


class Sorted(Accumulator):
    """This accumulator sorts keys that are too many for a slot each, which on a CPU beats a hash
    table's cache misses.
    """

    def start(self) -> None:
        self.scratch = empty_totals(BLOCK_ROWS, (np.dtype(key_type(self.space)).name,)).sums[0]
        self.most = max(_SORTED_BYTES // (8 + 16 * len(self.dtypes)), BLOCK_ROWS)
        self.keys, *self.amounts = (np.empty(self.most, kind) for kind in (key_type(self.space), *self.dtypes))

    def has_room(self, rows: int) -> bool:
        return self.rows + rows <= self.most

    def add(self, block: Block, rows: int) -> None:
        self.scratch = block_keys(self.scratch, block)
        for held, new in zip((self.keys, *self.amounts), (self.scratch, *block.amounts), strict=True):
            held[self.rows : self.rows + rows] = np.asarray(new)[:rows]
        self.rows += rows

    def occupied_cells(self) -> Occupied:
        keys, sums = self.keys[: self.rows], list[NDArray[Any]]()
        if self.amounts:
            amounts = [np.ones(self.rows, np.int64), *(amount[: self.rows] for amount in self.amounts)]
            keys, (rows, *sums) = sum_by_key(keys, self.space, amounts)
        else:
            keys, rows = count_keys(keys)
        return Occupied(self._digits(keys), rows, sums)


class Hashed(Accumulator):
    """This accumulator hashes keys that are too many for a slot each, in a table that stays on the GPU.

    Only the number of slots taken comes back after each block.
    """

    def start(self) -> None:
        self.totals, self.keys = empty_totals(_HASH_SLOTS, self.dtypes), empty_keys(_HASH_SLOTS)
        self.taken: Any = 0

    def has_room(self, rows: int) -> bool:
        return super().has_room(rows) and int(jax.device_get(self.taken)) + rows <= 0.6 * _HASH_SLOTS

    def add(self, block: Block, rows: int) -> None:
        self.totals, self.keys, self.taken = count_hashed(self.totals, self.keys, block)
        self.staging.in_use_until(self.taken)
        self.rows += rows

    def occupied_cells(self) -> Occupied:
        keys, (rows, sums) = jax.device_get((self.keys, self.totals))
        slots = np.flatnonzero(keys != NO_KEY)
        return Occupied(self._digits(keys[slots]), rows[slots].astype(np.int64), [total[slots] for total in sums])


class Unkeyed(Accumulator):
    """This accumulator hands each row to the merge as a cell, where the combinations overflow a 64-bit key."""

    def start(self) -> None:
        self.held = Occupied([], np.zeros(0, np.int64), [])

    def has_room(self, rows: int) -> bool:
        return self.rows == 0

    def add(self, block: Block, rows: int) -> None:
        codes, amounts = jax.device_get((block_codes(block), block.amounts))
        digits = [Digits(c[:rows].astype(np.int32), np.arange(r)) for c, r in zip(codes, self.radices, strict=True)]
        self.held, self.rows = Occupied(digits, np.ones(rows, np.int64), [a[:rows].copy() for a in amounts]), rows

    def occupied_cells(self) -> Occupied:
        return self.held


def new_accumulator(radices: Sequence[int], dtypes: tuple[str, ...], staging: Staging) -> Accumulator:
    """Return the kind of table that suits the number of possible keys and the device.

    Every thread has a table for each request. Once they take half of a GPU, further ones are kept on the host.
    """
    if staging.is_remote and runtime.is_half_full(staging.device):
        staging = staging.on_host or staging
    space = math.prod(radices)
    if space * (4 + 8 * len(dtypes)) < DENSE_BYTES:
        return Dense(radices, dtypes, staging)
    if space >= 2**63:
        return Unkeyed(radices, dtypes, staging)
    if staging.is_remote:
        return Hashed(radices, dtypes, staging)
    return Sorted(radices, dtypes, staging)
