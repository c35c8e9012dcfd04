"""Maxima that R packages reach on public data, by the default search."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pmhmm
from pmhmm import chains
from tests import oracle

pytestmark = pytest.mark.slow


def test_the_muskox_stays_of_lama(read):
    fit = pmhmm.fit(read("muskox")["step"][:1000], 3, "gamma", chain="semi_markov", random_seed=5)
    assert (fit.loglik, fit.n_params) == (pytest.approx(-4654.764, abs=0.002), 15)
    np.testing.assert_allclose(fit.model.sojourn_times, [3.545, 3.660, 6.542], atol=0.005)


def test_the_heart_transplants_of_msm(read):
    table, allowed = read("cav"), np.eye(4, dtype=bool)
    moves = [0, 0, 1, 1, 2], [1, 3, 2, 3, 3]
    allowed[moves] = True
    readings = [[None, None, 0, 0], [None, None, None, 0], [0, None, None, 0], [0, 0, 0, 1]]
    data = pmhmm.Observations(table["state"], table["PTNUM"], times=table["years"])
    settings = {"chain": "continuous", "forbidden": ~allowed, "fixed": {"p": readings}}
    fit = pmhmm.fit(data, 4, "categorical", [1, 0, 0, 0], random_seed=5, **settings)
    assert (fit.loglik, fit.n_params) == (pytest.approx(-1986.9966, abs=0.001), 9)
    rates = [0.09857, 0.04674, 0.20126, 0.06214, 0.36715]
    np.testing.assert_allclose(fit.chain_params["rates"][moves], rates, atol=2e-5)


def _beta(p, name):
    return stats.beta(p[f"{name}_alpha"], p[f"{name}_beta"])


def _gamma(p, name):
    mu, sigma = p[f"{name}_mu"], p[f"{name}_sigma"]
    return stats.gamma(mu**2 / sigma**2, scale=sigma**2 / mu)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("n", "loglik", "n_params"),
    [(1, -18510.401, 72), (2, -18481.292, 85), (3, -18445.144, 98), (4, -18438.120, 111)],
)
def test_the_pilot_whales_of_momentuhmm(read, n, loglik, n_params):
    """The search finds higher maxima than the published ones, so SciPy confirms their values."""
    table = read("pilot_whales")
    kinds = ["weibull", "gamma", "gamma", "beta", "von_mises", "poisson", *["categorical"] * 5]
    emission, fixed = dict(zip(table.columns[1:], kinds, strict=True)), {"breath.headchange_mu": 0}
    data = pmhmm.Observations(table, groups="ID")
    fit = pmhmm.fit(data, 4, emission, chain=chains.Classes(n), fixed=fixed, random_seed=5)
    assert fit.converged
    assert (fit.loglik > loglik - 0.01, fit.n_params) == (True, n_params)
    p = fit.model.params
    densities = [
        stats.weibull_min(p["dive.dur_alpha"], scale=p["dive.dur_beta"]).logpdf,
        _gamma(p, "dive.depth").logpdf,
        _gamma(p, "GR.speed2").logpdf,
        _beta(p, "dive.pitchvar2").logpdf,
        stats.vonmises(p["breath.headchange_kappa"]).logpdf,
        stats.poisson(p["GR.size_mu"]).logpmf,
        *(stats.bernoulli(p[f"{name}_p"][:, 1]).logpmf for name in table.columns[7:]),
    ]
    columns = table.to_numpy()[:, 1:, None].astype(float).swapaxes(0, 1)
    logs = sum(np.where(np.isnan(y), 0, f(y)) for f, y in zip(densities, columns, strict=True))
    each = [
        [
            oracle.in_logs(logs[rows], m, oracle.stationary(m).clip(0))[0]
            for m in fit.chain_params["class_transition"]
        ]
        for rows in table.groupby("ID").indices.values()
    ]
    total = logsumexp(each, b=fit.chain_params["class_shares"], axis=1).sum()
    assert fit.loglik == pytest.approx(total, abs=1e-5)
