"""The evidence where there are too many labellings to visit."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln, logsumexp

import pmhmm
from pmhmm import Prior
from tests.bayes.models import as_draws, poisson_model
from tests.bayes.test_constrained import dirichlet

SLOW = pytest.mark.slow


def found(y, k, alpha, beta):
    prior = Prior(4, 1, {"alpha": alpha, "beta": beta})
    result = pmhmm.order.evidence(
        y, [k], "poisson", False, prior=prior, initial="uniform", random_seed=1
    )
    assert result.n_states == k, result
    return result.estimates[k].log_evidence


def from_the_prior(k, count, rng):
    rows = rng.gamma(1 + 3 * np.eye(k), size=(count, k, k))
    return rows / rows.sum(axis=2, keepdims=True), rng.gamma(1, 2, (count, k))


@pytest.mark.cases(slow=["9"])
@pytest.mark.parametrize("k", [9, pytest.param(20, marks=SLOW)])
def test_states_that_are_far_apart_leave_one_path_for_each_labelling(k):
    rng, alpha, beta = np.random.default_rng(0), 1.0, 1e-4
    path = np.repeat(rng.permutation(np.tile(range(k), 2)), 4)
    y, member = rng.poisson((12.0 * (path + 1)) ** 2), np.eye(k)[path]
    shape, rate = alpha + y @ member, beta + member.sum(axis=0)
    exact = (alpha * np.log(beta) + gammaln(shape) - shape * np.log(rate)).sum()
    moves = zip(member[:-1].T @ member[1:], 1 + 3 * np.eye(k), strict=True)
    exact += sum(dirichlet(*row) for row in moves) + gammaln(k + 1) - np.log(k)
    assert found(y, k, alpha, beta) == pytest.approx(exact - gammaln(y + 1).sum(), abs=0.15)


@pytest.mark.exhaustive
@pytest.mark.parametrize("k", [10, 14])
def test_states_that_partly_overlap_equal_a_mean_over_the_prior(k):
    y, rng, logs = np.array([0, 0, 1, 7, 9, 8, 0]), np.random.default_rng(0), []
    for _ in range(10):
        (rows, mu), forward = from_the_prior(k, 20_000, rng), np.full((20_000, k), 1 / k)
        for value in y:
            forward = np.einsum("di,dij->dj", forward * stats.poisson.pmf(value, mu), rows)
        logs.append(np.log(forward.sum(axis=1).mean()))
    assert found(y, k, 1, 0.5) == pytest.approx(logsumexp(logs) - np.log(10), abs=0.15)


@pytest.mark.exhaustive
def test_twenty_states_of_a_users_model_that_overlap_fully():
    rows, mu = from_the_prior(20, 6000, np.random.default_rng(0))
    model = poisson_model(np.full(2, np.nan), 20)
    evidence = pmhmm.marginal_likelihood(as_draws(P=rows, mu=mu), model, random_seed=1)
    assert abs(evidence.log_evidence) < 3 * evidence.se < 0.75
