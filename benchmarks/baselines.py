"""Plain states on a baseline that moves as far as they lie apart.

A plain model gives its states to the baseline's highs and lows. In the last two kinds the states
themselves keep to a daily cycle, and must not be taken for one.
"""

import numpy as np

import pmhmm
from benchmarks.noises import Kind, N, Recording, Rng, among, path, standard

BASELINES: dict[str, Kind] = {}
STEPS = np.arange(N)


def _states(rng: Rng) -> np.ndarray:
    return path(rng, n_states=int(rng.integers(1, 4)), stay=rng.uniform(15, 100))


def _on(rng: Rng, baseline: np.ndarray, groups: np.ndarray | None = None) -> Recording:
    """The baseline is in units of the distance between states, which is 4 to 6 sds."""
    z = _states(rng)
    y = rng.uniform(4, 6) * (z + baseline) + rng.normal(size=N)
    return Recording(pmhmm.Observations(y, groups), "normal", z)


def _phase(rng: Rng) -> np.ndarray:
    period = np.exp(rng.uniform(np.log(7), np.log(250)))
    return 2 * np.pi * STEPS / period + rng.uniform(0, 2 * np.pi)


@among(BASELINES)
def a_strong_season(rng: Rng) -> Recording:
    phase = _phase(rng)
    wave = np.sin(phase) + rng.choice([0, 0.3]) * np.sin(2 * phase + 1)
    return _on(rng, rng.uniform(0.4, 1.3) * wave)


@among(BASELINES)
def seasonal_counts(rng: Rng) -> Recording:
    z = _states(rng)
    means = 15 * 2.5**z * np.exp(rng.uniform(0.4, 1) * np.sin(_phase(rng)))
    return Recording(rng.poisson(means), "poisson", z)


@among(BASELINES)
def seasonal_amounts(rng: Rng) -> Recording:
    z = _states(rng)
    scales = 2.5**z * np.exp(rng.uniform(0.4, 1) * np.sin(_phase(rng)))
    return Recording(rng.gamma(25, scales), "gamma", z)


@among(BASELINES)
def two_seasons(rng: Rng) -> Recording:
    waves = np.sin(_phase(rng)) + rng.uniform(0.5, 1) * np.sin(_phase(rng))
    return _on(rng, rng.uniform(0.4, 1) * waves)


@among(BASELINES)
def a_steep_trend(rng: Rng) -> Recording:
    return _on(rng, rng.uniform(1, 5) * STEPS / N)


@among(BASELINES)
def a_decay(rng: Rng) -> Recording:
    return _on(rng, rng.uniform(1, 4) * np.exp(-rng.uniform(2, 5) * STEPS / N))


@among(BASELINES)
def a_random_walk(rng: Rng) -> Recording:
    return _on(rng, rng.uniform(0.4, 1.2) * standard(rng.normal(size=N).cumsum()))


@among(BASELINES)
def large_offsets_of_sequences(rng: Rng) -> Recording:
    groups = STEPS * 8 // N
    return _on(rng, rng.normal(0, rng.uniform(0.4, 1.2), 8)[groups], groups)


def _working_hours(rng: Rng) -> tuple[np.ndarray, np.ndarray]:
    """Whether each step lies in its day's shift, whose ends may vary, and the time of day."""
    days, time = np.divmod(STEPS / rng.uniform(20, 120), 1)
    early, late = rng.normal(0, rng.choice([0, 0.03, 0.08]), (2, N))[:, days.astype(int)]
    return 1 * ((time > 0.25 + early) & (time < rng.uniform(0.55, 0.8) + late)), time


@among(BASELINES)
def working_hours(rng: Rng) -> Recording:
    z = _working_hours(rng)[0]
    return Recording(rng.uniform(2.2, 6) * z + rng.normal(size=N), "normal", z)


@among(BASELINES)
def working_hours_on_a_daily_wave(rng: Rng) -> Recording:
    z, time = _working_hours(rng)
    wave = rng.uniform(0.5, 2) * np.sin(2 * np.pi * (time + rng.random()))
    return Recording(rng.uniform(4, 6) * z + wave + rng.normal(size=N), "normal", z)
