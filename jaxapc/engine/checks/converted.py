"""The mistakes that converted files, which describe themselves, let a count catch."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from jaxapc.base.messages import remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.counting.request import Request
from jaxapc.errors import listing
from jaxapc.sources.converted import description_of
from jaxapc.sources.source import Source, naming


def _described(source: Source) -> list[dict[str, Any]]:
    found = []
    for item in source.inputs:
        with naming(item.name):
            found.append(description_of(item.reader.metadata))
    return [description for description in found if description]


def lack_of_births(source: Source) -> str | None:
    """Say why the source cannot stand for the births of its years, if it cannot."""
    files = [(description["kind"], description["year"]) for description in _described(source)]
    if alone := sorted({year for kind, year in files if kind == "deaths"}):
        return f"The records of {listing(alone)} are infant deaths alone, without the survivors"
    if alone := sorted(
        {year for kind, year in files if kind == "fetal"} - {year for kind, year in files if kind != "fetal"}
    ):
        return f"The records of {listing(alone)} are fetal deaths alone, without the live births"
    return None


def cautions(source: Source, request: Request, has_second: bool) -> Iterator[Notice]:
    files = _described(source)
    births = Counter(file["year"] for file in files if file["kind"] not in ("fetal", "deaths"))
    fetal = Counter(file["year"] for file in files if file["kind"] == "fetal")
    if twice := sorted(year for year, count in (births | fetal).items() if count > 1):
        yield Notice(
            "year-twice",
            "More than one file holds the records of {years:list}, so they may be counted twice.",
            years=twice,
        )
    sampled = sorted({file["year"] for file in files if file["sampled"]})
    if sampled and not request.weight:
        yield Notice(
            "sample-not-weighted",
            "The births of {years:list} are a weighted sample. Without {advice} their death rates are about 9% too "
            "high.",
            years=sampled,
            advice=remedy(weight="sample_weight"),
        )
    counts_stillbirths = any(event.condition and "stillbirth" in event.condition.columns for event in request.events)
    bare = sorted(births.keys() - fetal.keys())
    if counts_stillbirths and bare and not has_second:
        yield Notice(
            "no-fetal-deaths",
            "No file holds the fetal deaths of {years:list}, so those years seem to have no stillbirths.",
            years=bare,
        )
