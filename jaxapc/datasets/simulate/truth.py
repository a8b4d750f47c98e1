"""The mixture from which simulated birth weights and deaths are drawn."""

import numpy as np

from jaxapc.base.arrays import Floats

CENTER, SCALE = 27, 10  # z = (mother_age - 27) / 10

# In the order of the `parameters` table of `jaxapc cdd`. Polynomials in z start with their constant.
MIXTURE = np.array(
    [
        *(2.7, 0.05, -0.25),  # logit of the primary share
        *(3420, 70, -55),  # primary mean
        *(455, 12, 6),  # primary sd
        *(-6.3, -0.45, 0.22, -0.25, 0.25, 0.0),  # primary mortality: 1, x, x^2, z, z^2, x*z
        *(2550, 30, -20),  # the same for the secondary component
        *(1050, 70, 15),
        *(-4.6, -1.7, 0.65, -0.10, 0.10, 0.0),
    ]
)


def draw_mixture(
    rng: np.random.Generator, z: Floats, parameters: Floats = MIXTURE, floor: float = 0.5
) -> tuple[Floats, Floats]:
    """Return whole grams, and the logit of each birth's chance of death."""
    powers = np.stack([np.ones_like(z), z, z * z])
    secondary = rng.logistic(size=len(z)) > parameters[:3] @ powers
    first, second = parameters[3:15], parameters[15:]

    def own(terms: list[int]) -> Floats:
        used = powers[: len(terms)]
        return np.asarray(np.where(secondary, second[terms] @ used, first[terms] @ used))

    mean, spread = own([0, 1, 2]), own([3, 4, 5])
    grams = mean + spread * rng.standard_normal(len(z))
    while len(low := np.flatnonzero(grams < floor)):
        grams[low] = mean[low] + spread[low] * rng.standard_normal(len(low))
    grams = grams.round()
    x = (grams - mean) / spread
    return grams, own([6, 9, 10]) + x * (own([7, 11]) + x * own([8]))


def logit_grid(z: Floats) -> tuple[Floats, Floats]:
    """Return for each z both components' logits of death on a grid of weights, and the share of births at each."""
    powers, grams = np.stack([np.ones_like(z), z, z * z], axis=1), np.arange(10, 9000, 20)
    primary = 1 / (1 + np.exp(-powers @ MIXTURE[:3, None]))
    logits, shares = [], []
    for own, share in ((MIXTURE[3:15, None], primary), (MIXTURE[15:, None], 1 - primary)):
        x = (grams - powers @ own[:3]) / (powers @ own[3:6])
        logits.append(powers @ own[[6, 9, 10]] + x * (powers[:, :2] @ own[[7, 11]] + x * own[8]))
        density = np.exp(-x * x / 2)
        shares.append(share * density / density.sum(axis=1, keepdims=True))
    return np.hstack(logits), np.hstack(shares)
