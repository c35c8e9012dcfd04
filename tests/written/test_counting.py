"""The count of parameters, and the models whose criteria need a warning."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmhmm
from tests.written import models

Y = models.two_normals(80)


@pytest.fixture(scope="module")
def twin():
    return pmhmm.fit(Y, 2, random_seed=1)


@pytest.mark.slow
def test_ignored_and_redundant_dimensions_are_not_counted(quick_fit, twin):
    def logits(k):
        pm.Normal("unused", shape=3)
        scores = pm.Normal("scores", dims=("state", "next_state"))
        return pm.Deterministic("P", pt.special.softmax(scores, axis=-1))

    fit = quick_fit(models.normal(Y, transition=logits)(2))
    assert (fit.n_params, fit.singular) == (6, False)
    assert fit.bic == pytest.approx(twin.bic, abs=1e-3)
    ignored, tangled = fit.notes
    assert "ignores 3 dimension(s), of 'unused'" in ignored
    assert "4 dimensions of 'scores', the likelihood sees only 2" in tangled
    assert np.isnan([*fit.standard_errors["scores"].flat, *fit.standard_errors["unused"]]).all()
    np.testing.assert_allclose(
        fit.standard_errors["P"], twin.standard_errors["transition"], rtol=0.01
    )
    assert not any(mask.any() for mask in fit.boundary.values())
    assert "Not identified" in repr(fit.summary())


@pytest.mark.exhaustive
@pytest.mark.parametrize("centred", [True, False])
def test_hierarchical_effects_get_a_note(quick_fit, centred):
    sequence = np.repeat(np.arange(4), 20)

    def emission(k):
        tau = pm.HalfNormal("tau")
        shift = pm.Normal("shift", 0, tau, shape=4) if centred else tau * pm.Normal("z", shape=4)
        return pm.Normal.dist(models.means(k) + shift[sequence, None], models.sds(k))

    fit = quick_fit(models.around(emission, Y, lengths=[20] * 4)(2))
    assert fit.n_params == 6 + 3
    assert "hierarchical prior" in " ".join(fit.notes).lower()
    assert ("depends on 'tau'" in " ".join(fit.notes)) == centred


@pytest.mark.slow
def test_other_observed_variables_join_the_likelihood(quick_fit, twin):
    other = np.random.default_rng(1).normal(3, 2, 25)
    with models.normal(Y)(2) as model:
        pm.Normal("z", pm.Normal("level"), 2, observed=other)
        pm.Potential("bonus", pt.constant(1.5))
    fit, own = quick_fit(model), stats.norm.logpdf(other, other.mean(), 2).sum() + 1.5
    assert (fit.n_params, fit.n_obs) == (7, 80)
    for key in "bic", "icl", "pml":
        assert getattr(fit, key) == pytest.approx(
            getattr(twin, key) - 2 * own + np.log(80), abs=0.01
        )
    assert fit.standard_errors["level"] == pytest.approx(2 / 5, rel=1e-3)
    assert "potentials 'bonus' count as part of the log-likelihood" in fit.notes[0]


@pytest.mark.slow
def test_states_that_the_data_cannot_tell_apart_are_singular(quick_fit):
    def memoryless(k):
        return pt.tile(pm.Dirichlet("shares", np.ones(k), dims="state"), (k, 1))

    def emission(k):
        return pm.Bernoulli.dist(pm.Beta("p", 1, 1, dims="state"))

    fit = quick_fit(models.around(emission, 1.0 * (Y > 1), memoryless)(2))
    assert fit.singular
    assert np.isnan(fit.pml)
    assert "information matrix is singular" in repr(fit)


@pytest.mark.slow
def test_a_conjugate_prior_is_not_hierarchical(quick_fit):
    def emission(k):
        sigma = models.sds(k)
        return pm.Normal.dist(pm.Normal("mu", 0, 10 * sigma, dims="state"), sigma)

    assert quick_fit(models.around(emission, Y)(2)).notes == ()


@pytest.mark.slow
def test_a_prior_that_stops_the_climb_gets_a_note(quick_fit):
    def emission(k):
        mu = pm.Uniform("mu", -1, 3, dims="state")
        return pm.Normal.dist(mu, pm.Uniform("sigma", 0, 10, dims="state"))

    fit = quick_fit(models.around(emission, Y)(2))
    assert fit.point["mu"][1] == pytest.approx(3, abs=1e-3)
    (note,) = fit.notes
    assert note.startswith("'mu' is at an end of the range that its prior allows")


@pytest.mark.slow
def test_a_certain_move_is_on_the_boundary(quick_fit):
    y = np.tile([1, 30], 20) + np.random.default_rng(1).poisson(2, 40)
    with models.poisson(y, initial=[0.5, 0.5])(2) as model:
        pm.Deterministic("gone", 1 - model["P"][0, 0] ** 3)  # rounds to 1, and has no slope
    fit = quick_fit(model)
    assert fit.params["gone"] == 1
    for name in "P", "gone":
        assert fit.boundary[name].all()
        assert np.isnan(fit.standard_errors[name]).all()
    np.testing.assert_allclose(fit.standard_errors["mu"], np.sqrt(fit.point["mu"] / 20), rtol=0.01)
