"""What robust, clustered and survey errors add to a count.

The cluster, the survey's stratum and weight, and with person-time the amounts of a row, are counted as further
variables. The cells are then added up again, so that an analysis sees the same cells whatever its errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxapc.analyses.options import ErrorOptions
from jaxapc.base.arrays import Floats, Ints, sums
from jaxapc.base.messages import Message, mention, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.cells.cells import settled
from jaxapc.engine.cells.keys import group
from jaxapc.engine.cells.levels import Factor, merging_spellings, typed
from jaxapc.engine.cells.tally import Tally
from jaxapc.engine.counting.request import Query, Request
from jaxapc.engine.plan import Crosstab, Plan
from jaxapc.errors import DataError, OptionError
from jaxapc.language import values
from jaxapc.language.conditions import column_text
from jaxapc.language.events import EXPOSURE, internal_name
from jaxapc.language.labels import label_text
from jaxapc.language.options import as_list
from jaxapc.language.variables import Variable, unquote
from jaxapc.models.exposure import exposure_column, holds_births
from jaxapc.models.levels import numbers_in
from jaxapc.models.sampling import Pieces, Sample, SampledCrosstab

# The names of the added variables.
_CLUSTER, _STRATUM, _WEIGHT = map(internal_name, ("cluster", "survey stratum", "survey weight"))
_ROW = internal_name("exposure of a row")
_OPTIONS = {_CLUSTER: "cluster", _STRATUM: "survey_strata", _WEIGHT: "survey_weight"}
_BY_BIRTH = "Standard errors are robust (HC0), with one birth as the unit."


def _row_events(outcome: str) -> str:
    return internal_name(f"{outcome} in a row")


def with_errors(plan: Plan, rescale: bool = True) -> Plan:
    """The plan that the options' errors need. `rescale` brings survey weights to a mean of 1."""
    options = plan.options
    assert isinstance(options, ErrorOptions)
    if options.error_kind == "model":
        return plan
    source, request = plan.queries[0]
    given = {name: column for name, option in _OPTIONS.items() if (column := getattr(options, option))}
    columns = {name: column if source.has(column) else unquote(column) for name, column in given.items()}
    _check_saved(plan, columns)
    has_exposure = any(o["exposure"] for d in plan.saved for o in d.origins) if plan.saved else request.exposure
    may_be_time = has_exposure and not request.bounded and options.exposure_is != "births"
    if request.exposure and may_be_time and len(plan.queries) == 1:
        columns[_ROW] = request.exposure
        columns |= {_row_events(e.name): name for e in request.events if (name := request.count_column(e))}
    added = tuple(Variable(name, column) for name, column in columns.items())
    queries = []
    for source, request in plan.queries:
        source.require(list(columns.values()))
        required = request.required | ({_WEIGHT} & set(columns))
        continuous = frozenset[str]() if added else request.continuous  # units are made of cells
        variables = (*request.variables, *added)
        queries.append(Query(source, replace(request, variables=variables, required=required, continuous=continuous)))
    if options.error_kind == "survey":
        queries.append(_whole_survey(plan, added))
    return SampledPlan(tuple(queries), plan.saved, plan.notices, plan.lacks_births, options, plan, added, rescale)


def _check_saved(plan: Plan, columns: dict[str, str]) -> None:
    for description in plan.saved:
        whole = [variable.name for variable in description.variables if not variable.edges]
        derived = [formula.name for formula in plan.queries[0].source.inputs[0].derived]
        for name, column in columns.items():
            if column not in (*whole, *derived) or any(o["weight"] == column for o in description.origins):
                raise OptionError(
                    Message(
                        "These cells do not keep each value of {column!r} apart, which {option} needs. Give the "
                        "records, or count them again with {by}{unweighted}.",
                        column=column,
                        option=mention(_OPTIONS[name]),
                        by=mention("by", column),
                        unweighted=Message(" and no {--weight}") if name == _WEIGHT else "",
                    )
                )


