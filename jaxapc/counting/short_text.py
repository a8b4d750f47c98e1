"""Encode plain text that holds a few short labels, several times faster than Arrow's hashing does."""

import numpy as np
import pyarrow as pa

from jaxapc.counting.coding import Coding
from jaxapc.language.values import is_text, text_offsets
from jaxapc_kernels.labels import label_codes

_CHUNK_ROWS = 1 << 17
_MOST_COMPARISONS = 16  # of words for each row, beyond which hashing is as fast


def among_known_labels(array: pa.Array, old: Coding | None) -> pa.Array:
    """The array as a dictionary of the levels met so far, or as it is where that would not pay or they fall short."""
    if not (is_text(array.type) and len(array) >= _CHUNK_ROWS and old and old.kind == "lookup"):
        return array
    if old.levels.type != array.type or old.levels.null_count or not 0 < len(old.levels) <= _MOST_COMPARISONS:
        return array
    known = [label.encode() for label in old.levels.to_pylist()]
    count, words = max(4, 1 << (len(known) - 1).bit_length()), max(1, -(-max(map(len, known)) // 8))
    if count * words > _MOST_COMPARISONS or (data := array.buffers()[2]) is None:
        return array
    labels = np.frombuffer(b"".join(label.ljust(8 * words, b"\0") for label in known).ljust(8 * words * count), "<u8")
    lengths = np.array([*map(len, known), *[-1] * (count - len(known))], np.int32)

    bounds = text_offsets(array)
    offsets, text = np.zeros(_CHUNK_ROWS + 1, np.int32), np.empty(_CHUNK_ROWS * words, "<u8")
    codes = np.empty(len(array), np.int8)
    for start in range(0, len(array), _CHUNK_ROWS):
        own = bounds[start : start + _CHUNK_ROWS + 1]
        if (size := own[-1] - own[0]) > text.nbytes:
            return array
        np.subtract(own, own[0], out=offsets[: len(own)], casting="unsafe")
        text.view(np.uint8)[:size] = np.frombuffer(data, np.uint8, size, own[0])
        found = label_codes(offsets, text, labels.reshape(count, words), lengths)
        codes[start : start + _CHUNK_ROWS] = np.asarray(found)[: len(own) - 1]
    missing = np.asarray(array.is_null()) if array.null_count else None
    if (codes if missing is None else codes[~missing]).min(initial=0) < 0:
        return array
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=missing), old.levels, safe=False)
