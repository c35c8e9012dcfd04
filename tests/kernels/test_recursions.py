import numba
import numpy as np
import pytest
from hypothesis import given
from scipy import stats

from pmhmm._compiled.kernels import chains, simd
from pmhmm._compiled.kernels.trellis import Trellis
from tests import oracle


@given(oracle.small_problems())
def test_value_smoother_and_viterbi_equal_enumeration(problem):
    trellis, (value, smoothed) = Trellis(*problem), oracle.enumerated(*problem)
    ours, *gradients = trellis.gradients()
    assert ours == pytest.approx(value, rel=1e-12, abs=1e-10)
    assert trellis.one_step_terms().sum() == pytest.approx(value, rel=1e-12, abs=1e-10)
    assert all(np.isfinite(gradient).all() for gradient in gradients)
    if smoothed is None:
        with pytest.raises(ValueError, match="impossible"):
            trellis.smoothed()
        return
    np.testing.assert_allclose(trellis.smoothed(), smoothed, atol=1e-10)
    paths, logs = oracle.every_path(*problem)
    path, best = trellis.viterbi()
    assert best == pytest.approx(logs.max(), abs=1e-9)
    assert logs[(paths == path).all(axis=1)][0] == pytest.approx(best, abs=1e-9)


@given(oracle.small_problems(zeros=False))
def test_three_gradients_equal_finite_differences(problem):
    for position, gradient in enumerate(Trellis(*problem).gradients()[1:]):

        def value(x, position=position):
            return Trellis(*problem[:position], x, *problem[position + 1 :]).loglik()

        expected = oracle.finite_differences(value, problem[position])
        np.testing.assert_allclose(gradient.reshape(expected.shape), expected, rtol=1e-5, atol=1e-7)


@given(oracle.small_problems(zeros=False))
def test_filter_and_left_out_terms_equal_enumeration(problem):
    logs, *chain = problem
    trellis, t = Trellis(*problem), len(logs) // 2
    later_hidden, only_hidden = logs * (np.arange(len(logs)) <= t)[:, None], logs.copy()
    only_hidden[t] = 0
    filtered = oracle.enumerated(later_hidden, *chain)[1][t]
    np.testing.assert_allclose(np.exp(trellis.log_filtered()[t]), filtered, atol=1e-12)
    difference = oracle.enumerated(*problem)[0] - oracle.enumerated(only_hidden, *chain)[0]
    assert trellis.left_out_terms()[t] == pytest.approx(difference, abs=1e-10)


def test_sampled_paths_have_their_enumerated_probabilities():
    rng = np.random.default_rng(0)
    problem = (
        rng.normal(size=(4, 2)),
        rng.dirichlet([2, 2], (4, 2)),
        rng.dirichlet([2, 2], 2),
        [3, 1],
    )
    _, logs = oracle.every_path(*problem)
    drawn = np.bincount(Trellis(*problem).sample(40_000, rng) @ [8, 4, 2, 1], minlength=16)
    assert stats.chisquare(drawn, 40_000 * np.exp(logs) / np.exp(logs).sum()).pvalue > 0.001


