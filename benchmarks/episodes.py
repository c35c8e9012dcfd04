"""A few long visits against a slow continuum: python -m benchmarks.episodes

Each series is a signal of sd 1 under noise of sd 0.3 to 1.2. Only the episodes have two states.
The rule for steps in `pmhmm/order/methods/valleys.py` was shaped on other seeds of these.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

import pmhmm
from benchmarks import harness
from benchmarks.noises import Rng, autoregression, path, standard
from benchmarks.rivals import Source


def a_random_walk(rng: Rng, n: int) -> np.ndarray:
    return rng.normal(size=n).cumsum()


def a_slow_autoregression(rng: Rng, n: int) -> np.ndarray:
    return autoregression(rng, rng.choice([0.98, 0.995]), n)


def pink_noise(rng: Rng, n: int) -> np.ndarray:
    slope = (np.arange(n // 2 + 1) + 1) ** -rng.uniform(0.5, 1)
    return np.fft.irfft(np.fft.rfft(rng.normal(size=n)) * slope, n)


def a_smooth_curve(rng: Rng, n: int) -> np.ndarray:
    return ndimage.gaussian_filter1d(rng.normal(size=3 * n), n / rng.uniform(8, 40))[n : 2 * n]


def a_slow_wave(rng: Rng, n: int) -> np.ndarray:
    return np.sin(2 * np.pi * (np.arange(n) / n * rng.uniform(0.7, 5) + rng.random()))


def episodes(rng: Rng, n: int) -> np.ndarray:
    """Two to six visits on average, with ramps between them, on a level that drifts."""
    states = np.zeros(n)
    while not 0.1 < states.mean() < 0.9:
        states = 1.0 * path(rng, n, 2, n / rng.uniform(2, 6))
    ramped = ndimage.uniform_filter1d(states, int(rng.choice([1, 10, n // 30])))
    return ramped + rng.uniform(0, 0.15) * standard(a_random_walk(rng, n))


SIGNALS = a_random_walk, a_slow_autoregression, pink_noise, a_smooth_curve, a_slow_wave, episodes


def under_noise(signal: Callable[[Rng, int], np.ndarray], rng: Rng) -> np.ndarray:
    n = int(rng.choice([400, 1000, 2500]))
    noise = rng.uniform(0.3, 1.2) * autoregression(rng, rng.choice([0, 0.5]), n)
    return standard(signal(rng, n)) + noise


def trial(source: Source, rng: Rng) -> dict[str, Any]:
    selection = pmhmm.select_order(
        source.draw(rng), range(1, 7), methods=["rivals", "peaks"], random_seed=1, progressbar=False
    )
    return {name: order == source.true_order for name, order in selection.choices.items()}


def main() -> None:
    options = harness.arguments(__doc__, runs=40)
    sources = [
        Source(each.__name__.replace("_", " "), partial(under_noise, each), 1 + (each is episodes))
        for each in SIGNALS
    ]
    runs = harness.collect("episodes", trial, sources, options.runs, options.jobs)
    rates = runs.groupby("design", observed=True)[["peaks", "rivals"]].agg(harness.rate)
    harness.show("Runs with the true order", rates)


if __name__ == "__main__":
    main()
