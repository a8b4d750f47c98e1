"""Study files: their checks, their shared pass, and the counts that they keep."""

import os
import pickle
import signal
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

import jaxapc
from jaxapc.study import store
from tests.helpers import codes, same_tables, simulated

STUDY = """
source = "births"
event = "died"
where = "plurality == 1"
figures = false
age = "mother_age:20..35/5"
period = "year:1985..2000/5"

[sources]
births = "births_*.parquet"

[[analysis]]
name = "trend"
command = "apc"
by = "sex"

[[analysis]]
name = "counts"
command = "aggregate"
by = ["race", "education"]
where = "married"
"""
ROWS = 120_000


@pytest.fixture
def study(tmp_path):
    (folder := tmp_path / "study [1]").mkdir()
    for seed in range(3):
        pq.write_table(simulated(ROWS, seed), folder / f"births_{seed}.parquet")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


def edited(study, old, new):
    assert old in study.read_text()
    study.write_text(study.read_text().replace(old, new))
    return study


def alone(study, **more):
    files = sorted(study.parent.glob("births_*"))
    options = {"age": "mother_age:20..35/5", "period": "year:1985..2000/5", "by": "sex"} | more
    return jaxapc.fit_apc(files, event="died", where="plurality == 1", **options)


def test_one_pass_gives_what_each_command_gives_and_a_second_run_reads_nothing(study):
    files = sorted(study.parent.glob("births_*"))
    counts = jaxapc.aggregate(files, by=["race", "education"], event="died", where=["plurality == 1", "married"])
    for rows in (3 * ROWS, 0):
        results = jaxapc.run_study(study)
        assert (results.rows_read, list(results), results.converged) == (rows, ["trend", "counts"], True)
        same_tables(results["trend"], alone(study))
        assert (results["counts"], results["counts"].rows) == (counts, counts.rows)


def test_a_changed_model_refits_without_the_records(study):
    jaxapc.run_study(study)
    results = jaxapc.run_study(edited(study, 'by = "sex"', 'compare = "sex"\nfamily = "logistic"'))
    assert results.rows_read == 0
    same_tables(results["trend"], alone(study, by=None, compare="sex", family="logistic"))


@pytest.mark.parametrize(
    "change",
    [
        ("20..35/5", "20..40/5"),
        ("== 1", "== 2"),
        ('"died"', '"late_care"'),
        ("figures", 'missing = "race=other"\nfigures'),
    ],
)
def test_changed_counting_settings_count_again(study, change):
    jaxapc.run_study(study)
    assert jaxapc.run_study(edited(study, *change)).rows_read == 3 * ROWS


def test_a_new_file_costs_only_itself(study):
    jaxapc.run_study(study)
    pq.write_table(simulated(1700, 9), study.with_name("births_9.parquet"))
    results = jaxapc.run_study(study)
    assert results.rows_read == 1700
    same_tables(results["trend"], alone(study))


def test_a_file_changed_in_the_middle_under_its_old_size_and_time_is_not_served_stale(tmp_path):
    (study := tmp_path / "s.toml").write_text('[[analysis]]\ncommand = "aggregate"\nsource = "a.csv"\nevent = "died"')
    path, filler = tmp_path / "a.csv", "1,0\n" * 50_000
    for died in (0, 1, 0):
        path.write_text(f"id,died\n{filler}2,{died}\n{filler}")
        os.utime(path, ns=(10**18, 10**18))
        assert jaxapc.run_study(study)["aggregate"].table["events"].to_pylist() == [died]
    assert len(list(tmp_path.glob(".jaxapc-cells/*/*"))) == 1


