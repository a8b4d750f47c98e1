"""Array types, and padding to the few shapes for which kernels are compiled."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer[Any]]
Flags: TypeAlias = NDArray[np.bool_]

ALIGNMENT = 64


def bucket(length: int, least: int = 256) -> int:
    """Round a size up to `least` times a power of four."""
    while least < length:
        least *= 4
    return least


def padded(array: NDArray[Any], length: int, fill: float = 0) -> NDArray[Any]:
    """Pad an array along its last axis."""
    longer = np.full((*array.shape[:-1], length), fill, array.dtype)
    longer[..., : array.shape[-1]] = array
    return longer


def ratio(top: Any, bottom: Any) -> Floats:
    """Divide, giving NaN and no warning where the bottom is zero."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(bottom, 0), np.nan, np.divide(top, bottom))


def sums(codes: Ints, amounts: Any, size: int = 0) -> Floats:
    return np.asarray(np.bincount(codes, amounts, size), np.float64)


def aligned(length: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Return zeros at an address where XLA reads them without a copy."""
    raw = np.zeros(length * dtype.itemsize + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + length * dtype.itemsize].view(dtype)
