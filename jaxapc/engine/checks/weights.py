"""Whether a weight is a frequency."""

import re
from collections.abc import Iterator

from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.checks.evidence import CountedSource, Evidence
from jaxapc.language.conditions import column_text
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import plain
from jaxapc.language.value_search import Note

_SAMPLING = re.compile(r"(?i)[hm]?v005|d005|.*(weight|wgt|wght|wt|poids|pond|peso|gewicht|expan).*|p?w|factor")
_COUNTING = re.compile(
    r"(?i)n|.*(freq|count|number|num_|total|death|birth|nacid|case|event|pop|exposure|person).*|(obs_)?val(ue)?|n_.*|fw.*"
)
_USUAL = 0.5, 2.05  # NCHS's weights for its half samples are 1 and 2


def _acts_like_a_sample(evidence: Evidence, side: CountedSource) -> bool:
    """Say whether the weights behave like a survey's.

    In a collapsed table the rows with a rare event hold few births. In a sample they weigh as much as any.
    """
    for event in evidence.events:
        if rows := side.tally.notes.get(Note("weight", event.name, "rows with the event")):
            of_rows = rows / side.tally.rows.counted
            of_births = side.tally.measures[event.name].sum() / side.tally.measures[EXPOSURE].sum()
            return bool(rows >= 3 and of_rows < 0.3 and 0.5 < of_births / of_rows < 2)
    return False


def survey_weights(evidence: Evidence) -> Iterator[Notice]:
    for side in evidence.sides:
        name = side.query.request.weight
        if not name or name == EXPOSURE or _COUNTING.fullmatch(name):
            continue
        total, rows, fractions = (
            side.tally.notes.get(Note("weight", name, n), 0) for n in ("sum", "rows", "fractions")
        )
        if not (rows and total) or _USUAL[0] <= (mean := total / rows) <= _USUAL[1]:
            continue
        if not (_SAMPLING.fullmatch(name) or fractions or _acts_like_a_sample(evidence, side)):
            continue
        factor = max(mean, 1 / mean) ** 0.5
        if evidence.options.takes_survey_weight:
            cure = Message("give {advice} in place of {--weight}", advice=remedy(survey_weight=name, weight=None))
        else:
            formula = f"rescaled = {column_text(name)} / {plain(float(f'{mean:.6g}'))}"
            cure = Message(
                "rescale it to a mean of 1 with {advice}, which gives rough errors",
                advice=remedy(derive=formula, weight="rescaled"),
            )
        yield Notice(
            "weight-not-frequency",
            "{--weight} is a frequency, so these {rows:# row} count as {births:number} births. If {column} is a "
            "sampling weight, standard errors are then about {factor:number} times too {direction}: {cure}.",
            rows=rows,
            births=round(total),
            column=name,
            factor=round(factor, 1) if factor < 10 else round(factor),
            direction="small" if mean > 1 else "large",
            cure=cure,
        )
