"""Work out a file's kind and year: from its records, with its name only to settle what they leave open."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.datasets.nchs.extracts import columns_to_read, find_columns, table_block
from jaxapc.datasets.nchs.file_names import (
    hinted_kind,
    is_named_period,
    is_named_territories,
    is_named_unlinked,
    named_year,
)
from jaxapc.datasets.nchs.fixed_width import Lines, runs
from jaxapc.datasets.nchs.parts import Member, NchsFile
from jaxapc.datasets.nchs.raw import Audit, Raw, RawBlock
from jaxapc.errors import DataError
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Reader, Reading
from jaxapc.sources.statistical.labelled import LabelledFile, is_stata
from jaxapc.sources.text.delimited import TextFile
from jaxapc.sources.text.dialect import is_fixed_width
from jaxapc_schema.fields import code_of, fields
from jaxapc_schema.layouts import KINDS, Layout, layout_of, layouts

_SAMPLE_BYTES = 1 << 22
_DEATH_AGES = ("age_at_death_days", "age_at_death_recode5")
_COVERED = "linked cohorts of 1983-91 and 1995-2024, natality of 1981-2024, and fetal deaths of 1982-2024"
_TERRITORIES = ("PR", "VI", "GU", "AS", "MP")
_PERIOD_FILE = "This is a period linked file, whose deaths are not those of its births. Use the cohort file."


def reason_to_skip(member: Member) -> str | None:
    if is_named_unlinked(member):
        return "it holds deaths that were not linked to a birth"
    return "it covers the territories" if is_named_territories(member) else None


def _commonest(raw: Raw | None) -> str:
    return raw.texts[int(np.bincount(raw.codes).argmax())] if raw else ""


def _birth_years(block: RawBlock) -> Counter[int | None]:
    return Audit([RawBlock(block.rows, {name: raw for name, raw in block.fields.items() if name == "year"})]).years


def _year(layout: Layout, block: RawBlock) -> int | None:
    years = _birth_years(block)
    if layout.kind == "deaths" and "death_id" in layout.spans:
        died = code_of(_commonest(block.fields.get("cohort_death_year")))
        return died if isinstance(died, int) else max(filter(None, years), default=None)
    return years.most_common(1)[0][0] if years else None


def _settled(part: NchsFile, block: RawBlock) -> NchsFile:
    """Decide whether a file gives mother's age in years or recoded.

    Only the recode goes below 10, and only years go above 41.
    """
    if not {"mother_age", "mother_age_recode41"} <= set(part.names):
        return part
    ages = [age for age in map(code_of, block.fields["mother_age"].texts) if isinstance(age, int) and age != 99]
    recoded, notices = min(ages, default=10) < 10 and max(ages) <= 41, part.notices
    if not recoded and max(ages, default=0) <= 41:
        notices += (
            Notice(
                "mother-age-in-years",
                "Mother's age could be in years or NCHS's recode of 2003. None is below 10, so it was read as years.",
            ),
        )
    names = tuple(name for name in part.names if name != ("mother_age" if recoded else "mother_age_recode41"))
    return replace(part, names=names, notices=notices, columns={n: c for n, c in part.columns.items() if n in names})


def _placed(part: NchsFile, block: RawBlock) -> NchsFile:
    """Add a warning if the births occurred in the territories, which the records of 2003-13 show."""
    notices = part.notices
    if _commonest(block.fields.get("place_of_birth")).strip() in _TERRITORIES:
        notices += (
            Notice(
                "births-in-territories",
                "These births occurred in the territories, such as Puerto Rico, and not in the United States. Keep the "
                "file apart from those of the US, or it will be counted as the US of its year.",
            ),
        )
    names = tuple(name for name in part.names if name != "place_of_birth")
    return replace(part, names=names, notices=notices, columns={n: c for n, c in part.columns.items() if n in names})


def _decade_note(member: Member, year: int) -> tuple[Notice, ...]:
    """Warn that the decade is in doubt in natality before 1989, whose records give one digit of the year.

    Those of the 1970s look the same.
    """
    named = named_year(member)
    if named not in (None, year):
        raise DataError(
            f"Its name says {named}, and its records give only the last digit of their year, {year % 10}. They were "
            f"not converted as {year}. There are layouts for {_COVERED}."
        )
    if named:
        return ()
    return (
        Notice(
            "decade-assumed",
            "The records give only the last digit of their year, which was taken as {year}.",
            year=year,
        ),
    )


def _is_before_1981(reader: Reader, block: RawBlock, year: int) -> bool:
    """Say whether a table that seems to be of `year` is really ten or more years older.

    The signs are what a table of that year could not have: older columns, or half samples after 1984.
    """
    columns = {column.casefold() for column in reader.columns}
    weights = block.fields["sample_weight"].texts if "sample_weight" in block.fields else []
    halved = 2 in map(code_of, weights)
    has_older_columns = "dlegit" in columns or ("shipnum" in columns and year > 1981)
    has_older_sample = halved and year > 1984
    return has_older_columns or has_older_sample or year > 1988


def _is_period_numerator(part: NchsFile, block: RawBlock) -> bool:
    """Return one year's deaths, of infants born in that year or the one before."""
    return part.kind == "deaths" and not part.is_joined and set(_birth_years(block)) == {part.year - 1, part.year}


