"""Work out how a delimited text file is written, from its first megabyte."""

import codecs
import csv
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError, NoTableError, OptionError
from jaxapc.sources.text import wonder
from jaxapc.sources.text.aligned import Alignment, find_alignment
from jaxapc.sources.text.spelling import Marks, find_marks
from jaxapc.sources.text.table_shape import Header, Row, find_header, labels_written_once, overflowing, usual_width

LONGEST_LINE = 1 << 20
_SAMPLE_ROWS = 2000
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


class Dialect(NamedTuple):
    delimiter: str
    names: list[str]
    header_lines: int  # lines up to and including the header
    marks: list[Marks]
    wonder: bool
    alignment: Alignment | None  # set if spaces divide the columns. They are made tabs before the text is parsed.
    doubts: list[tuple[int | None, Notice]]  # warnings, each for whoever reads one column, or any
    checksum: int  # of the first rows, however they are delimited and ordered


def marked_encoding(head: bytes, declared: str | None) -> str | None:
    """Return the encoding that the file or the user declares. None means UTF-8 where valid, else Windows-1252."""
    for mark, name in _BOMS:
        if head.startswith(mark):
            return name
    if declared is not None:
        try:
            "a".encode(declared)
        except LookupError:
            raise OptionError(
                Message("{--encoding} {encoding!r} is unknown. Examples: utf-8, cp1252, cp1250.", encoding=declared)
            ) from None
        return declared
    for name, zeros in (("utf-16-le", head[1:200:2]), ("utf-16-be", head[0:200:2])):
        if zeros and zeros.count(0) > 0.8 * len(zeros) and head[:200].count(0) < 1.2 * len(zeros):
            return name
    return None


def lenient_text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def split_rows(text: str, delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Return the first rows, and the line on which each ends."""
    parser = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows: list[list[str]] = []
    ends = []
    try:
        for row in parser:
            rows.append(row)
            ends.append(parser.line_num)
            if len(rows) == _SAMPLE_ROWS:
                break
    except csv.Error:  # a runaway quote: the full parse reports it, with its line
        pass
    return rows, ends


def is_fixed_width(head: bytes) -> bool:
    """Recognise a first line that is too long for a name, has digits, and has nothing to divide it."""
    line = head.partition(b"\n")[0]
    return len(line) > 80 and not re.search(rb"[,;|\t\0]|[a-z]{3}", line) and bool(re.search(rb"\d", line))


def _doubts(header: Header, records: Sequence[Row], like_r: bool) -> Iterator[tuple[int | None, Notice]]:
    names = header.names
    if header.row_names and not like_r:
        yield (
            None,
            Notice(
                "row-names-assumed",
                "Each row has one field more than the header. The first, such as {row_name!r}, was taken for a row "
                "name as R writes them, so {column!r} is {value!r} there. If that is wrong, a value holds the "
                "delimiter and needs quotes, or a column needs a name.",
                row_name=records[0][0],
                column=names[1],
                value=records[0][1],
            ),
        )
    if overflowing(records, names):
        yield (
            None,
            Notice(
                "values-past-last-column",
                "Some rows have a value to the right of the last named column. If a comma within a value split it in "
                "two, the columns after it are shifted in those rows. Mend them, or give the extra column a name.",
            ),
        )
    for place, name in enumerate(names[:-1][:10]):
        if name and labels_written_once(records, place):
            yield (
                place,
                Notice(
                    "labels-written-once",
                    "Column {column!r} seems to have each label on the first row of its group alone, as merged cells "
                    "leave it. The blank rows count as missing. If they belong to the label above, fill it down.",
                    column=name,
                ),
            )


def _divided(text: str) -> tuple[str, list[list[str]], list[int], Alignment | None]:
    """Return the delimiter, the first rows and the line on which each ends, and the alignment if spaces divide the
    columns.
    """
    if stated := re.match(r'"?sep=(.)"?\r?\n', text):  # Excel's own hint
        return stated[1], *split_rows("\n" + text[stated.end() :], stated[1]), None
    splits = {mark: split_rows(text, mark) for mark in "\t;|," if mark == "\t" or mark in text}
    delimiter = max(splits, key=lambda d: usual_width(splits[d][0])[1])
    rows, ends = splits[delimiter]
    if not (divided := usual_width(rows)[1]):
        delimiter = ","
        if is_fixed_width(text.partition("\n")[0].encode()):
            raise NoTableError("These look like fixed-width records. If they come from NCHS, use jaxapc convert first.")
    last = ",".join(next((row for row in reversed(rows) if row), []))
    commas_in_numbers = delimiter == "," and re.search(r"\d  +\d", last) and not re.search(r"\D,|,\D", last)
    if 2 * divided <= sum(map(bool, rows)) or commas_in_numbers:
        lines = text.split("\n", _SAMPLE_ROWS)[:_SAMPLE_ROWS]
        if alignment := find_alignment(lines):
            table = "\n" * alignment.title_lines + "\n".join(lines[alignment.title_lines :])
            return "\t", *split_rows(alignment.tabbed(table.encode()).decode(), "\t"), alignment
    return delimiter, rows, ends, None


def sniff(sample: bytes) -> Dialect:
    """Detect a text file's delimiter, header and way of writing numbers.

    `sample` is whole lines of UTF-8 (or Windows-1252) that end in line feeds.
    """
    if b"\0" in sample:
        raise DataError(
            "This is neither text nor a format that jaxapc knows. If another program opens it, save it from there as "
            "CSV or Parquet. If none does, it is damaged."
        )
    footer = wonder.footer_start(sample) if wonder.has_notes_column(sample) else None
    text = lenient_text(sample[:footer])
    delimiter, rows, ends, alignment = _divided(text)
    header = find_header(rows)
    names = header.names
    records = [row for row in rows[header.row + 1 :] if len(row) == len(names) and any(row)]
    marks = find_marks(names, list(zip(*records, strict=True)) or [()] * len(names), delimiter == ";")
    from_wonder = wonder.is_export(text, names, records, footer is not None)
    if from_wonder and delimiter != ";":
        marks = [Marks(own.decimal or ".") for own in marks]
    like_r = header.row_names and (
        f'\n"{records[0][0]}"' in text or (delimiter != "," and all(row[0].isdigit() for row in records))
    )
    doubts = [] if from_wonder else list(_doubts(header, records, like_r))
    checksum = sum(zlib.crc32("\t".join(row).encode()) for row in records)
    return Dialect(delimiter, names, ends[header.row], marks, from_wonder, alignment, doubts, checksum)
