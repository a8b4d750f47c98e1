"""Run every `sh` and `python` example of the manual, and follow its links.

A `toml`, `csv` or `tsv` block is saved as a file, and each line of an `output` block must be in what the command before
it printed. The commands of the README, the tutorial and the recipes, and every `jaxapc apc`, must draw no warning.
"""

import calendar
import functools
import re
import shlex
import shutil

import numpy as np
import pandas as pd
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import jaxapc
from jaxapc.cli.commands import COMMANDS
from jaxapc.language.options import options_of
from jaxapc_schema.columns import columns
from tests.datasets.nchs import records as nchs
from tests.docs import reference
from tests.helpers import ROOT, simulated

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```(sh|python|toml|csv|tsv|output) ?(\S*)\n(.*?)```", page.read_text(), re.DOTALL)


def write_downloads(folder):
    folder.mkdir()
    nchs.cohort_zip(folder, 1996, nchs.births(100))
    for kind in (nchs.natality, nchs.fetal):
        nchs.write_zip(folder / f"{kind.__name__}.zip", {"VS": nchs.text(kind(b, 1996) for b in nchs.births(50))})


def write_survey(path, count=4000):
    """Made-up births, under the names and units of a Demographic and Health Survey."""
    rng = np.random.default_rng(0)
    unit, born = rng.integers(60, size=count), rng.integers(1320, 1440, count)
    design = {"v005": 500_000 + 20_000 * unit, "v021": unit, "v022": unit // 10}
    dates = {"v008": 1440, "b3": born, "v011": born - rng.integers(180, 500, count)}
    months = np.where(rng.random(count) < 0.08, rng.geometric(0.15, count) - 1, np.nan)
    pd.DataFrame(design | dates | {"b7": months}).to_stata(path, write_index=False)


@functools.cache
def births():
    return simulated(1_000_000)


TAKEN_FOR_GRANTED = {
    "births.parquet": lambda path: pq.write_table(births(), path),
    "births.csv": lambda path: pyarrow.csv.write_csv(births().take(list(range(0, len(births()), 5))), path),
    "births.dta": write_survey,
    "downloads": write_downloads,
    "jaxapc/demo/tables": lambda path: shutil.copytree(ROOT / "jaxapc/demo/tables", path),
}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch, command):
    """Figures are drawn but not rendered, which is tested elsewhere."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxapc.results.figures.write_figure", lambda figure, *paths: [p.touch() for p in paths])
    for name, write in TAKEN_FOR_GRANTED.items():
        if any(name in text for *_, text in examples(page)):
            write(tmp_path / name)
    printed = ""
    for kind, name, text in examples(page):
        if kind in ("toml", "csv", "tsv"):
            (tmp_path / (name or text.split()[1])).write_text(text)
        elif kind == "python":
            exec(compile(text, page.name, "exec"), {})
        elif kind == "output":
            assert [line for line in text.splitlines() if " ".join(line.split()) not in " ".join(printed.split())] == []
        for line in text.replace("\\\n", " ").splitlines() if kind == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            status, printed, errors = command(*words)
            assert (program, status) == ("jaxapc", 0) and printed, errors
            if page.name in ("README.md", "tutorial.md", "recipes.md") or words[0] == "apc":
                assert not errors, line


def test_the_reference_is_that_of_the_code():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page(), "Run: make reference"


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jaxapc.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_cited_paper_is_listed():
    listed = (ROOT / "docs/sources.md").read_text()
    code = [*ROOT.glob("jaxapc/**/*.py"), *ROOT.glob("kernels/**/*.py")]
    text = " ".join(path.read_text() for path in [*PAGES, *code])
    cited = re.findall(r"([A-Z]\w+(?: et al\.)?)(?:'s)? (?:\((\d{4})\)|(\d{4})[;)])", text)
    papers = {f"{name} ({''.join(year)})" for name, *year in cited if name not in calendar.month_abbr}
    assert len(papers) > 20 and [paper for paper in papers if paper not in listed] == []


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    text = page.read_text()
    assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []
    flags = {option.flag for command in COMMANDS.values() for option in options_of(command.options)}
    named = set(re.findall(r"`(--[a-z-]+)", text)) - flags - {"--help", "--no-figures", "--strict"}
    if page.name == "CONTRIBUTING.md":
        named.remove("--score")  # which it shows how to add
    assert not named or page.name == "performance.md"  # whose flags are the benchmark's


def test_every_page_and_column_is_listed():
    assert all(f"docs/{page.name}" in PAGES[0].read_text() for page in PAGES[1:])
    assert all(f"`{column.name}`" in (ROOT / "docs/nchs.md").read_text() for column in columns())
