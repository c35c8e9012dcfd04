import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pmhmm
from pmhmm.support.compat import groups_of, inference_data, loo
from tests.bayes.models import as_draws, coords, poisson_model, sticky_transition

PRIOR = pmhmm.Prior(emission={"alpha": 1, "beta": 0.5})


@pytest.fixture(scope="module")
def recorded(counts):
    return pmhmm.sample(
        counts, 2, "poisson", PRIOR, draws=150, tune=200, chains=2, random_seed=1, progressbar=False
    )


@pytest.fixture(scope="module", params=["built in", "by hand"])
def draws(request, recorded, counts):
    """The same draws twice: with their own record, and as if from a hand-written model."""
    if request.param == "built in":
        return recorded, None
    groups = groups_of(recorded)
    posterior = groups["posterior"].rename(transition="P").drop_attrs()
    posterior["gap"] = posterior["mu"].diff("state").squeeze("state", drop=True)
    return inference_data(
        {"posterior": posterior, "observed_data": groups["observed_data"]}
    ), poisson_model(counts, 2)


def at_draw(recorded, chain, draw):
    point = groups_of(recorded)["posterior"].isel(chain=chain, draw=draw)
    return pmhmm.FrozenHMM(point["transition"].values, "poisson", {"mu": point["mu"].values})


@pytest.mark.slow
def test_left_out_terms_are_differences_of_likelihoods(draws, recorded, counts):
    idata = pmhmm.compute_log_likelihood(*draws)
    terms, hmm = groups_of(idata)["log_likelihood"]["y"], at_draw(recorded, 1, 7)
    assert terms["time"].values.tolist() == np.flatnonzero(~np.isnan(counts)).tolist()
    for t in 1, 39, 44, 148:
        without = np.where(np.arange(150) == t, np.nan, counts)
        assert terms.sel(chain=1, draw=7, time=t) == pytest.approx(
            hmm.loglik(counts) - hmm.loglik(without)
        )
    assert loo(idata)[2].shape == (143,)
    assert "log_likelihood" not in groups_of(draws[0])


@pytest.mark.parametrize(("kind", "size"), [("one_step", 143), ("sequence", 1)])
def test_other_terms_sum_to_the_likelihood(draws, recorded, counts, kind, size):
    terms = groups_of(pmhmm.compute_log_likelihood(*draws, kind=kind))["log_likelihood"]["y"][0, 3]
    assert terms.size == size
    assert terms.sum() == pytest.approx(at_draw(recorded, 0, 3).loglik(counts))


@pytest.mark.slow
def test_states_gaps_and_forecasts(draws, recorded, counts):
    idata, model = draws
    idata = pmhmm.recover_states(idata, model, random_seed=1)
    idata = pmhmm.forecast(pmhmm.impute(idata, model, random_seed=1), 5, model, random_seed=1)
    posterior, predictions = groups_of(idata)["posterior"], groups_of(idata)["predictions"]
    probabilities = posterior["y_state_probabilities"]
    assert probabilities.dims == ("chain", "draw", "time", "state")
    np.testing.assert_allclose(
        probabilities[1, 4], at_draw(recorded, 1, 4).smooth(counts), atol=1e-10
    )
    assert (
        np.abs((posterior["y_states"] - probabilities[..., 1]).mean(("chain", "draw"))).max() < 0.12
    )
    filled, seen = predictions["y_imputed"].values.reshape(300, -1), ~np.isnan(counts)
    assert (filled[:, seen] == counts[seen]).all()
    models = [at_draw(recorded, 0, i) for i in range(0, 150, 5)]
    exact = np.mean([hmm.impute(counts, 0).mean for hmm in models], axis=0)
    np.testing.assert_allclose(filled[:, ~seen].mean(axis=0), exact, atol=0.8)
    ahead = np.mean([hmm.forecast(counts, 5, 0).mean for hmm in models], axis=0)
    np.testing.assert_allclose(predictions["y_forecast"].mean(("chain", "draw")), ahead, atol=0.8)


@pytest.mark.slow
def test_relabel_undoes_switching_in_everything(counts, recorded):
    model, good = (
        poisson_model(counts, 2),
        groups_of(recorded)["posterior"].rename(transition="P").drop_attrs(),
    )
    flip = np.random.default_rng(0).random((2, 150)) < 0.5
    mixed = good.copy(deep=True)
    mixed["mu"].values[flip] = good["mu"].values[flip][:, ::-1]
    mixed["P"].values[flip] = good["P"].values[flip][:, ::-1, ::-1]
    mixed["gap"] = ("chain", "draw"), np.diff(mixed["mu"])[..., 0]
    with model:
        idata = pmhmm.relabel(
            pmhmm.recover_states(inference_data({"posterior": mixed}), random_seed=1)
        )
    fixed = groups_of(idata)["posterior"]
    np.testing.assert_array_equal(fixed["P"], good["P"])
    np.testing.assert_allclose(fixed["gap"], np.diff(good["mu"])[..., 0])
    assert fixed["y_states"].sel(time=np.nanargmax(counts)).min() == 1
    unequal = pmhmm.relabel(
        inference_data({"posterior": mixed}), poisson_model(counts, 2, alpha=np.array([1.0, 2.0]))
    )
    np.testing.assert_array_equal(groups_of(unequal)["posterior"]["mu"], mixed["mu"])


