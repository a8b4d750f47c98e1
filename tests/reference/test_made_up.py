"""The methods whose published examples cannot be shipped, against R on made-up inputs."""

import numpy as np
import pytest

import jaxapc
from tests.helpers import COUNTS, REFERENCE, close, expected, one, rows


def test_splines_against_epi():
    wanted = expected("made_up")["splines"]
    knots = dict(zip(("age", "period", "cohort"), wanted["knots"].values(), strict=True))
    source = REFERENCE / "made_up_lexis.csv"
    result = jaxapc.fit_apc(source, **COUNTS, method="spline", knots=knots, reference="cohort=1966")
    for term in knots:
        found = rows(result.effects, term=term)
        assert list(found.value) == wanted[term]["at"]
        close(np.exp(found.estimate), wanted[term]["estimate"], {"rtol": 1e-7})
        limits = [wanted[term]["lower"], wanted[term]["upper"]]
        close(np.exp(found[["conf_low", "conf_high"]].T), limits, {"rtol": 1e-5})
    close(np.exp(one(result.estimable, function="net_drift").estimate), wanted["drift"][0], {"rtol": 1e-7})


@pytest.mark.parametrize("family", ["poisson", "logistic"])
def test_decomposition_against_glm(family):
    wanted = expected("made_up")["decomposition"][family]
    result = jaxapc.decompose(
        REFERENCE / "made_up_groups.csv",
        between="group=a,b",
        event="deaths",
        exposure="births",
        adjust="parity",
        linear="age",
        family=family,
        coding="dummy",
        fixed_covariates=True,
    )
    overall = rows(result.summary, group_a="a").query("part != 'total'")
    terms = rows(result.terms, group_a="a").query("part != 'total' and level != 'first'")
    for column in ("estimate", "std_error"):
        close([*overall[column], *terms[column]], wanted[column])


def test_mixture_against_nlminb():
    wanted = expected("made_up")["mixture"]
    result = jaxapc.fit_cdd(REFERENCE / "made_up_weights.csv", covariate="z", event="died", weight="births")
    found = rows(result.parameters)
    close(one(result.summary).log_likelihood, wanted["log_likelihood"], {"rtol": 0, "atol": 1e-3})
    close((found.estimate - wanted["estimate"]) / wanted["std_error"], 0, {"atol": 0.01})
    close(found.std_error, wanted["std_error"], {"rtol": 0.01})
