"""Bring typed-in values to one spelling: trimmed, missing ones null, and numbers with a plain decimal point."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.errors import DataError
from jaxapc.language.values import first_where, parse_numbers
from jaxapc.sources.reader import Reader

MISSING = ("", ".", "NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NULL", "null", "\\N")
WITHHELD = ("Suppressed", "Not Available", "Not Applicable", "Missing")  # in CDC WONDER exports

_MADE_INERT = r"(?s)^'('*[=+\-@\t\r](.*[^'])?)$"  # exports put an apostrophe before what looks like a formula
_SPACES = "[ '\u00a0\u2009\u202f\u2019]"
_EITHER = r"^[-+]?[1-9]\d{0,2}%s\d{3}$"  # 1,234 and 1.234 can each be read in two ways


def _grouped(thousands: str, decimal: str) -> str:
    return rf"^[-+]?[1-9]\d{{0,2}}(({thousands}|{_SPACES})\d{{3}})+({decimal}\d*)?$"


_MARKS = {".": (",", r"\."), ",": (r"\.", ",")}  # decimal mark: patterns of the thousands and the decimal mark
_PROOFS = {
    mark: re.compile(rf"^[-+]?\d*{decimal}\d+([eE][-+]?\d+)?$|{_grouped(thousands, decimal)}")
    for mark, (thousands, decimal) in _MARKS.items()
}
_COUNT_NAME = re.compile(r"(?i)(^|[^a-z])(births|deaths|pop|population|count|cases|events|exposure|n|number)$|^\d{4}$")


class Marks(NamedTuple):
    """This describes how one column writes its decimal mark, and how sure that is."""

    decimal: str | None  # None if nothing shows it
    doubtful: str = ""  # marks that are refused where they could be read in two ways, as in 1,234
    suspect: str | None = None  # a value whose point is read as decimal, though it may stand between thousands
    wary: bool = False  # the sample has no such value, but a later one would be suspect


def _proven(values: Iterable[str]) -> set[str]:
    """Return the decimal marks that some of the values prove."""
    clear = [value for value in values if ("." in value or "," in value) and not re.match(_EITHER % "[.,]", value)]
    return {mark for mark, pattern in _PROOFS.items() if any(map(pattern.match, clear))}


def find_marks(names: Sequence[str], columns: Sequence[Iterable[str]], semicolons: bool) -> list[Marks]:
    """Return each column's marks, from a sample.

    A point in another column is weak evidence: 798.0 may be a cause of death.
    """
    samples = [{value.strip() for value in set(column)} for column in columns]
    proofs = [_proven(sample) for sample in samples]
    in_file = set().union(*proofs)
    found = []
    for name, sample, own in zip(names, samples, proofs, strict=True):
        shown = own if semicolons and own else in_file
        decimal = next(iter(shown)) if len(shown) == 1 else None
        unsure = min((value for value in sample if "." in value and re.match(_EITHER % r"\.", value)), default=None)
        named_as_count = bool(_COUNT_NAME.search(name))
        has_small_integers = any(re.fullmatch(r"[1-9]\d{0,2}", value) for value in sample)
        may_be_count = named_as_count or has_small_integers
        # Where other columns have a decimal point, it takes both signs to doubt this one's.
        seems_count = named_as_count and has_small_integers if decimal == "." else may_be_count
        wary = not own and decimal != "," and (semicolons or seems_count)
        if wary and unsure and semicolons and may_be_count:
            decimal, wary = None, False
        doubtful = ""
        if not decimal:
            doubtful = ",." if semicolons else ","
        found.append(Marks(decimal, doubtful, unsure if wary else None, wary and not unsure))
    return found


def _replace(text: pa.Array, where: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return pc.if_else(where, pc.replace_substring_regex(text, pattern, replacement), text)


def _only_unsure_points(text: pa.Array) -> bool:
    pointed = pc.utf8_trim_whitespace(text.filter(pc.match_substring_regex(text, r"\.\d")))
    return bool(pc.all(pc.match_substring_regex(pointed, _EITHER % r"\.")).as_py())


def _one_form(text: pa.Array) -> pa.Array:
    """Make labels that look the same equal: accents are composed, and no-break spaces are plain."""
    wide = pc.invert(pc.string_is_ascii(text)).fill_null(False)
    if not wide.true_count:
        return text
    plain = [unicodedata.normalize("NFC", re.sub("[\u00a0\u202f]", " ", t)) for t in text.filter(wide).to_pylist()]
    return pc.replace_with_mask(text, wide, pa.array(plain, text.type))


class Speller:
    def __init__(self, reader: Reader, marks: Marks, wonder: bool = False) -> None:
        self.reader, self.wonder = reader, wonder
        self.decimal, self.doubtful, self.suspect, self.wary = marks

    def tidy(self, text: pa.Array, name: str) -> pa.Array:
        spellings = text.dictionary if pa.types.is_dictionary(text.type) else text
        numbers = parse_numbers(spellings) if self.decimal != "," and "." not in self.doubtful else None
        may_have_points = numbers is None or pa.types.is_floating(numbers.type)
        if self.suspect or (self.wary and may_have_points and _only_unsure_points(spellings)):
            value = repr(self.suspect) if self.suspect else "a value like 1.500 after many without a point"
            self.reader.warn(
                Notice(
                    "decimal-point-assumed",
                    "Column {column!r} holds {value}, and its point was read as a decimal point. If it stands between "
                    "thousands, give {comma}. If not, {point} ends this warning.",
                    column=name,
                    value=value,
                    comma=remedy(decimal="comma"),
                    point=remedy(decimal="point"),
                )
            )
        if numbers is not None:
            return text
        encoded = text if spellings is not text else text.dictionary_encode()
        entries = pc.utf8_trim_whitespace(_one_form(encoded.dictionary))
        entries = pc.replace_substring_regex(entries, _MADE_INERT, r"\1")
        absent = pc.is_in(entries, pa.array(MISSING))
        if self.wonder:
            entries = pc.replace_substring_regex(entries, r"^([\d.,]+) \(Unreliable\)$", r"\1")
            for word in WITHHELD:
                count = pc.sum(pc.equal(entries, word).take(encoded.indices)).as_py() or 0
                notice = Notice(
                    "counts-withheld",
                    "Column {column!r} holds {word!r} in {rows:# row}. That counts as missing, not as 0.",
                    column=name,
                    word=word,
                    rows=count,
                )
                self.reader.warn(notice, adding="rows")
            absent = pc.or_(absent, pc.is_in(entries, pa.array([*WITHHELD, "Unreliable"])))
        entries = self._plain_numbers(pc.if_else(absent, pa.scalar(None, entries.type), entries), name)
        return pa.DictionaryArray.from_arrays(encoded.indices, entries, safe=False)

    def _plain_numbers(self, text: pa.Array, name: str) -> pa.Array:
        text = pc.replace_substring_regex(text, "^\u2212(\\d)", r"-\1")
        if self.doubtful:
            unsure = first_where(text, pc.match_substring_regex(text, _EITHER % f"[{self.doubtful}]"))
            if unsure is not None:
                raise DataError(
                    Message(
                        "Column {column!r} holds {value!r}, whose mark could be decimal or stand between thousands. "
                        "Say which is the decimal mark: {--decimal point} or {--decimal comma}.",
                        column=name,
                        value=unsure,
                    )
                )
        thousands, decimal = _MARKS[self.decimal or "."]
        text = _replace(
            text, pc.match_substring_regex(text, _grouped(thousands, decimal)), f"{thousands}|{_SPACES}", ""
        )
        if self.decimal == "," or (self.decimal is None and "." in self.doubtful):
            text = _replace(text, pc.match_substring_regex(text, r"^[-+]?\d*,\d+([eE][-+]?\d+)?$"), ",", ".")
        return text
