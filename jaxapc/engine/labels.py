"""A crosstab's levels under the labels that users read and type."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Ints
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.levels import Factor
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import OptionError, listing
from jaxapc.language.labels import label_text, span_of
from jaxapc.language.variables import Variable


def key_text(key: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {label_text(value)}" for name, value in key.items())


def labelled(crosstab: Crosstab, variable: Variable) -> Factor:
    """Return a variable's cells, with groups under their labels."""
    factor = crosstab.tally.factors[variable.name]
    variable = next(v for v in crosstab.variables if v.name == variable.name)  # saved cells may have cut it
    return factor._replace(levels=pa.array(variable.labels()).take(factor.levels)) if variable.edges else factor


def cell_text(crosstab: Crosstab, variables: Sequence[Variable], cell: int) -> str:
    """Return a cell's levels, for a message."""
    factors = {variable.column: labelled(crosstab, variable) for variable in variables}
    return key_text({name: own.levels[own.codes[cell]].as_py() for name, own in factors.items()}) or "the population"


def find_level(text: str, labels: Sequence[str], what: str, values: Sequence[float] = ()) -> int:
    """Return the level that the user means: by its label, in any case, or by its number or lower edge."""
    wanted = text.strip().strip("'\"")
    spellings = {"1": "true", "0": "false", "true": "1", "false": "0", "null": "(missing)", "none": "(missing)"}
    folded = [label.casefold() for label in labels]
    if wanted in labels:
        return labels.index(wanted)
    for spelling in (wanted.casefold(), spellings.get(wanted.casefold())):
        if spelling in folded:
            return folded.index(spelling)
    try:
        numbers = values if len(values) else [span.low if (span := span_of(label)) else np.nan for label in labels]
        return int(np.flatnonzero(np.abs(np.asarray(numbers) - float(wanted)) < 1e-6)[0])
    except (ValueError, IndexError):
        raise OptionError(f"{what} has no level {wanted!r}. Its levels are {listing(labels, 20)}.") from None


def combinations(factors: Mapping[str, Factor], cells: int) -> tuple[Ints, list[dict[str, Any]]]:
    """Return each cell's combination of levels, as a number, and the values of each combination."""
    ranks, examples = group([f.codes for f in factors.values()], [len(f.levels) for f in factors.values()], cells)
    columns = {name: factor.levels.take(factor.codes[examples]).to_pylist() for name, factor in factors.items()}
    return ranks, [{name: column[i] for name, column in columns.items()} for i in range(len(examples))]
