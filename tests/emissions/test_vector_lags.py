"""A vector autoregression in each state, against enumeration and least squares."""

import numpy as np
import pytest
from scipy import stats

import pmhmm
from pmhmm.emissions import Autoregressive
from tests import oracle

RHO = np.array([[[0.5, 0.3], [-0.4, 0.2]], [[0.1, 0.0], [0.7, -0.3]]])
PARAMS = {
    "mu": np.array([[0, 1], [4, -2.0]]),
    "cov": np.array([np.eye(2), [[2, 0.6], [0.6, 1]]]),
    "rho": RHO[..., None],
}
TRANSITION = np.array([[0.9, 0.1], [0.2, 0.8]])
MODEL = pmhmm.FrozenHMM(TRANSITION, Autoregressive("mvnormal", 1, full=True, given=1), PARAMS)


def test_the_likelihood_equals_enumeration():
    y = np.random.default_rng(1).normal(1, 2, (6, 2))
    means = PARAMS["mu"] + np.einsum("kij,tj->tki", RHO, y[:-1])
    logs = [
        [stats.multivariate_normal.logpdf(y[t + 1], means[t, k], PARAMS["cov"][k]) for k in (0, 1)]
        for t in range(5)
    ]
    assert MODEL.loglik(y) == pytest.approx(
        oracle.enumerated(np.array(logs), TRANSITION, MODEL.initial, [5])[0]
    )


def test_one_state_is_least_squares_in_any_units_and_forecasts_by_its_recursion():
    y = MODEL.simulate(300, random_seed=2)[0] * [1, 1000]
    design = np.column_stack([np.ones(298), y[1:-1], y[:-2]])
    beta = np.linalg.lstsq(design, y[2:], rcond=None)[0]
    residuals = y[2:] - design @ beta
    fit = pmhmm.fit(y, 1, Autoregressive("mvnormal", 2, full=True, given=2))
    expected = stats.multivariate_normal.logpdf(residuals, cov=residuals.T @ residuals / 298).sum()
    assert (fit.loglik, fit.n_params) == (pytest.approx(expected, abs=1e-5), 13)
    path = [y[-2], y[-1]]
    for _ in range(4):
        path.append(np.concatenate([[1], path[-1], path[-2]]) @ beta)
    ahead = fit.forecast(steps=4, draws=20_000, random_seed=1).mean
    assert np.all(np.abs(ahead - path[2:]) < 0.04 * y.std(axis=0))


def test_one_state_equals_the_var_of_statsmodels(read):
    y = read("fedfunds")[["fedfunds", "ogap", "inf"]].dropna()
    fit = pmhmm.fit(y, 1, Autoregressive("mvnormal", 2, full=True, given=2))
    assert fit.loglik == pytest.approx(-723.889835, abs=1e-5)  # VAR(y).fit(2).llf


def test_two_states_are_recovered_from_values_with_gaps():
    y = MODEL.simulate(3000, random_seed=3)[0]
    y[::50, 0] = y[7::90] = np.nan
    fit = pmhmm.fit(y, 2, Autoregressive("mvnormal", 1, full=True), random_seed=1)
    np.testing.assert_allclose(fit.model.params["rho"][..., 0], RHO, atol=0.08)


@pytest.mark.slow
def test_columns_that_follow_each_other_are_not_taken_for_states():
    turn = 0.93 * np.array([[np.cos(1.3), -np.sin(1.3)], [np.sin(1.3), np.cos(1.3)]])
    params = {"mu": [[0, 0]], "cov": [np.eye(2)], "rho": turn[None, ..., None]}
    y = pmhmm.FrozenHMM([[1]], MODEL.emission, params).simulate(800, random_seed=4)[0]
    selection = pmhmm.select_order(
        y, range(1, 5), "mvnormal", methods=["rivals", "bic"], random_seed=1
    )
    assert selection.choices["bic"] > 2
    assert selection.recommended == 1


def test_by_default_the_likelihood_of_sequences_is_the_sum_of_their_own():
    model = pmhmm.FrozenHMM(TRANSITION, Autoregressive("mvnormal", 1, full=True), PARAMS)
    a, b = np.random.default_rng(5).normal([[[0]], [[9]]], 1, (2, 10, 2))
    a[4, 0] = np.nan
    assert model.loglik([a, b]) == pytest.approx(model.loglik(a) + model.loglik(b))
