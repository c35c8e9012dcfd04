"""Models and data that could mislead a search which knows nothing of their meaning."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pmhmm
from tests.written import models

Y = models.two_normals(80)
slow = pytest.mark.slow


def assert_twins(fit, twin, residuals=1e-3):
    assert fit.converged
    assert fit.n_params == twin.n_params
    assert fit.loglik == pytest.approx(twin.loglik, abs=0.01)
    assert fit.icl == pytest.approx(twin.icl, abs=0.05)
    own, other = (np.asarray(each.residuals("one_step", 1)) for each in (fit, twin))
    np.testing.assert_allclose(own, other, atol=residuals)


@pytest.mark.cases(slow=["1000000.0-1000.0"])
@pytest.mark.parametrize(("origin", "unit"), [(1e6, 1e3), (0, 1e-6)])
def test_units_far_from_the_priors(quick_fit, origin, unit):
    y = origin + unit * Y
    assert_twins(quick_fit(models.normal(y)(2)), pmhmm.fit(y, 2, random_seed=1))


@pytest.mark.exhaustive
def test_a_spike_is_set_aside_or_named(quick_fit):
    y = np.where(np.arange(60) % 3, np.random.default_rng(1).normal(size=60), 5.0)
    model = models.normal(y)(2)
    sound = quick_fit(model)
    assert (sound.degenerate, sound.n_collapsed) == (False, 1)
    assert sound.loglik == pytest.approx(pmhmm.fit(y, 2, random_seed=1).loglik, abs=0.01)
    fit = quick_fit(model, n_starts=1)
    assert (fit.degenerate, fit.converged) == (True, False)
    assert fit.notes[0].startswith(
        "Degenerate: a state has collapsed onto a few or tied values (states [1])"
    )
    assert np.isnan(fit.standard_errors["mu"]).all()


@pytest.mark.exhaustive
def test_ordered_sds_without_an_initial_value(quick_fit):
    def emission(k):
        sigma = pm.Normal("log_sigma", transform=pm.distributions.transforms.ordered, shape=k)
        return pm.Normal.dist(models.means(k), pt.exp(sigma))

    fit = quick_fit(models.around(emission, Y)(2), n_starts=4)
    assert_twins(fit, pmhmm.fit(Y, 2, random_seed=1))
    assert fit.point["mu"][0] > fit.point["mu"][1]


@slow
def test_a_normal_cut_on_one_side(quick_fit):
    y = Y[Y > -0.5]

    def emission(k):
        return pm.TruncatedNormal.dist(models.means(k), models.sds(k), lower=-0.5)

    fit = quick_fit(models.around(emission, y)(1))
    mu, sigma = fit.point["mu"], fit.point["sigma"]
    law = stats.truncnorm((-0.5 - mu) / sigma, np.inf, mu, sigma)
    # In an exponential family, the maximum has the moments of the data.
    np.testing.assert_allclose(np.ravel(law.stats()), [y.mean(), y.var()], rtol=1e-3)


@slow
def test_states_whose_supports_differ(quick_fit):
    rng, far = np.random.default_rng(1), Y > 2
    y = np.where(far, rng.normal(40, 1, 80), rng.vonmises(0, 3, 80))

    def emission(k):
        return [pm.VonMises.dist(0, pm.HalfNormal("kappa", 5)), pm.Normal.dist(pm.Normal("mu"))]

    point = quick_fit(models.around(emission, y)(2)).point
    kappa = stats.vonmises.fit(y[~far], floc=0, fscale=1)[0]
    assert (point["kappa"], point["mu"]) == pytest.approx((kappa, y[far].mean()), rel=1e-3)


@slow
def test_a_change_point(quick_fit):
    def once(k):
        stay = pm.Beta("stay", 1, 1)
        return pt.stack([[stay, 1 - stay], [0, 1]])

    y = np.random.default_rng(1).poisson(np.repeat([6, 2], [25, 45]))
    fit = quick_fit(models.poisson(y, transition=once, initial=[1, 0])(2))
    assert_twins(fit, pmhmm.fit(y, 2, "poisson", [1, 0], forbidden=[(1, 0)], random_seed=1))


@pytest.mark.exhaustive
def test_streams_with_a_hurdle_and_angles(quick_fit):
    rng, far = np.random.default_rng(1), Y > 2
    steps = np.where(rng.random(80) < 0.3 * ~far, 0, rng.gamma(3, np.where(far, 900, 60)))
    steps[np.flatnonzero(far)[:2]] = 0
    table = pd.DataFrame({"step": steps, "angle": rng.vonmises(np.where(far, 0, 2), 2)})
    table.iloc[[4, 9], 1] = np.nan

    def emission(k):
        psi, alpha = pm.Beta("psi", 1, 1, dims="state"), pm.Gamma("alpha", 2, 1, dims="state")
        step = pm.HurdleGamma.dist(psi, alpha, pm.Exponential("beta", 100, dims="state"))
        mu, kappa = (
            pm.VonMises("mu", 0, 0.1, dims="state"),
            pm.Exponential("kappa", 1, dims="state"),
        )
        return {"step": step, "angle": pm.VonMises.dist(mu, kappa)}

    fit = quick_fit(models.around(emission, table)(2))
    families = {"step": pmhmm.emissions.Gamma(zero_mass=True), "angle": "von_mises"}
    twin = pmhmm.fit(table, 2, families, random_seed=1)
    assert (fit.n_params, fit.notes) == (twin.n_params, ())
    assert fit.bic == pytest.approx(twin.bic, abs=0.01)
    own, other = (each.residuals(random_seed=1)["step"] for each in (fit, twin))
    np.testing.assert_allclose(own, other, atol=0.01)


@slow
def test_residuals_of_a_density_without_a_distribution_function(quick_fit):
    def logp(value, mu, sigma):
        return -0.5 * ((value - mu) / sigma) ** 2 - pt.log(sigma * np.sqrt(2 * np.pi))

    def emission(k):
        return pm.CustomDist.dist(models.means(k), models.sds(k), logp=logp)

    fit = quick_fit(models.around(emission, Y)(2))
    assert_twins(fit, pmhmm.fit(Y, 2, random_seed=1), residuals=0.005)


@pytest.mark.exhaustive
def test_vectors_with_missing_cells(quick_fit):
    y = np.column_stack([Y, 0.5 * Y + np.random.default_rng(5).normal(size=80)])
    y[[3, 8], [0, 1]] = np.nan

    def emission(k):
        chol = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.Exponential.dist(1, size=2))[0]
        return pm.MvNormal.dist(pm.Normal("mu", shape=(k, 2)), chol=chol)

    twin = pmhmm.fit(y, 2, pmhmm.emissions.MvNormal(tied=True), random_seed=1)
    fit = quick_fit(models.around(emission, y)(2))
    assert_twins(fit, twin, residuals=0.005)
    assert fit.notes == ()


@slow
def test_a_covariate_on_the_transitions(quick_fit):
    x = np.random.default_rng(3).normal(size=80)

    def varying(k):
        leave = pm.math.sigmoid(pm.Normal("a", shape=2) + pm.Normal("b", shape=2) * x[:, None])
        return leave[:, :, None] * (1 - np.eye(2)) + (1 - leave[:, :, None]) * np.eye(2)

    fit = quick_fit(models.normal(Y, transition=varying, initial="uniform")(2))
    data = pmhmm.Observations(Y, covariates=pd.DataFrame({"x": x}))
    twin = pmhmm.fit(data, 2, initial="uniform", formula="transition ~ x", random_seed=1)
    assert_twins(fit, twin)
    assert fit.pml == pytest.approx(twin.pml, abs=0.05)


@pytest.mark.slow
def test_two_hmm_variables_are_two_sequences(quick_fit, counts):
    with pm.Model(coords={"state": range(2), "next_state": range(2)}) as model:
        transition, mu = models.rows(2), models.rates(2)
        for name, y in ("a", counts[:30]), ("b", counts[30:70]):
            pmhmm.HMM(name, transition, pm.Poisson.dist(mu), observed=y)
    twin = pmhmm.fit([counts[:30], counts[30:70]], 2, "poisson", random_seed=1)
    assert_twins(quick_fit(model), twin)


@slow
def test_semi_markov_stays_from_a_built_model(quick_fit):
    fit = quick_fit(pmhmm.build_model(Y, 2, chain=pmhmm.chains.SemiMarkov("poisson")))
    twin = pmhmm.fit(Y, 2, chain=pmhmm.chains.SemiMarkov("poisson"), random_seed=1)
    assert_twins(fit, twin)


@slow
def test_a_posterior_without_a_mode_does_not_pass_for_converged(quick_fit):
    def sparse(k):
        return pm.Dirichlet("P", np.full((k, k), 0.3), dims=("state", "next_state"))

    y = np.tile([1, 30], 20) + np.random.default_rng(1).poisson(2, 40)
    fit = quick_fit(models.poisson(y, transition=sparse)(2), estimate="map", max_iter=300)
    assert not fit.converged
    assert "Dirichlet weight below 1" in fit.notes[0]


@slow
def test_a_climb_that_stops_early_does_not_pass_for_converged(quick_fit):
    model = models.around(lambda k: pm.Gumbel.dist(models.means(k), pm.HalfNormal("s")), Y)(2)
    early, top = (quick_fit(model, n_starts=1, tol=tol) for tol in (100, 1e-6))
    assert early.loglik < top.loglik - 0.05
    assert (early.converged, top.converged) == (False, True)
