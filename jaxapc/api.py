"""The public functions. Each takes its signature and its documentation from the options of its command."""

import dataclasses
import inspect
import os
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar

from jaxapc.aggregation import AggregateOptions
from jaxapc.analyses import RESULTS
from jaxapc.apc.options import ApcOptions
from jaxapc.cdd.options import CddOptions
from jaxapc.cells.storage import load_cells
from jaxapc.decomposition.options import DecomposeOptions
from jaxapc.errors import JaxapcWarning, OptionError, suggestion
from jaxapc.hazard.options import HazardOptions
from jaxapc.options import options_of
from jaxapc.output.saving import load_result
from jaxapc.sources.source import naming
from jaxapc.study.command import RunOptions
from jaxapc.study.result import load_folder

Arguments = ParamSpec("Arguments")
Product = TypeVar("Product", covariant=True)


class _Runnable(Protocol[Product]):
    def run(self) -> Product: ...


def _public(name: str, declaration: Callable[Arguments, _Runnable[Product]]) -> Callable[Arguments, Product]:
    assert isinstance(declaration, type)
    options = {option.name: option for option in options_of(declaration)}
    make: Callable[..., _Runnable[Product]] = declaration

    def function(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Product:
        for keyword in keywords:
            if keyword not in options:
                raise OptionError(f"{name} has no argument {keyword!r}. {suggestion(keyword, options)}")
        try:
            signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise OptionError(f"{name}: {error}.") from None
        product = make(*arguments, **keywords).run()
        failures = [f"{part} FAILED. {error}" for part, error in getattr(product, "errors", {}).items()]
        for warning in (*failures, *getattr(product, "warnings", ())):
            warnings.warn(warning, JaxapcWarning, stacklevel=2)
        return product

    signature = inspect.Signature(
        [
            inspect.Parameter(
                option.name,
                inspect.Parameter.POSITIONAL_OR_KEYWORD if option.positional else inspect.Parameter.KEYWORD_ONLY,
                default=inspect.Parameter.empty if option.default is dataclasses.MISSING else option.default,
            )
            for option in options.values()
        ]
    )
    described = "\n".join(
        textwrap.fill(
            f"{o.name}: {' | '.join(o.choices)}{'. ' * bool(o.choices)}{o.help}",
            100,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
        for o in options.values()
    )
    function.__name__ = function.__qualname__ = name
    function.__doc__ = f"{inspect.getdoc(declaration)}\n\nArgs:\n{described}"
    function.__signature__ = signature  # type: ignore[attr-defined]
    return function


aggregate = _public("aggregate", AggregateOptions)
fit_apc = _public("fit_apc", ApcOptions)
fit_hazard = _public("fit_hazard", HazardOptions)
decompose = _public("decompose", DecomposeOptions)
fit_cdd = _public("fit_cdd", CddOptions)
run_study = _public("run_study", RunOptions)


def load(path: str | os.PathLike[str]) -> Any:
    """Open saved cells (a .parquet or .arrow file), or the folder of a saved result or study."""
    place = Path(path).expanduser()
    with naming(os.fspath(path)):
        if place.is_dir():
            return load_folder(place)
        return load_result(place, RESULTS) if place.suffix == ".zip" else load_cells(place)
