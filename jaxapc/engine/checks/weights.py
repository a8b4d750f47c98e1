"""Whether a weight is a frequency."""

import re
from collections.abc import Iterator

from jaxapc.engine.checks.evidence import Evidence, Side
from jaxapc.errors import number, plural, shell_word
from jaxapc.language.conditions import column_text
from jaxapc.language.events import EXPOSURE
from jaxapc.language.labels import plain
from jaxapc.language.lookout import Note

_SAMPLING = re.compile(r"(?i)[hm]?v005|d005|.*(weight|wgt|wght|wt|poids|pond|peso|gewicht|expan).*|p?w|factor")
_COUNTING = re.compile(
    r"(?i)n|.*(freq|count|number|num_|total|death|birth|nacid|case|event|pop|exposure|person).*|(obs_)?val(ue)?|n_.*|fw.*"
)
_USUAL = 0.5, 2.05  # NCHS's weights for its half samples are 1 and 2


def _acts_like_a_sample(evidence: Evidence, side: Side) -> bool:
    """In a collapsed table the rows with a rare event hold few births. In a sample they weigh as much as any."""
    for event in evidence.events:
        if rows := side.tally.notes.get(Note("weight", event.name, "rows with the event")):
            of_rows = rows / side.tally.rows.counted
            of_births = side.tally.measures[event.name].sum() / side.tally.measures[EXPOSURE].sum()
            return bool(rows >= 3 and of_rows < 0.3 and 0.5 < of_births / of_rows < 2)
    return False


def survey_weights(evidence: Evidence) -> Iterator[str]:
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
        times = f"{max(mean, 1 / mean) ** 0.5:,.0f}" if not 0.01 < mean < 100 else f"{max(mean, 1 / mean) ** 0.5:.1f}"
        rescaled = shell_word(f"rescaled = {column_text(name)} / {plain(float(f'{mean:.6g}'))}")
        cure = f"rescale it to a mean of 1 with --derive {rescaled} --weight rescaled, which gives rough errors"
        if evidence.options.takes_survey_weight:
            cure = f"give --survey-weight {shell_word(name)} in place of --weight"
        yield (
            f"--weight is a frequency, so these {plural(rows, 'row')} count as {number(round(total))} births. If "
            f"{name} is a sampling weight, standard errors are then about {times} times too "
            f"{'small' if mean > 1 else 'large'}: {cure}."
        )
