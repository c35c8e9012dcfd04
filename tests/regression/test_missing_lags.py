"""Every observed value is scored, whether or not its lags were seen."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import pmhmm
from pmhmm.emissions import Autoregressive, LogLink, Normal
from tests.oracle import persistent

STICKY = [[0.9, 0.1], [0.1, 0.9]]


def exact_loglik(y, mean, sigma, rho):
    """That of a stationary normal autoregression, from the covariance matrix of its values."""
    weights = [1.0]
    for _ in range(500):
        weights.append(sum(r * w for r, w in zip(rho, weights[::-1], strict=False)))
    covariances = sigma**2 * np.correlate(weights, weights, "full")[500 : 500 + len(y)]
    seen = ~np.isnan(y)
    matrix = linalg.toeplitz(covariances)[np.ix_(seen, seen)]
    return stats.multivariate_normal(np.full(seen.sum(), mean), matrix).logpdf(y[seen])


def one_state(mean, sigma, rho, deviations):
    params = {"mu": mean if deviations else mean * (1 - sum(rho)), "sigma": sigma, "rho": [rho]}
    return pmhmm.FrozenHMM([[1]], Autoregressive(Normal(), len(rho), deviations=deviations), params)


@pytest.mark.parametrize("deviations", [False, True])
@pytest.mark.parametrize(("rho", "tolerance"), [([0.8], 1e-8), ([-0.5], 1e-8), ([0.5, 0.3], 0.02)])
def test_one_normal_state_has_the_likelihood_of_its_observed_values(rho, tolerance, deviations):
    model = one_state(3.0, 0.7, rho, deviations)
    y = model.simulate(200, random_seed=1)[0]
    y[np.random.default_rng(1).random(200) < 0.3] = np.nan
    assert model.loglik(y) == pytest.approx(exact_loglik(y, 3.0, 0.7, rho), rel=tolerance)


@pytest.mark.parametrize("deviations", [False, True])
def test_a_value_between_gaps_tells_its_state(deviations):
    family = Autoregressive(Normal(), deviations=deviations)
    params = {"mu": [0, 10 if deviations else 5], "sigma": 1, "rho": [0.5, 0.5]}
    y = np.array([0, 0.3, -0.2, np.nan, 10.1, np.nan, 0.2])
    assert pmhmm.FrozenHMM(STICKY, family, params).viterbi(y)[[2, 4, 6]].tolist() == [0, 1, 0]


@pytest.mark.parametrize("deviations", [False, True])
def test_the_density_after_a_gap_is_proper(deviations):
    family = Autoregressive(LogLink("poisson"), 2, deviations=deviations)
    model = pmhmm.FrozenHMM(STICKY, family, {"mu": [0.2, 1], "rho": [[0.3, 0.1], [0.2, 0.2]]})
    past = [2, np.nan, 5, np.nan]
    total = sum(np.exp(model.loglik(np.array([*past, y]))) for y in range(80))
    assert total == pytest.approx(np.exp(model.loglik(np.array(past))))


def test_a_lag_gains_nothing_on_white_noise_with_gaps():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(1000) < 0.1, np.nan, rng.normal(size=1000))
    plain, lagged = (pmhmm.fit(y, 1, family) for family in (Normal(), Autoregressive(Normal())))
    assert lagged.n_obs == plain.n_obs
    assert 0 <= lagged.loglik - plain.loglik < 3
    conditional = pmhmm.fit(y, 1, Autoregressive(Normal(), given=1))
    assert conditional.n_obs == np.isfinite(y[1:] + y[:-1]).sum()


@pytest.mark.slow
def test_scattered_gaps_draw_no_third_state():
    rng = np.random.default_rng(0)
    noise = one_state(0.0, 1.0, [0.5], True).simulate(600, random_seed=rng)[0]
    z = persistent(600, rng)
    y = pd.Series(10 * z + noise).mask(rng.random(600) < 0.3)
    found = pmhmm.select_order(y, range(1, 4), methods=["rivals"], random_seed=1, progressbar=False)
    assert found.recommended == 2
    assert (found.recommended_fit.viterbi() == z)[y.notna()].all()


def test_lags_need_equal_steps():
    data = pmhmm.Observations(np.sin(np.arange(50.0)), times=np.arange(50.0) ** 1.1)
    with pytest.raises(ValueError, match="continuous"):
        pmhmm.fit(data, 2, Autoregressive(Normal()), chain="continuous")


def test_an_explosive_forecast_is_refused():
    model, y = one_state(0.0, 1.0, [1.2], False), np.array([1.0, 2.0])
    assert model.forecast(y, 2, random_seed=1).mean == pytest.approx([2.4, 2.88], abs=0.1)
    with pytest.raises(ValueError, match="explosive"):
        model.forecast(y, 200)
