"""Work out a file's kind and year: from its records, with its name only to settle what they leave open."""

import re
from dataclasses import replace

import numpy as np

from jaxapc.errors import DataError
from jaxapc.nchs.extracts import find_columns, table_block
from jaxapc.nchs.fixed_width import Lines, runs
from jaxapc.nchs.parts import Member, Part
from jaxapc.nchs.raw import Audit, Raw, RawBlock
from jaxapc.sources.compressed import open_bytes
from jaxapc.sources.reader import Reader, Reading
from jaxapc.sources.stata import StataFile, is_stata
from jaxapc.sources.text import TextFile
from jaxapc.sources.text_dialect import is_fixed_width
from jaxapc_schema.fields import code_of, fields
from jaxapc_schema.layouts import KINDS, Layout, layout_of, layouts

_SAMPLE_BYTES = 1 << 22
_HINTS = {"deaths": r"num", "linked": r"den", "fetal": r"fet", "natality": r"^nat"}
_DEATH_AGES = ("age_at_death_days", "age_at_death_recode5")
_COVERED = "linked cohorts of 1983-91 and 1995-2024, natality of 1981-2024, and fetal deaths of 1982-2024"


def reason_to_skip(member: Member) -> str | None:
    if re.search(r"unl|unm", member.name) and re.search(r"link|lkbc|^vs\d", member.name):
        return "it holds deaths that were not linked to a birth"
    if re.search(r"ps(den|num)|\dps\b|terr", member.name):
        return "it covers the territories"
    return None


def _hinted(member: Member) -> str | None:
    return next((kind for kind, pattern in _HINTS.items() if re.search(pattern, member.name)), None)


def _named_year(member: Member) -> int | None:
    found = re.search(r"(?<!\d)(19[6-9]\d|20[0-4]\d)(?!\d)", member.name) or re.search(
        r"(?<!\d)(19[6-9]\d)(?!\d)", member.path.name
    )
    return int(found[1]) if found else None


def _commonest(raw: Raw | None) -> str:
    return raw.texts[int(np.bincount(raw.codes).argmax())] if raw else ""


def _year(layout: Layout, block: RawBlock) -> int | None:
    years = Audit([RawBlock(block.rows, {name: raw for name, raw in block.fields.items() if name == "year"})]).years
    if layout.kind == "deaths" and "death_id" in layout.spans:
        died = code_of(_commonest(block.fields.get("cohort_death_year")))
        return died if isinstance(died, int) else max(filter(None, years), default=None)
    return years.most_common(1)[0][0] if years else None


def _settled(part: Part, block: RawBlock) -> Part:
    """Where mother's age may be in years or recoded: only the recode goes below 10, and only years above 41."""
    if not {"mother_age", "mother_age_recode41"} <= set(part.names):
        return part
    ages = [age for age in map(code_of, block.fields["mother_age"].texts) if isinstance(age, int) and age != 99]
    recoded, notes = min(ages, default=10) < 10 and max(ages) <= 41, part.notes
    if not recoded and max(ages, default=0) <= 41:
        notes += (
            "Mother's age could be in years or NCHS's recode of 2003. None is below 10, so it was read as years.",
        )
    names = tuple(name for name in part.names if name != ("mother_age" if recoded else "mother_age_recode41"))
    return replace(part, names=names, notes=notes, columns={n: c for n, c in part.columns.items() if n in names})


def _misfit(part: Part, block: RawBlock) -> str | None:
    if part.year not in part.layout.years:
        return f"the year field holds {_commonest(block.fields.get('year'))!r}"
    own = RawBlock(block.rows, {name: block.fields[name] for name in part.names})
    return Audit([own]).misfit(part.birth_years, blanks_allowed=part.table is not None)


def _fixed_width(member: Member, lines: Lines, kind: str | None, year: int | None) -> Part:
    length, hint = int(np.median(lines.lengths)), _hinted(member)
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
        part = _settled(Part(member, layout, year or _year(layout, block) or 0, tuple(layout.spans)), block)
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
    notes = (
        [] if score[1] else [f"The records have {length:,} bytes, where {found} usually have {layout.lengths[0]:,}."]
    )
    if layout.spans["year"][0].stop - layout.spans["year"][0].start == 1 and not year:
        if (named := _named_year(member)) not in (None, found.year):
            raise DataError(
                f"Its name says {named}, and its records could only be of {found.year}. There are layouts "
                f"for {_COVERED}."
            )
        notes += [f"The records give only the last digit of their year, which was taken as {found.year}."] * (not named)
    return replace(found, notes=(*found.notes, *notes))


