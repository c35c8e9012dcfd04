"""Phases that share an emission. What all richer chains must do is in test_processes.py."""

import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import pmhmm
from pmhmm.chains import Phases
from pmhmm.emissions import Autoregressive
from pmhmm.engine.coordinates import Coordinates
from pmhmm.engine.objective import CompiledHMM, CompiledObjective
from pmhmm.inference.frozen import definition_of
from pmhmm.model.description import Description
from pmhmm.support.compat import groups_of
from tests import oracle
from tests.chains.processes import EMISSION, PHASES


def test_lags_of_the_deviations_remember_the_state_and_not_the_phase():
    family, chain = Autoregressive(shared=True, deviations=True, given=1), Phases([1])
    model = pmhmm.FrozenHMM(PHASES, family, EMISSION | {"rho": 0.6}, chain=chain)
    y, (mu, sigma) = np.array([0.3, 1.4, 2.8, 3.1, 0.2]), map(np.array, EMISSION.values())
    hidden = np.array(list(itertools.product(range(4), repeat=5)))
    s = np.array([0, 1, 2, 1])[hidden]
    moves = oracle.stationary(PHASES)[hidden[:, 0]] * PHASES[hidden[:, :-1], hidden[:, 1:]].prod(1)
    means = mu[s[:, 1:]] + 0.6 * (y[:-1] - mu[s[:, :-1]])
    logs = np.log(moves) + stats.norm.logpdf(y[1:], means, sigma[s[:, 1:]]).sum(axis=1)
    assert model.loglik(y) == pytest.approx(logsumexp(logs))
    smoothed = np.einsum("p,ptk->tk", np.exp(logs - logsumexp(logs)), np.eye(3)[s])
    np.testing.assert_allclose(model.smooth(y), smoothed, atol=1e-12)
    assert model.viterbi(y).tolist() == s[logs.argmax()].tolist()

    description = Description.from_arguments(chain, "stationary", None, None, 3)
    problem = description.problem(y, family, None)
    structure = description.at(problem, 3)
    coordinates = Coordinates(problem, structure, structure.point(definition_of(model).estimate))
    density, x = CompiledObjective(CompiledHMM(problem, structure), coordinates), coordinates.origin
    assert density(x)[0] == pytest.approx(logsumexp(logs))
    slopes = oracle.finite_differences(lambda at: density(at)[0], x)
    np.testing.assert_allclose(density(x)[1], slopes, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"chain": Phases([2])}, "names state 2"),
        ({"chain": Phases([0]), "forbidden": [(0, 1)]}, "none can be forbidden"),
    ],
)
def test_what_has_no_meaning_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pmhmm.fit([[1.0, 2, 3, 5], [2, 7, 1]], 2, **arguments)


@pytest.mark.slow
def test_draws_give_the_users_states_and_a_doubtful_evidence():
    params = {"phase_transition": [[0.7, 0.02, 0.28], [0.1, 0.88, 0.02], [0.02, 0.28, 0.7]]}
    model = pmhmm.FrozenHMM(params, "normal", {"mu": [0, 8], "sigma": 1}, chain=Phases([0]))
    y, states = model.simulate(400, 1)
    quick = {"draws": 200, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
    idata = pmhmm.sample(y, 2, chain=Phases([0]), fixed={"mu": [0, 8]}, **quick)
    drawn = groups_of(pmhmm.recover_states(idata.isel(draw=slice(5)), random_seed=1))["posterior"]
    assert (drawn["y_states"].values == states).mean() > 0.99
    assert "tell some phases apart" in repr(pmhmm.marginal_likelihood(idata, random_seed=1))


@pytest.mark.slow
@pytest.mark.parametrize("again", [[0], [0, 1]])
def test_the_evidence_counts_the_orders_of_the_phases(again):
    """With nothing observed it is 1."""
    prior = pmhmm.Prior(emission={"alpha": 2, "beta": 0.5})
    quiet = {"random_seed": 1, "progressbar": False}
    idata = pmhmm.sample(np.full(3, np.nan), 2, "poisson", prior, chain=Phases(again), **quiet)
    evidence = pmhmm.marginal_likelihood(idata, random_seed=1)
    assert evidence.reliable, evidence
    assert evidence.log_evidence == pytest.approx(0, abs=0.15)
