"""The mistakes that converted files, which describe themselves, let a count catch."""

from collections import Counter
from typing import Any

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
    """Why the source cannot stand for the births of its years, if it cannot."""
    files = [(description["kind"], description["year"]) for description in _described(source)]
    if alone := sorted({year for kind, year in files if kind == "deaths"}):
        return f"The records of {listing(alone)} are infant deaths alone, without the survivors"
    if alone := sorted(
        {year for kind, year in files if kind == "fetal"} - {year for kind, year in files if kind != "fetal"}
    ):
        return f"The records of {listing(alone)} are fetal deaths alone, without the live births"
    return None


def cautions(source: Source, request: Request, has_second: bool) -> list[str]:
    files, warnings = _described(source), []
    years = Counter(
        (description["kind"] == "fetal", description["year"])
        for description in files
        if description["kind"] != "deaths"
    )
    if twice := sorted({year for (_, year), count in years.items() if count > 1}):
        warnings.append(f"More than one file holds the records of {listing(twice)}, so they may be counted twice.")
    if not request.weight and (
        sampled := sorted({description["year"] for description in files if description["sampled"]})
    ):
        warnings.append(
            f"The births of {listing(sampled)} are a weighted sample. Without --weight sample_weight their death "
            "rates are about 9% too high."
        )
    uses = any(event.condition and "stillbirth" in event.condition.columns for event in request.events)
    if (
        uses
        and not has_second
        and (bare := sorted(year for fetal, year in years if not fetal and (True, year) not in years))
    ):
        warnings.append(
            f"No file holds the fetal deaths of {listing(bare)}, so those years seem to have no stillbirths."
        )
    return warnings