def _table_kind(member: Member, block: RawBlock) -> str:
    present = set(block.fields)
    if "tabulation_flag" in present:
        return "fetal"
    if ages := [block.fields[name] for name in _DEATH_AGES if name in present]:
        return "linked" if all(any(not text.strip() for text in raw.texts) for raw in ages) else "deaths"
    if present & {"match_status", "death_id"}:
        return "linked"
    return _hinted(member) or "natality"


def _table(member: Member, reader: Reader, kind: str | None, year: int | None) -> Part:
    every = find_columns(fields(), reader.columns)
    if not ({"mother_age", "birth_weight_g"} <= set(every)):
        raise DataError("This is neither fixed-width records nor a table with NCHS's names, such as mager and dbwt.")
    wanted = list(dict.fromkeys(name for names in every.values() for name in names))
    batch = next((batch for piece in reader.pieces(wanted, 1 << 14) for batch in piece.read() if batch.rows), None)
    reader.take_remarks()
    if batch is None:
        raise DataError("The table has no rows.")
    block = table_block(batch, every)
    kind = kind or _table_kind(member, block)
    year = year or _year(next(each for each in layouts() if each.kind == kind), block)
    if year and year >= 2015 and kind == "deaths" and "cohort_death_year" in every:
        year = _year(next(each for each in reversed(layouts()) if each.kind == kind), block)
    if year is None:
        raise DataError("The table has no column of years, such as dob_yy. Give the year with --year.")
    if (layout := layout_of(kind, year)) is None:
        raise DataError(f"There is no layout for {KINDS[kind]} of {year}. There are for {_COVERED}.")
    columns = {name: own for name, own in every.items() if name in layout.spans or fields()[name].any_year}
    absent = [name for name in layout.spans if name not in columns and not fields()[name].optional]
    for name in ("sample_weight", "tabulation_flag", "death_id"):
        if name in absent:
            raise DataError(
                f"The table lacks {fields()[name].names.split()[0]}, without which its counts would be wrong."
            )
    if kind == "linked" and not {"match_status", "match_status_early", "age_at_death_days", "death_id"} & set(columns):
        raise DataError("The table has no column, such as matchs or aged, that says who died.")
    notes = (f"The table has no column for {', '.join(absent)}.",) if absent else ()
    part = _settled(Part(member, layout, year, tuple(columns), reader, columns, notes), block)
    if problem := _misfit(part, block):
        raise DataError(f"The code lists do not fit. Read as {part}, {problem}.")
    return part


def detect(member: Member, kind: str | None = None, year: int | None = None) -> Part:
    with open_bytes(*member) as (stream, _):
        head = stream.read(4096)
    if not head.strip():
        raise DataError("The file is empty.")
    if head.startswith((b"PAR1", b"ARROW1")):
        raise DataError("This is Parquet or Arrow already, which every command reads as it is.")
    if is_stata(head):
        part = _table(member, StataFile(*member, labels=False), kind, year)
    elif not is_fixed_width(head.lstrip(b"\r\n")) and re.search(rb"[,;|\t]", head):
        part = _table(member, TextFile(member.path, Reading(), member.inner), kind, year)
    elif head.startswith((b"\xff\xfe", b"\xfe\xff")) or (b"\r" in head.strip() and b"\n" not in head):
        raise DataError("The records were saved again, as UTF-16 or without line feeds. Give the file as downloaded.")
    else:
        with open_bytes(*member) as (stream, _):
            part = _fixed_width(member, Lines(next(runs(stream, _SAMPLE_BYTES))), kind, year)
    if (
        part.kind in ("linked", "deaths")
        and not part.is_joined
        and not kind
        and re.search(r"linkpe|vs\d\dlink\.", member.name)
    ):
        raise DataError("This is a period linked file, whose deaths are not those of its births. Use the cohort file.")
    return part