def _misfit(part: NchsFile, block: RawBlock) -> str | None:
    if part.year not in part.layout.years:
        return f"the year field holds {_commonest(block.fields.get('year'))!r}"
    own = RawBlock(block.rows, {name: block.fields[name] for name in part.names})
    # A period numerator fits its layout, and is then refused for what it is.
    years = (part.year - 1, part.year) if _is_period_numerator(part, block) else part.birth_years
    return Audit([own]).misfit(years, blanks_allowed=part.table is not None)


def _fixed_width(member: Member, lines: Lines, kind: str | None, year: int | None) -> tuple[NchsFile, RawBlock]:
    length, hint = int(np.median(lines.lengths)), hinted_kind(member)
    ranked = []
    for layout in layouts():
        if kind not in (None, layout.kind) or (year and year not in layout.years):
            continue
        rank = length in layout.lengths, layout.kind == hint
        if length < layout.needed:
            ranked.append(
                ((False, *rank, False), layout, f"its records have {length:,} bytes, and {layout.needed:,} are needed")
            )
            continue
        block = lines.block(layout.spans, layout.needed if rank[0] else 0)
        part = _settled(NchsFile(member, layout, year or _year(layout, block) or 0, tuple(layout.spans)), block)
        problem = _misfit(part, block)
        # Of two that fit, the one that asks more of the records is the better proven.
        detail = (sum(fields()[name].core for name in part.names), layout.needed, layout.kind != "deaths")
        ranked.append(((not problem, *rank, part.year in layout.years, *detail), layout, problem or part))  # type: ignore[arg-type]
    if not ranked:
        raise DataError(
            f"There is no layout for {KINDS.get(kind or '', 'any file')} of {year}. There are for {_COVERED}."
        )
    score, layout, found = max(ranked, key=lambda entry: entry[0])
    if isinstance(found, str):
        nearest = f"{KINDS[layout.kind]} of {layout.years[0]}-{layout.years[-1]}"
        if not (kind or year or any(score[1:4])):
            raise DataError(f"Its records, of {length:,} bytes, fit none of the layouts, which cover {_COVERED}.")
        raise DataError(f"The layout does not fit. Read as {nearest}, {found}.")
    notices = []
    if length not in layout.lengths:
        notices.append(
            Notice(
                "record-length-unusual",
                "The records have {length:,} bytes, where {records} usually have {usual:,}.",
                length=length,
                records=found,
                usual=layout.lengths[0],
            )
        )
    if layout.spans["year"][0].stop - layout.spans["year"][0].start == 1 and not year:
        notices += _decade_note(member, found.year)
    return replace(found, notices=(*found.notices, *notices)), lines.block(layout.spans, 0)


