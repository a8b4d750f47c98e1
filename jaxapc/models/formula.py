"""The covariates that the user asked for, and the terms that they make. Every command's options become terms here."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import TypeAlias

from jaxapc.base.messages import Message, mention
from jaxapc.engine.planner import Planner
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.options import Assignments, Options, as_list, assignments, numbers_of
from jaxapc.language.variables import Variable, unquote
from jaxapc.models.levels import check_uncut
from jaxapc.models.terms import KINDS, Curve, LevelCoding, TermOptions

INTERCEPT = "intercept"
Names: TypeAlias = tuple[str, ...]  # a term, as the columns that it multiplies. The intercept has none.


def term_text(term: Names) -> str:
    return ":".join(term) or INTERCEPT


@dataclass(frozen=True)
class Formula:
    factors: list[Variable]
    continuous: list[Variable]
    kinds: dict[str, type[LevelCoding | Curve]]  # by column
    knots: dict[str, list[str]]  # as given
    references: dict[str, str]
    terms: list[Names]  # each after those that it contains, which are all there

    @classmethod
    def of(cls, options: Options, planner: Planner, references: Mapping[str, str] = {}) -> "Formula":
        """Read whichever of the options for terms the command has."""
        factors: list[Variable] = []
        continuous: list[Variable] = []
        kinds: dict[str, type[LevelCoding | Curve]] = {}
        for option, kind in KINDS.items():
            variables = planner.variables(getattr(options, option, None), option)
            if issubclass(kind, Curve):
                check_uncut(variables, option)
                continuous += variables
            else:
                factors += variables
            for variable in variables:
                _check_new(variable.column, option, kinds)
                kinds[variable.column] = kind
        splines = [column for column, kind in kinds.items() if kind.option == "spline"]
        knots = by_column(options.knots, "knots", "mother_age=20,30,40") if isinstance(options, TermOptions) else {}
        check_among(knots, splines, "knots", "a spline")
        check_among(references, kinds, "reference", "a term")
        for variable in continuous:
            numbers_of(knots.get(variable.column), "knots")
            numbers_of(references.get(variable.column), "reference")
        terms = _terms(list(kinds), as_list(getattr(options, "interact", None)))
        return cls(factors, continuous, kinds, knots, dict(references), terms)

    @property
    def variables(self) -> list[Variable]:
        return [*self.factors, *self.continuous]

    @property
    def factor_terms(self) -> list[Names]:
        """The terms that have only factors, without the intercept."""
        factors = {variable.column for variable in self.factors}
        return [term for term in self.terms if term and factors.issuperset(term)]


def by_column(given: Assignments, option: str, example: str) -> dict[str, list[str]]:
    """The values of an option such as --knots, which may name each column once."""
    found: dict[str, list[str]] = {}
    for name, values in assignments(given, option, example):
        if unquote(name) in found:
            raise OptionError(Message("{name!r} is given twice in {option}.", name=name, option=mention(option)))
        found[unquote(name)] = values
    return found


def references_in(given: Assignments) -> dict[str, str]:
    """The one level or value that --reference gives each column."""
    found = by_column(given, "reference", "race=white")
    for name, levels in found.items():
        if len(levels) != 1:
            raise OptionError(
                Message("{--reference} takes one level of {name}. Put a label that holds a comma in quotes.", name=name)
            )
    return {name: levels[0] for name, levels in found.items()}


def check_among(names: Iterable[str], choices: Collection[str], option: str, role: str) -> None:
    for name in names:
        if name not in choices:
            raise OptionError(
                Message(
                    "{option} names {name!r}, which was not given as {role}.{choices}",
                    option=mention(option),
                    name=name,
                    role=role,
                    choices=f" {suggestion(name, choices)}" if choices else "",
                )
            )


def _check_new(column: str, option: str, kinds: Mapping[str, type[LevelCoding | Curve]]) -> None:
    if column == INTERCEPT:
        raise OptionError(f"A covariate cannot be called {column!r}, as a term of the model is. Rename it.")
    if column in kinds:
        raise OptionError(
            Message(
                "{column!r} is given both to {first} and to {second}.",
                column=column,
                first=mention(kinds[column].option),
                second=mention(option),
            )
        )


def _terms(columns: list[str], interactions: list[str]) -> list[Names]:
    terms: dict[frozenset[str], Names] = {frozenset(): (), **{frozenset([name]): (name,) for name in columns}}
    for text in interactions:
        names = [unquote(name) for name in re.findall(r"\s*`[^`]*`\s*|[^,]+", text)]
        if len(names) < 2 or len(set(names)) < len(names):
            raise OptionError(
                Message(
                    "{--interact} takes two different terms or more, as in race,education, and not {text!r}.", text=text
                )
            )
        check_among(names, columns, "interact", "a term")
        for size in range(2, len(names) + 1):
            for term in combinations(names, size):
                terms.setdefault(frozenset(term), term)
    return sorted(terms.values(), key=len)
