"""From a command's options to the counts that it needs."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from jaxapc.base.messages import Message, mention, remedy
from jaxapc.base.notices import Notice
from jaxapc.engine.amendments.tables import amended_queries
from jaxapc.engine.checks.converted import cautions, lack_of_births
from jaxapc.engine.counting.opener import Opener
from jaxapc.engine.counting.options import CountingOptions
from jaxapc.engine.counting.request import Clock, Query, Request
from jaxapc.engine.counting.saved import descriptions, on_cells
from jaxapc.engine.plan import Plan
from jaxapc.errors import DataError, OptionError, suggestion
from jaxapc.language.conditions import Condition, parse_condition
from jaxapc.language.events import EXPOSURE, UNNAMED, Event, parse_events
from jaxapc.language.options import as_list
from jaxapc.language.variables import Variable, parse_variable, unquote


class Planner:
    """Reads a command's counting options against the columns of its sources."""

    def __init__(self, options: CountingOptions, opener: Opener) -> None:
        self.options = options
        self.source = opener(options.source, options)
        self.second = opener(options.events_from, options) if as_list(options.events_from) else None
        self.columns = [*self.source.columns, *(self.second.columns if self.second else ())]
        everything = [*self.source.inputs, *(self.second.inputs if self.second else ())]
        self.reading = options.reading()
        for name in (*self.reading.missing, *self.reading.text, *(derived.name for derived in self.reading.derive)):
            if not any(item.matches(name) for item in everything):
                everything[0].origin_of(name)
        if not self.second and (as_list(options.where_events) or as_list(options.where_exposure)):
            raise OptionError(
                Message(
                    "{--where-events} and {--where-exposure} go with {--events-from}. With one source, use {--where}."
                )
            )

    def _conditions(self, given: Any) -> tuple[Condition, ...]:
        return tuple(parse_condition(condition, self.columns, self.reading.text) for condition in as_list(given))

    def variables(self, texts: Any, role: str = "") -> list[Variable]:
        """Variables in different roles get different names, so that one column can serve in several."""
        parsed = [parse_variable(text, self.columns) for text in as_list(texts)]
        for i, variable in enumerate(parsed):
            if variable.column in (earlier.column for earlier in parsed[:i]):
                raise OptionError(
                    Message(
                        "{column!r} is given twice in {option}.", column=variable.column, option=mention(role or "by")
                    )
                )
        return [replace(v, name=f"{role} {v.name}") if role else v for v in parsed]

    def only_in_events(self, variable: Variable) -> bool:
        """Say whether the source of events has a variable that the births lack, as it has the cause of death."""
        among_births = any(item.matches(variable.column) for item in self.source.inputs)
        return self.second is not None and self.second.has(variable.column) and not among_births

    def plan(
        self,
        variables: Sequence[Variable],
        required: Collection[Variable] = (),
        bounded: bool = False,
        clock: Clock | None = None,
        needs_event: bool = True,
        amend: Callable[[Request], Request] = lambda request: request,
        continuous: Collection[Variable] = (),
        dividing: Collection[Variable] = (),
    ) -> Plan:
        """Plan the counts by some variables.

        `amend` lets an analysis add to what the options ask for. It can take `continuous` ones from the records.
        Those in `dividing` divide the whole, so a level that is their total is left out. They may be `only_in_events`,
        and each of their levels then has all the exposure.
        """
        options = self.options
        exposure, weight = (
            name and (name if name in self.columns else unquote(name)) for name in (options.exposure, options.weight)
        )
        request = Request(
            variables=tuple(variables),
            events=parse_events(options.event, self.columns, self.reading.text),
            exposure=exposure,
            weight=weight,
            where=self._conditions(options.where),
            required=frozenset(variable.name for variable in required),
            events_are_counts=exposure is not None,
            bounded=bounded,
            clock=clock,
        )
        request = amend(request)
        notices = [*self.source.notices, *(self.second.notices if self.second else ())]
        saved = descriptions(self.source)
        first = self._for_exposure(request, dividing) if self.second else request
        first = replace(first, where=(*first.where, *self._conditions(options.where_exposure)))
        first = on_cells(first, self.source, saved) if saved else self._on_records(first, notices)
        if not (saved or self.second or any(item.reader.reads_once for item in self.source.inputs)):
            first = replace(first, continuous=frozenset(variable.name for variable in continuous))
        queries = self._with_second(first, request, notices) if self.second else [Query(self.source, first)]
        _check_names(queries[-1].request)
        if needs_event and all(event.internal for event in queries[-1].request.events):
            raise OptionError(
                Message('Say what to count with {--event}: a 0/1 column, or a condition such as "status == 1".')
            )
        lack = lack_of_births(self.source) or next(
            (o["lacks_births"] for d in saved for o in d.origins if o.get("lacks_births")), None
        )
        if lack and queries[-1].request.events:
            if options.fits_rates:
                raise DataError(
                    Message(
                        "{lack}, so they give no rates. Give births as the source, and these with {--events-from}.",
                        lack=lack,
                    )
                )
            notices.append(Notice("deaths-alone", "{reason}, so the exposure is not a number of births.", reason=lack))
        notices += cautions(self.source, queries[0].request, self.second is not None)
        for source, asked in queries:
            source.require(asked.columns)
        queries = amended_queries(queries, notices, [variable.column for variable in dividing])
        return Plan(tuple(queries), tuple(saved), tuple(notices), lack, options)

    def _for_exposure(self, request: Request, dividing: Collection[Variable]) -> Request:
        lacking = [v for v in request.variables if self.only_in_events(v)]
        for variable in lacking:
            if variable not in dividing:
                raise OptionError(
                    Message(
                        "{source} has no column {column!r}. {hint}Only the source of events has it, so it cannot "
                        "divide the births. The command rates can give each of its levels over all the births. Here, "
                        "count a level as an outcome of its own, with a condition in {--event}.",
                        source=self.source.inputs[0].name,
                        column=variable.column,
                        hint=f"{suggestion(variable.column, self.source.columns)} ".lstrip(),
                    )
                )
        shared = tuple(variable for variable in request.variables if variable not in lacking)
        return replace(request, variables=shared, events=(), clock=None)

    def _on_records(self, request: Request, notices: list[Notice]) -> Request:
        if request.exposure is None and self.source.has(EXPOSURE) and EXPOSURE not in request.columns:
            if self.source.has(UNNAMED):
                raise OptionError(
                    Message(
                        "The source has the columns 'events' and 'exposure', so its rows look like counts. Say how to "
                        "read it: {advice}.",
                        advice=remedy(event=UNNAMED, exposure=EXPOSURE),
                    )
                )
            notices.append(
                Notice(
                    "exposure-unused",
                    "The source has a column 'exposure', but without {--exposure} each row is one birth.",
                )
            )
        if request.exposure and not request.events and self.source.has(UNNAMED):
            return replace(request, events=parse_events(UNNAMED, self.columns))
        return request

    def _with_second(self, first: Request, asked: Request, notices: list[Notice]) -> list[Query]:
        assert self.second
        for condition in asked.where:
            has = [all(map(source.has, condition.columns)) for source in (self.source, self.second)]
            if has[0] != has[1] and (condition in first.where or has[0]):
                source, option = (self.source, "where_exposure") if has[0] else (self.second, "where_events")
                raise OptionError(
                    Message(
                        "{--where} applies to both sources, and only {source} has the columns that it names. To choose "
                        "among that source's rows alone, give {advice}.",
                        source=source.inputs[0].name,
                        advice=mention(option, condition.text),
                    )
                )
        where = (*asked.where, *self._conditions(self.options.where_events))
        second = replace(asked, exposure=None, where=where, events_are_counts=True, bounded=False)
        if saved := descriptions(self.second):
            second = on_cells(second, self.second, saved)
            if not second.events:
                second = replace(second, events=parse_events({UNNAMED: EXPOSURE}, [EXPOSURE]))
        elif not second.events:
            if self.second.has(UNNAMED):
                raise OptionError(
                    Message("The source of events has a column 'events'. If it holds counts, give {--event events}.")
                )
            second = replace(second, events=(Event(UNNAMED, None),))
        if second.clock and not saved and any(event.internal for event in second.events):
            second = replace(second, events_are_counts=False)  # each row is one death, of one cause or another
        if second.clock and any(map(second.count_column, second.events)):
            if len(second.events) > 1:
                raise OptionError(
                    Message("With {--events-from} and {--time}, give one column of events, or conditions.")
                )
            second = replace(second, exposure=second.events[0].column)
        sides = [Query(self.source, replace(first, events=())), Query(self.second, second)]
        lacking = [i for i, (source, request) in enumerate(sides) if request.weight and not source.has(request.weight)]
        if len(lacking) == 1:
            source, request = sides[lacking[0]]
            notices.append(
                Notice(
                    "weight-in-one-source",
                    "{source} has no column {column!r}, so its rows each weigh 1.",
                    source=source.inputs[0].name,
                    column=request.weight,
                )
            )
            sides[lacking[0]] = Query(source, replace(request, weight=None))
        return sides


def _check_names(request: Request) -> None:
    names = [*(v.name for v in request.variables), *(event.name for event in request.events), EXPOSURE]
    for i, name in enumerate(names):
        if name in names[:i] or not name:
            raise OptionError(
                Message(
                    "The cells would have two columns named {name!r}. Give the event another name: "
                    '{--event "name: ..."}.',
                    name=name,
                )
            )
