"""Notices on whatever jaxapc returns, and `--ignore` and `--strict`."""

import json
import pickle
import warnings

import numpy as np
import pytest

import jaxapc
from tests.helpers import codes, warned

CODE = "possible-missing-code"
COUNT = {"by": "age:22", "event": "died"}


@pytest.fixture
def births(tmp_path):
    (tmp_path / "b.csv").write_text("age,died\n20,0\n21,1\n22,0\n23,1\n24,0\n99,0\n25,\n")
    return tmp_path / "b.csv"


def test_a_notice_has_its_facts_and_a_remedy_that_works(births):
    cells = jaxapc.aggregate(births, **COUNT)
    notice = warned(cells, CODE, column="age", values=[99])
    assert cells.warnings == tuple(each.message for each in cells.notices) and "--missing age=99" in notice.message
    assert codes(jaxapc.aggregate(births, **COUNT, **notice.remedies[0])) == ["rows-left-out"]


@pytest.mark.parametrize(("function", "out"), [(jaxapc.aggregate, "cells.parquet"), (jaxapc.rates, "rates")])
def test_notices_are_saved_and_pickled(births, tmp_path, function, out):
    made = function(births, **COUNT)
    made.save(tmp_path / out, **({"figures": False} if out == "rates" else {}))
    assert codes(made) == ["rows-left-out", CODE]
    assert jaxapc.load(tmp_path / out).notices == pickle.loads(pickle.dumps(made)).notices == made.notices


def test_saved_cells_pass_their_notices_on_unless_those_are_ignored(births):
    cells = jaxapc.aggregate(births, **COUNT)
    assert (cells + cells).notices == cells.notices == jaxapc.rates(cells, by="age").notices
    assert codes(jaxapc.rates(cells, by="age", ignore=CODE)) == ["rows-left-out"]
    with pytest.warns(jaxapc.JaxapcWarning, match='missing="age=99"'):
        jaxapc.rates(cells, ignore="rows-left-out")


def test_the_issued_warning_has_the_code(births):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxapc.JaxapcWarning)
        cells = jaxapc.aggregate(births, **COUNT, ignore=["rows-left-out"])
    (issued,) = [each for each in caught if each.category is jaxapc.JaxapcWarning]
    assert (issued.message.code, issued.message.notice, issued.filename) == (CODE, cells.notices[0], __file__)


def test_an_unknown_code_is_refused(births):
    with pytest.raises(jaxapc.OptionError, match=r"`ignore` names 'row-left-out'.*Did you mean 'rows-left-out'"):
        jaxapc.aggregate(births, ignore="row-left-out")


def test_errors_outside_the_public_functions_are_in_keywords_too(births):
    first, second = (jaxapc.aggregate(births, event=event) for event in ("died == 1", "age > 22"))
    with pytest.raises(jaxapc.OptionError) as raised:
        first + second
    assert raised.value.args[0].endswith('as in event="died: ...".')


def test_a_study_ignores_at_every_level_and_keeps_notices_with_its_counts(births, tmp_path):
    births.write_text(births.read_text() + "age,died\n")
    analysis = '[[analysis]]\ncommand = "aggregate"\nby = "age:22"\nevent = "died"\n'
    (inner := tmp_path / "inner.toml").write_text(
        f'source = "b.csv"\n{analysis}name = "a"\n{analysis}name = "b"\nignore = "{CODE}"\n'
    )
    study = jaxapc.run_study(inner, out=tmp_path / "out")
    assert (codes(study["a"]), codes(study["b"])) == (
        ["header-repeated", "rows-left-out", CODE],
        ["header-repeated", "rows-left-out"],
    )
    assert 'missing = "age=99"' in warned(study, CODE, analysis="a").message
    again = jaxapc.run_study(inner)
    assert again.rows_read == 0 and again.notices == study.notices == jaxapc.load(tmp_path / "out").notices

    (outer := tmp_path / "outer.toml").write_text('include = "inner.toml"\nignore = "rows-left-out"\n')
    assert codes(jaxapc.run_study(outer, ignore="header-repeated")) == [CODE]
    outer.write_text('include = "inner.toml"\nignore = "rows"\n')
    with pytest.raises(jaxapc.OptionError, match=r"outer\.toml: 'ignore' names 'rows'"):
        jaxapc.run_study(outer)


def test_strict_writes_everything_and_then_fails(births, tmp_path, command):
    words = "rates", births, "--by", "age:22", "--event", "died", "--no-figures", "--out", tmp_path / "out", "--strict"
    status, _, said = command(*words, "--ignore", "rows-left-out")
    assert status == 4 and said.count("warning:") == 1 and f"[{CODE}]" in said
    assert [each["code"] for each in json.loads((tmp_path / "out/result.json").read_text())["notices"]] == [CODE]
    assert command(*words, "--ignore", "rows-left-out", "--ignore", CODE)[::2] == (0, "")


@pytest.mark.parametrize("name", ["inspect", "convert", "run"])
def test_the_other_commands_that_warn(tmp_path, command, name):
    (table := tmp_path / "t.csv").write_text("age,died\n20,0\nage,died\n21,1\n")
    (study := tmp_path / "s.toml").write_text('source = "t.csv"\n[[analysis]]\ncommand = "aggregate"\n')
    words = {"inspect": [table], "convert": [table, "--table", "--out", tmp_path / "out"], "run": [study]}[name]
    assert [command(name, *words, *more)[0] for more in ([], ["--strict"])] == [0, 4]
    assert command(name, *words, "--strict", "--ignore", "header-repeated")[::2] == (0, "")


def test_strata_that_fail_alike_share_a_notice_and_ignoring_it_hides_no_failure(tmp_path, command):
    grams = np.random.default_rng(0).normal(3400, 450, 6000).round()
    grams[:500] = np.linspace(900, 3400, 500).round()
    places = [0] * 6000 + [place for place in range(1, 9) for _ in range(place)]
    rows = zip(places, [*grams, *[3000] * 36], strict=True)
    (path := tmp_path / "b.csv").write_text("place,birth_weight\n" + "".join(f"{p},{g:.0f}\n" for p, g in rows))
    result = jaxapc.fit_cdd(path, by="place")
    assert codes(result).count("not-fitted") == 1
    assert [each["births"] for each in warned(result, "not-fitted").facts["strata"]] == list(range(1, 9))
    status, _, said = command("cdd", path, "--by", "place", "--ignore", "not-fitted", "--strict")
    assert status == 3 and "Not fitted" not in said


def test_hundreds_of_strata_print_a_screenful():
    counts = {"county": np.arange(400) // 2, "race": ["a", "b"] * 200, "deaths": [9, 14] * 200, "births": [900] * 400}
    result = jaxapc.fit_regression(counts, event="deaths", exposure="births", adjust="race", by="county")
    assert len(repr(result).splitlines()) <= 50 and "more rows" in repr(result)


def test_a_warning_about_the_figures_is_like_any_other(tmp_path, command):
    (path := tmp_path / "t.csv").write_text("place,deaths,births\n東京,5,900\nLund,9,800\n", encoding="utf-8")
    words = "rates", path, "--by", "place", "--event", "deaths", "--exposure", "births", "--out", tmp_path / "out"
    status, _, said = command(*words, "--strict")
    assert status == 4 and said.count("warning:") == 1 and "[font-lacks-letters]" in said
    assert command(*words, "--strict", "--ignore", "font-lacks-letters")[::2] == (0, "")
