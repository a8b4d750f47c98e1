"""Find the lines of a run of delimited text, and the marks between its fields. Whatever is irregular is refused."""

import re
import threading
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from jaxapc.base.arrays import ALIGNMENT, aligned
from jaxapc.sources.text.quotes import IrregularError, filler_pattern
from jaxapc_kernels.bitmaps import bitmaps_of, outside_quotes
from jaxapc_kernels.fields import Form, Text

Bits: TypeAlias = NDArray[np.uint32]
_ROOM = 1 << 23  # for the text
MOST_BYTES = _ROOM - ALIGNMENT  # the kernels read a little past the end
_MOST_SUSPECTS = 50  # lines of a run that are looked at one by one
_own = threading.local()


class TextLines(NamedTuple):
    """This holds a run of lines in one thread's buffers, which last until the thread's next run."""

    form: Form
    text: Text
    starts: NDArray[np.uint32]  # with the end of the last


def _buffers() -> tuple[NDArray[np.uint8], Bits]:
    """Return this thread's buffers, in the shapes that the kernels are compiled for: the text, and a count of marks."""
    if not hasattr(_own, "buffers"):
        _own.buffers = aligned(_ROOM, np.dtype("u1")), aligned(2 * _ROOM // 32, np.dtype("u4"))
    return _own.buffers  # type: ignore[no-any-return]


def _breaks_and_marks(letters: NDArray[np.uint8], delimiter: bytes, quoted: bool, returns: bool) -> tuple[Bits, Bits]:
    sets: tuple[bytes, ...] = b"\n", b"\n" + delimiter
    if quoted:
        sets += (b'"',)
    if returns:
        sets += (b"\r",)
    breaks, marks, *rest = (np.asarray(bits).view("<u4") for bits in bitmaps_of(sets, letters.view("<u4")))
    if returns and (rest[-1] & ~(breaks >> 1 | np.roll(breaks, -1) << 31)).any():  # each must end its line
        raise IrregularError
    if quoted:
        marks, *irregular = map(np.asarray, outside_quotes(breaks, marks, rest[0], rest[1] if returns else None))
        if any(bits.max() for bits in irregular):
            raise IrregularError
    return breaks, marks


def _line_starts(breaks: Bits) -> NDArray[np.uint32]:
    """Return where each line starts, from a bitmap of the line breaks.

    Most bytes of the bitmap are empty, and seldom does one hold two breaks.
    """
    packed = breaks.view(np.uint8)
    places = np.flatnonzero(packed != 0)
    bits = packed.take(places)
    if (bits & (bits - 1)).any():
        return np.append(0, np.flatnonzero(np.unpackbits(packed, bitorder="little")) + 1).astype(np.uint32)
    starts = np.zeros(len(places) + 1, np.uint32)
    np.left_shift(places, 3, out=starts[1:], casting="unsafe")
    starts[1:] += np.bitwise_count(bits - 1) + 1
    return starts


def find_lines(run: bytes, delimiter: bytes, width: int) -> TextLines:
    letters, before = _buffers()
    letters[: len(run)], letters[len(run) :] = np.frombuffer(run, np.uint8), 0
    quoted, returns, used = b'"' in run, b"\r" in run, len(run) // 32 + 1
    breaks, marks = _breaks_and_marks(letters, delimiter, quoted, returns)
    starts = _line_starts(breaks[:used])
    steps = max((int(np.diff(starts).max()) // 32 + 1).bit_length(), 2)
    np.cumsum(np.bitwise_count(marks[:used]), dtype=np.uint32, out=before[1 : used + 1])
    before[used + 1 : used + 1 + (1 << steps)] = before[used]
    if before[used] != (len(starts) - 1) * width:
        raise IrregularError
    return TextLines(
        Form(steps, quoted, returns), Text(*cast(Any, (letters, letters.view("<u8"), marks, before))), starts
    )


def check_records(run: bytes, lines: TextLines, delimiter: bytes, header: bytes) -> None:
    """Check that no line is filler or the header again. A few bytes of each line rule out nearly all."""
    text, starts, blank = np.asarray(lines.text.letters), lines.starts, np.zeros(256, bool)
    blank[list(b' \t\r"' + delimiter)] = True
    first = text.take(starts[:-1])
    fillers, headers = np.flatnonzero(blank.take(first)), np.flatnonzero((first == header[0]) | (first == 0xEF))
    for share in (0.999, 0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.0625, 0.1875) if len(fillers) else ():
        places = starts[fillers] + share * (starts[fillers + 1] - 1 - starts[fillers])
        fillers = fillers[blank.take(text.take(places.astype(np.int64)))]
    suspects = [run] if len(fillers) > _MOST_SUSPECTS else [run[starts[i] : starts[i + 1]] for i in fillers]
    if any(re.search(filler_pattern(delimiter), suspect) for suspect in suspects):
        raise IrregularError
    for place in range(1, min(len(header), 8)):
        headers = headers[(text.take(starts[headers] + place, mode="clip") == header[place]) | (first[headers] == 0xEF)]
    if len(headers) and header in run:
        raise IrregularError
