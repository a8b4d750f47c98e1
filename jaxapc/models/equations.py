"""What a result keeps of its fits, so that it can give contrasts and predictions without the data."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from jaxapc.base.arrays import Flags, Floats, Ints, ratio
from jaxapc.language.events import internal_name
from jaxapc.models.few_events import RareLevels
from jaxapc.models.splines import natural_basis

GROUP = internal_name("group")  # the predictor that numbers the groups of one fit
ZERO, ABSENT = -1, -2  # in place of an effect: a reference, and a level that the fit does not have
_KEY, _ARRAYS = "key:", ("estimates", "covariance", "unknown", "choice", "places", "widening", "rare")


@dataclass(frozen=True)
class Predictor:
    """How a column of the source is read."""

    column: str
    labels: list[str] | None = None  # of its levels, unless it is continuous
    edges: list[float] = field(default_factory=list)
    codes: dict[str, float] = field(default_factory=dict)  # of its labels, if it is a labelled variable


class Effect(NamedTuple):
    term: str
    level: str | None = None
    group: int | None = None  # None if the groups share it, or there are none


class WeightedSums(NamedTuple):
    """Weighted sums of effects, one to a row."""

    places: Ints
    weights: Floats

    def __sub__(self, other: "WeightedSums") -> "WeightedSums":
        return WeightedSums(np.hstack([self.places, other.places]), np.hstack([self.weights, -other.weights]))


@dataclass(frozen=True)
class Equation:
    """One stratum's fit, in terms of the rows of its table of effects."""

    effects: list[Effect]
    groups: list[dict[str, str]]  # the labels of each
    terms: list[tuple[list[str], Ints]]  # some predictors, and the effect at each combination of their levels or knots
    knots: dict[str, list[float]]  # of the splines
    origins: dict[str, float]  # of the lines
    family: str
    quantile: float
    df: float | None
    estimates: Floats  # NaN for a level that was set aside
    covariance: Floats
    unknown: Floats  # (effects, directions) in which the data leave the effects open
    choice: Floats  # (effects, directions) in which only the identifying choice settles them
    widening: Floats  # (effects, 2): each one's own quantile and degrees of freedom, which few clusters can change
    rare: RareLevels  # with directions in the effects

    def group_name(self, g: int) -> str:
        return ", ".join(f"{name}={label}" for name, label in self.groups[g].items())

    @property
    def names(self) -> list[str]:
        return [
            term + ("" if level is None else f"={level}") + ("" if group is None else f" | {self.group_name(group)}")
            for term, level, group in self.effects
        ]

    def _basis(self, name: str, values: Floats | Ints) -> WeightedSums:
        """The weights of one predictor on its levels or knots. A missing value has a weight of NaN."""
        if name in self.knots:
            weights = natural_basis(np.asarray(values, float), np.array(self.knots[name]))
            return WeightedSums(np.broadcast_to(np.arange(weights.shape[1]), weights.shape), weights)
        if name in self.origins:
            return WeightedSums(np.zeros((len(values), 1), int), np.asarray(values - self.origins[name])[:, None])
        return WeightedSums(np.maximum(values, 0).astype(int)[:, None], np.where(values < 0, np.nan, 1.0)[:, None])

    def predictor(self, values: Mapping[str, Floats | Ints], length: int) -> WeightedSums:
        """The linear predictor at some `values`: numbers, or the places of a factor's levels, with -1 for none."""
        bases = {name: self._basis(name, own) for name, own in values.items()}
        parts = []
        for names, table in self.terms:
            places, weights = np.zeros((length, 1), int), np.ones((length, 1))
            for name, size in zip(names, table.shape, strict=True):
                places = (places[:, :, None] * size + bases[name].places[:, None]).reshape(length, -1)
                weights = (weights[:, :, None] * bases[name].weights[:, None]).reshape(length, -1)
            places = table.ravel()[places]
            parts.append((np.maximum(places, 0), weights * np.where(places == ABSENT, np.nan, places != ZERO)))
        return WeightedSums(*(np.hstack(each) for each in zip(*parts, strict=True)))

    def evaluate(self, sums: WeightedSums) -> dict[str, Floats]:
        """The estimates of some sums with their limits, or NaN where the fit does not determine them."""
        places, weights = sums
        estimate = np.where(weights == 0, 0, weights * self.estimates[places]).sum(axis=1)
        estimate[moves(sums, self.unknown)] = np.nan
        variance = np.where(np.isnan(estimate), np.nan, 0.0)
        for place, weight in zip(places.T, weights.T, strict=True):
            variance += weight * (self.covariance[place[:, None], places] * weights).sum(axis=1)
        error = np.sqrt(np.maximum(variance, 0))
        below = above = self._widest(sums)[:, 0] * error
        if len(self.rare.rates):
            loadings = sum(w[:, None] * self.rare.directions[p] for p, w in zip(places.T, weights.T, strict=True))
            below, above = self.rare.reach(np.asarray(loadings), above, self.quantile)
        return {"estimate": estimate, "std_error": error, "conf_low": estimate - below, "conf_high": estimate + above}

    def _widest(self, sums: WeightedSums) -> Floats:
        """Each sum takes the quantile and the degrees of freedom of the effect in it that has the widest."""
        quantiles = np.where(sums.weights == 0, 0, self.widening[sums.places, 0])
        widest = np.take_along_axis(sums.places, quantiles.argmax(axis=1)[:, None], axis=1)[:, 0]
        return np.asarray(self.widening[widest])

    def p_values(self, sums: WeightedSums) -> Floats:
        """The p-values of the sums against zero, which agree with their limits."""
        from scipy import special

        found, df = self.evaluate(sums), self._widest(sums)[:, 1]
        estimate = found["estimate"]
        reach = np.abs(estimate - np.where(estimate > 0, found["conf_low"], found["conf_high"]))
        level = special.stdtr(self.df or np.inf, self.quantile)
        return np.asarray(2 * special.stdtr(df, -ratio(np.abs(estimate), reach) * special.stdtrit(df, level)))


