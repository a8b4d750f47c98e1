"""Read a study file, and check all that can be checked without its sources."""

import dataclasses
import glob
import os
import re
import tomllib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxapc.analyses.aggregate import AggregateOptions
from jaxapc.analyses.options import AnalysisOptions
from jaxapc.base.messages import Message, joined
from jaxapc.base.paths import user_path
from jaxapc.base.versions import check_format
from jaxapc.engine.counting.options import RunningOptions, WarningOptions
from jaxapc.errors import JaxapcError, OptionError, listing, suggestion
from jaxapc.language.options import Option, as_list, options_of, refusal
from jaxapc.sources.text.dialect import lenient_text, marked_encoding
from jaxapc.study.analyses import ANALYSES, in_keys

FORMAT_VERSION = 1
PAPERS = ("powers", "kramer", "ananth", "schoeley", "gage")
_RUN_KEYS = ("out", "cache", "figures", *(o.name for o in options_of(RunningOptions) if o.kind.placeholder))
_STUDY_KEYS = ("format_version", "title", "data", "sources", "include", "analysis", *_RUN_KEYS)
_MOST_BYTES = 1 << 22


class StudyAnalysis(NamedTuple):
    """This is one analysis of a study, with its command and options."""

    name: str
    title: str
    file: str
    command: str
    options: AggregateOptions | AnalysisOptions

    def __str__(self) -> str:
        return f"{self.file}, analysis {self.name!r}"

    def ignoring(self, codes: Sequence[str]) -> "StudyAnalysis":
        """Return the analysis with some more codes among those that it ignores."""
        if not codes:
            return self
        every = list(dict.fromkeys([*codes, *as_list(self.options.ignore)]))
        return self._replace(options=replace(self.options, ignore=every))


class Overrides(NamedTuple):
    """These say where the records are, as told by the caller or by a study that includes this one."""

    data: Path | None = None
    sources: Mapping[str, list[str]] = {}
    source: Any = None
    within: tuple[Path, ...] = ()


@dataclass
class Study:
    folder: Path
    title: str = ""
    settings: dict[str, Any] = field(default_factory=dict)  # those of the whole run
    ignore: list[str] = field(default_factory=list)  # the codes at the top of the file
    analyses: list[StudyAnalysis] = field(default_factory=list)
    mistakes: list[str] = field(default_factory=list)


def refuse(mistakes: Iterable[Message | str]) -> None:
    found = list({str(mistake): mistake for mistake in mistakes}.values())
    if len(found) > 1:
        found.insert(0, f"The study has {len(found)} mistakes, and nothing was run.")
    if found:
        raise OptionError(joined(found, "\n  "))


def paper(name: str) -> Path:
    return Path(__file__).with_name("papers") / f"{name}.toml"


def _located(name: str | os.PathLike[str], folder: Path) -> tuple[Path, Path]:
    """Return the file, and the folder that its paths start from."""
    if (path := folder / user_path(name, folder)).is_file():
        return path, path.parent
    if name in PAPERS:
        return paper(str(name)), folder
    raise OptionError(f"There is no study file {path}. Those that ship with jaxapc are {listing(PAPERS)}.")


