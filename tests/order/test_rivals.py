"""A further state must beat the rival explanations, and a true one must survive them."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from scipy.special import expit

import pmhmm
from pmhmm.emissions import Autoregressive, Binomial
from pmhmm.order.methods.rivals import rule

QUICK = {"random_seed": 1, "progressbar": False}


def path(rng, n, stay=0.92):
    """Of two states."""
    return (rng.random(n) > stay).cumsum() % 2


def lagged(rng, n, rho=0.7):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n))


def by_moves(rng, n, matrix_at):
    states = [0]
    for t in range(1, n):
        row = matrix_at(t)[states[-1]]
        states.append(rng.choice(len(row), p=row))
    return np.array(states)


def spoiled(rng, y, count=8):
    steps = rng.choice(len(y), count, replace=False)
    y[steps] += rng.choice([-1, 1], count) * rng.uniform(12, 40, count)
    return y


def gapped(rng, y):
    return np.where(rng.random(len(y)) < 0.15, np.nan, y)


def day_and_night(t):
    leave = 0.03 if t % 40 < 20 else 0.6
    return [[1 - leave, leave], [0.63 - leave, 0.37 + leave]]


# A B A C: what follows the state A depends on what came before it.
SECOND_ORDER = np.array([[6, 4, 0, 0], [0, 6, 4, 0], [0, 0, 6, 4], [4, 0, 0, 6]]) / 10

# The family, the true order, what the explanation must name, and the series.
MISSPECIFIED = {
    "tails": ("normal", 2, "heavy tails", lambda r: 5 * path(r, 800) + r.laplace(size=800)),
    "skew": ("normal", 2, "skew", lambda r: 6 * path(r, 800) + r.lognormal(0.8, 0.45, 800)),
    "one skewed state": ("normal", 1, "", lambda r: r.exponential(size=800)),
    "outliers": ("normal", 2, "outliers", lambda r: spoiled(r, r.normal(4 * path(r, 600)))),
    "lag": ("normal", 2, "one lag", lambda r: gapped(r, 4 * path(r, 800) + lagged(r, 800))),
    "lag and outliers": (
        "normal",
        2,
        "outliers",
        lambda r: spoiled(r, 4 * path(r, 900) + lagged(r, 900), 12),
    ),
    "strong lag": (
        "normal",
        4,
        "one lag",
        lambda r: 3.5 * ((r.random(1000) < 0.1).cumsum() % 4) + lagged(r, 1000, 0.95),
    ),
    "strong lag and outliers": (
        "normal",
        3,
        "outliers",
        lambda r: spoiled(r, 4 * ((r.random(900) < 0.03).cumsum() % 3) + lagged(r, 900, 0.9)),
    ),
    "off": ("normal", 2, "point mass at 0", lambda r: path(r, 300) * r.normal(1500, 50, 300)),
    "saturated": (
        "normal",
        2,
        "saturation at 4.3",
        lambda r: r.normal(4 * path(r, 800)).clip(max=4.3),
    ),
    "rounded": ("normal", 2, "rounding to 1", lambda r: r.normal(3 * path(r, 400), 0.3).round()),
    "rounded off centre": (
        "normal",
        2,
        "rounding to 1.8",
        lambda r: 32 + 1.8 * r.normal(3 * (s := path(r, 600)), 0.35 + 0.65 * s).round(),
    ),
    "rounded with offsets": (
        "normal",
        2,
        "rounding to 2, an offset",
        lambda r: [
            2 * np.round(r.normal(5 * path(r, 60) + level, 0.7) / 2)
            for level in r.uniform(-2, 2, 8)
        ],
    ),
    "narrow on a grid": (
        "normal",
        2,
        "rounding",
        lambda r: r.normal(18 * (s := path(r, 600)), 0.4 + 4.6 * s).round(),
    ),
    "exposure": (
        "poisson",
        1,
        "lag",
        lambda r: pmhmm.Observations(
            r.poisson((e := r.uniform(1, 3, 600)) * np.exp(2 + 0.3 * lagged(r, 600))), exposure=e
        ),
    ),
    "spreads": (
        "normal",
        2,
        "",
        lambda r: [r.normal(8 * path(r, 80), sd) for sd in r.lognormal(0, 0.5, 10)],
    ),
    "overdispersed": (
        "poisson",
        2,
        "overdispersion",
        lambda r: r.poisson((4 + 26 * path(r, 700)) * r.lognormal(0, 0.3, 700)),
    ),
    "zeros": (
        "poisson",
        2,
        "extra zeros",
        lambda r: r.poisson(5 + 10 * path(r, 600)) * (r.random(600) > 0.1),
    ),
    "lagged counts": (
        "poisson",
        2,
        "lag",
        lambda r: stats.poisson.ppf(stats.norm.cdf(lagged(r, 800)), 8 + 30 * path(r, 800)),
    ),
    "lagged proportions": (
        "beta",
        2,
        "lag",
        lambda r: stats.beta.ppf(stats.norm.cdf(lagged(r, 800)), 5 + 35 * path(r, 800), 20),
    ),
    "lagged successes": (
        Binomial(40),
        2,
        "lag",
        lambda r: stats.binom.ppf(stats.norm.cdf(lagged(r, 800)), 40, 0.3 + 0.4 * path(r, 800)),
    ),
    "gamma tails": ("gamma", 2, "lognormal", lambda r: r.lognormal(3 * path(r, 900), 0.8)),
    "stays": (
        "normal",
        2,
        "geometric",
        lambda r: r.normal(4 * np.repeat(np.arange(80) % 2, r.integers(7, 13, 80))),
    ),
    "phases": (
        "normal",
        3,
        "2 phases in state 0",
        lambda r: r.normal(np.array([0, 4, 0, 8])[by_moves(r, 900, lambda t: SECOND_ORDER)]),
    ),
    "cycle": (
        "normal",
        2,
        "cycle of 40 steps",
        lambda r: r.normal(4 * by_moves(r, 1000, day_and_night)),
    ),
    "offsets": (
        "normal",
        2,
        "a random intercept for each sequence",
        lambda r: [r.normal(4 * path(r, 100) + level) for level in r.uniform(-2, 2, 8)],
    ),
    "turned angles": (
        "von_mises",
        2,
        "a random intercept for each sequence",
        lambda r: [r.vonmises(3 * path(r, 100) + turn, 6) for turn in r.normal(0, 0.35, 8)],
    ),
    "offsets of proportions": (
        "beta",
        2,
        "states, with a random intercept for each sequence",
        lambda r: [
            r.beta(40 * (p := expit(2.5 * path(r, 100) - level)), 40 * (1 - p))
            for level in r.uniform(0.5, 2, 8)
        ],
    ),
    "offsets in one state": (
        "normal",
        2,
        "each sequence in state 1",
        lambda r: [r.normal(level * path(r, 100)) for level in r.uniform(5, 9, 8)],
    ),
    "classes": (
        "normal",
        2,
        "2 classes",
        lambda r: [r.normal(4 * path(r, 100, stay)) for stay in (0.95, 0.5) * 4],
    ),
    "start": (
        "normal",
        2,
        "2 states",  # the default start is free here
        lambda r: list(
            r.normal(4 * np.c_[np.zeros(400), r.random((400, 2)) < 0.4].cumsum(1).clip(0, 1))
        ),
    ),
    "streams": (
        {"x": "normal", "n": "poisson"},
        2,
        "heavy tails in 'x'",
        lambda r: pd.DataFrame(
            {
                "x": 4 * (s := path(r, 700)) + r.standard_t(2.5, 700),
                "n": gapped(r, r.poisson(2 + 4 * s)),
            }
        ),
    ),
    "vectors": (
        "mvnormal",
        2,
        "lag",
        lambda r: 4 * path(r, 500)[:, None] + np.c_[lagged(r, 500), lagged(r, 500)],
    ),
}
DEAR = {
    "rounded with offsets",
    "narrow on a grid",
    "strong lag and outliers",
    "offsets of proportions",
    "rounded off centre",
    "strong lag",
}


@functools.cache
def series(name):
    return MISSPECIFIED[name][3](np.random.default_rng(5))


@functools.cache
def selected(name):
    emission, order = MISSPECIFIED[name][:2]
    return pmhmm.select_order(
        series(name), range(1, order + 3), emission, ["rivals", "bic"], **QUICK
    )


@pytest.mark.cases(quick=["outliers"], slow=MISSPECIFIED.keys() - DEAR)
@pytest.mark.parametrize("name", MISSPECIFIED)
def test_a_misspecification_draws_no_further_state(name):
    selection, (_, order, words, _) = selected(name), MISSPECIFIED[name]
    rivals, fit = selection.details["rivals"], selection.recommended_fit
    assert selection.recommended == rivals.n_states == fit.n_states == order
    assert words in rivals.explanation
    assert rivals.probability.sum() == pytest.approx(1)
    assert rivals.probability[order] > 0.5
    assert fit.model.loglik(series(name)) == pytest.approx(fit.loglik, abs=0.05)


@pytest.mark.cases(quick=["outliers"])
@pytest.mark.parametrize("name", ["outliers", "off", "phases", "cycle", "offsets in one state"])
def test_the_arguments_give_the_same_model_again(name):
    rivals = selected(name).details["rivals"]
    again = pmhmm.fit(series(name), rivals.n_states, **rivals.arguments, random_seed=2)
    assert again.n_params == rivals.fit.n_params
    assert again.loglik == pytest.approx(rivals.fit.loglik, abs=0.05)


@pytest.mark.slow
def test_one_state_falls_to_any_order_that_beats_it():
    """Three states beat one by far, though two do not, and three do not beat two."""
    waiting = pmhmm.datasets.load("geyser")["waiting"]
    selection = pmhmm.select_order(waiting, range(1, 5), "normal", ["rivals"], **QUICK)
    assert selection.recommended in (2, 3)
    assert 1 not in selection.plausible


RARE = np.array([[92, 7, 1], [7, 92, 1], [25, 25, 50]]) / 100
TRUE_STATES = {
    "rare and brief": (
        3,
        lambda r: r.normal(np.array([0, 4, 12])[by_moves(r, 1000, lambda t: RARE)]),
    ),
    "spread alone": (2, lambda r: r.normal(0, 1 + 2 * path(r, 800, 0.96))),
    "sds 1 and 3": (2, lambda r: r.normal(5 * (s := path(r, 1000, 0.9)), 1 + 2 * s)),
    "overlap": (2, lambda r: r.normal(1.2 * path(r, 1200, 0.97))),
    "no memory": (3, lambda r: r.normal(3 * r.integers(3, size=400))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE_STATES)
def test_a_true_state_is_not_explained_away(name):
    order, draw = TRUE_STATES[name]
    rivals = pmhmm.order.rivals(draw(np.random.default_rng(5)), range(1, 5), random_seed=1)
    assert rivals.n_states == order
    assert all("cannot separate" in note for note in rivals.notes)


@pytest.mark.slow
def test_a_wild_value_is_named_and_is_no_state():
    rng = np.random.default_rng(0)
    y = pd.Series(rng.normal(5 * path(rng, 300)), pd.date_range("2001-01-01", periods=300))
    y.iloc[100] = 987
    selection = pmhmm.select_order(y, range(1, 4), methods=["rivals"], **QUICK)
    assert selection.recommended == 2
    assert selection.details["rivals"].outliers["position"][0] == 100
    assert any("987 at" in note and "2001-04-11" in note for note in selection.notes)


@pytest.mark.slow
def test_lone_steps_are_outliers_even_if_they_all_lie_together():
    rng = np.random.default_rng(0)
    angles = rng.vonmises(np.pi * (np.arange(1200) % 53 == 7), 30)
    assert pmhmm.order.rivals(angles, [1, 2], "von_mises", random_seed=1).n_states == 1
    components = pmhmm.order.rivals(angles, [1, 2], "von_mises", chain="independent", random_seed=1)
    assert components.n_states == 2


@pytest.mark.slow
def test_states_are_found_though_every_plain_fit_gives_one_to_the_outliers():
    rng = np.random.default_rng(0)
    states = ((rng.random(2000) < 0.25) * rng.integers(1, 4, 2000)).cumsum() % 4
    y = rng.poisson((2 + 1.2 * states) ** 2)
    y[::67] = rng.integers(150, 400, 30)
    rivals = pmhmm.order.rivals(y, range(1, 7), "poisson", random_seed=1)
    assert rivals.n_states == 4
    assert "outliers" in rivals.explanation


@pytest.mark.slow
def test_one_brief_episode_within_a_state_is_no_state():
    y = np.random.default_rng(0).normal(size=1000)
    y[500:530] = 0.5 + y[500:530] / 20
    rivals = pmhmm.order.rivals(y, [1, 2], random_seed=1)
    assert rivals.n_states == 1
    assert any("episode" in note for note in rivals.notes)


def test_scores_with_and_without_lags_cover_the_same_steps():
    y, rivals = series("lag"), selected("lag").details["rivals"]
    assert rivals.fit.n_obs == np.isfinite(y).sum()
    assert rivals.table["loglik"].iloc[0] == pytest.approx(rivals.fit.model.loglik(y))


@pytest.mark.slow
def test_a_change_of_unit_changes_nothing():
    rivals = selected("off").details["rivals"]
    other = pmhmm.order.rivals(series("off") * 1e-6, range(1, 5), random_seed=1)
    assert other.explanation == rivals.explanation
    # A spare state has many maxima, and rounding decides which one is found.
    np.testing.assert_allclose(other.probability, rivals.probability, atol=0.05)
    assert other.probability[1] == pytest.approx(rivals.probability[1], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("draw", "states", "said"),
    [
        (lambda r: np.arange(300) / 40 + r.normal(size=300), [1, 2, 3], "has a trend"),
        (lambda r: r.normal(size=600).cumsum(), [1, 2, 3], "random walk"),
        (lambda r: r.normal(2 * np.sin(np.arange(300) / 4)), [1, 2, 3], "has a season"),
        (
            lambda r: r.normal(6 * (path(r, 200) + 2 * path(r, 200))),
            [1, 2, 3],
            "largest order tried, 3",
        ),
        (lambda r: r.normal(1.5 * path(r, 30, 0.85)), [1, 2, 3], "cannot separate the orders 1"),
    ],
    ids=["trend", "walk", "season", "too few orders", "weak states"],
)
def test_doubts_are_said(draw, states, said):
    rivals = pmhmm.order.rivals(draw(np.random.default_rng(5)), states, random_seed=1)
    assert any(said in note for note in rivals.notes)
    assert "Note:" in repr(rivals)


@pytest.mark.slow
def test_the_users_model_is_kept():
    rng = np.random.default_rng(5)
    x = rng.normal(size=600)
    y = pmhmm.Observations(5 * path(rng, 600) + 2 * x + rng.standard_t(3, 600), covariates={"x": x})
    given = {"formula": "mu ~ shared(x)", "chain": "sticky", "fixed": {"mu": [0, None, None]}}
    rivals = pmhmm.order.rivals(y, [1, 2, 3], random_seed=1, **given)
    assert rivals.explanation.startswith("2 states, with heavy tails")
    assert (rivals.fit.formula, rivals.fit.chain.name) == (("mu ~ shared(x)",), "sticky")
    assert rivals.fit.model.params["mu"][0] == 0
    assert pmhmm.fit(y, 2, **rivals.arguments, random_seed=2).loglik == pytest.approx(
        rivals.fit.loglik, abs=0.01
    )


def test_single_trials_get_no_lags():
    rng = np.random.default_rng(5)
    y = 2 * path(rng, 600, 0.95) + lagged(rng, 600, 0.6) > 1
    rivals = pmhmm.order.rivals(y, [1, 2], "bernoulli", random_seed=1)
    assert not rivals.table["explanation"].str.contains("lag").any()


@pytest.mark.slow
def test_a_users_own_lag_gets_no_second_one():
    rivals = pmhmm.order.rivals(series("lag"), [1, 2], Autoregressive(), random_seed=1)
    assert len(rivals.table) > 2
    assert not rivals.table["explanation"].str.contains("lag").any()


def test_the_picture_has_the_tables_scores():
    selection = selected("outliers")
    table, grid = selection.details["rivals"].table, pmhmm.plots.rivals(selection).axes[1]
    scores = table[table["objection"] == ""].groupby("n_states")["score"].min()
    assert {f"{gap:,.0f}" for gap in scores - scores.min()} <= {
        text.get_text() for text in grid.texts
    }


def test_odd_even_sampling_says_that_it_cannot_see_alternating_states():
    y = np.random.default_rng(0).normal(6 * (np.arange(200) % 2))
    selection = pmhmm.select_order(y, [1, 2], methods=["oehs", "bic"], **QUICK)
    assert dict(selection.choices) == {"bic": 2}
    assert any("the states alternate" in note for note in selection.notes)


def on_a_season(seed, n_states, amplitude):
    rng = np.random.default_rng(seed)
    states = np.cumsum(rng.random(1200) < 0.02) % n_states
    wave = amplitude * np.sin(2 * np.pi * np.arange(1200) / 73)
    return states, 5 * states + wave + rng.normal(size=1200)


@pytest.mark.parametrize("method", ["peaks", "rivals"])
def test_states_do_not_follow_a_season_that_is_as_large_as_their_spacing(method):
    states, y = on_a_season(0, 2, amplitude=5)
    found = getattr(pmhmm.order, method)(y, range(1, 6), random_seed=1)
    assert found.n_states == 2
    assert np.mean(found.fit.viterbi() == states) > 0.97


def test_states_that_keep_to_a_cycle_are_no_season():
    states = 1 * (np.arange(1200) % 60 < 25)
    y = np.random.default_rng(0).normal(4 * states)
    found = pmhmm.order.peaks(y, range(1, 5), random_seed=1)
    assert (found.n_states, found.components.formula) == (2, ())


@pytest.mark.slow
def test_two_states_with_a_weak_valley_keep_the_noise_that_they_share(monkeypatch):
    rng = np.random.default_rng(7)
    model = pmhmm.FrozenHMM([[0.97, 0.03], [0.3, 0.7]], "normal", {"mu": [0, 3.6], "sigma": 0.6})
    y, states = model.simulate(2000, rng)
    y = y + 1.1 * np.sin(rng.normal(0.7, 0.1, 2000).cumsum())
    monkeypatch.setattr(rule.Ranking, "valley", lambda self, order: 3.5 * (order == 2))
    found = pmhmm.select_order(y, range(1, 4), "normal", ["peaks", "rivals"], **QUICK)
    assert found.choices == {"peaks": 1, "rivals": 2}
    assert np.mean(found.recommended_fit.viterbi() == states) > 0.98
