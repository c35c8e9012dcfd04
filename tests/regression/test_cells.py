"""Terms on one move or state, offsets, groups of sequences and the shares of classes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import pmhmm
from tests import oracle

RNG = np.random.default_rng(4)
X, STATES = RNG.normal(2, 1, 400), oracle.persistent(400, RNG, stay=8)
Y = RNG.normal(STATES * (3 + 0.8 * X))


def coefficient(fit, row):
    return fit.summary().loc[row, "estimate"]


def test_a_term_on_one_move_and_one_state_equals_enumeration():
    data = pmhmm.Observations(Y, covariates={"x": X})
    formula = ["transition[0, 1] ~ x", "mu[1] ~ x"]
    fit = pmhmm.fit(data, 2, formula=formula, initial="uniform", random_seed=1)
    assert fit.n_params == 8
    x, y = X[:7], Y[:7]
    leaves = expit(
        coefficient(fit, "transition[0 to 1]: Intercept")
        + coefficient(fit, "transition[0 to 1]: x") * x
    )
    returns = np.full(7, expit(coefficient(fit, "transition[1 to 0]: Intercept")))
    matrices = np.array([[1 - leaves, leaves], [returns, 1 - returns]]).transpose(2, 0, 1)
    means = np.array([coefficient(fit, f"mu[{k}]: Intercept") for k in (0, 1)]) + np.outer(
        x, [0, coefficient(fit, "mu[1]: x")]
    )
    logs = stats.norm.logpdf(y[:, None], means, fit.model.params["sigma"])
    short = pmhmm.Observations(y, covariates={"x": x})
    assert fit.model.loglik(short) == pytest.approx(
        oracle.enumerated(logs, matrices, [0.5, 0.5], [7])[0]
    )
    assert coefficient(fit, "mu[1]: x") == pytest.approx(0.8, abs=0.2)


def test_an_offset_or_a_fixed_coefficient_is_the_same_as_moving_the_data():
    plain = pmhmm.fit(Y, 2, random_seed=1)
    moved = pmhmm.Observations(Y + 1.5 * X, covariates={"x": X})
    fit = pmhmm.fit(moved, 2, formula="mu ~ offset(1.5 * x)", random_seed=1)
    assert (fit.loglik, fit.n_params) == (pytest.approx(plain.loglik, abs=1e-4), plain.n_params)
    at_zero = fit.predict("mu", {"x": 0})
    np.testing.assert_allclose(at_zero["estimate"], plain.model.params["mu"], atol=1e-3)
    np.testing.assert_allclose(at_zero["se"], plain.standard_errors["mu"], rtol=1e-2)


def test_an_offset_on_the_spread_gives_weighted_least_squares():
    se = np.exp(X / 2)
    fit = pmhmm.fit(
        pmhmm.Observations(Y, covariates={"se": se}), 1, formula="sigma ~ offset(log(se))"
    )
    mean = np.average(Y, weights=se**-2.0)
    expected = stats.norm.logpdf(Y, mean, se * np.sqrt(np.mean(((Y - mean) / se) ** 2))).sum()
    assert fit.loglik == pytest.approx(expected, abs=1e-5)


def trips():
    rng, trip = np.random.default_rng(5), np.arange(480) // 20
    animal = trip % 8  # the trips of an animal do not follow one another
    y = rng.normal(5 * oracle.persistent(480, rng, stay=5) + rng.normal(0, 0.7, 8)[animal])
    return y, trip, animal


def test_an_intercept_for_each_animal_is_integrated_over_all_its_trips():
    y, trip, animal = trips()
    data = pmhmm.Observations(y, trip, covariates={"animal": animal})
    fit = pmhmm.fit(data, 2, formula="mu ~ shared(1 | animal)", initial="uniform", random_seed=1)
    model, sd = fit.model, fit.summary().filter(like="sd(", axis=0)["estimate"].iloc[0]
    grid, total = np.linspace(-3, 3, 121), 0.0
    for who in range(8):
        at_each = np.zeros(len(grid))
        for i, effect in enumerate(grid):
            for one in np.unique(trip[animal == who]):
                logs = stats.norm.logpdf(
                    y[trip == one, None], model.params["mu"] + effect, model.params["sigma"]
                )
                at_each[i] += oracle.in_logs(logs, model.transition, [0.5, 0.5])[0]
        total += logsumexp(at_each + stats.norm.logpdf(grid, 0, sd)) + np.log(0.05)
    assert fit.loglik == pytest.approx(total, abs=0.01)


def test_a_group_that_changes_within_a_sequence_is_refused_with_its_row():
    y, trip, animal = trips()
    animal[33] = 7
    with pytest.raises(ValueError, match="position 33"):
        pmhmm.fit(
            pmhmm.Observations(y, trip, covariates={"animal": animal}),
            2,
            formula="mu ~ (1 | animal)",
        )


@pytest.mark.slow
def test_a_covariate_on_the_shares_of_classes_equals_the_mixture_by_hand():
    rng = np.random.default_rng(6)
    age = rng.normal(size=60)
    restless = rng.random(60) < expit(2 * age)
    y = np.concatenate(
        [rng.normal(4 * oracle.persistent(40, rng, stay=2 if r else 20)) for r in restless]
    )
    data = pmhmm.Observations(
        y, np.repeat(range(60), 40), covariates=pd.DataFrame({"age": age.repeat(40)})
    )
    chain = pmhmm.chains.Classes(2)
    fit = pmhmm.fit(
        data, 2, chain=chain, formula="class_shares ~ age", initial="uniform", random_seed=1
    )
    shares = (
        fit.predict("class_shares", pd.DataFrame({"age": age}))["estimate"]
        .to_numpy()
        .reshape(60, 2)
    )
    logs = stats.norm.logpdf(y[:, None], fit.model.params["mu"], fit.model.params["sigma"]).reshape(
        60, 40, 2
    )
    matrices = fit.model.chain_params["class_transition"]
    each = [[oracle.in_logs(one, matrix, [0.5, 0.5])[0] for matrix in matrices] for one in logs]
    assert fit.loglik == pytest.approx(logsumexp(each, b=shares, axis=1).sum(), abs=1e-6)
    young, old = fit.predict("sojourn_times", {"age": [-2, 2]}).query("state == 0")["estimate"]
    assert young > 3 * old
    assert np.corrcoef(shares[:, matrices[:, 0, 1].argmax()], expit(2 * age))[0, 1] > 0.95


@pytest.mark.slow
def test_draws_give_a_states_formula_to_the_state_of_that_rank_as_a_fit_does():
    data = pmhmm.Observations(Y, covariates={"x": X})
    draws = pmhmm.sample(data, 2, formula="mu[0] ~ x", random_seed=1, progressbar=False)
    low, high = draws.posterior["mu"].mean(("chain", "draw"))
    assert low < 1 < 4 < high


def test_a_selection_refuses_orders_that_lack_a_formulas_state():
    data = pmhmm.Observations(Y, covariates={"x": X})
    with pytest.raises(ValueError, match="orders below 3 lack"):
        pmhmm.select_order(data, [2, 3], methods="bic", formula="mu[2] ~ x")
    found = pmhmm.select_order(data, [2, 3], methods="bic", formula="mu[1] ~ x", random_seed=1)
    assert found.table["n_params"].tolist() == [7, 13]


def test_a_subtracted_offset_is_refused():
    with pytest.raises(ValueError, match="cannot be subtracted"):
        pmhmm.fit(pmhmm.Observations(Y, covariates={"x": X}), 1, formula="mu ~ x - offset(x)")
