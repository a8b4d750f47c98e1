"""`jaxapc convert`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from jaxapc.base.atomic import check_writable
from jaxapc.base.messages import Message, joined, mention, message_of
from jaxapc.base.progress import progress
from jaxapc.datasets.convert.narrowing import settle_together
from jaxapc.datasets.convert.tables import check_replaceable, output_name, survey_table, write_table
from jaxapc.datasets.nchs import command as nchs
from jaxapc.datasets.nchs.command import Conversion, finished
from jaxapc.engine.counting.options import ReadingOptions
from jaxapc.errors import DataError, JaxapcError, OptionError
from jaxapc.language.options import Switch, as_list, options_of
from jaxapc.sources.opening import open_source

_FOR_NCHS = "kind", "year", "keep_foreign"


@dataclass(frozen=True, kw_only=True)
class ConvertOptions(nchs.NchsOptions, ReadingOptions):
    """Turn NCHS files into one harmonised file for each year, or with --table any table into a fast one.

    It reads NCHS's linked, natality and fetal-death zips as downloaded, plain or gzipped text, and NBER's CSV and Stata
    versions. A rerun skips the years that are finished.
    """

    table: Annotated[Switch, "The files are plain tables. Keep their columns, in the narrowest types."] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for_tables = [option.name for option in options_of(ReadingOptions) if option.name != "source"]
        for name in _FOR_NCHS if self.table else for_tables:
            if getattr(self, name):
                verb = "does not go" if self.table else "goes"
                raise OptionError(Message("{option} {verb} with {--table}.", option=mention(name), verb=verb))


@contextmanager
def _noting(failures: list[Message]) -> Iterator[None]:
    """Record an error of the block in `failures`, so that one bad file does not stop the others."""
    try:
        yield
    except JaxapcError as error:
        failures.append(message_of(error))


def _tables(options: ConvertOptions) -> Conversion:
    check_writable(folder := Path(options.out or "").expanduser(), folder=True)
    source = open_source(as_list(options.source), reading := options.reading())
    paths = [folder / output_name(item, options.format) for item in source.inputs]
    for i, (item, path) in enumerate(zip(source.inputs, paths, strict=True)):
        if item.path is None:
            raise OptionError("convert takes files. A table in memory needs no converting.")
        if path in paths[:i]:
            other = source.inputs[paths.index(path)].name
            raise OptionError(f"{other} and {item.name} would both become {path}. Convert them to different folders.")
        check_replaceable(path, source.inputs)
    source.require([*reading.missing, *reading.text, *(derived.name for derived in reading.derive)])
    done, shares = Conversion(notices=list(source.notices)), 0.0
    with progress("Converting", len(paths)) as show:

        def advance(share: float) -> None:
            nonlocal shares
            show(shares := shares + share, "")

        surveyed, failures = [], list[Message]()
        for item, path in zip(source.inputs, paths, strict=True):
            with _noting(failures):
                surveyed.append((item, survey_table(item, done.notices, advance), path))
        settle_together([surveys for _, surveys, _ in surveyed])
        for item, surveys, path in surveyed:
            with _noting(failures):
                done.rows.append(write_table(item, surveys, path, advance))
    if not done.rows:
        raise DataError(joined(failures, "\n"))
    return finished(done, failures, options)


def convert(options: ConvertOptions) -> Conversion:
    return _tables(options) if options.table else nchs.convert(options)
