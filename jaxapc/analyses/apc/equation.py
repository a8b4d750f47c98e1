"""The fit as its result keeps it, with the directions in which another identifying choice would move the effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxapc.analyses.apc.model import ApcModel
from jaxapc.analyses.apc.names import INTERCEPT, SCALES
from jaxapc.analyses.apc.scales import DECIMALS
from jaxapc.base.arrays import Floats, Ints
from jaxapc.language.labels import label_text
from jaxapc.models.algebra import null_space
from jaxapc.models.design import Design, Term
from jaxapc.models.effects import equation_of, without_rounding
from jaxapc.models.equations import ABSENT, GROUP, Effect, Equation
from jaxapc.models.inference import Inference
from jaxapc.models.observations import Observations
from jaxapc.models.solver import Fit


class GroupEffects(NamedTuple):
    """One term's rows of the table of effects."""

    g: int
    name: str
    levels: Ints | None
    rows: Floats  # NaN for a level that was set aside


def _open_directions(model: ApcModel, g: int) -> dict[str, Floats]:
    """How a group's effects of each term can change and leave every fitted value as it is."""
    cells, bases = model.lexis[g], {name: model.basis(g, name) for name in SCALES}
    terms = [Term(n, np.searchsorted(model.levels(g, n), cells.codes[n]), basis) for n, basis in bases.items()]
    design = Design([Term(INTERCEPT, np.zeros(len(cells.events), int), np.ones((1, 1))), *terms])
    null = null_space(design.matrix.T @ design.matrix)
    return {name: design.terms[name].basis @ null[design.places[name]] for name in (INTERCEPT, *SCALES)}


def _choice(model: ApcModel, listed: Sequence[GroupEffects], g: int) -> Floats:
    """The directions in which another choice moves the effects. A reference level stays at zero under every one."""
    directions = _open_directions(model, g)
    blocks = [np.zeros((len(own.rows), directions[INTERCEPT].shape[1])) for own in listed]
    pinned = [blocks[0][:0]]
    for own, block in zip(listed, blocks, strict=True):
        if own.g == g and own.name in directions:
            sizes = np.abs(own.rows).max(axis=1)
            block[np.isfinite(sizes)] = directions[own.name]
            pinned.append(block[sizes < 1e-10][:1])
    held = np.vstack(pinned)
    return without_rounding(np.vstack(blocks) @ np.linalg.svd(held)[2][len(held) :].T, 0.01)


def _cohorts(model: ApcModel, present: Observations) -> Ints:
    """The cohort of each age and period, or -1 if the stratum has no such cohort."""
    age, period = (model.setup.scales[name].positions for name in ("age", "period"))
    born, cells = period[None, :] - age[:, None], present.codes
    known, first = np.unique(born[cells["age"], cells["period"]], return_index=True)
    nearest = np.minimum(np.searchsorted(known, born - 10.0**-DECIMALS), len(known) - 1)
    return np.where(np.abs(known[nearest] - born) <= 10.0**-DECIMALS, cells["cohort"][first][nearest], -1)


def apc_equation(
    model: ApcModel, fit: Fit, inference: Inference, listed: Sequence[GroupEffects], present: Observations
) -> Equation:
    setup, timed = model.setup, (INTERCEPT, *SCALES)
    listed = [own for own in listed if own.name in timed or own.g == model.groups[0]]  # groups share the covariates
    effects: list[Effect] = []
    places: dict[str, Ints] = {}
    for own in listed:
        g, numbers = model.groups.index(own.g), len(effects) + np.arange(len(own.rows))
        group = g if setup.groups[0] and own.name in timed else None
        labels = [None] if own.levels is None else setup.levels(own.name).labels
        levels = [0] if own.levels is None else own.levels.tolist()
        effects += [Effect(own.name, labels[level], group) for level in levels]
        table = places.setdefault(own.name, np.full((len(model.groups), len(labels)), ABSENT))
        table[g if own.name in timed else slice(None), levels] = numbers
    terms = {name: ([GROUP, name], table) for name, table in places.items()}
    terms[INTERCEPT] = [GROUP], places[INTERCEPT][:, 0]
    if model.options.cohort in (None, "diagonal"):
        cohorts = _cohorts(model, present)
        terms["cohort"] = [GROUP, "age", "period"], np.where(cohorts < 0, ABSENT, places["cohort"][:, cohorts])
    rows = np.vstack([own.rows for own in listed])
    finite = np.isfinite(rows[:, 0])
    rows[~finite] = 0
    return equation_of(
        fit,
        inference,
        rows,
        finite,
        effects=effects,
        groups=[{n: label_text(v) for n, v in setup.groups[g].items()} for g in model.groups if setup.groups[g]],
        terms=list(terms.values()),
        knots={},
        origins=dict.fromkeys(setup.linear, 0.0),
        choice=np.hstack([_choice(model, listed, g) for g in model.groups]),
    )