@pytest.mark.slow
def test_relabel_uses_every_parameter_and_keeps_real_modes_apart():
    with pm.Model(coords=coords(2)) as model:
        emission = pm.Normal.dist(
            pm.Normal("mu", dims="state"), pm.Exponential("sigma", 1, dims="state")
        )
        pmhmm.HMM("y", sticky_transition(2), emission, observed=[0.1, 3.0, -2])
    rng = np.random.default_rng(0)
    sigma = np.exp(rng.normal([0, 1.5], 0.1, (400, 2)))
    sigma[200:, 1] *= 2  # the second chain is in another mode
    idata = as_draws(
        mu=rng.normal(0, 0.2, (400, 2)),
        sigma=rng.permuted(sigma, axis=1),
        P=rng.dirichlet([5, 5], (400, 2)),
    )
    posterior = (
        groups_of(idata)["posterior"]
        .rename(mu0="state")
        .rename(sigma0="k", P0="j", P1="next_state")
    )
    posterior = posterior.assign(
        sigma=posterior["sigma"].rename(k="state"), P=posterior["P"].rename(j="state")
    )
    fixed = groups_of(pmhmm.relabel(inference_data({"posterior": posterior}), model))["posterior"][
        ["sigma"]
    ]
    assert np.ptp(np.sign(np.diff(fixed["sigma"]))) == 0
    low, high = np.sort(az.rhat(fixed)["sigma"])
    assert low < 1.05
    assert high > 1.5


@pytest.mark.slow
def test_arviz_checks_work_on_a_series_with_gaps(draws, recorded):
    checked = pmhmm.predictive_check(*draws, kind="loo", random_seed=1)
    groups = groups_of(checked)
    assert groups["observed_data"]["y"].shape == (143,)
    assert (
        groups["posterior_predictive"]["y"].shape
        == groups["log_likelihood"]["y"].shape
        == (2, 150, 143)
    )
    old = hasattr(az, "plot_ppc")
    assert (az.plot_ppc(checked) if old else az.plot_ppc_rootogram(checked)) is not None
    pit = az.loo_pit(checked, y="y") if old else az.loo_pit(checked)["y"]
    assert 0.35 < np.mean(np.asarray(pit)) < 0.65
    assert az.plot_trace(recorded) is not None
    assert len(az.summary(recorded)) == 6
    plt.close("all")


@pytest.mark.slow
def test_pymc_predicts_from_built_in_draws(recorded, counts):
    with pmhmm.build_model(counts, 2, "poisson", PRIOR):
        prior = pm.sample_prior_predictive(5, random_seed=1)
        predicted = pm.sample_posterior_predictive(recorded, random_seed=1, progressbar=False)
    assert groups_of(prior)["prior_predictive"]["y"].shape == (1, 5, 150)
    assert groups_of(predicted)["posterior_predictive"]["y"].mean() == pytest.approx(
        np.nanmean(counts), rel=0.15
    )
    np.testing.assert_array_equal(groups_of(predicted)["observed_data"]["y"], counts)
    assert (az.plot_ppc if hasattr(az, "plot_ppc") else az.plot_ppc_dist)(predicted) is not None
    plt.close("all")


def test_a_gap_in_a_vector_is_drawn_given_its_other_cell():
    y, cov = np.array([[2.0, np.nan], [0.0, 0.1]]), np.array([[1, 0.9], [0.9, 1]])
    with pm.Model(coords=coords(2)):
        pmhmm.HMM("y", sticky_transition(2), pm.MvNormal.dist(np.zeros((2, 2)), cov), observed=y)
        filled = groups_of(pmhmm.impute(as_draws(P=np.full((400, 2, 2), 0.5)), random_seed=1))[
            "predictions"
        ]
    assert (
        stats.kstest(
            filled["y_imputed"].values[..., 0, 1].ravel(), stats.norm(1.8, np.sqrt(0.19)).cdf
        ).pvalue
        > 0.001
    )


