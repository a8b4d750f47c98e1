"""What a program that calls jaxapc relies on: things returned, tables that type-check, and messages in its terms."""

import os

import pytest
from mypy import api as mypy

import jaxapc
from jaxapc.results.result import DeclaredResult
from jaxapc.study.analyses import RESULTS
from tests.helpers import ROOT


def test_simulate_and_inspect_return_what_they_made_and_found(tmp_path):
    path = jaxapc.simulate(out=tmp_path / "births.parquet", rows=500, seed=1)
    found = jaxapc.inspect(path)
    assert (path, found.rows, len(found.formats)) == (tmp_path / "births.parquet", 500, 1)
    assert "mother_age" in found.columns["column"].to_pylist() and "500 rows" in repr(found)


def test_the_codes_that_inspect_suspects_can_be_declared_missing():
    weights = {"grams": [3000, 3100, 3250, 2900, 3400, 9999]}
    codes = jaxapc.inspect(weights).possible_codes
    assert codes == {"grams": ["9999"]}
    assert jaxapc.aggregate(weights, by="grams:3000", missing=codes).table["exposure"].to_pylist() == [1, 4, 1]


@pytest.mark.parametrize("kind", RESULTS.values())
def test_each_result_declares_its_tables_and_is_exported(kind):
    assert {name for name in kind.__annotations__ if name[0] != "_"} == set(kind._layouts)
    assert getattr(jaxapc, kind.__name__) is kind and issubclass(kind, DeclaredResult)


def test_a_type_checker_catches_a_misspelt_table(tmp_path, monkeypatch):
    """Only the modules that lead to the result's type are read, since JAX's own types take a minute."""
    followed = "jaxapc,jaxapc.api,jaxapc.study.analyses,jaxapc.results.model_result,jaxapc.*.result,jaxapc.*.options"
    settings = f"[mypy]\n[mypy-{followed}]\nfollow_imports = silent\n"
    (tmp_path / "mypy.ini").write_text(settings.replace("\n", "\nfollow_imports = skip\n", 1))
    monkeypatch.setenv("MYPYPATH", str(ROOT))
    code = "import jaxapc\nresult = jaxapc.fit_apc('a.csv', age='a', period='p')\nresult.effects\nresult.efects"
    printed = mypy.run(["--config-file", str(tmp_path / "mypy.ini"), "--cache-dir", os.devnull, "-c", code])[0]
    assert '<string>:4: error: "ApcResult" has no attribute "efects"' in printed and "Found 1 error" in printed


def test_each_way_in_is_answered_in_its_own_terms(tmp_path, command):
    (tmp_path / "b.csv").write_text("age,died\n20,0\n21,1\n22,0\n23,0\n24,0\n99,0\n")
    with pytest.raises(jaxapc.OptionError, match=r"^`batch_size` must be at least 1"):
        jaxapc.aggregate(tmp_path / "b.csv", batch_size=0)
    assert "error: --batch-size must" in command("aggregate", tmp_path / "b.csv", "--batch-size", 0)[2]
    with pytest.warns(jaxapc.JaxapcWarning, match='missing="age=99"'):
        jaxapc.aggregate(tmp_path / "b.csv", by="age:22")

    study = tmp_path / "study.toml"
    study.write_text('source = "b.csv"\n[[analysis]]\ncommand = "aggregate"\nby = "age:22"\n')
    assert 'missing = "age=99"' in command("run", study)[2]
    study.write_text('source = "b.csv"\n[[analysis]]\ncommand = "hazard"\nevent = "died"\n')
    assert "with 'time', and its unit with 'time_unit'" in command("run", study)[2]
