"""How each variable enters the model: as indicators of its levels, as a line, or as a spline."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.regress.columns import Table
from jaxapc.analyses.regress.formula import Formula
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.engine.labels import find_level
from jaxapc.errors import ModelError
from jaxapc.language.labels import plain
from jaxapc.language.options import numbers_of
from jaxapc.models.columns import Function
from jaxapc.models.continuous import Distribution
from jaxapc.models.covariates import Levels
from jaxapc.models.splines import choose_knots, natural_basis

_TAIL = 0.05  # of the events lie beyond each outer knot


class References(NamedTuple):
    """Chosen on all strata together, so that their ratios can be compared."""

    levels: Mapping[str, list[int]]  # in order of preference
    values: Mapping[str, float]


def choose_references(formula: Formula, whole: Table) -> References:
    levels, values = {}, {}
    for name, factor in whole.factors.items():
        if name in formula.references:
            levels[name] = [find_level(formula.references[name], factor.labels, name, factor.values.tolist())]
        else:
            exposure = sums(whole.patterns.codes[name], whole.patterns.exposure)
            levels[name] = np.argsort(-exposure, kind="stable").tolist()
    for name in (variable.column for variable in formula.continuous):
        if name in formula.references:
            values[name] = numbers_of(formula.references[name], "--reference")[0]
        else:
            values[name] = _median(whole.distribution(name)) if name in formula.knots else 0.0
    return References(levels, values)


def _median(distribution: Distribution) -> float:
    """Rounded to about a thousandth of the range."""
    values, below = distribution.values, np.cumsum(distribution.exposure)
    digits = 3 - int(np.floor(np.log10(values[-1] - values[0] or 1)))
    return round(float(values[np.searchsorted(below, below[-1] / 2)]), max(digits, 0))


@dataclass(frozen=True)
class Indicators:
    """One coefficient for each level of the fit but the reference."""

    levels: Levels
    reference: int
    others: Ints

    @property
    def size(self) -> int:
        return len(self.others)

    @property
    def reference_text(self) -> str | None:
        return self.levels.labels[self.reference]

    @cached_property
    def places(self) -> Ints:
        """Each level's coefficient, or -1."""
        places = np.full(len(self.levels.labels), -1)
        places[self.others] = np.arange(self.size)
        return places


@dataclass(frozen=True)
class Curve:
    """A line has one coefficient. A spline has its height at each knot but the first, where it is zero."""

    name: str
    reference: float
    knots: tuple[float, ...] = ()
    ends: tuple[float, float] = (np.nan, np.nan)  # a spline's least and greatest value in the data

    @property
    def functions(self) -> list[Function]:
        return [Function(self.name, self.knots, i) for i in range(1, len(self.knots))] or [Function(self.name)]

    @property
    def size(self) -> int:
        return len(self.functions)

    @property
    def reference_text(self) -> str | None:
        """A line's slope is the same from any reference."""
        return plain(self.reference) if self.knots else None

    def at(self, *values: float) -> Floats:
        """(values, coefficients)."""
        x = np.array(values, float)
        return natural_basis(x, np.array(self.knots))[:, 1:] if self.knots else x[:, None]


Coding = Indicators | Curve


def codings_of(formula: Formula, references: References, table: Table) -> dict[str, Coding]:
    codings: dict[str, Coding] = {}
    for name, preferred in references.levels.items():
        present, levels = np.unique(table.patterns.codes[name]), table.factors[name]
        usable = np.array(preferred)[np.isin(preferred, present)]
        if not len(usable):
            label = levels.labels[preferred[0]]
            raise ModelError(f"{name} {label} is the reference, but has no estimate. Choose another level.")
        codings[name] = Indicators(levels, int(usable[0]), present[present != usable[0]])
    for name, reference in references.values.items():
        codings[name] = Curve(name, reference)
        if name in formula.knots:
            x, events, _ = table.distribution(name)
            if len(x) < 2:
                raise ModelError(f"{name} cannot be estimated: it is constant. Leave it out.")
            knots = choose_knots(name, formula.knots[name], x, events, _TAIL)
            codings[name] = Curve(name, reference, tuple(knots.tolist()), (float(x[0]), float(x[-1])))
    return codings
