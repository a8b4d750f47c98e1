"""Delimited text, cut into runs of whole lines that threads parse side by side.

Every column is read as text and typed later by its use, so a fraction or a word late in a file cannot clash with a
type guessed from its start.
"""

import codecs
import csv
import io
import re
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO, Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxapc.base.notices import Notice
from jaxapc.errors import DataError, plural
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Batch, Piece, Reader, Reading
from jaxapc.sources.text import wonder
from jaxapc.sources.text.dialect import LONGEST_LINE, lenient_text, marked_encoding, sniff, split_rows
from jaxapc.sources.text.quotes import IrregularError, filler_pattern, occurrences, swallowed_records, whole_lines
from jaxapc.sources.text.spelling import Marks, Speller
from jaxapc.sources.text.table_shape import TOTAL, filled, footer_length

RUN_BYTES = 8_350_000  # and the rest of the line, which then fits the kernels' 8 MiB
_LEAST_QUICK_BYTES = 1 << 22  # a shorter file would not repay the kernel's compilation
_FOOTER_LINES = 200
_FEW_ROWS = 1 << 12  # whoever asks for no more is taking a sample, and is spared a long run
_Line: TypeAlias = Callable[[], int]  # gives the number of a run's first line


def _check_line_lengths(data: bytes) -> None:
    start = 0
    while len(data) - start > LONGEST_LINE:
        if not (start := data.rfind(b"\n", start, start + LONGEST_LINE + 1) + 1):
            raise DataError(f"A line is longer than the limit of {LONGEST_LINE:,} bytes.")


def _to_a_line_end(file: IO[bytes], size: int) -> bytes:
    """Return at least `size` bytes. A run that ends with its line need not be copied to cut it there."""
    start = file.tell()
    file.seek(start + size)
    size += len(file.readline(LONGEST_LINE))
    file.seek(start)
    return file.read(size)


