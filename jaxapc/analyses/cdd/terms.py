"""The 27 parameters by name, and the change of units between the fit and the user."""

from typing import NamedTuple

import numpy as np

from jaxapc.base.arrays import Flags, Floats

COMPONENTS = ("primary", "secondary")
_POWERS = ("1", "z", "z^2")
_OWN = [(part, term) for part in ("mean", "sd") for term in _POWERS]
_OWN += [("mortality", term) for term in ("1", "x", "x^2", "z", "z^2", "x*z")]
NAMES = [("mixing", "logit_share", term) for term in _POWERS] + [(c, *own) for c in COMPONENTS for own in _OWN]


def places(component: str, part: str, *terms: str) -> list[int]:
    return [NAMES.index((component, part, term)) for term in terms or _POWERS]


def free_parameters(degree: int, has_outcome: bool) -> Flags:
    return np.array(
        [("z" in term) + (term == "z^2") <= degree and (has_outcome or part != "mortality") for _, part, term in NAMES]
    )


def swapped(parameters: Floats) -> Floats:
    return np.concatenate([-parameters[:3], parameters[15:], parameters[3:15]])


def polynomial(parameters: Floats, component: str, part: str, z: Floats) -> Floats:
    """Evaluate one polynomial at each z, giving (..., z) for parameters (..., 27)."""
    return np.asarray(parameters[..., places(component, part)] @ z ** np.arange(3)[:, None])


class Standardisation(NamedTuple):
    """The fit works on weights and covariates that are centred and scaled, so that all parameters are near 1."""

    grams_centre: float
    grams_scale: float
    centre: float
    scale: float

    def weight(self, grams: Floats | float) -> Floats:
        return np.asarray((grams - self.grams_centre) / self.grams_scale)

    def z(self, covariate: Floats | float) -> Floats:
        return np.asarray((covariate - self.centre) / self.scale)

    def for_user(self, centre: float, scale: float) -> tuple[Floats, Floats]:
        """Return a matrix and an offset that give the parameters in grams, for z = (covariate - centre) / scale."""
        a, b = (centre - self.centre) / self.scale, scale / self.scale
        powers = np.array([[1, a, a * a], [0, b, 2 * a * b], [0, 0, b * b]])
        matrix, offset = np.eye(len(NAMES)), np.zeros(len(NAMES))
        blocks = [(places("mixing", "logit_share"), powers)]
        for component in COMPONENTS:
            blocks += [(places(component, part), self.grams_scale * powers) for part in ("mean", "sd")]
            blocks += [
                (places(component, "mortality"), powers),
                (places(component, "mortality", "x", "x*z"), powers[:2, :2]),
            ]
            offset[places(component, "mean", "1")] = self.grams_centre
        for own, block in blocks:
            matrix[np.ix_(own, own)] = block
        return matrix, offset
