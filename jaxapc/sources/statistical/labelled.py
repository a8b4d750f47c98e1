"""The files of Stata, SPSS and SAS, whose variables have labels and a stored width."""

import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.calls import when_call_ends
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError
from jaxapc.language.labelled import Labelled
from jaxapc.language.words import tidy
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Batch, Piece, Reader

HEAD_BYTES = 512
_MOST_ROWS = 1 << 17
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_WIDTHS = {"int8": pa.int8(), "int16": pa.int16(), "int32": pa.int32(), "float": pa.float32()}


def labelled_format(head: bytes) -> str | None:
    """Return pyreadstat's name for the format of a file that begins with these bytes."""
    if head.startswith(b"<stata_dta>") or (len(head) > 3 and 104 <= head[0] <= 115 and head[1:3] in (b"\1\1", b"\2\1")):
        return "dta"
    if head.startswith((b"$FL2", b"$FL3")):
        return "sav"
    if head.startswith(b"HEADER RECORD***"):
        return "xport"
    if head.startswith(bytes(12) + b"\xc2\xea\x81\x60"):
        return "sas7bdat"
    return "por" if b"SPSS PORT FILE" in head[:HEAD_BYTES] else None


def is_stata(head: bytes) -> bool:
    return labelled_format(head) == "dta"


def _format_name(text: str) -> str:
    """Return the name of a SAS format without its width: `sexf8.` is the format SEXF."""
    return text.upper().rstrip("0123456789.")


class LabelledFile(Reader):
    """This reads a Stata, SPSS or SAS file. With `labels` false, its variables are bare codes."""

    loose_names = True

    def __init__(self, path: Path, member: str | None = None, labels: bool = True) -> None:
        super().__init__()
        self.path, self.member = path, member
        self._unpacked: Path | None = None
        with open_bytes(path, member) as (stream, raw):
            head, self._is_packed = stream.read(HEAD_BYTES), stream is not raw
        self._unpack()
        self.kind = labelled_format(head) or "dta"
        self.format = _PROGRAMS[self.kind]
        about = self._read(metadataonly=True)[1]
        self.columns = list(about.column_names)
        self.rows: int | None = about.number_rows if self.kind in ("dta", "sas7bdat") or about.number_rows else None
        self.widths: dict[str, str] = dict(about.readstat_variable_types)
        self.labels = self._value_labels(path, about) if labels else {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the unpacked copy out of a pickle, since another machine cannot see it and must unpack its own."""
        return vars(self) | {"_unpacked": None}

    def _unpack(self) -> None:
        """Decompress the file into a temporary copy.

        The library needs a file that it can seek in. The copy lasts until this call ends.
        """
        if not self._is_packed or (self._unpacked and self._unpacked.exists()):
            return
        folder = tempfile.mkdtemp(prefix="jaxapc-")
        when_call_ends(weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True))
        unpacked = Path(folder) / "unpacked"
        with open_bytes(self.path, self.member) as (stream, _), unpacked.open("wb") as file:
            shutil.copyfileobj(stream, file)
        self._unpacked = unpacked

    def _read(self, **options: Any) -> tuple[Any, Any]:
        import pyreadstat

        try:
            found: tuple[Any, Any] = getattr(pyreadstat, f"read_{self.kind}")(
                str(self._unpacked or self.path), output_format="dict", **options
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            raise DataError(
                f"This {self.format} file cannot be read, and may be truncated or corrupt: {error}."
            ) from None
        return found

    def _value_labels(self, path: Path, about: Any) -> dict[str, dict[Any, str]]:
        """Return the value labels, which SAS keeps in a catalogue beside the data."""
        import pyreadstat

        found = dict(about.variable_value_labels)
        stem = path.name.partition(".sas7bdat")[0] if ".sas7bdat" in path.name else path.stem
        catalogues = path.with_name(f"{stem}.sas7bcat"), path.with_name("formats.sas7bcat")
        if self.format == "SAS" and (catalogue := next(filter(Path.is_file, catalogues), None)):
            try:
                sets = pyreadstat.read_sas7bcat(str(catalogue), output_format="dict")[1].value_labels
                sets = {_format_name(own): labels for own, labels in sets.items()}
                formats = {name: _format_name(own) for name, own in about.variable_to_label.items()}
                found = {name: sets[own] for name, own in formats.items() if own in sets}
            except pyreadstat.ReadstatError as error:
                self.warn(
                    Notice(
                        "labels-unreadable",
                        "The labels in {catalogue} cannot be read ({reason}), so its variables are codes.",
                        catalogue=catalogue.name,
                        reason=error,
                    )
                )
        labels: dict[str, dict[Any, str]] = {}
        for name, own in found.items():
            is_text = self.widths.get(name) == "string"  # in a number, a lettered code such as .a is missing anyway
            labels[name] = {c: tidy(t) for c, t in own.items() if isinstance(c, str) == is_text and t and t.strip()}
        return labels

    def _column(self, name: str, values: Any) -> pa.Array:
        array = pa.array(values, from_pandas=True)
        if pa.types.is_string(array.type):  # "" is their missing text
            array = pc.utf8_trim_whitespace(array)
            array = pc.if_else(pc.equal(array, ""), pa.scalar(None, array.type), array)
        elif pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            array = array.cast(_WIDTHS.get(self.widths[name], array.type), safe=False)
        else:
            return array
        own = self.labels.get(name)
        return pa.ExtensionArray.from_storage(Labelled(array.type, own), array) if own else array

    def _batch(self, columns: Sequence[str], start: int) -> list[Batch]:
        found = self._read(usecols=list(columns) or self.columns[:1], row_offset=start, row_limit=_MOST_ROWS)[0]
        rows = len(next(iter(found.values())))
        if self.rows is not None and rows != min(_MOST_ROWS, self.rows - start):
            raise DataError(f"This {self.format} file is truncated: it has fewer rows than its header says.")
        return [Batch(rows, {name: self._column(name, found[name]) for name in columns})]

    def _to_the_end(self, columns: Sequence[str]) -> Iterator[Batch]:
        start = 0
        while (batch := self._batch(columns, start)[0]).rows:
            yield batch
            if batch.rows < _MOST_ROWS:
                return
            start += batch.rows

    def pieces(self, columns: Sequence[str], rows: int) -> Iterator[Piece]:
        self._unpack()
        if self.rows is None:  # the header does not say
            yield Piece(partial(self._to_the_end, columns), 1.0)
            return
        for start in range(0, self.rows, _MOST_ROWS):
            yield Piece(partial(self._batch, columns, start), min(_MOST_ROWS, self.rows - start) / self.rows)
