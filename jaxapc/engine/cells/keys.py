"""Combinations of codes as single integers: number them, sum by them, and take them apart."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxapc.base.threads import Spread
from jaxapc.engine.cells.levels import Codes

_CHUNK = 1 << 16  # keys whose temporaries stay in cache


def key_type(space: int) -> type[np.uint32] | type[np.int64]:
    return np.uint32 if space < 2**32 else np.int64


def _is_crowded(space: int, count: int) -> bool:
    """Say whether a slot for every possible key costs less than sorting."""
    return space <= 16 * count + 1024


def _crowded_ranks(keys: NDArray[Any], space: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    present = np.zeros(space, bool)
    present[keys] = True
    distinct = np.flatnonzero(present)
    rank_of = np.empty(space, key_type(space))
    rank_of[distinct] = np.arange(len(distinct), dtype=rank_of.dtype)
    ranks = np.empty(len(keys), np.int64)
    for start in range(0, len(keys), _CHUNK):
        ranks[start : start + _CHUNK] = rank_of.take(keys[start : start + _CHUNK])
    return distinct, ranks


def _sorted(keys: NDArray[Any], space: int) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """Return the keys in order, and where each was.

    NumPy sorts values several times faster than it finds their order.
    """
    bits = len(keys).bit_length()
    if space << bits >= 2**63:
        order = np.argsort(keys)
        return keys[order], order
    both = np.left_shift(keys, bits, dtype=np.int64)
    both |= np.arange(len(keys))
    both.sort()
    return both >> bits, np.bitwise_and(both, (1 << bits) - 1, out=both)


def _firsts(ordered: NDArray[Any]) -> NDArray[np.bool_]:
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return first


def sum_by(ranks: Codes, amounts: NDArray[Any], count: int) -> NDArray[Any]:
    totals = np.zeros(count, amounts.dtype)
    np.add.at(totals, ranks, amounts)
    return totals


def count_keys(keys: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.int64]]:
    """Return the distinct keys in order, and how often each occurs. `keys` are sorted in place."""
    keys.sort()
    starts = np.flatnonzero(_firsts(keys))
    return keys.take(starts), np.diff(starts, append=len(keys))


def sum_by_key(
    keys: NDArray[Any], space: int, amounts: Sequence[NDArray[Any]], spread: Spread = map
) -> tuple[NDArray[Any], list[NDArray[Any]]]:
    """Return the distinct keys in order, and the sums of each of `amounts`. `keys` lie in range(space)."""
    if _is_crowded(space, len(keys)):
        distinct, ranks = _crowded_ranks(keys, space)
        return distinct, list(spread(lambda each: sum_by(ranks, each, len(distinct)), amounts))
    keys, order = _sorted(keys, space)
    starts = np.flatnonzero(_firsts(keys))
    return keys.take(starts), list(spread(lambda each: np.add.reduceat(each.take(order), starts), amounts))


def unpack(keys: NDArray[Any], radices: Sequence[int], spread: Spread = map) -> list[Codes]:
    """Return the digits of mixed-radix keys, most significant first."""
    digits, kind = np.empty((len(radices), len(keys)), np.int32), key_type(math.prod(radices))

    def fill(start: int) -> None:
        for chunk in range(start, min(start + 4 * _CHUNK, len(keys)), _CHUNK):
            rest = keys[chunk : chunk + _CHUNK].astype(kind)
            for digit, radix in zip(digits[::-1], radices[::-1], strict=True):
                higher = rest // radix
                np.subtract(rest, higher * radix, out=digit[chunk : chunk + _CHUNK], casting="unsafe")
                rest = higher

    list(spread(fill, range(0, len(keys), 4 * _CHUNK)))
    return list(digits)


def number_keys(keys: NDArray[np.int64], space: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the distinct keys in order, and each key's place among them."""
    if _is_crowded(space, len(keys)):
        return _crowded_ranks(keys, space)
    ordered, order = _sorted(keys, space)
    first, ranks = _firsts(ordered), np.empty(len(keys), np.int64)
    ranks[order] = np.cumsum(first) - 1
    return ordered[first], ranks


def group(columns: Sequence[Codes], sizes: Sequence[int], length: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Number the distinct combinations of codes in order. Returns each row's number, and one row for each number."""
    keys, space = np.zeros(length, np.int64), 1
    for codes, size in zip(columns, sizes, strict=True):
        if space * size >= 2**63:
            distinct, keys = number_keys(keys, space)
            space = len(distinct)
        keys *= size
        keys += codes
        space *= size
    distinct, ranks = number_keys(keys, space)
    examples = np.empty(len(distinct), np.int64)
    examples[ranks] = np.arange(length)
    return ranks, examples
