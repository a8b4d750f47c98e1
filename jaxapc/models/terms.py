"""The kinds of term: the option that asks for each, and how it codes a variable as coefficients.

Options read this module too, so it imports neither JAX nor SciPy.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, ClassVar, NamedTuple

import numpy as np

from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.errors import ModelError
from jaxapc.language.labels import plain
from jaxapc.language.options import Assignments, ColumnNames, Kind, Options, Variables, as_list
from jaxapc.models.algebra import Matrix, identity
from jaxapc.models.priors import Prior
from jaxapc.models.splines import choose_knots, natural_basis

if TYPE_CHECKING:
    from jaxapc.models.levels import Levels

_TAIL = 0.05  # of the events lie beyond each outer knot of a spline

KINDS: dict[str, type["LevelCoding | Curve"]] = {}  # by option. A class joins by naming one.


@dataclass(frozen=True, kw_only=True)
class TermOptions(Options):
    """The options of a command that takes every kind of term."""

    adjust: Annotated[Variables, "A categorical term: race, or mother_age:15..45/5."] = None
    linear: Annotated[Variables, "A continuous term, as a straight line."] = None
    spline: Annotated[Variables, "A continuous term, as a natural cubic spline."] = None
    knots: Annotated[Assignments, "A spline's knots: mother_age=20,30,40, or a number of them (mother_age=4)."] = None
    interact: Annotated[ColumnNames, Kind("A,B", repeatable=True), "Terms that interact, as in race,education."] = None
    reference: Annotated[
        Assignments, "A reference level or value, as in race=white. By default the known level with the most exposure."
    ] = None

    def __post_init__(self) -> None:
        # In Python an interaction may be a pair of names.
        given = as_list(self.interact)
        if len(given) > 1 and all(isinstance(item, str) and "," not in item for item in given):
            object.__setattr__(self, "interact", ",".join(given))
        elif any(isinstance(item, list | tuple) for item in given):
            object.__setattr__(self, "interact", [",".join(map(str, as_list(item))) for item in given])
        super().__post_init__()


class Coding(ABC):
    """How one variable enters the model of one stratum."""

    option: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "option" in vars(cls):
            KINDS[cls.option] = cls  # type: ignore[assignment]

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of its coefficients."""

    @property
    @abstractmethod
    def reference_text(self) -> str | None:
        """What its effects are measured against."""


class LevelCoding(Coding):
    """A term with an effect for each level of a factor. `fitted` are the levels that the fit has, in order."""

    prior: Prior | None = None

    def __init__(self, levels: "Levels", fitted: Ints, reference: int) -> None:
        self.levels, self.fitted, self.reference = levels, fitted, reference

    @cached_property
    @abstractmethod
    def basis(self) -> Matrix:
        """The matrix from the coefficients to the effects of the fitted levels. The reference's row is zero."""

    @cached_property
    def places(self) -> Ints:
        """Each level's place among the fitted ones, or -1."""
        places = np.full(len(self.levels.labels), -1)
        places[self.fitted] = np.arange(len(self.fitted))
        return places

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])

    @property
    def reference_text(self) -> str:
        return self.levels.labels[self.reference]


class Indicators(LevelCoding):
    """One coefficient for each level but the reference."""

    option = "adjust"

    @cached_property
    def basis(self) -> Matrix:
        return identity(len(self.fitted))[:, np.flatnonzero(self.fitted != self.reference)]


class Distribution(NamedTuple):
    """The events and exposure at each value of a covariate. Among very many, values without events may be merged."""

    values: Floats  # distinct and ascending
    events: Floats
    exposure: Floats

    @classmethod
    def of(cls, values: Floats, events: Floats, exposure: Floats) -> "Distribution":
        values, places = np.unique(values, return_inverse=True)
        return cls(values, sums(places, events), sums(places, exposure))

    def median(self) -> float:
        """The median by exposure, rounded to about a thousandth of the range."""
        below = np.cumsum(self.exposure)
        digits = 3 - int(np.floor(np.log10(self.values[-1] - self.values[0] or 1)))
        return round(float(self.values[np.searchsorted(below, below[-1] / 2)]), max(digits, 0))


class CovariateFunction(NamedTuple):
    """A covariate as it is, or with knots, function `place` of its natural spline basis."""

    covariate: str
    knots: tuple[float, ...] = ()
    place: int = 0


class Curve(Coding):
    """A term in a continuous covariate. `distribution` costs a pass over the data, so it is a function."""

    knots: tuple[float, ...] = ()
    ends = (np.nan, np.nan)  # the least and the greatest value in the data, where they are needed

    def __init__(self, name: str, reference: float, knots: list[str], distribution: Callable[[], Distribution]) -> None:
        self.name, self.reference = name, reference

    @classmethod
    def default_reference(cls, distribution: Callable[[], Distribution]) -> float:
        return 0.0

    @property
    @abstractmethod
    def functions(self) -> list[CovariateFunction]:
        """The column that each coefficient multiplies."""

    @abstractmethod
    def at(self, *values: float) -> Floats:
        """The functions at some values, as (values, coefficients)."""

    @property
    def size(self) -> int:
        return len(self.functions)


class Line(Curve):
    """One coefficient, the slope, which is the same from any reference."""

    option = "linear"

    @property
    def functions(self) -> list[CovariateFunction]:
        return [CovariateFunction(self.name)]

    def at(self, *values: float) -> Floats:
        return np.array(values, float)[:, None]

    @property
    def reference_text(self) -> None:
        return None


class Spline(Curve):
    """A natural cubic spline. Its coefficients are its heights at each knot but the first, where it is zero."""

    option = "spline"

    def __init__(self, name: str, reference: float, knots: list[str], distribution: Callable[[], Distribution]) -> None:
        super().__init__(name, reference, knots, distribution)
        x, events, _ = distribution()
        if len(x) < 2:
            raise ModelError(f"{name} cannot be estimated: it is constant. Leave it out.")
        self.knots = tuple(choose_knots(name, knots, x, events, _TAIL).tolist())
        self.ends = float(x[0]), float(x[-1])

    @classmethod
    def default_reference(cls, distribution: Callable[[], Distribution]) -> float:
        return distribution().median()

    @property
    def functions(self) -> list[CovariateFunction]:
        return [CovariateFunction(self.name, self.knots, place) for place in range(1, len(self.knots))]

    def at(self, *values: float) -> Floats:
        return natural_basis(np.array(values, float), np.array(self.knots))[:, 1:]

    @property
    def reference_text(self) -> str:
        return plain(self.reference)
