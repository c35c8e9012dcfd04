"""Data on which a search is easily lost: wide, huge, or with a start far from them."""

from decimal import Decimal, getcontext

import numpy as np
import pytest
from scipy import stats

import pmhmm
from pmhmm import FrozenHMM, Observations, fit
from pmhmm.emissions import Binomial

ON = np.arange(300) // 15 % 2
EVEN = np.full((3, 3), 1 / 3)
STICKY = 0.85 * np.eye(3) + 0.05


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("transition", [STICKY, EVEN], ids=["sticky", "independent"])
def test_forty_columns_reach_the_maximum_next_to_the_truth(seed, transition):
    mu = np.random.default_rng(seed).normal(size=(3, 40))
    truth = FrozenHMM(transition, "mvnormal", {"mu": mu, "cov": np.eye(40)})
    y = truth.simulate(600, seed)[0]
    found = fit(y, 3, "mvnormal", random_seed=seed)
    assert found.loglik > fit(y, start=truth).loglik - 0.01
    assert found.n_collapsed < 0.2 * found.n_starts


def test_misfit_in_many_columns_is_one_note_of_each_kind():
    y = np.random.default_rng(0).exponential(size=(400, 12))
    y[1:] += y[:-1].copy()
    notes = pmhmm.select_order(y, [1], "mvnormal", ["bic"], progressbar=False).notes
    assert len(notes) == 2
    assert "7 more are not normal" in notes[0]
    assert "7 more are autocorrelated" in notes[1]


FAR_STARTS = {
    "normal": {"sigma": 1},
    "student_t": {"sigma": 1, "nu": 500},
    "gamma": {"sigma": 1},
    "lognormal": {"sigma": 0.1},
    "mvnormal": {"cov": np.eye(1)},
}


@pytest.mark.parametrize("far", [22, 1000])
@pytest.mark.parametrize("emission", FAR_STARTS)
def test_a_state_that_starts_far_from_all_data_stays_empty(emission, far):
    y = np.random.default_rng(0).normal(10 + 5 * ON, 1)
    mu = np.array([9.0, 16, far + 8 * (emission == "lognormal")])
    mu = {"lognormal": np.log(mu), "mvnormal": mu[:, None]}.get(emission, mu)
    found = fit(y, start=FrozenHMM(EVEN, emission, {"mu": mu} | FAR_STARTS[emission]))
    assert found.converged
    assert found.loglik == pytest.approx(fit(y, 2, emission, n_starts=2).loglik, abs=0.01)
    assert found.notes[0].startswith("Empty: no step belongs to states [2]")


def exact_log_factorial(n):
    n = Decimal(int(n))
    return n * n.ln() - n + (2 * Decimal(np.pi) * n).ln() / 2 + 1 / (12 * n)


def test_huge_counts_have_their_exact_probability():
    getcontext().prec = 50
    y, mean, n, alpha = 10**11 + 123_456, 10**11, 4 * 10**11, 50_000
    quarter, odds = Decimal(1) / 4, Decimal(mean) / alpha
    lf = exact_log_factorial
    poisson = y * Decimal(mean).ln() - mean - lf(y)
    binomial = lf(n) - lf(y) - lf(n - y) + y * quarter.ln() + (n - y) * (1 - quarter).ln()
    negative = lf(y + alpha - 1) - lf(alpha - 1) - lf(y)
    negative += y * odds.ln() - (y + alpha) * (1 + odds).ln()
    for emission, params, expected in [
        ("poisson", {"mu": mean}, poisson),
        ("zero_inflated_poisson", {"mu": mean, "psi": 1}, poisson),
        (Binomial(n), {"p": 0.25}, binomial),
        ("negative_binomial", {"mu": mean, "alpha": alpha}, negative),
    ]:
        assert FrozenHMM([[1]], emission, params).loglik([y]) == pytest.approx(
            float(expected), abs=1e-8
        )


@pytest.mark.parametrize("step", [2e6, 1e11], ids=["six sds apart", "twice as large"])
@pytest.mark.parametrize(
    "emission", ["poisson", "zero_inflated_poisson", Binomial(10**12), "exposure"], ids=str
)
def test_huge_counts_converge(emission, step):
    mean = 1e11 + step * ON
    y = np.random.default_rng(0).poisson(mean)
    data = Observations(y, exposure=np.full(300, 1e11)) if emission == "exposure" else y
    found = fit(data, 2, "poisson" if emission == "exposure" else emission, random_seed=1)
    assert found.converged
    assert not found.n_failed
    assert np.mean(found.model.viterbi(data) == ON) > 0.99
    chain = 19 * np.log(1 / 15) + 280 * np.log(14 / 15)
    assert found.loglik == pytest.approx(stats.norm.logpdf(y, mean, mean**0.5).sum() + chain, abs=6)


@pytest.mark.parametrize("mean", [1e4, 1e7])
def test_the_negative_binomial_reaches_the_poisson_at_any_size(mean):
    y = np.random.default_rng(0).poisson(mean + 6 * np.sqrt(mean) * ON)
    nested = fit(y, 2, "poisson", random_seed=1).loglik
    assert fit(y, 2, "negative_binomial", random_seed=1).loglik > nested - 0.05


@pytest.mark.parametrize("level", [1e5, 1e7])
def test_gamma_states_far_narrower_than_their_means(level):
    y = np.random.default_rng(0).normal(level + 50 * ON, 10)
    found = fit(y, 2, "gamma", random_seed=1)
    assert not found.degenerate
    assert found.loglik == pytest.approx(fit(y, 2, "normal", random_seed=1).loglik, abs=0.05)


# The best of ten starts of hmmlearn 0.3.3: GaussianHMM(K, n_iter=500, tol=1e-4, random_state=0..9).
@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "spacing", "stay", "n_states", "theirs"),
    [(1, 2, 0.8, 4, -9179.861), (2, 3, 0.95, 4, -8126.134), (5, 2, 0.95, 5, -8026.204)],
)
def test_spare_states_on_a_long_series_reach_hmmlearns_maxima(
    seed, spacing, stay, n_states, theirs
):
    transition = np.where(np.eye(3, dtype=bool), stay, (1 - stay) / 2)
    truth = FrozenHMM(transition, "normal", {"mu": spacing * np.arange(3), "sigma": 1})
    y = truth.simulate(5000, seed)[0]
    assert fit(y, n_states, initial="free", random_seed=1).loglik > theirs - 0.01


@pytest.mark.parametrize("initial", ["free", "uniform", [1, 0]], ids=str)
def test_single_steps_of_a_chain_that_never_settles_mix_by_occupancy(initial):
    rng, late = np.random.default_rng(0), np.arange(50) >= 20
    y = [rng.normal(8 * late) for _ in range(6)]
    found, values = fit(y, 2, initial=initial, random_seed=1), np.concatenate(y)
    densities = stats.norm.pdf(values[:, None], *found.model.params.values())
    by_hand = -2 * np.log(densities @ [0.4, 0.6]).sum() + found.n_params * np.log(300)
    assert found.pml == pytest.approx(by_hand, abs=0.01)
    assert found.moments(0).loc["mean", "model"] == pytest.approx(values.mean(), abs=1e-3)
    assert found.frequencies([-9, 4, 19])["expected"].tolist() == pytest.approx([120, 180], abs=0.1)
