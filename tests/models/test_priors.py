"""Terms with priors, against the closed form that least squares has."""

import numpy as np
import pytest

from jaxapc.base.runtime import choose_devices, running_on
from jaxapc.models.algebra import identity
from jaxapc.models.cell_data import CellData
from jaxapc.models.design import Design, Term
from jaxapc.models.families import GAUSSIAN
from jaxapc.models.priors import Independent, RandomWalk, Ridge
from jaxapc.models.solver import fit_glm
from tests.helpers import close


@pytest.mark.parametrize("levels", [12, 600])  # with a dense basis, and with a sparse one
@pytest.mark.parametrize("kind", ["independent", "walk", "ridge"])
def test_the_mode_and_its_covariance(kind, levels):
    rng, codes = np.random.default_rng(0), np.arange(2 * levels) // 2
    y, x = rng.normal(size=len(codes)) + np.sin(codes / 3), rng.normal(size=(1, len(codes)))
    second = np.diff(np.eye(levels), 2, axis=0)
    prior, precision = {
        "independent": (Independent(0.5), 4 * np.eye(levels)),
        "walk": (RandomWalk((levels,), (3.0,)), 3 * second.T @ second),
        "ridge": (Ridge(2.0), 2 * np.eye(levels)),
    }[kind]
    design = Design([Term("level", np.arange(levels), identity(levels), prior)], slopes=1)
    with running_on(choose_devices("cpu")[0]):
        fit = fit_glm(CellData(GAUSSIAN, y, np.ones(len(y)), codes, x), design)
    matrix = np.column_stack([np.eye(levels)[codes], x[0] - x.mean()])
    inverse = np.linalg.inv(matrix.T @ matrix + np.pad(precision, (0, 1)))
    hat = inverse @ matrix.T @ matrix
    close(fit.coefficients, inverse @ matrix.T @ y)
    close(fit.covariance, hat @ inverse if kind == "ridge" else inverse)
    close(fit.parameters, np.trace(hat))
