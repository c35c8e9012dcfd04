"""States that are seen, exact entries and sets of states, against enumeration and msm."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import pmhmm
from pmhmm.chains import ContinuousTime
from pmhmm.cli import main
from pmhmm.emissions import Observed
from tests import oracle

RATES = np.array([[0, 0.4, 0.1], [0.3, 0, 0.5], [0, 0, 0]])
GENERATOR = RATES - np.diag(RATES.sum(axis=1))
DYING = ContinuousTime(exact=[2])


def patients(n, rng, effect=0.0, misread=lambda age: 0.0):
    """Yearly visits with some delay, and a last row at the moment of death."""
    rows = []
    for who in range(n):
        state, now, visit, treated = 0, 0.0, 0.0, who % 2
        rates = RATES * np.where([[0, 1, 0]] * 3, np.exp(effect * treated), 1)
        while state != 2 and visit < 6:
            now += rng.exponential(1 / rates[state].sum())
            while visit < min(now, 6):
                age = rng.normal()
                seen = 1 - state if visit and rng.random() < misread(age) else state
                rows.append((who, visit, seen, treated, age))
                visit += rng.uniform(0.3, 0.7)
            state = rng.choice(3, p=rates[state] / rates[state].sum())
        if state == 2 and now < 6:
            rows.append((who, now, 2, treated, 0.0))
    return pd.DataFrame(rows, columns=["who", "time", "state", "treated", "age"])


def observed(table, **more):
    covariates = table[["treated", "age"]]
    return pmhmm.Observations(
        table["state"], groups=table["who"], times=table["time"], covariates=covariates, **more
    )


PANEL = patients(150, np.random.default_rng(1))


def loglik_by_hand(rates, table):
    generator, total = rates - np.diag(rates.sum(axis=1)), 0.0
    steps = table.assign(before=table["state"].shift(), took=table["time"].diff())
    for step in steps[table["who"].diff() == 0].itertuples():
        reached = expm(generator * step.took)[int(step.before)]
        total += np.log(reached @ rates[:, 2] if step.state == 2 else reached[step.state])
    return total


@pytest.fixture(scope="module")
def fit():
    return pmhmm.fit(observed(PANEL), 3, Observed(), chain=DYING, initial=[1, 0, 0], random_seed=1)


def test_a_fit_is_the_maximum_of_the_likelihood_with_exact_deaths(fit):
    rates = np.array(fit.model.chain_params["rates"])
    assert fit.n_params == 4
    assert fit.loglik == pytest.approx(loglik_by_hand(rates, PANEL), abs=1e-7)
    free = rates > 0

    def at(logs):
        moved = np.zeros((3, 3))
        moved[free] = np.exp(logs)
        return loglik_by_hand(moved, PANEL)

    assert np.abs(oracle.finite_differences(at, np.log(rates[free]), 1e-4)).max() < 0.01
    assert not fit.notes


def test_hidden_states_and_a_missed_visit_before_an_exact_entry_equal_enumeration():
    y, times = np.array([0.2, 1.1, np.nan, 5.0, -0.3, 0.8]), np.array([0, 1, 1.5, 2.7, 0, 2])
    data = pmhmm.Observations(y, groups=[0, 0, 0, 0, 1, 1], times=times)
    params = {"mu": [0, 1, 5], "sigma": [1, 1, 2]}
    model = pmhmm.FrozenHMM({"rates": RATES}, "normal", params, [0.7, 0.3, 0], chain=DYING)
    matrices = np.array([expm(GENERATOR * max(t, 0)) for t in np.diff(times, prepend=0)])
    matrices[:, :2, 2] = matrices[:, :2, :2] @ RATES[:2, 2]
    matrices[2, :2, 2] = 0  # an entry would have been seen
    logs = np.nan_to_num(stats.norm.logpdf(y[:, None], params["mu"], params["sigma"]))
    value, smoothed = oracle.enumerated(logs, matrices, [0.7, 0.3, 0], [4, 2])
    assert model.loglik(data) == pytest.approx(value)
    np.testing.assert_allclose(model.smooth(data), smoothed, atol=1e-10)


def test_steps_that_lie_in_a_set_of_states_equal_enumeration():
    y, transition = np.array([0.1, 1.4, np.nan, 2.2, 0.7]), 0.1 + 0.7 * np.eye(3)
    possible = np.array([[1, 1, 1], [0, 1, 1], [1, 1, 0], [0, 0, 1], [1, 0, 1]], dtype=bool)
    model = pmhmm.FrozenHMM(transition, "normal", {"mu": [0, 1, 2], "sigma": [1, 1, 1]})
    logs = np.where(possible, np.nan_to_num(stats.norm.logpdf(y[:, None], [0, 1, 2])), -np.inf)
    value, smoothed = oracle.enumerated(logs, transition, model.initial, [5])
    data = pmhmm.Observations(y, known_states=possible)
    assert model.loglik(data) == pytest.approx(value)
    np.testing.assert_allclose(model.smooth(data), smoothed, atol=1e-10)


def test_a_panel_that_cannot_settle_gets_a_free_start_also_under_a_formula(fit):
    for formula in None, "rates[0, 1] ~ treated":
        free = pmhmm.fit(observed(PANEL), 3, Observed(), chain=DYING, formula=formula)
        assert free.initial == "free"
        assert fit.loglik - 1e-3 < free.loglik < fit.loglik + 3


def test_a_visit_after_death_is_refused_with_its_row():
    last = PANEL.index[PANEL["state"] == 2][0]
    late = PANEL.loc[[last]].assign(time=50.0, state=0)
    table = pd.concat([PANEL.loc[:last], late, PANEL.loc[last + 1 :]], ignore_index=True)
    with pytest.raises(ValueError, match=f"position {last + 1}"):
        pmhmm.fit(observed(table), 3, Observed(), chain=DYING)


def test_predictions_over_an_interval_equal_the_exponential_and_its_integral(fit):
    rates = np.array(fit.model.chain_params["rates"])
    generator, grid = rates - np.diag(rates.sum(axis=1)), (np.arange(2000) + 0.5) / 500
    over = fit.predict("transition", interval=4)["estimate"].to_numpy().reshape(3, 3)
    np.testing.assert_allclose(over, expm(4 * generator), atol=1e-10)
    spent = fit.predict("time_in_states", interval=4)["estimate"].to_numpy().reshape(3, 3)
    np.testing.assert_allclose(spent, expm(generator * grid[:, None, None]).sum(0) / 500, atol=1e-5)


def test_prevalence_counts_the_living_while_they_are_followed_and_the_dead_for_good(fit):
    table, ends = fit.predict("prevalence", times=[5.5]), PANEL.groupby("who").last()
    counted = ends.index[(ends["time"] >= 5.5) | (ends["state"] == 2)]
    states = PANEL[PANEL["time"] <= 5.5].groupby("who")["state"].last()[counted]
    assert set(table["n"]) == {len(counted)}
    np.testing.assert_allclose(table["observed"], np.bincount(states) / len(counted), atol=1e-9)
    np.testing.assert_allclose(
        table["estimate"], fit.predict("transition", interval=5.5)["estimate"][:3]
    )


@pytest.mark.slow
def test_a_covariate_on_misclassification_is_recovered():
    table = patients(1500, np.random.default_rng(2), misread=lambda x: 1 / (1 + np.exp(2 - x)))
    data = observed(table, known_states=np.where(table["time"] == 0, 0, -1))
    family = Observed(errors=[(0, 1), (1, 0)])
    fit = pmhmm.fit(data, 3, family, chain=DYING, formula="p ~ age", random_seed=1)
    found = fit.predict("p", {"age": [-1, 1]}).query("state + category == 1")
    truth = 1 / (1 + np.exp(2 - found["age"]))
    assert np.all(np.abs(found["estimate"] - truth) < 3.5 * found["se"])
    assert found["se"].max() < 0.03


@pytest.mark.slow
def test_exact_entries_are_saved_and_sampled(fit, tmp_path):
    pmhmm.save(fit, tmp_path / "fit.nc")
    assert pmhmm.load(tmp_path / "fit.nc").model.loglik(fit.data) == pytest.approx(fit.loglik)
    draws = pmhmm.sample(
        fit.data, 3, Observed(), chain=DYING, initial=[1, 0, 0], random_seed=1, progressbar=False
    )
    by_draws, by_fit = pmhmm.predict(draws, "rates"), fit.predict("rates")
    assert np.all(np.abs(by_draws["estimate"] - by_fit["estimate"]) < 0.7 * by_fit["se"])


# The heart transplants of Sharples et al. (2003), with the figures of msm 1.7.

NO_JUMPS = [(0, 2), (2, 0)]


@pytest.fixture(scope="module")
def cav(read):
    table = read("cav")
    first = np.where(table["firstobs"] == 1, 0, -1)
    return pmhmm.Observations(
        table["state"],
        table["PTNUM"],
        times=table["years"],
        covariates=table[["sex"]],
        known_states=first,
    )


def test_the_maxima_ratios_and_predictions_are_those_of_msm(cav):
    common = {"initial": [1, 0, 0, 0], "random_seed": 1}
    seen = pmhmm.fit(
        cav,
        4,
        Observed(),
        chain="continuous",
        forbidden=[*NO_JUMPS, (3, 0), (3, 1), (3, 2)],
        **common,
    )
    assert -2 * seen.loglik == pytest.approx(3986.087, abs=1e-3)
    chain = ContinuousTime(exact=[3])
    exact = pmhmm.fit(cav, 4, Observed(), chain=chain, forbidden=NO_JUMPS, **common)
    assert -2 * exact.loglik == pytest.approx(3968.798, abs=1e-3)
    rates = [0.12788, 0.04249, 0.22511, 0.34259, 0.04028, 0.13062, 0.30645]
    np.testing.assert_allclose(exact.predict("rates")["estimate"], rates, atol=3e-5)
    dwell = exact.predict("sojourn_times").loc[0, ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(dwell, [5.870, 5.256, 6.555], atol=1e-3)
    later = exact.predict("transition", interval=10)["estimate"][:4]
    np.testing.assert_allclose(later, [0.3094, 0.0975, 0.0879, 0.5052], atol=1e-4)

    by_sex = exact.refit(formula=["rates[0, 1] ~ sex", "rates[0, 3] ~ sex"], random_seed=1)
    ratios = [[0.5183, 0.3204, 0.8385], [1.1589, 0.6654, 2.0183]]
    np.testing.assert_allclose(by_sex.ratios[["estimate", "lower", "upper"]], ratios, atol=3e-4)
    test = pmhmm.compare([exact, by_sex]).loc[1, ["lr", "df", "p"]].astype(float)
    np.testing.assert_allclose(test, [8.661, 2, 0.0132], rtol=4e-3)

    misread = Observed(errors=[(0, 1), (1, 0), (1, 2), (2, 1)])
    hidden = pmhmm.fit(
        cav, 4, misread, chain=chain, forbidden=[*NO_JUMPS, (1, 0), (2, 1)], **common
    )
    assert -2 * hidden.loglik == pytest.approx(3933.738, abs=1e-3)
    rates = [0.08963, 0.04136, 0.25868, 0.03327, 0.30762]
    np.testing.assert_allclose(hidden.predict("rates")["estimate"], rates, atol=3e-5)


def test_the_origin_of_a_covariate_on_misclassification_changes_nothing():
    table = patients(200, np.random.default_rng(2), misread=lambda x: 1 / (1 + np.exp(2 - x)))
    data, family = (
        observed(table, known_states=np.where(table["time"] == 0, 0, -1)),
        Observed(errors=[(0, 1), (1, 0)]),
    )
    plain, moved = (
        pmhmm.fit(
            data, 3, family, chain=DYING, formula=f"p ~ {term}", prior=pmhmm.Prior(), random_seed=1
        )
        for term in ("age", "I(age + 1950)")
    )
    assert moved.loglik == pytest.approx(plain.loglik, abs=0.01)
    np.testing.assert_allclose(moved.model.params["p"], plain.model.params["p"], atol=1e-3)


def test_states_in_words_need_their_order_and_truth_values_are_no_known_states():
    words = PANEL.assign(state=np.take(["well", "ill", "dead"], PANEL["state"]))
    with pytest.raises(ValueError, match="categories="):
        pmhmm.fit(observed(words), 3, Observed(), chain=DYING)
    with pytest.raises(ValueError, match="truth values"):
        observed(PANEL, known_states=PANEL["time"] == 0)


def test_the_command_fits_a_panel_with_deaths_from_its_default_start(fit, tmp_path, capsys):
    PANEL.to_csv(tmp_path / "panel.csv", index=False)
    data = "--column", "state", "--group", "who", "--time", "time"
    model = "--emission", "observed", "--chain", "continuous(exact=[2])", "--states", "3"
    assert main(["fit", str(tmp_path / "panel.csv"), *data, *model]) == 0
    assert f"{fit.loglik:.3f}" in capsys.readouterr().out


def test_hidden_states_with_exact_deaths_get_a_free_start_and_the_rates_of_seen_ones(fit):
    marker = np.random.default_rng(4).normal(10 * PANEL["state"])
    hidden = pmhmm.fit(observed(PANEL.assign(state=marker)), 3, chain=DYING, random_seed=1)
    assert hidden.initial == "free"
    found, seen = (np.sort(own.predict("rates")["estimate"]) for own in (hidden, fit))
    np.testing.assert_allclose(found, seen, rtol=0.01)


def test_the_command_reads_known_states_and_sets_of_them(tmp_path, capsys):
    censored, first = (PANEL.index % 7 == 3) & (PANEL["state"] < 2), PANEL["time"] == 0
    table = PANEL.assign(state=PANEL["state"].mask(censored & ~first))
    table["known"] = np.select([first, censored], ["0", "0|1"], "")
    possible = np.select(
        [first.to_numpy()[:, None], censored.to_numpy()[:, None]], [[1, 0, 0], [1, 1, 0]], 1
    )
    family = Observed(errors=[(0, 1)])
    fit = pmhmm.fit(
        observed(table, known_states=possible > 0), 3, family, chain=DYING, random_seed=1
    )
    file, saved = str(tmp_path / "panel.csv"), str(tmp_path / "fit.nc")
    table.to_csv(file, index=False)
    data = "--column", "state", "--group", "who", "--time", "time", "--known-states", "known"
    model = "--emission", "observed(errors=[(0, 1)])", "--chain", "continuous(exact=[2])"
    assert main(["fit", file, *data, *model, "--states", "3", "--save", saved]) == 0
    assert f"{fit.loglik:.3f}" in capsys.readouterr().out
    assert main(["decode", saved, file, "--output", str(tmp_path / "states.csv")]) == 0
    np.testing.assert_array_equal(pd.read_csv(tmp_path / "states.csv")["state"], fit.viterbi())
    table.assign(known="3").to_csv(file, index=False)
    assert main(["fit", file, *data, *model, "--states", "3"]) == 1
    assert "Line 2: 'known' is '3'" in capsys.readouterr().err
