"""No traceback and no lost output, however a command ends."""

import os
import subprocess
import sys

import pytest

import jaxapc
from tests.helpers import python

UNKNOWN = "~no-such-user"


@pytest.fixture
def births(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "b.csv").write_text("id,died\n" + "".join(f"{i},0\n" for i in range(3000)) + "Source: made up\n")
    return "b.csv"


def start(*words, before="", **more):
    code = f"{before}\nfrom jaxapc.cli.main import run\nrun()"
    return subprocess.run([sys.executable, "-c", code, *words], stderr=subprocess.PIPE, text=True, **more)


@pytest.mark.parametrize(
    "words",
    [
        f"aggregate b.csv --out {UNKNOWN}.csv",
        f"aggregate {UNKNOWN}/b.csv",
        f"apc b.csv --age id --period id --event died --out {UNKNOWN}",
        f"simulate --out {UNKNOWN}/a.csv",
        f"convert b.csv --out {UNKNOWN}",
        f"demo --out {UNKNOWN}",
        f"run {UNKNOWN}.toml",
        f"run powers --data {UNKNOWN}",
        f"run powers --cache {UNKNOWN}",
    ],
)
def test_a_home_folder_that_does_not_exist(words, births, command):
    status, _, errors = command(*words.split())
    assert status == 2 and UNKNOWN in errors


@pytest.mark.parametrize("key", ["source", "data", "out", "cache"])
def test_such_a_folder_in_a_study_file(key, births, tmp_path):
    top = "".join(f'{k} = "{v}"\n' for k, v in ({"source": births} | {key: f"{UNKNOWN}/x"}).items())
    (tmp_path / "s.toml").write_text(top + '[[analysis]]\nname = "one"\ncommand = "aggregate"\n')
    with pytest.raises(jaxapc.OptionError, match="home folder"):
        jaxapc.run_study("s.toml")


def test_control_characters_never_reach_the_terminal(tmp_path, command):
    (path := tmp_path / "\x1b[2J.csv").write_text("\x1b[31mrace,n\n\x9b1m,1\nSource: \x1b]0;x\x07\n")
    for words in (["inspect"], ["aggregate", "--by", "zzz"], ["aggregate", "--by", "`\x1b[31mrace`"]):
        said = "".join(command(*words, path)[1:])
        assert "\\x1b[31m" in said and not set(said) & set("\x1b\x9b\x07")


SMALL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"


def test_output_that_is_cut_short_exits_2(births, tmp_path):
    with (tmp_path / "r.csv").open("w") as file:
        words = "aggregate", births, "--by", "id", "--format", "csv"
        done = start(*words, stdout=file, before=SMALL_DISK, env=os.environ | {"PYTHONUNBUFFERED": "1"})
    assert done.returncode == 2 and "incomplete" in done.stderr and "Traceback" not in done.stderr


def test_a_full_disk_leaves_earlier_output_whole(births, tmp_path):
    (tmp_path / "r.csv").write_text("earlier")
    done = start("aggregate", births, "--by", "id", "--out", "r.csv", before=SMALL_DISK)
    assert done.returncode == 2 and "Cannot write r.csv" in done.stderr
    assert (tmp_path / "r.csv").read_text() == "earlier" and not list(tmp_path.glob(".jaxapc*"))


def test_a_reader_that_has_gone_still_gets_the_warnings(births):
    gone, pipe = os.pipe()
    os.close(gone)
    done = start("inspect", births, stdout=pipe)
    os.close(pipe)
    assert done.returncode == 141 and done.stderr.startswith("warning:") and done.stderr.count("\n") == 1


@pytest.mark.parametrize("module", ["pyarrow", "jax"])
def test_ctrl_c_during_an_import_that_disguises_it(module, births):
    before = f"""
import signal, sys
class Interrupter:
    def find_spec(self, name, path, target=None):
        if name == {module!r}:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("initialization failed")
sys.meta_path.insert(0, Interrupter())
signal.signal(signal.SIGINT, signal.default_int_handler)
"""
    done = start("aggregate", births, before=before)
    assert (done.returncode, done.stderr) == (130, "Interrupted. Earlier output is as it was.\n")


def test_the_entry_imports_no_library_and_the_package_still_has_its_names():
    code = """
import sys, jaxapc.cli.main
assert "numpy" not in sys.modules and "aggregate" in dir(jaxapc) and not hasattr(jaxapc, "nothing")
from jaxapc import *
print(jaxapc.errors.DataError is DataError, jaxapc.api.load is load)
"""
    assert python(code) == "True True"
