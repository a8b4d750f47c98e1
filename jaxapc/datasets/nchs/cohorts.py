"""Put the parts of each year together: which files make one output, and how deaths meet their births."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxapc.base.messages import Message
from jaxapc.base.notices import Notice
from jaxapc.datasets.nchs.harmonise import KEYS, records
from jaxapc.datasets.nchs.parts import NchsFile
from jaxapc.errors import DataError
from jaxapc_schema.files import published_totals

OF_THE_DEATH = ("age_at_death_hours", "icd", "cause", "record_weight")


class Cohort(NamedTuple):
    """A cohort is the input of one converted file: a main file, and the files of deaths that belong to it."""

    main: NchsFile
    deaths: tuple[NchsFile, ...] = ()

    @property
    def stem(self) -> str:
        return f"{self.main.kind}_{self.main.year}"


def _numerators(part: NchsFile, deaths: Sequence[NchsFile], year: int) -> list[NchsFile]:
    """Find a year's deaths, in the same zip if it has any, since NCHS ships each year's deaths in two zips."""
    own = [other for other in deaths if other.year == year]
    return [other for other in own if other.member.path == part.member.path] or own


def cohorts_of(parts: Sequence[NchsFile], notices: list[Notice], errors: list[Message]) -> list[Cohort]:
    deaths = [part for part in parts if part.kind == "deaths"]
    found, used, incomplete = [], set(), []
    for part in (part for part in parts if part.kind != "deaths"):
        years = []
        if part.kind == "linked":
            years = [part.year, part.year + 1] if part.is_joined else [part.year]
        own = [_numerators(part, deaths, year) for year in years]
        used |= {other for some in own for other in some}
        if part.is_joined and not all(len(some) == 1 for some in own):
            incomplete.append(part)
        elif any(len(some) > 1 for some in own):
            errors.append(
                Message(
                    "{files:list} all hold the deaths of {year}. Give one.",
                    files=[other.member for other in own[0]],
                    year=part.year,
                )
            )
        else:
            found.append(
                Cohort(part, () if "age_at_death_days" in part.names else tuple(some[0] for some in own if some))
            )
    # A cohort's own zip is the one whose births are marked for the deaths of both years.
    at_home = {
        c.main.year for c in found if c.main.is_joined and all(d.member.path == c.main.member.path for d in c.deaths)
    }
    found = [
        c
        for c in found
        if not c.main.is_joined
        or c.main.year not in at_home
        or all(d.member.path == c.main.member.path for d in c.deaths)
    ]
    for part in incomplete:
        lack = f"the cohort of {part.year} needs the deaths of {part.year} and of {part.year + 1}, one file of each"
        if any(cohort.main.member.path == part.member.path and part.member.inner for cohort in found):
            notices.append(Notice("files-passed-over", "Passed over {file}: {reason}.", file=part.member, reason=lack))
        else:
            errors.append(Message("{file}: {reason}.", file=part.member, reason=lack))
    by_stem = defaultdict(list)
    for cohort in (*found, *(Cohort(part) for part in deaths if part not in used)):
        by_stem[cohort.stem].append(cohort)
    for same in (same for same in by_stem.values() if len(same) > 1):
        errors.append(
            Message(
                "{files:list} all hold the {records}. Give one.",
                files=[cohort.main.member for cohort in same],
                records=same[0].main,
            )
        )
    return [same[0] for _, same in sorted(by_stem.items()) if len(same) == 1]


def _replaced(cohort: Cohort, births: Iterator[pa.RecordBatch], notices: list[Notice]) -> Iterator[pa.RecordBatch]:
    """Yield the survivors of the denominator and the deaths of the numerator.

    No key joins the files of 1983-88, but the numerator repeats its births' fields, so together these are the whole
    cohort.
    """
    marked = listed = 0
    for batch in births:
        marked += batch["died"].true_count
        yield batch.filter(pc.invert(batch["died"].fill_null(False)))
    for batch in records(cohort.deaths[0], notices):
        listed += len(batch)
        yield batch
    whole = published_totals("deaths", cohort.main.year)["records"]
    whole_marked = published_totals("linked", cohort.main.year).get("marked_deaths", whole)
    if marked != listed and (marked, listed) != (whole_marked, whole):
        notices.append(
            Notice(
                "deaths-differ",
                "The denominator marks {marked:# death} and the numerator holds {listed:,}, where NCHS's whole files "
                "have {whole_marked:,} and {whole:,}. The numerator's were kept. Check that neither file is cut short.",
                marked=marked,
                listed=listed,
                whole_marked=whole_marked,
                whole=whole,
            )
        )


def _joined(cohort: Cohort, births: Iterator[pa.RecordBatch], notices: list[Notice]) -> Iterator[pa.RecordBatch]:
    year, tables = cohort.main.year, []
    for part in cohort.deaths:
        table = pa.Table.from_batches(list(records(part, notices)))
        table = table.set_column(table.num_columns - 1, KEYS[1], table[KEYS[1]].fill_null(part.year))
        tables.append(table.filter(pc.equal(table["year"], year)))
    deaths = pa.concat_tables(tables).combine_chunks()
    places = defaultdict(list)
    for row, key in enumerate(zip(*(deaths[name].to_pylist() for name in KEYS), strict=True)):
        places[key].append(row)
    taken: set[int] = set()
    unexplained = 0
    for batch in births:
        marked = np.flatnonzero(batch[KEYS[0]].fill_null(0))
        rows = np.full(len(batch), -1)
        for row, number, died in zip(marked, *(batch[name].take(marked).to_pylist() for name in KEYS), strict=True):
            matches = [
                place for when in ([died] if died else [year, year + 1]) for place in places.get((number, when), ())
            ]
            if len(matches) > 1 or taken.intersection(matches):
                raise DataError(
                    f"{cohort.main.member}: the death number {number} occurs twice, so the deaths cannot be linked."
                )
            taken.update(matches)
            rows[row] = matches[0] if matches else -1
            if not matches:
                unexplained += 1
        found = pa.array(rows, mask=rows < 0)
        columns = {name: batch[name] for name in batch.column_names if name not in KEYS}
        columns |= {name: deaths[name].combine_chunks().take(found) for name in OF_THE_DEATH if len(deaths)}
        columns |= {
            "died": pc.greater(batch[KEYS[0]].fill_null(0), 0),
            "record_weight": columns["record_weight"].fill_null(1),
        }
        yield pa.record_batch(columns)
    if unexplained:
        notices.append(
            Notice(
                "death-record-absent",
                "There is no record of death, and so no age or cause, for {births:# birth} marked as died.",
                births=unexplained,
            )
        )
    if lone := len(deaths) - len(taken):
        notices.append(
            Notice(
                "deaths-unlinked",
                "The output lacks {deaths:# death} of the cohort of {year}, for which no birth matches.",
                deaths=lone,
                year=year,
            )
        )


def cohort_records(
    cohort: Cohort, notices: list[Notice], count_as_filed: Callable[[pa.RecordBatch], None]
) -> Iterator[pa.RecordBatch]:
    """Yield a cohort's records in the harmonised schema.

    `count_as_filed` sees the main file's own records, before a numerator changes any.
    """

    def births() -> Iterator[pa.RecordBatch]:
        for batch in records(cohort.main, notices):
            count_as_filed(batch)
            yield batch

    if cohort.deaths:
        return (_joined if cohort.main.is_joined else _replaced)(cohort, births(), notices)
    return (batch.select([name for name in batch.column_names if name not in KEYS]) for batch in births())