CHAINS = {
    "dense": ([[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5]),
    "wide state out of reach at first": ([[0.99, 0.01], [0.2, 0.8]], [1.0, 0.0]),
    "wide state never reached": ([[1.0, 0.0], [0.2, 0.8]], [1.0, 0.0]),
    "wide state never entered again": ([[1.0, 0.0], [0.5, 0.5]], [0.5, 0.5]),
    "barely connected": ([[1 - 1e-39, 1e-39], [1e-39, 1 - 1e-39]], [1 - 1e-39, 1e-39]),
}


@pytest.mark.parametrize("position", [0, 1000, -1])
@pytest.mark.parametrize("chain", CHAINS)
def test_an_outlier_is_exact(chain, position):
    rng = np.random.default_rng(1)
    y = rng.normal(size=2000)
    y[position] = 500
    logs = stats.norm.logpdf(y[:, None], 0, [1, 5])
    trellis, (value, smoothed) = (
        Trellis(logs, *CHAINS[chain], [2000]),
        oracle.in_logs(logs, *CHAINS[chain]),
    )
    ours, weights, d_transition, d_initial = trellis.gradients()
    assert ours == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(weights, smoothed, atol=1e-7)
    assert (d_transition * CHAINS[chain][0]).sum() == pytest.approx(1999)
    np.testing.assert_allclose(d_initial[0] * CHAINS[chain][1], smoothed[0], atol=1e-7)
    assert np.abs(trellis.sample(400, rng).mean(axis=0) - smoothed[:, 1]).max() < 0.13


@pytest.mark.parametrize("n_states", [2, 4, 7, 8, 19])
def test_a_long_sharp_series_is_exact_on_the_fast_path(n_states):
    rng = np.random.default_rng(n_states)
    logs = stats.norm.logpdf(
        rng.normal(0, 0.01, (1000, 1)), np.linspace(-0.02, 0.02, n_states), 0.01
    )
    chain = rng.dirichlet(np.full(n_states, 0.2), n_states) + 1e-30, np.full(n_states, 1 / n_states)
    value, smoothed = oracle.in_logs(logs, *chain)
    ours, weights, d_transition, _ = Trellis(logs, *chain, [1000]).gradients()
    assert value > 1000
    assert ours == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(weights, smoothed, atol=1e-9)
    np.testing.assert_allclose(
        (d_transition[0] * chain[0]).sum(axis=1), smoothed[:-1].sum(axis=0), atol=1e-7
    )


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("n_states", [3, 4, 6, 11, 17])
@pytest.mark.parametrize("sharpness", [0.3, 2, 30, 400])
def test_a_chain_with_zeros_is_exact_however_badly_the_data_suit_it(sharpness, n_states, varies):
    rng = np.random.default_rng(n_states)
    logs, start = sharpness * rng.normal(size=(300, n_states)), np.eye(n_states)[0]
    onward = 0.9 * np.eye(n_states) + 0.1 * np.eye(n_states, k=1)
    onward[-1, -1] = 1
    value, smoothed = oracle.in_logs(logs, onward, start)
    transition = np.tile(onward, (300, 1, 1)) if varies else onward
    ours, weights, d_transition, d_initial = Trellis(logs, transition, start, [300]).gradients()
    assert ours == pytest.approx(value, rel=1e-12, abs=1e-10)
    np.testing.assert_allclose(weights, smoothed, atol=1e-9)
    assert not weights[1, 2:].any()
    leaving = (d_transition * transition).sum(axis=(0, 2))
    np.testing.assert_allclose(leaving, smoothed[:-1].sum(axis=0), atol=1e-7)
    assert d_initial[0, 0] == pytest.approx(1)


def test_the_vector_exponential_is_exact_to_rounding():
    @numba.njit
    def apply(x):
        for i in range(0, len(x), 4):
            simd.store(x, i, simd.exp(simd.load(x, i)))
        return x

    x = -np.geomspace(1e-12, 299, 4000)
    np.testing.assert_allclose(apply(x.copy()), np.exp(x), rtol=1e-15)
    np.testing.assert_array_equal(apply(np.array([0, -np.inf, -1e9, np.nan])), [1, 0, 0, np.nan])


@pytest.mark.parametrize("n_states", [1, 2, 5])
def test_stationary_distribution_and_its_gradient(n_states):
    rng = np.random.default_rng(n_states)
    transition, slope = rng.dirichlet(np.ones(n_states), n_states), rng.normal(size=n_states)
    found = chains.stationary(transition)
    np.testing.assert_allclose(found, oracle.stationary(transition), atol=1e-13)
    expected = oracle.finite_differences(lambda p: chains.stationary(p) @ slope, transition)
    np.testing.assert_allclose(
        chains.stationary_pullback(transition, found, slope), expected, atol=1e-7
    )


def test_stationary_distribution_near_the_identity():
    sticky = np.array([[1.0, 1e-200], [3e-200, 1.0]])
    np.testing.assert_allclose(chains.stationary(sticky), [0.75, 0.25], rtol=1e-14)
    assert chains.stationary(np.array([[0.5, 0.5], [0.0, 1.0]])).tolist() == [0, 1]
    assert np.isnan(chains.stationary(np.eye(3))).all()
