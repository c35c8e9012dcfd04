"""The rivals' score, against closed forms and sums worked by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import pmhmm
from pmhmm.emissions import Autoregressive
from pmhmm.order.explanations.base import FitView
from pmhmm.order.methods.rivals.confidence import Margins
from pmhmm.order.methods.rivals.continuum import continuum
from pmhmm.order.methods.rivals.rule import PENALTIES, ScoreTerms, States, overlaps
from pmhmm.order.study import Study

ONE = States(np.ones(1), np.zeros(0))


def view_of(y, emission):
    study = Study(y, [2], emission, random_seed=1)
    found = study.nested_fits.found(2)
    return FitView(study.problem, found, found.objective)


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


def test_a_score_by_hand():
    """With 600 steps a parameter costs 6.397, and a probability of 2 or 3 states 3.401 or 2.996."""
    plain = ScoreTerms(15, 600, 3, 12, 6, False, 0.0, ONE)
    assert plain.score(PENALTIES) == pytest.approx(6 * 6.397 + 6 * 2.996 - 30, abs=0.01)
    with_a_season = ScoreTerms(0, 600, 2, 7, 2, True, 9.0, ONE)
    assert with_a_season.score(PENALTIES) == pytest.approx(5 * 6.397 + 2 * 3.401 + 4 + 9, abs=0.01)


def test_a_probability_costs_something_however_short_the_series():
    score = ScoreTerms(0, 40, 4, 20, 12, False, 0.0, ONE).score(PENALTIES)
    assert score == pytest.approx(8 * np.log(40) + 12 * 1.5)


def gain_of(y, emission="normal", order=1):
    study = Study(y, [order], emission, random_seed=1)
    found = study.nested_fits.found(order)
    return continuum(FitView(study.problem, found, found.objective), np.random.default_rng(0))


def test_the_continuum_gains_what_an_autoregression_does():
    y = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=3000))
    lagged = pmhmm.fit(y, 1, Autoregressive(), random_seed=1)
    gain = gain_of(y)
    assert gain.level == pytest.approx(pmhmm.fit(y, 1).bic - lagged.bic, abs=5)
    assert gain.spread == 0


def test_the_continuum_gains_what_a_known_garch_does():
    y, variances = np.random.default_rng(0).normal(size=4000), np.ones(4001)
    for t in range(4000):
        y[t] *= np.sqrt(variances[t])
        variances[t + 1] = 0.03 + 0.12 * y[t] ** 2 + 0.85 * variances[t]
    constant = stats.t.logpdf(y, *stats.t.fit(y)).sum()
    known = stats.norm.logpdf(y, 0, np.sqrt(variances[:-1])).sum()
    assert gain_of(y).spread == pytest.approx(2 * (known - constant), rel=0.15)


@pytest.mark.parametrize(
    ("emission", "params"),
    [
        ("normal", {"mu": [0, 1.5], "sigma": [1, 1.6]}),
        ("poisson", {"mu": [1, 4]}),
        ("von_mises", {"mu": [0, 3], "kappa": [3, 5]}),
    ],
)
def test_the_continuum_gains_nothing_on_a_true_model(emission, params):
    assert gain_of(simulated(emission, **params), emission, 2).gain < 3


def test_the_continuum_sees_a_lag_of_angles_across_the_cut():
    noise = 0.3 * signal.lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=2000))
    gain = gain_of(np.angle(np.exp(1j * (np.pi + noise))), "von_mises")
    assert gain.level == pytest.approx(-2000 * np.log(1 - 0.7**2), rel=0.1)


@given(st.lists(st.floats(-300, 300), min_size=1, max_size=6), st.integers(0, 3))
def test_the_winner_is_the_median_of_the_probabilities(leads, n_valleys):
    leads = [np.inf] * n_valleys + leads
    orders = list(range(1, len(leads) + 2))
    valleys = [5.0 if np.isinf(lead) else 1.0 for lead in leads]
    chances = Margins(orders, leads, valleys, 500, 3.0, 10.0, 0.4, False, 1.0).probabilities()
    winner = max([1] + [k for k, lead in zip(orders[1:], leads, strict=True) if lead > 0])
    assert chances.min() >= 0
    assert chances.sum() == pytest.approx(1)
    assert max(chances[: winner - 1].sum(), chances[winner:].sum()) <= 0.5
    assert chances[winner - 1] >= chances[winner:].sum() - 1e-12


def test_a_state_that_no_valley_parts_is_believed_only_as_far_as_its_model_fits():
    def confidence(n, lead, valley, misfit):
        hurdle = PENALTIES.hurdle_for(n)
        margins = Margins([1, 2, 3], [lead, -200], [valley, 0], n, hurdle, 0.0, 0.0, False, misfit)
        return margins.probabilities()[1]

    fitting = [confidence(n, 0.1 * n, 1, misfit=0.7) for n in (2_000, 20_000, 200_000)]
    assert fitting == sorted(fitting)
    assert fitting[-1] > 0.95
    assert confidence(20_000, 2000, 1, misfit=40) < 0.7
    assert confidence(2000, np.inf, 8, misfit=40) == confidence(2000, np.inf, 8, misfit=0.7) > 0.9


def test_overlapping_states_leave_fewer_orders_open_below_unless_their_model_misfits():
    def fewer(n, entropy, misfit):
        hurdle = PENALTIES.hurdle_for(n)
        margins = Margins([1, 2, 3], [5, -20], [0, 0], n, hurdle, 0.0, entropy, False, misfit)
        return margins.probabilities()[0]

    assert fewer(300, entropy=0.3, misfit=1) < 0.5 * fewer(300, entropy=0.0, misfit=1)
    assert fewer(5000, entropy=0.3, misfit=40) > 0.45


def test_a_misspecification_may_stand_for_a_further_state():
    plain = Margins([1, 2, 3], [np.inf, -20], [9, 0], 500, 4.0, 0.0, 0.1, False, 1.0)
    assert plain._replace(misspecified=True).probabilities()[2] > 2 * plain.probabilities()[2]


def test_the_continuum_gains_most_of_what_a_wandering_cycle_allows():
    """Its period of 30 steps is beyond the lags, and no fixed wave keeps up with its phase."""
    rng = np.random.default_rng(0)
    cycle = np.sin(rng.normal(2 * np.pi / 30, 0.08, 3000).cumsum())
    y = cycle + rng.normal(size=3000)
    past = np.lib.stride_tricks.sliding_window_view(y - y.mean(), 61)
    left = np.linalg.lstsq(past[:, :-1], past[:, -1])[1][0] / (len(past) - 60)
    assert gain_of(y).level > 0.85 * 3000 * np.log(y.var() / left)


def test_the_continuum_follows_a_correlation_that_drifts():
    rng, rho = np.random.default_rng(0), 0.8 * np.sin(np.arange(3000) / 150)
    first, noise = rng.normal(size=(2, 3000))
    y = np.column_stack([first, rho * first + np.sqrt(1 - rho**2) * noise])
    assert gain_of(y, "mvnormal").level > 0.7 * 3000 * np.log(1 / (1 - np.mean(rho**2)))
