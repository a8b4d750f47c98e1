"""Raw fields in bulk. A field is held as its distinct texts and a code for each record, so no loop is per record."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Ints
from jaxapc.base.notices import Notice
from jaxapc.errors import listing, plural
from jaxapc_schema.fields import fields

_LISTED, _BLANK, _OUTSIDE = range(3)
_MOST_REMEMBERED = 1 << 16
_MOST_OUTSIDE = 0.2  # of a field's values. Real files have a percent or two of stray codes.


class Raw(NamedTuple):
    codes: Ints
    texts: list[str]


class RawBlock(NamedTuple):
    rows: int
    fields: dict[str, Raw]
    restored: int = 0  # records whose blanks the table had filled from other fields


def raw_of(text: pa.Array) -> Raw:
    encoded = text.fill_null("").dictionary_encode()
    return Raw(encoded.indices.to_numpy(), encoded.dictionary.to_pylist())


def full_year(text: str) -> int | None:
    """Return a field's year in four digits, or None if it is unknown. Files of the 1980s give one digit, or two."""
    if not fields()["year"].is_known(text):
        return None
    year = int(float(text))
    if year < 10:
        return 1980 + year
    return 1900 + year if year < 100 else year


class Memo(dict[str, Any]):
    """A memo keeps a function's value for each text of a field. It is emptied when it has met too many texts."""

    def __init__(self, function: Callable[[str], Any]) -> None:
        self.function = function

    def __missing__(self, text: str) -> Any:
        if len(self) > _MOST_REMEMBERED:
            self.clear()
        self[text] = value = self.function(text)
        return value

    def of(self, texts: list[str]) -> list[Any]:
        return list(map(self.__getitem__, texts))


@functools.cache
def _standing(name: str) -> Memo:
    def standing(text: str) -> int:
        if not text.strip():
            return _BLANK
        return _LISTED if fields()[name].is_listed(text) else _OUTSIDE

    return Memo(standing)


class Audit:
    """An audit counts how well records fit a layout."""

    def __init__(self, blocks: Iterable[RawBlock] = ()) -> None:
        self.rows = self.restored = 0
        self.blank, self.outside = Counter[str](), Counter[str]()
        self.examples: dict[str, str] = {}
        self.years: Counter[int | None] = Counter()
        for block in blocks:
            self._count(block)

    def _count(self, block: RawBlock) -> None:
        self.rows += block.rows
        self.restored += block.restored
        for name, (codes, texts) in block.fields.items():
            standing = np.frombuffer(bytes(_standing(name).of(texts)), np.uint8)
            outside = np.flatnonzero(standing == _OUTSIDE).tolist()
            blank = np.flatnonzero(standing == _BLANK).tolist() if outside or fields()[name].core else []
            if not (outside or blank or name == "year"):
                continue
            counts = np.bincount(codes, minlength=len(texts))
            self.blank[name] += int(counts[blank].sum())
            self.outside[name] += int(counts[outside].sum())
            if outside:
                self.examples.setdefault(name, texts[outside[int(counts[outside].argmax())]])
            if name == "year":
                for text, count in zip(texts, counts.tolist(), strict=True):
                    self.years[full_year(text)] += count

    def add(self, other: "Audit") -> None:
        self.rows += other.rows
        self.restored += other.restored
        self.examples = other.examples | self.examples
        for own, more in ((self.blank, other.blank), (self.outside, other.outside), (self.years, other.years)):
            own.update(more)  # type: ignore[arg-type]

    def misfit(self, years: Iterable[int], blanks_allowed: bool = False) -> str | None:
        """Say why the records cannot be of this layout and one of these years, if they cannot."""
        if self.years and sum(self.years[year] for year in years) < 0.99 * self.rows:
            found = listing((year or "no year" for year, _ in self.years.most_common()), 3)
            return f"the year field holds {found}, not {' or '.join(map(str, years))}"
        for name, count in self.outside.items():
            # Fields that only deaths have are blank in most records, so they are judged by those that are not.
            if (count > _MOST_OUTSIDE * self.rows and (count > 1 or fields()[name].core)) or count > max(
                0.5 * (self.rows - self.blank[name]), 9
            ):
                return (
                    f"{name} is outside its code list in {count:,} of {plural(self.rows, 'record')}, such as "
                    f"{self.examples[name]!r}"
                )
        for name, count in self.blank.items():
            if fields()[name].core and 2 * count > self.rows and not blanks_allowed:
                return f"{name} is blank in {count:,} of {plural(self.rows, 'record')}"
        return None

    def notices(self) -> Iterator[Notice]:
        if found := [f"{name} {count:,}" for name, count in self.outside.most_common() if count]:
            yield Notice(
                "codes-outside-lists", "Codes outside their lists became null: {fields:list 20}.", fields=found
            )
        if self.restored:
            yield Notice(
                "blanks-filled",
                "In {records:# record} the table has filled blanks with the values of other fields. There race, "
                "hispanic, education, late_care and tobacco became null.",
                records=self.restored,
            )