@pytest.mark.slow
def test_a_model_with_covariates_explains_how_to_forecast():
    with pm.Model(coords=coords(2)), pytest.raises(ValueError, match="covariate without a name"):
        pmhmm.HMM(
            "y",
            sticky_transition(2),
            pm.Normal.dist(np.arange(6.0).reshape(3, 2)),
            observed=np.zeros(3),
        )
        pmhmm.forecast(as_draws(P=np.full((4, 2, 2), 0.5)), 2)


def test_a_model_that_does_not_match_is_refused(recorded, counts):
    for other in (
        pmhmm.build_model(counts, 3, "poisson"),
        pmhmm.build_model(counts + 1, 2, "poisson"),
        poisson_model(counts, 2),
    ):
        with pytest.raises(ValueError, match="does not match"):
            pmhmm.recover_states(recorded, other)
    with pytest.raises(TypeError, match="Pass model="):
        pmhmm.relabel(as_draws(mu=np.ones((4, 2))))


@pytest.mark.slow
def test_two_series_with_their_own_gaps_dims_and_contrasts():
    mu = np.random.default_rng(0).normal([-5, 5], 0.1, (40, 2))
    mu[20:] = mu[20:, ::-1]
    with pm.Model(coords={"regime": range(2), "time": range(3)}):
        means = pm.Normal("mu", 0, 5, dims="regime")
        pm.Deterministic("contrast", means - means[0], dims="regime")
        half = np.full((2, 2), 0.5)
        pmhmm.HMM("a", half, pm.Normal.dist(means), observed=[-5, 5, 5], dims="time")
        pmhmm.HMM("b", half, pm.Normal.dist([0, 9]), observed=[9, np.nan, 9], dims="time")
        posterior = groups_of(as_draws(mu=mu))["posterior"].rename(mu0="regime")
        posterior["contrast"] = posterior["mu"] - posterior["mu"][..., 0]
        idata = pmhmm.compute_log_likelihood(inference_data({"posterior": posterior}))
        with pytest.raises(ValueError, match="number the states differently"):
            pmhmm.recover_states(idata)
        groups = groups_of(pmhmm.recover_states(pmhmm.relabel(idata, state_dims=["regime"])))
    assert [groups["log_likelihood"][name].shape[-1] for name in "ab"] == [3, 2]
    average = groups["posterior"].mean(("chain", "draw"))
    np.testing.assert_allclose(average["contrast"], [0, 10], atol=0.1)
    np.testing.assert_allclose(average["a_state_probabilities"][:, 1], [0, 1, 1], atol=1e-6)
    assert average["b_states"][0] == 1


@pytest.mark.slow
def test_lags_in_a_written_model_allow_only_one_step_terms():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    last, matrix = np.append(0, y[:-1]), np.array([[0.9, 0.1], [0.1, 0.9]])
    with pm.Model(coords=coords(2)):
        means = pm.Normal("mu", dims="state") + 0.8 * last[:, None]
        pmhmm.HMM("y", sticky_transition(2), pm.Normal.dist(means), observed=y)
        draws = as_draws(P=np.tile(matrix, (4, 1, 1)), mu=np.tile([-1.0, 1.0], (4, 1)))
        with pytest.raises(ValueError, match="one_step"):
            pmhmm.compute_log_likelihood(draws)
        terms = groups_of(pmhmm.compute_log_likelihood(draws, kind="one_step"))["log_likelihood"]
    shocks = pmhmm.FrozenHMM(matrix, "normal", {"mu": [-1, 1], "sigma": 1})
    assert terms["y"].values[0, 0].sum() == pytest.approx(shocks.loglik(y - 0.8 * last))


@pytest.mark.slow
def test_states_are_recovered_from_draws_whose_labels_switch():
    y, rates = np.repeat([0, 12, 0], 8), np.tile([[0.5, 12.0], [12.0, 0.5]], (10, 1))
    draws = as_draws(P=np.tile([[0.9, 0.1], [0.1, 0.9]], (20, 1, 1)), mu=rates)
    named = groups_of(draws)["posterior"].rename(P1="next_state", P0="state").drop_vars("mu")
    named["mu"] = ("chain", "draw", "state"), rates.reshape(2, -1, 2)
    draws = inference_data({"posterior": named})
    with pm.Model(coords=coords(2)):
        emission = pm.Poisson.dist(pm.Gamma("mu", 1, 0.5, dims="state"))
        pmhmm.HMM("y", sticky_transition(2), emission, observed=y)
        posterior = groups_of(pmhmm.recover_states(draws, random_seed=1))["posterior"]
    high = posterior["y_state_probabilities"].mean(["chain", "draw"]).values[:, 1]
    np.testing.assert_allclose(high, y > 0, atol=0.01)
