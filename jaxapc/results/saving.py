"""A result as a folder. The CSV files, figures and report are for people; result.zip is what loads back."""

import io
import json
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxapc.base.atomic import check_closed, check_writable, replacing_set
from jaxapc.base.paths import user_path
from jaxapc.base.progress import progress
from jaxapc.base.versions import check_format
from jaxapc.errors import DataError, OutputError
from jaxapc.results.document import Document
from jaxapc.results.report import Drawn, manuscript_tables, report_html
from jaxapc.sources.writers.csv import write_csv

FORMAT = "jaxapc-result"
FORMAT_VERSION = 3  # 2 added the equations, and 3 their family and the notices
MANIFEST, ARCHIVE = "result.json", "result.zip"
EQUATIONS = "equations"


def earlier_files(folder: Path, manifest: str = MANIFEST) -> list[str]:
    """Return the files of an earlier result in the folder, which are the only ones that a new result may replace."""
    if not (folder / manifest).exists():
        return []
    try:
        stored = json.loads((folder / manifest).read_bytes())
        if stored["format"].startswith("jaxapc-"):
            return [name for name in stored["files"] if name == Path(name).name]
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        pass
    raise OutputError(f"{folder / manifest} is not from an earlier result. Move it, or choose another folder.")


def check_folder(folder: Path) -> None:
    """Fail before a long run rather than after it."""
    check_writable(folder, folder=True)
    for name in earlier_files(user_path(folder)):
        check_closed(user_path(folder) / name)


def _as_arrow(table: pa.Table) -> bytes:
    stream = io.BytesIO()
    with pa.ipc.new_file(stream, table.schema) as writer:
        writer.write_table(table)
    return stream.getvalue()


def _drawn(document: Document, folder: Path) -> Drawn:
    from jaxapc.results.figures import one_font_warning, write_figure

    charts, drawn = document.charts(), []
    with progress("Drawing", len(charts)) as show, one_font_warning():
        for chart in charts:
            write_figure(chart.draw(), folder / f"{chart.name}.svg", folder / f"{chart.name}.png")
            drawn.append((chart, (folder / f"{chart.name}.svg").read_bytes()))
            show(len(drawn), "")
    return drawn


def save_document(document: Document, folder: Path, figures: bool) -> None:
    record = {"format": FORMAT, "format_version": FORMAT_VERSION, **document.record, "tables": list(document.tables)}
    with replacing_set(folder, earlier_files, MANIFEST) as drafts:
        with zipfile.ZipFile(drafts / ARCHIVE, "w") as archive:
            archive.writestr(MANIFEST, json.dumps(record))
            if document.equations is not None:  # dense floats, which would take long to compress and shrink little
                archive.writestr(f"{EQUATIONS}.arrow", _as_arrow(document.equations))
            for name, table in document.tables.items():
                archive.writestr(f"{name}.arrow", _as_arrow(table), zipfile.ZIP_DEFLATED, 1)
                if table.num_rows or document.layouts[name].always:
                    with (drafts / f"{name}.csv").open("wb") as file:
                        write_csv(table, file)
        pages = {"report.html": report_html(document, _drawn(document, drafts) if figures else [])}
        for name, text in (pages | manuscript_tables(document)).items():
            (drafts / name).write_text(text, encoding="utf-8", errors="backslashreplace")
        record["files"] = sorted([MANIFEST, *(path.name for path in drafts.iterdir())])
        (drafts / MANIFEST).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def read_archive(path: Path, commands: Collection[str]) -> tuple[dict[str, pa.Table], dict[str, Any]]:
    """Return the tables and the record of a result that one of `commands` made."""
    if path.is_dir() and not (path / ARCHIVE).exists():
        raise DataError(f"The folder has no {ARCHIVE}, so it holds no saved result.")
    with zipfile.ZipFile(path / ARCHIVE if path.is_dir() else path) as archive:
        try:
            record = json.loads(archive.read(MANIFEST))
            if record.pop("format") != FORMAT:
                raise KeyError
            check_format(record, FORMAT_VERSION)
            del record["format_version"]
            if record["command"] not in commands:
                raise KeyError
            names = record.pop("tables") + ([EQUATIONS] if f"{EQUATIONS}.arrow" in archive.namelist() else [])
            tables = {name: pa.ipc.open_file(archive.read(f"{name}.arrow")).read_all() for name in names}
        except (KeyError, ValueError, TypeError, AttributeError):
            raise DataError("This is not a result saved by jaxapc, or it is corrupt.") from None
    return tables, record
