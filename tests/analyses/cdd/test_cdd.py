import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxapc
from jaxapc.analyses.cdd import search
from jaxapc.analyses.cdd.bootstrap import bias_corrected
from jaxapc.analyses.cdd.cells import Births, common_shape
from jaxapc.datasets.simulate.truth import MIXTURE, draw_mixture
from jaxapc_kernels import mixture
from tests.helpers import close, codes, expected, one, prose, rows, shared, warned

MODEL = {"covariate": "age", "center": 27, "scale": 10, "event": "died"}


def draw(count, seed=0, truth=MIXTURE, ages=None, floor=0.5):
    rng = np.random.default_rng(seed)
    age = np.minimum(12 + rng.gamma(6.5, 2.3, count).round(), 49) if ages is None else rng.choice(ages, count)
    grams, logit = draw_mixture(rng, (age - 27) / 10, truth, floor)
    return pd.DataFrame({"birth_weight": grams, "age": age, "died": rng.random(count) < special.expit(logit)})


def plain_terms(p, grams, z, floor=0):
    """Gage's equations with SciPy's distributions: each component's share times density, and its chance of death."""
    share = special.expit(np.polyval(p[2::-1], z))
    for own, weight in ((p[3:15], share), (p[15:], 1 - share)):
        mean, sd = np.polyval(own[2::-1], z), np.polyval(own[5:2:-1], z)
        x = (grams - mean) / sd
        density = stats.norm.pdf(x) / sd / stats.norm.sf(floor, mean, sd)
        yield (
            weight * density,
            special.expit(own[6] + own[7] * x + own[8] * x**2 + own[9] * z + own[10] * z**2 + own[11] * x * z),
        )


def plain_log_likelihood(p, births, floor=0):
    terms = plain_terms(p, births.birth_weight.to_numpy(), (births.age.to_numpy() - 27) / 10, floor)
    return np.log(sum(density * np.where(births.died, risk, 1 - risk) for density, risk in terms)).sum()


@pytest.fixture(scope="module")
def births():
    return draw(400_000)


@pytest.fixture(scope="module")
def result(births):
    return jaxapc.fit_cdd(births, **MODEL)


def check_real(result, case):
    wanted = expected("cdd")[case]
    found, theirs = rows(result.parameters), pd.DataFrame(wanted["parameters"])
    assert (
        found[["component", "part", "term"]].to_numpy().tolist()
        == theirs[["component", "part", "term"]].to_numpy().tolist()
    )
    assert (one(result.summary).births, result.converged) == (wanted["births"], True)
    close(one(result.summary).log_likelihood, wanted["log_likelihood"], {"rtol": 0, "atol": 1e-3})
    close((found.estimate - theirs.estimate) / theirs.std_error, 0, {"atol": 0.01})
    close(found.std_error, theirs.std_error, {"rtol": 0.01})


def twins():
    grams, died = (
        pd.read_csv(shared(f"data/twins_1989_1991/twin_pairs_{k}_3years_samesex.csv"), index_col=0).to_numpy().ravel()
        for k in "TY"
    )
    return {"birth_weight": grams, "died": died, "heavier": np.arange(len(grams)) % 2}


def test_real_twins():
    check_real(jaxapc.fit_cdd(twins(), event="died"), "twins_no_covariate")


def test_real_twins_have_a_rival_maximum_and_tests_that_disagree():
    result = jaxapc.fit_cdd(twins(), event="died", covariate="heavier")
    found = rows(result.optima, component="primary", term="x*z")
    close(found.difference, [0, -1.24], {"atol": 0.01})
    close(found.estimate, [0.173, -0.016], {"atol": 0.002})
    warned(result, "mixture-has-rivals")
    tests = warned(result, "tests-disagree", hypothesis="no direct effect", component="primary").facts
    assert (f"{tests['wald_p']:.2g}", f"{tests['ratio_p']:.2g}") == ("0.00048", "0.075")
    assert "Rival maxima" in repr(result)


@pytest.mark.parametrize(("step", "share"), [(250, 1), (500, 0.3), (None, 0)])
def test_coarse_weights_say_how_far_they_move_the_estimates(births, result, step, share):
    grams = births.birth_weight
    if step:
        grams = grams.where(np.arange(len(grams)) % 10 >= 10 * share, np.maximum((grams / step).round(), 1) * step)
    coarse = jaxapc.fit_cdd(births.assign(birth_weight=grams), **MODEL, bin=None if step else 250)
    notice = warned(coarse, "weights-coarse")
    assert ("--bin" in notice.message) == (not step)
    exact = rows(result.parameters)
    moved = ((rows(coarse.parameters).estimate - exact.estimate) / exact.std_error).abs().max()
    close(notice.facts["std_errors"], moved, {"rtol": 0.35})


