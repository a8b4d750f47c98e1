"""Whether an exposure is a number of births, each with or without the event, or person-time."""

import re
from collections.abc import Sequence

import numpy as np

from jaxapc.base.arrays import Flags, Floats
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.labels import cell_text
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import DataError
from jaxapc.language.events import EXPOSURE

_BIRTHS = re.compile(r"(?i)n|.*(birth|born|nacid|naiss|geburt|deliver|infants|babies|pregnanc|trials).*")
_TIME = re.compile(
    r"(?i).*(person|time|year|yrs|month|week|day|hour|follow|duration|popul|women).*|(.*[ _])?(t|py|pyrs?|pt|fu|pop)"
)


def _is_whole(amounts: Floats) -> bool:
    return bool((np.abs(amounts - np.rint(amounts)) < 1e-9).all())


def exposure_column(crosstab: Crosstab) -> str | None:
    """The column that held the exposure in the records, even behind saved cells."""
    return next((origin["exposure"] for origin in crosstab.origins if origin["exposure"]), None)


def _has_excess(crosstab: Crosstab) -> Flags:
    """Say of each cell whether it has more events than exposure."""
    measures = crosstab.tally.measures
    events = np.max([measures[outcome] for outcome in crosstab.outcomes], axis=0, initial=0)
    return np.asarray((events > measures[EXPOSURE] * (1 + 1e-9)) & (measures[EXPOSURE] > 0))


def holds_births(
    crosstab: Crosstab, said: str | None, row_exposure: Floats | None = None, row_events: Sequence[Floats] = ()
) -> bool:
    """Whether the exposure is births, unless --exposure-is has `said`. Single rows tell more than cells do."""
    exposure, column, over = crosstab.tally.measures[EXPOSURE], exposure_column(crosstab), _has_excess(crosstab)
    exceeds = bool(over.any())
    if said == "births" and exceeds:
        raise DataError(
            Message(
                "There are more events than births in {cell}. If the exposure is person-time, say so: "
                "{--exposure-is time}.",
                cell=cell_text(crosstab, crosstab.variables, int(over.argmax())),
            )
        )
    if said or exceeds or column is None:
        return not exceeds and said != "time"
    if _TIME.fullmatch(column):
        return False
    if _BIRTHS.fullmatch(column):
        return True
    if row_exposure is None:
        return _is_whole(exposure) or any(origin["weight"] for origin in crosstab.origins)
    are_individuals = all(events.max() <= 1 for events in row_events) and row_exposure.max() > 1
    return _is_whole(row_exposure) and not are_individuals


def births_exceeded(crosstab: Crosstab, said: str | None) -> list[Notice]:
    """Warn if a column that is named as births is taken for person-time. Two sources need not agree in small cells."""
    column = exposure_column(crosstab) or ""
    is_named_births = _BIRTHS.fullmatch(column) and not _TIME.fullmatch(column)
    if said or crosstab.two_sources or not is_named_births or not (over := _has_excess(crosstab)).any():
        return []
    return [
        Notice(
            "more-events-than-births",
            "There are more events than {column!r} in {cell}, so all the exposure was taken as person-time. Check the "
            "counts. If an event can befall one birth more than once, give {time}.",
            column=column,
            cell=cell_text(crosstab, crosstab.variables, int(over.argmax())),
            time=remedy(exposure_is="time"),
        )
    ]


def odds_of_person_time(crosstab: Crosstab, said: str | None) -> list[Notice]:
    """Warn if a logistic fit is given person-time. With rare events the odds are the rates, and nothing is lost."""
    measures = crosstab.tally.measures
    is_common = any(measures[name].sum() > 0.05 * measures[EXPOSURE].sum() for name in crosstab.outcomes)
    if not is_common or holds_births(crosstab, said):
        return []
    return [
        Notice(
            "odds-of-person-time",
            "Column {column!r} looks like person-time, but {--family logistic} takes it for births, so the odds ratios "
            "depend on its unit. Use {rates}, or if it does count people, {births}.",
            column=exposure_column(crosstab),
            rates=remedy(family="poisson"),
            births=remedy(exposure_is="births"),
        )
    ]
