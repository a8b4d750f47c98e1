"""The order that a source declares for its labels: that of a labelled variable's codes, or of an ordered factor."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from jaxapc.engine.cells.levels import Factor
from jaxapc.engine.cells.tally import Tally
from jaxapc.language import values
from jaxapc.language.labels import span_of

Ranks: TypeAlias = Mapping[str, float]  # each label's code or place


def _rank(label: str | None, ranks: Ranks) -> float:
    if label is None:
        return math.inf
    if label in ranks:
        return ranks[label]
    span = span_of(label)  # a code without a label
    return span.low if span else math.inf


def in_declared_order(tally: Tally, declared: Mapping[str, Ranks]) -> Tally:
    """Sort the levels of a merged tally in the order that the files declare.

    Labels that are all ranges keep the order of their numbers.
    """
    factors = dict(tally.factors)
    for name, ranks in declared.items():
        if name in factors and values.is_text(factors[name].levels.type):
            codes, levels, _ = factors[name]
            labels = levels.to_pylist()
            order = np.argsort([_rank(label, ranks) for label in labels], kind="stable")
            ranged = all(span_of(label) for label in labels if label is not None)
            if not ranged and (np.diff(order) < 0).any():
                factors[name] = Factor(np.argsort(order).astype(np.int32)[codes], levels.take(pa.array(order)))
    if all(factors[name] is factor for name, factor in tally.factors.items()):
        return tally
    rows = np.lexsort([factor.codes for factor in reversed(factors.values())])
    measures = {name: amounts[rows] for name, amounts in tally.measures.items()}
    return replace(tally, factors={name: factor.take(rows) for name, factor in factors.items()}, measures=measures)