def test_weights_in_whole_ounces_draw_no_warning(births):
    ounces = np.maximum((births.birth_weight / 28.35).round(), 1)
    assert not jaxapc.fit_cdd(births.assign(birth_weight=(ounces * 28.35).round()), **MODEL).warnings


@pytest.mark.parametrize("options", [{"bootstrap": 10**9}, {"at": "0..50/0.01"}])
def test_limits_are_stated(options):
    with pytest.raises(jaxapc.OptionError, match="the limit is"):
        jaxapc.fit_cdd("never read.csv", **MODEL, **options)


def test_real_singletons_density_only():
    source = shared("data/natality_2014_sample/natality_2014_100k.csv.gz")
    result = jaxapc.fit_cdd(source, birth_weight="dbwt", covariate="mager", center=27, scale=10, where="dplural == 1")
    check_real(result, "singletons_2014_density_only")


def test_the_truth_is_recovered(births, result):
    found = rows(result.parameters)
    assert np.abs((found.estimate - MIXTURE) / found.std_error).max() < 4
    close(one(result.summary).log_likelihood, plain_log_likelihood(found.estimate.to_numpy(), births), {"rtol": 1e-11})
    fit = rows(result.fit, axis="birth_weight")
    close([fit.expected_births.sum(), fit.expected_deaths.sum()], [len(births), births.died.sum()], {"rtol": 0.01})
    close(one(result.descriptive)[["mean_weight", "mean_covariate"]], [births.birth_weight.mean(), births.age.mean()])


def test_without_a_bootstrap_none_is_reported(result):
    assert not result.warnings
    assert result.summary["replicates"].null_count == result.summary["failed_replicates"].null_count == 1


def test_derivatives_agree_with_finite_differences():
    sample = draw(3000, floor=500).sort_values("age")
    ages, level = np.unique(sample.age, return_inverse=True)
    cells = Births(sample.birth_weight.to_numpy(), level, ages, np.ones(len(sample)), sample.died.to_numpy(float))
    units = cells.units()
    matrix, offset = units.for_user(27, 10)
    point, steps = np.linalg.solve(matrix, MIXTURE - offset), 1e-5 * np.eye(27)
    with jax.enable_x64(True):
        likelihood = search.Likelihood(cells.tiles(units, 500, common_shape([cells])), cells, units)
        found = likelihood.at(point)
        second = [(likelihood.at(point + h).gradient - likelihood.at(point - h).gradient) / 2e-5 for h in steps]

    def plain(p):
        return plain_log_likelihood(matrix @ p + offset, sample, 500)

    close(found.value, plain(point), {"rtol": 1e-12})
    close(found.gradient, [(plain(point + h) - plain(point - h)) / 2e-5 for h in steps], {"rtol": 1e-6, "atol": 1e-5})
    close(found.hessian, second, {"rtol": 1e-6, "atol": 1e-5})


def test_the_cell_kernel_has_the_derivatives_of_its_plain_formula():
    """Also where it changes sides, at 0, and where a plain exponential would overflow."""
    points = np.array(list(itertools.product([-900.0, -30, -1.5, 0, 0.7, 30, 900], repeat=3)))

    def plain(point):
        return jax.numpy.logaddexp(point[0] + jax.nn.log_sigmoid(point[1]), jax.nn.log_sigmoid(point[2]))

    with jax.enable_x64(True):
        for order in (lambda f: f), jax.grad, jax.hessian, lambda f: jax.jacrev(jax.hessian(f)):
            ours, theirs = (jax.jit(jax.vmap(order(f)))(points) for f in (lambda p: mixture.mixed(*p), plain))
            close(ours, theirs, {"rtol": 1e-12, "atol": 1e-12})


def test_curves_and_channels(result):
    estimate, grams = rows(result.parameters).estimate.to_numpy(), np.linspace(0, 12_000, 6001)

    def mortality(age):
        return integrate.simpson(
            sum(density * risk for density, risk in plain_terms(estimate, grams, (age - 27) / 10)), x=grams
        )

    close(one(result.curves, quantity="mortality", component="total", covariate=40).estimate, mortality(40))
    terms = list(plain_terms(estimate, 1500.0, -0.1))
    found = one(result.curves, quantity="mortality_by_weight", component="total", covariate=26, birth_weight=1500)
    close(found.estimate, sum(d * r for d, r in terms) / sum(d for d, _ in terms))
    parts = rows(result.decomposition, covariate=40).set_index("channel").estimate
    close([parts.drop("total").sum(), parts["total"]], mortality(40) - mortality(26))
    close(rows(result.channels).percent.sum(), 100)


