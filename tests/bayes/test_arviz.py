"""Two streams of several sequences through ArviZ, for a built-in and a written model."""

import functools
import itertools

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pmhmm
from pmhmm.support.compat import loo, quietly_imported
from tests import oracle

az = quietly_imported("arviz")
NEW = int(az.__version__.split(".")[0]) >= 1
# ArviZ's own functions warn of their next versions, and of the few draws.
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

RNG, WHO = np.random.default_rng(11), np.repeat(["a", "b", "c"], 80)
STATES, SHIFT = oracle.persistent(240, RNG, stay=8), np.repeat([-0.5, 0, 0.5], 80)
TABLE = pd.DataFrame(
    {"speed": RNG.normal(6 * STATES + SHIFT), "calls": 1.0 * RNG.poisson(2 + 6 * STATES)}
)
TABLE.loc[[3, 100], "speed"] = TABLE.loc[[100, 170], "calls"] = np.nan
SETTINGS = {"draws": 400, "tune": 400, "chains": 2, "random_seed": 1, "progressbar": False}


def built_in(n_states):
    emission, formula = {"speed": "normal", "calls": "poisson"}, "speed_mu ~ (1 | sequence)"
    return pmhmm.sample(
        pmhmm.Observations(TABLE, WHO), n_states, emission, formula=formula, **SETTINGS
    )


def written(n_states):
    coords = {"state": range(n_states), "next_state": range(n_states), "series": ["a", "b", "c"]}
    with pm.Model(coords=coords) as model:
        moves = pm.Dirichlet("P", np.ones((n_states, n_states)), dims=("state", "next_state"))
        level = pm.Normal("level", 3, 5, dims="state")
        mu = level + pm.Normal("shift", 0, 0.5, dims=("series", "state"))
        streams = {
            "speed": pm.Normal.dist(
                mu[pd.factorize(WHO)[0]], pm.HalfNormal("sigma", 3, dims="state")
            ),
            "calls": pm.Poisson.dist(pm.Gamma("calls_mu", 2, 0.4, dims="state")),
        }
        pmhmm.HMM("y", moves, streams, groups=WHO, observed=TABLE)
    return pmhmm.sample(model=model, **SETTINGS)


@functools.cache
def sampled(route, n_states=2):
    return pmhmm.compute_log_prior(pmhmm.compute_log_likelihood(route(n_states)))


def summary(route):
    table, checked = az.summary(sampled(route), kind="stats", round_to=6), 0
    for name, variable in sampled(route).posterior.data_vars.items():
        means = variable.mean(("chain", "draw"))
        for labels in itertools.product(*(means[dim].values for dim in means.dims)):
            row = f"{name}[{', '.join(map(str, labels))}]" if labels else name
            assert table.loc[row, "mean"] == pytest.approx(means.loc[labels].item(), abs=1e-5)
            checked += "a" in labels
    assert checked  # some variable has the names of the sequences


def leave_one_out(route):
    elpd, _, pareto_k = loo(sampled(route))
    means = 6 * np.arange(2) + SHIFT[:, None]
    logs = np.nan_to_num(stats.norm.logpdf(TABLE[["speed"]], means))
    logs += np.nan_to_num(stats.poisson.logpmf(TABLE[["calls"]], [2, 8]))
    transition, at_truth = np.array([[7, 1], [1, 7]]) / 8, 0.0
    for one in logs.reshape(3, 80, 2):
        blanks = (np.where(np.arange(80)[:, None] == t, 0, one) for t in range(80))
        whole = oracle.in_logs(one, transition, [0.5, 0.5])[0]
        at_truth += sum(whole - oracle.in_logs(b, transition, [0.5, 0.5])[0] for b in blanks)
    assert pareto_k.size == 239
    assert at_truth - 15 < elpd < at_truth + 3


def compare(route):
    assert az.compare({"one": sampled(route, 1), "two": sampled(route)}).index[0] == "two"


def pit(route):
    for n_states, calibrated in (2, True), (1, False):
        checked = pmhmm.predictive_check(sampled(route, n_states), kind="loo", random_seed=1)
        values = (
            az.loo_pit(checked, var_names="speed")["speed"]
            if NEW
            else az.loo_pit(checked, y="speed")
        )
        assert np.size(values) == 238
        assert (stats.kstest(np.asarray(values), "uniform").pvalue > 0.02) == calibrated
    for stream in TABLE:
        assert az.plot_loo_pit(checked, **{"var_names" if NEW else "y": stream}) is not None


def predictive(route):
    checked = pmhmm.predictive_check(sampled(route), random_seed=1)
    for stream, values in TABLE.items():
        np.testing.assert_array_equal(checked.observed_data[stream], values.dropna())
        assert checked.posterior_predictive[stream].mean() == pytest.approx(values.mean(), abs=0.5)
    plot = az.plot_ppc_dist if NEW else az.plot_ppc
    assert plot(checked, var_names=["speed"]) is not None


def power_scaling(route):
    draws = sampled(route)
    if NEW:
        sensitivity = az.psense(draws, var_names=["calls_mu"], group="prior")["calls_mu"]
    else:
        sensitivity = az.psens(draws, var_names=["calls_mu"], component="prior")
    assert 0 < sensitivity.max() < 0.1
    if route is written:
        by_hand = stats.gamma.logpdf(draws.posterior["calls_mu"], 2, scale=2.5).sum(axis=-1)
        np.testing.assert_allclose(draws.log_prior["calls_mu"], by_hand)


@pytest.mark.parametrize("check", [summary, leave_one_out, compare, pit, predictive, power_scaling])
@pytest.mark.parametrize("route", [built_in, written])
def test_arviz_gives_the_right_answer(route, check):
    check(route)
