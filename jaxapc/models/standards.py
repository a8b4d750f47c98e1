"""A standard population as users give it: weights by level, or bare numbers in the order of the levels."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np

from jaxapc.base.arrays import Floats
from jaxapc.base.messages import Message, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.labels import find_level
from jaxapc.errors import OptionError
from jaxapc.language.labels import label_text, plain, spans_of
from jaxapc.language.options import Kind, as_list, numbers_of
from jaxapc.language.words import means_unknown

Standard: TypeAlias = Annotated[
    str | float | Sequence[float | str] | Mapping[Any, float] | None,
    Kind("LEVEL=WEIGHT,...", str, (str, numbers.Real, Mapping), True),
]
# A level may hold commas, or an equals sign as in >=35.
_PAIR = re.compile(r"\s*(.+?)\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?:,|$)")


def _named(item: object) -> list[tuple[str, Any]]:
    if isinstance(item, Mapping):
        return [(label_text(level), weight) for level, weight in item.items()]
    if not isinstance(item, str) or _PAIR.sub("", item):
        return []
    return [(level, float(weight)) for level, weight in _PAIR.findall(item)]


def read_standard(given: Standard) -> tuple[list[str], list[float]]:
    """Return the levels that are named, if any, and the weights. Options call it too, to refuse a mistake early."""
    items = as_list(given)
    pairs = [pair for item in items for pair in _named(item)]
    has_names = any(isinstance(item, Mapping) or "=" in str(item) for item in items)
    if has_names and not (all(map(_named, items)) and all(isinstance(w, numbers.Real) for _, w in pairs)):
        raise OptionError(
            Message("Cannot read {--standard} {given!r}. Write it like {--standard low=60,high=40}.", given=given)
        )
    weights = numbers_of([weight for _, weight in pairs] if has_names else items, "standard")
    if weights and (min(weights) < 0 or not any(weights)):
        raise OptionError(Message("The numbers in {--standard} cannot be negative, or all zero."))
    return [name for name, _ in pairs], weights


def given_shares(
    given: Standard, column: str, labels: Sequence[str], notices: list[Notice], ordered: bool = False
) -> Floats | None:
    """Return each level's share of the standard, or None if none is given.

    `ordered` says that the labels have an order of their own even if they are words, as a labelled variable's have.
    """
    names, weights = read_standard(given)
    if not weights:
        return None
    if names:
        weights = _by_level(names, weights, column, labels)
    elif len(weights) != len(labels):
        raise OptionError(
            Message(
                "{--standard} has {count:# number}, and needs one for each of the {levels} levels of {column}: "
                "{labels:list 30}.",
                count=len(weights),
                levels=len(labels),
                column=column,
                labels=labels,
            )
        )
    elif len(set(weights)) > 1 and not (ordered or _are_ranges(labels)):
        pairs = [f"{label}={plain(weight)}" for label, weight in zip(labels, weights, strict=True)]
        notices.append(
            Notice(
                "standard-by-position",
                "The levels of {column} have no order of their own, so the numbers in {--standard} went to them "
                "alphabetically. Name the levels, to be sure that each gets its weight. As it stands, that is {named}.",
                column=column,
                named=remedy(standard=",".join(pairs)),
            )
        )
    return np.asarray(np.divide(weights, sum(weights)))


def _are_ranges(labels: Sequence[str]) -> bool:
    known = [label for label in labels if not means_unknown(label)]
    return len(spans_of(known)) == len(known)


def _by_level(names: Sequence[str], weights: Sequence[float], column: str, labels: Sequence[str]) -> list[float]:
    found: dict[int, float] = {}
    for name, weight in zip(names, weights, strict=True):
        try:
            level = find_level(name, labels, column)
        except OptionError as error:
            if not weight:  # a level that the data lack does no harm without weight
                continue
            raise OptionError(Message("In {--standard}: {reason}", reason=str(error))) from None
        if level in found:
            raise OptionError(Message("{--standard} names {level!r} twice.", level=labels[level]))
        found[level] = weight
    if lacking := [label for level, label in enumerate(labels) if level not in found]:
        raise OptionError(
            Message(
                "{--standard} has no weight for {column} {lacking:quoted list}. To leave a level out, give it 0.",
                column=column,
                lacking=lacking,
            )
        )
    return [found[level] for level in range(len(labels))]
