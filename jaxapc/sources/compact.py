"""Wide columns in narrow types: pandas's int64 as int16, and text of a few short labels as a dictionary.

Each stretch is checked and narrowed while it is in the cache, so that a wide column is read from memory once.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxapc.base import runtime
from jaxapc.base.arrays import Flags, aligned
from jaxapc.language.values import is_text, text_offsets
from jaxapc_kernels.labels import label_codes

_STRETCH_ROWS = 1 << 18
_SAMPLED_ROWS = 1 << 10
_MOST_COMPARISONS = 16  # of words for each row, beyond which Arrow's hashing is as fast


def _stretches(parts: Sequence[pa.Array], out: NDArray[Any]) -> Iterator[tuple[list[pa.Array], NDArray[Any]]]:
    """Yield slices that fill one call of a kernel between them, and their place in `out`."""
    slices: list[pa.Array] = []
    first = last = 0
    for part in parts:
        part.validate()  # that its buffers are as long as it claims
        for some in (part.slice(start, _STRETCH_ROWS) for start in range(0, len(part), _STRETCH_ROWS)):
            if last + len(some) - first > _STRETCH_ROWS:
                yield slices, out[first:last]
                slices, first = [], last
            slices.append(some)
            last += len(some)
    if slices:
        yield slices, out[first:last]


def small_integers(parts: Sequence[pa.Array]) -> pa.Array | None:
    if parts[0].type != pa.int64() or any(part.null_count for part in parts):
        return None
    narrow = np.empty(sum(map(len, parts)), np.int16)
    for slices, own in _stretches(parts, narrow):
        wide = [some.to_numpy() for some in slices]
        if not all(0 <= np.bitwise_or.reduce(some) < 2**15 for some in wide):
            return None
        np.concatenate(wide, out=own, casting="unsafe")
    return pa.array(narrow)


class _KnownLabels:
    """These are the labels met so far, in the kernel's form. Text that equals one of them needs no other check."""

    def __init__(self, labels: pa.Array) -> None:
        known = [label.encode() for label in labels.to_pylist()]
        count, words = max(4, 1 << (len(known) - 1).bit_length()), -(-max([1, *map(len, known)]) // 8)
        self.labels, self.are_few = labels, count * words <= _MOST_COMPARISONS
        if self.are_few:
            joined = b"".join(label.ljust(8 * words, b"\0") for label in known).ljust(8 * words * count)
            self.words = np.frombuffer(joined, "<u8").reshape(count, words)
            self.lengths = np.array([*map(len, known), *[-1] * (count - len(known))], np.int32)
            self.offsets = aligned(_STRETCH_ROWS + 1, np.dtype("i4"))
            self.text = aligned(_STRETCH_ROWS * words, np.dtype("<u8"))

    def codes(self, slices: list[pa.Array]) -> NDArray[np.int8]:
        """Return each row's code: -1 for text that is none of the labels, and 0 for a null that takes no room."""
        rows, size, text = 0, 0, self.text.view(np.uint8)
        for some in slices:
            bounds, data = text_offsets(some), some.buffers()[2]
            first, last = int(bounds[0]), int(bounds[-1])
            is_sound = data is not None and 0 <= first <= last <= data.size
            has_room = size + last - first <= len(text)
            if not (is_sound and has_room):
                return np.full(sum(map(len, slices)), -1, np.int8)
            np.subtract(bounds, first - size, out=self.offsets[rows : rows + len(bounds)], casting="unsafe")
            text[size : size + last - first] = np.frombuffer(data, np.uint8, last - first, first)
            rows, size = rows + len(some), size + last - first
        codes = np.asarray(label_codes(self.offsets, self.text, self.words, self.lengths))[:rows]
        if (missing := _missing(slices)) is None:
            return codes
        return np.where(missing & (np.diff(self.offsets[: rows + 1]) == 0), 0, codes)


def _missing(parts: Sequence[pa.Array]) -> Flags | None:
    return np.concatenate([part.is_null() for part in parts]) if any(part.null_count for part in parts) else None


def _short_text(parts: Sequence[pa.Array]) -> pa.Array | None:
    parts[0].validate()
    (sample := parts[0][:_SAMPLED_ROWS]).validate(full=True)
    if not (known := _KnownLabels(sample.unique().drop_null().sort())).are_few:
        return None
    codes = np.empty(sum(map(len, parts)), np.int8)
    for slices, own in _stretches(parts, codes):
        own[:] = known.codes(slices)
        if own.min() < 0:
            (text := pa.chunked_array(slices)).validate(full=True)
            encoded = pa.concat_arrays([known.labels, *text.filter(own < 0).chunks]).dictionary_encode()
            own[own < 0] = encoded.indices[len(known.labels) :].fill_null(0)
            if not (known := _KnownLabels(encoded.dictionary[: _MOST_COMPARISONS + 1])).are_few:
                return None
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=_missing(parts)), known.labels, safe=False)


def compacted(parts: Sequence[pa.Array]) -> pa.Array | None:
    """Return the parts as one narrower array of the same values, if there is one. They need not have been validated."""
    if is_text(parts[0].type) and (hosts := runtime.devices_of("cpu")):
        with runtime.running_on(hosts[0]):
            return _short_text(parts)
    return small_integers(parts)
