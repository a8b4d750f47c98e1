"""The public functions. Each takes its signature and its documentation from the options of its command."""

import dataclasses
import os
import textwrap
from collections.abc import Callable
from inspect import Parameter, Signature, getdoc
from typing import Any, ParamSpec, TypeVar

from jaxapc.base.calls import one_call
from jaxapc.base.messages import Style, worded_as
from jaxapc.base.notices import Notice, issue
from jaxapc.base.paths import user_path
from jaxapc.datasets.convert import command as converting
from jaxapc.datasets.inspect import InspectOptions, inspect_source
from jaxapc.datasets.nchs.command import Conversion
from jaxapc.datasets.simulate import command as synthetic
from jaxapc.engine.cells.cells import load_cells
from jaxapc.errors import OptionError, suggestion
from jaxapc.language.options import as_list, options_of, refusal
from jaxapc.sources.source import naming
from jaxapc.study import command
from jaxapc.study.analyses import AGGREGATE, APC, CDD, DECOMPOSE, HAZARD, RATES, REGRESS, load_result
from jaxapc.study.result import StudyResult, load_folder

Arguments = ParamSpec("Arguments")
Declared = TypeVar("Declared")
Product = TypeVar("Product")


def _failures(product: object) -> list[Notice]:
    """Return notices of the analyses of a study, or the files of a conversion, that failed while others went on."""
    if isinstance(product, StudyResult):
        return [
            Notice("analysis-failed", "{analysis} FAILED. {reason}", analysis=name, reason=reason)
            for name, reason in product.errors.items()
        ]
    return product._failures if isinstance(product, Conversion) else []


def _public(
    name: str, declaration: Callable[Arguments, Declared], run: Callable[[Declared], Product]
) -> Callable[Arguments, Product]:
    assert isinstance(declaration, type)
    options = {option.name: option for option in options_of(declaration)}
    make: Callable[..., Declared] = declaration

    def function(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Product:
        for keyword in keywords:
            if keyword not in options:
                hint = refusal(declaration, keyword) or suggestion(keyword, options)
                raise OptionError(f"{name} has no argument {keyword!r}. {hint}")
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise OptionError(f"{name}: {error}.") from None
        with worded_as(Style.KEYWORDS), one_call():
            product = run(make(*arguments, **keywords))
        failures = [notice for notice in _failures(product) if notice.code not in as_list(keywords.get("ignore"))]
        issue([*failures, *getattr(product, "notices", ())])
        return product

    signature = Signature(
        [
            Parameter(
                option.name,
                Parameter.POSITIONAL_OR_KEYWORD if option.positional else Parameter.KEYWORD_ONLY,
                default=Parameter.empty if option.default is dataclasses.MISSING else option.default,
            )
            for option in options.values()
        ]
    )
    described = "\n".join(
        textwrap.fill(
            f"{o.name}: {' | '.join(o.choices)}. {o.help}" if o.choices else f"{o.name}: {o.help}",
            100,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
        for o in options.values()
    )
    function.__name__ = function.__qualname__ = name
    function.__module__ = "jaxapc"
    function.__doc__ = f"{getdoc(declaration)}\n\nArgs:\n{described}"
    function.__signature__ = signature  # type: ignore[attr-defined]
    return function


aggregate = _public("aggregate", AGGREGATE.options, AGGREGATE.run)
rates = _public("rates", RATES.options, RATES.run)
fit_regression = _public("fit_regression", REGRESS.options, REGRESS.run)
fit_apc = _public("fit_apc", APC.options, APC.run)
fit_hazard = _public("fit_hazard", HAZARD.options, HAZARD.run)
decompose = _public("decompose", DECOMPOSE.options, DECOMPOSE.run)
fit_cdd = _public("fit_cdd", CDD.options, CDD.run)
run_study = _public("run_study", command.RunOptions, command.run_study)
convert = _public("convert", converting.ConvertOptions, converting.convert)
inspect = _public("inspect", InspectOptions, inspect_source)
simulate = _public("simulate", synthetic.SimulateOptions, synthetic.simulate)


def load(path: str | os.PathLike[str]) -> Any:
    """Open saved cells (a .parquet or .arrow file), or the folder of a saved result or study."""
    place = user_path(path)
    with worded_as(Style.KEYWORDS), one_call(), naming(os.fspath(path)):
        if place.is_dir():
            return load_folder(place)
        return load_result(place) if place.suffix == ".zip" else load_cells(place)


load.__module__ = "jaxapc"
