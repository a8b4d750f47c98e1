"""What the analyses share: fit each stratum and outcome on its own, and gather the pieces into one result."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from jaxapc.analyses.options import ErrorOptions
from jaxapc.base.messages import Message, message_of
from jaxapc.base.notices import Notice, across_strata, distinct, notices_as_json
from jaxapc.base.progress import progress
from jaxapc.base.threads import Task
from jaxapc.base.versions import library_versions
from jaxapc.engine.counting.options import CountingOptions
from jaxapc.engine.labels import combinations, key_text, labelled
from jaxapc.engine.plan import Crosstab
from jaxapc.engine.running.runner import Runner
from jaxapc.errors import ModelError, OptionError
from jaxapc.language.events import EXPOSURE, UNNAMED
from jaxapc.language.options import command_line
from jaxapc.language.variables import Variable
from jaxapc.models.exposure import births_exceeded
from jaxapc.models.sampling import sample_of
from jaxapc.results.result import Result
from jaxapc.results.tables import Part, build_table

MOST_STRATA = 10_000
_DESCRIPTIVE = ("descriptive", "observed", "standardised")  # tables that stand even if the fit fails
OUTCOME = "outcome"


@dataclass
class Findings:
    """One stratum's rows for each table, and its notices."""

    parts: dict[str, list[Part]] = field(default_factory=lambda: defaultdict(list))
    notices: list[Notice] = field(default_factory=list)
    converged: bool = True
    error: ModelError | None = None

    def add(self, table: str, /, *columns: Mapping[str, Any], **more: Any) -> None:
        self.parts[table].append({name: value for some in (*columns, more) for name, value in some.items()})


class Stratum(NamedTuple):
    key: dict[str, Any]  # its values in the first columns of the tables
    rows: NDArray[np.int64]  # its cells
    outcome: str

    def __str__(self) -> str:
        return key_text(self.key)


def strata_of(crosstab: Crosstab, by: Sequence[Variable]) -> list[Stratum]:
    ranks, keys = combinations({v.column: labelled(crosstab, v) for v in by}, len(crosstab.tally))
    if len(keys) > MOST_STRATA:
        raise OptionError(
            Message(
                "{--by} makes {count:,} strata, and the limit is {most:,}. Cut it into groups.",
                count=len(keys),
                most=MOST_STRATA,
            )
        )
    cells = np.split(np.argsort(ranks, kind="stable"), np.cumsum(np.bincount(ranks))[:-1])
    return [
        Stratum(key | outcome_key(crosstab, outcome), rows, outcome)
        for key, rows in zip(keys, cells, strict=True)
        for outcome in crosstab.outcomes or [UNNAMED]
    ]


def outcome_key(crosstab: Crosstab, outcome: str) -> dict[str, str]:
    return {OUTCOME: outcome} if crosstab.outcomes not in ((), (UNNAMED,)) else {}


def key_types(crosstab: Crosstab, variables: Sequence[Variable]) -> dict[str, pa.DataType]:
    types = {variable.column: labelled(crosstab, variable).levels.type for variable in variables}
    return types | dict.fromkeys(outcome_key(crosstab, ""), pa.string())


def _guarded(fit: Callable[[Task, Findings], None], task: Task) -> Findings:
    findings = Findings()
    try:
        fit(task, findings)
    except ModelError as error:
        described = {name: parts for name, parts in findings.parts.items() if name in _DESCRIPTIVE}
        return Findings(defaultdict(list, described), findings.notices, False, error)
    return findings


def fit_strata(
    strata: Sequence[Stratum], tasks: Sequence[Task], fit: Callable[[Task, Findings], None], runner: Runner | None
) -> Findings:
    """One stratum's failure is a notice and a row of the summary. If all fail, the first failure is raised.

    Without a runner the strata take turns here, for fits that share out their own work.
    """
    gathered = Findings()
    failures, notices = [], []
    with progress("Fitting", len(strata)) as show:
        found = (runner.map if runner else map)(partial(_guarded, fit), tasks)
        for i, (stratum, findings) in enumerate(zip(strata, found, strict=True)):
            gathered.converged &= findings.converged
            if findings.error:
                reason = message_of(findings.error)
                failures.append(
                    Message("{stratum}: {reason}", stratum=stratum, reason=reason) if stratum.key else reason
                )
                findings.notices.append(Notice("not-fitted", "Not fitted. {reason}", reason=reason))
                findings.add("summary", converged=False)
            notices.append((str(stratum), distinct(findings.notices)))
            for table, parts in findings.parts.items():
                gathered.parts[table] += [stratum.key | part for part in parts]
            show(i + 1, "")
    if len(failures) == len(strata):
        raise ModelError(failures[0])
    gathered.notices = across_strata(notices)
    return gathered


def result_of(
    kind: type[Result],
    options: CountingOptions,
    crosstab: Crosstab,
    runner: Runner,
    findings: Findings,
    keys: Mapping[str, pa.DataType],
    tables: Mapping[str, pa.Table] = {},
    **details: Any,
) -> Result:
    """Gather the findings into a result.

    `tables` are those that the analysis built itself. `details` go in the record, for figures and summaries.
    """
    if sample := sample_of(crosstab):
        details["errors"] = sample.description
    if isinstance(options, ErrorOptions):
        findings.notices[:0] = births_exceeded(crosstab, options.exposure_is)
    record = {
        "command": kind._command,
        "settings": options.settings(),
        "reproduce": command_line(kind._command, options),
        "versions": library_versions(),
        "device": runner.describe(),
        "inputs": crosstab.origins[0]["inputs"],
        "counted_from": [origin["made_from"] for origin in crosstab.origins if "made_from" in origin],
        "rows": crosstab.tally.rows.as_dict(),
        "totals": {name: crosstab.tally.measures[name].sum().item() for name in (*crosstab.outcomes, EXPOSURE)},
        **notices_as_json(options.heeded([*crosstab.tally.notices, *findings.notices])),
        "converged": bool(findings.converged),
        "keys": list(keys),
        "details": details,
    }
    built = {
        name: tables[name] if name in tables else build_table(layout, findings.parts[name], keys)
        for name, layout in kind._layouts.items()
    }
    return kind({**built, **tables}, record)
