"""Valleys part true levels and nothing else, and the recommendation starts from them."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import pmhmm
from benchmarks import noises
from benchmarks.recordings import adjusted_rand
from pmhmm.emissions import Binomial
from pmhmm.order.explanations.base import FitView
from pmhmm.order.methods.rivals.continuum import continuum
from pmhmm.order.methods.valleys import Series, grouped, join_states
from pmhmm.order.study import Study

QUICK = {"random_seed": 1, "progressbar": False}
N = 1200


def two_states(rng):
    return noises.path(rng, N, 2, stay=30)


def drift(rng, rho=0.8):
    return noises.autoregression(rng, rho, N)


def groups_of(x, path, sequence=None):
    sequence = np.zeros(len(x), int) if sequence is None else sequence
    series = Series(x.reshape(len(x), -1), x, sequence, path)
    return join_states(series, np.random.default_rng(0))


def slices(x, n):
    return pd.qcut(x, n, labels=False)


def test_slices_of_a_continuum_are_seldom_two_peaks():
    counts = []
    for seed, rho, shape in itertools.product(range(4), (0, 0.9, 0.99), (np.abs, np.exp, np.tanh)):
        x = shape(drift(np.random.default_rng(seed), rho) / 2)
        counts.append(len(groups_of(x, slices(x, 4))[0]))
    assert np.mean(np.array(counts) == 1) > 0.9


def test_slices_of_two_levels_are_two_peaks():
    rng = np.random.default_rng(0)
    z, noise = two_states(rng), drift(rng)
    assert groups_of(6 * z + noise, 3 * z + slices(noise, 3))[0] == [(0, 1, 2), (3, 4, 5)]


@pytest.mark.parametrize(("axis", "level", "sd"), [("level", 1.8, 0), ("spread", 0, 4)])
def test_running_means_part_what_single_steps_do_not(axis, level, sd):
    rng = np.random.default_rng(0)
    z = noises.path(rng, 4000, 2, stay=80)
    groups, (pair,) = groups_of(rng.normal(level * z, 1 + sd * z), z)
    assert (len(groups), pair.valley.axis) == (2, axis)
    assert pair.valley.window > 1


def test_a_rare_level_is_a_peak_if_it_lasts():
    x = np.random.default_rng(0).normal(size=5000)
    for steps, count in (np.arange(2000, 2025), 2), (np.arange(0, 5000, 200), 1):
        path = 1 * np.isin(np.arange(5000), steps)
        assert len(groups_of(x + 7 * path, path)[0]) == count


def test_one_long_episode_is_a_peak_and_a_slow_wave_is_none():
    rng, episode = np.random.default_rng(4), 1 * (np.abs(np.arange(N) - 600) < 150)
    noise = rng.normal(size=N)
    assert len(groups_of(2.2 * episode + noise, episode)[0]) == 2
    wave = np.cos(2 * np.pi * np.arange(N) / N)
    assert len(groups_of(2.2 * wave + noise, 1 * (wave > 0))[0]) == 1


def test_a_passage_is_no_peak():
    rng = np.random.default_rng(0)
    z = noises.path(rng, 3000, 2, stay=12)
    path = z + np.roll(z, 1)
    groups, pairs = groups_of(rng.normal(8 * path), path)
    assert len(groups) == 2
    assert pairs[0].reason == "a passage"
    assert grouped(np.array([0, 2]), groups).tolist() == [0, 1]


def gapped(rng, y):
    return np.where(rng.random(y.shape) < 0.15, np.nan, y)


def with_covariate(rng, z):
    x = np.arange(N) // 50 % 2
    return pmhmm.Observations(6 * z + 20 * x + drift(rng), covariates={"x": x})


# The settings, and data with as many levels as the path has states.
CASES = {
    "normal": ({}, lambda r, z: gapped(r, 6 * z + drift(r))),
    "gamma": ({"emission": "gamma"}, lambda r, z: np.exp(3 * z + 0.5 * drift(r))),
    "counts": ({"emission": "poisson"}, lambda r, z: r.poisson(np.exp(1 + 2 * z + 0.3 * drift(r)))),
    "extra zeros": (
        {"emission": "poisson"},
        lambda r, z: r.poisson(15 + 30 * z) * (r.random(N) > 0.15),
    ),
    "trials": (
        {"emission": Binomial(20)},
        lambda r, z: r.binomial(20, noises.expit(3 * z - 1.5 + 0.5 * drift(r))),
    ),
    "labels": (
        {"emission": "categorical"},
        lambda r, z: np.array(["a", "b", "c"])[
            np.where(r.random(N) < 0.85, z, r.integers(3, size=N))
        ],
    ),
    "angles": (
        {"emission": "von_mises"},
        lambda r, z: np.angle(np.exp(1j * (3 * z + 0.5 * drift(r)))),
    ),
    "vectors": (
        {"emission": "mvnormal"},
        lambda r, z: gapped(r, 4 * z[:, None] + np.c_[drift(r), drift(r)]),
    ),
    "streams": (
        {"emission": {"x": "normal", "n": "poisson"}},
        lambda r, z: pd.DataFrame({"x": 5 * z + drift(r), "n": gapped(r, r.poisson(2 + 3 * z))}),
    ),
    "a coarse grid": ({}, lambda r, z: np.round(6 * z + drift(r))),
    "hum": ({}, lambda r, z: 9 * z + 2.5 * np.sin(np.arange(N) / 6) + r.normal(0, 0.5, N)),
    "a covariate": ({"formula": "mu ~ shared(x)"}, with_covariate),
}


@pytest.mark.cases(quick=["normal", "counts"], slow=CASES)
@pytest.mark.parametrize("name", CASES)
def test_the_peaks_of_every_kind_of_data(name):
    (settings, draw), rng = CASES[name], np.random.default_rng(3)
    assert (
        pmhmm.order.peaks(
            draw(rng, np.zeros(N, int)), [1, 2, 3], **settings, random_seed=1
        ).n_states
        == 1
    )
    z = two_states(rng)
    found = pmhmm.order.peaks(draw(rng, z), range(1, 6), **settings, random_seed=1)
    assert found.n_states == found.fit.n_states == len(found.groups) == 2
    assert sorted(itertools.chain(*found.groups)) == list(range(found.components.n_states))
    assert adjusted_rand(z, np.hstack(found.fit.viterbi())) > 0.7


@pytest.mark.slow
def test_one_sequences_high_level_is_not_anothers_low_one():
    rng = np.random.default_rng(3)
    z = two_states(rng)
    y = np.split(7 * z + rng.normal(size=N) + np.repeat([-3, -2.5, 2, 3], N // 4), 4)
    selection = pmhmm.select_order(y, range(1, 6), methods=["rivals", "peaks"], **QUICK)
    assert dict(selection.choices) == {"rivals": 2, "peaks": 2}
    assert adjusted_rand(z, np.hstack(selection.recommended_fit.viterbi())) > 0.95


@functools.cache
def selected(kind):
    recording = noises.HARD[kind](np.random.default_rng(1))
    methods = ["rivals", "peaks", "bic"]
    return recording, pmhmm.select_order(
        recording.y, range(1, 7), recording.emission, methods, **QUICK
    )


REASONS = {
    "a random walk under noise": "the level drifts",
    "garch returns": "the spread drifts",
    "a day with two peaks": "the level follows a cycle",
}


@pytest.mark.cases(quick=["averaged frames"], slow=noises.HARD)
@pytest.mark.parametrize("kind", noises.HARD)
def test_noise_that_no_rival_names_draws_no_state(kind):
    recording, selection = selected(kind)
    fit = selection.recommended_fit
    assert selection.recommended == fit.n_states == recording.order
    assert recording.order in selection.plausible
    assert adjusted_rand(recording.states, np.asarray(fit.viterbi())) > 0.7
    assert REASONS.get(kind, "alley") in selection.reason


@pytest.mark.slow
def test_a_lag_does_not_explain_away_two_levels():
    """A smoothed pace is predicted best by its last value, whatever the runner does."""
    rng = np.random.default_rng(0)
    z = np.arange(600) // 60 % 2
    y = signal.lfilter([0.4], [1, -0.6], 6 * z + noises.autoregression(rng, 0.9, 600))
    rivals = pmhmm.order.rivals(y, range(1, 6), random_seed=1)
    assert rivals.n_states == 2
    assert adjusted_rand(z, np.asarray(rivals.fit.viterbi())) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["held readings", "a tiring animal", "drifting volatility"])
def test_what_happens_within_a_level_does_not_split_it(kind):
    recording = noises.OPEN[kind](np.random.default_rng(1))
    assert pmhmm.order.rivals(recording.y, range(1, 7), random_seed=1).n_states == recording.order


def test_the_continuum_nearly_reaches_the_likelihood_of_a_skewed_autoregression():
    logs = 0.5 * drift(np.random.default_rng(0), 0.8)
    y, errors = np.exp(logs), logs[1:] - 0.8 * logs[:-1]
    exact = stats.norm.logpdf(errors, 0, errors.std()).sum() - logs[1:].sum()
    study = Study(y, [1], "normal", random_seed=1)
    plain = FitView(study.problem, study.nested_fits.found(1), study.fit(1).loglik)
    gain = continuum(plain, np.random.default_rng(0)).gain
    assert gain == pytest.approx(2 * (exact - plain.loglik), rel=0.1)


@pytest.mark.slow
def test_a_column_that_drifts_does_not_hide_the_states_of_another():
    rng = np.random.default_rng(0)
    levels = 2.2 * noises.path(rng, N, 2, stay=8) + rng.normal(size=N)
    y = np.column_stack([levels, drift(rng, 0.98) + rng.normal(0, 0.7, N)])
    assert pmhmm.order.peaks(y, range(1, 5), "mvnormal", random_seed=1).n_states == 1
    assert pmhmm.order.rivals(y, range(1, 5), "mvnormal", random_seed=1).n_states == 2


def test_the_answer_is_told_drawn_and_saved(tmp_path):
    selection = selected("averaged frames")[1]
    peaks = selection.details["peaks"]
    needed = f"2 distinct levels; a plain HMM needs {selection.choices['bic']} components"
    assert needed in " ".join(repr(selection).split())
    assert selection.confidence == selection.table["rivals_probability"][2] > 0.9
    assert selection.plausible == (2,)
    titles = [ax.get_title() for ax in pmhmm.plots.peaks(selection).axes if ax.axison]
    assert [title.endswith("parted") for title in titles] == peaks.table["parted"][::-1].tolist()
    pmhmm.save(selection, tmp_path / "selection.nc")
    again = pmhmm.load(tmp_path / "selection.nc")
    assert repr(again) == repr(selection)
    assert (again.confidence, again.plausible) == (selection.confidence, (2,))
    assert again.details["peaks"].groups == peaks.groups
    pd.testing.assert_frame_equal(again.details["peaks"].histograms, peaks.histograms)


def test_peaks_alone_recommend_a_fit_with_their_states():
    y = selected("averaged frames")[0].y
    selection = pmhmm.select_order(y, range(1, 5), methods=["peaks"], **QUICK)
    assert selection.recommended == selection.recommended_fit.n_states == 2
    assert selection.recommended_fit.loglik > selection.fits[2].loglik + 100
    assert np.isnan(selection.confidence)


def test_a_single_label_is_one_peak():
    assert pmhmm.order.peaks(["a"] * 50, [1, 2], "categorical", random_seed=1).n_states == 1


def test_a_few_steps_give_no_sure_answer():
    selection = pmhmm.select_order([0.1, -0.4, 0.3, 6.2, 5.7], [1, 2], methods=["rivals"], **QUICK)
    assert selection.confidence < 0.9
    assert selection.plausible == (1, 2)


def test_one_state_has_an_empty_picture(tmp_path):
    found = pmhmm.order.peaks(np.random.default_rng(0).normal(size=200), [1, 2], random_seed=1)
    assert (found.groups, len(found.table)) == ([[0]], 0)
    assert pmhmm.plots.peaks(found).get_suptitle() == "No clear valley parts the values."
    pmhmm.save(found, tmp_path / "peaks.nc")
    assert repr(pmhmm.load(tmp_path / "peaks.nc")) == repr(found)
