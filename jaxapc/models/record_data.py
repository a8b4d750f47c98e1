"""The data of a regression as individual records, of which only sums ever reach the solver."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

import jax
import numpy as np

from jaxapc.base.arrays import Floats, Ints, bucket, padded, ratio, sums
from jaxapc.engine.records import passes
from jaxapc.engine.records.passes import HostRecords, Selection
from jaxapc.engine.records.store import Records
from jaxapc.errors import DataError
from jaxapc.models.cell_data import CellData
from jaxapc.models.columns import ContinuousColumn, evaluate, for_kernel
from jaxapc.models.data import Data, Expected, LinearPredictor, Point, spread_or_one
from jaxapc.models.families import LOGISTIC, Family
from jaxapc_kernels import glm
from jaxapc_kernels.records import RecordLayout

_SAMPLED_CASES, _SAMPLED_OTHERS = 1 << 16, 1 << 17
_MOST_TABLE_ENTRIES = 1 << 22


class RecordData(Data):
    """`events` and `exposure` are each pattern's totals, and `pattern_of` gives each cell's pattern, or -1."""

    unit = "record"

    def __init__(
        self,
        family: Family,
        events: Floats,
        exposure: Floats,
        records: Records,
        outcome: str,
        pattern_of: Ints,
        covariates: Sequence[str],
        columns: Sequence[ContinuousColumn],
    ) -> None:
        self.family, self.events, self.exposure = family, events, exposure
        self.records, self.covariates, self.columns, self.pattern_of = records, covariates, columns, pattern_of
        self.selection = Selection(np.append(pattern_of >= 0, False), outcome)
        self._width = bucket(self.patterns + 1)
        self._table = padded(
            np.where(pattern_of < 0, self._width - 1, pattern_of).astype(np.int32),
            bucket(len(pattern_of) + 1),
            self._width - 1,
        )
        self._standardise()

    def _standardise(self) -> None:
        """One pass gives the columns' moments. They are taken about some record, so that nothing large cancels."""
        first = next(chain(*self.records.each(partial(passes.first_record, self.selection))))
        self.centre, self.scale = self._columns_of(first)[:, 0], np.ones(len(self.columns))
        (counts,) = self.sums(glm.counts, [LinearPredictor(np.zeros(self.patterns), np.zeros(len(self.columns)))])
        if not (
            np.allclose(counts.score, self.events, 1e-9, 0) and np.allclose(counts.curvature, self.exposure, 1e-9, 0)
        ):
            raise DataError("The source changed while it was being read. Run again when nothing is writing to it.")
        self._count, self._cases = round(counts.value), round(counts.pearson)
        total = self.exposure.sum()
        shift = counts.cross.sum(axis=1) / total
        products = counts.slope_information - total * np.outer(shift, shift)
        self.centre = self.centre + shift
        self.scale, varies = spread_or_one(np.sqrt(np.maximum(np.diag(products), 0) / total), self.centre)
        factor = varies / self.scale
        self.unweighted = counts._replace(
            cross=(counts.cross - np.outer(shift, counts.curvature)) * factor[:, None],
            slope_information=products * np.outer(factor, factor),
        )
        self.sample = self._sample()
        self.reach = np.maximum(self.sample.reach, 1)

    def __len__(self) -> int:
        return self._count

    def _columns_of(self, rows: HostRecords) -> Floats:
        values = {
            name: column.astype(np.float64) for name, column in zip(self.covariates, rows.covariates, strict=True)
        }
        return evaluate(self.columns, values, self.pattern_of[rows.cell])

    def _sample(self) -> Data:
        """A few of the records, but most of those with events, weighted to give each pattern its true totals."""
        steps = self._cases // _SAMPLED_CASES + 1, (self._count - self._cases) // _SAMPLED_OTHERS | 1
        parts = list(chain(*self.records.each(partial(passes.sample, self.selection, steps))))
        pattern = np.concatenate([self.pattern_of[rows.cell] for rows in parts])
        linear = np.concatenate([self._columns_of(rows) for rows in parts], axis=1)
        events, exposure = (np.concatenate(amounts) for amounts in zip(*(rows[2:] for rows in parts), strict=True))
        # The likelihood is linear in the events and in the rest of the exposure, so each can be weighted apart.
        within = 1.0 if self.family.is_binomial else 0.0
        amounts = np.array([events, exposure - within * events])
        totals = np.array([self.events, self.exposure - within * self.events])
        sampled = np.array([sums(pattern, each, self.patterns) for each in amounts])
        amounts *= np.nan_to_num(ratio(totals, sampled))[:, pattern]
        for k in (0, 1):  # a pattern that the sample misses borrows the covariates of some like record
            missed, donors = (
                np.flatnonzero((sampled[k] <= 0) & (totals[k] > 0)),
                np.flatnonzero(amounts[k] > amounts[1 - k]),
            )
            borrowed = np.resize(donors if len(donors) else [0], len(missed))
            pattern, linear = np.append(pattern, missed), np.hstack([linear, linear[:, borrowed]])
            amounts = np.hstack([amounts, np.outer(np.arange(2) == k, totals[k, missed])])
        return CellData(self.family, amounts[0], amounts[1] + within * amounts[0], pattern, linear, like=self)

    @property
    def layout(self) -> RecordLayout:
        return RecordLayout(
            self._table, for_kernel(self.columns, self.covariates, self._width), self.centre, self.scale
        )

    def sums(self, amounts: glm.Amounts, predictors: Sequence[LinearPredictor]) -> list[Point]:
        sent = [(padded(by_pattern, self._width), slopes) for by_pattern, slopes in predictors]
        parts = self.records.each(partial(passes.newton_sums, self.selection, self.family, amounts, self.layout, sent))
        with np.errstate(invalid="ignore", over="ignore"):
            totals = jax.tree.map(lambda *each: sum(each), *parts)
        count, points = len(self.columns), []
        for predictor, (by_pattern, overall) in zip(predictors, totals, strict=True):
            information = np.zeros((count, count))
            information[np.tril_indices(count)] = overall[2 + count :]
            information += np.tril(information, -1).T
            table = np.ascontiguousarray(by_pattern[: self.patterns].T)
            of_patterns, slope_score = (table[0], table[1], table[2:]), overall[2 : 2 + count]
            points.append(
                Point(*predictor, float(overall[0]), float(overall[1]), *of_patterns, slope_score, information)
            )
        return points

    def expected(self, by_patterns: Iterable[Floats], slopes: Floats) -> Iterator[Expected]:
        """Under the logit, predictors share each record's one exponential, and so one pass."""
        if self.family != LOGISTIC:
            yield from super().expected(by_patterns, slopes)
            return
        waiting = iter(by_patterns)
        while some := list(islice(waiting, max(_MOST_TABLE_ENTRIES // self._width, 1))):
            odds_against = np.exp(-padded(np.array(some), self._width))
            parts = self.records.each(partial(passes.expected_sums, self.selection, self.layout, odds_against, slopes))
            for curvature, overall in zip(*map(sum, zip(*parts, strict=True)), strict=True):
                yield Expected(overall[0], curvature[: self.patterns], overall[1:])

    def variances(self, point: Point) -> Floats:
        return np.array([point.curvature.sum() / len(self)])

    def moves(self, change: LinearPredictor, least: float) -> tuple[float, float, int]:
        sent, of_block = (
            (padded(change.by_pattern, self._width), change.slopes),
            partial(self.family.moves, least=least),
        )
        parts = self.records.each(partial(passes.over_predictors, self.selection, of_block, self.layout, sent))
        largest, resisted, free = zip(*chain(*parts), strict=True)
        return max(largest), max(resisted), sum(free)

    def likelihood_constants(self) -> tuple[float, float]:
        parts = self.records.each(partial(passes.over_events, self.selection, self.family.constants))
        saturated, constant = np.sum(parts, axis=0)
        return saturated, constant