def test_kept_counts_are_keyed_on_every_source_file(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "__file__", str(tmp_path / "study" / "store.py"))
    keys = {store._code.__wrapped__()}
    for name in ("loose.py", "new_folder/moved.py", "new_folder/deeper/moved.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("ROWS = 1")
        keys.add(store._code.__wrapped__())
    assert len(keys) == 4


def test_damaged_or_unwritable_counts_only_cost_time(study):
    first = jaxapc.run_study(study)
    for entry in study.parent.glob(".jaxapc-cells/*/*"):
        entry.write_bytes(entry.read_bytes()[:-1])
    again, unkept = jaxapc.run_study(study), jaxapc.run_study(study, cache=study / "inside a file")
    assert again.rows_read == 3 * ROWS and again["counts"] == unkept["counts"] == first["counts"]
    assert codes(unkept)[0] == "counts-not-kept"


def test_one_failure_loses_nothing_else(study, tmp_path, command):
    study.write_text(STUDY + '[[analysis]]\nname = "bad"\ncommand = "apc"\nevent = "gravidity"\n')
    status, printed, errors = command("run", study, "--out", tmp_path / "out")
    assert status == 2 and "FAILED" in printed and "error: bad: " in errors and "only 0 and 1" in errors
    assert "bad FAILED" in (tmp_path / "out" / "report.html").read_text()
    loaded = pickle.loads(pickle.dumps(jaxapc.load(tmp_path / "out")))
    same_tables(loaded["trend"], alone(study))
    assert list(loaded.errors) == ["bad"] and loaded["counts"] == jaxapc.load(tmp_path / "out" / "counts")
    with pytest.raises(KeyError, match="only 0 and 1"):
        loaded["bad"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('by = "sex"', 'adjsut = "sex"', "analysis 'trend': there is no key 'adjsut'. Did you mean 'adjust'"),
        ("figures", "figurs", "no key 'figurs'. Did you mean 'figures'"),
        ('by = "sex"', 'family = "poison"', "'family' cannot be 'poison'. Did you mean 'poisson'"),
        ('"apc"', '"acp"', "'command' cannot be 'acp'. Did you mean 'apc'"),
        ('by = "sex"', "by = 3", "'by' cannot be 3"),
        ('by = "sex"', 'by = "sexx"', "no column 'sexx'. Did you mean 'sex'"),
        ('"married"', '"married = 1"', "analysis 'counts'.*write == to compare"),
        ('by = "sex"', 'device = "cpu"', "'device' is for the whole study"),
        ("figures = false", 'device = "cpus"', "Did you mean 'cpu'"),
        ('period = "year:1985..2000/5"', "", "it needs a key 'period'"),
        ("figures = false", "bootstrap = 10", "none of its analyses takes 'bootstrap'"),
        ('"counts"', '"Trend"', "another analysis has that name"),
        ('"counts"', '"../counts"', "becomes a folder"),
        ("figures = false", "format_version = 2", "format version 2.*Upgrade"),
        ("figures = false", "figures = no", "TOML.*line 5"),
        ("figures = false", 'include = "study.toml"', "includes itself"),
        ("births_*", "deaths_*", "No file matches"),
        ("command", "comand", "2 mistakes"),
    ],
)
def test_mistakes_stop_the_run_before_any_record_is_read(study, old, new, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        jaxapc.run_study(edited(study, old, new), out=study.parent / "out")
    assert not (study.parent / "out").exists() and not (study.parent / ".jaxapc-cells").exists()


def test_a_study_saved_by_notepad_on_records_held_in_memory(study):
    study.write_text(STUDY, encoding="utf-8-sig", newline="\r\n")
    results = jaxapc.run_study(study, source=simulated(ROWS))
    assert results.rows_read == results["counts"].rows.read == ROWS


KILLER = """
import os, pathlib, signal, sys
from jaxapc.cli.main import run

left, rename = int(sys.argv.pop(1)), pathlib.Path.replace

def replace(path, target):
    global left
    if not (left := left - 1):
        os.kill(os.getpid(), signal.SIGKILL)
    return rename(path, target)

pathlib.Path.replace = replace
run()
"""


def test_a_run_killed_again_and_again_ends_as_an_unbroken_one(study, tmp_path):
    """Every file takes effect by a rename, so the kills come between renames: among the counts, then the results."""
    out = tmp_path / "out"
    for renames in (2, 4, 5, 17):
        words = [sys.executable, "-c", KILLER, str(renames), "run", study, "--out", out]
        assert subprocess.run(words, capture_output=True).returncode == -signal.SIGKILL
    resumed = jaxapc.run_study(study, out=out)
    unbroken = jaxapc.run_study(study, out=tmp_path / "whole", cache=tmp_path / "fresh")
    assert (resumed.rows_read, unbroken.rows_read) == (0, 3 * ROWS)
    tables = sorted((tmp_path / "whole").glob("*/*.csv"))
    assert tables and all(t.read_bytes() == (out / t.parent.name / t.name).read_bytes() for t in tables)