class TextFile(Reader):
    untyped = True
    loose_names = True

    def __init__(self, path: Path, reading: Reading, member: str | None = None) -> None:
        super().__init__()
        self.path, self.reading, self.member = path, reading, member
        with closing(self._runs(LONGEST_LINE)) as runs:
            sample = next(runs)[0]
        self.dialect = sniff(sample) if sample.strip() else None
        self.columns = self.dialect.names if self.dialect else []
        self.format = "delimited text"
        if self.dialect and self.dialect.wonder:
            self.format = "CDC WONDER export"
        elif self.dialect and self.dialect.alignment:
            self.format = "text aligned with spaces"

    def is_kept_as_written(self, name: str) -> bool:
        return name.casefold() in (kept.strip().casefold() for kept in self.reading.text)

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes], int]]:
        with open_bytes(self.path, self.member) as (stream, raw):
            yield stream, raw, self.path.stat().st_size

    def _runs(self, size: int) -> Generator[tuple[bytes, float, bool], None, None]:
        """Yield runs of whole lines as UTF-8, each with its share of the file and whether it is the last."""
        with self._open() as (stream, raw, total):
            read = partial(_to_a_line_end, stream) if stream is raw else stream.read
            data, rest, done = read(size), b"", 0
            encoding = marked_encoding(data, self.reading.encoding)
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            old_mac = None
            while True:
                ahead = read(size)
                if len(ahead) < min(size, LONGEST_LINE):  # keeps a footer in one run
                    data, ahead = data + ahead + stream.read(), b""
                if decoder:
                    data = decoder.decode(data, final=not ahead).encode()
                old_mac = (b"\n" not in data and b"\r" in data) if old_mac is None else old_mac
                data = rest + (data.replace(b"\r", b"\n") if old_mac else data)
                end = whole_lines(data) if ahead else len(data)
                _check_line_lengths(data)
                position = raw.tell() if ahead else total
                yield data[:end], (position - done) / max(total, 1), not ahead
                if not ahead:
                    return
                data, rest, done = ahead, data[end:], position

    def _without_footer(self, run: bytes) -> bytes:
        assert self.dialect
        start = len(run)
        for _ in range(_FOOTER_LINES):
            start = run.rfind(b"\n", 0, max(start, 0))
        tail = run[start + 1 :].split(b"\n")
        rows = [next(iter(split_rows(lenient_text(line), self.dialect.delimiter)[0]), []) for line in tail]
        keep = len(tail) - footer_length(rows, self.columns)
        if any(line.count(b'"') % 2 for line in tail[keep:]):  # the end of a quoted value that spans lines
            keep = len(tail)
        if notes := [
            lenient_text(line).strip() for line, row in zip(tail[keep:], rows[keep:], strict=True) if filled(row)
        ]:
            notice = Notice(
                "footer-skipped",
                "Skipped {lines:# closing line} of notes or totals, from {first!r}.",
                lines=len(notes),
                first=notes[0][:60],
            )
            self.warn(notice, adding="lines")
        end = start + 1 + sum(len(line) + 1 for line in tail[:keep])
        return run[:end] if end <= len(run) else run + b"\n"

    def _line_of(self, size: int, index: int) -> int:
        """Return the number of the line on which a run starts.

        Only messages need that, so the lines are counted by reading the file again.
        """
        assert self.dialect
        with closing(self._runs(size)) as runs:
            earlier = sum(occurrences(run, b"\n") for run, _, _ in islice(runs, index))
        return 1 + (earlier if index else self.dialect.header_lines)

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        if self.dialect is None:
            return
        for place, doubt in self.dialect.doubts:
            if place is None or self.columns[place] in columns:
                self.warn(doubt)
        header, parse = None, self._parse_carefully
        size = RUN_BYTES if rows > _FEW_ROWS else min(RUN_BYTES, LONGEST_LINE)
        for index, (run, share, last) in enumerate(self._runs(size)):
            if last:
                run = run.rstrip(b"\x1a")  # the mark with which DOS ends a file
            if self.dialect.alignment:
                run = self.dialect.alignment.tabbed(run)
            if header is None:
                *top, run = (run + b"\n" if last else run).split(b"\n", self.dialect.header_lines)
                header = top[-1].strip()
                if len(run) >= _LEAST_QUICK_BYTES and not self.dialect.wonder:
                    parse = self._parse_quickly
            if self.dialect.wonder and (footer := wonder.footer_start(run)) is not None:
                if warning := wonder.hidden_rows(lenient_text(run[footer:]), self.columns):
                    self.warn(warning)
                run, last = run[:footer], True
            elif last:
                run = self._without_footer(run)
            yield Piece(partial(parse, run, header, partial(self._line_of, size, index), columns), share)
            if last:
                return

    def _without_filler(self, run: bytes, header: bytes) -> bytes:
        """Empty the lines that are only delimiters or repeat the header. Line numbers stay as they were."""
        assert self.dialect
        mark = self.dialect.delimiter.encode()
        starts = (b" ", mark + mark, mark + b"\r", mark + b"\n", b'""' + mark)
        if len(self.columns) > 1 and (run.startswith(starts) or any(b"\n" + start in run for start in starts)):
            run = re.sub(filler_pattern(mark), b"", run)
        if len(self.columns) > 1 and header in run:
            run, repeats = re.subn(rb"(?m)^(?:\xef\xbb\xbf)?%b\r?$" % re.escape(header), b"", run)
            notice = Notice("header-repeated", "Skipped {lines:# line} repeating the header.", lines=repeats)
            self.warn(notice, adding="lines")
        if mark + b' "' in run:  # Arrow sees a quote only straight after the delimiter
            run = re.sub(rb'("(?:[^"]|"")*")|(?<=%b) +(?=")' % re.escape(mark), lambda m: m[1] or b"", run)
        return run

    def _split(self, run: bytes, wanted: list[str], on_fault: Callable[[Any], str] | None = None) -> pa.Table:
        assert self.dialect
        names = [str(i) for i in range(len(self.columns))]
        return pyarrow.csv.read_csv(
            pa.BufferReader(run),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(run) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=self.dialect.delimiter, newlines_in_values=b'"' in run, invalid_row_handler=on_fault
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.binary()),
                null_values=[""],
                strings_can_be_null=True,
            ),
        )

    def _check_widths(self, run: bytes, line: _Line) -> None:
        faults: list[pyarrow.csv.InvalidRow] = []

        def refuse(row: pyarrow.csv.InvalidRow) -> str:
            faults.append(row)
            return "error"

        run = lenient_text(run).encode().replace(b"\r\n", b"\n")  # Arrow can hand over a row only as UTF-8
        with suppress(pa.ArrowInvalid):
            self._split(run, ["0"], refuse)
        if faults:
            found = (b"\n" + run).find(b"\n%b\n" % faults[0].text.encode())
            where = f"Line {line() + run.count(10, 0, found):,}" if found >= 0 else "A line"
            cause = "A value that holds the delimiter needs quotes, and every column needs a name."
            if faults[0].actual_columns < len(self.columns):
                cause = "The file may be truncated, a quote left open, or the row's empty fields left off."
            raise DataError(
                f"{where} has {plural(faults[0].actual_columns, 'field')} where the header has {len(self.columns)}: "
                f"{faults[0].text[:80]!r}. {cause}"
            )

    def _table(self, run: bytes, line: _Line, wanted: list[str]) -> pa.Table:
        try:
            table = self._split(run, wanted)
        except pa.ArrowInvalid:
            self._check_widths(run, line)
            raise
        if b'"' in run:
            lines = run.count(b"\n")
            if not run.endswith(b"\n"):
                lines += 1
            if table.num_rows < lines:
                self._check_quotes(run, line, table.num_rows)
        return table

    def _check_quotes(self, run: bytes, line: _Line, rows: int) -> None:
        assert self.dialect
        lines = run.split(b"\n")
        if rows == sum(map(bool, map(bytes.strip, lines))):
            return
        if run.count(b'"') % 2:
            raise DataError("A quote is never closed, so the lines after it would be lost.")
        if found := list(swallowed_records(lines, self.dialect.delimiter.encode(), len(self.columns))):
            notice = Notice(
                "quote-swallows-lines",
                "A quote on line {line:,} is closed only on a later line. In all, such quoted values swallowed "
                "{lines:# line} with the look of records, which the count lacks. If they are records, remove the stray "
                "quotes.",
                line=line() + found[0][0],
                lines=sum(count for _, count in found),
            )
            self.warn(notice, adding="lines")

    def _text(self, data: pa.Array) -> pa.Array:
        if pa.types.is_dictionary(data.type):
            return pa.DictionaryArray.from_arrays(data.indices, self._text(data.dictionary), safe=False)
        try:
            return data.cast(pa.string())
        except pa.ArrowInvalid:
            self.warn(
                Notice(
                    "text-not-unicode",
                    "The text is not UTF-8, and was read as Windows-1252. If labels look wrong, give {--encoding}.",
                )
            )
            encoded = data.dictionary_encode()
            return pa.array([lenient_text(entry) for entry in encoded.dictionary.to_pylist()]).take(encoded.indices)

    def _parse_quickly(self, run: bytes, header: bytes, line: _Line, columns: Sequence[str]) -> list[Batch]:
        from jaxapc.sources.text.fields import cut_fields

        assert self.dialect
        places = [self.columns.index(name) for name in columns]
        try:
            parts = cut_fields(run, self.dialect.delimiter.encode(), len(self.columns), header, places or [0])
        except IrregularError:
            return self._parse_carefully(run, header, line, columns)
        return [
            Batch(len(cut[0]), dict(zip(columns, map(self._column, cut, columns, places), strict=True)))
            for cut in parts
        ]

    def _parse_carefully(self, run: bytes, header: bytes, line: _Line, columns: Sequence[str]) -> list[Batch]:
        assert self.dialect
        run = self._without_filler(run, header)
        if b"\0" in run:
            raise DataError(f"Line {line() + run.count(10, 0, run.find(0)):,} holds a zero byte. The file is corrupt.")
        if not run.strip():
            return []
        places = {name: str(self.columns.index(name)) for name in columns}
        wanted = {"0", *places.values()} if self.dialect.wonder or not places else set(places.values())
        table = self._table(run, line, sorted(wanted))
        if self.dialect.wonder:
            table = table.filter(pc.invert(pc.match_substring_regex(table["0"], TOTAL).fill_null(False)))
        return [
            Batch(
                len(table), {name: self._column(table[i].combine_chunks(), name, int(i)) for name, i in places.items()}
            )
        ]

    def _column(self, column: pa.Array, name: str, place: int) -> pa.Array:
        assert self.dialect
        text = self._text(column)
        if self.is_kept_as_written(name):
            return text
        marks = Marks(self.reading.decimal) if self.reading.decimal else self.dialect.marks[place]
        return Speller(self, marks, self.dialect.wonder).tidy(text, name)


class RewrittenText(TextFile):
    """This reads a small table that was written as CSV in memory, so that the rules of text files apply to it."""

    def __init__(self, path: Path, reading: Reading, rows: Iterable[Sequence[str]], kind: str) -> None:
        self.write(rows)
        super().__init__(path, replace(reading, encoding="utf-8"))
        self.format = kind

    def write(self, rows: Iterable[Sequence[str]]) -> None:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(rows)
        self.content = f"sep=,\n{text.getvalue()}".encode() if text.getvalue().strip() else b""

    @contextmanager
    def _open(self) -> Iterator[tuple[IO[bytes], IO[bytes], int]]:
        yield (stream := io.BytesIO(self.content)), stream, len(self.content)
