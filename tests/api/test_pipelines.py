"""What a program that calls jaxapc relies on: things returned, tables that type-check, and messages in its terms."""

import ast
import os
import shlex

import pytest
from mypy import api as mypy

import jaxapc
from jaxapc.cli.commands import COMMANDS
from jaxapc.language.flags import with_keys, with_keywords
from jaxapc.language.options import options_of
from jaxapc.results.result import DeclaredResult
from jaxapc.study.analyses import RESULTS
from tests.helpers import ROOT

OPTIONS = [option for command in COMMANDS.values() for option in options_of(command.options)]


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


@pytest.mark.parametrize(
    ("message", "python"),
    [
        ("Give --time-unit days, or leave out --at.", 'Give time_unit="days", or leave out `at`.'),
        ("Say how: --event events --exposure exposure.", 'Say how: event="events", exposure="exposure".'),
        ("add --where 'a > 1' --where b", 'add where=["a > 1", "b"]'),
        ("say so with --truncation 500.", "say so with truncation=500."),
        ("Try --age age:20..40/5 (or --no-figures).", 'Try age="age:20..40/5" (or figures=False).'),
        ("--time and --at-risk go with --intervals.", "`time` and `at_risk` go with `intervals`."),
        ("--set names 'x'; see the one that --event picks.", "`set` names 'x'; see the one that `event` picks."),
        ("with --exposure a column of counts", "with `exposure` a column of counts"),
        ("Give --reference race=...", 'Give reference="race=..."'),
        (
            "Run jaxapc aggregate --by county --out c.parquet, or give --by.",
            "Run jaxapc aggregate --by county --out c.parquet, or give `by`.",
        ),
        ("The label '--by' in a/--by, --by.csv or --unheard-of", None),
    ],
)
def test_flags_become_keywords_and_the_rest_is_kept(message, python):
    assert with_keywords(message, OPTIONS) == (python or message)


@pytest.mark.parametrize("value", ["race != 'it''s'", '`a b` == "x"', "path == 'c:\\'", "år > 1"])
def test_a_value_quoted_for_the_shell_is_the_same_value_in_python(value):
    advice = with_keywords(f"--where {shlex.quote(value)}.", OPTIONS)
    assert ast.literal_eval(advice.removeprefix("where=").removesuffix(".")) == value


def test_flags_become_keys():
    reworded = with_keys("Use --method spline with --cell-effect, not --time-unit.", OPTIONS)
    assert reworded == "Use method = \"spline\" with cell_effect = true, not 'time_unit'."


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
