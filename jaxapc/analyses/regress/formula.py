"""What the user asked for: the variables in their roles, and the terms that they make."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import combinations

from jaxapc.analyses.regress.options import RegressOptions
from jaxapc.engine.planner import Planner
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.options import as_list, numbers_of
from jaxapc.language.variables import Variable, unquote
from jaxapc.models.covariates import check_uncut

INTERCEPT = "intercept"
Names = tuple[str, ...]  # a term, as the columns that it multiplies. The intercept has none.


def term_text(term: Names) -> str:
    return ":".join(term) or INTERCEPT


@dataclass(frozen=True)
class Formula:
    by: list[Variable]
    factors: list[Variable]
    continuous: list[Variable]
    knots: dict[str, list[str]]  # for each spline, as given
    references: dict[str, str]
    terms: list[Names]  # each after those that it contains, which are all there
    margins: list[str] | None

    @classmethod
    def of(cls, options: RegressOptions, planner: Planner) -> "Formula":
        factors, linear, splines = (planner.variables(getattr(options, r), r) for r in ("adjust", "linear", "spline"))
        check_uncut(linear, "--linear")
        check_uncut(splines, "--spline")
        columns = [variable.column for variable in (*factors, *linear, *splines)]
        for column in columns:
            if column == INTERCEPT:
                raise OptionError(f"A covariate cannot be called {column!r}, as a term of the model is. Rename it.")
            if columns.count(column) > 1:
                raise OptionError(f"{column!r} is given to more than one of --adjust, --linear and --spline.")
        knots = {unquote(name): given for name, given in options.named("knots").items()}
        references = {unquote(name): given[0] for name, given in options.named("reference").items()}
        margins = list(dict.fromkeys(unquote(name) for name in as_list(options.margins) if name != "none"))
        _check_among(knots, [variable.column for variable in splines], "--knots", "--spline")
        _check_among(references, columns, "--reference", "--adjust, --linear or --spline")
        _check_among(margins, [variable.column for variable in factors], "--margins", "--adjust")
        for variable in (*linear, *splines):
            numbers_of(knots.get(variable.column), f"--knots {variable.column}")
            numbers_of(references.get(variable.column), f"--reference {variable.column}")
        return cls(
            by=planner.variables(options.by, "by"),
            factors=factors,
            continuous=[*linear, *splines],
            knots={variable.column: knots.get(variable.column, []) for variable in splines},
            references=references,
            terms=_terms(columns, as_list(options.interact)),
            margins=None if options.margins is None else margins,
        )


def _check_among(names: Iterable[str], choices: Collection[str], flag: str, source: str) -> None:
    for name in names:
        if name not in choices:
            hint = f" {suggestion(name, choices)}" if choices else ""
            raise OptionError(f"{flag} names {name!r}, which was not given to {source}.{hint}")


def _terms(columns: list[str], interactions: list[str]) -> list[Names]:
    terms: dict[frozenset[str], Names] = {frozenset(): (), **{frozenset([name]): (name,) for name in columns}}
    for text in interactions:
        names = [unquote(name) for name in re.findall(r"\s*`[^`]*`\s*|[^,]+", text)]
        if len(set(names)) < max(len(names), 2):
            raise OptionError(f"--interact takes two different terms or more, as in race,education, and not {text!r}.")
        _check_among(names, columns, "--interact", "--adjust, --linear or --spline")
        for size in range(2, len(names) + 1):
            for term in combinations(names, size):
                terms.setdefault(frozenset(term), term)
    return sorted(terms.values(), key=len)
