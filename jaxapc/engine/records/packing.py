"""Pack records into the blocks that a fit reads, each column in the narrowest type that holds it exactly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxapc.base.arrays import Ints, aligned, padded
from jaxapc.engine.records.store import Block
from jaxapc_kernels.records import BLOCK_RECORDS, CHUNK_RECORDS, CHUNK_TILES, TILE_RECORDS

_NARROW_TYPES = np.uint8, np.int16, np.int32


def _narrowed(column: NDArray[Any]) -> NDArray[Any]:
    if column.itemsize == 1 or (column.dtype.kind == "f" and (column[:64] % 1).any()):
        return column
    low, high = column.min(), column.max()
    for kind in _NARROW_TYPES:
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max and np.dtype(kind).itemsize < column.itemsize:
            narrow = column.astype(kind)
            return narrow if column.dtype.kind != "f" or np.array_equal(narrow, column) else column
    return column


class Packer:
    """A packer gathers records into blocks. It takes their cells, then their covariates, then their measures."""

    def __init__(self, cells: int, measures: list[str], put: Callable[[int, Block], None]) -> None:
        self.cells, self.measures, self.put = cells, measures, put
        self.waiting: list[list[NDArray[Any]]] = []
        self.rows = self.blocks = 0
        self.most = BLOCK_RECORDS * 7 // 8  # the rest is for filling up tiles

    def add(self, columns: list[NDArray[Any]]) -> None:
        while len(columns[0]):
            room = self.most - self.rows
            self.waiting.append([column[:room] for column in columns])
            self.rows += len(self.waiting[-1][0])
            columns = [column[room:] for column in columns]
            if self.rows == self.most:
                self.finish()

    def _order(self, cell: Ints) -> tuple[Ints, bool]:
        """Return the order that sorts records by cell, so that a stratum's lie together, and whether it is in tiles.

        Places from the number of records on stand for padding.
        """
        lacking = -np.bincount(cell, minlength=self.cells) % TILE_RECORDS
        if lacking.sum() > self.rows // 7:  # a rough order is quicker to find, and keeps the sums in cache
            order = np.argsort((cell >> max(self.cells.bit_length() - 8, 0)).astype(np.uint8), kind="stable")
            return padded(order, -self.rows % CHUNK_RECORDS + self.rows, self.rows), False
        filled = np.concatenate([cell, np.repeat(np.arange(self.cells, dtype=cell.dtype), lacking)])
        order = padded(np.argsort(filled, kind="stable"), -len(filled) % CHUNK_RECORDS + len(filled), self.rows)
        return order.reshape(-1, CHUNK_TILES, TILE_RECORDS).transpose(0, 2, 1).ravel(), True

    def finish(self) -> None:
        if not self.rows:
            return
        cell, *rest = map(np.concatenate, zip(*self.waiting, strict=True))
        cell = padded(cell.astype(np.min_scalar_type(self.cells)), self.rows + 1, self.cells)
        order, tiled = self._order(cell[:-1])

        def packed(column: NDArray[Any]) -> NDArray[Any]:
            whole = aligned(BLOCK_RECORDS, column.dtype)
            column.take(order, out=whole[: len(order)], mode="clip")
            return whole

        cell = packed(cell)
        cell[len(order) :] = self.cells
        chunks = cell[: len(order)].reshape(-1, CHUNK_RECORDS)
        without_padding = chunks * (chunks < self.cells)  # a product, so that no record takes a branch
        spans = np.array([chunks.min(axis=1), without_padding.max(axis=1)], np.int64)
        columns = [packed(_narrowed(column)) for column in rest]
        count = len(columns) - len(self.measures)
        measures = dict(zip(self.measures, columns[count:], strict=True))
        self.put(self.blocks, Block(cell, tuple(columns[:count]), measures, spans, tiled))
        self.waiting, self.rows, self.blocks = [], 0, self.blocks + 1