def test_a_shift_in_weight_beside_a_direct_effect_is_not_indirect():
    truth = MIXTURE * np.isin(np.arange(27), [0, 3, 6, 9, 10, 11, 15, 18, 21, 22, 23])
    truth[[4, 12, 24]] = -200, 0.7, 0.5
    result = jaxapc.fit_cdd(draw(2_000_000, 1, truth, ages=[27, 37]), **MODEL)
    percent = rows(result.channels).set_index("channel").percent
    assert len(result.parameters) == 20
    assert (
        percent["primary_indirect"] + percent["secondary_indirect"]
        < 12
        < 70
        < percent["primary_direct"] + percent["secondary_direct"]
    )
    assert (rows(result.tests, hypothesis="no indirect effect").p_value > 0.01).all()
    idle, direct = (one(result.channels, channel=f"primary_{name}") for name in ("indirect", "direct"))
    assert idle.percent_low == 0 < idle.percent_high < direct.percent_low < direct.percent < direct.percent_high
    assert (rows(result.tests, hypothesis="no direct effect", component="primary").p_value < 1e-9).all()


def test_an_interaction_is_detected():
    truth = MIXTURE.copy()
    truth[14] = 0.4
    result = jaxapc.fit_cdd(draw(400_000, 2, truth), **MODEL)
    assert (rows(result.tests, hypothesis="no indirect effect", component="primary").p_value < 1e-6).all()
    assert one(result.parameters, component="primary", term="x*z").significance == 1


def test_truncation_above_zero(births):
    truncated = jaxapc.fit_cdd(births, **MODEL, truncation=500)
    found, kept = rows(truncated.parameters), births[births.birth_weight >= 500]
    assert np.abs((found.estimate - MIXTURE) / found.std_error).max() < 4
    close(
        one(truncated.summary).log_likelihood,
        plain_log_likelihood(found.estimate.to_numpy(), kept, 500),
        {"rtol": 1e-11},
    )
    assert warned(jaxapc.fit_cdd(kept, **MODEL), "light-births-absent").remedies == [{"truncation": 500}]


def test_a_covariate_with_a_value_for_every_birth():
    sample = draw(60_000, 3, ages=np.random.default_rng(0).uniform(15, 45, 20_000))
    result = jaxapc.fit_cdd(sample, **MODEL)
    assert result.converged
    close(
        one(result.summary).log_likelihood,
        plain_log_likelihood(rows(result.parameters).estimate.to_numpy(), sample),
        {"rtol": 1e-11},
    )


def test_weights_are_frequencies(births, result):
    doubled = rows(jaxapc.fit_cdd(births.assign(w=4), **MODEL, weight="w").parameters)
    close((doubled.estimate - rows(result.parameters).estimate) / doubled.std_error, 0, {"atol": 1e-3})
    close(2 * doubled.std_error, rows(result.parameters).std_error, {"rtol": 1e-3})


def test_the_primary_component_is_the_larger(births, result, monkeypatch):
    starts = search._starts
    monkeypatch.setattr(search, "_starts", lambda *arguments: map(search.swapped, starts(*arguments)))
    close(
        jaxapc.fit_cdd(births, **MODEL).parameters["estimate"],
        result.parameters["estimate"],
        {"rtol": 1e-4, "atol": 1e-5},
    )


def test_lbfgs_takes_over_when_newton_stalls(births, result, monkeypatch):
    calls, climb = [], search.climb
    monkeypatch.setattr(search, "_MOST_STEPS", 3)
    monkeypatch.setattr(search, "climb", lambda *arguments: calls.append(1) or climb(*arguments))
    close(
        one(jaxapc.fit_cdd(births, **MODEL).summary).log_likelihood,
        one(result.summary).log_likelihood,
        {"rtol": 0, "atol": 1e-3},
    )
    assert calls


def test_small_samples_converge_or_are_flagged():
    samples = [draw(23_000, seed) for seed in range(10)]
    found = rows(jaxapc.fit_cdd(pd.concat(s.assign(set=i) for i, s in enumerate(samples)), **MODEL, by="set").summary)
    assert found.converged.sum() >= 9
    for sample, fit in zip(samples, found.itertuples(), strict=True):
        assert not fit.converged or fit.log_likelihood >= plain_log_likelihood(MIXTURE, sample)


