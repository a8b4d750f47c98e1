"""What a study returns, and its folder: one folder for each analysis, under a report of them all."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from jaxapc.base.atomic import replacing_set
from jaxapc.base.display.grids import Grid, as_text, wrapped
from jaxapc.base.display.pages import render
from jaxapc.base.locks import sole_writer
from jaxapc.base.notices import Notice, about, in_study, notices_as_json, notices_from_json
from jaxapc.base.paths import user_path
from jaxapc.base.versions import check_format
from jaxapc.engine.cells.cells import Cells, load_cells
from jaxapc.engine.cells.rows import WITHHELD
from jaxapc.errors import DataError, plural, suggestion
from jaxapc.language.display import plain_grid
from jaxapc.results.document import Document
from jaxapc.results.result import Result
from jaxapc.results.saving import ARCHIVE, MANIFEST, earlier_files
from jaxapc.study.analyses import load_result

FORMAT = "jaxapc-study-result"
FORMAT_VERSION = 1
_CELLS = "cells.parquet"

Product: TypeAlias = Result | Cells


def _counted(product: Product) -> str:
    return "withheld" if product.rows == WITHHELD else f"{product.rows.counted:,}"


class StudyResult(Mapping[str, Any]):
    """A study's result maps the name of each analysis that finished to its result."""

    __module__ = "jaxapc"

    def __init__(self, products: Mapping[str, Product], record: Mapping[str, Any], folder: Path | None = None) -> None:
        self._products, self._record, self._folder = products, record, folder

    def __getitem__(self, name: str) -> Any:
        if name not in self._products:
            raise KeyError(
                f"{name} failed. {self.errors[name]}"
                if name in self.errors
                else f"There is no analysis {name!r}. {suggestion(str(name), self)}"
            )
        return self._products[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._products)

    def __len__(self) -> int:
        return len(self._products)

    @property
    def errors(self) -> dict[str, str]:
        """The errors map the name of each analysis that failed to the reason."""
        return {entry["name"]: entry["error"] for entry in self._record["analyses"] if entry["error"]}

    @property
    def notices(self) -> tuple[Notice, ...]:
        """The notices are those of the run, then those of each analysis, which have its name as the fact `analysis`."""
        found = list(notices_from_json(self._record))
        for name, product in self._products.items():
            found += about(map(in_study, product.notices), analysis=name)
        return tuple(found)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings are the messages of the notices."""
        return tuple(notice.message for notice in self.notices)

    @property
    def converged(self) -> bool:
        """A study has converged unless an analysis failed or did not converge."""
        return not self.errors and all(getattr(product, "converged", True) for product in self._products.values())

    @property
    def rows_read(self) -> int:
        """This is the number of records that the run read. It leaves out those whose counts an earlier run kept."""
        return int(self._record["rows_read"])

    def save(self, folder: str | Path, *, figures: bool = True) -> None:
        """Write what `out` would have."""
        folder = user_path(folder)
        earlier_files(folder)
        with sole_writer(folder):
            for name, product in self._products.items():
                save_analysis(product, folder / name, figures)
            save_overview(self, folder, figures)

    def _overview(self) -> Grid:
        rows = []
        for name in (entry["name"] for entry in self._record["analyses"]):
            product = self._products.get(name)
            status = "done" if getattr(product, "converged", True) else "NOT CONVERGED"
            counts = ["-", "-"] if product is None else [_counted(product), f"{len(product.warnings):,}"]
            rows.append([name, "FAILED" if name in self.errors else status, *counts])
        return Grid("", ["Analysis", "Status", "Rows counted", "Warnings"], rows, [False, False, True, True])

    def _documents(self) -> dict[str, Document]:
        return {name: product._document() for name, product in self._products.items() if isinstance(product, Result)}

    def _reading(self) -> str:
        if not self.rows_read:
            return "0 records read. All the counts had been kept."
        return f"{plural(self.rows_read, 'record')} read."

    def __repr__(self) -> str:
        blocks = ["\n".join([*wrapped(self._record["title"]), self._reading()]), "\n".join(as_text(self._overview()))]
        if self._folder:
            return "\n\n".join([*blocks, f"Wrote the results to {self._folder}. Open {self._folder / 'report.html'}"])
        return "\n\n".join([*(f"=== {name} ===\n{product}" for name, product in self._products.items()), *blocks])

    def _repr_html_(self) -> str:
        title, documents = self._record["title"], self._documents()
        return render("study_notebook.html", title=title, documents=documents, overview=self._overview())


def save_analysis(product: Product, folder: Path, figures: bool) -> None:
    if isinstance(product, Result):
        product.save(folder, figures=figures)
        return
    with replacing_set(folder, earlier_files, MANIFEST) as drafts:
        for name in (names := (_CELLS, "cells.csv")):
            product.save(drafts / name)
        record = {"format": "jaxapc-cells-folder", "format_version": 1, "files": [MANIFEST, *names]}
        (drafts / MANIFEST).write_text(json.dumps(record) + "\n")


def _report(study: StudyResult, folder: Path, figures: bool) -> str:
    entries = [entry for entry in study._record["analyses"] if not entry["error"]]
    failures = []
    for name, error in study.errors.items():
        stale = " Its folder holds the result of an earlier run." if (folder / name).exists() else ""
        failures.append(f"{name} FAILED. {error}{stale}")
    documents, shown = study._documents(), []
    for entry in entries:
        if document := documents.get(name := entry["name"]):
            charts = document.charts() if figures else ()
            own: dict[str, Any] = {
                "drawn": [(chart, (folder / name / f"{chart.name}.svg").read_bytes()) for chart in charts]
            }
        else:
            own = {"cells": study[name], "grid": plain_grid(study[name].table, 60)}
        warnings = [in_study(notice).message for notice in study[name].notices]
        shown.append({**entry, **own, "document": document, "warnings": warnings})
    count = len(study._record["analyses"])
    return render(
        "study.html",
        title=study._record["title"],
        warnings=[*failures, *study._record["warnings"]],
        extent=f"{count} {'analysis' if count == 1 else 'analyses'}. {study._reading()}",
        entries=shown,
        overview=study._overview(),
        reproduce=study._record["reproduce"],
    )


def save_overview(study: StudyResult, folder: Path, figures: bool) -> None:
    record = {"format": FORMAT, "format_version": FORMAT_VERSION, **study._record, "files": ["report.html", MANIFEST]}
    with replacing_set(folder, earlier_files, MANIFEST) as drafts:
        (drafts / "report.html").write_text(_report(study, folder, figures), encoding="utf-8")
        (drafts / MANIFEST).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def load_folder(folder: Path) -> Product | StudyResult:
    if (folder / ARCHIVE).exists() or not (folder / MANIFEST).exists():
        return load_result(folder)
    if (folder / _CELLS).exists():
        return load_cells(folder / _CELLS)
    try:
        record = json.loads((folder / MANIFEST).read_bytes())
        if record["format"] != FORMAT:
            return load_result(folder)
        check_format(record, FORMAT_VERSION)
        notices = notices_as_json(notices_from_json(record))
        record = {key: record[key] for key in ("title", "reproduce", "rows_read", "analyses")} | notices
        names = [Path(entry["name"]).name for entry in record["analyses"] if not entry["error"]]
    except (ValueError, KeyError, TypeError):
        raise DataError(f"{MANIFEST} was not written by jaxapc, or is corrupt.") from None
    products = {
        name: load_cells(cells) if (cells := folder / name / _CELLS).exists() else load_result(folder / name)
        for name in names
    }
    return StudyResult(products, record)
