"""A panel with effects: its integrated likelihood, its order, and what its draws can do."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import applys_between
from scipy import stats
from scipy.special import expit, logsumexp

import pmhmm
from pmhmm.distribution.tensors import Batched
from tests import oracle

pytestmark = pytest.mark.slow

RNG, NAMES = np.random.default_rng(3), ["ann", "bo", "cy", "di", "ed", "flo"]
WHO, X = np.arange(6).repeat(60), RNG.normal(size=360)
STATES = oracle.persistent(360, RNG, stay=10)
Y = RNG.normal(6 * STATES + RNG.normal(0, 0.5, 6)[WHO] + 0.8 * X)
Y[[5, 200]] = np.nan


def build(n_states, centred=False, y=Y):
    coords = {"state": range(n_states), "next_state": range(n_states), "person": NAMES}
    with pm.Model(coords=coords) as model:
        transition = pm.Dirichlet("P", np.ones((n_states, n_states)), dims=("state", "next_state"))
        level, tau = pm.Normal("level", 3, 5, dims="state"), pm.HalfNormal("tau", 1)
        if centred:
            effect = pm.Normal("effect", 0, tau, dims="person")
        else:
            effect = pm.Deterministic("effect", tau * pm.Normal("z", dims="person"), dims="person")
        mu = level + (effect[WHO] + pm.Normal("slope", 0, 2) * pm.Data("x", X))[:, None]
        emission = pm.Normal.dist(mu, pm.HalfNormal("sigma", 2))
        pmhmm.HMM(
            "y", transition, emission, initial="uniform", groups=np.take(NAMES, WHO), observed=y
        )
    return model


@pytest.fixture(scope="module")
def built_in():
    data = pmhmm.Observations(Y, WHO, covariates={"x": X})
    formula, family = "mu ~ shared(x) + shared(1 | sequence)", pmhmm.emissions.Normal(tied=True)
    return pmhmm.fit(data, 2, family, formula=formula, initial="uniform", random_seed=1)


@pytest.mark.parametrize("centred", [False, True])
def test_the_effects_are_integrated_out_however_they_are_written(built_in, centred):
    fit = pmhmm.fit(model=build(2, centred), random_seed=1)
    assert (fit.loglik, fit.n_params) == (
        pytest.approx(built_in.loglik, abs=0.03),
        built_in.n_params,
    )
    p, grid, total = fit.params, np.linspace(-3, 3, 121), 0.0
    for who in range(6):
        y = (Y - p["slope"] * X)[who == WHO, None]
        logs = (np.nan_to_num(stats.norm.logpdf(y, p["level"] + e, p["sigma"])) for e in grid)
        at_each = [oracle.in_logs(one, p["P"], [0.5, 0.5])[0] for one in logs]
        total += logsumexp(at_each + stats.norm.logpdf(grid, 0, p["tau"])) + np.log(0.05)
    assert fit.loglik == pytest.approx(total, abs=0.03)
    sd = built_in.summary().filter(like="sd(", axis=0).iloc[0]
    np.testing.assert_allclose(
        fit.summary().loc["tau", ["estimate", "se"]].astype(float),
        sd[["estimate", "se"]].astype(float),
        rtol=0.1,
    )


def test_the_hierarchical_model_of_speed_keeps_its_small_scale_and_gets_two_states(read):
    speed = read("speed")
    series = pd.factorize(speed["series"])[0]

    def of_speed(k):
        with pm.Model(coords={"state": range(k), "next_state": range(k), "series": range(3)}) as m:
            moves = pm.Dirichlet("P", 1 + 3 * np.eye(k), dims=("state", "next_state"))
            effects = pm.HalfNormal("tau", 0.2) * pm.Normal("z", dims=("series", "state"))
            mu = (pm.Normal("mu", 6, 1, dims="state") + effects)[series]
            streams = {
                "rt": pm.Normal.dist(mu, pm.HalfNormal("sigma", 0.5, dims="state")),
                "corr": pm.Bernoulli.dist(pm.Beta("p", 2, 2, dims="state")),
            }
            pmhmm.HMM("y", moves, streams, groups=series, observed=speed[["rt", "corr"]])
        return m

    found = pmhmm.select_order(
        model=of_speed, states=[1, 2, 3], methods=["rivals", "bic"], random_seed=1
    )
    assert found.recommended == 2
    assert "stand-in" in repr(found)
    assert found.fits[2].loglik > -297.83 + 2  # the first is the maximum without effects


@pytest.fixture(scope="module")
def draws():
    return pmhmm.sample(
        model=build(2), draws=400, tune=400, chains=2, random_seed=1, progressbar=False
    )


def test_every_person_is_forecast_at_future_covariates_with_their_own_effect(draws):
    ahead = pmhmm.forecast(draws, covariates={"x": [0, 10.0]}, random_seed=1).predictions
    assert ahead["sequence"].values.tolist() == NAMES
    p = draws.posterior
    level = np.take_along_axis(p["level"].values[:, :, None], ahead["y_forecast_states"].values, -1)
    mean = level + p["effect"].values[..., None] + p["slope"].values[..., None, None] * [0, 10]
    z = (ahead["y_forecast"].values - mean) / p["sigma"].values[..., None, None]
    assert np.abs(z.mean(axis=(0, 1))).max() < 0.13
    assert z.std() == pytest.approx(1, abs=0.03)
    with pytest.raises(ValueError, match="future values of 'x'"):
        pmhmm.forecast(draws, steps=2)


def test_dwell_times_are_those_of_each_draw(draws):
    dwell = 1 / (1 - np.einsum("cdii->cdi", draws.posterior["P"].values)).reshape(-1, 2)
    table = pmhmm.predict(draws, "sojourn_times", level=0.8)
    np.testing.assert_allclose(table["estimate"], dwell.mean(axis=0))
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.quantile(dwell, [0.1, 0.9], axis=0), 1e-3
    )


@pytest.mark.parametrize("name", ["states", "densities", "residuals"])
def test_draws_have_the_pictures_of_a_fit(draws, built_in, name):
    plot = getattr(pmhmm.plots, name)
    assert len(plot(draws).axes) == len(plot(built_in).axes) > 0


def test_transitions_are_predicted_and_drawn_at_the_values_of_a_named_covariate():
    with pm.Model(coords={"state": [0, 1], "next_state": [0, 1]}) as model:
        a, b = pm.Normal("a", -2, 2, dims="state"), pm.Normal("b", 0, 1, dims="state")
        leave = pm.math.sigmoid(a + b * pm.Data("x", X)[:, None])[:, :, None]
        emission = pm.Normal.dist(pm.Normal("mu", 3, 5, dims="state"), 1.4)
        pmhmm.HMM("y", np.eye(2) * (1 - 2 * leave) + leave, emission, observed=Y)
    fit = pmhmm.fit(model=model, random_seed=1)
    table = fit.predict("transition", {"x": 2.0}).query("state != next_state")
    np.testing.assert_allclose(table["estimate"], expit(fit.params["a"] + 2 * fit.params["b"]))
    assert "x" in {axes.get_xlabel() for axes in pmhmm.plots.effects(fit).axes}


def test_a_larger_model_starts_from_a_smaller_one_and_is_tested_against_it(quick_fit):
    def model(with_slope):
        with pm.Model(coords={"state": ["low", "high"], "next_state": ["low", "high"]}) as m:
            moves = pm.Dirichlet("P", np.ones((2, 2)), dims=("state", "next_state"))
            shift = pm.Normal("slope") * X[:100, None] if with_slope else 0
            emission = pm.Normal.dist(pm.Normal("mu", 3, 5, dims="state") + shift, 1)
            pmhmm.HMM("y", moves, emission, observed=Y[:100])
        return m

    smaller = quick_fit(model(False))
    alone, larger = (quick_fit(model(True), start=start) for start in (None, smaller))
    assert larger.n_starts == alone.n_starts + 1
    assert larger.predict("stationary")["state"].tolist() == ["low", "high"]
    test = pmhmm.compare([smaller, larger], nested=True).loc[1]
    assert (test["df"], test["lr"]) == (
        1,
        pytest.approx(2 * (alone.loglik - smaller.loglik), abs=1e-3),
    )


def test_an_indexed_stack_is_vectorised_without_a_node_for_each_step():
    c = pt.vector("c", shape=(2,))
    batched = Batched({"c": c}, [pt.stack([0, c[1]])[WHO % 2]])
    assert max(len(node.inputs) for node in applys_between([], batched.outputs)) < 5
