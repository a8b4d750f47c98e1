"""Derived columns, and arithmetic in conditions."""

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import jaxapc
from tests.helpers import warned

BIRTHS = """b3,v011,kg,race,born,died_on; 1300,1060,1.005,a,2000-01-01,2000-01-29;
1300,1061,2.5,b,2000-02-28,2000-03-01; 1310,1000,,c,2001-05-05,"""


@pytest.mark.parametrize(
    ("formula", "by", "wanted"),
    [
        ("(b3 - v011) / 12", "x:20,25", [("<20", 1), ("20-24", 1), ("25+", 1)]),
        ("1900 + (b3 - 1) // 12", "x", [(2008, 2), (2009, 1)]),
        ("b3 % 12 + 2 ** 2 * -1", "x", [(-2, 1), (0, 2)]),
        ("kg * 1000", "x:1005", [("1005+", 2), (None, 1)]),
        ("1 / (b3 - 1300)", "x", [(0.1, 1), (None, 2)]),
        ("died_on - born", "x", [(2, 1), (28, 1), (None, 1)]),
        ("born + 310", "x:2001", [("<2001", 1), ("2001+", 2)]),
        ("'other' if race in ('b', 'c') else race", "x", [("a", 1), ("other", 2)]),
        ("'low' if kg < 1.5 else 'mid' if kg < 2 else 'high'", "x", [("high", 1), ("low", 1), (None, 1)]),
        ("null if race == 'a' else b3", "x", [(1300, 1), (1310, 1), (None, 1)]),
        ("0 if kg is null else kg", "x", [(0, 1), (1.005, 1), (2.5, 1)]),
        ("'1305+' if b3 > 1305 else b3", "x", [("1300", 2), ("1305+", 1)]),
        ("kg < 2.5", "x", [(False, 1), (True, 1), (None, 1)]),
        ("2012", "x", [(2012, 3)]),
    ],
)
@pytest.mark.parametrize("batch_size", [None, 1])
def test_formulas(formula, by, wanted, batch_size, saved, counts):
    source = saved(BIRTHS)
    for each in (source, pa.csv.read_csv(source)):
        assert counts(each, derive={"x": formula}, by=by, batch_size=batch_size) == wanted


@pytest.mark.parametrize("formula", ["v + 0", "v * 3 - 1", "v // 1", "v // 7", "v % 1000", "v // -10"])
def test_whole_numbers_stay_exact(formula, counts):
    rng = np.random.default_rng(0)
    whole = [int(v) for digits in range(1, 16) for v in (*rng.integers(10**digits, size=40), 10**digits - 1)]
    found = counts({"v": whole}, derive={"x": formula}, by=["v", "x"])
    assert {v: x for v, x, _ in found} == {v: eval(formula, {"v": v}) for v in whole}


@pytest.mark.parametrize(
    ("value", "formula", "wanted"),
    [(1234.567, "v * 1000", 1234567), (0.3, "v // 0.1", 3), (0.3, "v % 0.1", 0), (2.75, "v % 0.5", 0.25)],
)
def test_decimals_give_what_they_would_on_paper(value, formula, wanted, counts):
    assert counts({"v": [value]}, derive={"x": formula}, by="x") == [(wanted, 1)]


def test_a_number_too_long_for_exact_arithmetic_is_refused():
    with pytest.raises(jaxapc.DataError, match="9007199254740993, which has too many digits"):
        jaxapc.aggregate({"v": [1, 2**53 + 1]}, derive="x = v % 10", by="x")


def test_it_serves_in_every_role(saved, counts):
    derive = ["days = died_on - born", "early = days < 28", "w = b3 / 100", "b3 = b3 - 1300"]
    assert counts(saved(BIRTHS), derive=derive, by="b3", event="early", weight="w", where="days * 24 > 1") == [
        (0, 13, 26)
    ]
    assert counts(saved(BIRTHS), derive="y = v011 + 1", missing="v011=1000", where="y is null") == [(1,)]
    warned(
        jaxapc.aggregate(saved(BIRTHS), derive="x = 1 if race == 'A' else 0", by="x"),
        "value-never-occurs",
        values=["A"],
    )


def test_saved_cells_do_not_apply_a_formula_twice(saved, counts):
    derive = ["b3 = b3 / 10", "age = b3 - v011 / 10"]
    cells = jaxapc.aggregate(saved(BIRTHS), derive=derive, by=["b3", "age"])
    assert counts(cells, derive=derive, by="b3") == [(130, 2), (131, 1)]
    assert counts(cells, derive="old = age > 30", by="old") == [(False, 2), (True, 1)]


def test_a_study_counts_again_when_a_formula_changes(tmp_path):
    pq.write_table(pa.table({"year": [2000] * 3, "months": [230, 240, 300]}), tmp_path / "b.parquet")
    for divisor, wanted in ((12, [1, 2]), (10, [3])):
        (tmp_path / "s.toml").write_text(
            f'source = "b.parquet"\nderive = {{age = "months / {divisor}", y = "year - 1"}}\n'
            '[[analysis]]\ncommand = "aggregate"\nby = "age:20"\nwhere = "y == 1999"'
        )
        assert jaxapc.run_study(tmp_path / "s.toml")["aggregate"].table["exposure"].to_pylist() == wanted


@pytest.mark.parametrize(
    ("derive", "message"),
    [
        ("x", "Write it like"),
        ("x = b33 + 1", "no column 'b33'. Did you mean 'b3'"),
        ("x = __import__('os')", "cannot call functions"),
        ("x = race + 1", "'race' holds 'a', where a number"),
        ("x = born * 2", "holds dates"),
        ("x = x + 1", "no column 'x'"),
        (["x = 1", "x = 2"], "twice"),
        ("x = " + "+".join(["b3"] * 9000), "nested more than"),
    ],
    ids=range(8),
)
def test_mistakes(derive, message, saved):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        jaxapc.aggregate(saved(BIRTHS), derive=derive, by="x")


def test_a_condition_at_the_limit_of_length(saved, counts):
    assert counts(saved(BIRTHS), where=" and ".join(["b3 > 1305"] * 7000)) == [(1,)]
