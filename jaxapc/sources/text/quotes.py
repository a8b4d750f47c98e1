"""Quoted values that span lines, and stray quotes that only seem to begin one."""

import re
from collections.abc import Iterator

import numpy as np

_STEP = 1 << 19


class IrregularError(Exception):
    """This is raised for a run of lines that the kernel cannot cut, and that Arrow's parser must read."""


def filler_pattern(delimiter: bytes) -> bytes:
    """Return the pattern of a line that holds nothing but delimiters, spaces and empty quotes."""
    return rb'(?m)^(?:[ \t%b]|"")+\r?$' % re.escape(delimiter)


def occurrences(data: bytes, letter: bytes, end: int | None = None) -> int:
    """Count as `bytes.count` does, which is several times slower and keeps other threads waiting."""
    if letter not in data:
        return 0
    text = np.frombuffer(data, np.uint8)[:end]
    return sum(int(np.count_nonzero(text[i : i + _STEP] == letter[0])) for i in range(0, len(text), _STEP))


def whole_lines(data: bytes) -> int:
    """Return where the last line ends that is not inside quotes.

    A stray quote makes that unknowable, so give up soon.
    """
    last = end = data.rfind(b"\n") + 1
    quotes = occurrences(data, b'"', end)
    for _ in range(1000):
        if quotes % 2 == 0:
            break
        before = data.rfind(b"\n", 0, end - 1) + 1
        quotes -= data.count(b'"', before, end)
        end = before
    return end if end and quotes % 2 == 0 else last


def swallowed_records(lines: list[bytes], delimiter: bytes, width: int) -> Iterator[tuple[int, int]]:
    """Yield the first line and the length of each quoted value whose later lines mostly look like records."""
    mark = re.escape(delimiter)
    left_open = re.compile(rb'(?:(?:"(?:[^"]|"")*+"|(?!"))[^%b]*+%b)*+"(?:[^"]|"")*+$' % (mark, mark))
    opened = None
    for i, line in enumerate(lines):
        if opened is None:
            opened = i if b'"' in line and left_open.match(line) else None
        elif b'"' in line.replace(b'""', b""):
            inside = [later for later in lines[opened + 1 : i + 1] if later.strip()]
            is_record = [later.count(delimiter) >= width - 1 for later in inside]
            # If the first line is short, the last may just hold the rest of its record.
            telling = is_record if lines[opened].count(delimiter) >= width - 1 else is_record[:-1]
            if 2 * sum(telling) > len(telling):
                yield opened, sum(is_record)
            opened = i if left_open.match(b'"' + line) else None