def moves(sums: WeightedSums, directions: Floats) -> Flags:
    """Which sums change along some of the directions, beyond what rounding leaves when their parts cancel."""
    net, gross = np.zeros((2, len(sums.places), directions.shape[1]))
    for place, weight in zip(sums.places.T, sums.weights.T, strict=True):
        part = weight[:, None] * directions[place]
        net, gross = net + part, gross + np.abs(part)
    return np.asarray(np.abs(net).max(axis=1, initial=0) > 1e-6 * gross.max(axis=1, initial=0))


@dataclass(frozen=True)
class Equations:
    keys: pa.Table  # of the strata that were fitted; without columns if there is only one
    fits: Sequence[Equation]
    predictors: Mapping[str, Predictor]
    key_predictors: Mapping[str, Predictor]  # by column: those that tell strata and groups apart

    def packed(self) -> pa.Table:
        """The table that is saved and pickled, with one row for each stratum."""
        columns = {_KEY + name: self.keys[name] for name in self.keys.column_names}
        rows = [_packed(fit) for fit in self.fits]
        columns["description"] = pa.array([row["description"] for row in rows], pa.large_string())
        for name in _ARRAYS:
            ends = np.cumsum([0, *(row[name].size for row in rows)])
            columns[name] = pa.LargeListArray.from_arrays(ends, np.concatenate([row[name].ravel() for row in rows]))
        shared = [
            {name: asdict(each) for name, each in some.items()} for some in (self.predictors, self.key_predictors)
        ]
        return pa.table(columns, metadata={"predictors": json.dumps(shared)})

    @classmethod
    def unpacked(cls, table: pa.Table) -> "Equations":
        keys = {name.removeprefix(_KEY): table[name] for name in table.column_names if name.startswith(_KEY)}
        arrays = [name for name in _ARRAYS if name in table.column_names]
        fits = [
            _unpacked(json.loads(description), {name: table[name][i].values.to_numpy() for name in arrays})
            for i, description in enumerate(table["description"].to_pylist())
        ]
        shared = json.loads(table.schema.metadata[b"predictors"])
        return cls(pa.table(keys), fits, *({name: Predictor(**each) for name, each in some.items()} for some in shared))

    @property
    def entries(self) -> int:
        """The number of entries in the covariance matrices."""
        return sum(len(fit.effects) ** 2 for fit in self.fits)

    def covariance(self) -> pa.Table:
        """The covariance matrices, row by row. An effect without an estimate has no covariances."""
        names: dict[str, int] = {}
        strata, rows, columns, entries = [], [], [], []
        for i, fit in enumerate(self.fits):
            codes = np.array([names.setdefault(name, len(names)) for name in fit.names], np.int32)
            known = np.where(np.isnan(fit.estimates) | fit.unknown.any(axis=1), np.nan, 1)
            strata.append(np.full(len(codes) ** 2 if self.keys.num_columns else 0, i, np.int32))
            rows.append(np.repeat(codes, len(codes)))
            columns.append(np.tile(codes, len(codes)))
            entries.append((fit.covariance * known * known[:, None]).ravel())
        keys, labels = self.keys.take(np.concatenate(strata)), pa.array(names, pa.string())
        return pa.table(
            {
                **{name: keys[name] for name in keys.column_names},
                "row_effect": pa.DictionaryArray.from_arrays(np.concatenate(rows), labels),
                "column_effect": pa.DictionaryArray.from_arrays(np.concatenate(columns), labels),
                "covariance": pa.array(np.concatenate(entries), from_pandas=True),
            }
        )


