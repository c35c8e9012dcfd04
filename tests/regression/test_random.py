"""Random intercepts, against sums over a fine grid and a closed form."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import pmhmm
from pmhmm.engine.objective import CompiledHMM
from pmhmm.engine.optimisers import coordinates_without
from pmhmm.engine.random_effects import IntegratedDensity
from pmhmm.inference.frozen import Definition, frozen
from pmhmm.model.description import Description
from pmhmm.model.regression import Effects
from pmhmm.model.structure import Estimate
from tests import oracle
from tests.regression.cases import MODELS, herd

MEANS, LEAVE = np.array([0.0, 3.0]), np.array([-2.0, -1.5])


def given(y, formula, sds):
    description = Description.from_arguments("markov", "stationary", None, None, 2, formula)
    problem = description.problem(y, "normal", None)
    structure, (a, b) = description.at(problem, 2), expit(LEAVE)
    effects = Effects({name: np.array(sd) for name, sd in sds.items()}, {})
    params = {"mu": MEANS, "sigma": np.array([0.5, 0.5])}
    estimate = Estimate(np.array([[1 - a, a], [b, 1 - b]]), np.ones(2), params, None, effects)
    return frozen(Definition.of(problem, structure.conformed(estimate)))


def on_grid(y, means, leave):
    """The log-likelihood and the last step's probability of state 1, for rows of parameters."""
    a, b = expit(leave).T
    p, total = a / (a + b), 0.0
    for t, value in enumerate(y):
        p = p * (1 - b) + (1 - p) * a if t else p
        low, high = np.nan_to_num(stats.norm.logpdf(value, means, 0.5)).T
        step = np.logaddexp(np.log1p(-p) + low, np.log(p) + high)
        p, total = np.exp(np.log(p) + high - step), total + step
    return total, p


@pytest.mark.parametrize("kind", ["shared", "own", "moves"])
@pytest.mark.slow
def test_the_integral_equals_a_fine_grid_where_there_are_several_modes(kind):
    rng = np.random.default_rng(0)
    # The first two stay at one level, which either state could explain.
    levels = [[1.4] * 30, [1.7] * 12, [0.5] * 8 + [3.2] * 9 + [np.nan, 0.5], [2.0], [-1, 2] * 5]
    y = [np.array(own) + rng.normal(0, 0.5, len(own)) for own in levels]
    axis = np.linspace(-7, 7, 2001 if kind == "shared" else 351)
    z = (
        np.column_stack([axis] * 2)
        if kind == "shared"
        else np.dstack(np.meshgrid(axis, axis)).reshape(-1, 2)
    )
    log_weights = -0.5 * (z[:, : 1 if kind == "shared" else 2] ** 2).sum(axis=1)
    log_weights -= logsumexp(log_weights)
    model, means, leave = {
        "shared": (
            given(y, "mu ~ shared(1 | sequence)", {"mu_shared_sd": 1.5}),
            MEANS + 1.5 * z,
            LEAVE,
        ),
        "own": (
            given(y, "mu ~ (1 | sequence)", {"mu_sd": [1.0, 1.5]}),
            MEANS + [1.0, 1.5] * z,
            LEAVE,
        ),
        "moves": (
            given(y, "transition ~ (1 | sequence)", {"transition_sd": [[0, 1.0], [1.5, 0]]}),
            MEANS,
            LEAVE + [1.0, 1.5] * z,
        ),
    }[kind]
    for own in y:
        logs, last = on_grid(own, means, leave)
        value = logsumexp(logs + log_weights)
        assert model.loglik(own) == pytest.approx(value, abs=0.005)
        assert model.smooth(own)[-1, 1] == pytest.approx(
            np.exp(logs + log_weights - value) @ last, abs=0.005
        )
    assert model.loglik(y) == pytest.approx(sum(map(model.loglik, y)), abs=1e-3)


def test_a_level_that_either_state_could_explain_has_two_modes():
    y = [1.4 + np.resize([-0.5, 0.5], 30)] * 2
    model = given(y, "mu ~ shared(1 | sequence)", {"mu_shared_sd": 1.5})
    modes = model._integral(model._problem(y)).modes
    np.testing.assert_allclose(1.5 * modes.centre[:, 0, 0], 1.4 - MEANS, atol=0.02)


