"""Stays and rates in a user's own PyMC model."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmhmm
from pmhmm.distribution.tensors import INTERPRETED
from pmhmm.support.compat import groups_of, inference_data
from tests import oracle
from tests.chains.processes import EMISSION, MATRIX, PROCESSES, RATES

LENGTHS = [25, 15]
MEANS = 1 / (1 - np.diag(MATRIX)) - 1
VALUES = {
    "stays": np.concatenate([MATRIX.ravel(), MEANS, PROCESSES["stays"].params["dwell_alpha"]]),
    "rates": np.append(RATES + np.eye(3), 1.0),
}


def chain_of(name, x, data):
    """The transition and the start. The last number of the rates scales the times."""
    matrix = x[:9].reshape((3, 3))
    if name == "stays":
        return pmhmm.semi_markov(x[9:12], x[12:], matrix), "stationary"
    steps = pmhmm.continuous_time(matrix, x[9] * data.times, LENGTHS)
    return steps, pmhmm.stationary_distribution(matrix)


@pytest.mark.cases(slow=["python-stays", "python-rates", "JAX"])
@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize(
    "mode",
    [INTERPRETED, "NUMBA", "JAX"],
    ids=["python", "numba", "jax"],
)
def test_the_density_and_its_gradient(name, mode):
    data, x = PROCESSES[name].data(LENGTHS), pt.vector(shape=VALUES[name].shape)
    transition, initial = chain_of(name, x, data)
    emission = pm.Normal.dist(*map(np.array, EMISSION.values()))
    logp = pm.logp(pmhmm.HMM.dist(transition, emission, initial, LENGTHS), data.values[:, 0])
    if mode == "JAX":  # PyTensor 2 cannot compile an emission's generator for it outside a model
        table = np.nan_to_num(stats.norm.logpdf(data.values, *EMISSION.values()))
        logp = pmhmm.hmm_logp(table, transition, initial, LENGTHS)
    both = pytensor.function([x], [logp, pt.grad(logp, x)], mode=mode)
    value, slopes = both(VALUES[name])
    assert float(value) == pytest.approx(PROCESSES[name].model().loglik(data), abs=1e-9)
    due = oracle.finite_differences(lambda at: both(at)[0], VALUES[name])
    np.testing.assert_allclose(slopes, due, atol=1e-6)
    if mode == "JAX":  # NumPyro differentiates the value itself
        import jax

        alone = pytensor.function([x], logp, mode=mode).vm.jit_fn
        np.testing.assert_allclose(jax.grad(lambda at: alone(at)[0])(VALUES[name]), due, atol=1e-6)


@pytest.mark.slow
def test_draws_have_stays_of_the_given_lengths():
    stays, emission = pmhmm.semi_markov([30.0, 10.0]), pm.Normal.dist(np.array([0, 100.0]))
    y = pm.draw(pmhmm.HMM.dist(stays, emission, shape=20_000), random_seed=1, mode=INTERPRETED) > 50
    lengths = np.diff(np.flatnonzero(np.diff(y)))
    for own, mean in zip(sorted([lengths[::2], lengths[1::2]], key=np.mean), (10, 30), strict=True):
        assert own.mean() == pytest.approx(1 + mean, rel=0.05)
        assert own.var() == pytest.approx(mean, rel=0.25)


@pytest.mark.slow
def test_states_and_forecasts_of_a_users_model_know_how_long_a_stay_has_lasted():
    import xarray as xr

    y = np.repeat([0.0, 5.0, 0.0], [15, 22, 19])
    with pm.Model(coords={"state": [0, 1]}) as model:
        mu = pm.Gamma("mu", 2, 0.1, dims="state")
        pmhmm.HMM("y", pmhmm.semi_markov(mu), pm.Normal.dist(np.array([0, 5.0])), observed=y)
    draws = xr.Dataset({"mu": (("chain", "draw", "state"), np.full((1, 500, 2), 19.0))})
    idata = inference_data({"posterior": draws.assign_coords(chain=[0], draw=np.arange(500))})
    matrix, params = [[0.95, 0.05], [0.05, 0.95]], {"mu": [0, 5], "sigma": 1}
    same = pmhmm.FrozenHMM(matrix, "normal", params, chain=pmhmm.chains.SemiMarkov("poisson"))
    found = groups_of(pmhmm.recover_states(idata, model))["posterior"]["y_state_probabilities"]
    np.testing.assert_allclose(found[0, 0], same.smooth(y), atol=1e-10)
    ahead = groups_of(pmhmm.forecast(idata, 6, model, 1))["predictions"]["y_forecast_states"]
    due = same.forecast(y, 6).state_probabilities[:, 1]
    assert due[-1] > 0.6
    np.testing.assert_allclose(ahead.mean(("chain", "draw")), due, atol=0.08)


@pytest.mark.slow
def test_uneven_times_are_refused_unless_the_transitions_know_them():
    y, emission = (
        pmhmm.datasets.load("airquality")["ozone"].dropna(),
        pm.Normal.dist(np.arange(3.0)),
    )
    with pm.Model():
        pmhmm.HMM("a", pmhmm.continuous_time(RATES, y.index), emission, "uniform", observed=y)
        with pytest.raises(ValueError, match="continuous_time"):
            pmhmm.HMM("b", MATRIX, emission, observed=pmhmm.Observations(y, times=y.index))


@pytest.mark.slow
def test_a_row_of_zero_jumps_is_never_left():
    stays, y = pmhmm.semi_markov([3.0, 1.0], jumps=np.array([[0, 1.0], [0, 0]])), np.arange(6.0)
    chain, params = pmhmm.chains.SemiMarkov("poisson"), {"mu": [0, 4], "sigma": 1}
    same = pmhmm.FrozenHMM([[0.75, 0.25], [0, 1]], "normal", params, [1, 0], chain=chain)
    table = pm.logp(pm.Normal.dist(np.array([0, 4.0])), y[:, None])
    found = pmhmm.hmm_logp(table, stays, np.array([1.0, 0])).eval(mode=INTERPRETED)
    assert found == pytest.approx(same.loglik(y))


@pytest.mark.slow
def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="other lengths"):
        pmhmm.hmm_logp(
            np.zeros((4, 3)), pmhmm.continuous_time(RATES, [0, 1, 0, 2], [2, 2]), "uniform"
        )
    with pytest.raises(ValueError, match="alpha has shape"):
        pmhmm.semi_markov(MEANS, alpha=[1.0, 2.0])
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        pmhmm.semi_markov(MEANS, jumps=np.ones((3, 2)))
    with pytest.raises(ValueError, match="2 or more states"):
        pmhmm.semi_markov(3.0)
    with pytest.raises(ValueError, match="out of order"):
        pmhmm.continuous_time(RATES, [0, 1, 0, 2])
    with pytest.raises(ValueError, match="lengths sums to 3"):
        pmhmm.continuous_time(RATES, [0, 1, 0, 2], [2, 1])
