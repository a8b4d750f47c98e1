"""Derived columns: `age = (b3 - v011) / 12`."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from jaxapc.base.messages import Message
from jaxapc.errors import OptionError
from jaxapc.language.conditions import Choice, Column, Condition, Node, parse_formula
from jaxapc.language.options import Definitions, as_list
from jaxapc.language.variables import unquote

_DEFINITION = re.compile(r"\s*(`[^`]+`|[^=<>!'\"`()]+?)\s*=(?!=)(.+)", re.DOTALL)


class Derived(NamedTuple):
    name: str
    formula: Condition

    def __str__(self) -> str:
        return f"{self.name} = {self.formula.text}"

    def passes_on(self) -> set[str]:
        """Return the columns whose own values it can take."""

        def within(node: Node) -> set[str]:
            if isinstance(node, Choice):
                return within(node.then) | within(node.otherwise)
            return {node.name} if isinstance(node, Column) else set()

        return within(self.formula.tree)


def parse_derived(definitions: Definitions, written: Collection[str]) -> tuple[Derived, ...]:
    pairs: list[tuple[str, object]] = []
    for item in as_list(definitions):
        if isinstance(item, Mapping):
            pairs += [(str(name), formula) for name, formula in item.items()]
        elif match := _DEFINITION.fullmatch(item):
            pairs.append((unquote(match[1]), match[2]))
        else:
            raise OptionError(
                Message(
                    'Cannot read {--derive} {item!r}. Write it like {--derive "age = (b3 - v011) / 12"}.', item=item
                )
            )
    found: dict[str, Derived] = {}
    for name, formula in pairs:
        if name in found:
            raise OptionError(Message("{--derive} defines {name!r} twice. Give the second another name.", name=name))
        found[name] = Derived(name, parse_formula(str(formula), written))
    return tuple(found.values())
