"""Stays that are long, rare, forced or endless."""

import itertools

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import pmhmm
from pmhmm import chains
from pmhmm._compiled.kernels import checked, semi_markov, stays
from pmhmm._compiled.kernels.trellis import SemiMarkovTrellis
from tests import oracle
from tests.chains.processes import stay_laws


def two_states(means, alpha=None):
    leave = 1 / np.array(means, dtype=float)
    p = {"transition": np.where(np.eye(2), 1 - leave[:, None], leave[:, None])}
    return p if alpha is None else p | {"dwell_alpha": np.array(alpha, dtype=float)}


def over_all_stays(table, p, start, reduce=logsumexp):
    """For two states: every stay of every length, with none dropped."""
    n, laws, far = len(table), stay_laws(p), np.arange(1, 200_000)
    whole = np.array([law.logpmf(far) for law in laws]).T
    last = np.logaddexp.accumulate(whole[::-1])[::-1]
    only = np.logaddexp.accumulate(last[::-1])[::-1]
    opening = np.log(start) - np.log([law.mean() for law in laws])
    sums, ends = np.vstack([[0, 0], table.cumsum(axis=0)]), np.zeros((n, 2))
    for t in range(n):
        inner, outer = (last, only) if t == n - 1 else (whole, last)
        later = ends[:t, ::-1] + sums[t + 1] - sums[1 : t + 1] + inner[:t][::-1]
        ends[t] = reduce(np.vstack([later, opening + sums[t + 1] + outer[t]]), axis=0)
    return reduce(ends[-1])


