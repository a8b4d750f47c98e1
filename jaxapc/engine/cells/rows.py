"""What became of each row."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxapc.errors import plural

# A key of `Rows.undecided` is one of these and then the condition. Saved results and users' programs hold such keys.
IN_WHERE, IN_EVENT, IN_ANY_CAUSE = "--where", "--event", "--event or --competing"


def _sum(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
    return {key: first.get(key, 0) + second.get(key, 0) for key in {**first, **second}}


@dataclass(frozen=True)
class Rows:
    """The account of the rows always balances: read = counted + filtered + left out.

    A row is listed under the first condition or reason that removes it.
    """

    __module__ = "jaxapc"

    read: int = 0
    counted: int = 0
    filtered: Mapping[str, int] = field(default_factory=dict)  # by --where condition
    left_out: Mapping[str, int] = field(default_factory=dict)  # by reason
    undecided: Mapping[str, int] = field(default_factory=dict)  # by condition: a missing value made it count as false

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(
            self.read + other.read,
            self.counted + other.counted,
            _sum(self.filtered, other.filtered),
            _sum(self.left_out, other.left_out),
            _sum(self.undecided, other.undecided),
        )

    @property
    def balanced(self) -> bool:
        return self == WITHHELD or self.read == self.counted + sum(self.filtered.values()) + sum(self.left_out.values())

    def as_dict(self) -> dict[str, Any]:
        return {key: dict(value) if isinstance(value, Mapping) else value for key, value in vars(self).items()}

    def __str__(self) -> str:
        if self == WITHHELD:
            return "The account of the rows is withheld, since it could give a small count away."
        lines = [f"{plural(self.read, 'row')} read, {self.counted:,} counted"]
        lines += [f"  {count:,} filtered by {condition}" for condition, count in self.filtered.items()]
        lines += [f"  {count:,} left out: {reason}" for reason, count in self.left_out.items()]
        lines += [
            f"  {count:,} had a missing value in {text}, taken as false" for text, count in self.undecided.items()
        ]
        return "\n".join(lines)


_UNKNOWN: Any = None
WITHHELD = Rows(_UNKNOWN, _UNKNOWN)  # the account where --suppress forbids it
