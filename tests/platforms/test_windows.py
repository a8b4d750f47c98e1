"""What differs on Windows: the code page, the shell, and the times of a file."""

import os
import subprocess
import sys

import pytest

import jaxapc
from jaxapc import errors
from jaxapc.cli.commands import COMMANDS
from jaxapc.sources.source import Stamp
from jaxapc.study import store
from tests.platforms import smoke

# As the documentation of Microsoft's C runtime says that arguments are split.
QUOTED = {
    r"C:\data\births.csv": r"C:\data\births.csv",
    "mother_age:20..35/5": "mother_age:20..35/5",
    "": '""',
    "age<20": '"age<20"',
    "race == 'white' & x > 1": "\"race == 'white' & x > 1\"",
    'name == "O\'Neil" or x > 1': '"name == ""O\'Neil"" or x > 1"',
    "D:\\my data\\": '"D:\\my data\\\\"',
}


def test_the_smoke_run_has_every_command():
    assert {line.split()[0] for line, _ in smoke.RUNS} == set(COMMANDS)


def test_redirected_output_is_utf8_whatever_the_code_page(tmp_path):
    (tmp_path / "a.csv").write_text("place\nSão Paulo\nŁódź\n≥35\n", encoding="utf-8")
    words = [sys.executable, "-m", "jaxapc", "aggregate", "a.csv", "--by", "place", "--format", "csv"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert set(done.stdout.decode().splitlines()) == {"place,exposure", "São Paulo,1", "Łódź,1", "≥35,1"}


def test_words_are_quoted_for_the_command_prompt(monkeypatch):
    monkeypatch.setattr(errors, "ON_WINDOWS", True)
    assert {word: errors.shell_word(word) for word in QUOTED} == QUOTED
    assert errors.change_folder("D:\\my data") == 'pushd "D:\\my data"'


def test_this_systems_shell_reads_the_words_back():
    words = [sys.executable, "-c", "import sys; print(sys.argv[1:])", *QUOTED, "$x `y` 50%", "a^b|c"]
    done = subprocess.run(" ".join(map(errors.shell_word, words)), shell=True, capture_output=True, text=True)
    assert done.stdout.strip() == repr(words[3:])


def test_a_reports_command_is_for_its_own_system(counts_file, tmp_path, monkeypatch):
    monkeypatch.setattr(errors, "ON_WINDOWS", True)
    jaxapc.rates(counts_file, event="deaths", exposure="births", where="births > 0").save(tmp_path, figures=False)
    assert r"--where \"births > 0\"" in (tmp_path / "result.json").read_text()


@pytest.mark.parametrize("on_windows", [True, False], ids=["any file on Windows", "a small file elsewhere"])
def test_kept_counts_notice_an_edit_that_the_times_hide(on_windows, tmp_path, monkeypatch):
    if on_windows:
        monkeypatch.setattr(store, "ON_WINDOWS", True)
        monkeypatch.setattr(store, "_SMALL_BYTES", 0)
    monkeypatch.setattr(Stamp, "of", lambda path: Stamp(path.stat().st_size, 1, 1))
    study = tmp_path / "study.toml"
    study.write_text('source = "a.csv"\n[[analysis]]\nname = "a"\ncommand = "aggregate"\nevent = "died"\n')
    for middle, read in ((0, 100_001), (0, 0), (1, 100_001)):
        (tmp_path / "a.csv").write_text("died\n" + "0\n" * 50_000 + f"{middle}\n" + "0\n" * 50_000)
        result = jaxapc.run_study(study)
        assert (result["a"].table["events"].to_pylist(), result.rows_read) == ([middle], read)
