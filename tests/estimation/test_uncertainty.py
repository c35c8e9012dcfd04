import numpy as np
import pytest

import pmhmm
from pmhmm import FrozenHMM, fit
from pmhmm.estimation.base_fit import fitted_model
from pmhmm.estimation.checks import lack_of_fit, misfit


def test_published_standard_errors(lamb):
    result = fit(lamb, 2, "poisson", random_seed=1)
    errors, leaving = result.standard_errors, 1 / result.model.sojourn_times
    np.testing.assert_allclose(errors["mu"], [0.04016, 1.02131], rtol=0.01)
    np.testing.assert_allclose(errors["transition"], [[0.01064] * 2, [0.18469] * 2], rtol=0.01)
    np.testing.assert_allclose(errors["sojourn_times"], [0.01064, 0.18469] / leaving**2, rtol=0.01)


def test_one_state_has_the_textbook_errors(geyser):
    result = fit(geyser, 1)
    assert result.standard_errors["mu"] == pytest.approx(geyser.std() / np.sqrt(299), rel=1e-4)
    assert result.standard_errors["sigma"] == pytest.approx(
        geyser.std() / np.sqrt(2 * 299), rel=1e-4
    )
    assert not result.summary()["boundary"].any()


def test_an_estimate_on_the_boundary_is_reported_as_such(geyser):
    result = fit(geyser, 2, random_seed=1)  # a short wait is never followed by another
    assert result.boundary["transition"].tolist() == [[True, True], [False, False]]
    assert np.isnan(result.standard_errors["transition"][0]).all()
    assert np.isfinite(result.standard_errors["mu"]).all()
    assert "boundary" in repr(result.intervals())


def test_twin_states_have_a_singular_information(counts):
    twins = FrozenHMM(np.full((3, 3), 1 / 3), "poisson", {"mu": [1, 8, 8]})
    result = fit(counts, start=twins)
    assert result.singular
    assert np.isnan(result.standard_errors["mu"]).all()
    assert "singular" in repr(result.summary())


@pytest.mark.slow
def test_wald_and_bootstrap_intervals_agree_and_cover():
    truth = FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "normal", {"mu": [0, 3], "sigma": [1, 1.5]})
    fits = [fit(truth.simulate(600, seed)[0], start=truth) for seed in range(60)]
    limits = np.array([result.intervals(0.8)["sigma"] for result in fits])
    assert np.mean((limits[:, 0] < [1, 1.5]) & (limits[:, 1] > [1, 1.5])) == pytest.approx(
        0.8, abs=0.11
    )
    wald, bootstrap = (
        fits[0].intervals(),
        fits[0].intervals(method="bootstrap", draws=300, random_seed=1),
    )
    for name in wald:
        assert np.all(
            np.abs(np.subtract(wald[name], bootstrap[name])) < 0.25 * np.diff(wald[name], axis=0)
        ), name


def test_published_frequencies(lamb):
    table = fit(lamb, 2, "poisson", random_seed=1).frequencies()
    assert table["observed"].tolist() == [182, 41, 12, 2, 2, 0, 0, 1]
    np.testing.assert_allclose(
        table["expected"], [179.587, 47.108, 7.702, 2.385, 1.497, 0.914, 0.474, 0.211], atol=2e-3
    )


@pytest.mark.parametrize("exposure", [None, np.tile([0.5, 1, 3], 20_000)])
def test_model_moments_are_those_of_a_long_sample(exposure):
    truth = FrozenHMM([[0.9, 0.1], [0.2, 0.8]], "poisson", {"mu": [1, 6]})
    y = truth.simulate(60_000, 1, exposure)[0]
    result = fit(pmhmm.Observations(y, exposure=exposure), start=truth)
    table = result.moments(lags=4)
    np.testing.assert_allclose(table["model"], table["sample"], rtol=0.02, atol=0.015)
    frequencies = result.frequencies([-1, 0, 3, 100])
    np.testing.assert_allclose(frequencies["expected"], frequencies["observed"], rtol=0.02)


def test_misfit_is_noted_only_where_there_is_one():
    rng = np.random.default_rng(0)

    def findings(y, emission):
        result = fit(y, 1, emission)
        return " ".join(misfit(fitted_model(result), rng))

    assert not findings(rng.normal(size=2000), "normal")
    assert "student_t" in findings(rng.standard_t(4, 2000), "normal")
    assert "negative_binomial" in findings(rng.negative_binomial(1, 0.2, 2000), "poisson")
    assert "autocorrelated" in findings(np.convolve(rng.normal(size=2000), [1, 0.5]), "normal")


def test_the_smooth_test_keeps_its_level():
    """Its components have heavy tails, so only the small p-values are near uniform."""
    rng, sequence = np.random.default_rng(0), np.arange(600) // 20
    residuals = rng.normal(size=(400, 600))
    residuals[:, ::9] = np.nan
    p_values = np.exp([-lack_of_fit(z, sequence) for z in residuals])
    assert 0.02 < np.mean(p_values < 0.05) < 0.09


def test_the_smooth_test_sees_dependence_without_correlation_within_sequences_only():
    rng = np.random.default_rng(0)
    first = rng.normal(size=500)
    same_size = np.column_stack([first, first * rng.choice([-1, 1], 500)]).ravel()
    both = np.column_stack([rng.normal(size=1000), same_size])
    assert lack_of_fit(both, np.zeros(1000)) > 20
    assert lack_of_fit(both, (np.arange(1000) + 1) // 2) < 6
