"""Categorical and continuous covariates, as the regressions take them from cells."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Floats, Ints
from jaxapc.engine.labels import labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.errors import ModelError, OptionError, listing, plural
from jaxapc.language import values
from jaxapc.language.labels import label_text, span_values, spans_of
from jaxapc.language.variables import Variable
from jaxapc.language.words import means_unknown
from jaxapc.models.design import MOST_COEFFICIENTS, Design, check_size
from jaxapc.models.solver import SeparationError


class Levels(NamedTuple):
    name: str
    labels: list[str]
    values: Floats  # each level's number or lower edge; NaN if it has none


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


def factor_levels(crosstab: Crosstab, variable: Variable) -> tuple[Levels, Ints]:
    check_size(len(crosstab.tally.factors[variable.name].levels), MOST_COEFFICIENTS)
    return levels_of(crosstab, variable)


def check_uncut(variables: Sequence[Variable], flag: str) -> None:
    for variable in variables:
        if variable.edges:
            raise OptionError(f"{flag} takes a column as it is, without groups: {flag} {variable.column}.")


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


def involved(direction: Floats, design: Design, linear: Sequence[str], names: Mapping[object, str]) -> list[str]:
    """The named terms and the covariates whose coefficients change along some directions."""
    moving = np.abs(direction.reshape(design.size, -1)).max(axis=1, initial=0)
    moving = moving > 1e-5 * moving.max()
    terms = [names[name] for name, place in design.places.items() if name in names and moving[place].any()]
    return list(
        dict.fromkeys([*terms, *(name for name, moves in zip(linear, moving[design.width :], strict=True) if moves)])
    )


def check_collinear(null: Floats, design: Design, linear: Sequence[str], factors: Sequence[str]) -> None:
    if tied := involved(null, design, linear, {("covariate", name): name for name in factors}):
        raise ModelError(
            f"{listing(tied)} cannot be estimated: {'they are' if len(tied) > 1 else 'it is'} constant, or collinear "
            f"with {'each other or ' * (len(tied) > 1)}the other terms. Leave {'one' if len(tied) > 1 else 'it'} out."
        )


def separated(error: SeparationError, design: Design, linear: Sequence[str], factors: Sequence[str]) -> ModelError:
    names = involved(error.direction, design, linear, {("covariate", name): name for name in factors})
    cause = listing(names) if names else "the pattern of cells without events"
    return ModelError(
        f"Separation by {cause}: it predicts the outcome perfectly in {plural(error.cells, 'cell')}, so some effects "
        f"would be infinite. {'Leave it out or merge its levels' if names else 'Use wider groups'}."
    )