def _whole_survey(plan: Plan, added: Sequence[Variable]) -> Query:
    """The count of every row, whatever --where and missing values remove. All sampled units enter the variance."""
    source, request = plan.queries[0]
    variables = [v for v in added if v.name in (_CLUSTER, _STRATUM, _WEIGHT)]
    variables += [Variable(_ROW, request.exposure)] if request.exposure and not _has(variables, _CLUSTER) else []
    not_totals = request.where[: max(len(request.where) - len(as_list(plan.options.where)), 0)]
    required = frozenset(v.name for v in variables if v.name != _ROW)
    return Query(source, Request(tuple(variables), weight=request.weight, where=not_totals, required=required))


def _has(variables: Sequence[Variable], name: str) -> bool:
    return any(variable.name == name for variable in variables)


def _is_null(factor: Factor) -> np.ndarray:
    return np.asarray(factor.levels.is_null())[factor.codes]


@dataclass(frozen=True)
class SampledPlan(Plan):
    """Its queries are those of `plain` with more variables, and then for a survey one of the whole sample."""

    options: ErrorOptions
    plain: Plan
    added: tuple[Variable, ...]
    rescale: bool

    def crosstab(self, tallies: Sequence[Tally]) -> Crosstab:
        tallies = self._with_codes_as_written(tallies)
        fine = self.plain.crosstab(tallies[: len(self.plain.queries)])
        notices = list(fine.tally.notices)
        rows = {v.name: self._numbers(fine, fine.tally, v.name) for v in self.added if v.name not in _OPTIONS}
        # Two sources need not agree on the births of each cluster, and clusters can do without knowing.
        is_logistic = self.queries[0].request.bounded and not (fine.two_sources and self.options.cluster)
        said = "births" if is_logistic else self.options.exposure_is
        row_events = [amounts for name, amounts in rows.items() if name != _ROW]
        births = holds_births(fine, said, rows.get(_ROW), row_events)
        by_birth = _BY_BIRTH
        if not said and (column := exposure_column(fine)):
            doubt = Message(
                "The exposure {column!r} was taken as births; for person-time, give {--exposure-is time}.",
                column=column,
            )
            by_birth += f" {doubt}"
        if self.options.error_kind == "robust" and births and not self.added and not self.queries[0].request.clock:
            return SampledCrosstab(**vars(fine), sample=Sample("robust", by_birth, births))
        own = {name: factor for name, factor in fine.tally.factors.items() if not _has(self.added, name)}
        cell, examples = group([f.codes for f in own.values()], [len(f.levels) for f in own.values()], len(fine.tally))
        pieces = self._pieces(fine, cell, {} if births else rows)
        if self.options.error_kind == "survey":
            sampled = self._sampled(fine, settled(tallies[-1]), births, notices)
            sample = Sample("survey", self._survey_text(births), births, pieces, sampled)
        elif self.options.error_kind == "robust" and births:  # in time, a birth is followed from cell to cell
            sample = Sample("robust", by_birth, births, pieces if self.queries[0].request.clock else None)
        else:
            sample = self._unweighted(fine, pieces, births, notices)
        factors = {name: factor.take(examples) for name, factor in own.items()}
        measures = {name: sums(cell, pieces.weight * each) for name, each in fine.tally.measures.items()}
        tally = replace(fine.tally, factors=factors, measures=measures, notices=tuple(notices))
        return SampledCrosstab(**vars(replace(fine, tally=tally)), sample=sample)

    def _column(self, name: str) -> str:
        return next(v.column for v in self.queries[-1].request.variables + self.added if v.name == name)

    def _numbers(self, fine: Crosstab, tally: Tally, name: str) -> Floats:
        variable = Variable(name, self._column(name))
        return numbers_in(replace(fine, tally=tally, variables=(variable,)), variable)

    def _with_codes_as_written(self, tallies: Sequence[Tally]) -> list[Tally]:
        """In one text file, 0381 and 381 are two clusters. The last tally has seen the most rows."""
        last, written = tallies[-1].factors, set()
        for name in {_CLUSTER, _STRATUM} & set(last):
            one_file = len(self.queries[-1].source.inputs) == 1
            if values.is_text(typed(last[name]).levels.type) or (one_file and merging_spellings(last[name])):
                written.add(name)
        return [
            replace(t, factors={n: f._replace(untyped=False) if n in written else f for n, f in t.factors.items()})
            for t in tallies
        ]

    def _weights(self, fine: Crosstab) -> Floats:
        if not _has(self.added, _WEIGHT):
            return np.ones(len(fine.tally))
        weight, column = self._numbers(fine, fine.tally, _WEIGHT), self._column(_WEIGHT)
        if weight.min() < 0:
            raise DataError(
                Message(
                    "Column {column!r} holds {least:number}, and a survey weight cannot be negative. If that means "
                    "unknown, add {unknown}.",
                    column=column,
                    least=weight.min(),
                    unknown=remedy(missing=f"{column}={weight.min():g}"),
                )
            )
        exposure = fine.tally.measures[EXPOSURE]
        if not weight @ exposure:
            raise DataError(f"Column {column!r} gives every birth a weight of 0.")
        return np.asarray(weight * (exposure[weight > 0].sum() / (weight @ exposure) if self.rescale else 1))

    def _pieces(self, fine: Crosstab, cell: Ints, rows: dict[str, Floats]) -> Pieces:
        tally, length = fine.tally, len(fine.tally)
        design = {name: tally.factors[name] for name in (_STRATUM, _CLUSTER) if name in tally.factors}
        for name, factor in design.items():
            if self.options.error_kind == "survey" and _is_null(factor).any():
                raise DataError(
                    Message(
                        "Column {column!r} is missing in some rows, and {option} must place every row in the survey. "
                        "To leave those rows out, add {known}.",
                        column=self._column(name),
                        option=mention(_OPTIONS[name]),
                        known=remedy(where=f"{column_text(self._column(name))} is not null"),
                    )
                )
        cluster: Ints = np.full(length, -1)
        if _CLUSTER in design:  # surveys often number their units afresh in each stratum
            cluster = group([f.codes for f in design.values()], [len(f.levels) for f in design.values()], length)[0]
            cluster[_is_null(design[_CLUSTER])] = -1
        ones = np.ones(length)
        sizes = {name: rows.get(_row_events(name), ones) for name in fine.outcomes}
        return Pieces(
            cell=cell,
            amounts={name: tally.measures[name].astype(np.float64) for name in fine.outcomes},
            exposure=tally.measures[EXPOSURE].astype(np.float64),
            weight=self._weights(fine),
            cluster=cluster,
            stratum=design[_STRATUM].codes if _STRATUM in design else np.zeros(length, np.int32),
            row_exposure=rows.get(_ROW, ones),
            row_events={name: np.where(size > 0, size, 1) for name, size in sizes.items()},
        )

    def _unweighted(self, fine: Crosstab, pieces: Pieces, births: bool, notices: list[Notice]) -> Sample:
        alone = pieces.cluster < 0
        if alone.any() and not births and not _has(self.added, _ROW):
            raise OptionError(
                Message(
                    "Robust errors need each event to belong to a known birth, and here the events are not a part of "
                    "the births of their cell. Give {--cluster} with a column that is known in every row, such as the "
                    "county. If the exposure does count the births that the events befell, add {--exposure-is births}."
                )
            )
        row = "saved cell" if self.saved else "row"
        if self.options.error_kind == "robust":
            text = (
                f"Standard errors are robust (HC0). The exposure {exposure_column(fine)!r} was taken as person-time, "
                f"so one {row} is the unit, and not one birth."
            )
            if not self.options.exposure_is:
                text += str(Message(" If it counts births, give {--exposure-is births}."))
            return Sample("robust", text, births, pieces)
        column = self._column(_CLUSTER)
        if alone.any():
            notices.append(
                Notice(
                    "cluster-unknown",
                    "{column} is unknown for {share:.1%} of the exposure, and each such {unit} was taken as a cluster "
                    "of its own. That is right for singletons among twins. To leave them out, add {known}.",
                    column=column,
                    share=pieces.exposure[alone].sum() / pieces.exposure.sum(),
                    unit="birth" if births else row,
                    known=remedy(where=f"{column_text(column)} is not null"),
                )
            )
        sizes = sums(pieces.cluster[~alone], pieces.exposure[~alone])
        if len(sizes) and sizes.max() > max(0.1 * pieces.exposure.sum(), 100 * np.median(sizes)):
            codes, levels, _ = fine.tally.factors[_CLUSTER]
            label = label_text(levels[codes[(pieces.cluster == sizes.argmax()).argmax()]].as_py())
            notices.append(
                Notice(
                    "one-large-cluster",
                    "The cluster {cluster} of {column} holds {share:.0%} of the exposure, which makes clustered errors "
                    "unreliable. If that code means none or unknown, add {unknown}.",
                    cluster=label,
                    column=column,
                    share=sizes.max() / pieces.exposure.sum(),
                    unknown=values.declaring_unknown(column, label),
                )
            )
        text = (
            f"Standard errors are clustered by {column}. Where an estimate rests on few clusters, its limits and "
            "p-value are corrected for that (Bell and McCaffrey 2002; Young 2016)."
        )
        return Sample("clustered", text, births, pieces)

    def _sampled(self, fine: Crosstab, whole: Tally, births: bool, notices: list[Notice]) -> Floats:
        """How many units the survey took in each stratum that has some of the analysed births."""
        units = whole.measures[EXPOSURE].astype(np.float64)
        strata = whole.factors[_STRATUM].codes if _STRATUM in whole.factors else np.zeros(len(whole), np.int32)
        if _CLUSTER in whole.factors:
            codes, levels, _ = whole.factors[_CLUSTER]
            examples = group([strata, codes], [int(strata.max()) + 1, len(levels)], len(whole))[1]
            strata, units = strata[examples], np.ones(len(examples))
        elif births and _ROW in whole.factors:
            codes, levels, _ = whole.factors[_ROW]
            units *= np.asarray(values.as_numbers(levels, self._column(_ROW)).fill_null(0))[codes]
        sampled = sums(strata, units)
        if any(origin["where"] for description in self.saved for origin in description.origins):
            notices.append(
                Notice(
                    "survey-cells-filtered",
                    "These cells were counted with {--where}, so the survey's units without such births are lost, and "
                    "the errors may be too small. Give the records, with the same {--where}.",
                )
            )
        if _STRATUM not in whole.factors:
            return sampled
        labels, every = (list(map(label_text, t.factors[_STRATUM].levels.to_pylist())) for t in (fine.tally, whole))
        of_label = dict(zip(every, sampled, strict=True))
        if lonely := [label for label in labels if of_label[label] <= 1]:
            notices.append(
                Notice(
                    "lonely-sampling-unit",
                    "{column} has only one sampling unit in {levels:# level}: {levels:list}. Such a unit was compared "
                    "with the mean of the whole survey, which tends to overstate the errors. To avoid that, merge each "
                    "with a similar stratum by {--derive}.",
                    column=self._column(_STRATUM),
                    levels=lonely,
                )
            )
        return np.array([of_label[label] for label in labels])

    def _survey_text(self, births: bool) -> str:
        unit = "one birth" if births else "one row of person-time"
        parts = [f"weights from {self._column(_WEIGHT)!r}"] if _has(self.added, _WEIGHT) else []
        parts += [f"strata from {self._column(_STRATUM)!r}"] if _has(self.added, _STRATUM) else []
        unit = repr(self._column(_CLUSTER)) if _has(self.added, _CLUSTER) else unit
        scale = ", with the weights scaled to a mean of 1" if self.rescale else ""
        text = (
            f"Standard errors are design-based (Taylor linearisation), with {', '.join(parts)} and {unit} as the "
            "sampling unit. Limits and tests use t and F on the design's degrees of freedom, or on fewer where an "
            "estimate rests on few sampling units."
        )
        return f"{text} Events and exposure are weighted sums{scale}." if _has(self.added, _WEIGHT) else text
