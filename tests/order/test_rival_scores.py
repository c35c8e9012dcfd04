"""The rivals' score, against closed forms and sums worked by hand."""

import numpy as np
import pytest
from scipy import stats

import pmhmm
from pmhmm.emissions import Autoregressive
from pmhmm.order.explanations.view import View
from pmhmm.order.methods.rivals.scores import Counts, scores_of
from pmhmm.order.methods.rivals.state_prior import States, overlaps
from pmhmm.order.study import Study

ONE = States(np.ones(1), np.zeros(0))


def view_of(y, emission):
    study = Study(y, [2], emission, random_seed=1)
    found = study.ladder.found(2)
    return View(study.problem, found, found.objective)


def simulated(emission, **params):
    model = pmhmm.FrozenHMM([[0.9, 0.1], [0.2, 0.8]], emission, params)
    y = model.simulate(6000, random_seed=2)[0].astype(float)
    y[::7] = np.nan
    return y


def bhattacharyya(distance, sds):
    total = np.sum(np.square(sds))
    return np.sqrt(2 * np.prod(sds) / total) * np.exp(-(distance**2) / 4 / total)


def test_the_overlap_of_two_visits_has_its_closed_form():
    view = view_of(simulated("normal", mu=[0, 2], sigma=[1, 1.6]), "normal")
    p, states = view.estimate.params, States.of(view, continuous=True)
    one_step = bhattacharyya(np.ptp(p["mu"]), p["sigma"])
    assert overlaps(view)[0, 1] == pytest.approx(one_step, abs=0.01)
    shorter = 1 / (1 - np.diag(view.estimate.transition).min())
    assert states.likeness == pytest.approx([one_step**shorter], abs=0.01)
    assert sorted(states.shares) == pytest.approx([1 / 3, 2 / 3], abs=0.04)
    assert not States.of(view, continuous=False).likeness.size


def test_with_lags_the_overlap_is_that_given_the_past():
    family = Autoregressive(shared=True, deviations=True)
    view = view_of(simulated(family, mu=[0, 3], sigma=1, rho=[[0.7], [0.7]]), family)
    p = view.estimate.params
    assert overlaps(view)[0, 1] == pytest.approx(
        bhattacharyya(np.ptp(p["mu"]), p["sigma"]), abs=0.02
    )


def test_the_prior_on_states():
    shares, likeness = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.0, 0.6])
    ratio = (
        0.99 * stats.dirichlet.pdf(shares, [4] * 3) / stats.dirichlet.pdf(shares, [1] * 3) + 0.01
    )
    assert States(shares, likeness).charge() == pytest.approx(-2 * np.log(ratio * (0.9 * 0.4) ** 3))
    assert ONE.charge() == pytest.approx(0)
    rare = States(np.array([1e-6, 1 - 1e-6]), np.zeros(1))
    assert rare.charge() == pytest.approx(-2 * np.log(0.01))


def test_the_discount_buys_no_further_state_for_a_blemish():
    """With 600 steps a parameter costs 6.397, and a probability of 2 or 3 states 3.401 or 2.996."""
    counts = {
        "plain": Counts(600, 3, 12, 6, False, 0.0, ONE),
        "fewer, with tails": Counts(600, 2, 7, 2, True, 0.0, ONE),
        "tails": Counts(600, 3, 13, 6, True, 0.0, ONE),
    }
    close = scores_of({"plain": 0, "fewer, with tails": 0, "tails": 15}, counts, counts)
    plain, further = 6 * 6.397 + 6 * 2.996, 6 * 3.401 - 2 * 2.996
    lead = 30 - 6.397 - 4
    assert close["plain"] == pytest.approx(plain + further * lead / 20, abs=0.01)
    assert close["fewer, with tails"] == pytest.approx(5 * 6.397 + 2 * 3.401 + 4, abs=0.01)
    assert close["tails"] - close["fewer, with tails"] == pytest.approx(6 * 6.397 - 30, abs=0.01)
    none = scores_of({"plain": 0, "fewer, with tails": -20, "tails": 0}, counts, counts)
    assert none["plain"] == pytest.approx(plain, abs=0.01)
    clear = scores_of({"plain": 0, "fewer, with tails": 0, "tails": 25}, counts, counts)
    assert clear["tails"] == pytest.approx(7 * 6.397 + 6 * 2.996 + 4 - 50, abs=0.01)
    assert clear["fewer, with tails"] == pytest.approx(close["fewer, with tails"])


def test_a_probability_costs_something_however_short_the_series():
    counts = {"short": Counts(40, 4, 20, 12, False, 0.0, ONE)}
    score = scores_of({"short": 0}, counts, counts)["short"]
    assert score == pytest.approx(8 * np.log(40) + 12 * 1.5)
