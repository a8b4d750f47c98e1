"""`jaxapc run`."""

import dataclasses
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from jaxapc.analyses.jobs import Job
from jaxapc.base.locks import sole_writer
from jaxapc.base.messages import Message
from jaxapc.base.notices import held_back, issue, notices_as_json
from jaxapc.base.paths import user_path
from jaxapc.engine.counting.opener import Opener
from jaxapc.engine.counting.options import RunningOptions, WarningOptions
from jaxapc.errors import JaxapcError, NoFileError, OptionError, change_folder
from jaxapc.language.options import Kind, OutPath, Sources, Switch, as_list, command_line
from jaxapc.results.saving import check_folder
from jaxapc.study.analyses import ANALYSES, in_keys
from jaxapc.study.file import PAPERS, Overrides, Study, StudyAnalysis, read_study, refuse
from jaxapc.study.result import Product, StudyResult, save_analysis, save_overview
from jaxapc.study.store import CellStore

if TYPE_CHECKING:
    from jaxapc.engine.running.passes import Outcome
    from jaxapc.engine.running.runner import Runner

CACHE = ".jaxapc-cells"

Announce: TypeAlias = Callable[[str, Product], None]


@dataclass(frozen=True, kw_only=True)
class RunOptions(RunningOptions, WarningOptions):
    """Run every analysis of a study file, from one pass over the records.

    Each file's counts are kept, so a rerun reads only the files that are new or changed. Options given here override
    those in the study file.
    """

    study: Annotated[
        Any,
        Kind("STUDY", accepts=(str, os.PathLike), repeatable=True),
        f"A TOML file, or one that ships with jaxapc: {', '.join(PAPERS)}. Several share their pass.",
    ] = field(kw_only=False)
    data: Annotated[OutPath, "The folder that the study's sources lie in. By default the study file's own."] = None
    source: Annotated[Sources, "Records to read in place of the study's sources."] = None
    out: Annotated[OutPath, "A folder for the report, and a folder within it for each analysis."] = None
    figures: Annotated[Switch, "Whether to draw the figures. Without them a run is faster."] = True
    cache: Annotated[OutPath, f"Where the counts are kept. By default {CACHE} beside the study file."] = None


def _study(options: RunOptions) -> Study:
    data = None if options.data is None else user_path(options.data).absolute()
    overrides = Overrides(data, source=options.source)
    studies = [read_study(name, overrides, Path.cwd()) for name in as_list(options.study)]
    if not studies:
        raise OptionError("Name a study file to run.")
    study = replace(
        studies[0],
        title="; ".join(each.title.partition(":")[0] if len(studies) > 1 else each.title for each in studies),
        ignore=[code for each in studies for code in each.ignore],
        analyses=[analysis.ignoring(as_list(options.ignore)) for each in studies for analysis in each.analyses],
        mistakes=[mistake for each in studies for mistake in each.mistakes],
    )
    names = [analysis.name.casefold() for analysis in study.analyses]
    study.mistakes += [
        f"{analysis}: another analysis has that name. Give each its own 'name'."
        for i, analysis in enumerate(study.analyses)
        if names[i] in names[:i]
    ]
    return study


def _with_settings_of(options: RunOptions, study: Study) -> RunOptions:
    defaults = {declared.name: declared.default for declared in dataclasses.fields(options)}
    try:
        return replace(options, **{k: v for k, v in study.settings.items() if getattr(options, k) == defaults[k]})
    except OptionError as error:
        study.mistakes.append(f"At the top of the study file: {in_keys(error)}")
        return options


def run_study(given: RunOptions, announce: Announce = lambda name, product: None) -> StudyResult:
    """Run every analysis of a study.

    If there is a folder to write to, `announce` is given each result before its figures are drawn.
    """
    study = _study(given)
    options = _with_settings_of(given, study)
    refuse(study.mistakes)
    jobs = _jobs(study)
    out = None if options.out is None else user_path(options.out)
    for folder in (out, *(out / analysis.name for analysis in study.analyses)) if out else ():
        check_folder(folder)

    from jaxapc.engine.running.choice import running
    from jaxapc.engine.running.passes import count_all

    store = CellStore(user_path(options.cache or study.folder / CACHE))
    products: dict[str, Product] = {}
    entries = []
    with running(options) as runner, ExitStack() as held:
        outcomes, rows_read = count_all([query for job in jobs for query in job.queries], runner, store)
        if out:  # until the overview is written, or two studies could each leave some of their analyses
            held.enter_context(sole_writer(out))
        for analysis, job in zip(study.analyses, jobs, strict=True):
            own = [outcomes.pop(0) for _ in job.queries]
            product, error = _finished(analysis, job, own, runner, out, options.figures, announce)
            products |= {} if product is None else {analysis.name: product}
            entries.append({"name": analysis.name, "title": analysis.title, "error": error})
        ignored = [*as_list(options.ignore), *study.ignore]
        record = {
            "title": study.title,
            "reproduce": f"{change_folder(Path.cwd())}\n{command_line('run', given)}",
            "rows_read": rows_read,
            "analyses": entries,
            **notices_as_json(WarningOptions(ignore=ignored).heeded(store.notices)),
        }
        result = StudyResult(products, record, out)
        if out:
            save_overview(result, out, options.figures)
    return result


def _jobs(study: Study) -> list[Job[Any]]:
    """Return a job for each analysis of a study. Only the sources' headers are read."""
    opener, jobs, mistakes = Opener(), list[Job[Any]](), dict[str, Message | str]()
    for analysis in study.analyses:
        try:
            jobs.append(ANALYSES[analysis.command].job(analysis.options, opener))
        except JaxapcError as error:
            mistake: Message | str = f"{analysis}: {in_keys(error)}"
            if isinstance(error, NoFileError):
                mistake = Message("{mistake} If the files lie elsewhere, give {--data} or {--source}.", mistake=mistake)
            mistakes.setdefault(str(error), mistake)
    refuse(mistakes.values())
    return jobs


def _finished(
    analysis: StudyAnalysis,
    job: Job[Any],
    outcomes: list["Outcome"],
    runner: "Runner",
    out: Path | None,
    figures: bool,
    announce: Announce,
) -> tuple[Product | None, str | None]:
    from jaxapc.base.runtime import explaining_memory

    product = None
    try:
        with explaining_memory(runner.devices[0]):
            product = job.finish(outcomes, runner)
        if out:
            announce(analysis.name, product)
            with held_back() as of_drawing:
                save_analysis(product, out / analysis.name, figures)
            issue(analysis.options.heeded(of_drawing))
    except JaxapcError as error:
        return product, in_keys(error)
    except Exception as error:  # even a fault of ours must not lose the other analyses
        return product, f"jaxapc failed with {type(error).__name__}: {error}. Run it alone to see where."
    return product, None