def _packed(fit: Equation) -> dict[str, Any]:
    plain = {name: value for name, value in vars(fit).items() if name not in _ARRAYS}
    plain["terms"] = [(names, table.shape) for names, table in fit.terms]
    return {
        "description": json.dumps(plain),
        "estimates": fit.estimates,
        "covariance": fit.covariance[np.tri(len(fit.effects), dtype=bool)],
        "unknown": fit.unknown,
        "choice": fit.choice,
        "widening": fit.widening,
        "rare": np.vstack(fit.rare),
        "places": np.concatenate([table.ravel() for _, table in fit.terms]).astype(np.int32),
    }


def _from_version_2(plain: dict[str, Any], arrays: dict[str, Any]) -> None:
    """That version had one quantile for all effects, knew two families, and named the groups after their option."""
    plain["family"] = "logistic" if plain.pop("logistic") else "poisson"
    for names, _ in plain["terms"]:
        names[:] = [GROUP if name == "--compare" else name for name in names]
    arrays["widening"] = np.tile([plain["quantile"], plain["df"] or np.inf], len(plain["effects"]))
    arrays["rare"] = np.empty(0)


def _unpacked(plain: dict[str, Any], arrays: dict[str, Any]) -> Equation:
    if "family" not in plain:
        _from_version_2(plain, arrays)
    effects = [Effect(*effect) for effect in plain.pop("effects")]
    terms, start = [], 0
    for names, shape in plain.pop("terms"):
        end = start + int(np.prod(shape))
        terms.append((names, arrays["places"][start:end].reshape(shape)))
        start = end
    covariance, lower = np.empty((len(effects), len(effects))), np.tri(len(effects), dtype=bool)
    covariance[lower] = covariance.T[lower] = arrays["covariance"]
    by_effect = {name: arrays[name].reshape(len(effects), -1) for name in ("unknown", "choice", "widening")}
    rare = arrays["rare"].reshape(len(effects) + len(RareLevels._fields) - 1, -1)
    return Equation(
        effects=effects,
        terms=terms,
        estimates=arrays["estimates"],
        covariance=covariance,
        rare=RareLevels(rare[: len(effects)], *rare[len(effects) :]),
        **by_effect,
        **plain,
    )
