"""The levels of a categorical variable and the numbers of a continuous one, as models take them from cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Floats, Ints
from jaxapc.base.messages import Message, mention
from jaxapc.engine.labels import find_level, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import OptionError
from jaxapc.language import values
from jaxapc.language.labels import label_text, span_values, spans_of
from jaxapc.language.variables import Variable
from jaxapc.language.words import means_unknown


@dataclass(frozen=True)
class Levels:
    """The levels of a factor, numbered over the whole source."""

    name: str
    labels: list[str]
    values: Floats  # each level's number or lower edge; NaN if it has none

    @property
    def title(self) -> str:
        """The name at the start of a sentence. A column keeps its spelling."""
        return self.name

    @property
    def can_be_widened(self) -> bool:
        """Whether the levels are ranges, so that wider groups would merge them."""
        return any(span.high > span.low for span in spans_of(self.labels).values())

    def find(self, text: str) -> int:
        return find_level(text, self.labels, self.name, self.values.tolist())


def levels_of(crosstab: Crosstab, variable: Variable) -> tuple[Levels, Ints]:
    """A variable's levels, and each cell's code."""
    codes, levels, _ = labelled(crosstab, variable)
    cut = next(v for v in crosstab.variables if v.name == variable.name)
    labels = [label_text(level) for level in levels.to_pylist()]
    if cut.edges:
        numbers = np.array(list(map(cut.group_values().get, labels)), float)
    elif values.is_number(levels.type) or pa.types.is_boolean(levels.type):
        numbers = np.asarray(levels.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
    else:
        spans, codes_of = spans_of(labels), crosstab.codes(variable.column)
        known = dict(zip(spans, span_values(list(spans.values())), strict=True))
        if any(label not in spans and not means_unknown(label) for label in codes_of):
            known |= codes_of  # a labelled variable whose labels are words
        numbers = np.array(list(map(known.get, labels)), float)
    return Levels(variable.column, labels, numbers), codes


def check_uncut(variables: Sequence[Variable], option: str) -> None:
    for variable in variables:
        if variable.edges:
            raise OptionError(
                Message(
                    "{option} takes a column as it is, without groups: {uncut}.",
                    option=mention(option),
                    uncut=mention(option, variable.column),
                )
            )


def numbers_in(crosstab: Crosstab, variable: Variable) -> Floats:
    """Each cell's value of a continuous variable."""
    codes, levels, _ = labelled(crosstab, variable)
    known = crosstab.codes(variable.column)
    if known and values.is_text(levels.type) and values.parse_numbers(levels) is None:
        levels = pa.array([str(known.get(label, label)) for label in levels.to_pylist()])
    numbers = values.as_numbers(levels, variable.column).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if np.isnan(numbers).any():
        raise values.not_a_measurement(variable.column, levels[int(np.isnan(numbers).argmax())].as_py())
    values.check_measurements(numbers, variable.column)
    return np.asarray(numbers[codes])