def test_one_state_is_the_analysis_of_variance():
    rng, (count, n) = np.random.default_rng(1), (12, 9)
    y = 2 + rng.normal(0, 1.5, (count, 1)) + rng.normal(size=(count, n))
    data = pmhmm.Observations(y.ravel(), np.repeat(list("abcdefghijkl"), n))
    fit = pmhmm.fit(data, 1, formula="mu ~ (1 | sequence)", random_seed=0)
    within, of_means = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var()
    between = of_means - within / n
    loglik = stats.multivariate_normal.logpdf(
        y, np.full(n, y.mean()), between + within * np.eye(n)
    ).sum()
    assert (fit.loglik, fit.n_params, fit.notes) == (pytest.approx(loglik, abs=1e-3), 3, ())
    variance = 2 * (of_means**2 / count + (within / n) ** 2 / (count * (n - 1)))
    expected = [
        [y.mean(), np.sqrt(of_means / count)],
        [between**0.5, np.sqrt(variance / between) / 2],
    ]
    np.testing.assert_allclose(fit.coefficients[["estimate", "se"]], expected, rtol=0.01)
    own = fit.random_effects.loc["mu", 0]
    assert list(own.index) == list("abcdefghijkl")
    np.testing.assert_allclose(
        own["estimate"], between / of_means * (y.mean(axis=1) - y.mean()), atol=0.01
    )
    np.testing.assert_allclose(own["se"], np.sqrt(between * within / n / of_means), rtol=0.01)


@pytest.mark.parametrize("name", ["random", "random moves", "random deviations"])
def test_the_integrals_gradient_is_right_away_from_its_nodes(name):
    problem, structure, point = MODELS[name].model_for(pmhmm.Prior())
    coordinates = coordinates_without(
        problem, structure, point, [each.offsets for each in structure.intercepts]
    )
    density = IntegratedDensity(CompiledHMM(problem, structure, integrated=True), coordinates)
    x = coordinates.origin
    assert density.adapt(x, point[density.offsets.at][None], True) == pytest.approx(density(x)[0])
    expected = oracle.finite_differences(lambda at: density(at)[0], x + 0.03, 1e-5)
    np.testing.assert_allclose(density(x + 0.03)[1], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_sequences_that_do_not_differ_put_the_sd_on_the_boundary():
    y = herd(1, 150, 0)[0] * 4
    fit = pmhmm.fit(y, 2, formula="mu ~ shared(1 | sequence)", random_seed=0)
    assert fit.loglik == pytest.approx(pmhmm.fit(y, 2, random_seed=0).loglik, abs=2e-3)
    assert fit.converged
    assert list(fit.coefficients["se"].isna()) == [False, False, True]
    assert "no standard error: mu_shared_sd" in repr(fit.coefficients)


@pytest.mark.slow
def test_offsets_larger_than_the_states_distance_are_found():
    y, _ = herd(10, 80, 2, sds=(0, 0))
    levels = np.random.default_rng(0).normal(0, 8, 10)
    fit = pmhmm.fit(
        list(y + levels[:, None]), 2, formula="mu ~ shared(1 | sequence)", random_seed=0
    )
    assert np.diff(fit.model.params["mu"])[0] == pytest.approx(5, abs=0.25)
    np.testing.assert_allclose(fit.random_effects["estimate"], levels - levels.mean(), atol=0.4)


@pytest.mark.exhaustive
def test_pilot_whales_reach_hmmtmbs_maximum(read):
    dives = read("pilot_whales")
    data = pmhmm.Observations(np.log(dives["dive.depth"]), dives["ID"])
    fit = pmhmm.fit(data, 2, formula="mu ~ (1 | sequence)", random_seed=0)
    # Its value is Laplace's approximation, at one mode for each whale.
    assert (-2165.046 < fit.loglik < -2164.5, fit.n_params) == (True, 8)
    sds = fit.coefficients.xs("sd(1 | sequence)", level="term")["estimate"]
    np.testing.assert_allclose(sds, [0.215, 1.439], rtol=0.02)


def test_a_state_whose_sd_is_fixed_at_0_has_no_intercept():
    rng = np.random.default_rng(0)
    on = np.arange(40) // 10 % 2
    y = [rng.normal(on * level) for level in rng.normal(30, 2, 6)]
    given = {"formula": "mu ~ (1 | sequence)", "n_starts": 2, "random_seed": 1}
    fit = pmhmm.fit(y, 2, fixed={"mu_sd": [0, None], "mu": [0, None]}, **given)
    p, matrix = fit.model.params, fit.model.transition
    sd = fit.summary()["estimate"].filter(like="mu_sd").max()
    # The states are far apart, so each sequence's "on" values are one normal vector.
    cov = p["sigma"][1] ** 2 * np.eye(20) + sd**2
    due = sum(
        stats.multivariate_normal.logpdf(own[on == 1], np.full(20, p["mu"][1]), cov)
        + stats.norm.logpdf(own[on == 0], 0, p["sigma"][0]).sum()
        + np.log(fit.model.initial[0] * matrix[on[:-1], on[1:]].prod())
        for own in y
    )
    assert (fit.n_params, fit.loglik) == (6, pytest.approx(due, abs=0.01))
