"""Simulation studies that end in a verdict: python -m pytest -n 2 -s benchmarks/checks.py"""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import pmhmm
from pmhmm import chains
from pmhmm.emissions import Autoregressive
from tests.emissions.cases import CASES
from tests.regression.cases import herd, switching_autoregression, switching_regression
from tests.regression.test_fits import BOTH, observed

QUIET = {"random_seed": 1, "progressbar": False}


def test_the_band_of_a_forecast_covers_on_short_series():
    truth = pmhmm.FrozenHMM([[0.9, 0.1], [0.1, 0.9]], "normal", {"mu": [0, 3], "sigma": 1})
    covered = []
    for seed in range(1000, 1300):
        y = truth.simulate(50, random_seed=seed)[0]
        model = pmhmm.fit(y, 2, random_seed=seed).model
        known = pmhmm.FrozenHMM(model.transition, "normal", model.params)
        bands = [own.forecast(y, 5, draws=0).quantile([0.05, 0.95]) for own in (model, known)]
        weights = truth.forecast(y, 5, draws=0).state_probabilities
        below = (weights * stats.norm.cdf(np.array(bands)[..., None], [0, 3])).sum(axis=-1)
        covered.append(below[:, 1] - below[:, 0])
    print("With and without the parameters' uncertainty:", np.mean(covered, axis=0).round(3))
    assert np.mean(covered, axis=0)[0].mean() == pytest.approx(0.9, abs=0.02)


def chosen(y, emission="normal", **settings):
    selection = pmhmm.select_order(y, [1, 2, 3], emission, ["evidence"], **settings, **QUIET)
    assert not [note for note in selection.notes if "failed" in note]
    return selection.choices.get("evidence")


def test_the_intervals_of_coefficients_cover():
    truth, covered = np.array([1, 1, 6, -0.5, -2, 1, -1.5, -0.5, 0, 4, 0.6]), []
    for seed in range(200):
        regression = pmhmm.fit(
            observed(switching_regression(500, seed)), 2, formula=BOTH, random_seed=0
        )
        family = Autoregressive(shared=True, deviations=True)
        lagged = pmhmm.fit(switching_autoregression(500, seed), 2, family, random_seed=0)
        lower, upper = np.vstack(
            [f.coefficients[["lower", "upper"]] for f in (regression, lagged)]
        ).T
        covered.append((lower < truth) & (truth < upper))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.015)
    assert np.mean(covered, axis=0).min() > 0.89


def test_the_intervals_of_random_intercepts_cover():
    truth, covered = np.array([0, 0.5, 5, 0.8]), []
    for seed in range(60):
        fit = pmhmm.fit(
            herd(20, 30, seed)[0], 2, formula="mu ~ (1 | sequence)", n_starts=5, random_seed=0
        )
        table = fit.coefficients
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    assert np.mean(covered) == pytest.approx(0.94, abs=0.045)


@pytest.mark.parametrize(
    "name", [name for name in CASES if "mixture" not in name and name != "own"]
)
def test_no_family_clearly_prefers_a_wrong_order(name):
    """Among so many series, one will by chance have a third state that draws level."""
    case = CASES[name]
    selection = pmhmm.select_order(
        case.data(300, 1), [1, 2, 3], case.emission, ["evidence"], **QUIET
    )
    one, two, three = selection.table["log_evidence"]
    assert selection.choices["evidence"] == (2 if two > three else 3)
    # One step says too little of these for a separation to keep a spare state away.
    vague = name in ("bernoulli", "categorical") or "zero_inflated" in name
    assert two > max(one + 5, three - (np.log(10) if vague else 1))


@pytest.mark.parametrize(
    "chain",
    ["independent", "sticky", "semi_markov", "continuous", chains.Classes(2), chains.Phases([0])],
    ids=str,
)
def test_every_chain_gets_its_order(chain):
    y, times = CASES["normal"].data(200, 1), np.arange(200.0) if chain == "continuous" else None
    data = pmhmm.Observations(y, np.arange(200) // 50, times=times)
    assert chosen(data, chain=chain) == 2


def test_formulas_and_lags_get_their_order():
    table = switching_regression(300, 1)
    data = pmhmm.Observations(table["y"], covariates=table[["x"]])
    assert chosen(data, formula=["mu ~ x", "transition ~ x"]) == 2
    lagged = Autoregressive(deviations=True)
    assert chosen(switching_autoregression(300, 1), lagged) == 2
    assert chosen(herd(6, 40, 1)[0], formula="mu ~ (1 | sequence)") == 2


def driven(n_steps, rng):
    """The moves follow x, and nothing follows z."""
    x, z, states = *rng.normal(size=(2, n_steps)), np.zeros(n_steps, dtype=int)
    for t in range(1, n_steps):
        leaves = expit([-2 + 0.7 * x[t], -1.5 - 0.5 * x[t]])[states[t - 1]]
        states[t] = states[t - 1] ^ (rng.random() < leaves)
    y = rng.normal(states * (3 + 0.4 * x))
    return pmhmm.Observations(y, covariates={"x": x, "z": z})


def test_the_intervals_of_predictions_cover_and_the_tests_of_a_term_have_their_level():
    x = np.array([-1.0, 1.0])
    leaves = expit(np.column_stack([-2 + 0.7 * x, -1.5 - 0.5 * x]))
    truth = {
        "transition": np.stack([1 - leaves[:, 0], leaves[:, 0], leaves[:, 1], 1 - leaves[:, 1]], 1),
        "stationary": leaves[:, ::-1] / leaves.sum(axis=1, keepdims=True),
        "sojourn_times": 1 / leaves,
        "mu": np.column_stack([0 * x, 3 + 0.4 * x]),
    }
    covered, rejected = {name: [] for name in truth}, []
    for seed in range(400):
        data, formula = driven(1500, np.random.default_rng(seed)), ["transition ~ x + z", "mu ~ x"]
        fit = pmhmm.fit(data, 2, formula=formula, random_seed=seed, n_jobs=1)
        for name, values in truth.items():
            table = fit.predict(name, {"x": x})
            covered[name].append(
                table["lower"].lt(values.ravel()) & table["upper"].gt(values.ravel())
            )
        tests = pmhmm.term_tests(fit, random_seed=seed, n_jobs=1)
        rejected.append(tests.loc[("transition", "z"), ["wald_p", "p"]] < 0.05)
    rates = {name: np.mean(each, axis=0) for name, each in covered.items()}
    print(rates, "Wald and likelihood ratio:", np.mean(rejected, axis=0))
    assert all(0.93 <= each.mean() <= 0.97 for each in rates.values())
    assert np.mean(rejected, axis=0) == pytest.approx(0.05, abs=0.025)
