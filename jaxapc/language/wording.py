"""What reports and figures call a column, and the level of their intervals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxapc.base.messages import Message
from jaxapc.errors import OptionError
from jaxapc.language.options import Definitions, as_list
from jaxapc.language.variables import unquote

DEFAULT_CONFIDENCE = 0.95


def parse_labels(given: Definitions) -> dict[str, str]:
    """Read `column=text` texts, or a mapping. A label may hold commas and equals signs."""
    labels = {}
    for item in as_list(given):
        for name, text in item.items() if isinstance(item, Mapping) else [item.partition("=")[::2]]:
            if not (isinstance(name, str) and isinstance(text, str) and name.strip() and text.strip()):
                raise OptionError(
                    Message(
                        'Cannot read {--label} {item!r}. Write it like {--label "mother_age=Maternal age"}.', item=item
                    )
                )
            labels[unquote(name)] = " ".join(text.split())
    return labels


class Wording(NamedTuple):
    labels: Mapping[str, str] = {}
    confidence: float = DEFAULT_CONFIDENCE

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Wording":
        """Take the labels and the confidence level from a result's settings.

        Those of an earlier release have neither option.
        """
        return cls(parse_labels(settings.get("label")), settings.get("confidence", DEFAULT_CONFIDENCE))

    def label(self, column: str) -> str:
        """Return what --label calls a column or an outcome, or else its name.

        It may come with its cut, as `age:20,30`.
        """
        bare = unquote(column.rpartition(":")[0] or column)
        return self.labels.get(column) or self.labels.get(bare) or column

    def words(self, column: str) -> str:
        """Name a column in prose or a heading, where one without a label reads better as `birth weight`."""
        label = self.label(column)
        return label if label != column or not column.isidentifier() else column.replace("_", " ").strip() or column

    @property
    def level(self) -> str:
        """Write the confidence level as in "95%"."""
        return f"{100 * self.confidence:.10g}%"
