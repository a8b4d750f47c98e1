"""The packaged studies give the figures that the papers print."""

import numpy as np
import pytest

import jaxapc
from jaxapc.demo import comparison, studies
from jaxapc.demo.powers import headline
from jaxapc.study.file import PAPERS
from tests.demo import counting
from tests.helpers import close, codes, one, rows

pytestmark = pytest.mark.xdist_group("real_records")

NOT_COMPARED = {"powers-least-squares", "powers-ridge", "powers-hierarchical", "kramer-intrinsic"}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Of the packaged analyses, on the counts that ship."""
    analyses = [each for name in PAPERS for each in studies.plan(name) if each.data != studies.SIMULATED]
    analyses = [each for each in analyses if each.keys["name"] not in NOT_COMPARED]
    results = jaxapc.run_study(studies.write_study(tmp_path_factory.mktemp("demo"), analyses))
    assert results.converged
    return results


@pytest.mark.parametrize("table", counting.TABLES)
def test_the_shipped_counts_are_those_of_the_real_records(table):
    assert table().to_csv(index=False) == counting.path_of(table).read_text()


def test_the_shipped_counts_draw_no_warning_but_of_their_overdispersion(results):
    assert set(codes(results)) <= {"overdispersed"}


def test_powers_last_period_is_within_two_deaths_in_each_cell(results):
    paper, ours = np.transpose(list(comparison.powers_deaths(results["powers-deaths"]).values()))
    assert len(paper) == 14 and np.abs(ours - paper).max() <= 2 and (ours == paper).sum() == 10
    assert (ours[:7].sum(), ours[7:].sum()) == (118_190, 52_217)


def test_powers_headline(results):
    close(np.round(headline(results["powers-intrinsic"], "mother_race"), 4), [5.3658, 4.7842, 1.9377])


def test_schoeley_table_1_is_exact(results):
    deaths = comparison.schoeley_deaths(result := results["schoeley-hazard"])
    assert len(deaths) == 55 and [key for key, pair in deaths.items() if pair.ours != pair.paper] == []
    assert [deaths["birth_injury", level].ours for level in ("true", "false")] == [90, 22_594]
    assert [deaths["tobacco_or_alcohol", level].ours for level in ("true", "false")] == [5847, 18_042]
    assert rows(result.descriptive, variable="apgar5").births.sum() == 25_143_288
    assert round(one(result.descriptive, variable="apgar5", level="1").frailty, 2) == 159.37
    assert rows(result.life_table, variable="all").deaths.tolist()[:2] == [23_683, 41_187]


def test_schoeley_selection_at_birth(results):
    result = results["schoeley-hazard"]
    assert round(one(result.selection, variable="apgar5", hours=0).selection_share, 3) == 0.287
    for variable, printed in {"birth_weight": (5.3, 0.03), "gestation": (5.3, 0.03), "apgar5": (5.4, 0.10)}.items():
        hazard, share = comparison.as_the_paper_computes(result, variable)
        assert (round(hazard * 1e4, 1), round(share, 2)) == printed


def test_kramers_ratios_are_within_three_percent(results):
    ratios = comparison.kramer_ratios(results["kramer-constrained"])
    assert len(ratios) == 74 and ratios["male", "age", 35].paper == 1.31
    assert max(abs(pair.ours / pair.paper - 1) for pair in ratios.values()) < 0.03


def test_kramers_median_polish_has_his_reference(results):
    cohorts = comparison.kramer_cohorts(results["kramer-median-polish"])
    assert [pair.ours for key, pair in cohorts.items() if key[2] == 1913] == [1] * 4


def test_the_later_years(results):
    summary = one(results["infant-mortality-2000-2013"].summary)
    assert (summary.events, summary.exposure) == (367_949, 57_067_758)


def test_the_demo_prints_both_figures(results):
    lines = [line.split() for section in comparison.comparisons(results) for line in section.splitlines()]
    ends = [line[-3:] for line in lines]
    assert ["white", "118,190", "118,190"] in ends and ["0.10", "0.287", "0.096"] in ends
