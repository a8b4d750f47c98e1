"""Which scales have a knot at every level."""

from jaxapc.analyses.apc.options import ApcOptions

_FEW_LEVELS = 9  # five knots among so few save little, and cannot follow a curve such as that of fertility by age


def has_every_knot(options: ApcOptions, name: str, levels: int) -> bool:
    """Whether a scale has a knot at each level, and so is fitted as a factor."""
    given = dict(options.named("knots")).get(name)
    return given == ["all"] if given else levels <= _FEW_LEVELS
