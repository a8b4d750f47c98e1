"""Estimate how many distinct cells some tallies hold between them, without merging them."""

import threading
import zlib

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxapc.engine.cells.tally import Tally
from jaxapc.language import values

_ONE_IN = 32  # of the cells, chosen by their hash. At a million cells the estimate errs by about 0.6%.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def _mixed(hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    hashes = hashes * _MIXER
    return hashes ^ (hashes >> np.uint64(32))


def _hashes(levels: pa.Array) -> NDArray[np.uint64]:
    if values.is_number(levels.type):  # alike whatever their type
        return _mixed(np.asarray(levels.cast(pa.float64(), safe=False).fill_null(np.inf)).view(np.uint64))
    return np.array([zlib.crc32(repr(level).encode()) for level in levels.to_pylist()], np.uint64)


class Sketch:
    """A sketch estimates the number of distinct keys, and threads may share one."""

    def __init__(self) -> None:
        self._sampled, self._lock = np.zeros(0, np.uint64), threading.Lock()

    def add(self, tally: Tally) -> int:
        """Returns the estimate so far."""
        hashes = np.zeros(len(tally), np.uint64)
        for codes, levels, _ in tally.factors.values():
            hashes *= _MIXER
            hashes += _mixed(_hashes(levels)).take(codes)
        hashes = _mixed(hashes)
        with self._lock:
            self._sampled = np.union1d(self._sampled, hashes[hashes < 2**64 // _ONE_IN])
            return _ONE_IN * len(self._sampled)