@pytest.mark.exhaustive
@given(
    means=st.lists(st.sampled_from([1.01, 3, 20, 100, 400]), min_size=2, max_size=2),
    alpha=st.none() | st.lists(st.sampled_from([0.2, 1, 7, 300]), min_size=2, max_size=2),
    stay=st.sampled_from([2, 30, 120, 400]),
    apart=st.sampled_from([0.0, 0.5, 4.0, 50.0]),
)
def test_no_stay_that_matters_is_dropped(means, alpha, stay, apart):
    """Even where the data's stays are nothing like the model's."""
    p, start, rng = two_states(means, alpha), np.array([0.3, 0.7]), np.random.default_rng(0)
    y = apart * (np.arange(400) // stay % 2) + rng.normal(size=400)
    table = stats.norm.logpdf(y[:, None], [0, apart])
    dispersion = np.zeros(2) if alpha is None else 1 / p["dwell_alpha"]
    trellis = SemiMarkovTrellis(table, p["transition"], start, [400], dispersion)
    assert trellis.loglik() == pytest.approx(over_all_stays(table, p, start), abs=1e-8)
    assert trellis.viterbi()[1] == pytest.approx(over_all_stays(table, p, start, np.max), abs=1e-8)
    np.testing.assert_allclose(trellis.gradients()[1].sum(axis=1), 1, atol=1e-8)


@pytest.mark.parametrize("alpha", [None, [0.3, 40]])
@pytest.mark.parametrize("length", [30, 500])
def test_long_stays_have_their_likelihood_and_gradient(alpha, length):
    p, start = two_states([100, 60], alpha), np.array([[0.3, 0.7]])
    y = 1.5 * (np.arange(length) // 110 % 2) + np.random.default_rng(0).normal(size=length)
    table, lengths = stats.norm.logpdf(y[:, None], [0, 1.5]), np.array([length])
    dispersion = np.array([1e-5, 1e-5]) if alpha is None else 1 / p["dwell_alpha"]
    p, given = p | {"dwell_alpha": 1 / dispersion}, [p["transition"][None], dispersion]
    value, _, d_transition, _, d_dispersion = checked.stay_likelihood(
        table, given[0], start, lengths, given[1]
    )
    assert value == pytest.approx(over_all_stays(table, p, start[0]), abs=1e-7)
    for slope, x, call in (
        (d_transition, given[0], lambda x: (x, start, lengths, given[1])),
        (d_dispersion, given[1], lambda x: (given[0], start, lengths, x)),
    ):
        due = oracle.finite_differences(
            lambda x, call=call: checked.stay_likelihood(table, *call(x))[0], x, 1e-7
        )
        np.testing.assert_allclose(slope, due, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dwell", ["poisson", "negative_binomial"])
def test_stays_of_a_hundred_steps_are_recovered(dwell):
    rng = np.random.default_rng(0)
    lengths = 1 + rng.poisson(np.tile([120, 80], 20))
    y = np.repeat(np.tile([0.0, 1.0], 20), lengths) + rng.normal(size=lengths.sum())
    fit = pmhmm.fit(y, 2, chain=chains.SemiMarkov(dwell), random_seed=1)
    assert np.all(
        np.abs(fit.model.sojourn_times - [121, 81]) < 3 * fit.standard_errors["sojourn_times"]
    )
    assert fit.standard_errors["sojourn_times"].max() < 5
    assert fit.bic < pmhmm.fit(y, 2, random_seed=1).bic - 50


def test_a_state_that_is_never_left_has_no_shape_to_count():
    rng = np.random.default_rng(0)
    lengths = 1 + rng.poisson(8, 40)
    y = [np.where(np.arange(25) < n, 0.0, 4.0) + rng.normal(size=25) for n in lengths]
    settings = {"forbidden": [(1, 0)], "initial": [1, 0], "n_starts": 4, "random_seed": 1}
    fit = pmhmm.fit(y, 2, chain="semi_markov", **settings)
    assert (fit.n_params, fit.model.sojourn_times[1]) == (6, np.inf)
    alpha, mean = fit.chain_params["dwell_alpha"][0], fit.model.sojourn_times[0] - 1
    law, sizes = stats.nbinom(alpha, alpha / (alpha + mean), loc=1), np.arange(1, 2000)
    chances = np.append(law.sf(sizes[:24] - 1), law.sf(sizes[24:] - 1).sum()) / law.mean()
    total = 0.0
    for own in y:
        table = stats.norm.logpdf(own[:, None], fit.model.params["mu"], fit.model.params["sigma"])
        total += logsumexp(
            [table[:n, 0].sum() + table[n:, 1].sum() for n in range(1, 26)], b=chances
        )
    assert fit.loglik == pytest.approx(total, abs=1e-6)


def test_known_states_and_impossible_steps():
    p = {"p": [[0.5, 0.5, 0], [0, 0.5, 0.5]]}
    model = pmhmm.FrozenHMM(
        two_states([4, 6]), "categorical", p, chain=chains.SemiMarkov("poisson")
    )
    data = pmhmm.Observations([0, 1, 1, 2, 1], known_states=[-1, 1, -1, -1, 0])
    np.testing.assert_allclose(model.smooth(data)[[0, 1, 3, 4], 1], [0, 1, 1, 0])
    impossible = pmhmm.Observations([0, 1, 2, 1], known_states=[-1, -1, 0, -1])
    assert model.loglik(impossible) == -np.inf
    for method in model.smooth, model.filter, model.viterbi, model.sample_states, model.residuals:
        with pytest.raises(ValueError, match="Step 2 is impossible"):
            method(impossible)


def test_an_unknown_dwell_is_refused():
    with pytest.raises(ValueError, match="negative_binomial"):
        chains.SemiMarkov("gamma")


@numba.njit
def _in_logs(given, results):
    (table, transition, extras, initial, lengths, importance), n = given, len(given[2])
    each, weights, d_transition, d_extras, d_initial = results
    chain = transition.reshape((1, n, n)), extras, initial, lengths, 0
    gradients = d_transition.reshape((1, n, n)), d_extras, d_initial
    return semi_markov.pass_in_logs(table, *chain, importance, each, weights, *gradients)


@numba.njit
def _scaled(given, results):
    return stays._scaled_pass(*given, given[4].max(), *results)


def _hard_case(rng):
    """Data that need not suit the chain, with impossible moves, starts and values."""
    n, lengths = rng.integers(2, 6), rng.integers(1, 300, rng.integers(1, 4))
    jumps = rng.random((n, n)) * (rng.random((n, n)) < 0.7) + 0.01 * np.roll(np.eye(n), 1, axis=1)
    np.fill_diagonal(jumps, 0)
    means = np.exp(rng.uniform(-3, 5, n))
    transition = (np.diag(means) + jumps / jumps.sum(axis=1)[:, None]) / (1 + means[:, None])
    path = (rng.random(lengths.sum()) < np.exp(rng.uniform(-5, 0))).cumsum() % n
    apart = np.exp(rng.uniform(-2, 3.5))
    table = -((rng.normal(apart * path)[:, None] - apart * np.arange(n)) ** 2) / 2
    table[rng.random(table.shape) < rng.choice([0, 0.01])] = -np.inf
    initial = rng.dirichlet(np.ones(n), len(lengths)) * (np.arange(n) >= rng.integers(2))
    dispersion = np.exp(rng.uniform(-4, 3, n)) * (rng.random(n) < 0.7)
    return table, transition, dispersion, initial, lengths, rng.uniform(0.5, 2, len(lengths))


def test_the_pass_on_probabilities_is_the_one_in_logarithms_or_declines():
    declined = 0
    for seed in range(300):
        given = _hard_case(np.random.default_rng(seed))
        table, transition, dispersion, initial, _, importance = given
        fast, exact = (
            tuple(map(np.zeros_like, (importance, table, transition, dispersion, initial)))
            for _ in range(2)
        )
        value, expected = _scaled(given, fast), _in_logs(given, exact)
        declined += np.isnan(value)
        if not np.isnan(value):
            assert value == pytest.approx(expected, rel=1e-11)
            # The gradient at a probability of 0 has no bound, and counts for nothing.
            weighed = 1, 1, transition, 1, initial
            for ours, theirs, weight in zip(fast, exact, weighed, strict=True):
                np.testing.assert_allclose(ours * weight, theirs * weight, rtol=1e-7, atol=1e-8)
    assert 10 < declined < 100


def every_path(table, matrices, dispersion, start):
    """Each stay has the law of its first step. A table of K^2 columns reads the last state too."""
    n_steps, n = len(table), len(start)
    means = 1 / (1 - np.einsum("tii->ti", matrices)) - 1
    paths, logs = np.array(list(itertools.product(range(n), repeat=n_steps))), []
    whole = stats.nbinom.pmf(
        np.arange(2000)[:, None, None], 1 / dispersion, 1 / (1 + means * dispersion)
    )
    lasting = whole[::-1].cumsum(axis=0)[::-1]
    for path in paths:
        chance, first = start[path[0]] / (1 + means[0, path[0]]), 0
        for k, run in itertools.groupby(path):
            d = len(list(run)) - 1
            if first:
                j = path[first - 1]
                chance *= matrices[first, j, k] / (1 - matrices[first, j, j])
                chance *= (lasting if first + d == n_steps - 1 else whole)[d, first, k]
            else:
                chance *= lasting[d:, 0, k].sum() if d == n_steps - 1 else lasting[d, 0, k]
            first += d + 1
        logs.append(np.log(chance))
    columns = paths + n * np.roll(paths, 1, axis=1) * (table.shape[1] > n)
    return paths, np.array(logs), table[np.arange(n_steps), columns]


@pytest.mark.parametrize("memory", [0, 1])
@pytest.mark.parametrize("apart", [1, 300])
def test_varying_stays_and_a_remembered_state_agree_with_enumeration(memory, apart):
    rng, start, dispersion = (
        np.random.default_rng(1),
        np.array([0.2, 0.5, 0.3]),
        np.array([0.1, 2, 1]),
    )
    matrices, table = (
        rng.dirichlet([2, 2, 2], (6, 3)),
        apart * rng.normal(size=(6, 3 ** (1 + memory))),
    )
    table[0] = np.resize(table[0, :3], table.shape[1])  # no state comes before the first
    trellis = SemiMarkovTrellis(table, matrices, start, [6], dispersion, memory)
    paths, prior, densities = every_path(table, matrices, dispersion, start)

    def states(t, kept):
        logs = prior + densities[:, kept].sum(axis=1)
        return np.bincount(paths[:, t], np.exp(logs - logsumexp(logs)))

    joint, steps = prior + densities.sum(axis=1), np.arange(6)
    assert trellis.loglik() == pytest.approx(logsumexp(joint), abs=1e-9)
    assert trellis.one_step_terms().sum() == pytest.approx(logsumexp(joint), abs=1e-9)
    np.testing.assert_array_equal(trellis.viterbi()[0], paths[joint.argmax()])
    np.testing.assert_allclose(trellis.smoothed(), [states(t, steps) for t in steps], atol=1e-10)
    predicted = trellis.by_state(np.exp(trellis.log_predicted()))
    np.testing.assert_allclose(predicted, [states(t, steps < t) for t in steps], atol=1e-10)
    if not memory:
        left_out = [states(t, steps != t) for t in steps]
        np.testing.assert_allclose(np.exp(trellis.log_left_out()), left_out, atol=1e-10)
    drawn = np.eye(3)[trellis.sample(4000, rng)].mean(axis=0)
    np.testing.assert_allclose(drawn, trellis.smoothed(), atol=0.03)
    simulated = np.eye(3)[[trellis.simulate(rng) for _ in range(3000)]].mean(axis=0)
    np.testing.assert_allclose(simulated, [states(t, steps < 0) for t in steps], atol=0.035)


def test_a_stay_that_was_set_aside_returns_when_only_it_can_explain_the_data():
    """Only the stay from step 1 is long, and for a while the data speak against it."""
    means = np.where(np.arange(200)[:, None] == [1, -1], 190.0, 1.0)
    matrices = (np.eye(2) * (means[..., None] - 1) + 1) / (1 + means[..., None])
    table = np.zeros((200, 2))
    table[0, 0], table[2:5, 0], table[5:, 1] = -50, -40, -50
    trellis = SemiMarkovTrellis(table, matrices, [0.5, 0.5], [200], np.zeros(2))
    stay = stats.poisson(190).logsf(197)
    assert trellis.loglik() == pytest.approx(np.log(0.5 / 2) - 120 + stay, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("chain", ["semi_markov", chains.Classes(2)], ids=str)
def test_a_covariate_that_lengthens_the_stays_is_recovered(chain, tmp_path):
    rng, x = np.random.default_rng(0), np.repeat(np.random.default_rng(1).normal(size=30), 100)
    states = np.zeros(3000, int)
    for first in range(0, 3000, 100):
        mean = np.exp(0.7 * x[first]) * (5 if chain == "semi_markov" or first % 200 else 1)
        sizes = (
            rng.poisson(mean, 200)
            if chain == "semi_markov"
            else rng.geometric(1 / (1 + mean), 200) - 1
        )
        states[first : first + 100] = np.repeat(np.arange(200) % 2, 1 + sizes)[50:150]
    y = 4 * states + rng.normal(size=3000)
    data = pmhmm.Observations(y, np.arange(3000) // 100, covariates={"x": x})
    fit = pmhmm.fit(data, 2, chain=chain, formula="transition ~ x", random_seed=1)
    slopes = fit.coefficients.xs("x", level="term")
    assert np.all(np.abs(slopes["estimate"] + 0.7) < 3 * slopes["se"]) and slopes["se"].max() < 0.15
    matrices = fit.predict(fit.chain.moves, {"x": [-1, 1]})["estimate"].to_numpy()
    matrices = matrices.reshape(2, -1, 2, 2)
    odds = matrices[..., [0, 1], [1, 0]] / matrices[..., [0, 1], [0, 1]]
    assert np.allclose(np.log(odds[1] / odds[0]), 2 * slopes["estimate"].to_numpy())
    pmhmm.save(fit, tmp_path / "fit.pmhmm")
    assert pmhmm.load(tmp_path / "fit.pmhmm").model.loglik(data) == pytest.approx(fit.loglik)
    assert len(fit.forecast(covariates={"x": [0.0, 1.0]}, draws=20).to_frame()) == 60


def test_the_first_stay_follows_its_covariates_under_any_start():
    rng = np.random.default_rng(0)
    w = rng.normal(size=60)
    seen = np.ceil((1 + rng.poisson(12 * np.exp(0.5 * w))) * rng.random(60))
    y = 5 * (np.arange(50) >= seen[:, None]).ravel() + rng.normal(size=3000)
    data = pmhmm.Observations(y, np.arange(3000) // 50, covariates={"w": w.repeat(50)})
    settings = {"forbidden": [(1, 0)], "random_seed": 1, "n_starts": 2}
    fit = pmhmm.fit(data, 2, chain="semi_markov", formula="transition ~ w", **settings)
    assert fit.coefficients.xs("w", level="term")["estimate"].item() == pytest.approx(-0.5, abs=0.2)


def test_a_treatment_at_the_first_step_of_a_stay_is_no_perfect_prediction():
    rng, states = np.random.default_rng(0), np.arange(160) % 2
    treated = (rng.random(160) < 0.5) & (states == 0)
    lengths = 1 + rng.poisson(np.where(treated, 12, 3))
    x = np.zeros(lengths.sum())
    x[lengths.cumsum() - lengths] = treated
    y = 10 * np.repeat(states, lengths) + rng.normal(size=len(x))
    settings = {"formula": "transition[0, 1] ~ x", "random_seed": 1, "n_starts": 1}
    data = pmhmm.Observations(y, covariates={"x": x})
    assert not pmhmm.fit(data, 2, chain=chains.SemiMarkov("poisson"), **settings).notes


def test_an_outlier_in_the_last_stay_is_left_out_alike_with_a_matrix_for_each_step():
    states, matrix = np.arange(60) // 12 % 2, two_states([12, 12])["transition"]
    table = -200.0 * (states[:, None] != [0, 1])
    table[-5] = table[-5, ::-1]
    once, repeated = (
        SemiMarkovTrellis(table, matrices, [0.5, 0.5], [60], [0.1, 0.1]).log_left_out()
        for matrices in (matrix, np.tile(matrix, (60, 1, 1)))
    )
    np.testing.assert_allclose(np.exp(repeated), np.exp(once), atol=1e-10)


@pytest.mark.parametrize("dispersion", [0.0, 0.2])
def test_a_huge_mean_for_the_first_stay_leaves_the_later_ones_alone(dispersion):
    table = -50.0 * (np.arange(80)[:, None] // 10 % 2 != [0, 1])
    logliks = []
    for first in 9, 1e18, 1e200:
        means = np.where((np.arange(80)[:, None] == 0) & [False, True], first, 9.0)
        matrices = np.where(np.eye(2), means[..., None], 1.0) / (1 + means[..., None])
        logliks.append(SemiMarkovTrellis(table, matrices, [1, 0], [80], [dispersion] * 2).loglik())
    np.testing.assert_allclose(logliks, logliks[0], atol=1e-9)
