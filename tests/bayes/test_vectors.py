"""The evidence of normal vectors, whose spare states are empty."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import multigammaln

import pmhmm
from pmhmm.emissions import MvNormal

HYPER = {"alpha": 1.5, "beta": 0.7, "mean": 0.3, "kappa": 0.05}


def conjugate_evidence(y):
    """Of one state, where each variance is InverseGamma(alpha, beta)."""
    (n, size), kappa, offset = y.shape, HYPER["kappa"], y.mean(axis=0) - HYPER["mean"]
    freedom, scale = 2 * HYPER["alpha"] + size - 1, 2 * HYPER["beta"] * np.eye(size)
    squares = n * np.cov(y.T, ddof=0) + kappa * n / (kappa + n) * np.outer(offset, offset)
    gammas = multigammaln((freedom + n) / 2, size) - multigammaln(freedom / 2, size)
    before, after = (np.linalg.slogdet(m)[1] for m in (scale, scale + squares))
    widths = size * np.log(kappa / (kappa + n)) + freedom * before - (freedom + n) * after
    return gammas + (widths - n * size * np.log(np.pi)) / 2


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_one_state_has_its_closed_form(covariance):
    y = stats.multivariate_t([1, -2, 0], np.eye(3) + 2, df=9).rvs(12, random_state=1)
    parts = [y] if covariance == "full" else np.hsplit(y, 3)
    prior = pmhmm.Prior(emission=HYPER)
    found = pmhmm.order.evidence(y, [1], MvNormal(covariance), False, prior=prior, random_seed=1)
    due = sum(map(conjugate_evidence, parts))
    assert found.estimates[1].log_evidence == pytest.approx(due, abs=0.05)


@pytest.mark.slow
def test_a_spare_state_costs_the_chance_that_it_is_never_entered():
    rng = np.random.default_rng(0)
    states = ((rng.random(2000) < 0.05) * rng.integers(1, 3, 2000)).cumsum() % 3
    y = rng.normal(size=(2000, 5)) + rng.normal(0, 2, (3, 5))[states]
    found = pmhmm.order.evidence(y, [3, 4], "mvnormal", False, random_seed=1)
    # Any of four states can be the empty one. The prior gives each other 6 imagined steps.
    never = np.log(4) + np.log(6 / (6 + np.bincount(states))).sum()
    gap = found.estimates[4].log_evidence - found.estimates[3].log_evidence
    assert never - 0.3 < gap < never + 0.8
