"""What marks an export from CDC WONDER, as downloaded or saved again by a spreadsheet, and what its footer says."""

import re
from collections.abc import Sequence

from jaxapc.base.notices import Notice
from jaxapc.sources.text.spelling import WITHHELD
from jaxapc.sources.text.table_shape import Row

_RULE = re.compile(rb'(?m)^"?---"?[\t,;]*\r?$')


def has_notes_column(sample: bytes) -> bool:
    return bool(re.search(rb'(?m)^"?Notes"?[\t,;]', sample[:4096]))


def footer_start(run: bytes) -> int | None:
    rule = _RULE.search(run) if b"---" in run else None
    return rule.start() if rule else None


def is_export(text: str, names: Sequence[str], records: Sequence[Row], has_footer: bool) -> bool:
    if names[0] != "Notes":
        return False
    if has_footer or text.lstrip().startswith('"Notes"'):
        return True
    coded = any(f"{name} Code" in names for name in names)
    withheld = any(word in row for row in records for word in (WITHHELD[0], "Unreliable"))
    return (coded or withheld) and {row[0].strip() for row in records} <= {"", "Total"}


def hidden_rows(footer: str, names: Sequence[str]) -> Notice | None:
    """Return a warning, if rows are hidden that would have added to a count.

    A row of zeros adds only if it has exposure.
    """
    hidden = dict(re.findall(r"Rows with (suppressed|zero) ([\w ]+?) are hidden", footer))
    exposures = [name for name in names if re.search(r"(?i)(population|births)$", name) and name not in hidden.values()]
    if not hidden or ("suppressed" not in hidden and not exposures):
        return None
    kinds = " and ".join(f"rows with {kind} {measure}" for kind, measure in hidden.items())
    effect = "Sums over rows are therefore too low"
    if exposures:
        effect = f"They are missing from {exposures[0]} too, so sums are too low and rates tend to be too high"
    return Notice(
        "wonder-rows-hidden",
        "The footer says that {hidden} are hidden. {effect}. Export again from WONDER with Show Zero Values and Show "
        "Suppressed Values ticked, or with wider groups.",
        hidden=kinds,
        effect=effect,
    )
