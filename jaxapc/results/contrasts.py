"""Weighted sums of effects that the user names."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from jaxapc.errors import OptionError, suggestion
from jaxapc.models.equations import Equation, Equations, WeightedSums, moves
from jaxapc.results.predictions import level_meant
from jaxapc.results.tables import Layout, build_table

_LAYOUT = Layout(
    "estimate std_error conf_low conf_high ratio ratio_low ratio_high p_value depends_on_constraint:flag", "a contrast"
)
_RATIOS = {"ratio": "estimate", "ratio_low": "conf_low", "ratio_high": "conf_high"}


def _named_weights(weights: Any) -> dict[str, float]:
    if not isinstance(weights, Mapping) or not weights:
        raise OptionError('contrast takes a dict of effects and weights, such as {"race=black": 1, "race=asian": -1}.')
    named: dict[str, Any] = {}
    for name, weight in weights.items():
        own = {f"{name}={level}": each for level, each in weight.items()} if isinstance(weight, Mapping) else None
        named |= own or {"=".join(map(str, name)) if isinstance(name, tuple) else str(name): weight}
    for name, weight in named.items():
        if not (isinstance(weight, numbers.Real) and math.isfinite(weight)):
            raise OptionError(f"The weight of {name!r} must be a finite number, not {weight!r}.")
    return {name: float(weight) for name, weight in named.items()}


class _Finder:
    def __init__(self, fit: Equation, equations: Equations) -> None:
        self.fit, self.predictors = fit, equations.predictors
        self.places = {name: i for i, name in enumerate(fit.names)}

    def __call__(self, name: str, g: int | None) -> int | None:
        """A name without a group means the effect in group `g`."""
        if name in self.places:
            return self.places[name]
        name, _, group = (part.strip() for part in name.partition("|"))
        if group:
            groups = [self.fit.group_name(each) for each in range(len(self.fit.groups))]
            if (g := level_meant(group, groups)) is None:
                return None
        term, _, level = (part.strip() for part in name.partition("="))
        own = {e.level or "": i for i, e in enumerate(self.fit.effects) if e.term == term and e.group in (g, None)}
        found = level_meant(level, list(own), self.predictors[term].codes if term in self.predictors else {})
        return None if found is None else list(own.values())[found]


def contrasts(equations: Equations, weights: Any) -> pa.Table:
    """One row for each stratum, and for each group too if a name leaves the group open."""
    named, seen, parts = _named_weights(weights), set[str](), []
    for key, fit in zip(equations.keys.to_pylist() or [{}], equations.fits, strict=True):
        find = _Finder(fit, equations)
        is_open = any("|" not in name and find(name, None) is None for name in named) and fit.groups
        for g in range(len(fit.groups)) if is_open else [None]:
            places = {name: find(name, g) for name in named}
            seen |= {name for name, place in places.items() if place is not None}
            part = key | ({} if g is None else fit.groups[g])
            if None not in places.values():
                sums = WeightedSums(np.array([list(places.values())]), np.array([list(named.values())]))
                found = fit.evaluate(sums)
                with np.errstate(over="ignore"):
                    part |= found | {new: np.exp(found[old]) for new, old in _RATIOS.items()}
                part |= {"p_value": fit.p_values(sums), "depends_on_constraint": moves(sums, fit.choice)}
            parts.append(part)
    for name in named:
        if name not in seen:
            choices = dict.fromkeys(each for fit in equations.fits for each in fit.names)
            raise OptionError(f"The fit has no effect {name!r}. {suggestion(name, choices)}")
    types = dict.fromkeys(equations.key_predictors, pa.string()) | {f.name: f.type for f in equations.keys.schema}
    return build_table(_LAYOUT, parts, types)
