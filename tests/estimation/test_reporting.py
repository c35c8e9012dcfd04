"""Predictions at covariates, tests between fits, and tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import pmhmm
from pmhmm.emissions import Normal
from tests import oracle

RNG, N = np.random.default_rng(7), 1200
TABLE = pd.DataFrame(
    {"x": RNG.normal(3, 2, N), "hour": np.arange(N) % 12, "site": RNG.choice(["a", "b", "c"], N)}
)
STATES = np.zeros(N, dtype=int)
for t in range(1, N):
    pull = 0.4 * (TABLE["x"][t] - 3) + 1.5 * np.cos(np.pi * t / 6)
    STATES[t] = STATES[t - 1] ^ (RNG.random() < expit(-2 + pull * (1 - 2 * STATES[t - 1])))
DATA = pmhmm.Observations(RNG.normal(12 * STATES), covariates=TABLE)


@pytest.fixture(scope="module")
def plain():
    return pmhmm.fit(DATA, 2, initial="uniform", random_seed=1).named(["low", "high"])


@pytest.fixture(scope="module")
def larger(plain):
    return plain.refit(formula="transition ~ x", random_seed=1)


def logistic_regression():
    """Of leaving state 0 on x. The states are so far apart that they are as good as seen."""
    rows = np.flatnonzero(STATES[:-1] == 0) + 1
    design, beta = np.column_stack([np.ones(len(rows)), TABLE["x"][rows]]), np.zeros(2)
    for _ in range(20):
        p = expit(design @ beta)
        covariance = np.linalg.inv(design.T * (p * (1 - p)) @ design)
        beta += covariance @ design.T @ (STATES[rows] - p)
    return beta, covariance


def test_a_predicted_move_and_its_odds_ratio_are_those_of_a_logistic_regression(larger):
    (beta, covariance), z = logistic_regression(), stats.norm.ppf([0.5, 0.05, 0.95])
    table = larger.predict("transition", {"x": [0, 7]}, level=0.9)
    for row in table.query("state == 'low' and next_state == 'high'").itertuples():
        at = np.array([1, row.x])
        expected = expit(at @ beta + z * np.sqrt(at @ covariance @ at))
        np.testing.assert_allclose([row.estimate, row.lower, row.upper], expected, rtol=2e-3)
    ratio = larger.ratios.iloc[0][["estimate", "lower", "upper"]].astype(float)
    z = stats.norm.ppf([0.5, 0.025, 0.975])
    np.testing.assert_allclose(ratio, np.exp(beta[1] + z * covariance[1, 1] ** 0.5), rtol=1e-3)


def test_the_chains_other_quantities_follow_from_the_predicted_matrix(larger):
    def at(name, **more):
        return larger.predict(name, {"x": 5}, **more)["estimate"].to_numpy()

    matrix = at("transition").reshape(2, 2)
    np.testing.assert_allclose(at("stationary"), oracle.stationary(matrix))
    np.testing.assert_allclose(at("sojourn_times"), 1 / (1 - matrix.diagonal()))
    np.testing.assert_allclose(at("transition", interval=3), (matrix @ matrix @ matrix).ravel())
    np.testing.assert_allclose(at("time_in_states", interval=2), (np.eye(2) + matrix).ravel())


@pytest.mark.parametrize("term", ["cosinor(hour, 12)", "cosinor(step_number, 12)"])
def test_under_a_cycle_the_shares_are_those_that_the_chain_settles_into(plain, term):
    fit, name = plain.refit(formula=f"transition ~ {term}", random_seed=1), term[8:-5]
    hours = {name: range(12)}
    matrices = fit.predict("transition", hours)["estimate"].to_numpy().reshape(12, 2, 2)
    shares = [np.array([1.0, 0.0])]
    for step in range(1200):
        shares.append(shares[-1] @ matrices[step % 12])
    settled = np.array(shares[-12:])
    np.testing.assert_allclose(fit.predict("stationary", hours)["estimate"], settled.ravel())
    np.testing.assert_allclose(fit.predict("stationary")["estimate"], settled.mean(axis=0))
    assert np.abs(settled[0] - oracle.stationary(matrices[0])).max() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "mean"}, "no 'mean'.*mu"),
        ({"name": "mu", "at": {"z": 1}}, "no covariate 'z'.*x"),
        ({"name": "transition", "at": {"x": np.nan}}, "'x'"),
        ({"name": "transition", "interval": 0.5}, "interval"),
        ({"name": "time_in_states"}, "interval=10"),
    ],
)
def test_a_prediction_that_means_nothing_is_refused(larger, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        larger.predict(**arguments)


def test_only_nested_models_of_one_order_get_a_p_value(plain, larger):
    fits = {
        "plain": plain,
        "x": larger,
        "site": plain.refit(formula="transition ~ site", random_seed=1),
        "tied": plain.refit(emission=Normal(tied=True), random_seed=1),
        "three": plain.refit(n_states=3, random_seed=1),
    }
    table = pmhmm.compare(fits)
    assert table["against"].dropna().to_dict() == {"plain": "tied", "x": "plain", "site": "plain"}
    lr = 2 * (fits["site"].loglik - plain.loglik)
    assert table.loc["site", "p"] == pytest.approx(stats.chi2.sf(lr, 4))
    assert np.isnan(table.loc["three", "p"])
    assert "bootstrap_lrt" in repr(table)


def test_fits_to_different_data_are_refused(plain):
    other = pmhmm.fit(DATA.values[1:], 2, random_seed=1)
    with pytest.raises(ValueError, match="different data"):
        pmhmm.compare([plain, other])


def test_the_tests_of_a_term_in_one_state_are_those_of_least_squares():
    y = np.random.default_rng(8).normal(0.1 * (TABLE["site"] == "b") + 0.02 * TABLE["x"])
    fit = pmhmm.fit(pmhmm.Observations(y, covariates=TABLE), 1, formula="mu ~ x + site")
    design = pd.get_dummies(TABLE[["x", "site"]]).to_numpy(float)
    whole, without = (
        np.linalg.lstsq(d, y, rcond=None)[1][0] for d in (design, np.c_[design[:, 0], np.ones(N)])
    )
    row = pmhmm.term_tests(fit).loc[("mu", "site")]
    expected = [2, N * (without - whole) / whole, N * np.log(without / whole)]
    np.testing.assert_allclose(row[["df", "wald", "lr"]], expected, rtol=1e-3)


def test_tables_carry_the_names_leave_out_what_is_fixed_and_keep_text_as_text():
    fit = pmhmm.fit(DATA, 2, fixed={"mu": [0, np.nan]}, random_seed=1).named(["50% & up", "a|b"])
    table = fit.summary()
    assert "mu[a|b]" in table.index
    assert "mu[50% & up]" not in table.index
    assert r"sigma[50\% \& up]" in table.to_latex()
    row = next(line for line in table.to_markdown().splitlines() if r"mu[a\|b]" in line)
    estimate, se = (cell.strip() for cell in row.replace(r"\|", "").split("|")[2:4])
    assert (estimate, se) == tuple(
        f"{table.loc['mu[a|b]', name]:.3f}" for name in ("estimate", "se")
    )


def test_names_are_kept_by_a_refit_and_by_a_file(larger, tmp_path):
    pmhmm.save(larger, tmp_path / "fit.nc")
    again = pmhmm.load(tmp_path / "fit.nc")
    assert again.state_names == ("low", "high")
    pd.testing.assert_frame_equal(
        again.predict("stationary", {"x": 1}), larger.predict("stationary", {"x": 1}), rtol=1e-4
    )


def test_stays_and_several_steps_follow_a_cycle_even_if_its_hours_jitter(plain):
    jittered = TABLE["hour"] + np.random.default_rng(0).uniform(-0.02, 0.02, N)
    fit = plain.refit(
        formula="transition ~ cosinor(h, 12)", covariates={"h": jittered}, random_seed=1
    )
    matrices = fit.predict("transition", {"h": range(12)})["estimate"].to_numpy().reshape(12, 2, 2)
    later = fit.predict("transition", {"h": 11}, interval=3)["estimate"]
    np.testing.assert_allclose(later, (matrices[11] @ matrices[0] @ matrices[1]).ravel())
    shares = fit.predict("stationary", {"h": range(12)})["estimate"].to_numpy().reshape(12, 2)
    exits = np.roll(shares, 1, axis=0) * (1 - np.einsum("tii->ti", matrices))
    np.testing.assert_allclose(
        fit.predict("sojourn_times")["estimate"], shares.sum(0) / exits.sum(0)
    )


def test_one_spell_of_a_dummy_is_no_cycle_and_its_name_may_be_a_columns(plain):
    spell = 1.0 * (np.abs(np.arange(N) - 600) < 100)
    fit = plain.refit(formula="transition ~ se", covariates={"se": spell}, random_seed=1)
    matrix, shares = (fit.predict(name, {"se": 1}) for name in ("transition", "stationary"))
    expected = oracle.stationary(matrix["estimate"].to_numpy().reshape(2, 2))
    np.testing.assert_allclose(shares["estimate"], expected)
    assert set(shares["se_data"]) == {1}


def test_a_constraint_of_a_refit_stays_on_the_state_that_it_names():
    returns = pmhmm.datasets.load("sp500")["return"][:2000]
    fit = pmhmm.fit(returns, 2, random_seed=1)
    held = fit.refit(fixed={"mu": [np.nan, 0]}, random_seed=1)
    np.testing.assert_allclose(held.model.params["sigma"], fit.model.params["sigma"], rtol=0.05)
