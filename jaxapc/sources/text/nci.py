"""The input of the NCI's age-period-cohort web tool: a row for each age, and two columns for each period."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxapc.errors import DataError
from jaxapc.language.labels import plain
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Reading
from jaxapc.sources.text.delimited import RewrittenText
from jaxapc.sources.text.dialect import lenient_text, marked_encoding, split_rows
from jaxapc.sources.text.table_shape import Row, filled, usual_width

_KEYS = ("Start Year", "Start Age", "Interval (Years)")


def is_nci(head: bytes) -> bool:
    return all(
        re.search(rb'(?i)(^|[\r\n])"?%b *:' % key, head.replace(b"\0", b"")) for key in (b"Start Year", b"Start Age")
    )


def _setting(rows: Sequence[Row], key: str) -> tuple[int, float]:
    """Return the row that holds the setting, and its value."""
    for i, row in enumerate(rows):
        if found := re.fullmatch(rf"(?i){re.escape(key)} *: *(\d+(?:\.\d+)?)", " ".join(row).strip()):
            return i, float(found[1])
    raise DataError(f"This looks like a file for the NCI web tool, but has no line such as '{key}: 5' with a number.")


def _long_form(rows: Sequence[Row]) -> Iterator[list[str]]:
    places, (year, age, step) = zip(*(_setting(rows, key) for key in _KEYS), strict=True)
    rest = rows[max(places) + 1 :]
    body = [row for row in rest if filled(row) and not re.match(r"(?i)(title|description) *:", row[0])]
    width = max((k + 1 for row in body for k, field in enumerate(row) if field.strip()), default=0)
    yield ["age", "period", "events", "exposure"]
    for i, row in enumerate(body):
        if width % 2 or len(row) < width:
            raise DataError(
                f"A file for the NCI web tool has a count and a population for each period, but the row of age "
                f"{plain(age + i * step)} has {filled(row)} numbers, where {width + width % 2} are needed."
            )
        for k in range(width // 2):
            yield [plain(age + i * step), plain(year + k * step), row[2 * k], row[2 * k + 1]]


def nci_table(path: Path, reading: Reading, rows: Sequence[Row]) -> RewrittenText:
    return RewrittenText(path, reading, _long_form(rows), "NCI web tool table")


def open_nci(path: Path, reading: Reading) -> RewrittenText:
    with open_bytes(path) as (stream, _):
        content = stream.read()
    encoding = marked_encoding(content, reading.encoding)
    text = content.decode(encoding) if encoding else lenient_text(content)
    rows = max((split_rows(text, delimiter)[0] for delimiter in "\t;,"), key=lambda rows: usual_width(rows)[1])
    return nci_table(path, reading, rows)
