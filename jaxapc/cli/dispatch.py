"""Run one command.

It exits with 0 if all is well, 2 for bad input, 3 if a fit failed or did not converge, and 4 for a warning
under --strict.
"""

import inspect
import io
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxapc.analyses.options import AnalysisOptions
from jaxapc.base.calls import one_call
from jaxapc.base.notices import Notice, distinct, held_back
from jaxapc.base.progress import giving_hints
from jaxapc.base.settings import leave_cards_alone
from jaxapc.cli.commands import COMMANDS
from jaxapc.cli.parser import parse
from jaxapc.datasets.inspect import Inspection
from jaxapc.engine.cells.cells import Cells
from jaxapc.errors import JaxapcError, OptionError, suggestion
from jaxapc.language.display import printable
from jaxapc.language.options import Options
from jaxapc.results.printing import finding_text
from jaxapc.results.result import Result
from jaxapc.sources.writers.csv import write_csv
from jaxapc.study.analyses import ANALYSES, save
from jaxapc.study.command import RunOptions, run_study
from jaxapc.version import __version__


def _overview() -> str:
    lines = [f"  {name:<10} {str(inspect.getdoc(c.options)).splitlines()[0]}" for name, c in COMMANDS.items()]
    return "\n".join(
        [
            "usage: jaxapc COMMAND [options]\n",
            "Infant mortality and stillbirth from national birth records.\n",
            *lines,
            "\njaxapc COMMAND --help lists a command's options. Start with: jaxapc demo",
        ]
    )


def _tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _as_csv(product: Any) -> str:
    table = product.table if isinstance(product, Cells) else next(iter(product.tables.values()))
    write_csv(table, text := io.BytesIO())
    return text.getvalue().decode()


def _as_text(name: str, product: Any, out: str | None) -> str:
    if isinstance(product, Inspection) and (advice := product._advice()):
        return f"{product}\n\n{advice}\n"
    if name not in ANALYSES or out is None:
        return f"{product}\n"
    if isinstance(product, Cells):
        return f"{product.rows}\nWrote {len(product):,} cells to {out}\n"
    return f"Wrote the result to {out}. Open {Path(out) / 'report.html'}\n"


def _announce(name: str, product: Result | Cells) -> None:
    """Print a result's finding.

    If nobody reads, as under `| head`, the result must still be saved. The last print then reports the failure.
    """
    if isinstance(product, Result):
        heading = f"=== {name} ===\n" if name else ""
        with suppress(OSError):
            print(printable(f"{heading}{finding_text(product._document())}\n"), flush=True)


def _run(name: str, options: Options, output: str) -> Any:
    """Run a command and return its product.

    Figures take longer than many a fit, so the finding is printed before they are drawn.
    """
    if isinstance(options, RunOptions):
        return run_study(options, _announce)
    if not isinstance(options, AnalysisOptions) or options.out is None or output == "csv":
        return COMMANDS[name].run(options)
    product = ANALYSES[name].fit(options)
    _announce("", product)
    try:
        save(product, options)
    except JaxapcError:
        _warn(product.notices)
        raise
    return product


def _warn(notices: Iterable[Notice]) -> None:
    for notice in notices:
        _tell(f"warning: {notice.message} [{notice.code}]")


def _command(name: str, words: Sequence[str]) -> int:
    if name not in COMMANDS:
        raise OptionError(f"There is no command {name!r}. {suggestion(name, COMMANDS)}")
    options, output, strict = parse(name, COMMANDS[name].options, words, name in ANALYSES or name == "inspect")
    if getattr(options, "device", None) == "cpu":
        leave_cards_alone()
    with one_call(), giving_hints(), held_back() as of_drawing:
        product = _run(name, options, output)
    notices = distinct([*getattr(product, "notices", ()), *of_drawing])
    errors = getattr(product, "errors", ())
    try:
        text = _as_csv(product) if output == "csv" else _as_text(name, product, getattr(options, "out", None))
        print(text if output == "csv" and not sys.stdout.isatty() else printable(text), end="", flush=True)
    finally:  # they matter even to one who reads only the first lines
        _warn(notices)
        for error in (f"{part}: {text}" for part, text in errors.items()) if isinstance(errors, dict) else errors:
            _tell(f"error: {error}")
    if errors:
        return 2
    if not getattr(product, "converged", True):
        return 3
    return 4 if strict and notices else 0


def dispatch(words: Sequence[str]) -> int:
    if not words or words[0] in ("-h", "--help", "help", "--version"):
        print(f"jaxapc {__version__}" if "--version" in words else _overview())
        return 0
    try:
        return _command(words[0], words[1:])
    except JaxapcError as error:
        _tell(f"error: {error}")
        return 2
    except SystemExit as stop:  # argparse, after --help
        return int(stop.code or 0)
