import inspect
import io
import json
import os
import shlex
import subprocess
import sys

import pandas as pd
import pytest

import jaxapc
from jaxapc.analyses.apc.result import ApcResult
from jaxapc.base import progress
from jaxapc.base.settings import private_cache
from jaxapc.cli.commands import COMMANDS
from jaxapc.demo import studies
from tests.helpers import close, powers, python, same_tables

FIT = ["--age", "age", "--period", "period", "--event", "events", "--exposure", "exposure", "--by", "race"]
FUNCTIONS = {"apc": "fit_apc", "hazard": "fit_hazard", "cdd": "fit_cdd", "run": "run_study"}


@pytest.fixture
def table(tmp_path):
    powers().to_csv(tmp_path / "powers.csv", index=False)
    return tmp_path / "powers.csv"


def test_help_imports_nothing_slow():
    code = f"""
import sys
from jaxapc.cli.main import main
assert [main([*words, "--help"]) for words in [[], *([name] for name in {list(COMMANDS)})]] == [0] * {len(COMMANDS) + 1}
print([name for name in ("jax", "scipy", "matplotlib", "pandas", "jinja2") if name in sys.modules])
"""
    assert python(code).endswith("\n[]")


@pytest.mark.parametrize("name", ["aggregate", "decompose", "rates", *FUNCTIONS])
def test_every_keyword_is_the_flag_of_the_same_name(name, command):
    _, *keywords = inspect.signature(getattr(jaxapc, FUNCTIONS.get(name, name))).parameters
    text = command(name, "--help")[1].replace("--no-", "--")
    assert [keyword for keyword in keywords if f"--{keyword.replace('_', '-')}" not in text] == ["client"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["acp"], "Did you mean 'apc'"),
        (["apc", "a.csv", "--perod", "x"], "Did you mean '--period'"),
        (["apc", "a.csv", "--age", "x"], "--period"),
        (["apc", "absent.csv", *FIT], "No file matches 'absent.csv'"),
        (["apc", "a.csv", *FIT, "--age", "x"], "given 2 times"),
        (["aggregate", "a.csv", "--threads", "0"], "at least 1"),
        (["run", "powerz"], "powers, kramer"),
        (["simulate", "--out", "a.xlsx"], ".parquet, .arrow or .csv"),
    ],
)
def test_bad_input_exits_2_with_one_line(words, message, command):
    status, printed, errors = command(*words)
    assert (status, printed, errors.count("\n")) == (2, "", 1) and message in errors


def test_csv_is_the_first_table_at_full_precision(table, command):
    status, printed, _ = command("apc", table, *FIT, "--format", "csv")
    wanted = jaxapc.fit_apc(table, age="age", period="period", event="events", exposure="exposure", by="race")
    found = pd.read_csv(io.StringIO(printed), dtype=str)
    assert status == 0 and list(map(float, found.estimate)) == wanted.effects["estimate"].to_pylist()


def test_a_stratum_that_fails_exits_3_and_the_rest_is_written(table, tmp_path, command):
    frame = powers()
    frame.assign(events=frame.events * (frame.race == "white")).to_csv(table, index=False)
    status, _, errors = command("apc", table, *FIT, "--out", tmp_path / "out", "--no-figures")
    assert status == 3 and "race black: Not fitted" in errors
    assert pd.read_csv(tmp_path / "out" / "summary.csv").converged.tolist() == [False, True]


def test_a_rerun_replaces_its_own_files_only_and_its_command_reproduces_it(table, tmp_path, command):
    (out := tmp_path / "out").mkdir()
    (out / "notes.txt").write_text("mine")
    assert command("apc", table, *FIT, "--out", out, "--no-figures", "--where", "age > 15")[0] == 0
    first, again = jaxapc.load(out), shlex.split(json.loads((out / "result.json").read_text())["reproduce"])
    assert command("apc", table, *FIT, "--out", out, "--no-figures", "--method", "median-polish")[0] == 0
    assert not (out / "sensitivity.csv").exists() and (out / "notes.txt").read_text() == "mine"
    before = {path: path.read_bytes() for path in out.iterdir()}
    assert command("apc", table, *FIT, "--out", out, "--where", "age > 99")[0] == 2
    assert {path: path.read_bytes() for path in out.iterdir()} == before
    assert command(*again[1:])[0] == 0
    same_tables(jaxapc.load(out), first)


def test_a_terminal_gets_a_progress_bar(table, command, monkeypatch):
    assert command("aggregate", table, "--exposure", "exposure")[2].count("Counting") == 0
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "Counting" in command("aggregate", table, "--exposure", "exposure")[2]


def test_a_second_run_compiles_nothing(table, tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}
    words = [sys.executable, "-m", "jaxapc", "apc", table, *FIT]
    runs = [subprocess.run(words, env=environment, capture_output=True, text=True, check=True) for _ in range(2)]
    assert ["PERSISTENT COMPILATION CACHE MISS" in run.stderr for run in runs] == [True, False]
    assert runs[0].stdout == runs[1].stdout


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert private_cache().parent.stat().st_mode & 0o777 == 0o700
    (tmp_path / "jaxapc").chmod(0o777)
    assert private_cache() is None


def test_the_demo(tmp_path, command, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    status, printed, _ = command("demo", "--out", tmp_path)
    assert status == 0 and "61,822,273" in printed and "rebuilt from the counts" in printed
    figures = [line.split()[-2:] for line in printed.splitlines() if line.startswith(("Period span", "Central"))]
    close(figures, [[5.37, 5.37], [4.78, 4.78], [1.93, 1.94]])
    assert (tmp_path / "jaxapc-demo.png").stat().st_size and not list(scratch.iterdir())


def test_the_demo_of_the_studies(tmp_path, command, monkeypatch):
    monkeypatch.setattr(studies, "ROWS", 1000)
    monkeypatch.setattr(studies, "PAPERS", ["kramer"])
    monkeypatch.setattr(ApcResult, "_charts", lambda self: [])  # they take half a minute
    status, printed, _ = command("demo", "--studies", "--out", tmp_path)
    assert status == 0 and len(jaxapc.load(tmp_path / "jaxapc-demo-studies")) == 3
    assert "The 74 ratios of Web Table 2 differ by at most 2.4%" in printed and "is not real counts" in printed
    assert "REBUILT: Median polish" in (tmp_path / "jaxapc-demo-studies" / "report.html").read_text()
