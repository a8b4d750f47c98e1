"""What the parameters imply. Every function takes parameters of shape (..., 27), in the units of the fit."""

import math
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from jaxapc.analyses.cdd.terms import COMPONENTS, Standardisation, places, polynomial
from jaxapc.base.arrays import Floats

CHANNELS = ("mixing", "primary_direct", "secondary_direct", "primary_indirect", "secondary_indirect", "truncation")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)
_REACH = 8.0  # standard deviations, beyond which a component has no births


def _logistic(x: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-np.maximum(x, -700))))


def share(parameters: Floats, z: Floats) -> Floats:
    return _logistic(polynomial(parameters, "mixing", "logit_share", z))


def _standardised(parameters: Floats, component: str, weight: Floats | float, z: Floats) -> Floats:
    return (weight - polynomial(parameters, component, "mean", z)) / polynomial(parameters, component, "sd", z)


def _logit_terms(parameters: Floats, component: str, direct: Floats, indirect: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the logit of death as a quadratic in x, with its own z for the direct and for the indirect terms."""
    linear, square, interaction = (parameters[..., [i]] for i in places(component, "mortality", "x", "x^2", "x*z"))
    return polynomial(parameters, component, "mortality", direct), linear + interaction * indirect, square


def mortality(
    parameters: Floats, component: str, floor: float, direct: Floats, indirect: Floats, truncated: Floats
) -> Floats:
    """Return a component's mortality over all weights, by Gauss-Legendre quadrature from its truncation point."""
    start = np.clip(_standardised(parameters, component, floor, truncated), -_REACH, _REACH - 1)[..., None]
    x = start + (_REACH - start) * (_NODES + 1) / 2
    a, b, c = (term[..., None] for term in _logit_terms(parameters, component, direct, indirect))
    density = _WEIGHTS * np.exp(-x * x / 2)
    return np.asarray((density * _logistic(a + x * (b + c * x))).sum(axis=-1) / density.sum(axis=-1))


def by_weight(parameters: Floats, floor: float, weight: Floats, z: Floats) -> tuple[list[Floats], list[Floats]]:
    """Return the chance of death in each component, and of being in it, at each pair of weight and z."""
    chances, logs = [], []
    for component in COMPONENTS:
        x, (a, b, c) = _standardised(parameters, component, weight, z), _logit_terms(parameters, component, z, z)
        distinct, place = np.unique(z, return_inverse=True)
        kept = special.ndtr(-_standardised(parameters, component, floor, distinct)) * polynomial(
            parameters, component, "sd", distinct
        )
        chances.append(_logistic(a + x * (b + c * x)))
        logs.append(-x * x / 2 - np.log(kept)[..., place])
    odds = polynomial(parameters, "mixing", "logit_share", z) + logs[0] - logs[1]
    return chances, [_logistic(odds), _logistic(-odds)]


def below(parameters: Floats, component: str, floor: float, weights: Floats, z: Floats) -> Floats:
    """Return the share of all births that are in a component and lighter than each weight, as (weights, z)."""
    own = share(parameters, z) if component == "primary" else 1 - share(parameters, z)
    above = special.ndtr(-_standardised(parameters, component, np.maximum(weights, floor)[:, None], z))
    return np.asarray(own * (1 - above / special.ndtr(-_standardised(parameters, component, floor, z))))


class Curves:
    """All the reported curves as one vector, so that the delta method and the bootstrap can treat them alike."""

    def __init__(
        self,
        units: Standardisation,
        truncation: float,
        covariates: Floats,
        at: Floats,
        grams: Floats,
        has_outcome: bool,
    ) -> None:
        self.units, self.floor, self.has_outcome = units, float(units.weight(truncation)), has_outcome
        self.covariates, self.pairs = covariates, (np.tile(grams, len(at)), np.repeat(at, len(grams)))

    def _pieces(self, parameters: Floats) -> list[tuple[str, str, Floats]]:
        units, z = self.units, self.units.z(self.covariates)
        primary = share(parameters, z)
        pieces = [("share", "primary", primary), ("share", "secondary", 1 - primary)]
        for part, offset in (("mean", units.grams_centre), ("sd", 0)):
            pieces += [(part, c, offset + units.grams_scale * polynomial(parameters, c, part, z)) for c in COMPONENTS]
        if self.has_outcome:
            rates = [mortality(parameters, component, self.floor, z, z, z) for component in COMPONENTS]
            chances, members = by_weight(parameters, self.floor, units.weight(self.pairs[0]), units.z(self.pairs[1]))
            for quantity, own, weights in (
                ("mortality", rates, (primary, 1 - primary)),
                ("mortality_by_weight", chances, members),
            ):
                total = own[0] * weights[0] + own[1] * weights[1]
                pieces += [
                    (quantity, c, values) for c, values in zip((*COMPONENTS, "total"), (*own, total), strict=True)
                ]
        return pieces

    def __call__(self, parameters: Floats) -> Floats:
        with np.errstate(all="ignore"):  # a replicate's deviation can pass zero outside its own range of z
            return np.concatenate([values for _, _, values in self._pieces(parameters)], axis=-1)

    def labels(self, parameters: Floats) -> dict[str, Any]:
        pieces = self._pieces(parameters)
        places = [
            self.pairs if q == "mortality_by_weight" else (np.nan * self.covariates, self.covariates)
            for q, _, _ in pieces
        ]
        sizes = [len(values) for _, _, values in pieces]
        quantity, component = (np.repeat([piece[i] for piece in pieces], sizes) for i in (0, 1))
        grams, covariate = np.concatenate(places, axis=1)
        return {"quantity": quantity, "component": component, "covariate": covariate, "birth_weight": grams}


def shapley(parameters: Floats, floor: float, z: Floats, reference: float) -> Floats:
    """Split the change in total mortality from the reference among the ways in which z acts, as (..., channels, z).

    A channel's part is its effect averaged over every order in which the six could be switched on.
    """
    either = np.full_like(z, reference), z
    integrals = {
        (c, *on): mortality(parameters, c, floor, *(either[i] for i in on))
        for c in COMPONENTS
        for on in product((0, 1), repeat=3)
    }
    parts = np.zeros((*parameters.shape[:-1], len(CHANNELS), len(z)))
    for on in product((0, 1), repeat=len(CHANNELS)):
        primary = share(parameters, either[on[0]])
        total = (
            primary * integrals["primary", on[1], on[3], on[5]]
            + (1 - primary) * integrals["secondary", on[2], on[4], on[5]]
        )
        for i, is_on in enumerate(on):
            orders = len(CHANNELS) * math.comb(len(CHANNELS) - 1, sum(on) - is_on)
            parts[..., i, :] += (1 if is_on else -1) * total / orders
    return np.where(np.abs(parts) < 1e-16, 0, parts)