def _parsed(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            if len(content := file.read(_MOST_BYTES)) == _MOST_BYTES:
                raise ValueError("it is far too long for one")
        encoding = marked_encoding(content, None)
        return tomllib.loads(content.decode(encoding) if encoding else lenient_text(content))
    except (OSError, ValueError, RecursionError) as error:
        raise OptionError(f"Cannot read {path} as a study file, which is TOML: {error}.") from None


def _keyed(table: Mapping[str, Any], valid: Collection[str], where: str, mistakes: list[str]) -> dict[str, Any]:
    """Return a table under its proper keys, and note unknown ones. A key may be spelt with hyphens, as its flag is."""
    found: dict[str, Any] = {}
    for spelt, value in table.items():
        if (key := spelt.replace("-", "_")) in found:
            mistakes.append(f"{where}: {key!r} is given twice.")
        elif key in valid:
            found[key] = value
        elif key in _STUDY_KEYS:
            mistakes.append(f"{where}: {key!r} is for the whole study, and goes at the top of the file.")
        else:
            mistakes.append(f"{where}: there is no key {spelt!r}. {suggestion(spelt, valid)}")
    return found


def _own_options(command: str) -> dict[str, Option]:
    return {
        o.name: o for o in options_of(ANALYSES[command].declaration) if o.name not in _STUDY_KEYS and o.kind.placeholder
    }


def _texts(value: Any, where: str, key: str) -> list[str]:
    if not as_list(value) or not all(isinstance(item, str) and item for item in as_list(value)):
        raise OptionError(f"{where}: {key!r} takes a path in quotes, or a list of them, not {value!r}.")
    return as_list(value)


def _paths(texts: list[str], folder: Path) -> list[str]:
    """Return the sources' paths within a folder. Brackets in the folder's own name are not taken for a pattern."""
    return [
        str(plain if os.path.lexists(plain := folder / path) else glob.escape(str(folder)) / path)
        for path in (user_path(text, folder) for text in texts)
    ]


class _StudyReader:
    def __init__(self, path: Path, folder: Path, overrides: Overrides) -> None:
        self.where, self.study = path.name, Study(folder)
        shared = {key for command in ANALYSES for key in _own_options(command)}
        parsed = _parsed(path)
        if type(version := parsed.get("format_version", 1)) is not int:
            raise OptionError(f"{self.where}: 'format_version' is a whole number, not {version!r}.")
        check_format({"format_version": version}, FORMAT_VERSION, self.where)
        self.top = _keyed(parsed, [*_STUDY_KEYS, *sorted(shared)], self.where, self.study.mistakes)
        self.unused = set(self.top) & shared - {"ignore"}  # which serves included studies too
        for key, kind, example in (
            ("title", str, 'title = "..."'),
            ("data", str, 'data = "records"'),
            ("out", str, 'out = "results"'),
            ("cache", str, 'cache = "cells"'),
            ("sources", dict, "[sources], followed by names and their paths"),
            ("analysis", list, "[[analysis]], with two brackets, above each analysis"),
        ):
            if key in self.top and not isinstance(self.top[key], kind):
                raise OptionError(f"{self.where}: write {key!r} as {example}.")
        self.data = overrides.data or folder / user_path(self.top.get("data", ""), folder)
        named = self.top.get("sources", {})
        self.overrides = Overrides(
            self.data if "data" in self.top else overrides.data,
            {name: _paths(_texts(v, self.where, name), self.data) for name, v in named.items()} | {**overrides.sources},
            overrides.source,
            (*overrides.within, path.resolve()),
        )

    def _source(self, value: Any, where: str, key: str) -> list[str]:
        named = self.overrides.sources
        return [path for text in _texts(value, where, key) for path in named.get(text) or _paths([text], self.data)]

    def _analysis(self, table: Any, number: int) -> None:
        mistakes, before = self.study.mistakes, len(self.study.mistakes)
        if not isinstance(table, dict):
            raise OptionError(f"{self.where}: write [[analysis]] above each analysis.")
        command = table.get("command")
        name = table.get("name", command)
        where = f"{self.where}, analysis {repr(name) if name else number}"
        if not isinstance(command, str) or command not in ANALYSES:
            self.unused.clear()
            problem = "it needs a key 'command'" if command is None else f"'command' cannot be {command!r}"
            raise OptionError(f"{where}: {problem}. {suggestion(str(command or ''), ANALYSES)}")
        declared = _own_options(command)
        rest = {key: value for key, value in table.items() if key not in ("name", "title", "command")}
        for spelt, value in (self.top | rest).items():  # one at the top must not seem to have been applied here
            reason = refusal(ANALYSES[command].declaration, key := spelt.replace("-", "_"))
            if reason and key not in declared and (spelt in rest or value != "model"):
                mistakes.append(f"{where}: {command} cannot take {spelt!r}. {reason}")
                rest.pop(spelt, None)
        own = _keyed(rest, [*declared, "name", "title"], where, mistakes)
        given = {key: value for key, value in self.top.items() if key in declared and key != "ignore"} | own
        self.unused -= set(declared)
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w -]{0,99}(?<! )", name):
            raise OptionError(f"{where}: 'name' becomes a folder, so it takes letters, digits, spaces, - and _.")
        if "where" in own:
            given["where"] = [*as_list(self.top.get("where")), *as_list(own["where"])]
        if "label" in own:
            given["label"] = [*as_list(self.top.get("label")), *as_list(own["label"])]
        for key in {"source", "events_from"} & set(given):
            given[key] = self._source(given[key], where, key)
        if self.overrides.source is not None:
            given["source"] = self.overrides.source
        for key, option in declared.items():
            try:
                if key in given:
                    option.check(given[key])
                elif option.default is dataclasses.MISSING and len(mistakes) == before:
                    mistakes.append(f"{where}: it needs a key {key!r}. {option.help}")
            except OptionError as error:
                mistakes.append(f"{where}: {in_keys(error)}")
        if len(mistakes) > before or any(
            o.default is dataclasses.MISSING for k, o in declared.items() if k not in given
        ):
            return
        try:
            options = ANALYSES[command].options(**given)
        except JaxapcError as error:
            raise OptionError(f"{where}: {in_keys(error)}") from None
        self.study.analyses.append(StudyAnalysis(name, str(table.get("title", name)), self.where, command, options))

    def _ignore_throughout(self) -> None:
        try:
            self.study.ignore = as_list(WarningOptions(ignore=self.top.get("ignore")).ignore)
        except OptionError as error:
            self.study.mistakes.append(f"{self.where}: {in_keys(error)}")
        self.study.analyses = [analysis.ignoring(self.study.ignore) for analysis in self.study.analyses]

    def read(self) -> Study:
        study, top = self.study, self.top
        study.title = top.get("title", Path(self.where).stem)
        study.settings = {key: top[key] for key in _RUN_KEYS if key in top}
        for key in {"out", "cache"} & set(top):
            study.settings[key] = study.folder / user_path(top[key], study.folder)
        for name in _texts(top["include"], self.where, "include") if "include" in top else ():
            included = read_study(name, self.overrides, study.folder)
            study.analyses += included.analyses
            study.mistakes += included.mistakes
        for number, table in enumerate(top.get("analysis", ()), 1):
            try:
                self._analysis(table, number)
            except OptionError as error:
                study.mistakes.append(str(error))
        self._ignore_throughout()
        if not (study.analyses or study.mistakes):
            study.mistakes.append(f"{self.where} lists no analysis. Put [[analysis]] above each.")
        elif self.unused and not study.mistakes:
            hint = ""
            if "include" in top:
                hint = " Included studies keep their own keys, and take only 'data', 'ignore' and [sources]."
            study.mistakes.append(f"{self.where}: none of its analyses takes {listing(map(repr, self.unused))}.{hint}")
        return study


def read_study(name: str | os.PathLike[str], overrides: Overrides, start: Path) -> Study:
    path, folder = _located(name, start)
    if path.resolve() in overrides.within:
        raise OptionError(f"{path.name} includes itself.")
    return _StudyReader(path, folder, overrides).read()