def test_strata_share_their_kernels_and_fail_alone(births, result):
    before = mixture.level_sums._cache_size(), mixture.derivatives._cache_size()
    strata = births.assign(g=np.minimum(np.arange(len(births)) ** 0.5 // 70, 8))
    found = jaxapc.fit_cdd(strata, **MODEL, by="g")
    assert mixture.level_sums._cache_size() <= before[0] + 1
    assert mixture.derivatives._cache_size() == before[1]
    strata.loc[strata.g == 0, "died"] = False
    found = jaxapc.fit_cdd(strata[strata.g % 8 == 0], **MODEL, by="g")
    assert rows(found.summary).converged.tolist() == [False, True]
    warned(found, "not-fitted", stratum="g 0", which="deaths")


def test_the_bootstrap_is_seeded_and_agrees_with_the_information(births, result):
    first, short, again, other = (
        jaxapc.fit_cdd(births, **MODEL, bootstrap=n, seed=s, threads=t)
        for n, s, t in ((120, 1, 2), (40, 1, 1), (40, 1, 2), (40, 2, 1))
    )
    assert short.parameters == again.parameters
    assert (rows(short.parameters).bootstrap_std_error != rows(other.parameters).bootstrap_std_error).all()
    found = rows(first.parameters)
    close(found.bootstrap_std_error, found.std_error, {"rtol": 0.3})
    assert one(first.summary).failed_replicates == 0
    widths = [rows(r.curves, quantity="mortality").eval("conf_high - conf_low").median() for r in (first, result)]
    close(*widths, {"rtol": 0.25})
    drawn, delta = (rows(r.decomposition, covariate=40).eval("conf_high - conf_low") for r in (first, result))
    close(drawn, delta, {"rtol": 0.4})
    codes = found.set_index(["component", "part", "term"]).significance
    assert (
        codes["mixing", "logit_share", "z"],
        codes["mixing", "logit_share", "z^2"],
        codes["primary", "mortality", "x*z"],
    ) == (2, 1, 0)


def test_bias_correction_follows_efron():
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    close(np.ravel(bias_corrected(draws, np.array([0.3]), 0.95)), [0.6 - 1.96, 0.6 + 1.96], {"atol": 0.01})


def test_a_collapsed_component_is_flagged():
    rng = np.random.default_rng(0)
    result = jaxapc.fit_cdd({"birth_weight": np.append(rng.normal(3400, 450, 5000).round(), [1000] * 300)})
    assert not result.converged
    assert warned(result, "not-converged").facts["reason"].startswith("a component collapsed")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("birth_weight = birth_weight / 1000", "looks like kilograms"),
        ("birth_weight = birth_weight / 453.6", "looks like pounds"),
        ("birth_weight = birth_weight.where(age != 30, 9999)", 'missing="birth_weight=9999"'),
        ("birth_weight = birth_weight.where(age != 30, 0)", 'missing="birth_weight=0"'),
        ("age = 30", "covariate is constant"),
        ("died = died and age == 20", "too few deaths for the 12 mortality terms"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jaxapc.JaxapcError, match=message):
        jaxapc.fit_cdd(draw(20_000).eval(change, engine="python"), **MODEL)


def test_heavy_births_left_out(births):
    warned(jaxapc.fit_cdd(births[births.birth_weight <= 4000]), "heavy-births-absent", heaviest=4000)


def test_rounding_is_not_taken_for_truncation(births):
    result = jaxapc.fit_cdd({"birth_weight": (births.birth_weight / 500).round().clip(lower=1) * 500})
    assert codes(result) == ["weights-coarse"]


def test_a_channel_that_may_be_idle_has_a_percentage_from_zero():
    result = jaxapc.fit_cdd(draw(100_000, 1).assign(age=np.arange(100_000) % 2), covariate="age", event="died")
    parts = rows(result.decomposition).query("covariate == 1 and conf_low < 0 < conf_high")
    found = rows(result.channels).set_index("channel").drop("truncation")
    assert len(parts) > 4 and (found.percent_low[found.index.isin(parts.channel)] == 0).all()
    assert (found.percent_high == 100).any()


def test_a_binary_covariate_has_both_levels_and_its_observed_rates():
    births = draw(60_000, ages=[20, 35])
    births.loc[births.birth_weight < 1500, "birth_weight"] = 1100.0  # which no normal curve follows
    result = jaxapc.fit_cdd(births, **MODEL)
    grids = {grid.title: grid for grid in result._document().grids}
    assert [tuple(row[:2]) for row in grids["The two components"].rows] == [
        (f"age = {age}", component) for age in (20, 35) for component in ("Primary", "Secondary")
    ]
    observed = [row[-1] for row in grids["Fitted and observed deaths per 1,000 births"].rows]
    close(list(map(float, observed)), 1000 * births.groupby("age").died.mean(), {"atol": 0.051})
    assert f"against {observed[0]} and {observed[1]} observed" in prose(result)
    assert "do not match the observed weights" in prose(result)
    close(result.plot("mortality").axes[0].lines[-1].get_ydata(), 1000 * births.groupby("age").died.mean())