def _table_kind(member: Member, block: RawBlock) -> str:
    present = set(block.fields)
    if "tabulation_flag" in present:
        return "fetal"
    if ages := [block.fields[name] for name in _DEATH_AGES if name in present]:
        return "linked" if all(any(not text.strip() for text in raw.texts) for raw in ages) else "deaths"
    if present & {"match_status", "death_id"}:
        return "linked"
    return hinted_kind(member) or "natality"


def _table(member: Member, reader: Reader, kind: str | None, given_year: int | None) -> tuple[NchsFile, RawBlock]:
    every = find_columns(fields(), reader.columns)
    if not ({"mother_age", "birth_weight_g"} <= set(every)):
        raise DataError(
            Message(
                "This is neither fixed-width records nor a table with NCHS's names, such as mager and dbwt. To convert "
                "a table of your own as it is, add {--table}."
            )
        )
    wanted = columns_to_read(every)
    batch = next((batch for piece in reader.pieces(wanted, 1 << 14) for batch in piece.read() if batch.rows), None)
    reader.take_notices()
    if batch is None:
        raise DataError("The table has no rows.")
    block = table_block(batch, every)
    kind = kind or _table_kind(member, block)
    year = given_year or _year(next(each for each in layouts() if each.kind == kind), block)
    if year and year >= 2015 and kind == "deaths" and "cohort_death_year" in every:
        year = _year(next(each for each in reversed(layouts()) if each.kind == kind), block)
    if year is None:
        raise DataError(Message("The table has no column of years, such as dob_yy. Give the year with {--year}."))
    notices: tuple[Notice, ...] = ()
    if not given_year and code_of(_commonest(block.fields["year"])) in range(10):
        notices = _decade_note(member, year)
        if _is_before_1981(reader, block, year):
            raise DataError(
                f"The table has the columns or weights of a year before 1981, so the last digit of its year, "
                f"{year % 10}, does not stand for {year}. There are layouts for {_COVERED}."
            )
    if (layout := layout_of(kind, year)) is None:
        raise DataError(f"There is no layout for {KINDS[kind]} of {year}. There are for {_COVERED}.")
    columns = {name: own for name, own in every.items() if name in layout.spans or fields()[name].any_year}
    for name in ("sample_weight", "tabulation_flag", "death_id"):
        if name in layout.spans and name not in columns:
            raise DataError(
                f"The table lacks {fields()[name].names.split()[0]}, without which its counts would be wrong."
            )
    if kind == "linked" and not {"match_status", "match_status_early", "age_at_death_days", "death_id"} & set(columns):
        raise DataError("The table has no column, such as matchs or aged, that says who died.")
    part = _settled(NchsFile(member, layout, year, tuple(columns), reader, columns, notices), block)
    if problem := _misfit(part, block):
        raise DataError(f"The code lists do not fit. Read as {part}, {problem}.")
    return part, block


def detect(member: Member, kind: str | None = None, year: int | None = None) -> NchsFile:
    with open_bytes(*member) as (stream, _):
        head = stream.read(4096)
    if not head.strip():
        raise DataError("The file is empty.")
    if head.startswith((b"PAR1", b"ARROW1")):
        raise DataError("This is Parquet or Arrow already, which every command reads as it is.")
    if is_named_period(member) and not kind:
        raise DataError(_PERIOD_FILE)
    if is_stata(head):
        part, block = _table(member, LabelledFile(*member, labels=False), kind, year)
    elif not is_fixed_width(head.lstrip(b"\r\n")) and re.search(rb"[,;|\t]", head):
        part, block = _table(member, TextFile(member.path, Reading(), member.inner), kind, year)
    elif head.startswith((b"\xff\xfe", b"\xfe\xff")) or (b"\r" in head.strip() and b"\n" not in head):
        raise DataError("The records were saved again, as UTF-16 or without line feeds. Give the file as downloaded.")
    else:
        with open_bytes(*member) as (stream, _):
            part, block = _fixed_width(member, Lines(next(runs(stream, _SAMPLE_BYTES))), kind, year)
    if _is_period_numerator(part, block):
        raise DataError(_PERIOD_FILE)
    return _placed(part, block)
