"""Cross-validation, quasi-likelihood, bootstrap tests and minimum distance."""

import numpy as np
import pytest
from scipy import stats

import pmhmm
from benchmarks import designs
from pmhmm import FrozenHMM, Observations, order
from pmhmm.emissions import Normal

TWO = FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 8]})


def test_a_thinned_series_has_the_likelihood_of_the_squared_matrix(counts):
    squared = FrozenHMM(TWO.transition @ TWO.transition, "poisson", TWO.params)
    for half in 0, 1:
        masked = np.where(np.arange(150) % 2 == half, counts, np.nan)
        assert TWO.loglik(masked) == pytest.approx(squared.loglik(counts[half::2]))


def test_oehs_is_two_fits_and_two_scores(counts):
    parts = [counts[:71], counts[71:]]
    table = order.oehs(parts, [1, 2], "poisson", random_seed=1).table
    even, odd = [p[::2] for p in parts], [p[1::2] for p in parts]
    for k in 1, 2:
        by_hand = sum(
            pmhmm.fit(a, k, "poisson", random_seed=1).model.loglik(b)
            for a, b in [(even, odd), (odd, even)]
        )
        assert table.loc[k, "oehs"] == pytest.approx(by_hand, abs=1e-2)


def test_leaving_out_each_sequence_by_hand():
    parts = [TWO.simulate(60, seed)[0] for seed in range(3)]
    result = order.vfold(parts, [2], "poisson", folds=3, hold_out="sequences", random_seed=1)
    by_hand = [
        pmhmm.fit(parts[:i] + parts[i + 1 :], 2, "poisson").model.loglik(parts[i]) for i in range(3)
    ]
    assert result.table.loc[2, "vfold"] == pytest.approx(sum(by_hand), abs=0.05)


def test_leaving_out_each_step_has_a_closed_form():
    y = np.array([2, 0, np.nan, 5, 3, 1])
    rest = (np.nansum(y) - y) / 4
    table = order.vfold(y, [1], "poisson", folds=5, repeats=2, random_seed=1).table
    assert table.loc[1, "vfold"] == pytest.approx(np.nansum(stats.poisson.logpmf(y, rest)))


def test_mchs_finds_two_states_and_reports_errors(counts):
    result = order.mchs(counts, [1, 2, 3], "poisson", random_seed=1)
    assert result.table.loc[1, "difference"] < -3 * result.table.loc[1, "se"] < 0
    assert result.n_states == 2 or "2 is within one standard error" in result.notes[0]


def test_a_symbol_in_only_one_fold_gets_a_finite_score():
    y = ["a"] * 20 + ["b"] * 20 + ["c"]
    for method in order.oehs, order.mchs:
        assert np.isfinite(method(y, [1, 2], "categorical", random_seed=1).table).all(axis=None)


def test_reference_quasi_likelihoods(read, lamb, geyser):
    deaths = read("nc_sids")
    cases = [
        (
            lamb,
            "poisson",
            [-201.044, -186.989, -185.789, -185.789, -185.782],
            {"aic_q": 2, "bic_q": 2},
        ),
        (
            geyser,
            Normal(tied=True),
            [-1210.488, -1161.709, -1158.522, -1156.046, -1151.773],
            {"bic_q": 2},
        ),
        (
            read("thai_illness"),
            "poisson",
            [-2135.422, -1633.529, -1568.281, -1553.810, -1553.810],
            {"aic_q": 4, "bic_q": 4, "bic2_q": 4},
        ),
        (
            Observations(deaths["deaths"], exposure=deaths["births"]),
            "poisson",
            [-254.377, -237.135, -234.370, -233.386, -233.386],
            {"aic_q": 3, "bic_q": 2, "bic2_q": 2},
        ),
    ]
    for y, emission, maxima, choices in cases:
        result = order.quasi_likelihood(y, range(1, 6), emission, random_seed=1)
        np.testing.assert_allclose(result.table["quasi_loglik"], maxima, atol=0.01)
        assert choices.items() <= result.choices.items()
    for maximum in "global", "first":
        assert (
            order.two_step(
                read("thai_illness"), range(1, 9), "poisson", maximum=maximum, random_seed=1
            ).n_states
            == 4
        )


def test_the_first_local_optimum_can_differ_from_the_best():
    y = np.random.default_rng(0).normal(np.repeat([-6, 0, 6], [25, 250, 25]))
    result = order.quasi_likelihood(y, [1, 2, 3], Normal(tied=True), random_seed=1)
    assert (result.first_choices["bic2_q"], result.choices["bic2_q"]) == (1, 3)


def test_blocks_count_states_where_single_steps_cannot():
    model = FrozenHMM(
        [[0.95, 0.05], [0.05, 0.95]], "categorical", {"p": [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]]}
    )
    y = model.simulate(603, random_seed=1)[0]
    with pytest.raises(ValueError, match="not identifiable"):
        order.quasi_likelihood(y, [1, 2], "categorical")
    result = order.quasi_likelihood(y, [1, 2], "categorical", block=6, random_seed=1)
    assert result.choices["bic_q"] == 2
    blocks = np.split(y, range(6, 603, 6))
    assert result.table.loc[2, "quasi_loglik"] == pytest.approx(result.fits[2].model.loglik(blocks))


@pytest.mark.slow
def test_bootstrap_tests_stop_at_the_true_order(counts):
    result = order.bootstrap_lrt(counts, [1, 2, 3], "poisson", draws=19, random_seed=1)
    assert result.n_states == 2
    assert result.table.loc[1, "p_value"] == 0.05
    replica = TWO.simulate_like(counts, random_seed=1)
    np.testing.assert_array_equal(np.isnan(replica.values[:, 0]), np.isnan(counts))


@pytest.mark.slow
def test_the_modified_test_and_minimum_distance_tell_two_states_from_three(counts):
    three = designs.realistic()[0].draw(np.random.default_rng(1))
    assert order.modified_lrt(three, Normal(tied=True), draws=19, random_seed=1).p_value == 0.05
    assert order.modified_lrt(counts, "poisson", draws=19, random_seed=1).p_value > 0.05
    assert order.min_distance(counts, range(1, 5), "poisson", random_seed=1).n_states == 2
    result = order.min_distance(three, range(1, 5), Normal(tied=True), random_seed=1)
    assert result.n_states == 3
    assert (
        result.table.loc[1, "distance"]
        <= stats.kstest(three, stats.norm(three.mean(), three.std()).cdf).statistic
    )
